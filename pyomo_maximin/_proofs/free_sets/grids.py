"""The grid on which a row's values lie at whole points, so that "above its limit" can be written as "at least"."""

from fractions import Fraction
from math import lcm

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE

#: A step is of use only if the largest entry is at most so many of them.
_FINEST = 10**6


def grid_step(entries: Array) -> float:
    """A number of which all these are whole multiples, or 0 if there is none of a useful size.

    The least entry is cut into ever more parts, by the denominator of the first ratio to it that is not yet whole.
    """
    sizes = np.unique(np.abs(entries[entries != 0]))
    if not len(sizes):
        return 0.0
    ratios, parts = sizes / sizes[0], 1
    while parts * ratios[-1] <= _FINEST:
        multiples = parts * ratios
        off = np.flatnonzero(np.abs(multiples - np.round(multiples)) > CANCELLED * multiples)
        if not len(off):
            return float(sizes[-1] / np.round(multiples[-1]))
        finer = lcm(parts, Fraction(ratios[off[0]]).limit_denominator(_FINEST).denominator)
        if finer == parts:
            break
        parts = finer
    return 0.0


def grid_steps(matrix: Array, integer: Array) -> Array:
    """The step of each row of a dense matrix: 0 if it holds a column that is not an integer."""
    return np.array([0.0 if row[~integer].any() else grid_step(row) for row in matrix])


def with_room(limits: Array) -> Array:
    """The limits of scaled rows, raised by as much as a feasible point may miss them."""
    return limits + FEASIBLE + 10 * CANCELLED * np.abs(limits)
