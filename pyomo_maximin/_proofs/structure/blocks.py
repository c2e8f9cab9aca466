"""The independent blocks of an inner problem: sets of rows and columns that share no entry with the rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.program import Inner


class Runs:
    """Consecutive runs of items, one for each owner, with these lengths."""

    def __init__(self, lengths: Array) -> None:
        self.lengths, self.starts = lengths, np.append(0, np.cumsum(lengths))
        self.owner = np.repeat(np.arange(len(lengths)), lengths)

    def pick(self, owners: Array) -> tuple["Runs", Array]:
        """The runs of these owners, who may repeat, and where each of their items stands here."""
        picked = Runs(self.lengths[owners])
        return picked, np.arange(picked.starts[-1]) + (self.starts[owners] - picked.starts[:-1])[picked.owner]

    def sums(self, values: Array) -> Array:
        """Each owner's total."""
        return np.bincount(self.owner, values, len(self.lengths))


class Copies(NamedTuple):
    """Copies of blocks side by side, as one LP in which each has terms of its own, its *links*."""

    inner: Inner
    rows: Runs
    columns: Runs
    links: Runs
    #: The move that each link stands for. Link k is term 1 + k.
    move: Array


def label_blocks(inner: Inner) -> tuple[int, Array, Array]:
    """The number of blocks, each row's block and each column's."""
    from scipy.sparse.csgraph import connected_components

    height, size = len(inner.row_lower), len(inner.row_lower) + len(inner.lower)
    ends = inner.entry_row, height + inner.entry_column
    count, labels = connected_components(sparse.csr_matrix((np.ones(len(ends[0])), ends), (size, size)), directed=False)
    return count, labels[:height], labels[height:]


def part_of(inner: Inner, rows: Array, columns: Array) -> Inner:
    """The problem in these rows and columns, in the order given. The columns must have no entry in other rows."""
    place = np.zeros(len(inner.row_lower), int)
    place[rows] = np.arange(len(rows))
    runs, entries = Runs(np.bincount(inner.entry_column, minlength=len(inner.lower))).pick(columns)
    return replace(
        _selected(inner, rows, columns, entries), entry_row=place[inner.entry_row[entries]], entry_column=runs.owner
    )


def _selected(inner: Inner, rows: Array, columns: Array, entries: Array) -> Inner:
    """The data of these rows, columns and entries. The caller says where the entries stand."""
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
    """The blocks of a problem whose terms are (1, moves), sorted so that copies of any are quick to make."""

    def __init__(self, inner: Inner) -> None:
        self.count, self.of_row, self.of_column = label_blocks(inner)
        inner = part_of(inner, np.argsort(self.of_row, kind="stable"), np.argsort(self.of_column, kind="stable"))
        self._rows, self._columns = (
            Runs(np.bincount(of, minlength=self.count)) for of in (self.of_row, self.of_column)
        )
        self._entries = Runs(np.bincount(self._columns.owner[inner.entry_column], minlength=self.count))
        #: Each block's rows, columns and entries.
        self.sizes = self._rows.lengths + self._columns.lengths + self._entries.lengths
        # A link is a block with a move that enters it, and has the key block * terms + term.
        terms = np.int64(len(inner.offset))
        data = {"shift": self._rows, "cost": self._columns, "entries": self._entries}
        keys = {
            name: _owners(getattr(inner, name), runs) * terms + getattr(inner, name).indices
            for name, runs in data.items()
        }
        links = np.unique(np.concatenate(list(keys.values())))
        links = links[links % terms > 0]
        self.links, self.move = Runs(np.bincount(links // terms, minlength=self.count)), links % terms - 1
        # Within its block, each datum refers to a link by its place among that block's links.
        places = {
            name: (key % terms > 0) * (1 + np.searchsorted(links, key) - self.links.starts[key // terms])
            for name, key in keys.items()
        }
        self._inner = _with_terms(inner, places, int(terms))

    def copies(self, blocks: Array) -> Copies:
        """A copy of each of these blocks, which may repeat."""
        (rows, i), (columns, j), (entries, e), (links, k) = (
            runs.pick(blocks) for runs in (self._rows, self._columns, self._entries, self.links)
        )
        inner = replace(
            _selected(self._inner, i, j, e),
            entry_row=self._inner.entry_row[e] + (rows.starts[:-1] - self._rows.starts[blocks])[entries.owner],
            entry_column=self._inner.entry_column[e]
            + (columns.starts[:-1] - self._columns.starts[blocks])[entries.owner],
        )
        terms = {}
        for name, runs in ("shift", rows), ("cost", columns), ("entries", entries):
            data = getattr(inner, name)
            terms[name] = data.indices + (data.indices > 0) * links.starts[_owners(data, runs)]
        return Copies(_with_terms(inner, terms, 1 + len(k)), rows, columns, links, self.move[k])


def _owners(data: Sparse, runs: Runs) -> Array:
    """The owner of each nonzero of a CSR matrix whose rows are the items of these runs."""
    return np.repeat(runs.owner, np.diff(data.indptr))


def _with_terms(inner: Inner, terms: dict[str, Array], count: int) -> Inner:
    """The problem without its offset, on ``count`` terms, with a new term for each nonzero of its data."""

    def renumbered(name: str) -> Sparse:
        data = getattr(inner, name)
        return sparse.csr_array((data.data, terms[name], data.indptr), shape=(data.shape[0], count))

    return replace(
        inner, offset=np.zeros(count), shift=renumbered("shift"), cost=renumbered("cost"), entries=renumbered("entries")
    )
