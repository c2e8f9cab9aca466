"""Bounds on the multipliers of a network with gains, or of any LP whose dual has a least solution.

Measure each y from a bound at which it rests, and let p be each multiplier or its negative, whichever the dual's
objective wants small. A column's dual constraint is then  a @ p <= cost.  Call its entries a < 0 *covers*, and the
others *pushes*:

    sum over covers of |a| p  >=  sum over pushes of a p - cost.

A column with two bounds may break its constraint, at a price. Suppose that at p = U each cover meets the constraint at
every x, while the other covers are as low as they can be. Then min(p, U) is as feasible as p and no worse, so some
optimal multipliers lie below U. The least such U is found by propagation, as shortest paths are.

The conditions:
1. no row has two different sides, and each y has a bound;
2. with every y at rest, the dual's objective wants each p small at every x;
3. no entry changes from a push to a cover as x varies;
4. the propagation settles, as it does unless a cycle gains.
"""

from collections.abc import Callable

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import product
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE
from pyomo_maximin._single_level.multiplier_bounds.breakpoints import sum_of_others

#: The propagation is given up after so many passes, or once a finite p is this large.
_MOST_PASSES, _DIVERGED = 2000, 1e30


def gain_bounds(inner: Inner, costs: Bounds, entries: Bounds, shifts: Bounds) -> Bounds:
    """Bounds on each row's multiplier, given the ranges of the data. They are infinite if a condition fails."""
    row, column, height = inner.entry_row, inner.entry_column, len(inner.row_lower)
    unknown = np.full(height, -np.inf), np.full(height, np.inf)
    direction = np.where(np.isinf(inner.lower), -1.0, 1.0)  # in which y leaves its rest
    rest = np.where(direction > 0, inner.lower, inner.upper)
    ranged = np.isfinite(inner.row_upper - inner.row_lower) & (inner.row_lower < inner.row_upper)
    if np.isinf(rest).any() or ranged.any() or not len(row):
        return unknown

    weights = _objective_weights(inner, entries, shifts, rest)
    sign = _orientation(inner, weights, np.sign(entries[0] + entries[1]) * direction[column])
    has_side = np.isfinite(inner.row_lower) | np.isfinite(inner.row_upper)
    if (np.where(sign > 0, weights[1], -weights[0]) > 0)[has_side].any():
        return unknown
    oriented = _times(entries, sign[row] * direction[column])
    if ((oriented[0] < 0) & (oriented[1] > 0)).any():
        return unknown

    constraints = _DualConstraints(inner, oriented, _times(costs, direction))
    low = constraints.least_p()
    if (high := constraints.enough_p(low)) is None:
        return unknown
    # The margin covers rounding, and the tail of a cycle that converges.
    return _times((low - FEASIBLE * np.abs(low), high * (1 + FEASIBLE)), sign)


