"""What a reduction returns, and what it must leave alone.

Every reduction keeps the outer variables and their terms. At each x it keeps the inner problem's state and value, and
its undo turns an optimal y and optimal multipliers into those of the problem before. For a leader with an objective
of its own it also keeps every optimal value of the y and the multipliers that the leader uses.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program


class Reduction(NamedTuple):
    """The smaller problem, and the way back."""

    program: Program
    #: How many things were changed, and what they were, for the log.
    changes: int
    what: str
    #: From a solved point of the smaller problem to one of the problem before. None if the point can stay as it is.
    undo: Callable[[Point], Point] | None = None


def watched_columns(program: Program) -> Array:
    """The y that must stay, with all their optimal values: those that the leader uses, and those in a convex term."""
    watched = program.inner.curved.copy()
    if program.leader is not None:
        watched[program.leader.copies[:, 1]] = True
    return watched


def priced_rows(program: Program) -> Array:
    """The rows that must stay, because the leader uses their multipliers."""
    priced = np.zeros(len(program.inner.row_lower), bool)
    if program.leader is not None:
        priced[program.leader.prices[:, 1]] = True
    return priced


def whole_columns(program: Program) -> Array:
    """The integer y."""
    inner = program.inner
    return np.zeros(len(inner.lower), bool) if inner.integer is None else inner.integer


def filled(part: Array, kept: Array, rest: Array | float = 0.0) -> Array:
    """An array with ``part`` at the kept places, and ``rest`` at the others."""
    whole = np.zeros(len(kept)) + rest
    whole[kept] = part
    return whole


def moved(point: Point, program: Program, y: Array, duals: Array) -> Point:
    """The point as one of another problem with the same value."""
    return replace(point, inner=program.inner, y=y, duals=duals, basis=None)
