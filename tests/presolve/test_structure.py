"""Each structure that a proof rests on is recognised, and not where one of its conditions is just missed."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_maximin._program.convexity import is_convex
from pyomo_maximin._program.networks import has_whole_vertices
from pyomo_maximin._program.recourse import pushed_to_bounds
from pyomo_maximin._program.restriction import restricted_inner
from pyomo_maximin._reading.model import read
from reference import game


def cover(cost=lambda x, y: 0, more=lambda x, y: [], outer=lambda x: [], x_bounds=(0, 4), most=5):
    """A demand x[0] that two suppliers meet."""
    return game(
        lambda x, y: y[0] + 2 * y[1] + cost(x, y),
        lambda x, y: [y[0] + y[1] >= x[0], *more(x, y)],
        outer,
        start=(1, 1),
        x_bounds=x_bounds,
        y_bounds=[(0, most)] * 2,
    )


@pytest.mark.parametrize(
    ("changes", "convex"),
    [
        ({}, True),
        ({"cost": lambda x, y: x[0] ** 1.5 + y[0] ** 2, "x_bounds": (1, 4)}, True),
        ({"cost": lambda x, y: -pyo.log(x[0]), "x_bounds": (-1, 4)}, False),
        ({"cost": lambda x, y: -(x[0] ** 2)}, False),
        ({"cost": lambda x, y: x[0] * y[0]}, False),
        ({"cost": lambda x, y: x[0] * y[0] ** 2}, False),
        ({"more": lambda x, y: [x[0] * y[0] <= 9]}, False),
        ({"more": lambda x, y: [y[0] <= x[0] ** 2]}, False),
        ({"outer": lambda x: [x[0] ** 2 + x[1] ** 2 <= 4]}, False),
    ],
)
def test_phi_is_convex_on_a_polyhedron(changes, convex):
    assert is_convex(read(cover(**changes)).program) == convex


@pytest.mark.parametrize(
    ("changes", "domain", "whole"),
    [
        ({"more": lambda x, y: [3 * y[0] - 3 * y[1] <= 3]}, pyo.Integers, False),
        ({"more": lambda x, y: [3 * y[0] + 3 * y[1] <= 6 + 3 * x[1]]}, pyo.Integers, True),
        ({"more": lambda x, y: [3 * y[0] + 3 * y[1] <= 7 + 3 * x[1]]}, pyo.Integers, False),
        ({"more": lambda x, y: [3 * y[0] + 3 * y[1] <= 6 + 2 * x[1]]}, pyo.Integers, False),
        ({"more": lambda x, y: [3 * y[0] + 6 * y[1] <= 6]}, pyo.Integers, False),
        ({"more": lambda x, y: [(1 + x[1]) * y[0] <= 6]}, pyo.Integers, False),
        ({"more": lambda x, y: [y[0] <= 2 ** -x[1]]}, pyo.Integers, False),
        ({"most": 4.5}, pyo.Integers, False),
        ({}, pyo.Reals, False),
    ],
)
def test_the_inner_vertices_are_whole(changes, domain, whole):
    m = cover(**changes)
    m.game.x.domain = domain
    assert has_whole_vertices(read(m).program) == whole


@pytest.mark.parametrize(
    ("changes", "pushed"),
    [
        ({"cost": lambda x, y: x[0], "outer": lambda x: [x[0] + x[1] >= 1]}, True),
        ({"cost": lambda x, y: -x[0]}, False),
        ({"cost": lambda x, y: -x[0] * y[0]}, False),
        ({"cost": lambda x, y: (4 - x[0]) * y[0] ** 2}, False),
        ({"cost": lambda x, y: -(x[0] ** 2)}, False),
        ({"more": lambda x, y: [y[0] <= x[0]]}, False),
        ({"more": lambda x, y: [x[0] * y[0] >= 1]}, False),
        ({"outer": lambda x: [x[0] + x[1] <= 3]}, False),
        ({"x_bounds": (0, None)}, False),
    ],
)
def test_an_x_that_only_takes_room_goes_to_its_bound(changes, pushed):
    outer = pushed_to_bounds(read(cover(**changes)).program).outer
    assert outer.lower[outer.names.index("game.x[0]")] == (4 if pushed else 0)


def test_a_restriction_keeps_the_order_that_is_asked_for():
    m = game(
        lambda x, y: x[0] + y[0] + 2 * y[1] ** 2 + 3 * y[2],
        lambda x, y: [sum((3 * i + j + 1) * y[j] for j in y) <= 9 for i in range(3)],
        y_bounds=[(0, 1)] * 3,
    )
    inner, t = read(m).program.inner, np.ones(2)
    inner, rows, columns = replace(inner, integer=inner.curved), np.array([2, 0]), np.argsort(~inner.curved)[::-1]
    for chosen in columns, columns[:2]:
        part = restricted_inner(inner, rows, chosen)
        assert (part.matrix(t).toarray() == inner.matrix(t).toarray()[np.ix_(rows, chosen)]).all()
        assert (part.curved == inner.curved[chosen]).all()
    assert (part.integer, part.curvature) == (None, None)
