"""Recognise x that only block columns of the inner problem, however the rows and the variables are written.

Theorem. Suppose that all data are affine in x, and:

1. each row holds at most one free x, a switch, which is an integer with two values: open and closed;
2. when its switch is closed, a row is redundant, or forces each of its y to a bound, that y's rest;
3. when its switch is open, a row is redundant, or holds only y that the switch blocks, and is met at their rests;
4. in any other row, putting a switch's y at rest gives room, or else leaves the row met only with all of its y at
   rest. If that row holds no x, the switch so blocks those y too;
5. each blocked y has one rest, and a cost that x does not change.

Then the replies at x are those of the follower with every switch open in which the blocked y are at rest. And any
reply of that follower stays feasible at any x, once the y that x blocks are put at rest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Sparse, as_upper_limits, rounded_inward, row_peaks, scaled
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, INTEGRAL

#: Blocking is followed along a chain of at most so many rows.
_LONGEST_CHAIN = 50


@dataclass(frozen=True)
class Switches:
    """The follower with every switch open, in u = sign * (y - rest). A blocked column has u >= 0, and rests at 0::

        min  offset @ t + (cost @ t) @ u   s.t.   rows @ u <= room,  lower <= u <= upper

    No row is redundant or holds just one column.
    """

    #: Which columns each x blocks, as a CSR matrix of y by x. An x closes by ``direction`` from ``open_at``.
    blocks: Sparse
    open_at: Array
    direction: Array
    sign: Array
    rest: Array
    offset: Array
    cost: Sparse
    rows: Sparse
    room: Array
    lower: Array
    upper: Array
    integer: Array

    def closed(self, x: Array) -> Array:
        """How far each switch is closed."""
        return self.direction * (x - self.open_at)


class _Sides(NamedTuple):
    """Rows ``matrix @ y <= limits``, the error that each limit may have, and each row's switch or -1."""

    matrix: Sparse
    limits: Array
    noise: Array
    switch: Array

    def only(self, chosen: Array) -> "_Sides":
        return _Sides(*(part[chosen] for part in self))

    def binding(self, bounds: Bounds) -> Array:
        """Which rows some y within the bounds would break."""
        return image(self.matrix, bounds)[1] > self.limits + self.noise


def find_switches(program: Program) -> Switches | None:
    """None unless the theorem's conditions hold."""
    inner, outer, n = program.inner, program.outer, program.terms.n
    if not (program.linear and inner.rows_vary and len(inner.lower)) or (switch := _row_switches(program)) is None:
        return None
    integer = np.zeros(len(inner.lower), bool) if inner.integer is None else inner.integer
    at_upper = _sides_at(inner, outer.upper, switch)
    bounds = _with_single_rows(at_upper.only(at_upper.switch < 0), (inner.lower, inner.upper), integer)
    if (bounds[0] > bounds[1]).any():
        return None
    blocking = _Blocking(bounds, integer, n)

    # A switch is closed at its upper value if a row forces its y there, and otherwise at its lower value.
    forcing = blocking.forcing(at_upper).forces & at_upper.binding(bounds) & (at_upper.switch >= 0)
    closes_up = np.isin(np.arange(n), at_upper.switch[forcing])
    open_at, closed_at = np.where(closes_up, outer.lower, outer.upper), np.where(closes_up, outer.upper, outer.lower)
    opened, closed = _sides_at(inner, open_at, switch), _sides_at(inner, closed_at, switch)
    opened = opened.only(opened.binding(bounds))
    closed = closed.only(closed.binding(bounds) & (closed.switch >= 0))

    if not blocking.follow(closed, constant=opened.only(opened.switch < 0)):
        return None
    if not blocking.covers(opened.only(opened.switch >= 0)):
        return None
    blocks = blocking.matrix()
    if not blocks.nnz or inner.cost[np.diff(blocks.indptr) > 0].indices.any():  # condition 5
        return None

    bounds = _with_single_rows(opened, bounds, integer)
    opened = opened.only(opened.binding(bounds) & (np.diff(opened.matrix.indptr) != 1))
    sign, rest = _orientation(opened.matrix, bounds, blocking)
    lower, upper = np.sort(sign * (np.array(bounds) - rest), axis=0)
    is_switch = np.isin(np.arange(n), switch)
    return Switches(
        blocks=blocks,
        open_at=np.where(is_switch, open_at, 0.0),
        direction=np.where(closes_up, 1.0, -1.0) * is_switch,
        sign=sign,
        rest=rest,
        offset=inner.offset + rest @ inner.cost,
        cost=scaled(inner.cost, sign),
        rows=scaled(opened.matrix, columns=sign),
        room=opened.limits - opened.matrix @ rest,
        lower=lower,
        upper=upper,
        integer=integer,
    )


def _row_switches(program: Program) -> Array | None:
    """Each row's switch, or -1 if it holds no free x. None if condition 1 fails."""
    inner, outer, entries = program.inner, program.outer, program.inner.entries.tocoo()
    places = inner.entry_row[entries.row], entries.col
    uses = sparse.csr_array((np.abs(entries.data), places), inner.shift.shape) + abs(inner.shift)
    uses = scaled(uses[:, 1:], columns=1.0 * outer.free)
    uses.eliminate_zeros()
    counts = np.diff(uses.indptr)
    two_valued = outer.integer & (outer.upper - outer.lower == 1)
    if (counts > 1).any() or not two_valued[uses.indices].all():
        return None
    return np.where(counts, np.append(uses.indices, -1)[uses.indptr[:-1]], -1)


