"""Interdiction of a packing problem, with the cuts of Fischetti, Ljubic, Monaci and Sinnl (2019).

Under the conditions in switches.py, what is left of any reply is feasible at any x. So its cost is a plane above Phi:

    Phi(x) <= cost of the reply + sum over switches k of closed[k] * (what the items that k blocks have earned).

knapsack.py derives that plane and strengthens it, and dominance.py adds rows that order the items.
"""

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.program import Program
from pyomo_maximin._proofs.integer.dominance import dominance_rows
from pyomo_maximin._proofs.integer.items import Items
from pyomo_maximin._proofs.integer.knapsack import Knapsack
from pyomo_maximin._proofs.integer.switches import Switches, find_switches

#: The most knapsacks that are kept, one for each set of values of the held columns.
_KEPT = 30


class Packing:
    """The source of planes above Phi. Build one with `recognise`."""

    def __init__(self, program: Program, switches: Switches) -> None:
        self.program, self._switches = program, switches
        self._items = Items(switches)
        #: The knapsacks by their held values. The last that was of use comes last.
        self._knapsacks: dict[bytes, Knapsack] = {}

    @classmethod
    def recognise(cls, program: Program) -> "Packing | None":
        """None unless the conditions in switches.py hold."""
        return None if (switches := find_switches(program)) is None else cls(program, switches)

    def plane(self, y: Array, x: Array) -> Array:
        """Weights on t that lie above Phi, from a y that is feasible at x. At x they are at most its cost."""
        u = self._switches.sign * (y - self._switches.rest)
        key = u[self._items.held].tobytes()
        self._knapsacks[key] = knapsack = self._knapsacks.pop(key, None) or Knapsack(self._items, u)
        if len(self._knapsacks) > _KEPT:
            del self._knapsacks[next(iter(self._knapsacks))]
        return self._weights(knapsack, u[self._items.columns], self._switches.closed(x))

    def greedy_plane(self, x: Array, below: float, tries: int = _KEPT) -> Array | None:
        """A plane that is below this value at x, which may be fractional, if a greedy reply gives one.

        It fills the ``tries`` knapsacks that were last of use.
        """
        if not self._items.greedy:
            return None
        closed = self._switches.closed(x)
        for key in reversed(list(self._knapsacks)[-tries:]):
            knapsack = self._knapsacks[key]
            weights = self._weights(knapsack, knapsack.reply(closed), closed)
            if weights[0] + weights[1:] @ x < below:
                self._knapsacks[key] = self._knapsacks.pop(key)
                return weights
        return None

    def _weights(self, knapsack: Knapsack, u: Array, closed: Array) -> Array:
        """The knapsack's plane as weights on t, where  closed = direction * (x - open_at)."""
        earned, gains = knapsack.plane(u, closed)
        slopes = gains * self._switches.direction
        return knapsack.base + np.append(-earned - slopes @ self._switches.open_at, slopes)

    def dominance(self) -> tuple[Sparse, Array]:
        """Rows ``matrix @ x <= limits`` that some optimal x meets."""
        return dominance_rows(self.program, self._items)


def packing_of(keeper: Keeper) -> Packing | None:
    """The keeper's problem as the interdiction of an integer packing problem."""
    return None if keeper.program.inner.integer is None else Packing.recognise(keeper.program)
