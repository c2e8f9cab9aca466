"""Examine a batch of a leader's points by evaluating each. A feasible y says nothing of a leader's own objective."""

from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.point import State
from pyomo_maximin._proofs.screening.batch import BatchSearch, Progress
from pyomo_maximin._proofs.screening.candidates import Candidates


class OneByOne(BatchSearch):
    """Needs only the evaluator's value at x."""

    def __init__(self, candidates: Candidates, keep: int, evaluator: Evaluator) -> None:
        super().__init__(candidates, keep)
        self._evaluator = evaluator

    def _settle(self, moves: Array, numbers: Array, changes: Sparse) -> Progress:
        for number in numbers.tolist():
            point = self._evaluator.solve(self._candidates.x(moves[number]))
            self._take(point, number)
            self._found.infeasible_x = None  # the leader's own rows may be what has failed
            if point.state is State.UNBOUNDED:  # this is left to the methods that can show the leader's ray
                self._found.states.add(State.UNDEFINED)
            yield self._found
