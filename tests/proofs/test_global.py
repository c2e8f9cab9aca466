"""search="global" on continuous x."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from enumeration import best_vertex, build, random_data
from published import CONVEX, COUPLED, heat_exchangers
from pyomo_maximin._program.functions import FUNCTIONS
from random_games import RandomGame, seeded, seeds
from reference import POSITIVE, check_answer, condition, game, inner_value, solve

pytestmark = pytest.mark.usefixtures("scip")
PROBLEMS = COUPLED | {name: CONVEX[name] for name in ("dem", "ql")}


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_proves_the_published_optimum(name):
    make, optimum = PROBLEMS[name]
    m = make()
    results = solve(m, search="global", time_limit=60)
    assert condition(results) == "optimal"
    assert [results.problem.lower_bound, results.problem.upper_bound] == pytest.approx([optimum] * 2, rel=2e-6)
    check_answer(m, optimum)


def test_local_ascent_stops_short_on_the_heat_exchangers_and_does_not_claim_more():
    results = solve(heat_exchangers(), search="local")
    assert (condition(results), results.problem.upper_bound) == ("locallyOptimal", math.inf)
    assert results.problem.lower_bound < 8.7


@seeded
@given(seeds, st.sampled_from([1, 1e5, 1e-5]))
def test_a_linear_coupled_game_equals_vertex_enumeration(seed, scale):
    data = random_data(seed, ["sides"], integer=False, boxed=True)
    best, m = best_vertex(data), build(data, scale)
    assert condition(solve(m, search="global")) == ("infeasible" if best is None else "optimal")
    if best is not None:
        assert pyo.value(m.game.inner.cost) / scale == pytest.approx(best, rel=2e-6, abs=2e-6)


@settings(seeded, max_examples=15)
@given(seeds)
def test_no_sampled_x_passes_the_bound(seed):
    random = RandomGame(seed)
    results = solve(random.model(), search="global", gap=1e-3, time_limit=1)
    points = np.random.default_rng(seed).uniform(-3, 3, (30, random.n)).clip(-2, 2)
    best = max((random.phi(x) for x in points if random.allows(x)), default=-math.inf)
    assert best <= results.problem.upper_bound + 1e-6
    assert condition(results) not in ("infeasible", "unbounded") or best <= results.problem.lower_bound


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_reaches_the_engine(name):
    low = 1.1 if name == "acosh" else 0.1
    m = game(lambda x, y: getattr(pyo, name)(x[0]) * y[0], x_bounds=(low, low + 0.8), y_bounds=[(1, 1)])
    results = solve(m, search="global")
    best = max(getattr(math, name)(x) for x in (low, low + 0.8))
    assert (condition(results), results.problem.upper_bound) == ("optimal", pytest.approx(best, rel=1e-5))


def test_an_optimum_far_above_the_first_incumbent():
    m = game(
        lambda x, y: y[0] - x[0], lambda x, y: [y[0] >= 1e5 * (x[0] - 1)], start=[0], x_bounds=(0, 2), y_bounds=POSITIVE
    )
    assert condition(solve(m, search="global")) == "optimal"
    check_answer(m, 1e5 - 2)


def hard():
    """Many bilinear terms: a proof takes far longer than any test."""
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(30, 30)).tolist()
    return game(
        lambda x, y: sum(y.values()),
        lambda x, y: [
            y[i] >= sign * sum(w * x[j] for j, w in enumerate(row)) for i, row in enumerate(weights) for sign in (1, -1)
        ],
        start=[0.1] * 30,
        x_bounds=(-1, 1),
        y_bounds=[(0, 100)] * 30,
    )


def test_at_a_limit_it_returns_the_best_point_and_the_true_gap(capsys):
    m = hard()
    results = solve(m, search="global", time_limit=2, tee=True)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    assert condition(results) == "maxTimeLimit"
    assert low == pytest.approx(inner_value(m.game.inner)) and high > low
    assert results.solver.gap == pytest.approx((high - low) / low)
    assert "bound       gap" in capsys.readouterr().out


def test_a_wide_gap_ends_the_search_early():
    results = solve(hard(), search="global", gap=100, time_limit=60)
    assert condition(results) == "optimal"
    assert 1e-3 < results.solver.gap <= 100


def test_an_option_of_another_search_is_an_error():
    with pytest.raises(ValueError, match="gap has no effect"):
        solve(heat_exchangers(), gap=0.1)
    with pytest.raises(ValueError, match="starts has no effect"):
        solve(heat_exchangers(), search="global", starts=3)


def test_a_pole_is_not_called_an_optimum():
    m = game(lambda x, y: y[0], lambda x, y: [x[0] * y[0] >= 1], start=[1], x_bounds=(0, 1), y_bounds=POSITIVE)
    results = solve(m, search="global", time_limit=1)
    assert not pyo.check_optimal_termination(results)
    assert results.problem.lower_bound > 1e6
