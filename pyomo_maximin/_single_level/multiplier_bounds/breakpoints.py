"""Bounds on multipliers from the points at which reduced costs change sign.

Hold every multiplier but row i's, p. The reduced cost of a column j in that row is then  r[j] - a[j] p,  where r[j] is
its cost less the other rows' shares. It changes sign at the *breakpoint*  p = r[j] / a[j].  Two things follow.

1. Beyond the row's last breakpoint the dual's objective is linear in p. It cannot rise for ever where the inner LP is
   feasible, so p can move back to that breakpoint, or to 0, and stay optimal.
2. If y[j] has no upper bound its reduced cost must be at least 0, and if it has no lower bound at most 0. So p lies on
   one side of that column's breakpoint, at every x at which a[j] is not 0.

Each r[j] and a[j] is known as an interval. The narrower bounds give narrower intervals, so the argument is repeated.
"""

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import product
from pyomo_maximin._program.program import Inner

_PASSES = 10
#: In a sum, a value of this size counts as infinite, so that no product of two can overflow.
_ENDLESS = 1e150
#: A value this many times the sum of the others has taken their digits with it, so they are added up again.
_DWARFS = 1e3


def narrowed(inner: Inner, costs: Bounds, entries: Bounds, duals: Bounds) -> Bounds:
    """Narrow the bounds ``duals``, which some optimal multipliers meet, given the range of each cost and each entry."""
    low = np.where(np.isfinite(inner.row_upper), duals[0], 0.0)
    high = np.where(np.isfinite(inner.row_lower), duals[1], 0.0)
    for _ in range(_PASSES):
        least, most = _one_pass(inner, costs, entries, (low, high))
        if not ((least > low).any() or (most < high).any()):
            break
        low, high = np.maximum(low, least), np.minimum(high, most)
    return low, high


def _one_pass(inner: Inner, costs: Bounds, entries: Bounds, duals: Bounds) -> Bounds:
    """Bound each row's multiplier by arguments 1 and 2, with the others within ``duals``. The bounds hold 0."""
    row, column = inner.entry_row, inner.entry_column
    first, last = _breakpoints(inner, costs, entries, duals)
    low, high = np.zeros((2, len(inner.row_lower)))
    np.minimum.at(low, row, first)
    np.maximum.at(high, row, last)

    positive, negative = entries[0] > 0, entries[1] < 0
    no_lower, no_upper = np.isinf(inner.lower)[column], np.isinf(inner.upper)[column]
    floors = (positive & no_lower) | (negative & no_upper)
    caps = (positive & no_upper) | (negative & no_lower)
    np.maximum.at(low, row[floors], np.minimum(first[floors], 0))
    np.minimum.at(high, row[caps], np.maximum(last[caps], 0))
    return low, high


def _breakpoints(inner: Inner, costs: Bounds, entries: Bounds, duals: Bounds) -> Bounds:
    """For each entry, the range of r / a over the x at which a is not 0. It is the whole line if a changes sign."""
    row, column = inner.entry_row, inner.entry_column
    least_share, most_share = product(entries, (duals[0][row], duals[1][row]))
    rest = (
        costs[0][column] - sum_of_others(most_share, column, np.inf),
        costs[1][column] - sum_of_others(least_share, column, -np.inf),
    )
    sign = np.where(entries[0] < 0, -1.0, 1.0)
    with np.errstate(divide="ignore"):
        first, last = product(rest, (sign / np.abs(entries[0]), sign / np.abs(entries[1])))
    changes_sign = (entries[0] < 0) & (entries[1] > 0)
    return np.where(changes_sign, -np.inf, first), np.where(changes_sign, np.inf, last)


def sum_of_others(values: Array, group: Array, infinity: float) -> Array:
    """For each value, the sum of the others in its group, or ``infinity`` if one of those is infinite."""
    endless = ~(np.abs(values) < _ENDLESS)
    sums = np.zeros(len(values))
    for sign in 1.0, -1.0:
        part = np.where(endless, 0.0, np.maximum(sign * values, 0.0))
        rest = np.bincount(group, part)[group] - part
        dwarfs = part > _DWARFS * rest
        sums += sign * np.where(dwarfs, np.bincount(group, part * ~dwarfs)[group], rest)
    return np.where(np.bincount(group, endless)[group] > endless, infinity, sums)
