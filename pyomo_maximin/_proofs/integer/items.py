"""Sort the columns of an interdicted follower into items, their payers, and the rest, which are held.

An item starts from 0, has a constant cost, and only takes room. Its payer stands in just one row, beside no other
blocked column, and buys the room that the item needs there: a fixed charge, or the excess in a robust counterpart.
With the other columns held at the values of some reply, each payer is a function of its item, and falls with it (Beck,
Ljubic and Schmidt, 2023). What is left is a knapsack problem in the items, which can be filled greedily.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, rounded_inward
from pyomo_maximin._program.tolerances import FEASIBLE, ROUNDING
from pyomo_maximin._proofs.integer.switches import Switches

#: Items are compared in pairs, row by row, up to this many numbers.
MOST_COMPARED = 20_000_000


class Items:
    """The sorted columns. Payer e and its item u share the row  need * u + (held columns) - relief * e <= room."""

    def __init__(self, switches: Switches) -> None:
        self.switches, rows = switches, switches.rows
        (height, width), entries = rows.shape, rows.tocoo()
        row, column, a = entries.row, entries.col, entries.data
        self.profit = -switches.cost[:, [0]].toarray().ravel()
        steady = np.diff(switches.cost[:, 1:].indptr) == 0
        blocked = np.diff(switches.blocks.indptr) > 0
        is_item = steady & (switches.lower == 0) & (np.bincount(column, a < 0, width) == 0)

        # The entries of the payers, and of the items, in rows that have one of each and no other blocked column.
        pays = (steady & (np.bincount(column, minlength=width) == 1))[column] & (a * self.profit[column] > 0)
        pays &= ~blocked[column] | (a < 0)
        needs = blocked[column] & ~pays
        counts = (np.bincount(row, chosen, height) for chosen in (pays, needs, needs & is_item[column]))
        paid = np.all([count == 1 for count in counts], axis=0)
        pays, needs = pays & paid[row], needs & paid[row]
        is_item[column[paid[row] & ~needs]] = False
        self.columns = np.flatnonzero(is_item)
        self.held = np.setdiff1d(np.flatnonzero(~is_item), column[pays])

        #: For each paid row: its item's place among the items, the item's entry, and the payer's.
        self.paid_for, self.need, relief = np.searchsorted(self.columns, column[needs]), a[needs], -a[pays]
        payer = column[pays]
        #: The price of a unit of room, the least and the most that can be bought, and its step, or 0.
        self.price, self.lot = -self.profit[payer] / relief, np.abs(relief) * switches.integer[payer]
        self.least, self.most = np.sort(relief * np.array([switches.lower[payer], switches.upper[payer]]), axis=0)
        self.paid, self.held_use = paid, rows[:, self.held]
        shared = rows[~paid][:, self.columns]
        self.blocks = switches.blocks[self.columns]
        #: Each item's only switch, or -1.
        self.switch = np.where(
            np.diff(self.blocks.indptr) == 1, np.append(self.blocks.indices, 0)[self.blocks.indptr[:-1]], -1
        )
        #: Whether the items are few enough for dense arrays. Only then is a reply built or improved greedily.
        self.greedy = 0 < max(shared.shape[0], 1) * len(self.columns) * max(self.blocks.shape) <= MOST_COMPARED
        self.use = shared.toarray() if self.greedy else np.zeros((0, len(self.columns)))
        self.blocks = self.blocks.toarray() if self.greedy else sparse.csr_array(self.blocks)


class Knapsack:
    """The items' problem while the other columns are held at their values in a feasible u."""

    def __init__(self, items: Items, u: Array) -> None:
        switches, held = items.switches, u[items.held]
        self._items, self._profit, self._whole = items, items.profit[items.columns], switches.integer[items.columns]
        room = switches.room - items.held_use @ held
        self._own_room, self._room = room[items.paid], np.maximum(room[~items.paid], 0)[: len(items.use)]
        idle = self._payments(np.zeros(len(self._profit)))
        self._idle = np.bincount(items.paid_for, idle, len(self._profit))
        #: The cost with no item, as weights on t, and what each switch adds to it by blocking held columns.
        self.base = switches.offset + held @ switches.cost[items.held]
        self.base[0] += idle.sum()
        blocks = switches.blocks[items.held]
        self.base_gains = _lost(items.profit[items.held] * held, np.diff(blocks.indptr) == 1) @ blocks
        #: The most of each item that fits alone, or 0 if that earns nothing, and what it earns.
        self._upper = self._most_alone()
        self._upper *= self.earnings(self._upper) > 0
        self._value = self.earnings(self._upper)
        self._rate = self._value / np.where(self._upper > 0, self._upper, 1.0)
        self._bulk = (items.use / np.maximum(self._room, 1e-100)[:, None]).sum(axis=0) + 1e-100
        self._by_rate = np.argsort(-self._rate / self._bulk)

    def _most_alone(self) -> Array:
        items = self._items
        with np.errstate(divide="ignore", invalid="ignore"):
            most = np.where(items.use > 0, self._room[:, None] / items.use, np.inf).min(axis=0, initial=np.inf)
        np.minimum.at(most, items.paid_for, (self._own_room + items.most) / items.need)
        most = np.minimum(most, items.switches.upper[items.columns])
        return np.nan_to_num(rounded_inward(most, most, self._whole)[1], posinf=0.0).clip(0)

    def _payments(self, u: Array) -> Array:
        """What each payer costs, when it buys no more room than its item needs."""
        items = self._items
        bought, lot = np.maximum(items.need * u[items.paid_for] - self._own_room, items.least), items.lot
        if lot.any():
            bought = np.where(lot, lot * np.ceil(bought / np.where(lot, lot, 1.0) - FEASIBLE), bought)
        return items.price * bought

    def earnings(self, u: Array) -> Array:
        """Each item's profit, less what its payers cost on its account."""
        if not len(self._own_room):
            return self._profit * u
        return self._profit * u + self._idle - np.bincount(self._items.paid_for, self._payments(u), len(u))

    def reply(self, closed: Array) -> Array:
        """Good items against fractional switches: take them by remaining profit for their bulk, while any fits."""
        open_share = 1 + 1e-6 - self._items.blocks @ closed
        order = np.argsort(-self._rate * open_share / self._bulk)
        return self._filled(np.zeros(len(order)), order[open_share[order] >= 0])

    def plane(self, u: Array, closed: Array) -> tuple[float, Array]:
        """What these items earn, and the most of that which each switch can take. Both are improved for ``closed``."""
        items, earnings = self._items, self.earnings(u)
        u = u * (earnings > 0)
        if items.greedy:
            order = self._by_rate[(items.blocks @ closed <= 1)[self._by_rate]]  # one blocked twice would count twice
            fuller = self._filled(u, order)
            u = np.where(self.earnings(fuller) > earnings.clip(0), fuller, u)
        earnings = self.earnings(u)
        gains = earnings @ items.blocks
        if items.greedy:
            self._lift(gains, u, closed)
        return float(earnings.sum()), gains + self.base_gains

    def _filled(self, u: Array, order: Array) -> Array:
        """Add as much as fits of each item, in this order."""
        u, use, wanted = u.copy(), self._items.use[:, order], np.maximum(self._upper - u, 0)[order]
        room = self._room - self._items.use @ u + ROUNDING * self._room
        fitting = int((np.cumsum(use * wanted, axis=1) <= room[:, None]).all(axis=0).sum())
        u[order[:fitting]] += wanted[:fitting]
        room = room - use[:, :fitting] @ wanted[:fitting]
        least = use * np.where(self._whole[order], 1.0, FEASIBLE)
        while (fits := (least[:, fitting:] <= room[:, None]).all(axis=0) & (wanted[fitting:] > 0)).any():
            k = fitting + int(fits.argmax())
            amount = min((room[use[:, k] > 0] / use[use[:, k] > 0, k]).min(initial=np.inf), wanted[k])
            amount = np.floor(amount) if self._whole[order[k]] else amount
            u[order[k]] += amount
            room, fitting = room - amount * use[:, k], k + 1
        return u

    def _lift(self, gains: Array, u: Array, closed: Array) -> None:
        """If item a is blocked, an idle item b that takes no more room can stand in, unless it is blocked too.

        So at least value[b] * (closed[a] - closed[b]) is earned back. Each a and each b is in one such pair.
        """
        use, switch = self._items.use, self._items.switch
        shut, spare, size = closed[switch], (u == 0) & (switch >= 0) & (self._upper > 0), use * self._upper
        for a in np.flatnonzero((u > 0) & (switch >= 0) & (shut > 1e-3)).tolist():
            benefit = self._value * (shut[a] - shut) * (spare & (size <= use[:, a, None] * u[a]).all(axis=0))
            if benefit[b := benefit.argmax()] > 0:
                gains[switch[a]] -= self._value[b]
                gains[switch[b]] += self._value[b]
                spare[b] = False


def _lost(profits: Array, one_switch: Array) -> Array:
    """The most profit that a switch takes from each column. A saving counts only where it cannot be counted twice."""
    return np.where(one_switch, profits, np.maximum(profits, 0))
