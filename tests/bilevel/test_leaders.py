"""A leader with an objective of its own."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import Attack, close
from leaders import Linear, Tolls, market, new_bilevel
from pyomo_maximin import FirstStageBlock, MaximinBlock, ModelError, Phi
from pyomo_maximin._proofs import table
from pyomo_maximin._proofs.heuristics import piece_search
from pyomo_maximin._proofs.methods import kkt_milp, kkt_scip, pair_branching, whole_flows
from random_games import seeded, seeds
from reference import condition, inner_value, solve, violation


def solve_by(method, m):
    with pytest.MonkeyPatch.context() as patch:
        if method is not None:
            patch.setattr(table, "PLUGINS", [method.plan])
        return solve(m, time_limit=60)


def check(problem, method=None):
    best, m = problem.optimum(), problem.model()
    results = solve_by(method, m)
    assert condition(results) == {math.inf: "infeasible", -math.inf: "unbounded"}.get(best, "optimal")
    if math.isfinite(best):
        assert [pyo.value(m.goal), results.problem.lower_bound] == [close(best)] * 2
        assert pyo.value(m.game.inner.cost) == close(inner_value(m.game.inner))
        assert violation(m) <= 1e-6 * problem.scale**2


@settings(seeded, max_examples=30)
@given(seeds, st.booleans(), st.booleans(), st.sampled_from([1, 1, 300]))
def test_linear_problems_on_the_core_install(seed, prices, bounded, scale):
    check(Linear(seed, integer=bounded and seed % 3 == 0, prices=prices, bounded=bounded, scale=scale), pair_branching)


@settings(seeded, max_examples=15)
@given(seeds, st.booleans(), st.booleans())
def test_linear_problems_with_every_plugin(seed, prices, bounded):
    check(Linear(seed, prices=prices, bounded=bounded))


@settings(seeded, max_examples=12)
@given(seeds, st.booleans())
def test_linear_problems_on_scip(scip, seed, integer):
    check(Linear(seed, integer=integer), kkt_scip)


def test_linear_problems_as_a_milp_where_the_multipliers_have_bounds():
    for seed in range(12):
        problem = Linear(seed)
        problem.A[1:] = np.abs(problem.A[1:]) + 1
        if problem.optimum() < math.inf:
            check(problem, kkt_milp)


@pytest.mark.parametrize("method", [whole_flows, pair_branching])
@settings(seeded, max_examples=10)
@given(seeds)
def test_tolls(method, seed):
    tolls = Tolls(seed)
    results = solve_by(method, m := tolls.model())
    assert (condition(results), pyo.value(m.revenue)) == ("optimal", close(tolls.optimum()))


def bridge():
    """Two drivers pay a toll of up to 4 to avoid a detour, which earns 8."""
    m, _, lp = new_bilevel()
    m.toll, lp.bridge, lp.detour = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    lp.drivers = pyo.Constraint(expr=lp.bridge + lp.detour == 2)
    lp.cost = pyo.Objective(expr=m.toll * lp.bridge + 4 * lp.detour)
    m.goal = pyo.Objective(expr=m.toll * lp.bridge, sense=pyo.maximize)
    return m


def with_leaders_limit(m, lp):
    m.limit = pyo.Constraint(expr=lp.bridge <= 1.5)


def with_toll_in_a_row(m, lp):
    lp.width = pyo.Constraint(expr=lp.bridge <= 1.5 + m.toll / 1000)
    m.goal.expr = lp.bridge + m.toll / 1000


def with_uneven_entries(m, lp):
    lp.width = pyo.Constraint(expr=3 * lp.bridge - lp.detour <= 4)


def with_a_free_loop(m, lp):
    """At the toll 1 the loop over the bridge and back costs nothing, and the leader earns without limit."""
    lp.back = pyo.Var(bounds=(0, None))
    lp.drivers.set_value(lp.bridge + lp.detour - lp.back == 2)
    lp.cost.expr -= lp.back
    m.goal.expr += lp.back


@pytest.mark.parametrize(
    ("change", "best"),
    [
        (None, 8),
        (with_leaders_limit, 6),
        (with_toll_in_a_row, 1.508),
        (with_uneven_entries, 6),
        (with_a_free_loop, None),
    ],
)
def test_whole_flows_decline_where_the_best_reply_may_be_no_whole_vertex(no_scip, change, best):
    m = bridge()
    if change:
        change(m, m.game.inner)
    assert condition(solve_by(whole_flows, m.clone())) == ("noSolution" if change else "optimal")
    results = solve_by(pair_branching, m)
    assert (results.problem.lower_bound == close(best)) if best else (condition(results) == "unbounded")


@pytest.mark.parametrize("by_quantity", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_a_bid_into_a_market(no_scip, seed, by_quantity):
    """At the price of one rival, the producer sells what the cheaper rivals leave."""
    rng = np.random.default_rng(seed)
    offers = list(
        zip(np.sort(rng.choice(90, 5, replace=False) + 5).tolist(), rng.integers(15, 40, 5).tolist(), strict=True)
    )
    left = 70 - np.cumsum([0, *(size for _, size in offers)])
    best = max(
        (price - 10) * min(rest, 35)
        for (price, size), rest in zip(offers, left, strict=False)
        if 0 <= rest <= 35 + size
    )
    m = market(offers, 70, 35, 10, by_quantity=by_quantity).clone()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert (condition(solve(m)), pyo.value(m.profit)) == ("optimal", close(best))
    assert m.game.multiplier(m.game.inner.balance).value == m.dual[m.game.inner.balance] > 0


def kinked():
    """The follower takes y = max(3 - x, 1.5 x - 2), and x is at most 4. The leader's best is x = y = 4."""
    m, _, lp = new_bilevel()
    m.x, lp.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    lp.rows = pyo.ConstraintList(rule=[m.x + lp.y >= 3, lp.y <= 2 * m.x, 2 * m.x + lp.y <= 12, 3 * m.x - 2 * lp.y <= 4])
    lp.cost, m.goal = pyo.Objective(expr=lp.y), pyo.Objective(expr=m.x - 4 * lp.y)
    m.busy = pyo.Constraint(expr=m.x + lp.y >= 4)
    return m