class _DualConstraints:
    """The constraints  a @ p <= cost,  with each a and each cost as a range."""

    def __init__(self, inner: Inner, a: Bounds, cost: Bounds) -> None:
        self._inner, self._cost = inner, cost
        covers = a[0] < 0
        self._push_row, self._push_column = inner.entry_row[~covers], inner.entry_column[~covers]
        self._push = a[0][~covers], a[1][~covers]
        self._cover_row, self._cover_column = inner.entry_row[covers], inner.entry_column[covers]
        #: The range of |a| for each cover, and that of 1 / |a|.
        self._cover = np.abs(a[1][covers]), np.abs(a[0][covers])
        with np.errstate(divide="ignore"):
            self._inverse = 1 / self._cover[1], 1 / self._cover[0]

    def least_p(self) -> Array:
        """Lower bounds on all feasible p. That of an inequality is at least 0.

        The only cover of a column with one bound needs  p >= (pushes - cost) / |a|,  unless it vanishes at some x.
        """
        inner, column = self._inner, self._cover_column
        only_cover = np.bincount(column, minlength=len(inner.lower))[column] == 1
        binding = only_cover & np.isinf(inner.upper - inner.lower)[column] & (self._cover[0] > 0)

        def demand(p: Array) -> Array:
            least_need = (self._pushes(p)[0] - self._cost[1])[column]
            return np.where(binding, _times(self._inverse, least_need)[0], -np.inf)

        return self._propagate(np.where(inner.row_lower == inner.row_upper, -np.inf, 0.0), demand)[0]

    def enough_p(self, low: Array) -> Array | None:
        """The least U >= 0 at which each cover meets its constraint with the others at ``low``, if it is found."""
        column = self._cover_column
        from_others = sum_of_others(_times(self._cover, low[self._cover_row])[0], column, -np.inf)

        def demand(p: Array) -> Array:
            with np.errstate(invalid="ignore"):
                most_need = (self._pushes(p)[1] - self._cost[0])[column] - from_others
            return _times(self._inverse, np.where(np.isnan(most_need), np.inf, most_need))[1]

        high, settled = self._propagate(np.maximum(low, 0), demand)
        return high if settled else None

    def _pushes(self, p: Array) -> Bounds:
        """The range of each column's sum of  a p  over its pushes."""
        least, most = _times(self._push, p[self._push_row])
        width = len(self._inner.lower)
        return np.bincount(self._push_column, least, width), np.bincount(self._push_column, most, width)

    def _propagate(self, p: Array, demand: Callable[[Array], Array]) -> tuple[Array, bool]:
        """Raise p until it meets each cover's ``demand``. Returns p, and whether it has settled."""
        for _ in range(_MOST_PASSES):
            raised = p.copy()
            np.maximum.at(raised, self._cover_row, demand(p))
            if not np.abs(raised[np.isfinite(raised)]).max(initial=0.0) < _DIVERGED:
                break
            if np.isclose(raised, p, rtol=CANCELLED, atol=0.0).all():
                return raised, True
            p = raised
        return p, False


def _times(ranges: Bounds, factors: Array) -> Bounds:
    return product(ranges, (factors, factors))


def _objective_weights(inner: Inner, entries: Bounds, shifts: Bounds, rest: Array) -> Bounds:
    """The range of each multiplier's coefficient in the dual's objective:  side - shift - A @ rest."""
    least, most = (
        np.bincount(inner.entry_row, end, len(inner.row_lower)) for end in _times(entries, rest[inner.entry_column])
    )
    side = np.where(np.isfinite(inner.row_lower), inner.row_lower, inner.row_upper)
    side = np.where(np.isfinite(side), side, 0.0)  # the multiplier of a row without sides is 0 anyway
    return side - shifts[1] - most, side - shifts[0] - least


def _orientation(inner: Inner, weights: Bounds, entry_signs: Array) -> Array:
    """For each row, 1 if p is the multiplier and -1 if it is its negative.

    An inequality's p is at least 0. An equation takes the sign that gives p a negative weight. If its weight is 0 it
    may have either, and takes the one that gives each arc a push and a cover.
    """
    equal = inner.row_lower == inner.row_upper
    leaning = np.sign(np.sign(weights[0]) + np.sign(weights[1]))  # the ends of the range may be infinite
    sign = np.where(equal, -leaning, np.where(np.isfinite(inner.row_lower), 1.0, -1.0))

    # An arc is a column with two entries, not counting those in capacities, which say nothing about its direction.
    in_node = equal[inner.entry_row] | (np.bincount(inner.entry_row)[inner.entry_row] > 1)
    row, column, entry_signs = inner.entry_row[in_node], inner.entry_column[in_node], entry_signs[in_node]
    first = np.flatnonzero((column[1:] == column[:-1]) & (np.bincount(column)[column[1:]] == 2))
    near, far = np.append(first, first + 1), np.append(first + 1, first)
    while True:
        opposing = -sign[row[far]] * entry_signs[far] * entry_signs[near]
        reached = (sign[row[near]] == 0) & (opposing != 0)
        if not reached.any():
            return np.where(sign == 0, -1.0, sign)
        sign[row[near[reached]]] = opposing[reached]
