"""Bound propagation: the range of each row's body over a box, and the bounds that the rows put on their variables."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_maximin._presolve.reduction import whole_columns
from pyomo_maximin._program.arrays import Array, Bounds, rounded_inward, without_noise
from pyomo_maximin._program.intervals import image, product, term_ranges
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import CANCELLED
from pyomo_maximin._single_level.multiplier_bounds.breakpoints import sum_of_others

#: The most passes over the rows, and the most entries in all passes together.
_PASSES, _WORK = 30, 3_000_000
#: Of the largest number in a row: terms below this are added last, so that a big-M cannot swallow them.
_SMALL = 1e-6


@dataclass(frozen=True)
class IntervalRows:
    """``lower <= sum of a * v <= upper``, where each entry a lies between ``least`` and ``most``.

    The variables v are the terms t, and after them, for inner rows, the y.
    """

    row: Array
    column: Array
    least: Array
    most: Array
    lower: Array
    upper: Array
    box: Bounds
    integer: Array

    @classmethod
    def outer(cls, program: Program) -> "IntervalRows":
        """The rows of X."""
        outer, entries = program.outer, program.outer.rows.tocoo()
        return cls(
            row=entries.row,
            column=entries.col,
            least=entries.data,
            most=entries.data,
            lower=outer.row_lower,
            upper=outer.row_upper,
            box=term_ranges(program.terms, outer.lower, outer.upper).values,
            integer=np.pad(outer.integer, (1, program.terms.size - program.terms.n - 1)),
        )

    @classmethod
    def inner(cls, program: Program) -> "IntervalRows":
        """The inner rows over the box of x. The entries of ``shift`` come first, and then those of the matrix."""
        inner, terms = program.inner, cls.outer(program)
        shift = inner.shift.tocoo()
        least, most = image(inner.entries, terms.box)
        return cls(
            row=np.append(shift.row, inner.entry_row),
            column=np.append(shift.col, program.terms.size + inner.entry_column),
            least=np.append(shift.data, least),
            most=np.append(shift.data, most),
            lower=inner.row_lower,
            upper=inner.row_upper,
            box=(np.append(terms.box[0], inner.lower), np.append(terms.box[1], inner.upper)),
            integer=np.append(terms.integer, whole_columns(program)),
        )

    @cached_property
    def _parts(self) -> Bounds:
        """The range of each entry times its variable."""
        return product((self.least, self.most), (self.box[0][self.column], self.box[1][self.column]))

    def violations(self) -> Bounds:
        """The most by which each row's body can fall below its lower side, and exceed its upper side, over the box.

        Each is rounded up, is at most 0 if the box implies the side, and is -inf if there is no side.
        """
        return self._excess(-self._parts[0], -self.lower), self._excess(self._parts[1], self.upper)

    def _excess(self, parts: Array, side: Array) -> Array:
        """Each row's sum of ``parts`` less its side. In ``y + M x <= M``, the two M cancel before y is added."""
        row, height, exists = self.row, len(side), np.isfinite(side)
        side = np.where(exists, side, 0.0)
        largest = np.abs(side)
        np.maximum.at(largest, row, np.where(np.isinf(parts), 0.0, np.abs(parts)))
        is_small = np.abs(parts) < _SMALL * largest[row]
        small = np.where(is_small, parts, 0.0)

        left = without_noise(np.bincount(row, np.where(is_small, 0.0, parts), height) - side, largest)
        excess = left + np.bincount(row, small, height)
        error = CANCELLED * (largest * (left != 0) + np.bincount(row, np.abs(small), height))
        return np.where(exists, excess + error * (excess != np.round(excess)), -np.inf)

    def sizes(self, entries: Array) -> Array:
        """For each row, the sum of the largest finite sizes that its terms in this mask take over the box."""
        sizes = np.nan_to_num(np.abs(self._parts), posinf=0.0).max(axis=0, initial=0.0)
        return np.bincount(self.row, sizes * entries, len(self.lower)) + 0.0

    def within(self, lower: Array, upper: Array) -> "IntervalRows":
        """The same rows over another box."""
        return replace(self, box=(lower, upper))

    def tightened(self, movable: Array, falls: Array | bool = False, rises: Array | bool = False) -> "IntervalRows":
        """The rows over a box that is narrowed, in its ``movable`` variables, as far as propagation goes.

        Every feasible point lies in that box, unless some variables may be moved for free. One that ``falls`` is
        lowered until a row needs it, and one that ``rises`` is raised. The box then holds each point, so moved.
        """
        rows = self
        for _ in range(int(np.clip(_WORK // max(len(self.row), 1), 1, _PASSES))):
            old_low, old_high = rows.box
            low, high = rows._implied()
            if np.any(falls) or np.any(rises):
                low, high = rows._after_moves(low, high, falls, rises)
            low, high = rounded_inward(low, high, self.integer)
            low = np.where(movable, np.maximum(low, old_low), old_low)
            high = np.where(movable, np.minimum(high, old_high), old_high)
            if (low > high).any():  # there is no feasible point, which is for the search to report
                break
            rows = rows.within(low, high)
            halved = (np.abs(low) < np.abs(old_low) / 2) | (np.abs(high) < np.abs(old_high) / 2)
            if not halved.any():
                break
        return rows

    @cached_property
    def _rest(self) -> Bounds:
        """For each entry, the range [r, R] of the rest of its row."""
        return sum_of_others(self._parts[0], self.row, -np.inf), sum_of_others(self._parts[1], self.row, np.inf)

    def _implied(self) -> Bounds:
        """The bounds that one pass gives: a constant entry a needs ``lower - R <= a v <= upper - r``."""
        constant, positive = (self.least == self.most) & (self.least != 0), self.least > 0
        from_lower = self._quotient(self.lower, self._rest[1], -1)
        from_upper = self._quotient(self.upper, self._rest[0], 1)
        low = self._largest(np.where(positive, from_lower, from_upper), constant)
        return low, -self._largest(-np.where(positive, from_upper, from_lower), constant)

    def _after_moves(self, low: Array, high: Array, falls: Array | bool, rises: Array | bool) -> Bounds:
        """The bounds ``low`` and ``high``, narrowed to where the free moves stop.

        Whatever the rest of it, a row holds while ``lower - r <= a v <= upper - R``. So a variable can fall to the
        largest value that one of its rows, or its bound, may need. An entry that depends on x may need any.
        """
        used, varies, positive = (self.least != 0) | (self.most != 0), self.least != self.most, self.least > 0
        from_lower = self._quotient(self.lower, self._rest[0], 1)
        from_upper = self._quotient(self.upper, self._rest[1], -1)
        needed = self._largest(np.where(varies, np.inf, np.where(positive, from_lower, from_upper)), used)
        allowed = -self._largest(np.where(varies, np.inf, -np.where(positive, from_upper, from_lower)), used)
        needed = np.maximum(np.where(self.integer, np.ceil(needed), needed), self.box[0])
        allowed = np.minimum(np.where(self.integer, np.floor(allowed), allowed), self.box[1])
        # A variable that no row and no bound holds has no place to stop.
        high = np.where(falls & (needed > -np.inf), np.minimum(high, np.maximum(needed, low)), high)
        low = np.where(rises & (allowed < np.inf), np.maximum(low, np.minimum(allowed, high)), low)
        return low, high

    def _quotient(self, side: Array, rest: Array, rounding: int) -> Array:
        """(side - rest) / a for each entry, with the numerator rounded up (1) or down (-1). NaN for a missing side."""
        with np.errstate(all="ignore"):
            error = np.where(rest == np.round(rest), 0.0, CANCELLED * np.abs(rest))
            left = without_noise(side[self.row] - rest, rest)
            left = np.where(left == 0, 0.0, left + rounding * error)
            return np.where(np.isfinite(side[self.row]), left / self.least, np.nan)

    def _largest(self, values: Array, entries: Array) -> Array:
        """For each variable, the largest value among its entries in this mask. A NaN does not count."""
        largest = np.full(len(self.integer), -np.inf)
        np.fmax.at(largest, self.column[entries], values[entries])
        return largest


def cost_ranges(program: Program, rows: IntervalRows) -> Bounds:
    """The least and the greatest cost of each y over the box of these inner rows."""
    size = program.terms.size
    return image(program.inner.cost, (rows.box[0][:size], rows.box[1][:size]))


def free_moves(program: Program, rows: IntervalRows, ties: Array | bool) -> Bounds:
    """Which variables of the inner rows the follower gains by lowering at every x, and which by raising.

    The y among ``ties`` count even if the follower is only indifferent. None with a convex term counts.
    """
    least, most = cost_ranges(program, rows)
    linear = ~program.inner.curved
    falls = ((least > 0) | (ties & (least == 0))) & linear
    rises = ((most < 0) | (ties & (most == 0))) & linear & ~falls
    return np.pad(falls, (program.terms.size, 0)), np.pad(rises, (program.terms.size, 0))