@pytest.mark.parametrize(
    ("options", "status"),
    [({}, "optimal"), ({"search": "local"}, "locallyOptimal"), ({"search": "multistart"}, "locallyOptimal")],
)
def test_each_search(no_scip, options, status):
    results = solve(m := pickle.loads(pickle.dumps(kinked())), **options)
    assert (condition(results), m.x.value, m.game.inner.y.value, results.solver.worst_tie) == (
        status,
        close(4),
        close(4),
        None,
    )


def curved():
    """y = max(x - 1, 0). The leader's best is on the sloping piece, at x = 2."""
    m, _, lp = new_bilevel()
    m.x, lp.y = pyo.Var(bounds=(-3, 3), initialize=-2), pyo.Var(bounds=(0, None))
    lp.row, lp.cost = pyo.Constraint(expr=lp.y >= m.x - 1), pyo.Objective(expr=pyo.exp(m.x) * lp.y)
    m.goal = pyo.Objective(expr=(m.x - 0.5) ** 2 + (lp.y - 2.5) ** 2)
    return m


def test_a_curved_problem_needs_scip_only_for_the_proof(no_scip):
    with ThreadPoolExecutor(2) as pool:
        results = solve(m := curved(), search="multistart", starts=8, executor=pool)
    assert (condition(results), pyo.value(m.goal)) == ("locallyOptimal", close(4.5))
    with pytest.raises(ImportError, match=r"multistart.*pip install"):
        solve(curved())


def test_a_curved_problem_is_proved(scip):
    assert (condition(solve(m := curved())), pyo.value(m.goal)) == ("optimal", close(4.5))


def test_x_in_the_followers_matrix(scip):
    """y = 6 / x, so the leader's x + 1.5 y is least at x = 3."""
    m, _, lp = new_bilevel()
    m.x, lp.y = pyo.Var(bounds=(1, 4)), pyo.Var(bounds=(0, None))
    lp.row, lp.cost, m.goal = (
        pyo.Constraint(expr=m.x * lp.y <= 6),
        pyo.Objective(expr=lp.y, sense=-1),
        pyo.Objective(expr=m.x + 1.5 * lp.y),
    )
    assert (condition(solve(m)), pyo.value(m.goal)) == ("optimal", close(6))


def test_an_unbounded_relaxation_is_not_an_unbounded_problem(no_scip):
    m, _, lp = new_bilevel()
    m.x, lp.y = pyo.Var(bounds=(0, 2)), pyo.Var()
    lp.row, lp.cost = pyo.Constraint(expr=lp.y >= m.x), pyo.Objective(expr=lp.y)
    m.goal = pyo.Objective(expr=3 * lp.y - m.x, sense=pyo.maximize)
    m.cap = pyo.Constraint(expr=lp.y >= 1)
    assert (condition(solve(m)), pyo.value(m.goal)) == ("optimal", close(4))
    m.cap.set_value(lp.y >= 3)
    assert condition(solve(m)) == "infeasible"
    m.x.setub(None)
    assert condition(solve(m)) == "unbounded"


def supplied(limit, most):
    """The follower takes all that the leader's x allows it, and the leader wants it to take much."""
    m, _, lp = new_bilevel()
    m.x, lp.y = pyo.Var(bounds=(0, most), initialize=1), pyo.Var(range(2), bounds=(0, None))
    lp.row, lp.cost = pyo.Constraint(expr=lp.y[0] + lp.y[1] <= limit(m.x)), pyo.Objective(expr=-2 * lp.y[0] - lp.y[1])
    m.goal = pyo.Objective(expr=lp.y[0], sense=pyo.maximize)
    return m


