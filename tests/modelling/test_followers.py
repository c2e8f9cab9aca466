"""Scenarios and several followers.

In scenario s a buyer needs s units, at 1 + x each or 9 each. With weights w_s the outer player
maximises sum of w_s s (1 + x) - x^2, so x is half of W = sum of w_s s.
"""

import pyomo.environ as pyo
import pytest

from reference import new_game, solve


def buy(block, x, need):
    block.y = pyo.Var([1, 2], bounds=(0, None))
    block.need = pyo.Constraint(expr=block.y[1] + block.y[2] >= need)
    return (1 + x) * block.y[1] + 9 * block.y[2]


def followers(weights, senses):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 5))

    @m.MaximinBlock(list(weights))
    def game(block, s):
        block.inner.cost = pyo.Objective(expr=senses[s] * buy(block.inner, m.x, s), sense=senses[s])

    bills = sum(w * senses[s] * m.game[s].inner.cost for s, w in weights.items())
    m.payoff = pyo.Objective(expr=bills - m.x**2, sense=pyo.maximize)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize("weights", [{1: 0.5, 2: 0.25, 3: 1}, {1: 2, 2: 0, 3: 1e-12}, {1: 1, 2: 1, 3: 1}])
@pytest.mark.parametrize("senses", [{1: 1, 2: 1, 3: 1}, {1: -1, 2: 1, 3: -1}])
def test_weighted_followers_each_respond_on_their_own_scale(weights, senses):
    m = followers(weights, senses)
    total = sum(w * s for s, w in weights.items())
    results = solve(m)
    assert (m.x.value, results.problem.lower_bound) == pytest.approx((total / 2, total + total**2 / 4))
    for s, game in m.game.items():
        assert game.inner.y.extract_values() == pytest.approx({1: s, 2: 0})
        assert m.dual[game.inner.need] == pytest.approx(senses[s] * (1 + total / 2))
        assert m.rc[game.inner.y[2]] == pytest.approx(senses[s] * (8 - total / 2))


def test_a_follower_without_weight_must_still_be_feasible():
    m = followers({1: 4, 2: 0}, {1: 1, 2: 1})
    m.game[2].inner.limit = pyo.Constraint(expr=sum(m.game[2].inner.y.values()) <= 3 - m.x)
    solve(m)
    assert m.x.value == pytest.approx(1)


def test_scenarios_can_be_sub_blocks_of_one_follower():
    m, game, inner = new_game()
    game.x, inner.scenario = pyo.Var(), pyo.Block([1, 2, 3])
    inner.cost = pyo.Objective(expr=sum(buy(b, game.x, s) / 3 for s, b in inner.scenario.items()) - game.x**2)
    solve(m)
    assert (game.x.value, pyo.value(inner.cost)) == pytest.approx((1, 3))
