"""Planes above Phi from the knapsack problem that is left of an interdicted follower (items.py).

Hold the other columns at their values in a feasible reply. Then any amounts u of the items that fit cost

    base @ t - sum over items i of earnings[i](u[i]),

where base is the cost with no item, and an item earns its profit less what its payers cost on its account. At any x,
the reply stays feasible once the blocked columns are put at rest (switches.py). So if no item's earnings are negative,

    Phi(x) <= base @ t - sum of earnings + sum over switches k of closed[k] * gain[k],

where gain[k] is what the columns that k blocks have earned. A column that two closed switches block counts twice,
which only raises the plane. Filling the knapsack further, and letting idle items stand in, both lower it.
"""

import numpy as np

from pyomo_maximin._program.arrays import Array, rounded_inward
from pyomo_maximin._program.tolerances import FEASIBLE, ROUNDING
from pyomo_maximin._proofs.integer.items import Items

#: In a greedy reply a blocked item keeps this share of its profit, so that it is taken last, but is taken.
_BLOCKED_SHARE = 1e-6
#: An item gets a stand-in if its switch is closed further than this.
_AJAR = 1e-3
#: Stands in for 0 in a divisor.
_TINY = 1e-100


class Knapsack:
    """The items' problem while the other columns are held at their values in a feasible u."""

    def __init__(self, items: Items, u: Array) -> None:
        switches, held = items.switches, u[items.held]
        self._items = items
        self._profit, self._whole = items.profit[items.columns], switches.integer[items.columns]
        room = switches.room - items.held_use @ held
        self._paid_room = room[items.paid]
        self._room = np.maximum(room[~items.paid], 0)[: len(items.use)]

        #: What each item's payers cost while it is 0.
        idle = self._payments(np.zeros(len(self._profit)))
        self._idle = np.bincount(items.paid_for, idle, len(self._profit))
        #: The cost with no item, as weights on t.
        self.base = switches.offset + held @ switches.cost[items.held]
        self.base[0] += idle.sum()
        # What each switch takes by blocking held columns. A saving counts only where it cannot be counted twice.
        blocks, profits = switches.blocks[items.held], items.profit[items.held] * held
        self._held_gains = np.where(np.diff(blocks.indptr) == 1, profits, np.maximum(profits, 0)) @ blocks

        #: The most of each item that fits alone, or 0 if that earns nothing, and what it earns in all and per unit.
        self._upper = self._most_alone()
        self._upper *= self._earnings(self._upper) > 0
        self._value = self._earnings(self._upper)
        self._rate = self._value / np.where(self._upper > 0, self._upper, 1.0)
        #: The shares of the rows' room that a unit of each item takes, added up.
        self._bulk = (items.use / np.maximum(self._room, _TINY)[:, None]).sum(axis=0) + _TINY
        self._by_rate = np.argsort(-self._rate / self._bulk)

    def reply(self, closed: Array) -> Array:
        """Good items against fractional switches: take them by remaining profit for their bulk, while any fits."""
        open_share = 1 + _BLOCKED_SHARE - self._items.blocks @ closed
        order = np.argsort(-self._rate * open_share / self._bulk)
        return self._filled(np.zeros(len(order)), order[open_share[order] >= 0])

    def plane(self, u: Array, closed: Array) -> tuple[float, Array]:
        """The sum of the earnings and each switch's gain, for items that fit, after improving them for ``closed``."""
        items = self._items
        earnings = self._earnings(u)
        u = u * (earnings > 0)
        if items.greedy:
            order = self._by_rate[(items.blocks @ closed <= 1)[self._by_rate]]  # one blocked twice would count twice
            fuller = self._filled(u, order)
            u = np.where(self._earnings(fuller) > earnings.clip(0), fuller, u)
        earnings = self._earnings(u)
        gains = earnings @ items.blocks
        if items.greedy:
            self._add_stand_ins(gains, u, closed)
        return float(earnings.sum()), gains + self._held_gains

    def _most_alone(self) -> Array:
        """The most of each item that its bound, its payers and the shared rows allow. It is 0 if nothing limits it."""
        items = self._items
        with np.errstate(divide="ignore", invalid="ignore"):
            most = np.where(items.use > 0, self._room[:, None] / items.use, np.inf).min(axis=0, initial=np.inf)
        np.minimum.at(most, items.paid_for, (self._paid_room + items.most) / items.need)
        most = np.minimum(most, items.switches.upper[items.columns])
        return np.nan_to_num(rounded_inward(most, most, self._whole)[1], posinf=0.0).clip(0)

    def _payments(self, u: Array) -> Array:
        """What each payer costs:  price * max(need * u - room, least),  with the amount rounded up to whole lots."""
        items, lot = self._items, self._items.lot
        bought = np.maximum(items.need * u[items.paid_for] - self._paid_room, items.least)
        if lot.any():
            bought = np.where(lot, lot * np.ceil(bought / np.where(lot, lot, 1.0) - FEASIBLE), bought)
        return items.price * bought

    def _earnings(self, u: Array) -> Array:
        """Each item's profit, less what its payers cost on its account."""
        if not len(self._paid_room):
            return self._profit * u
        return self._profit * u + self._idle - np.bincount(self._items.paid_for, self._payments(u), len(u))

    def _filled(self, u: Array, order: Array) -> Array:
        """The items u, with as much added of each as fits, in this order."""
        use, wanted = self._items.use[:, order], np.maximum(self._upper - u, 0)[order]
        room = self._room - self._items.use @ u + ROUNDING * self._room
        # The first items fit whole, and are added at once.
        done = int((np.cumsum(use * wanted, axis=1) <= room[:, None]).all(axis=0).sum())
        u = u.copy()
        u[order[:done]] += wanted[:done]
        room = room - use[:, :done] @ wanted[:done]
        least_use = use * np.where(self._whole[order], 1.0, FEASIBLE)
        while (fits := (least_use[:, done:] <= room[:, None]).all(axis=0) & (wanted[done:] > 0)).any():
            k = done + int(fits.argmax())
            used = use[:, k] > 0
            amount = min((room[used] / use[used, k]).min(initial=np.inf), wanted[k])
            amount = np.floor(amount) if self._whole[order[k]] else amount
            u[order[k]] += amount
            room = room - amount * use[:, k]
            done = k + 1
        return u

    def _add_stand_ins(self, gains: Array, u: Array, closed: Array) -> None:
        """Lift the plane's gains in place: if item a is blocked, an idle item b that takes no more room stands in.

        Unless b is blocked too, it earns value[b]. So at least  value[b] * (closed[a] - closed[b])  is earned back.
        Each of the two must have a single switch, and be in one such pair only.
        """
        use, switch = self._items.use, self._items.switch
        shut, size = closed[switch], use * self._upper
        spare = (u == 0) & (switch >= 0) & (self._upper > 0)
        for a in np.flatnonzero((u > 0) & (switch >= 0) & (shut > _AJAR)).tolist():
            fits = (size <= use[:, a, None] * u[a]).all(axis=0)
            benefit = self._value * (shut[a] - shut) * (spare & fits)
            if benefit[b := benefit.argmax()] > 0:
                gains[switch[a]] -= self._value[b]
                gains[switch[b]] += self._value[b]
                spare[b] = False
