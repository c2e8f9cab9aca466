"""The independent blocks of an inner problem: sets of rows and columns that share no entry with the rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse, entry_rows
from pyomo_maximin._program.graphs import diagonal_blocks
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.restriction import restricted_inner


class Runs:
    """Consecutive runs of items, one for each owner, with these lengths."""

    def __init__(self, lengths: Array) -> None:
        self.lengths, self.starts = lengths, np.append(0, np.cumsum(lengths))
        self.owner = np.repeat(np.arange(len(lengths)), lengths)

    @classmethod
    def of(cls, owners: Array, count: int) -> "Runs":
        """The runs of items with these owners, once they are sorted by owner."""
        return cls(np.bincount(owners, minlength=count))

    def pick(self, owners: Array) -> tuple["Runs", Array]:
        """The runs of these owners, who may repeat, and where each of their items stands here."""
        picked = Runs(self.lengths[owners])
        return picked, np.arange(picked.starts[-1]) + (self.starts[owners] - picked.starts[:-1])[picked.owner]

    def sums(self, values: Array) -> Array:
        """Each owner's total of these values, one for each item."""
        return np.bincount(self.owner, values, len(self.lengths))


class Copies(NamedTuple):
    """Copies of blocks side by side, as one LP. Each copy has a term of its own for each move that enters it."""

    inner: Inner
    #: Each copy's rows, columns and links.
    rows: Runs
    columns: Runs
    links: Runs
    #: The move that each link stands for. Link k is term 1 + k.
    move: Array


def label_blocks(inner: Inner) -> tuple[int, Array, Array]:
    """The number of blocks, each row's block and each column's."""
    return diagonal_blocks(inner.entry_row, inner.entry_column, (len(inner.row_lower), len(inner.lower)))


def _selected(inner: Inner, rows: Array, columns: Array, entries: Array) -> Inner:
    """The data of these rows, columns and entries, which may repeat. The caller says where the entries stand."""
    return replace(
        inner,
        cost=inner.cost[columns],
        lower=inner.lower[columns],
        upper=inner.upper[columns],
        integer=None if inner.integer is None else inner.integer[columns],
        entries=inner.entries[entries],
        shift=inner.shift[rows],
        row_lower=inner.row_lower[rows],
        row_upper=inner.row_upper[rows],
    )


class Blocks:
    """The blocks of a problem whose terms are (1, moves), sorted so that copies of any are quick to make.

    A *link* is a pair of a block and a move that enters it.
    """

    def __init__(self, inner: Inner) -> None:
        self.count, self.of_row, self.of_column = label_blocks(inner)
        inner = restricted_inner(
            inner, np.argsort(self.of_row, kind="stable"), np.argsort(self.of_column, kind="stable")
        )
        self._rows = Runs.of(self.of_row, self.count)
        self._columns = Runs.of(self.of_column, self.count)
        self._entries = Runs.of(self._columns.owner[inner.entry_column], self.count)
        #: Each block's number of rows, columns and entries together.
        self.sizes = self._rows.lengths + self._columns.lengths + self._entries.lengths

        # Each nonzero of the data has the key  block * size + term.  Those with a term above 0 are links.
        size, data = np.int64(len(inner.offset)), _data(inner, self._rows, self._columns, self._entries)
        keys = [block * size + matrix.indices for matrix, block in data]
        links = np.unique(np.concatenate(keys))
        links = links[links % size > 0]
        #: Each block's links, and each link's move.
        self.links, self.move = Runs.of(links // size, self.count), links % size - 1
        places = [np.searchsorted(links, key) - self.links.starts[key // size] for key in keys]
        #: The sorted problem, in which term 1 + k stands for the k-th link of each block.
        self._inner = _with_terms(inner, [1 + place for place in places], int(size))

    def copies(self, blocks: Array) -> Copies:
        """A copy of each of these blocks, which may repeat."""
        rows, old_row = self._rows.pick(blocks)
        columns, old_column = self._columns.pick(blocks)
        entries, old_entry = self._entries.pick(blocks)
        links, old_link = self.links.pick(blocks)
        rows_moved = rows.starts[:-1] - self._rows.starts[blocks]
        columns_moved = columns.starts[:-1] - self._columns.starts[blocks]
        inner = replace(
            _selected(self._inner, old_row, old_column, old_entry),
            entry_row=self._inner.entry_row[old_entry] + rows_moved[entries.owner],
            entry_column=self._inner.entry_column[old_entry] + columns_moved[entries.owner],
        )
        terms = [matrix.indices + links.starts[copy] for matrix, copy in _data(inner, rows, columns, entries)]
        return Copies(_with_terms(inner, terms, 1 + len(old_link)), rows, columns, links, self.move[old_link])


def _data(inner: Inner, rows: Runs, columns: Runs, entries: Runs) -> list[tuple[Sparse, Array]]:
    """The maps of the shifts, the costs and the entries, each with the block that owns each of its nonzeros."""
    maps = (inner.shift, rows), (inner.cost, columns), (inner.entries, entries)
    return [(matrix, runs.owner[entry_rows(matrix)]) for matrix, runs in maps]


def _with_terms(inner: Inner, terms: list[Array], size: int) -> Inner:
    """The problem without its offset, on ``size`` terms. The nonzeros of `_data` that x enters take new ``terms``."""
    shift, cost, entries = (
        sparse.csr_array((matrix.data, term * (matrix.indices > 0), matrix.indptr), shape=(matrix.shape[0], size))
        for matrix, term in zip((inner.shift, inner.cost, inner.entries), terms, strict=True)
    )
    return replace(inner, offset=np.zeros(size), shift=shift, cost=cost, entries=entries)
