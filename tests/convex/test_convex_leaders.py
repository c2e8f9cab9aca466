"""Leaders over a convex follower, concave leaders, and penalties that a follower leaves idle."""

import itertools
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq, minimize, minimize_scalar

import convex_games
from convex_games import SHAPES, Follower, dot
from pyomo_maximin import BilevelBlock
from pyomo_maximin._proofs.methods import concave_branching, enumeration, kkt_milp, pair_branching
from reference import condition, game, solve

single_level = pyo.TransformationFactory("maximin.single_level")
FREE, POSITIVE = (None, None), (0, None)


def led(goal, cost, rows=lambda x, y: [], x_bounds=(0, 10), y_bounds=(POSITIVE,)):
    """A leader with one x, who maximises."""
    m = pyo.ConcreteModel()
    m.game, m.x = BilevelBlock(), pyo.Var(bounds=x_bounds)
    lp = m.game.inner
    lp.y = pyo.Var(range(len(y_bounds)), bounds=dict(enumerate(y_bounds)))
    lp.rows, lp.cost = pyo.ConstraintList(rule=rows(m.x, lp.y)), pyo.Objective(expr=cost(m.x, lp.y))
    m.goal = pyo.Objective(expr=goal(m.x, lp.y), sense=pyo.maximize)
    return m


def proved(m, **options):
    results = solve(m, **options)
    assert condition(results) == "optimal", results.solver.message
    return pyo.value(m.goal)


def two_roads():
    return led(
        lambda x, y: x * y[1],
        lambda x, y: y[0] + y[1] ** 5 / 5 + x * y[1],
        lambda x, y: [y[0] + y[1] == 1],
        y_bounds=[POSITIVE] * 2,
    )


def test_two_roads(scip):
    m = two_roads()
    assert proved(m) == pytest.approx(0.8 * 0.2**0.25, rel=1e-6)
    assert m.x.value == pytest.approx(0.8, abs=1e-3)


def test_stackelberg(scip):
    assert proved(led(lambda x, y: (12 - x - y[0]) * x, lambda x, y: -(12 - x - y[0]) * y[0])) == pytest.approx(18)


def test_two_roads_by_local_search(no_scip):
    m = two_roads()
    m.x.value = 0.5
    assert solve(m, search="local").problem.lower_bound == pytest.approx(0.8 * 0.2**0.25, rel=1e-6)


#: A goal, a cost, and the closed form of the best goal.
CONCAVE = {
    "monopoly": (lambda x, y: (x - 2) * y[0], lambda x, y: x * y[0] - 8 * y[0] + y[0] ** 2, 4.5),
    "x in the square": (lambda x, y: (x - 2) * y[0], lambda x, y: (y[0] + x / 2 - 4) ** 2, 4.5),
    "x twice": (lambda x, y: (y[0] - x) * x, lambda x, y: -(12 - x - y[0]) * y[0], 6),
    "concave as written": (lambda x, y: x * y[0] - x**2 - y[0] ** 2 + 3 * x, lambda x, y: (y[0] - x) ** 2, 2.25),
    "logarithm": (lambda x, y: 4 * pyo.log(1 + y[0]) - x, lambda x, y: (y[0] - x) ** 2, 4 * np.log(4) - 3),
    "abs": (lambda x, y: x - 2 * abs(y[0] - 3), lambda x, y: (y[0] - x) ** 2, 3),
    "an LP follower": (lambda x, y: -((x - 1) ** 2) - (y[0] - 2) ** 2, lambda x, y: abs(y[0] - x), -0.5),
}


@pytest.mark.parametrize("name", CONCAVE)
def test_a_concave_leader_needs_no_scip(name, no_scip):
    goal, cost, best = CONCAVE[name]
    assert proved(led(goal, cost)) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("goal", "cost"),
    [
        (lambda x, y: 1e-3 * y[0] ** 2 - x**2, lambda x, y: (y[0] - x) ** 2),
        (lambda x, y: -(y[0] ** 2), lambda x, y: (1 + x) * y[0] ** 2 - y[0]),
        (lambda x, y: -(y[0] ** 2), lambda x, y: y[0] ** 4 - x * y[0]),
    ],
    ids=["not concave", "x in a weight", "not quadratic"],
)
def test_concave_branching_declines_where_a_condition_is_just_missed(goal, cost, only):
    with only(concave_branching):
        assert condition(solve(led(goal, cost))) != "optimal"


def test_a_concave_leader_may_be_unbounded_or_have_no_point(only):
    with only(concave_branching):
        m = led(lambda x, y: x - (y[0] - 1) ** 2, lambda x, y: y[0] ** 2, x_bounds=POSITIVE)
        assert condition(solve(m)) == "unbounded"
        m.needs = pyo.Constraint(expr=m.game.inner.y[0] >= 1)
        assert condition(solve(m)) == "infeasible"


