"""Bound propagation at a node: bounds on the rows from the box of the columns, and on the integers from the rows.

A row's key is a sum of the columns' keys with positive weights, since a_ij z_j is |a_ij| times z_j or times -z_j. So

    most[row key] = weights @ limits[column keys],      least[row key] = -most[its opposite],
    room = limits[row key] - least[row key],

and a column's key with the weight a in that row can be at most room / a above its least value.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import INTEGRAL, NEGLIGIBLE, ROUNDING
from pyomo_maximin._proofs.free_sets.space import Space

#: Stands for an infinite limit in sums, where infinity times 0 would be undefined.
_VAST = 1e30
#: A range beyond this is not narrowed, because its rounding error could reach a whole unit.
_FAR = 1e9
#: A matrix is faster dense if it has at most so many entries, whatever its zeros, or if this share is not 0.
_SMALL, _DENSE_SHARE = 20_000, 0.25


class Propagator:
    """One pass of the propagation, over the keys of a space."""

    def __init__(self, space: Space) -> None:
        self._size = size = space.size
        rising, falling = sparse.csr_array(np.maximum(space.matrix, 0)), sparse.csr_array(np.maximum(-space.matrix, 0))
        weights = sparse.block_array([[rising, falling], [falling, rising]], format="csr")
        self._weights = weights.toarray() if np.prod(weights.shape) <= _SMALL else weights
        #: The key of each column of the weights, and that of each row.
        columns, rows = np.split(np.arange(size), [space.width])
        self._columns, self._rows = np.append(columns, columns + size), np.append(rows, rows + size)

        # Only the rows that have limits from the start narrow the integers. A branch's own row seldom does.
        self._limited = np.flatnonzero(space.limits[self._rows] < np.inf)
        usable = sparse.csc_array(weights[self._limited])
        chosen = np.flatnonzero(np.tile(space.integer, 2) & (np.diff(usable.indptr) > 0))
        #: The keys of the integers in those rows, and their weights there.
        self._integers, self._usable = self._columns[chosen], usable[:, chosen]
        is_dense = self._usable.nnz > _DENSE_SHARE * np.prod(self._usable.shape)
        self._dense = self._usable.T.toarray() if is_dense else None

    def narrow(self, limits: Array) -> Array | None:
        """Narrow the integers' limits in place. Returns the most that each key can be, or None if no point is left."""
        size, reach = self._size, limits.copy()
        most = self._weights @ np.minimum(limits[self._columns], _VAST)
        reach[self._rows] = np.minimum(limits[self._rows], most)
        if (reach[:size] + reach[size:] < -NEGLIGIBLE - ROUNDING * np.abs(reach[:size])).any():
            return None
        if len(self._integers):
            least = -most[self._limited - len(most) // 2]  # the opposite row: a negative index counts from the end
            room = np.maximum(limits[self._rows[self._limited]] - least, 0) + NEGLIGIBLE + ROUNDING * np.abs(least)
            keys, shares = self._largest_shares(1 / room, limits)
            narrowed = np.floor(1 / shares + INTEGRAL) - np.minimum(limits[keys - size], _VAST)
            reach[keys] = limits[keys] = np.minimum(limits[keys], np.where(shares * _FAR > 1, narrowed, np.inf))
        return reach

    def _largest_shares(self, inverse_room: Array, limits: Array) -> tuple[Array, Array]:
        """The integers' keys, perhaps without the fixed ones, and for each the largest a / room over its rows."""
        keys, usable = self._integers, self._usable
        if self._dense is None:
            return keys, np.maximum.reduceat(usable.data * inverse_room[usable.indices], usable.indptr[:-1])
        free = (limits[keys] + limits[keys - self._size] > 0).nonzero()[0]
        return keys[free], (self._dense[free] * inverse_room).max(axis=1)
