"""Greedy, beam and exchange searches over an integer X.

Every point that has been solved is kept, by its number of moves. A round adds the most promising moves to the best
few points of each size, so the best attack of one size is always grown into the next. Then it takes single moves
from the best points of all, and adds others. Each round keeps more points and tries more moves than the last.
"""

import heapq
from collections import defaultdict
from typing import TypeAlias

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point
from pyomo_maximin._proofs.heuristics.moves import Effects, Moves
from pyomo_maximin._proofs.screening.candidates import candidates_of

#: The points kept of each size, and the moves tried from each, round by round.
_ROUNDS = (1, 2), (1, 8), (3, 12), (6, 30), (16, 60), (50, 150)
_MOST_TRIES = max(tries for _, tries in _ROUNDS)
#: The fewest moves that are tried around another plugin's incumbent.
_INCUMBENT_TRIES = 12
#: One exchange search is run for every so many points of a round's width.
_WIDTH_PER_EXCHANGE = 3

#: A point, as the moves that lead to it from the corner.
_Moves: TypeAlias = frozenset[int]


@serves(Kind.ANY)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where every x of the outer player's own is a bounded integer."""
    return None if keeper.shared(candidates_of) is None else Plan("beam search", _work(keeper))


def _work(keeper: Keeper) -> Work:
    yield None
    yield from _Beam(keeper).work()


class _Beam:
    def __init__(self, keeper: Keeper) -> None:
        self._keeper, self._moves = keeper, keeper.shared(Moves)
        #: The value of every point that has been solved.
        self._values: dict[_Moves, float] = {}
        #: The same points by their number of moves, and those of them that meet the linear rows.
        self._levels: dict[int, list[_Moves]] = defaultdict(list)
        self._allowed: dict[_Moves, None] = {}
        #: The best point of each size, which is the likeliest to be grown, and the order of each one's further moves.
        self._best_of_size: dict[int, tuple[_Moves, Point]] = {}
        self._orders: dict[_Moves, Array] = {}
        #: The moves' effects at the corner, and the last incumbent that was searched around.
        self._at_corner: Effects | None = None
        self._incumbent: Point | None = None

    def work(self) -> Work:
        """Run the rounds. It yields after each solve."""
        yield from self._fill()
        for width, tries in _ROUNDS:
            size = 0
            while self._levels[size]:
                for moves in self._best(self._levels[size], width):
                    yield from self._grow(moves, tries)
                    yield from self._follow_incumbent(tries)
                size += 1
            for moves in self._best(list(self._allowed), 1 + width // _WIDTH_PER_EXCHANGE):
                yield from self._exchange(moves, tries)
                yield from self._follow_incumbent(tries)

    def _best(self, points: list[_Moves], count: int) -> list[_Moves]:
        return heapq.nlargest(count, points, key=self._values.__getitem__)

    def _fill(self) -> Work:
        """Visit the point that spends the whole budget in the corner's order of moves. That takes only two solves."""
        moves: _Moves = frozenset()
        candidates, room = self._moves.candidates, self._moves.room([])
        used = set()
        for move in self._order(moves).tolist():
            if candidates.variable[move] not in used and (candidates.use[move] <= np.maximum(room, 0)).all():
                used.add(candidates.variable[move])
                moves |= {move}
                room = room - candidates.use[move]
        yield from self._visit(moves)

    def _grow(self, moves: _Moves, tries: int) -> Work:
        """Visit this point with each of its most promising moves added."""
        for move in self._order(moves)[:tries].tolist():
            yield from self._visit(moves | {move})

    def _exchange(self, moves: _Moves, tries: int) -> Work:
        """Add a move, or drop one and add another, for as long as that gains. The least missed is dropped first."""
        while True:
            smaller = [moves - {move} for move in sorted(moves)]
            for rest in smaller:
                yield from self._visit(rest)
            for rest in [moves, *self._best(smaller, len(smaller))]:
                yield from self._grow(rest, tries)
                near = [rest, *(rest | {move} for move in self._order(rest)[:tries].tolist())]
                best = max((p for p in near if p in self._allowed), key=self._values.__getitem__, default=moves)
                if self._values[best] > self._values[moves] + self._keeper.slack:
                    moves = best
                    break
            else:
                return

    def _follow_incumbent(self, tries: int) -> Work:
        """Search around an incumbent that another plugin has found."""
        point = self._keeper.best
        if point is not None and point is not self._incumbent:
            self._incumbent = point
            moves = frozenset(self._moves.moves_to(point).tolist())
            if moves not in self._values:
                self._note(moves, point)
                yield from self._exchange(moves, max(tries, _INCUMBENT_TRIES))

    def _visit(self, moves: _Moves) -> Work:
        if moves not in self._values:
            self._solve(moves)
            yield None

    def _solve(self, moves: _Moves) -> Point:
        point = self._moves.solve(list(moves), "beam search")
        if moves not in self._values:
            self._note(moves, point)
        return point

    def _note(self, moves: _Moves, point: Point) -> None:
        self._values[moves] = point.value
        self._levels[len(moves)].append(moves)
        if (self._moves.room(list(moves)) >= 0).all():
            self._allowed[moves] = None
        if len(moves) not in self._best_of_size or point.value > self._best_of_size[len(moves)][1].value:
            self._best_of_size[len(moves)] = moves, point

    def _order(self, moves: _Moves) -> Array:
        """The moves that may still be added, the most promising first."""
        if moves not in self._orders:
            free = self._moves.free(list(moves))
            if len(free) or not moves:
                best, point = self._best_of_size.get(len(moves), (None, None))
                point = point if point is not None and best == moves else self._solve(moves)
                if point.solved:
                    free = self._moves.order(point, free, self._at_corner)
                    if not moves:
                        self._at_corner = self._moves.effects(point)
            self._orders[moves] = free[:_MOST_TRIES].copy() if moves else free
        return self._orders[moves]
