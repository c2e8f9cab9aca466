"""Parts that share nothing are solved apart, and parts that rows tie together give a bound and a start."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import TRAITS, Attack, close
from leaders import Linear, market
from pyomo_maximin import MaximinBlock
from pyomo_maximin._proofs import table
from pyomo_maximin._proofs.methods import enumeration, independent_parts, pair_branching
from random_games import seeded, seeds
from reference import condition, solve, violation


def by_parts(m, *methods, **options):
    with pytest.MonkeyPatch.context() as patch:
        plugins = [method.plan for method in methods]
        patch.setattr(table, "PLUGINS", [lambda keeper: independent_parts.plan(keeper, plugins)])
        return solve(m, **options)


def side_by_side(games):
    m = pyo.ConcreteModel()
    m.game = MaximinBlock(range(len(games)))
    for game, block in zip(games, m.game.values(), strict=True):
        game.follower(block.inner, game.outer(block))
    total = sum(game.sense * block.inner.cost for game, block in zip(games, m.game.values(), strict=True))
    m.total = pyo.Objective(expr=total + 7, sense=pyo.maximize)
    return m


@settings(seeded, max_examples=15)
@given(seeds, st.sampled_from(TRAITS), st.sampled_from([0, 0.5]), st.booleans())
def test_the_value_is_the_sum_of_the_parts(seed, trait, whole, pooled):
    games = [Attack(seed + k, ["costs", "sides", "matrix"], trait, n=3, whole=whole) for k in range(3)]
    rankings, m = [game.ranking()[0] for game in games], side_by_side(games)
    with ThreadPoolExecutor(2) as pool:
        results = by_parts(m, enumeration, inner_infeasible="forbidden", executor=pool if pooled else None)
    assert condition(results) == ("optimal" if all(rankings) else "infeasible")
    if all(rankings):
        best = 7 + sum(values[0] for values in rankings)
        assert [pyo.value(m.total), results.problem.upper_bound] == [close(best)] * 2


@settings(seeded, max_examples=8)
@given(seeds, st.integers(1, 4))
def test_a_shared_budget_leaves_a_bound_and_an_allowed_point(seed, budget):
    games = [Attack(seed + k, ["costs", "sides"], n=3) for k in range(2)]
    for game in games:
        game.budgets = [(np.ones(3), -np.inf, 2)]
    m = side_by_side(games)
    m.shared = pyo.Constraint(expr=sum(sum(block.x.values()) for block in m.game.values()) <= budget)
    tables = [[(x.sum(), game.phi(x)) for x in game.points()] for game in games]
    best = 7 + max(a + b for (i, a), (j, b) in itertools.product(*tables) if i + j <= budget)
    results = by_parts(m, enumeration)
    assert results.problem.lower_bound - 1e-6 <= best <= results.problem.upper_bound + 1e-6 < np.inf
    assert violation(m) <= 1e-7
    assert condition(results) != "optimal" or pyo.value(m.total) == close(best)
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", close(best))


def hours(models, objective):
    m = pyo.ConcreteModel()
    for k, hour in enumerate(models):
        m.add_component(f"hour{k}", hour)
        hour.component(objective).deactivate()
    m.total = pyo.Objective(
        expr=sum(hour.component(objective).expr for hour in models), sense=models[0].component(objective).sense
    )
    return m


@settings(seeded, max_examples=6)
@given(seeds)
def test_leaders_side_by_side(seed):
    problems = [Linear(seed + k, prices=bool(k)) for k in range(2)]
    optima, m = [problem.optimum() for problem in problems], hours([problem.model() for problem in problems], "goal")
    results = solve(m)
    assert condition(results) == ("infeasible" if np.inf in optima else "unbounded" if -np.inf in optima else "optimal")
    assert not np.isfinite(optima).all() or pyo.value(m.total) == close(sum(optima))


def test_parts_whose_values_cancel_still_meet_the_gap():
    """Each hour earns (40 - 10) * 30 at most, and a fixed cost takes it all."""
    m = hours([market([(20, 50), (40, 50)], 80, 30, 10) for _ in range(3)], "profit")
    m.total.expr -= 3 * 900
    results = by_parts(m, pair_branching)
    assert (condition(results), results.problem.upper_bound) == ("optimal", pytest.approx(0, abs=1e-6))


def test_ramps_between_hours_are_met():
    """Alone, the hours would offer 20 and 30. Within 4 of one another, 20 and 24 earn most: at a price of 40."""
    models = [market([(20, 50), (40, 50)], demand, 30, 10, by_quantity=True) for demand in (70, 80)]
    m = hours(models, "profit")
    m.ramp = pyo.Constraint(expr=(-4, models[1].bid - models[0].bid, 4))
    results = by_parts(m, pair_branching)
    assert [results.problem.lower_bound, results.problem.upper_bound] == pytest.approx([30 * 44, 30 * 50], rel=1e-5)


@pytest.mark.parametrize("tie", ["term", "cost", "row"])
def test_an_x_that_two_followers_feel_joins_them(tie):
    """Apart, each would reach 1. Together one x gains what the other follower loses."""
    m = pyo.ConcreteModel()
    m.x, m.game = pyo.Var([0, 1], domain=pyo.Binary), MaximinBlock([0, 1])
    for k, block in m.game.items():
        y = block.inner.y = pyo.Var(bounds=(-5, 5))
        block.inner.floor = pyo.Constraint(expr=y >= m.x[k] - (m.x[1 - k] if tie == "row" and k else 0))
        block.inner.cost = pyo.Objective(expr=(1 - (m.x[0] if tie == "cost" and k else 0)) * y)
    both = m.x[0] * m.x[1] if tie == "term" else 0
    m.total = pyo.Objective(expr=sum(block.inner.cost for block in m.game.values()) - both, sense=pyo.maximize)
    assert condition(by_parts(m, enumeration)) == "noSolution"
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", pytest.approx(1))
