"""Pass on to the keeper what a tree of moves finds. Its nodes need not lie in X."""

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.methods.enumeration import conclude

#: The most progress that a search reports before it has ended.
NEARLY_DONE = 0.999


class TreeFindings:
    """Offers the better points of X, and remembers how the inner problem has failed."""

    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper
        self._domain = Domain(keeper.evaluator.decisions, keeper.run.clock)
        self._failures: set[State] = set()
        #: The highest bound on a point that the tree has passed over.
        self._ceiling = -np.inf

    @property
    def undecided(self) -> bool:
        """Whether some solve was left undecided, so that the tree can prove nothing."""
        return State.UNDEFINED in self._failures

    def note(self, x: Array, state: State, value: float) -> None:
        """Take the outcome of a solve at x. An x in X is offered if it is better, and reported if it leaves no y."""
        keeper, domain = self._keeper, self._domain
        if state is not State.OPTIMAL:
            self._failures.add(state)
        first_infeasible = state is State.INFEASIBLE and keeper.program.leader is None and keeper.infeasible_x is None
        matters = first_infeasible or value > keeper.threshold
        if matters and domain.contains(domain.program.terms.at(x), FEASIBLE):
            if first_infeasible:
                keeper.note_infeasible(x)
            elif keeper.offer(x, "branching") is None:
                self._failures.add(State.UNDEFINED)
        if value <= keeper.threshold:
            self.pass_over(value)

    def pass_over(self, bound: float) -> None:
        """Record a bound, at or below the threshold, on points that the tree discards. The final bound covers it."""
        self._ceiling = max(self._ceiling, bound)

    def conclude(self, reason: str) -> str | None:
        """End the search after a tree that left nothing above the threshold. Returns why not, if it cannot."""
        if self.undecided:
            return "the inner problem could not be decided at some x"
        conclude(self._keeper, self._failures, reason, self._ceiling)
        return None
