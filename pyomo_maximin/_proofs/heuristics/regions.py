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
#: An inequality with room is this many times as long as an active one.
_INACTIVE = 3


class Regions:
    """The blocks of the keeper's follower, and the neighbourhoods that grow from them."""

    def __init__(self, keeper: Keeper) -> None:
        pieces = pieces_of(keeper)
        self._kkt, inner = pieces.kkt, pieces.kkt.program.inner
        height, width, count = len(inner.row_lower), len(inner.lower), len(inner.entry_row)
        own = pieces.decisions.outer.free
        #: The pattern of the inner matrix.
        self.links = sparse.csr_array((np.ones(count), (inner.entry_row, inner.entry_column)), (height, width))
        of_column = sparse.csr_array((np.ones(count), (inner.entry_column, np.arange(count))), (width, count))
        terms = abs(inner.cost) + of_column @ abs(inner.entries) + self.links.T @ abs(inner.shift)
        #: For each free x of the leader's own, the y in whose cost or rows it stands outside any nonlinear term,
        #: as a CSR matrix of ones, and whether there is such a y.
        self.entered = sparse.csr_array(1.0 * (scaled(terms[:, 1 : len(own) + 1], columns=own) > 0).T)
        self.enters = np.diff(self.entered.indptr) > 0
        self._equations = inner.row_lower == inner.row_upper
        tied = self._equations[inner.entry_row]
        #: Each y's block.
        self.block = diagonal_blocks(inner.entry_row[tied], inner.entry_column[tied], (height, width))[2]

    def around(self, seed: int, point: Point, size: int, random: np.random.Generator) -> Array:
        """Choose about ``size`` y, the nearest to a random one that the x ``seed`` enters. Returns them as a mask.

        It takes whole blocks if it can, and crosses the inequalities that are active at the point before the others.
        """
        from scipy.sparse.csgraph import dijkstra  # slow to import

        width = len(self.block)
        active = np.minimum(*point.row_slacks) == 0
        across = _FAR * random.uniform(1, 2, len(active)) * np.where(active, 1, _INACTIVE)
        lengths = np.where(self._equations, 1.0, across)
        start = random.choice(self.entered[[seed]].indices)
        distances = np.minimum(dijkstra(self._graph(lengths), directed=False, indices=start)[:width], 1e300)
        order = np.lexsort((random.permutation(width)[self.block], distances))
        block_ends = np.append(1 + np.flatnonzero(np.diff(self.block[order])), width)
        fitting = block_ends[block_ends <= max(size, min(block_ends[0], _LARGEST_BLOCK))]
        return np.isin(np.arange(width), order[: fitting[-1] if len(fitting) else size])

    def block_of_columns(self) -> Array:
        """For each column of the KKT form, one of the blocks that it belongs to, or -1."""
        kkt, leader = self._kkt, self._kkt.program.leader
        assert leader is not None
        x, of_row = kkt.form.columns["x"], self._first_block(self.links)
        blocks = np.full(len(kkt.form.lower), -1)
        blocks[x] = self._first_block(self.entered)
        blocks[kkt.y] = self.block
        blocks[x[leader.copies[:, 0]]] = self.block[leader.copies[:, 1]]
        blocks[x[leader.prices[:, 0]]] = of_row[leader.prices[:, 1]]
        blocks[kkt.rows.multiplier] = of_row[kkt.rows.owner]
        blocks[kkt.bounds.multiplier] = self.block[kkt.bounds.owner]
        return blocks

    def _first_block(self, pattern: Sparse) -> Array:
        """For each row of a CSR matrix over the y, the block of its first y, or -1."""
        blocks, held = np.full(pattern.shape[0], -1), np.diff(pattern.indptr) > 0
        blocks[held] = self.block[pattern.indices[pattern.indptr[:-1][held]]]
        return blocks

    def _graph(self, lengths: Array) -> Sparse:
        """The graph whose nodes are the y and then the rows. An edge joins a row to each of its y, at its length."""
        links, size = self.links.tocoo(), sum(self.links.shape)
        ends = (self.links.shape[1] + links.row).astype(np.int32), links.col.astype(np.int32)
        return sparse.csr_matrix((lengths[links.row], ends), (size, size))
