"""A floor under the master's value, for a master that has guards or has been unbounded.

The floor is the proved lower bound if there is one. Until then it is a guess, which falls each time that a plan
reaches it. The master minimises max(floor, f), so a bound that lies clearly above a guessed floor is a bound on f.
"""

import numpy as np

from pyomo_maximin._local.geometry.starts import implied_box
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._run.status import Status, Stop
from pyomo_maximin._two_stage.ledger import Ledger

#: A guessed floor lies this many times the objective's size below the best value known.
_DEPTH = 10
#: The plan is taken to improve without limit once that size, and a variable without a bound, have grown so much.
_RUNAWAY, _FAR = 1e8, 1e4
#: A master's bound owes nothing to a guessed floor once it lies above that by this share.
_CLEARLY_ABOVE = 1e-3

_SEEMS_UNBOUNDED = Stop(Status.UNBOUNDED, "The plan's worst case seems to improve without limit.")


class Floor:
    """The `value` below which the master need not look."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.needed = ledger.stages.has_guards
        self.value, self._is_guess = -np.inf, False
        #: The level of the last plan that sat on the floor, and was not shown up.
        self.reached = np.inf
        self._first_size = 0.0

    def update(self, plan: Array, latest: float, in_use: float) -> None:
        """Set the value, given the latest plan, the value found for it, and the size of the costs that are paid.

        This ends the search if the plans seem to improve without limit.
        """
        ledger = self._ledger
        self._is_guess = self.needed and bool(np.isinf(ledger.lowest))
        if not self._is_guess:
            self.value = ledger.lowest if self.needed else -np.inf
            return
        reached = min(ledger.highest, self.reached)
        known = reached if np.isfinite(reached) else latest
        size = max(abs(known), in_use if np.isfinite(in_use) else 1.0)
        self._first_size = self._first_size or size
        self.value = known - _DEPTH * size
        if reached < -_RUNAWAY * self._first_size:
            alone = ledger.stages.alone
            lower, upper = implied_box(alone, ledger.run.clock)
            if (np.isinf(upper - lower) & (np.abs(plan) > _FAR * alone.outer.unit)).any():
                ledger.keeper.end(_SEEMS_UNBOUNDED)

    def claim(self, bound: float) -> None:
        """Give the ledger the bound of a master that has this floor, unless it may be owed to a guess."""
        if not self._is_guess or bound > self.value + _CLEARLY_ABOVE * abs(self.value):
            self._ledger.claim(bound)
