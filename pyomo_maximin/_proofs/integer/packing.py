"""Interdiction of a packing problem, with the cuts of Fischetti, Ljubic, Monaci and Sinnl (2019).

Under the conditions in switches.py, what is left of any reply is feasible at any x. So its cost is a plane above Phi:

    Phi(x) <= cost of the reply + sum over switches k of closed[k] * (what the items that k blocks have earned).
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, scaled
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._proofs.integer.items import MOST_COMPARED, Items, Knapsack
from pyomo_maximin._proofs.integer.switches import Switches, find_switches

#: The most knapsacks that are kept, one for each set of values of the held columns.
_KEPT = 30


class Packing:
    """The source of planes above Phi. Build one with `recognise`."""

    def __init__(self, program: Program, switches: Switches) -> None:
        self.program, self._switches, self._items = program, switches, Items(switches)
        #: The last that was of use comes last.
        self._knapsacks: dict[bytes, Knapsack] = {}

    @classmethod
    def recognise(cls, program: Program) -> "Packing | None":
        """None unless every x in the rows is a switch."""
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
        """A plane that is below this value at x, which may be fractional, if a greedy reply gives one."""
        closed = self._switches.closed(x)
        for key in list(self._knapsacks)[: -tries - 1 : -1] if self._items.greedy else ():
            knapsack = self._knapsacks[key]
            weights = self._weights(knapsack, knapsack.reply(closed), closed)
            if weights[0] + weights[1:] @ x < below:
                self._knapsacks[key] = self._knapsacks.pop(key)
                return weights
        return None

    def _weights(self, knapsack: Knapsack, u: Array, closed: Array) -> Array:
        earned, gains = knapsack.plane(u, closed)
        slopes = gains * self._switches.direction
        return knapsack.base + np.append(-earned - slopes @ self._switches.open_at, slopes)

    def dominance(self) -> tuple[Sparse, Array]:
        """Rows ``matrix @ x <= limits`` that some optimal x meets: an item is blocked only if each better one is.

        Item i is better than j if it can take any amount in j's place and earn as much, and the leader loses nothing
        and breaks no row by blocking i in j's place. That swap then never lowers Phi. It needs each of the two to have
        a switch of its own, which is in no cost and blocks nothing else but its payer.
        """
        switches, items, outer = self._switches, self._items, self.program.outer
        sign, n, spent = switches.direction, len(outer.lower), as_upper_limits(*outer.linear_rows())[0]
        blocked = switches.blocks[np.append(items.columns, items.held)].sum(axis=0)
        payers, kinds = self._payers_merits()
        chosen = np.flatnonzero((items.switch >= 0) & (blocked == 1)[items.switch] & (kinds >= 0))
        k, columns = items.switch[chosen], items.columns[chosen]
        work = len(k) ** 2 * (spent.shape[0] + len(k) / 100)
        if not items.greedy or self.program.inner.costs_vary or work > MOST_COMPARED:
            return sparse.csr_array((0, n)), np.zeros(0)
        merits = -items.profit[columns], -switches.upper[columns], -(switches.offset[1:] * sign)[k], *payers[:, chosen]
        better = np.ones((len(k), len(k)), bool)
        for row in switches.integer[columns], kinds[chosen]:
            better &= row[:, None] == row
        for row in *merits, *items.use[:, chosen], *(spent[:, k].toarray() * sign[k]):
            better &= row[:, None] <= row
        # Ties go to the earlier item, and a pair that follows from two others is left out.
        better &= ~better.T | (np.arange(len(k))[:, None] < np.arange(len(k)))
        first, second = (k[side] for side in np.nonzero(better & (1.0 * better @ better == 0)))
        places = np.tile(np.arange(len(first)), 2), np.append(second, first)
        matrix = sparse.csr_array((np.append(sign[second], -sign[first]), places), shape=(len(first), n))
        return matrix, matrix @ switches.open_at

    def _payers_merits(self) -> tuple[Array, Array]:
        """For each item, one more row of numbers that are lower if it is better, and a kind that must agree, or -1.

        With one continuous payer without limit, an item earns p u - max(0, d u + s) and a constant, where s is linear
        in the held columns. Of two with the same s, one earns more at every u if p and p - d are both larger.
        """
        items, count = self._items, len(self._items.columns)
        loss, kinds = -items.profit[items.columns], np.zeros(count, int)
        plain = np.isinf(items.most) & np.isfinite(items.least) & (items.lot == 0)
        plain &= (np.bincount(items.paid_for, minlength=count) == 1)[items.paid_for]
        held = scaled(items.held_use[items.paid], items.price)
        constants, seen = items.price * (items.switches.room[items.paid] + items.least), dict[str, int]()
        constants[np.abs(constants) <= ROUNDING * np.abs(loss[items.paid_for])] = 0.0
        for row, item in enumerate(items.paid_for.tolist()):
            part = slice(*held.indptr[row : row + 2])
            s = f"{held.indices[part].tolist()} {[f'{v + 0.0:.12g}' for v in (constants[row], *held.data[part])]}"
            kinds[item] = seen.setdefault(s, len(seen) + 1) if plain[row] else -1
        loss[items.paid_for] += items.price * items.need
        return loss[None], kinds


def packing_of(keeper: Keeper) -> Packing | None:
    """The keeper's problem as the interdiction of an integer packing problem."""
    return None if keeper.program.inner.integer is None else Packing.recognise(keeper.program)
