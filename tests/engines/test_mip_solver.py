"""Each engine that ``mip_solver`` can name gives the values of enumeration, and is the one that does the work."""

import math
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from attacks import TRAITS, Attack, close
from enumeration import best_vertex, build, random_data
from leaders import Linear
from plans import Planned
from pyomo_maximin._engines import search
from pyomo_maximin._engines.choice import adapter
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._proofs.methods import dual_milp, enumeration, kkt_scip, spatial
from pyomo_maximin._run.clock import Clock
from reference import condition, game, solve
from stubborn import least_misses, stubborn_leader


@pytest.fixture
def used(monkeypatch):
    """The names of the engines whose searches have been made."""
    names, make = set(), search.Search.__init__
    monkeypatch.setattr(search.Search, "__init__", lambda self, *a: (names.add(self.name.lower()), make(self, *a))[1])
    return names


def check(attack, **options):
    values, _ = attack.ranking()
    results = solve(attack.model(), inner_infeasible="forbidden", **options)
    assert condition(results) == ("optimal" if values else "infeasible")
    assert not values or attack.reached(results) == [close(values[0])] * 2


def test_a_reformulation(only, mip_solver, used):
    with only(dual_milp):
        for seed, trait in enumerate(TRAITS):
            check(Attack(seed, ["costs"], trait, n=4), mip_solver=mip_solver)
    assert used == {mip_solver}


def test_an_integer_follower(only, mip_solver, used):
    with only(enumeration):
        for seed, trait in enumerate(["plain", "scaled", "infeasible"]):
            check(Attack(seed, ["costs", "sides", "matrix"], trait, n=3, whole=0.7), mip_solver=mip_solver)
    assert used == {mip_solver} - {"highs"}


def test_a_master(mip_solver, used):
    planned = Planned(1, binary=True)
    results = solve(planned.model(), mip_solver=mip_solver)
    assert (condition(results), planned.game.reached(results)) == ("optimal", [close(planned.optimum())] * 2)
    assert mip_solver in used and used <= {mip_solver, "scip"}


@pytest.mark.parametrize("threads", [1, 2])
def test_a_search_in_many_short_turns_ends_where_one_run_would(only, mip_solver, threads, monkeypatch):
    monkeypatch.setattr(search, "TURN", 0.002)
    m = stubborn_leader(rows=2, size=14)
    with only(dual_milp):
        results = solve(m, mip_solver=mip_solver, threads=threads)
    best = -least_misses(2, 14)
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(best))


def test_gurobi_stands_in_for_scip_on_products_and_pairs(gurobi, no_scip, only, used):
    with only(spatial):
        for seed in range(6):
            data = random_data(seed, ["sides"], integer=False, boxed=True)
            best, m = best_vertex(data), build(data, 1)
            results = solve(m, search="global", mip_solver="gurobi")
            assert condition(results) == ("infeasible" if best is None else "optimal")
            assert best is None or pyo.value(m.game.inner.cost) == close(best)
    with only(kkt_scip):
        for problem in (Linear(seed, integer=seed == 0) for seed in (0, 1, 8921, 602)):  # the last two need the signs
            best, m = problem.optimum(), problem.model()
            assert condition(solve(m, mip_solver="gurobi")) == ("infeasible" if math.isinf(best) else "optimal")
            assert math.isinf(best) or pyo.value(m.goal) == close(best)
    assert used == {"gurobi"}


@pytest.mark.parametrize(("gain", "best"), [((-1, -1), 5), ((1, 1), 3), ((-1, 1), 4)])
def test_a_pair_of_columns_of_any_sign(gurobi, gain, best):
    """One lies in [-4, 3] and the other in [-5, 0], and only one may leave 0."""
    box, none = (np.array([-4.0, -5.0]), np.array([3.0, 0.0])), np.zeros(0)
    form = Formulation.of_milp(
        gain=np.array(gain), bounds=box, matrix=sparse.csr_array((0, 2)), sides=(none, none), integer=False
    )
    form.pairs = np.array([[1, 2]])
    report = adapter("gurobi")(form, 1e-7, Clock()).grow(Request(Gap(0, 0)))
    assert [report.bound, form.gain @ report.solutions[0]] == [close(best)] * 2


def test_gurobi_takes_polynomials_and_leaves_other_functions_to_scip(gurobi, no_scip):
    """The derivative of the first is -(x + 1) x (x - 2), so its higher peak is 8/3, at x = 2."""
    m = game(lambda x, y: x[0] ** 2 + x[0] ** 3 / 3 - x[0] ** 4 / 4 + y[0], start=[-1], x_bounds=(-3, 3))
    assert condition(solve(m, search="global", mip_solver="gurobi")) == "optimal"
    assert pyo.value(m.game.inner.cost) == close(8 / 3)
    with pytest.raises(ImportError, match="pyscipopt"):
        solve(game(lambda x, y: pyo.sin(x[0]) + y[0], x_bounds=(0, 9)), search="global", mip_solver="gurobi")


def test_no_licence_is_taken_unasked(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    check(Attack(0, ["sides"], n=4, whole=0.5))
    with pytest.raises(ImportError, match=r"mip_solver='gurobi' needs gurobipy.*extra 'gurobi'"):
        solve(Attack(0, ["sides"]).model(), mip_solver="gurobi")
    with pytest.raises(ValueError, match="Did you mean 'gurobi'"):
        solve(Attack(0, ["sides"]).model(), mip_solver="Gurobi")


def values_of(m):
    return [var.value for var in m.component_data_objects(pyo.Var)]


def test_a_missing_licence_is_a_clear_error(gurobi, monkeypatch, tmp_path):
    monkeypatch.setenv("GRB_LICENSE_FILE", str(tmp_path / "gurobi.lic"))
    (tmp_path / "gurobi.lic").write_text("# No licence.\n")
    m = Attack(0, ["sides"]).model()
    before = values_of(m)
    with pytest.raises(RuntimeError, match=r"needs a licence.*Leave out mip_solver"):
        solve(m, mip_solver="gurobi")
    assert values_of(m) == before


def test_a_model_too_large_for_the_licence_is_a_clear_error(gurobi, only):
    import gurobipy

    with gurobipy.Env(params={"OutputFlag": 0}) as environment, gurobipy.Model(env=environment) as large:
        large.addVars(2100)
        try:
            large.optimize()
            pytest.skip("this licence has no size limit")
        except gurobipy.GurobiError:
            pass
    m = stubborn_leader(rows=1, size=2100)
    before = values_of(m)
    with only(dual_milp), pytest.raises(RuntimeError, match=r"too large for this size-limited.*Leave out mip_solver"):
        solve(m, mip_solver="gurobi")
    assert values_of(m) == before
