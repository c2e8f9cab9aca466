"""Games and plans with a convex follower, against solves that share nothing with the package."""

from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

import convex_games
from convex_games import SHAPES, Follower, corners, two_stage, worst_case_of, worst_corner
from pyomo_maximin import Phi
from pyomo_maximin._proofs import table
from pyomo_maximin._proofs.methods import chords
from reference import condition, game, solve

FREE, POSITIVE = (None, None), (0, None)
PLACES = [("sides",), ("costs", "weights"), ("sides", "costs", "weights", "targets")]


def follower(seed, **more):
    return Follower(seed, SHAPES[seed % len(SHAPES)], PLACES[seed % len(PLACES)], tight=seed % 4 == 0, **more)


@pytest.fixture
def only_chords(monkeypatch):
    """The other plugins see only the LP games."""
    monkeypatch.setattr(table, "PLUGINS", [partial(chords.plan, plugins=table.PLUGINS)])


@pytest.mark.parametrize("seed", range(15))
def test_the_oracle_agrees_on_singular_badly_scaled_and_partly_infeasible_problems(seed):
    data = follower(seed)
    m, worth = convex_games.game(data, domain=pyo.Reals, scaled=seed % 2)
    phi = Phi(m)
    for x in [*corners(3, 1)[2:], data.rng.random(3)]:
        reply = data.reply(x)
        assert phi(x) / worth == (-np.inf if reply is None else pytest.approx(reply[0], rel=1e-7, abs=1e-7))


def test_many_squares_are_exact_though_their_rows_depend_on_one_another():
    size, wish = 80, np.linspace(-1, 3, 80)
    m = game(
        lambda x, y: sum((y[j] - wish[j]) ** 2 for j in range(size)),
        rows=lambda x, y: [k * sum(y.values()) == k * x[0] for k in (1, 2, 3)],
        y_bounds=[(0, 2)] * size,
    )
    phi = Phi(m)
    for shift in -0.4, 0.7, 3.0:  # the last holds every y at a bound
        y = np.clip(wish + shift, 0, 2)
        assert list(phi.at([y.sum()]).y.values()) == pytest.approx(y, abs=1e-9)


@pytest.mark.parametrize(
    ("cost", "status", "value"),
    [
        (lambda y: (y[0] - y[1]) ** 2 - y[0], "unbounded", -np.inf),
        (lambda y: -pyo.log(y[0]) + y[1], "unbounded", -np.inf),
        (lambda y: 1e-9 * y[0] ** 2 - y[0], "optimal", -2.5e8),
        (lambda y: -pyo.sqrt(y[2]) + y[0], "optimal", 0),
        (lambda y: y[2] * pyo.log(y[2]) + y[0], "optimal", 0),
        (lambda y: -pyo.log(y[2]) + y[0], "undefined", -np.inf),
    ],
)
def test_rays_far_optima_cusps_and_poles(cost, status, value):
    here = Phi(game(lambda x, y: cost(y), rows=lambda x, y: [y[2] <= x[0]], y_bounds=[POSITIVE] * 3)).at([0])
    assert (here.status, here.value) == (status, pytest.approx(value, rel=1e-12, abs=1e-12))


@pytest.mark.parametrize("seed", range(10))
def test_chords_alone_prove_the_worst_attack(seed, only_chords):
    data = follower(seed)
    (m, worth), best = convex_games.game(data, scaled=seed % 2), worst_corner(data)
    results = solve(m, inner_infeasible="forbidden")
    assert condition(results) == ("infeasible" if best is None else "optimal")
    assert best is None or results.problem.lower_bound / worth == pytest.approx(best, rel=3e-6, abs=3e-6)


@pytest.mark.parametrize("seed", range(1, 5))
def test_chords_alone_prove_the_worst_vertex_without_scip(seed, only_chords, no_scip):
    data = Follower(seed, SHAPES[seed], ("sides", "targets")[: 1 + seed % 2])
    results = solve(convex_games.game(data, domain=pyo.Reals)[0], search="global")
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(worst_corner(data), rel=3e-6))


def test_the_chords_reach_an_x_that_needs_a_y_far_from_the_first(only_chords):
    # No bound on y[0] follows from the rows, and chords around the start leave the best x without a feasible y.
    m = game(lambda x, y: y[0] ** 2 - 3 * x[0], lambda x, y: [y[0] >= 500 * x[1] - 1], start=(0, 0), y_bounds=[FREE])
    m.game.x.domain = pyo.Binary
    results = solve(m)
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(499**2))


def test_no_proof_is_claimed_where_an_x_forces_a_pole(only_chords):
    m = game(lambda x, y: y[0] - pyo.log(y[0]), lambda x, y: [y[0] <= 2 - 2 * x[0]], start=(0,), y_bounds=[POSITIVE])
    m.game.x.domain = pyo.Binary
    results = solve(m)
    assert condition(results) == "minStepLength"
    assert "no finite value" in results.solver.message


def saddle():
    """Phi = x0 + x1 - x0**2 / 4 - x1**2 / 8, which peaks at (1, 2) under x0 + x1 <= 3."""
    return game(
        lambda x, y: y[0] ** 2 + 2 * y[1] ** 2 + x[0] * (1 + y[0]) + x[1] * (1 + y[1]),
        outer=lambda x: [x[0] + x[1] <= 3],
        start=(0, 0),
        x_bounds=(0, 5),
        y_bounds=[FREE] * 2,
    )


@pytest.mark.parametrize("method", ["trust_region", "steepest", "inertia", "bundle", "cutting_plane"])
def test_each_method_climbs_to_a_smooth_maximum(method):
    results = solve(saddle(), method=method, **({"step_size": 1.0} if method in ("steepest", "inertia") else {}))
    assert (condition(results), results.problem.lower_bound) == ("locallyOptimal", pytest.approx(2.25, abs=1e-6))
    assert method != "trust_region" or results.solver.iterations < 6


def test_a_smooth_maximum_is_proved_without_scip(no_scip):
    results = solve(saddle(), search="global")
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(2.25))
    assert results.problem.upper_bound >= 2.25 - 1e-9


def test_keep_ranks_the_worst_attacks():
    data = follower(2)
    values = sorted((data.reply(x)[0] for x in corners(3, 2)), reverse=True)
    cases = solve(convex_games.game(data)[0], keep=3).solver.worst_cases
    assert [case["value"] for case in cases] == pytest.approx(values[:3], rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_whole_plan_agrees_with_enumeration(scip, seed):
    data = follower(seed)
    results, best = solve(two_stage(data, pyo.Integers)), min(worst_case_of(data, z) for z in range(3))
    assert condition(results) == ("optimal" if best < np.inf else "infeasible")
    assert best == np.inf or results.problem.upper_bound == pytest.approx(best, rel=3e-6, abs=3e-6)


@pytest.mark.parametrize("seed", [1, 2])
def test_a_continuous_plan_agrees_with_a_line_search(seed, no_scip):
    data = Follower(seed, SHAPES[seed], ("sides", "targets"))
    best = minimize_scalar(partial(worst_case_of, data), bounds=(0, 2), options={"xatol": 1e-7}).fun
    results = solve(two_stage(data, pyo.Reals))
    assert (condition(results), results.problem.upper_bound) == ("optimal", pytest.approx(best, rel=1e-5))