@pytest.mark.parametrize("seed", range(9))
def test_branching_alone_agrees_with_enumeration(seed, only):
    # Each reply is unique in the two combinations of y that the singular forms hold, so the leader uses those.
    data = Follower(seed, SHAPES[seed % 3], ("sides", "costs"), n=2, tight=seed % 4 == 0)

    def goal(x, y):
        return dot(data.root[0], y) - x[0] - (dot(data.root[1], y) - x[1]) ** 2 * int(seed < 6)

    replies = [(x, data.reply(x)) for x in np.array(list(itertools.product(range(3), repeat=2)), float)]
    best = max(goal(x, reply[1]) for x, reply in replies if reply)
    with only(concave_branching, pair_branching):
        m = convex_games.bilevel(data, pyo.Integers, goal, scaled=seed % 2)
        assert proved(m) == pytest.approx(best, rel=1e-5, abs=1e-5)


def test_a_price_times_a_quantity_under_quadratic_costs(no_scip):
    # A rival with the marginal cost 10 + y meets what is left of a demand of 50. So the price is 60 - x.
    m = led(lambda x, y: x, lambda x, y: 10 * y[0] + y[0] ** 2 / 2, lambda x, y: [y[0] + x == 50], x_bounds=(0, 45))
    price = m.game.multiplier(m.game.inner.rows[1])
    m.goal.expr = (price - 4) * m.x
    assert proved(m) == pytest.approx(28**2)
    assert price.value == pytest.approx(32)


def test_the_worst_tie_moves_only_where_the_cost_is_flat():
    m = led(lambda x, y: y[0] + 2 * y[1], lambda x, y: (y[0] + y[1] - x) ** 2, x_bounds=(0, 3), y_bounds=[POSITIVE] * 2)
    results = solve(m)
    assert (results.problem.lower_bound, results.solver.worst_tie) == pytest.approx((6, 3))
    m.game.inner.cost.expr += m.game.inner.y[1] ** 4
    assert solve(m, search="local").solver.worst_tie is None


def test_a_reply_without_multipliers_is_not_lost():
    # At x = 0 the root's slope is infinite, so the optimality conditions have no solution there.
    m = led(lambda x, y: 1 - x - y[0], lambda x, y: -pyo.sqrt(y[0]), lambda x, y: [y[0] <= x], x_bounds=(0, 2))
    m.x.domain = pyo.Integers
    results = solve(m, time_limit=2)
    assert results.problem.upper_bound >= 1
    assert condition(results) != "optimal" or pyo.value(m.goal) == pytest.approx(1)


@pytest.mark.parametrize(
    ("weight", "room", "doubted"),
    [(lambda x: 1 + x, 0.1, False), (lambda x: x, 0.1, True), (lambda x: 1 + x, 0, True)],
    ids=["both hold", "the weight can be 0", "the rows can hold the root at 0"],
)
def test_the_conditions_under_which_a_root_has_multipliers(weight, room, doubted, caplog):
    m = led(lambda x, y: -y[0], lambda x, y: y[0] - weight(x) * pyo.sqrt(y[0]), lambda x, y: [y[0] <= x + room])
    single_level.apply_to(m)
    assert ("may leave out some x" in caplog.text) is doubted


@pytest.mark.parametrize("cusp", [lambda y: -pyo.sqrt(y), lambda y: y * pyo.log(y)], ids=["root", "entropy"])
def test_enumeration_values_a_reply_without_multipliers(cusp, only):
    # At x = 0 the follower can buy nothing, and is indifferent about y[2]. The leader then gets 3, and 2 or less above.
    m = led(
        lambda x, y: 1 - x - y[0] + y[2],
        lambda x, y: cusp(y[0]) - y[1],
        lambda x, y: [y[0] + y[1] <= x, y[1] + y[2] <= 2],
        x_bounds=(0, 2),
        y_bounds=[POSITIVE] * 3,
    )
    m.x.domain = pyo.Integers
    with only(enumeration):
        assert proved(m) == pytest.approx(3)
        m.goal.expr += 0.01 * m.game.multiplier(m.game.inner.rows[2])
        results = solve(m)
    assert results.problem.upper_bound >= 3 - 1e-6


