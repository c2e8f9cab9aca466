"""A convex follower's points are cleared by sums of its replies to fewer moves."""

import numpy as np
import pyomo.environ as pyo
import pytest

import convex_games
from convex_games import SHAPES, Follower, worst_corner
from pyomo_maximin._proofs.methods import enumeration
from reference import FREE, condition, game, solve


def loads(cost, rows, count, outer):
    """A game in so many binary x and free y."""
    m = game(cost, rows, outer, start=[0] * count, y_bounds=FREE * count)
    m.game.x.domain = pyo.Binary
    return m


@pytest.mark.parametrize("exactly", [False, True])
def test_moves_that_do_not_interact_need_few_solves(only, exactly):
    """Each y meets its own load at the cost y**2, so the three largest rises are the worst."""
    rise = np.arange(12, 0, -1).tolist()
    m = loads(
        lambda x, y: sum(v**2 for v in y.values()),
        lambda x, y: [y[k] >= 1 + rise[k] * x[k] for k in y],
        12,
        lambda x: [(3 * exactly, sum(x.values()), 3)],
    )
    with only(enumeration):
        results = solve(m)
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(13**2 + 12**2 + 11**2 + 9))
    assert results.solver.lp_solves < 220 / 4


@pytest.mark.parametrize("limit", ["row", "bound"])
def test_a_cheap_sum_that_is_infeasible_clears_nothing(only, limit):
    """Either of the last two loads fits the cheap plant y[0], but together they need the dear y[1]."""
    m = loads(
        lambda x, y: y[0] ** 2 + 100 * y[1] + y[2] ** 2,
        lambda x, y: [y[0] + y[1] >= x[1] + x[2], y[1] >= 0, y[2] >= 3 * x[0], y[0] - int(limit == "row") * y[1] <= 1],
        3,
        lambda x: [sum(x.values()) <= 2],
    )
    with only(enumeration):
        results = solve(m)
    assert results.problem.lower_bound == pytest.approx(101 if limit == "bound" else 1.5**2 + 50)


@pytest.mark.parametrize("seed", range(10))
def test_random_followers_agree_with_an_independent_solve(only, seed):
    enters = [("sides",), ("sides", "costs", "weights", "targets")][seed % 2]
    data = Follower(seed, SHAPES[seed % len(SHAPES)], enters, tight=seed % 4 == 0)
    (m, worth), best = convex_games.game(data, budget=3, scaled=seed % 3 == 0), worst_corner(data, 3)
    with only(enumeration):
        results = solve(m, inner_infeasible="forbidden")
    assert condition(results) == ("infeasible" if best is None else "optimal")
    assert best is None or results.problem.lower_bound / worth == pytest.approx(best, rel=3e-6, abs=3e-6)
