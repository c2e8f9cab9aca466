"""Bounds on multipliers from the points at which reduced costs change sign."""

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import product
from pyomo_maximin._program.program import Inner

_PASSES = 10


def narrowed(inner: Inner, costs: Bounds, entries: Bounds, duals: Bounds) -> Bounds:
    """Narrow bounds that some optimal multipliers meet, given the range of each cost and each entry."""
    low, high = (
        np.where(np.isfinite(inner.row_upper), duals[0], 0.0),
        np.where(np.isfinite(inner.row_lower), duals[1], 0.0),
    )
    for _ in range(_PASSES):
        least, most = _breakpoint_bounds(inner, costs, entries, (low, high))
        if not ((least > low).any() or (most < high).any()):
            break
        low, high = np.maximum(low, least), np.minimum(high, most)
    return low, high


def _breakpoint_bounds(inner: Inner, costs: Bounds, entries: Bounds, duals: Bounds) -> Bounds:
    """With the other multipliers held still, column j's reduced cost r - a * dual changes sign at r / a.

    Beyond a row's last such point, its multiplier can move toward 0 and stay optimal. And it cannot
    pass a point at which the reduced cost would take the sign of a bound that y[j] does not have.
    """
    row, column, height = inner.entry_row, inner.entry_column, len(inner.row_lower)
    least, most = product(entries, (duals[0][row], duals[1][row]))
    rest = (
        costs[0][column] - sum_of_others(most, column, np.inf),
        costs[1][column] - sum_of_others(least, column, -np.inf),
    )
    positive, negative = entries[0] > 0, entries[1] < 0
    signed = positive | negative
    with np.errstate(divide="ignore"):
        first, last = product(rest, (1 / entries[1], 1 / entries[0]))
    first, last = np.where(signed, first, -np.inf), np.where(signed, last, np.inf)
    low, high = np.zeros((2, height))
    np.minimum.at(low, row, first)
    np.maximum.at(high, row, last)
    no_lower, no_upper = np.isinf(inner.lower)[column], np.isinf(inner.upper)[column]
    floors, caps = np.where(positive, no_lower, no_upper), np.where(positive, no_upper, no_lower)
    np.maximum.at(low, row[floors], np.minimum(first[floors], 0))
    np.minimum.at(high, row[caps], np.maximum(last[caps], 0))
    return low, high


def sum_of_others(values: Array, group: Array, infinity: float) -> Array:
    """For each value, the sum of the others in its group."""
    huge = ~(np.abs(values) < 1e150)
    sums = np.zeros(len(values))
    for sign in 1.0, -1.0:
        part = np.where(huge, 0.0, np.maximum(sign * values, 0.0))
        rest = np.bincount(group, part)[group] - part
        lost = part > 1e3 * rest  # a value that dwarfs the others has taken their digits with it
        sums += sign * np.where(lost, np.bincount(group, part * ~lost)[group], rest)
    return np.where(np.bincount(group, huge)[group] > huge, infinity, sums)
