"""Bounds on the rows from the box of the columns, and on the integers from the rows."""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import INTEGRAL, NEGLIGIBLE, ROUNDING
from pyomo_maximin._proofs.free_sets.space import Space

#: Stands for an infinite limit in sums, where infinity times 0 would be undefined.
_VAST = 1e30
#: A range beyond this is not narrowed, because its rounding error could reach a whole unit.
_FAR = 1e9
#: A matrix with at most so many entries is faster dense, whatever its zeros.
_SMALL = 20_000


class Propagator:
    """Each row's key is a sum of the columns' keys with positive weights: a_ij z_j, or |a_ij| (-z_j)."""

    def __init__(self, space: Space) -> None:
        n, size = space.width, space.size
        rising, falling = sparse.csr_array(np.maximum(space.matrix, 0)), sparse.csr_array(np.maximum(-space.matrix, 0))
        weights = sparse.block_array([[rising, falling], [falling, rising]], format="csr")
        self._weights, self._size = weights.toarray() if np.prod(weights.shape) <= _SMALL else weights, size
        self._columns, self._rows = (np.append(half, half + size) for half in np.split(np.arange(size), [n]))
        # Only the rows that have limits from the start narrow the integers. A branch's own row seldom does.
        self._limited = np.flatnonzero(space.limits[self._rows] < np.inf)
        usable = sparse.csc_array(weights[self._limited])
        chosen = np.flatnonzero(np.tile(space.integer, 2) & (np.diff(usable.indptr) > 0))
        self._integers, self._usable = self._columns[chosen], usable[:, chosen]
        self._dense = self._usable.T.toarray() if self._usable.nnz > np.prod(self._usable.shape) / 4 else None

    def narrow(self, limits: Array) -> Array | None:
        """Narrow the integers' limits in place. Returns the most that each key can be, or None if no point is left.

        A row's room is its limit less its least value. A column with weight a can rise by at most room / a.
        """
        size, reach = self._size, limits.copy()
        most = self._weights @ np.minimum(limits[self._columns], _VAST)
        reach[self._rows] = np.minimum(limits[self._rows], most)
        if (reach[:size] + reach[size:] < -NEGLIGIBLE - ROUNDING * np.abs(reach[:size])).any():
            return None
        if len(self._integers):
            negated_least = most[self._limited - len(most) // 2]  # a negative index counts from the end
            room = np.maximum(limits[self._rows[self._limited]] + negated_least, 0)
            scarcity = 1 / (room + NEGLIGIBLE + ROUNDING * np.abs(negated_least))
            keys, usable = self._integers, self._usable
            if self._dense is None:
                shares = np.maximum.reduceat(usable.data * scarcity[usable.indices], usable.indptr[:-1])
            else:
                free = (limits[keys] + limits[keys - size] > 0).nonzero()[0]
                keys, shares = keys[free], (self._dense[free] * scarcity).max(axis=1)
            narrowed = np.floor(1 / shares + INTEGRAL) - np.minimum(limits[keys - size], _VAST)
            reach[keys] = limits[keys] = np.minimum(limits[keys], np.where(shares * _FAR > 1, narrowed, np.inf))
        return reach
