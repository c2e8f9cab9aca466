"""Examine a batch of points against a convex follower, by adding up its replies to smaller sets of moves.

Where a move m and the other moves of a point S disturb different parts of the follower, the reply

    y(S - m) + y(m) - y(corner)

is feasible at S, and nearly optimal. The point is cleared if one such y, checked against the bounds and the rows at
S, costs no more than the threshold. So the proof needs only that y is continuous. The other points are solved.
"""

import numpy as np

from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.screening.batch import BatchSearch, Progress
from pyomo_maximin._proofs.screening.candidates import Candidates

#: The most entries in the replies that are kept, about 80 MB. The first are kept, which have the fewest moves.
_STORED = 10_000_000
#: The points between two pauses, unless one is solved.
_POINTS_PER_PAUSE = 20


class Superposition(BatchSearch):
    """Keeps its replies from one batch to the next."""

    def __init__(self, candidates: Candidates, keep: int, oracle: Oracle) -> None:
        super().__init__(candidates, keep)
        self._oracle, self._inner = oracle, oracle.inner
        #: By a point's moves, the y that has cleared it or its optimal y, or None if it has none.
        self._replies: dict[tuple[int, ...], Array | None] = {}

    def _settle(self, moves: Array, numbers: Array, changes: Sparse) -> Progress:
        for number in numbers.tolist():
            own = tuple(move for move in moves[number].tolist() if move != self._candidates.none)
            x = self._candidates.x(moves[number])
            bound, y = self._cheapest_sum(own, x) if len(own) > 1 and self._threshold > -np.inf else (np.inf, None)
            cleared = bound <= self._threshold
            if cleared:
                self._found.discard(bound, cleared=1)
            else:
                point = self._oracle.at(x)
                self._take(point, number)
                y = point.y if point.solved else None
            if len(self._replies) * len(self._inner.lower) < _STORED:
                self._replies[own] = y
            if not cleared or number % _POINTS_PER_PAUSE == 0:
                yield self._found

    def _cheapest_sum(self, moves: tuple[int, ...], x: Array) -> tuple[float, Array | None]:
        """The cost and the y of the cheapest sum of replies that is feasible at x. Infinity and None if none is."""
        if not (sums := self._sums(moves)):
            return np.inf, None
        inner, t = self._inner, self._oracle.terms.at(x).t
        ys = np.clip(sums, inner.lower, inner.upper)
        bodies = (inner.matrix(t) @ ys.T).T + inner.shift @ t
        ys = ys[(np.maximum(inner.row_lower - bodies, bodies - inner.row_upper) <= FEASIBLE).all(axis=1)]
        if not len(ys):
            return np.inf, None
        costs = inner.offset @ t + ys @ (inner.cost @ t) + [inner.convex_cost(t, y) for y in ys]
        return float(costs.min()), ys[costs.argmin()].copy()

    def _sums(self, moves: tuple[int, ...]) -> list[Array]:
        """The module's y for each m at which S - m has a known y, and the sum of all the single moves' effects."""
        corner, singles = self._reply(()), [self._reply((move,)) for move in moves]
        if corner is None:
            return []
        effects = {k: single - corner for k, single in enumerate(singles) if single is not None}
        sums = [corner + sum(effects.values())]
        for k, effect in effects.items() if len(moves) > 2 else ():
            if (rest := self._replies.get(moves[:k] + moves[k + 1 :])) is not None:
                sums.append(rest + effect)
        return sums

    def _reply(self, moves: tuple[int, ...]) -> Array | None:
        """The reply to these moves, which is solved if it is not known. They need not lead into X."""
        if moves not in self._replies:
            point = self._oracle.at(self._candidates.x(np.array(moves, int)))
            self._replies[moves] = point.y if point.solved else None
        return self._replies[moves]
