"""Which y, rows and x of a bilevel problem lie together.

The y that equations tie to each other form a block, such as one hour's network or one group's path. Inequalities,
such as ramps, tie blocks more loosely.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._program.arrays import Array, Sparse, scaled
from pyomo_maximin._program.graphs import diagonal_blocks
from pyomo_maximin._program.point import Point
from pyomo_maximin._proofs.leader_forms import pieces_of

#: A larger block is split.
_LARGEST_BLOCK = 1000
#: The least length of a path through an inequality, where one through an equation has length 1.
_FAR = 1e7


class Regions:
    """The blocks of the keeper's follower, and the neighbourhoods that grow from them."""

    def __init__(self, keeper: Keeper) -> None:
        pieces = pieces_of(keeper)
        self._kkt, inner = pieces.kkt, pieces.kkt.program.inner
        height, width, count = len(inner.row_lower), len(inner.lower), len(inner.entry_row)
        #: The leader's own free x.
        self.own = pieces.decisions.outer.free
        #: The pattern of the inner matrix.
        self.links = sparse.csr_array((np.ones(count), (inner.entry_row, inner.entry_column)), (height, width))
        of_column = sparse.csr_array((np.ones(count), (inner.entry_column, np.arange(count))), (width, count))
        terms = abs(inner.cost) + of_column @ abs(inner.entries) + self.links.T @ abs(inner.shift)
        #: For each of those x, the y in whose cost or rows it stands by itself, as a CSR matrix of ones.
        self.entered = sparse.csr_array(1.0 * (scaled(terms[:, 1 : len(self.own) + 1], columns=self.own) > 0).T)
        self._equations = inner.row_lower == inner.row_upper
        tied = self._equations[inner.entry_row]
        #: Each y's block.
        self.block = diagonal_blocks(inner.entry_row[tied], inner.entry_column[tied], (height, width))[2]

    def around(self, seed: int, point: Point, size: int, random: np.random.Generator) -> Array:
        """About ``size`` y near one that this x enters, in whole blocks if it can. Active rows are crossed first."""
        from scipy.sparse.csgraph import dijkstra  # slow to import

        active, width = np.minimum(*point.row_slacks) == 0, len(self.block)
        lengths = np.where(self._equations, 1.0, _FAR * random.uniform(1, 2, len(active)) * np.where(active, 1, 3))
        start = random.choice(self.entered[[seed]].indices)
        distances = np.minimum(dijkstra(self._graph(lengths), directed=False, indices=start)[:width], 1e300)
        order = np.lexsort((random.permutation(width)[self.block], distances))
        ends = np.append(1 + np.flatnonzero(np.diff(self.block[order])), width)
        whole = ends[ends <= max(size, min(ends[0], _LARGEST_BLOCK))]
        return np.isin(np.arange(width), order[: whole[-1] if len(whole) else size])

    def block_of_columns(self) -> Array:
        """For each column of the KKT form, one of the blocks that it belongs to, or -1."""
        kkt, leader = self._kkt, self._kkt.program.leader
        assert leader is not None
        blocks, x, of_row = np.full(len(kkt.form.lower), -1), kkt.form.columns["x"], self._first_block(self.links)
        blocks[x], blocks[kkt.y] = self._first_block(self.entered), self.block
        blocks[x[leader.copies[:, 0]]] = self.block[leader.copies[:, 1]]
        blocks[x[leader.prices[:, 0]]] = of_row[leader.prices[:, 1]]
        blocks[kkt.rows.multiplier], blocks[kkt.bounds.multiplier] = (
            of_row[kkt.rows.owner],
            self.block[kkt.bounds.owner],
        )
        return blocks

    def _first_block(self, pattern: Sparse) -> Array:
        blocks, held = np.full(pattern.shape[0], -1), np.diff(pattern.indptr) > 0
        blocks[held] = self.block[pattern.indices[pattern.indptr[:-1][held]]]
        return blocks

    def _graph(self, lengths: Array) -> Sparse:
        """The y and then the rows as nodes. A row of length 0 joins none."""
        links, size = sparse.coo_array(self.links[lengths > 0]), sum(self.links.shape)
        rows = np.flatnonzero(lengths > 0)[links.row]
        ends = (self.links.shape[1] + rows).astype(np.int32), links.col.astype(np.int32)
        return sparse.csr_matrix((lengths[rows], ends), (size, size))
