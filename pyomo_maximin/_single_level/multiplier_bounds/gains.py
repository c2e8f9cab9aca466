"""Bounds on the multipliers of a network with gains, or of any LP whose dual has a least solution.

Orient each multiplier p so that the dual's objective wants it small. In a column's dual constraint, some entries
push and the others cover:

    sum over covers of |a| p  >=  sum over pushes of a p - cost.

Suppose that at U each cover alone would do, for every x. Then min(p, U) is as feasible as p and no worse, so some
optimal multipliers lie below U. The least such U is found by propagation, as shortest paths are.
"""

from collections.abc import Callable

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import product
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE
from pyomo_maximin._single_level.multiplier_bounds.breakpoints import sum_of_others

_MOST_PASSES = 2000


def gain_bounds(inner: Inner, costs: Bounds, entries: Bounds, shifts: Bounds) -> Bounds:
    """Bounds on each row's multiplier, infinite unless the LP has this structure.

    The conditions: no row is ranged, each y has a bound to rest at, with every y at rest no row wants its p large at
    any x, and no entry changes from a push to a cover as x varies.
    """
    row, column, height = inner.entry_row, inner.entry_column, len(inner.row_lower)
    unknown = np.full(height, -np.inf), np.full(height, np.inf)
    from_above = np.isinf(inner.lower)
    rest = np.where(from_above, inner.upper, inner.lower)
    ranged = np.isfinite(inner.row_upper - inner.row_lower) & (inner.row_lower < inner.row_upper)
    if np.isinf(rest).any() or ranged.any() or not len(row):
        return unknown
    flip = np.where(from_above, -1.0, 1.0)
    # What each row still wants with every y at rest is its multiplier's coefficient in the dual's objective.
    at_rest = product(entries, (rest[column], rest[column]))
    side = np.where(np.isfinite(inner.row_lower), inner.row_lower, inner.row_upper)
    side = np.where(np.isfinite(side), side, 0.0)  # a free row wants nothing
    wanted = [side - shifts[k] - np.bincount(row, at_rest[k], height) for k in (1, 0)]
    sign = _orientation(inner, wanted, np.sign(entries[0] + entries[1]) * flip[column])
    sided = np.isfinite(inner.row_lower) | np.isfinite(inner.row_upper)
    if (np.where(sign > 0, wanted[1], -wanted[0]) > 0)[sided].any():
        return unknown
    # With y measured from its rest and p oriented, a column's dual constraint is  a @ p <= cost.
    a = product(entries, (sign[row] * flip[column],) * 2)
    cost, covers = product(costs, (flip, flip)), a[0] < 0
    if (a[1][covers] > 0).any():
        return unknown
    width, cover_row, cover_column = len(flip), row[covers], column[covers]
    with np.errstate(divide="ignore"):
        inverse = -1 / a[0][covers], 1 / np.abs(a[1][covers])

    def pushes(p: Array, end: int) -> Array:
        return np.bincount(column[~covers], product((a[0][~covers], a[1][~covers]), (p[row[~covers]],) * 2)[end], width)

    # The only cover of a column without an upper bound must hold alone, for all feasible multipliers. One that
    # vanishes at some x says nothing of its multiplier there.
    alone = ((np.bincount(cover_column, minlength=width) == 1) & np.isinf(inner.upper - inner.lower))[cover_column]
    alone &= a[1][covers] < 0

    def floors(p: Array) -> Array:
        return np.where(alone, product(inverse, ((pushes(p, 0) - cost[1])[cover_column],) * 2)[0], -np.inf)

    low = _propagate(np.where(inner.row_lower == inner.row_upper, -np.inf, 0.0), cover_row, floors)[0]
    helped = sum_of_others(product((-a[1][covers], -a[0][covers]), (low[cover_row],) * 2)[0], cover_column, -np.inf)

    def needs(p: Array) -> Array:
        with np.errstate(invalid="ignore"):
            need = np.nan_to_num(
                (pushes(p, 1) - cost[0])[cover_column] - helped, nan=np.inf, posinf=np.inf, neginf=-np.inf
            )
        return product(inverse, (need, need))[1]

    high, settled = _propagate(np.maximum(low, 0), cover_row, needs)
    if not settled:
        return unknown
    # The margin covers rounding, and the tail of a cycle that converges.
    low, high = low - FEASIBLE * np.abs(low), high * (1 + FEASIBLE)
    return product((low, high), (sign, sign))


def _propagate(p: Array, rows: Array, demand: Callable[[Array], Array]) -> tuple[Array, bool]:
    """Raise p until it meets each cover's demand. Returns it, and whether it has."""
    for _ in range(_MOST_PASSES):
        raised = p.copy()
        np.maximum.at(raised, rows, demand(p))
        if not np.abs(raised[np.isfinite(raised)]).max(initial=0.0) < 1e30:
            break
        if np.isclose(raised, p, rtol=CANCELLED, atol=0.0).all():
            return raised, True
        p = raised
    return p, False


def _orientation(inner: Inner, wanted: list[Array], entry_signs: Array) -> Array:
    """1 where p is the multiplier and -1 where it is its negative.

    An equation with nothing on its side may have either. It takes the one that gives each arc a push and a cover.
    """
    row, column = inner.entry_row, inner.entry_column
    equal = inner.row_lower == inner.row_upper
    leaning = np.sign(np.sign(wanted[0]) + np.sign(wanted[1]))  # the ends of the range may be infinite
    sign = np.where(equal, -leaning, np.where(np.isfinite(inner.row_lower), 1.0, -1.0))
    known = ~equal[row] & (np.bincount(row)[row] == 1)  # a capacity says nothing about its arc's direction
    row, column, entry_signs = row[~known], column[~known], entry_signs[~known]
    first = np.flatnonzero((column[1:] == column[:-1]) & (np.bincount(column)[column[1:]] == 2))
    ends, others = np.append(first, first + 1), np.append(first + 1, first)
    while len(
        reached := np.flatnonzero(
            (sign[row[ends]] == 0) & (sign[row[others]] * entry_signs[ends] * entry_signs[others] != 0)
        )
    ):
        end, other = ends[reached], others[reached]
        sign[row[end]] = -sign[row[other]] * entry_signs[other] * entry_signs[end]
    return np.where(sign == 0, -1.0, sign)
