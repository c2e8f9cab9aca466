"""Integer and mixed followers under a leader with an objective of its own."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from attacks import close
from integer_leaders import Game, OneLever, Shop, Sites, dot
from pyomo_maximin import BilevelBlock, ModelError
from pyomo_maximin._engines.highs import node_lp
from pyomo_maximin._proofs.free_sets import pools, tree
from pyomo_maximin._proofs.free_sets.grids import grid_step
from pyomo_maximin._proofs.methods import high_point_rounds, high_point_tree
from reference import condition, solve, violation

TREE, ROUNDS = high_point_tree, high_point_rounds
both = pytest.mark.parametrize("method", [TREE, ROUNDS], ids=["tree", "rounds"])


def check(m, best, **options):
    results = solve(m, time_limit=120, **options)
    assert condition(results) == {-math.inf: "infeasible", math.inf: "unbounded"}.get(best, "optimal")
    if math.isfinite(best):
        assert [pyo.value(m.goal), results.problem.upper_bound] == [close(best)] * 2
    return results


def small(build, x=pyo.NonNegativeIntegers, bounds=(None, None), y=pyo.NonNegativeIntegers, z=pyo.Binary):
    """One x, and a follower with y and z. ``build`` gives its rows and cost, and the leader's gain and rows."""
    m = pyo.ConcreteModel()
    m.x, m.game = pyo.Var(domain=x, bounds=bounds), BilevelBlock()
    f = m.game.inner
    f.y, f.z = pyo.Var(domain=y), pyo.Var(domain=z)
    rows, cost, gain, *own = build(m.x, f.y, f.z)
    f.rows, f.cost, m.rows = pyo.ConstraintList(rule=rows), pyo.Objective(expr=cost), pyo.ConstraintList(rule=own)
    m.goal = pyo.Objective(expr=gain, sense=pyo.maximize)
    return m


KINDS = {
    "ties": {"span": 6, "coupling": 0},
    "y in the leader's rows": {"coupling": 2, "span": 6},
    "equations": {"equations": 1},
    "decimals": {"data": "decimal", "span": 6},
    "mixed, with no grid": {"data": "real", "continuous": 1},
    "open": {"continuous": 1, "open": True},
    "several, badly scaled": {"followers": 2, "continuous": 1, "scale": 1e4},
}


@both
@pytest.mark.parametrize("kind", KINDS)
def test_each_method_agrees_with_enumeration(only, no_scip, method, kind):
    with only(method):
        for seed in range(7):
            game = Game(seed, **KINDS[kind])
            if (game.d != 0).any():
                check(game.model(), game.optimum())


def test_the_tree_is_right_when_it_must_save_rows_columns_and_memory(only):
    with only(TREE) as patch:
        for module, name in (node_lp, "_SMALL"), (node_lp, "_OLDEST"), (TREE, "_WIDE"), (tree, "_MEMORY"):
            patch.setattr(module, name, 0)
        patch.setattr(tree, "_TURN", 1e-4)
        patch.setattr(pools, "_AT_FIRST", 0)
        for seed in range(10, 20):
            game = Game(seed, span=9, continuous=seed % 2)
            check(game.model(), game.optimum())


@pytest.mark.parametrize("seed", range(10))
def test_x_in_the_costs_and_in_the_matrix(only, no_scip, seed):
    game = Game(seed, priced=seed % 3 != 0, bilinear=seed % 3 != 1, continuous=seed % 2, open=seed % 4 == 3)
    with only(ROUNDS):
        check(game.model(), game.optimum())


@pytest.mark.parametrize("seed", range(8))
def test_the_default_search_and_its_worst_tie(no_scip, seed):
    game = Game(seed, continuous=seed % 2, zero_sum=seed > 5)
    results = check(m := game.model(), best := game.optimum())
    if math.isfinite(best):
        x = np.array([v.value for v in m.x.values()])
        assert violation(m) <= 1e-7 and game.value(x) == close(best)
        worst = game.value(x, worst=True)
        assert getattr(results.solver, "worst_tie", None) == (None if worst > best - 1e-5 else close(worst))


@pytest.mark.parametrize("seed", range(4))
def test_prices_meet_yes_or_no_buyers(no_scip, seed):
    shop = Shop(seed)
    check(shop.model(), shop.optimum())


@pytest.mark.parametrize(("most", "optional"), [(1, False), (1, True), (2, False)])
def test_customers_who_pick_one_site_or_just_miss_that(only, no_scip, most, optional):
    with only(ROUNDS):
        for seed in range(3):
            sites = Sites(seed, most, optional)
            check(sites.model(), sites.optimum())


@pytest.mark.parametrize("where", ["costs", "rows", "both"])
@pytest.mark.parametrize("seed", range(4))
def test_a_continuous_x_and_a_mixed_follower(no_scip, where, seed):
    problem = OneLever(seed, where)
    check(m := problem.model(), best := problem.best_on_a_grid())
    assert problem.values([m.x.value], m.k.value or 0)[0] == close(best)