def test_a_vast_optimum_is_not_taken_for_a_runaway(no_scip):
    assert (condition(solve(m := supplied(lambda x: 1e14 * x, 2))), pyo.value(m.goal)) == ("optimal", close(2e14))


@pytest.mark.parametrize("most", [2, None])
def test_a_nonlinear_runaway_seems_unbounded_only_where_no_row_stops_it(only, most):
    with only(piece_search) as patch:
        patch.setattr(piece_search, "_STARTS", 1)
        results = solve(supplied(lambda x: 1e14 * x**2, most), time_limit=60)
    assert (condition(results) == "unbounded") is (most is None)


@pytest.mark.parametrize(("need", "status"), [(1, "unbounded"), (3, "infeasible")])
def test_a_ray_of_ties_at_one_whole_x(no_scip, need, status):
    """At x = 2 every y >= 1 is optimal, and elsewhere the follower takes y = 1. The leader's own row may forbid 2."""
    m, _, lp = new_bilevel()
    m.x, m.spare = pyo.Var(domain=pyo.Integers, bounds=(0, 2)), pyo.Var(domain=pyo.Binary)
    lp.y = pyo.Var(bounds=(1, None))
    lp.cost, m.goal = pyo.Objective(expr=(2 - m.x) * lp.y), pyo.Objective(expr=(1 + m.x**2) * lp.y, sense=pyo.maximize)
    m.busy, m.own = pyo.Constraint(expr=lp.y >= 2), pyo.Constraint(expr=need * m.x + m.spare <= 4)
    assert condition(solve(m)) == status


def test_the_worst_tie_is_reported(no_scip, capsys):
    m, _, lp = new_bilevel()
    m.toll, lp.bridge = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0.25, 1))
    lp.cost = pyo.Objective(expr=m.toll * lp.bridge + 4 * (1 - lp.bridge))
    m.revenue, m.busy = (
        pyo.Objective(expr=m.toll * lp.bridge, sense=pyo.maximize),
        pyo.Constraint(expr=lp.bridge >= 0.5),
    )
    results = solve(m, tee=True)
    assert (pyo.value(m.revenue), results.solver.worst_tie) == (close(4), close(1))
    assert "the leader's value is 1. Another optimal reply would break busy" in capsys.readouterr().out


def test_a_zero_sum_bilevel_block_goes_to_the_max_min_solvers(no_scip):
    attack, (m, game, lp) = Attack(2, ["sides"], whole=0.5), new_bilevel()
    attack.follower(lp, attack.outer(game))
    m.goal = pyo.Objective(expr=lp.cost, sense=-attack.sense)
    assert attack.reached(solve(m)) == [close(attack.ranking()[0][0])] * 2


@pytest.mark.parametrize("form", ["auto", "dual"])
@pytest.mark.parametrize(("make", "best"), [(kinked, -12), (lambda: market([(20, 30), (50, 60)], 70, 35, 10), 40 * 35)])
def test_the_transformation(scip, make, best, form):
    single_level, solver = pyo.TransformationFactory("maximin.single_level"), pyo.SolverFactory("scip_direct")
    if not solver.available(exception_flag=False):
        pytest.skip("needs Pyomo's interface to PySCIPOpt")
    m = single_level.create_using(make(), form=form)
    solver.solve(m, options={"display/verblevel": 0, "limits/time": 5, "limits/gap": 1e-7})
    assert [pyo.value(m.single_level.objective), single_level.recover(m)] == pytest.approx([best] * 2, rel=1e-5)


def with_plan(m):
    m.plan = FirstStageBlock()


def with_price_inside(m):
    m.game.inner.cost.expr += m.game.multiplier(m.game.inner.rows)[1] * m.game.inner.y


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (with_plan, "goal .* cannot have a FirstStageBlock"),
        (lambda m: m.goal.deactivate(), "game is a BilevelBlock, but the model has no Objective"),
        (with_price_inside, r"rows_multiplier\[1\] is a follower's multiplier"),
        (lambda m: m.add_component("other", MaximinBlock()), "other is a MaximinBlock beside"),
        (lambda m: m.game.multiplier(m.goal), "goal is not a Constraint under game.inner"),
        (lambda m: m.goal.set_value(pyo.floor(m.game.inner.y)), "goal is not smooth"),
        (Phi, "zero-sum game, and goal"),
    ],
)
def test_what_is_refused(spoil, message):
    with pytest.raises(ModelError, match=message):
        spoil(m := kinked())
        solve(m)


@pytest.mark.parametrize("bad", [lambda m, y: pyo.Objective(expr=y), lambda m, y: pyo.Constraint(expr=y <= m.x)])
def test_a_maximin_block_points_to_the_bilevel_one(bad):
    m = pyo.ConcreteModel()
    m.x, m.game = pyo.Var(), MaximinBlock()
    y = m.game.inner.y = pyo.Var()
    m.game.inner.cost, m.bad = pyo.Objective(expr=m.x * y), bad(m, y)
    with pytest.raises(ModelError, match="use a BilevelBlock"):
        solve(m)
