"""The single-level model, solved by other solvers."""

import pyomo.environ as pyo
import pytest
from hypothesis import assume, given

from enumeration import best_on_lattice, build, random_data
from published import COUPLED
from pyomo_maximin import ModelError
from random_games import seeded, seeds
from reference import POSITIVE, game, inner_value, solve

single_level = pyo.TransformationFactory("maximin.single_level")


def by_scip(model):
    solver = pyo.SolverFactory("scip_direct")
    if not solver.available(exception_flag=False):
        pytest.skip("needs Pyomo's interface to PySCIPOpt")
    pyo.assert_optimal_termination(solver.solve(model, options={"display/verblevel": 0, "limits/time": 20}))


@seeded
@given(seeds)
def test_with_binaries_in_the_costs_it_is_a_milp_that_highs_solves(seed):
    data = random_data(seed, ["costs"], boxed=True)
    best, m = best_on_lattice(build(data)), build(data)
    assume(best is not None)
    single_level.apply_to(m)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    assert pyo.value(m.single_level.objective) == pytest.approx(best, abs=1e-5)
    assert single_level.recover(m) == pytest.approx(best, abs=1e-5) == pyo.value(m.game.inner.cost.expr)


@pytest.mark.parametrize("name", COUPLED)
@pytest.mark.parametrize("options", [{}, {"form": "dual", "dual_bound": 10}, {"form": "kkt"}])
def test_a_global_solver_reaches_the_published_optimum(name, options):
    make, optimum = COUPLED[name]
    original = make()
    m = single_level.create_using(original, **options)
    by_scip(m)
    assert pyo.value(m.single_level.objective) == pytest.approx(optimum, rel=1e-5)
    assert original.game.inner.cost.active and not m.game.inner.cost.active


@pytest.mark.parametrize("form", ["dual", "kkt"])
def test_it_honours_bounds_the_y_free_term_and_the_domain(form):
    # Without the domain, x > 1.5 would look infinitely good. Without y's bound, the value would be 5.25.
    m = game(
        lambda x, y: 2 * y[0] + y[1] + x[0] ** 2,
        lambda x, y: [y[0] >= x[0]],
        x_bounds=(0, 3),
        y_bounds=[(0, 1.5), (4, 9)],
    )
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    single_level.apply_to(m, form=form)
    m.dual.deactivate(), m.rc.deactivate()
    by_scip(m)
    m.dual.activate(), m.rc.activate()
    assert single_level.recover(m) == pytest.approx(9.25, rel=1e-5)
    assert (m.game.inner.y.extract_values(), m.rc[m.game.inner.y[1]]) == (pytest.approx({0: 1.5, 1: 4}, rel=1e-5), 1)


def test_the_way_back_gives_the_solvers_own_multipliers():
    def make():
        m = game(lambda x, y: (1 + x[0]) * y[0], lambda x, y: [2 * y[0] >= 3], x_bounds=(0, 4), y_bounds=POSITIVE)
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        return m

    m, direct = single_level.create_using(make()), make()
    pyo.SolverFactory("highs").solve(m)
    single_level.recover(m)
    solve(direct)
    assert m.dual[m.game.inner.rows[1]] == pytest.approx(2.5) == direct.dual[direct.game.inner.rows[1]]
    assert inner_value(direct.game.inner) == pytest.approx(7.5)


def test_the_way_back_warns_when_a_tolerance_has_bought_value(caplog):
    # Losing the supply of 2 costs 2 * 5e5. A loss of 1e-6 passes for none, and costs 1.
    m = game(lambda x, y: 5e5 * y[0], lambda x, y: [y[0] >= 2 * x[0]], y_bounds=POSITIVE)
    m.game.x.domain = pyo.Binary
    single_level.apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert single_level.recover(m) == pytest.approx(1e6) and not caplog.records
    m.game.x[0].set_value(1e-6, skip_validation=True)
    m.single_level.product[0].set_value(1e-6 * m.single_level.product[0].value)
    assert single_level.recover(m) == 0
    assert "'single_level.objective' is 1, but the game's value at this x is 0." in caplog.text


def test_the_way_back_refuses_a_model_that_is_not_transformed_or_not_solved():
    m = game(lambda x, y: x[0] * y[0], start=[9], outer=lambda x: [x[0] <= 1])
    with pytest.raises(ModelError, match="Apply the transformation"):
        single_level.recover(m)
    single_level.apply_to(m)
    with pytest.raises(ModelError, match="not at an allowed point"):
        single_level.recover(m)
