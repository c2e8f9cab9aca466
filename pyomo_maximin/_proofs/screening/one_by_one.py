"""Examine a batch of points by evaluating each, for the problems that have no screening."""

from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.point import State
from pyomo_maximin._proofs.screening.batch import BatchSearch, Progress
from pyomo_maximin._proofs.screening.candidates import Candidates


class OneByOne(BatchSearch):
    """Needs only the evaluator's value at x, so it serves a convex follower and a leader with its own objective."""

    def __init__(self, candidates: Candidates, keep: int, evaluator: Evaluator) -> None:
        super().__init__(candidates, keep)
        self._evaluator = evaluator
        self._is_game = evaluator.program.leader is None

    def _settle(self, moves: Array, numbers: Array, changes: Sparse) -> Progress:
        for number in numbers.tolist():
            point = self._evaluator.solve(self._candidates.x(moves[number]))
            self._take(point, number)
            if not self._is_game:
                self._found.infeasible_x = None  # the leader's own rows may be what has failed
                if point.state is State.UNBOUNDED:  # this is left to the methods that can show the leader's ray
                    self._found.states.add(State.UNDEFINED)
            yield self._found
