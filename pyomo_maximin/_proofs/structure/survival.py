"""Which moves a reply y may not survive, in a problem whose terms are (1, moves).

With y held still, each row's body and the cost are affine in the moves. So each move takes a fixed amount from the room
that y has at a row's side, and adds a fixed amount to the cost. What a move gives back to a side is not counted.
"""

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
        """Which ``free`` moves take from a side that up to ``most`` of them may break together.

        So y stays feasible after any ``most`` of the other free moves.
        """
        taken = self.taken * free[self.move]
        total, largest = np.bincount(self.side, taken, len(self.room)), np.zeros(len(self.room))
        np.maximum.at(largest, self.side, taken)
        at_risk = np.minimum(total, most * largest) > self.room
        return np.bincount(self.move, taken * at_risk[self.side], len(free)) > 0


class Exposure:
    """Finds the `Reply` of any y quickly.

    Each row's body is kept as a sum of products  weight * t[term] * y[column].  Those of the shifts use one more
    column, in which y is 1.
    """

    def __init__(self, inner: Inner) -> None:
        self._inner, self._costs = inner, inner.cost.T.tocsr()
        entries, shift = inner.entries.tocoo(), inner.shift.tocoo()
        self._row = np.append(inner.entry_row[entries.row], shift.row)
        self._column = np.append(inner.entry_column[entries.row], np.full(shift.nnz, len(inner.lower)))
        self._term = np.append(entries.col, shift.col)
        self._weight = np.append(entries.data, shift.data)
        #: The products that hold a move, and for each the number of its pair of a row and a move.
        self._moving, size = np.flatnonzero(self._term), np.int64(len(inner.offset))
        pairs, self._pair = np.unique((self._row * size + self._term)[self._moving], return_inverse=True)
        self._pair_row, self._pair_move = pairs // size, pairs % size - 1

    def of(self, t: Array, y: Array) -> Reply:
        """What the moves do to a y that is feasible at t."""
        inner, height = self._inner, len(self._inner.row_lower)
        slopes = self._weight * np.concatenate([y, [1.0]])[self._column]
        products = slopes * t[self._term]
        body, size = np.bincount(self._row, products, height), np.bincount(self._row, np.abs(products), height)
        room = np.maximum([inner.row_upper - body, body - inner.row_lower], 0.0) + (FEASIBLE + CANCELLED * size)
        change = np.bincount(self._pair, slopes[self._moving], len(self._pair_row))
        return Reply(
            room=room.ravel(),
            side=self._pair_row + height * (change < 0),
            move=self._pair_move,
            taken=np.abs(change),
            dearer=(self._costs @ y)[1:],
        )