def _sides_at(inner: Inner, x: Array, switch: Array) -> _Sides:
    """The finite sides of the rows at x, as upper limits."""
    t = np.append(1.0, np.where(np.isfinite(x), x, 0.0))  # an x without bounds is in no row
    values = inner.entries @ t
    values[np.abs(values) <= CANCELLED * (abs(inner.entries) @ np.abs(t))] = 0.0
    matrix = sparse.csr_array((values, (inner.entry_row, inner.entry_column)), (len(switch), len(inner.lower)))
    matrix.eliminate_zeros()
    shift = inner.shift @ t
    rows, limits = as_upper_limits(matrix, inner.row_lower - shift, inner.row_upper - shift)
    # Constants may have cancelled before the row got here. The follower's own solve would not see what they left.
    noise = CANCELLED * (abs(inner.shift) @ np.abs(t)) + FEASIBLE * np.minimum(row_peaks(matrix), 1)
    sides = np.append(inner.row_upper, inner.row_lower)  # in the order of `as_upper_limits`
    noise = np.tile(noise, 2) + CANCELLED * np.abs(sides)
    finite = np.isfinite(sides)
    return _Sides(rows, limits, noise[finite], np.tile(switch, 2)[finite])


def _with_single_rows(sides: _Sides, bounds: Bounds, integer: Array) -> Bounds:
    """The bounds, tightened by the rows that hold one y."""
    single = sides.only(np.diff(sides.matrix.indptr) == 1)
    lower, upper = np.array(bounds)
    a, column = single.matrix.data, single.matrix.indices
    np.minimum.at(upper, column[a > 0], (single.limits / a)[a > 0])
    np.maximum.at(lower, column[a < 0], (single.limits / a)[a < 0])
    return rounded_inward(lower, upper, integer)


class _Forcing(NamedTuple):
    #: For each row, whether it forces its y.
    forces: Array
    #: The pairs of a y and a switch that would then be newly blocked, and the signs of those y's entries.
    pairs: Array
    signs: Array


class _Blocking:
    """The pairs of a column and a switch that are known to be blocked, and each blocked column's rest."""

    def __init__(self, bounds: Bounds, integer: Array, n: int) -> None:
        self._bounds, self._integer, self._n = bounds, integer, n
        #: Each pair is coded as column * n + switch.
        self._pairs = np.zeros(0, np.int64)
        #: 1 for a column that rests at its lower bound, -1 at its upper bound, and 0 if it is not blocked.
        self.sign, self.rest = np.zeros((2, len(integer)))

    def matrix(self) -> Sparse:
        """The pairs, as a CSR matrix of y by x."""
        return sparse.csr_array((np.ones(len(self._pairs)), divmod(self._pairs, self._n)), (len(self.sign), self._n))

    def forcing(self, sides: _Sides) -> _Forcing:
        """What each row forces once the y that its switch is known to block are at rest.

        Put each other y at the bound that takes least. The row *forces* them there if it is then met, and the room
        that is left is none, or too little for one unit of an integer.
        """
        entries, (lower, upper), height = sides.matrix.tocoo(), self._bounds, len(sides.limits)
        row, j, a = entries.row, entries.col.astype(np.int64), entries.data
        pairs = j * self._n + sides.switch[row]
        resting = np.isin(pairs, self._pairs)
        least = a * np.where(resting, self.rest[j], np.where(a > 0, lower[j], upper[j]))
        room = sides.limits - np.bincount(row, least, height)
        noise = sides.noise + CANCELLED * np.bincount(row, np.abs(least), height)
        others = ~resting & (lower < upper)[j]
        can_move = others & (room[row] > np.where(self._integer[j], np.abs(a) * (1 - INTEGRAL), noise[row]))
        forces = np.isfinite(room) & (room >= -noise) & (np.bincount(row, can_move, height) == 0)
        return _Forcing(forces, pairs[others], np.sign(a[others]))

    def follow(self, sides: _Sides, constant: _Sides) -> bool:
        """Block what the closed switches' rows force, and what the rows without x force in turn.

        Returns False if a row fails to force (conditions 2 and 4), or if a y would have two rests (condition 5).
        """
        for _ in range(_LONGEST_CHAIN):
            forces, pairs, signs = self.forcing(sides)
            columns = pairs // self._n
            self.sign[columns] = np.where(self.sign[columns], self.sign[columns], signs)
            if not forces.all() or (self.sign[columns] != signs).any():
                return False
            if not len(pairs):
                return True
            self.rest[columns] = np.where(signs > 0, self._bounds[0][columns], self._bounds[1][columns])
            self._pairs = np.union1d(self._pairs, pairs)
            sides = self._tightened_by_rest(constant)
        return False

    def covers(self, opened: _Sides) -> bool:
        """Whether the open switches' rows meet conditions 3 and 4. They may block no more y, as closing lifts them."""
        found = self.forcing(opened), self.forcing(self._tightened_by_rest(opened))
        return all(forcing.forces.all() and not len(forcing.pairs) for forcing in found)

    def _tightened_by_rest(self, sides: _Sides) -> _Sides:
        """Each row, once for each switch that blocks a y whose way to its rest takes room from that row."""
        rows, switches = (scaled(sides.matrix, columns=-self.sign).maximum(0) @ self.matrix()).nonzero()
        return sides.only(rows)._replace(switch=switches)


def _orientation(rows: Sparse, bounds: Bounds, blocking: _Blocking) -> tuple[Array, Array]:
    """Each column's sign and rest. One that is not blocked is measured, if it can be, so that it only takes room."""
    takes = np.bincount(rows.indices, rows.data > 0, rows.shape[1]) > 0
    downward = ~takes & np.isfinite(bounds[1])
    end = np.nan_to_num(np.where(downward, bounds[1], bounds[0]), neginf=0.0)
    return np.where(blocking.sign, blocking.sign, 1.0 - 2 * downward), np.where(blocking.sign, blocking.rest, end)