def test_a_toll_on_a_road_whose_rival_has_a_fixed_cost(no_scip):
    """All 10 pay a toll up to 5, at which the ferry's 24 + 2 * 8 ties with 8 tolls. Above it only 2 pay, at most 20."""
    build = lambda x, y, z: ([y >= 10 - 8 * z, y <= 10], x * y + 2 * (10 - y) + 24 * z, (x - 1) * y)  # noqa: E731
    results = check(small(build, pyo.Reals, (0, 20), pyo.NonNegativeReals), 40)
    assert results.solver.worst_tie == close(8)


def subsidy(damage):
    """Firms with demands of 20 and 10 go clean, at a fixed cost of 20, once the subsidy reaches 4 and 5."""
    m = pyo.ConcreteModel()
    m.subsidy, m.firm = pyo.Var(bounds=(0, 8)), BilevelBlock([10, 20])
    for demand, firm in m.firm.items():
        f = firm.inner
        f.build, f.clean, f.dirty = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
        f.rows = pyo.ConstraintList(rule=[f.clean + f.dirty == demand, f.clean <= 35 * f.build])
        f.cost = pyo.Objective(expr=20 * f.build + (6 - m.subsidy) * f.clean + 3 * f.dirty)
    m.goal = pyo.Objective(expr=(damage - m.subsidy) * sum(m.firm[:].inner.clean), sense=pyo.maximize)
    return m


@pytest.mark.parametrize(("damage", "best"), [(3, 0), (6, (6 - 4) * 20), (9, (9 - 5) * 30)])
def test_a_subsidy_on_continuous_output_behind_a_fixed_cost(no_scip, damage, best):
    check(subsidy(damage), best)


def test_the_rounds_have_a_point_before_their_first_master(only):
    with only(ROUNDS) as patch:
        patch.setattr(ROUNDS, "_CARES", ())
        results = solve(m := subsidy(9))
    supplied = 20 * (m.subsidy.value >= 4) + 10 * (m.subsidy.value >= 5)
    assert results.problem.lower_bound == close((9 - m.subsidy.value) * supplied)


#: Nothing bounds x or y, so the leader would gain without limit if it chose y too.
OPEN = {
    "the follower holds y down": (lambda x, y, z: ([2 * y >= 3 * x], y + z, y - 2 * x + z), 0),
    "a ray that gains nothing": (lambda x, y, z: ([2 * y >= 3 * x], y + z, 2 * y - 3 * x - z), 1),
    "a ray of optimal replies": (lambda x, y, z: ([2 * y >= 3 * x], y + z, y - x - z), math.inf),
    "a ray of ties": (lambda x, y, z: ([y + z >= 1], z, y - x), math.inf),
    "an unbounded follower": (lambda x, y, z: ([y + z >= x], z - y, y - x), -math.inf),
    "a leader's row that no reply meets": (lambda x, y, z: ([2 * y >= 4 * x], y + z, y, y >= 2 * x + 1), -math.inf),
}


@pytest.mark.parametrize("name", OPEN)
def test_an_unbounded_relaxation_is_no_verdict(no_scip, name):
    build, best = OPEN[name]
    assert "Proved" in check(small(build), best).solver.message


def test_a_follower_is_unbounded_only_at_some_prices(no_scip):
    results = check(small(lambda x, y, z: ([], x * y + z, 1 - x - y), pyo.Reals, (-3, 3)), 1)
    assert results.solver.worst_tie == -math.inf


def test_a_price_needs_no_bound_where_the_buyer_can_leave(no_scip):
    check(small(lambda x, y, z: ([y <= 4], (x - 5) * y + z, x * y), pyo.NonNegativeReals), 20)


def test_a_captive_buyer_pays_without_limit(no_scip):
    check(small(lambda x, y, z: ([y + z >= 1, y <= 1], x * y + (x + 1) * z, x * y), pyo.NonNegativeReals), math.inf)


@both
@pytest.mark.parametrize(("room", "best"), [(0.3, 0), (0.2999999, 1)])
def test_a_reply_that_fits_exactly_or_just_misses(only, method, room, best):
    """The leader must keep the follower from z, which fits at x = 2 only if 0.1 x + 0.1 is within the room."""
    build = lambda x, y, z: ([0.1 * x + 0.1 * z <= room, y <= 1], y - z, 3 - x - 9 * z - y)  # noqa: E731
    with only(method):
        check(small(build, bounds=(0, 3)), best)


@both
def test_a_reply_to_an_x_that_the_rows_rule_out_cuts_off_nothing(only, method):
    """Only both players' rows together hold x at 0. The follower's y = 4 at x = 3 is not feasible there."""
    build = lambda x, y, z: ([y <= x + 1], z - y, y + z, x + y + z <= 1.5, x <= y - 0.7)  # noqa: E731
    with only(method):
        check(small(build, bounds=(0, 3)), 1)


