"""Continuous x in the rows of an integer follower."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from attacks import close, dot
from pyomo_maximin import FirstStageBlock, ModelError
from pyomo_maximin._search import held_integers
from reference import condition, new_game, solve


def crates(tilt=0.0, most=3):
    """Whole crates cover a demand."""
    m, game, inner = new_game()
    game.x, inner.y = pyo.Var(bounds=(0, 5)), pyo.Var(domain=pyo.Integers, bounds=(0, most))
    inner.cover, inner.cost = pyo.Constraint(expr=inner.y >= game.x), pyo.Objective(expr=inner.y - tilt * game.x)
    return m


@pytest.mark.parametrize("most", [3, 5])
def test_x_stops_where_the_follower_has_no_y(no_scip, most):
    m = crates(most=most)
    assert (condition(solve(m, inner_infeasible="forbidden")), pyo.value(m.game.inner.cost)) == ("optimal", most)


def test_that_x_is_a_win_if_it_counts(no_scip):
    assert condition(solve(crates(), inner_infeasible="win")) == "unbounded"


def test_a_worst_case_at_a_jump_is_refused_with_the_slack_to_add(no_scip):
    with pytest.raises(ModelError, match=r"at a jump.*`short = Var.*`game.x <= game.inner.y \+ short`"):
        solve(crates(tilt=0.5))


def test_continuous_x_in_the_matrix_is_refused_at_once(no_scip):
    m = crates()
    m.game.inner.cover.set_value((1 + m.game.x) * m.game.inner.y == 6)
    with pytest.raises(ModelError, match=r"enters game.inner.cover.*\+ short - excess == 6"):
        solve(m)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("held", [0, 20])
def test_hard_rows_equal_a_grid_that_meets_every_cell(no_scip, monkeypatch, seed, held):
    """Phi is constant between whole values of x, and X's corners are whole, so steps of a quarter reach each piece."""
    monkeypatch.setattr(held_integers, "_MOST_CHOICES", held)
    rng = np.random.default_rng(seed)
    sizes, prices, total = rng.integers(0, 4, (2, 4)), rng.integers(1, 9, 4), int(rng.integers(3, 7))
    m, game, inner = new_game()
    game.x, inner.y = pyo.Var(range(2), bounds=(0, 4)), pyo.Var(range(4), domain=pyo.Binary)
    game.total = pyo.Constraint(expr=sum(game.x.values()) <= total)
    inner.cover = pyo.Constraint(range(2), rule=lambda _, k: dot(sizes[k], inner.y.values()) >= game.x[k])
    inner.cost = pyo.Objective(expr=dot(prices, inner.y.values()))
    ys = np.array(list(itertools.product([0, 1], repeat=4)))
    xs = [x for x in itertools.product(np.arange(17) / 4, repeat=2) if sum(x) <= total]
    best = max(min((ys @ prices)[(ys @ sizes.T >= x).all(axis=1)], default=-1) for x in xs)
    assert (condition(solve(m, inner_infeasible="forbidden")), pyo.value(inner.cost)) == ("optimal", close(best))


def microgrid(hours, size):
    """A battery of this size carries cheap power to the dear hours, in one of which the load may rise by 2."""
    m, game, inner = new_game()
    day, price = range(hours), [1, 4] * (hours // 2)
    game.rise = pyo.Var(day, bounds=(0, 1))
    game.budget = pyo.Constraint(expr=sum(game.rise.values()) <= 1.5)
    inner.bought, inner.charge, inner.draw, inner.level = (pyo.Var(day, bounds=(0, 9)) for _ in range(4))
    inner.charging, inner.rows = pyo.Var(day, domain=pyo.Binary), pyo.ConstraintList()
    for h in day:
        inner.rows.add(inner.bought[h] + inner.draw[h] - inner.charge[h] == 3 + 2 * game.rise[h])
        inner.rows.add(inner.level[h] == (inner.level[h - 1] if h else 0) + 0.5 * inner.charge[h] - inner.draw[h])
        inner.rows.add(inner.charge[h] <= 9 * inner.charging[h])
        inner.rows.add(inner.draw[h] <= 9 * (1 - inner.charging[h]))
        inner.rows.add(inner.level[h] <= size(m))
    inner.cost = pyo.Objective(expr=dot(price, inner.bought.values()))
    return m


def test_one_schedule_of_modes_proves_a_microgrid(no_scip):
    """Each pair of hours costs 3 + 12, less 2 for the unit that is stored. A rise in a dear hour costs 8."""
    results = solve(m := microgrid(12, lambda m: 1))
    assert (condition(results), pyo.value(m.game.inner.cost)) == ("optimal", close(6 * 13 + 1.5 * 8))
    assert "One integer choice" in results.solver.message


def test_a_plan_sizes_that_battery(no_scip):
    """A unit of storage saves 2 in each of two pairs of hours and costs 3, so all 2 units are worth having."""

    def size(m):
        if not hasattr(m, "plan"):
            m.plan = FirstStageBlock()
            m.plan.size = pyo.Var(bounds=(0, 2))
        return m.plan.size

    m = microgrid(4, size)
    m.total = pyo.Objective(expr=3 * m.plan.size + m.game.inner.cost)
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", close(6 + 2 * 11 + 1.5 * 8))


def test_a_master_that_only_meets_its_ceiling_goes_on(no_scip, monkeypatch):
    monkeypatch.setattr(held_integers, "_MOST_CHOICES", 0)
    m, game, inner = new_game()
    game.x = pyo.Var(range(2), bounds=(0, 9000), initialize=0)
    game.total = pyo.Constraint(expr=sum(game.x.values()) <= 5000)
    inner.van, inner.post = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, None))
    inner.carry = pyo.Constraint(expr=3 * inner.van + inner.post >= game.x[0])
    inner.cost = pyo.Objective(expr=4 * inner.van + inner.post)
    assert (condition(solve(m)), pyo.value(inner.cost)) == ("optimal", close(5000))
