"""Properties that hold on every random game."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from published import CONVEX
from pyomo_maximin._program import terms
from pyomo_maximin._program.arrays import dense
from pyomo_maximin._program.functions import FUNCTIONS
from pyomo_maximin._reading.model import read
from random_games import RandomGame, seeded, seeds
from reference import condition, new_game, solve, violation


def loaded_x(m):
    return np.array([var.value for var in m.game.x.values()])


@seeded
@given(seeds, st.sampled_from([0, 2, 100]))
def test_the_loaded_y_is_optimal_at_the_loaded_x(seed, max_iter):
    game = RandomGame(seed)
    m = game.model()
    results = solve(m, max_iter=max_iter)
    assume(condition(results) in ("optimal", "locallyOptimal", "maxIterations"))
    assert violation(m) <= 1e-6
    assert pyo.value(m.game.inner.cost) == pytest.approx(game.phi(loaded_x(m)), rel=1e-6, abs=1e-6)
    assert results.problem.lower_bound == pytest.approx(pyo.value(m.game.inner.cost), rel=1e-9, abs=1e-9)


@seeded
@given(seeds)
def test_no_nearby_x_gains_at_a_reported_optimum(seed):
    game = RandomGame(seed)
    m = game.model()
    assume(pyo.check_optimal_termination(solve(m)))
    assert game.best_slope(loaded_x(m), samples=5) <= 1e-2


@seeded
@given(seeds)
def test_min_max_of_minus_f_mirrors_max_min_of_f(seed):
    game = RandomGame(seed)
    m, mirror = game.model(), game.model(objective=-1)
    results, mirrored = solve(m), solve(mirror)
    assert condition(mirrored) == condition(results)
    assert mirrored.problem.upper_bound == pytest.approx(-results.problem.lower_bound)
    assert loaded_x(mirror) == pytest.approx(loaded_x(m))


@seeded
@given(seeds, st.sampled_from(["objective", "row", "x_unit", "y_unit"]), st.sampled_from([1e-6, 1e6]))
def test_scaling_a_game_does_not_change_the_answer(seed, what, factor):
    game = RandomGame(seed)
    game.a[..., 1:] = game.b[..., 1:] = 0  # x in the costs alone, and linearly: Phi is concave
    game.c[..., game.n + 1 :] = game.d[game.n + 1 :] = 0
    game.ball = True
    plain, scaled = solve(game.model()), solve(game.model(**{what: factor}))
    assume(condition(plain) != "noSolution")
    assert condition(scaled) == condition(plain)
    value = scaled.problem.lower_bound / (factor if what == "objective" else 1)
    assert value == pytest.approx(plain.problem.lower_bound, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("what", ["cost", "mix", "x", "y"])
def test_scaling_a_published_problem_does_not_change_the_answer(name, factor, what):
    build, optimum = CONVEX[name]
    m = build()
    target = m.game.find_component("x[0]") if what == "x" else m.game.inner.find_component(what.replace("y", "y[0]"))
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[target] = factor
    pyo.TransformationFactory("core.scale_model").apply_to(m, rename=False)
    results = solve(m)
    pyo.assert_optimal_termination(results)
    assert results.problem.upper_bound / (factor if what == "cost" else 1) == pytest.approx(optimum, rel=1e-6)


def random_expression(rng, x, depth):
    """A smooth expression whose value stays in (0, 1), so that any function can be applied to it."""
    if depth == 0:
        return 0.2 + float(rng.uniform(0.1, 0.6)) * x[int(rng.integers(len(x)))]
    a, b = random_expression(rng, x, depth - 1), random_expression(rng, x, int(rng.integers(depth)))
    name = rng.choice([*FUNCTIONS, "sqrt"])
    function = getattr(pyo, name)(a + int(name == "acosh"))
    return 0.5 + 0.3 * pyo.sin([function * b, function / b, function + a**b, function - a**3 * 2**b][rng.integers(4)])


@settings(seeded, max_examples=60)
@given(seeds, st.booleans())
def test_derivatives_agree_with_finite_differences(seed, small):
    rng = np.random.default_rng(seed)
    m, game, inner = new_game()
    x = game.x = pyo.Var(range(3), initialize=dict(enumerate(rng.uniform(0.1, 0.9, 3).tolist())))
    inner.cost = pyo.Objective(expr=random_expression(rng, x, 3) + 0 * sum(x.values()))
    program, step = read(m).program, 1e-6
    weights, start = program.inner.offset, program.outer.start
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(terms, "_DENSE_ENTRIES", 10**9 * small)
        here = program.terms.at(start)
        assert weights @ here.t == pytest.approx(pyo.value(inner.cost))
        for k, axis in enumerate(np.eye(3)):
            ahead, behind = program.terms.at(start + step * axis), program.terms.at(start - step * axis)
            slope = weights @ (ahead.t - behind.t) / (2 * step)
            bend = (ahead.gradient(weights) - behind.gradient(weights)) / (2 * step)
            assert here.gradient(weights)[k] == pytest.approx(slope, rel=1e-5, abs=1e-7)
            assert dense(here.hessian(weights))[k] == pytest.approx(bend, rel=1e-5, abs=1e-6)
