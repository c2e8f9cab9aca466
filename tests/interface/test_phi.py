"""Phi as an object."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given
from pyomo.common.collections import ComponentMap
from scipy.optimize import minimize

from published import CONVEX, thesis
from pyomo_maximin import Phi
from random_games import RandomGame, seeded, seeds
from reference import FREE, game, solve


def listed(mapping):
    return list(mapping.values())


def test_a_smooth_point_of_the_thesis_problem():
    m = thesis()
    inner, here = m.game.inner, Phi(m).at()
    assert (here.status, here.value) == ("optimal", -144 * 5 - 9 * 4)
    assert (here.y[inner.y[1]], here.y[inner.y[2]]) == (5, 4)
    assert (here.multipliers[inner.link], here.multipliers[inner.y[1]]) == pytest.approx((-4.5, -139.5))
    assert [row.name for row in here.active] == ["game.inner.link"]
    assert (here.gradient[m.game.x[1]], here.gradient[m.game.x[2]]) == pytest.approx((124.5, -19.5))
    assert here.slope == pytest.approx(math.hypot(124.5, 19.5))
    assert listed(here.steepest) == pytest.approx([124.5 / here.slope, -19.5 / here.slope])
    assert here.derivative([2, 1]) == pytest.approx(249 - 19.5)
    assert here.regular and not here.is_stationary()
    assert (inner.y[1].value, m.game.x[1].value) == (None, -12)


def test_the_values_printed_for_the_thesiss_example_2():
    assert Phi(thesis())([0.35007, 0.49507]) == pytest.approx(-0.38662, abs=1e-5)


def test_every_way_to_give_x():
    m = thesis()
    phi, x = Phi(m), m.game.x
    ways = [[-12, 1], np.array([-12.0, 1]), {"game.x[2]": 1}, ComponentMap([(x[2], 1)]), {x: {2: 1}}, {x: [-12, 1]}]
    assert {phi(way) for way in ways} == {-725}
    x[2].value = 1
    assert phi() == -725


@pytest.mark.parametrize(
    ("x", "message"),
    [([1], "has 1 entries"), ({"game.inner.y[1]": 0}, r"y\[1\] is not a free outer"), ([0, math.nan], r"game.x\[2\]")],
)
def test_a_bad_x_is_named(x, message):
    with pytest.raises(ValueError, match=message):
        Phi(thesis())(x)


def test_outside_the_domain():
    phi = Phi(thesis())
    here = phi.at([3, 3])
    assert (here.status, here.value, phi.loss([3, 3])[0]) == ("infeasible", -math.inf, math.inf)
    with pytest.raises(ValueError, match="infeasible at this x"):
        _ = here.gradient


def test_on_the_edge_of_the_thesiss_domain():
    here = Phi(thesis()).at([1, 3])  # Phi is -(9 / 2) (4 - x1 - x2) nearby
    assert not here.regular and here.is_stationary()
    assert [here.derivative(d) for d in ([-1, 0], [1, -1], [1, 0])] == pytest.approx([-4.5, 0, -math.inf])


def test_on_a_ridge_the_steepest_way_is_along_it():
    here = Phi(game(lambda x, y: x[0] * y[0] + x[1], start=[0, 0], y_bounds=[(-1, 3)])).at()
    assert [here.derivative(d) for d in ([1, 0], [-1, 0], [1, 2])] == pytest.approx([-1, -3, 1])
    assert (listed(here.steepest), here.slope) == (pytest.approx([0, 1], abs=1e-7), pytest.approx(1))


def test_in_a_valley_one_zero_gradient_is_not_enough():
    here = Phi(game(lambda x, y: y[0], lambda x, y: [y[0] >= 0, y[0] >= -2 * x[0]], start=[0], y_bounds=FREE)).at()
    assert [here.derivative([1]), here.derivative([-1])] == pytest.approx([0, 2])
    assert (listed(here.steepest), here.regular, here.is_stationary()) == (pytest.approx([-1]), False, False)


@pytest.mark.parametrize("name", CONVEX)
def test_theorem_2_3_holds_at_a_min_max_optimum_and_not_at_the_start(name):
    m = CONVEX[name][0]()
    start = Phi(m).at()
    assert start.derivative(start.steepest) == pytest.approx(-start.slope, rel=1e-5)
    assert not start.is_stationary()
    solve(m, tol=1e-12)
    assert Phi(m).at().is_stationary(1e-4)


def test_scipy_can_drive_it_within_the_outer_constraints():
    m = game(
        lambda x, y: (x[0] + 2 * x[1] + x[2]) * y[0],
        outer=lambda x: [x[0] ** 2 + x[1] ** 2 <= 5, x[2] == 1],
        start=[1, 0, 1],
        x_bounds=(0, None),
        y_bounds=[(1, 2)],
    )
    phi = Phi(m)
    found = minimize(phi.loss, phi.start, jac=True, bounds=phi.bounds, constraints=phi.constraints, tol=1e-12)
    assert found.x == pytest.approx([1, 2, 1], abs=1e-6)
    assert phi.at([1, 2, 1]).is_stationary() and not phi.at([2, 4, 1]).allowed


def test_followers_keep_their_own_scale():
    m = game(lambda x, y: 3 * y[0], lambda x, y: [y[0] >= x[0]], start=[0.5])
    m.total = pyo.Objective(expr=10 * m.game.inner.cost, sense=pyo.maximize)
    here = Phi(m).at()
    assert (here.value, listed(here.gradient), here.multipliers[m.game.inner.rows[1]]) == (15, [30], -3)


def kinked(seed):
    """Whole data at a whole x puts many points on ridges and in valleys."""
    random = RandomGame(seed)
    random.a[..., 1:] = 0  # with x in the matrix, Phi can jump
    random.budget = random.ball = False
    x = np.random.default_rng(seed).integers(-1, 2, random.n).astype(float)
    return random, x, Phi(random.model()).at(x)


@seeded
@given(seeds)
def test_the_derivative_is_the_limit_of_difference_quotients(seed):
    random, x, here = kinked(seed)
    assume(here.status == "optimal")
    for direction in np.random.default_rng(seed).normal(size=(3, random.n)):
        quotient = (random.phi(x + 1e-6 * direction) - random.phi(x)) / 1e-6
        assert here.derivative(direction) == pytest.approx(quotient, rel=1e-3, abs=1e-3)


@seeded
@given(seeds)
def test_no_direction_is_steeper_than_the_steepest(seed):
    random, _, here = kinked(seed)
    assume(here.status == "optimal")
    for direction in np.random.default_rng(seed).normal(size=(10, random.n)):
        assert here.derivative(direction) <= (here.slope + 1e-6) * np.linalg.norm(direction)
    assert here.derivative(here.steepest) == pytest.approx(here.slope, rel=1e-5, abs=1e-5)