@pytest.mark.parametrize("plugin", [pair_branching, kkt_milp, None])
@pytest.mark.parametrize(("penalty", "forced", "unit"), [(1e6, 0, 1), (1e9, 0, 1), (1e6, 1, 1), (1e3, 0, 1e-4)])
def test_penalties_do_not_excuse_a_dearer_reply(plugin, penalty, forced, unit, only):
    m = led(
        lambda x, y: y[0] + 5 * y[1],
        lambda x, y: unit * (y[0] + 1.0001 * y[1]) + penalty * (y[2] + y[3] + y[4]),
        lambda x, y: [y[0] + y[1] + y[2] + y[3] == x, y[4] >= forced],
        x_bounds=(0, 1),
        y_bounds=[POSITIVE] * 5,
    )
    if plugin is None:
        assert proved(m) == pytest.approx(1)
        return
    with only(plugin):
        results = solve(m)
    assert results.problem.lower_bound <= 1 + 1e-6
    assert results.problem.upper_bound >= 1 - 1e-6


def test_a_leaders_idle_penalty_does_not_widen_the_gap():
    m = led(
        lambda x, y: 1e-8 * (y[0] + 3 * y[1]) - 1e3 * y[2],
        lambda x, y: x * y[0] + (1 - x) * y[1] + 9 * y[2],
        lambda x, y: [y[0] + y[1] + y[2] == 1],
        x_bounds=(0, 1),
        y_bounds=[POSITIVE] * 3,
    )
    m.x.value = 0
    assert proved(m) == pytest.approx(3e-8, abs=1e-14)


def by_scip(m):
    solver = pyo.SolverFactory("scip_direct")
    if not solver.available(exception_flag=False):
        pytest.skip("needs Pyomo's interface to PySCIPOpt")
    pyo.assert_optimal_termination(solver.solve(m, options={"display/verblevel": 0, "limits/time": 20}))


@pytest.mark.parametrize("form", ["kkt", "dual"])
def test_the_transformation_of_a_game_and_of_a_leader(form, scip):
    played = game(
        lambda x, y: (y[0] + y[1] - x[0]) ** 2 + 2 * abs(y[0]) + pyo.exp(y[1]) + x[1] * y[1] - x[1] ** 2,
        outer=lambda x: [abs(x[0] - 1) + abs(x[1]) <= 1],
        start=(None, None),
        x_bounds=(-3, 3),
        y_bounds=[(-2, 2)] * 2,
    )
    for m in played, led(*CONCAVE["x in the square"][:2]), led(*CONCAVE["abs"][:2]):
        best = solve(m.clone(), search="global").problem.lower_bound
        single_level.apply_to(m, form=form)
        by_scip(m)
        assert pyo.value(m.single_level.objective) == pytest.approx(best, rel=5e-3)
        if form == "kkt":
            assert single_level.recover(m) == pytest.approx(best, rel=1e-4)


def example(name):
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py")))


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from an older SciPy's SLSQP
def test_home_tariff(no_scip):
    e = example("home_tariff")

    def profit(prices):
        total = 0.0
        for name, wish in e.WISH.items():
            free = np.array(list(wish.values())) - prices / (2 * e.DISCOMFORT[name])
            level = brentq(lambda v, a=free, b=wish: np.clip(a + v, 0, e.FUSE).sum() - sum(b.values()), -99, 99)
            total += (prices - list(e.WHOLESALE.values())) @ np.clip(free + level, 0, e.FUSE)
        return total

    cap = {"type": "ineq", "fun": lambda prices: 4 * e.MEAN_PRICE - prices.sum()}
    starts = np.random.default_rng(0).uniform(0.1, 0.4, (5, 4))
    best = max(
        -minimize(lambda p: -profit(p), p, bounds=[(0.1, 0.4)] * 4, constraints=cap, tol=1e-10).fun for p in starts
    )
    assert pyo.value(e.m.profit) == pytest.approx(best, rel=1e-5)
    assert pyo.value(e.m.profit) == pytest.approx(profit(np.array([price.value for price in e.m.price.values()])))


def test_congested_toll(scip):
    e = example("congested_toll")
    empty, capacity = np.array(list(e.ROADS.values())).T

    def revenue(toll):
        def flows(minutes):
            return capacity * (np.maximum((minutes - [e.MINUTES_PER_EURO * toll, 0, 0]) / empty - 1, 0) / 0.15) ** 0.25

        return toll * flows(np.float64(brentq(lambda v: flows(np.float64(v)).sum() - e.CARS, 0, 999, xtol=1e-13)))[0]

    peak = max(np.linspace(0, 15, 151), key=revenue)
    best = -minimize_scalar(lambda toll: -revenue(toll), bounds=(peak - 0.1, min(peak + 0.1, 15))).fun
    assert pyo.value(e.m.revenue) == pytest.approx(best, rel=1e-5)
