"""Sort the columns of an interdicted follower into items, their payers, and the rest, which are held.

In the variables u of `Switches`, with profit = -cost:

- An *item* has the lower bound 0, a cost that x does not change, and no negative entry, so it only takes room.
- A *payer* has such a cost too, and stands in one row, in which it buys room: a fixed charge, or the excess in a
  robust counterpart. That *paid row* has no other payer, and just one other blocked column, which is an item.
- Every other column is *held* at its value in some reply.

A paid row reads  need * u + (held columns) - relief * e <= room,  for its item u and its payer e. With the held
columns fixed, the cheapest e is a function of u, and its payment falls with u (Beck, Ljubic and Schmidt, 2023). What
is left is a knapsack problem in the items, over the rows that are not paid.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._proofs.integer.switches import Switches

#: Items are compared in pairs, row by row, up to this many numbers.
MOST_COMPARED = 20_000_000


class Items:
    """The sorted columns, and the data of the knapsack problem that does not depend on the held values."""

    def __init__(self, switches: Switches) -> None:
        self.switches = switches
        #: For every column, its profit where that is constant.
        self.profit = -switches.cost[:, [0]].toarray().ravel()
        entries = switches.rows.tocoo()
        is_item, self.paid, pays, needs = _sorted_columns(switches, entries, self.profit)
        payer = entries.col[pays]
        #: The columns of the items and of the held variables, and the held ones' entries in all the rows.
        self.columns = np.flatnonzero(is_item)
        self.held = np.setdiff1d(np.flatnonzero(~is_item), payer)
        self.held_use = switches.rows[:, self.held]

        #: For each paid row: its item's place among the items, and that item's entry.
        self.paid_for = np.searchsorted(self.columns, entries.col[needs])
        self.need = entries.data[needs]
        #: The price of a unit of its room, the step in which room is bought or 0, and the least and most that can be.
        relief = -entries.data[pays]
        self.price = -self.profit[payer] / relief
        self.lot = np.abs(relief) * switches.integer[payer]
        self.least, self.most = np.sort(relief * np.array([switches.lower[payer], switches.upper[payer]]), axis=0)

        blocks = sparse.csr_array(switches.blocks[self.columns])
        #: Each item's only switch, or -1.
        self.switch = np.where(np.diff(blocks.indptr) == 1, np.append(blocks.indices, 0)[blocks.indptr[:-1]], -1)
        shared = switches.rows[~self.paid][:, self.columns]
        #: Whether the items are few enough for dense arrays. Only then is a reply built or improved greedily.
        self.greedy = 0 < max(shared.shape[0], 1) * len(self.columns) * max(blocks.shape) <= MOST_COMPARED
        #: What each item takes from the rows that are not paid, and which switches block it.
        self.use = shared.toarray() if self.greedy else np.zeros((0, len(self.columns)))
        self.blocks = blocks.toarray() if self.greedy else blocks


def _sorted_columns(switches: Switches, entries: sparse.coo_array, profit: Array) -> tuple[Array, Array, Array, Array]:
    """Which columns are items and which rows are paid, and which entries are those rows' payers' and items'."""
    height, width = entries.shape
    row, column, a = entries.row, entries.col, entries.data
    steady = np.diff(switches.cost[:, 1:].indptr) == 0
    blocked = np.diff(switches.blocks.indptr) > 0
    is_item = steady & (switches.lower == 0) & (np.bincount(column, a < 0, width) == 0)

    # A payer trades room against profit. A blocked column that earns is an item, and not a payer that sells room.
    in_one_row = np.bincount(column, minlength=width) == 1
    pays = (steady & in_one_row)[column] & (a * profit[column] > 0) & (~blocked[column] | (a < 0))
    needs = blocked[column] & ~pays

    def once(chosen: Array) -> Array:
        return np.bincount(row, chosen, height) == 1

    paid = once(pays) & once(needs) & once(needs & is_item[column])
    is_item[column[paid[row] & ~needs]] = False  # the others in a paid row would change what the item must pay
    return is_item, paid, pays & paid[row], needs & paid[row]