@both
def test_a_vast_cost_that_both_replies_pay_hides_no_regret(only, method):
    build = lambda x, y, z: ([y + x >= 2, y <= 3], 1e9 * y + z, 5 * z + x + y)  # noqa: E731
    with only(method):
        check(small(build, bounds=(0, 1)), 2)


@pytest.mark.parametrize(
    ("build", "best"),
    [
        (lambda x, y, z: ([y <= 3], (x - 2.5) * y + z, y + x), 5),
        (lambda x, y, z: ([x * y <= 5, y <= 3], z - y, 2 * y + 3 * x), 14),
        (lambda x, y, z: ([3 * y <= x * x], z - y, 2 * y - x), 6),
    ],
    ids=["costs", "matrix", "nonlinear rows"],
)
def test_the_tree_leaves_what_misses_its_theorem_to_the_rounds(only, no_scip, build, best):
    with only(TREE):
        assert condition(solve(small(build, bounds=(0, 4)))) == "noSolution"
    with only(ROUNDS):
        check(small(build, bounds=(0, 4)), best)


def trucks(x, y, z):
    return [3 * y <= x], z - y, pyo.log(1 + y) - 0.1 * x


def test_a_nonlinear_leader_on_scip(scip):
    check(small(trucks, bounds=(0, 30)), math.log(3) - 0.6)


def test_a_nonlinear_leader_names_the_extra(no_scip):
    with pytest.raises(ImportError, match="pip install pyscipopt"):
        solve(small(trucks, bounds=(0, 30)))


def test_squares_of_integers_need_no_scip(no_scip):
    check(small(lambda x, y, z: ([3 * y <= x], z - y, -((y - 4.2) ** 2) - (x - 16) ** 2), bounds=(0, 30)), -0.64)


def test_a_continuous_x_in_a_hard_row_is_refused_by_name():
    m = small(lambda x, y, z: ([3 * y <= x], z - y, x - 4 * y), pyo.Reals, (0, 9))
    with pytest.raises(ModelError, match=r"the continuous x enters game.inner.rows\[1\].*Make x an integer.*\+ short"):
        solve(m)
    assert m.x.value is None


def test_a_slack_with_a_bound_is_no_price():
    build = lambda x, y, z: ([3 * y + z >= x, z <= 1], 4 * y + 2 * z, 3 * y - x)  # noqa: E731
    with pytest.raises(ModelError, match="the continuous x enters"):
        solve(small(build, pyo.Reals, (0, 10), z=pyo.NonNegativeReals))


def test_a_continuous_x_beside_the_follower_is_free_to_use_y(no_scip):
    m = small(lambda x, y, z: ([3 * y <= x], z - y, -x), bounds=(0, 9))
    m.share = pyo.Var(bounds=(0, 9))
    m.rows.add(m.share <= m.game.inner.y / 2)
    m.goal.expr += 8 * m.share
    check(m, 3)


@both
def test_the_bound_holds_under_a_wide_gap(only, method):
    with only(method):
        for seed in range(6):
            game = Game(seed, data="real", span=8, coupling=0)
            assert solve(game.model(), gap=0.9).problem.upper_bound >= game.optimum() - 1e-7


def test_a_limit_leaves_a_verified_point_and_a_bound(only):
    """The callback stops the search at its first point."""
    random, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.x, m.game = pyo.Var(range(4), domain=pyo.Integers, bounds=(0, 20)), BilevelBlock()
    f = m.game.inner
    f.y = pyo.Var(range(6), domain=pyo.Integers, bounds=(0, 5))
    use, profit = random.integers(1, 10, (4, 6)), random.integers(5, 30, 6)
    f.use = pyo.Constraint(range(4), rule=lambda f, r: dot(use[r], f.y.values()) + m.x[r] <= 40)
    f.profit = pyo.Objective(expr=dot(profit, f.y.values()), sense=pyo.maximize)
    m.goal = pyo.Objective(expr=dot([9, -7, 4, -9, 1, -2], f.y.values()) - sum(m.x.values()), sense=pyo.maximize)
    with only(TREE):
        results = solve(m, callback=lambda _: True)
    plans = np.indices([6] * 6).reshape(6, -1).T
    fits = (plans @ use.T + [v.value for v in m.x.values()] <= 40).all(axis=1)
    assert condition(results) == "userInterrupt" and pyo.value(f.profit) == (plans[fits] @ profit).max()
    assert pyo.value(m.goal) <= results.problem.upper_bound < math.inf


@pytest.mark.parametrize(
    ("entries", "step"),
    [([6, -10, 15], 1), ([0.25, 1.5], 0.25), ([0.37, 1.234, 0], 0.002), ([1 / 3, 1 / 7], 1 / 21), ([1, 2**0.5], 0)],
)
def test_the_step_of_a_row(entries, step):
    assert grid_step(np.array(entries, float)) == pytest.approx(step)
