"""Which moves a reply y may not survive at its cost, in a problem whose terms are (1, moves)."""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE


class Reply(NamedTuple):
    """What the moves do to one y. Move ``move[e]`` takes ``taken[e]`` from the ``room`` at side ``side[e]``."""

    #: For each row's upper side, and then for each row's lower side.
    room: Array
    side: Array
    move: Array
    taken: Array
    #: What each move adds to the cost of y.
    dearer: Array

    def breaking(self, free: Array, most: int) -> Array:
        """The ``free`` moves that take from a side which up to ``most`` of them may break together."""
        taken = self.taken * free[self.move]
        total, largest = np.bincount(self.side, taken, len(self.room)), np.zeros(len(self.room))
        np.maximum.at(largest, self.side, taken)
        at_risk = np.minimum(total, most * largest) > self.room
        return np.bincount(self.move, taken * at_risk[self.side], len(free)) > 0


class Exposure:
    """The rows' bodies as sums of  weight * t[term] * y[column],  with a last y of 1 for the terms without one."""

    def __init__(self, inner: Inner) -> None:
        self._inner, self._costs = inner, inner.cost.T.tocsr()
        entries, shift, terms = inner.entries.tocoo(), inner.shift.tocoo(), np.int64(len(inner.offset))
        self._row, self._term = np.append(inner.entry_row[entries.row], shift.row), np.append(entries.col, shift.col)
        self._column = np.append(inner.entry_column[entries.row], np.full(shift.nnz, len(inner.lower)))
        self._weight, self._moving = np.append(entries.data, shift.data), np.flatnonzero(self._term)
        pairs, self._pair = np.unique((self._row * terms + self._term)[self._moving], return_inverse=True)
        self._pair_row, self._pair_move = pairs // terms, pairs % terms - 1

    def of(self, t: Array, y: Array) -> Reply:
        """The exposure of a y that is feasible at t."""
        inner, height = self._inner, len(self._inner.row_lower)
        slopes = self._weight * np.concatenate([y, [1.0]])[self._column]
        parts = slopes * t[self._term]
        body, size = np.bincount(self._row, parts, height), np.bincount(self._row, np.abs(parts), height)
        room = np.maximum([inner.row_upper - body, body - inner.row_lower], 0.0) + (FEASIBLE + CANCELLED * size)
        change = np.bincount(self._pair, slopes[self._moving], len(self._pair_row))
        side = self._pair_row + height * (change < 0)
        return Reply(room.ravel(), side, self._pair_move, np.abs(change), (self._costs @ y)[1:])
