"""Sets of moves as the bits of an integer, which a tree can test far faster than arrays."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._proofs.structure.moves import Moves

#: The room that is left in each of X's rows.
Room = tuple[float, ...]


def bits(mask: Array) -> int:
    """The set of the places at which a mask is true."""
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def members(chosen: int) -> Iterator[int]:
    """The members of a set, in ascending order."""
    while chosen:
        yield (chosen & -chosen).bit_length() - 1
        chosen &= chosen - 1


class Budgets:
    """Which moves X's rows still have room for. A row that `Moves.most` moves cannot fill is left out."""

    def __init__(self, moves: Moves) -> None:
        use, room = moves.budgets
        ascending = np.sort(use, axis=0)
        binding = ascending[len(use) - moves.most :].sum(axis=0) > room
        #: The room in each row before any move, and what each move takes from each row.
        self.room: Room = tuple(room[binding].tolist())
        self._use = use[:, binding].tolist()
        #: For each row, the moves' uses in ascending order, and for each k the set of the k cheapest moves.
        self._ascending = ascending[:, binding].T.tolist()
        self._cheapest = [
            list(accumulate((1 << move for move in order), initial=0))
            for order in np.argsort(use[:, binding], axis=0).T.tolist()
        ]

    def after(self, room: Room, move: int) -> Room:
        """The room that a move leaves."""
        return room and tuple(left - use for left, use in zip(room, self._use[move], strict=True))

    def affordable(self, room: Room, among: int) -> int:
        """The moves ``among`` these that each fit in this room."""
        for row, left in enumerate(room):
            among &= self._cheapest[row][bisect_right(self._ascending[row], left)]
        return among
