"""Examine a batch of points by evaluating each, for the problems that have no screening."""

from collections.abc import Generator

import numpy as np

from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import State
from pyomo_maximin._proofs.screening.candidates import Candidates
from pyomo_maximin._proofs.screening.sieve import Findings


class OneByOne:
    """Has the interface of the `Sieve`, and needs only the evaluator's value at x."""

    def __init__(self, candidates: Candidates, keep: int, evaluator: Evaluator) -> None:
        self._candidates, self._keep, self._evaluator = candidates, keep, evaluator
        self._threshold = -np.inf

    def raise_threshold(self, threshold: float) -> None:
        """Let the running batch discard the points up to this value."""
        self._threshold = max(self._threshold, threshold)

    def sift(self, moves: Array, threshold: float) -> Generator[Findings, None, None]:
        """Find the best points above the threshold. It yields after each, and the last findings are complete."""
        found, is_game = Findings(), self._evaluator.program.leader is None
        self._threshold = threshold
        inside = self._candidates.changes(moves, np.zeros(0, int))[1] if len(moves) else np.zeros(0, bool)
        for row in moves[inside]:
            point = self._evaluator.solve(self._candidates.x(row))
            found.solved += 1
            # A leader who gains without limit is left to the methods that can show the ray.
            found.states.add(State.UNDEFINED if point.state is State.UNBOUNDED and not is_game else point.state)
            if point.state is State.INFEASIBLE and is_game and found.infeasible_x is None:
                found.infeasible_x = point.x
            if point.value > self._threshold:
                found.points = sorted([*found.points, (point.value, point.x)], key=lambda kept: -kept[0])[: self._keep]
                self.raise_threshold(found.points[-1][0] if len(found.points) == self._keep else -np.inf)
            else:
                found.discard(point.value)
            yield found
        yield found
