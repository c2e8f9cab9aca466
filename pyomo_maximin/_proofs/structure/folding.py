"""Rows in one y, such as ``y <= 1 - lost``, as bounds on that y. They can be most of an LP's rows."""

import numpy as np

from pyomo_maximin._program.arrays import Bounds, Sparse


class Folding:
    """Splits a matrix's rows into those with one nonzero, and the ``kept`` ones."""

    def __init__(self, matrix: Sparse) -> None:
        rows = matrix.tocsr(copy=True)
        rows.eliminate_zeros()
        self.kept = np.diff(rows.indptr) != 1
        self.matrix, self._single = rows[self.kept], np.flatnonzero(~self.kept)
        self._column, self._entry = rows.indices[rows.indptr[self._single]], rows.data[rows.indptr[self._single]]

    def fold(self, bounds: Bounds, sides: Bounds) -> tuple[Bounds, Bounds]:
        """The bounds on y, narrowed by the rows in one y, and the sides of the kept rows."""
        lower, upper = bounds[0].copy(), bounds[1].copy()
        ends = sides[0][self._single] / self._entry, sides[1][self._single] / self._entry
        np.maximum.at(lower, self._column, np.minimum(*ends))
        np.minimum.at(upper, self._column, np.maximum(*ends))
        return (lower, upper), (sides[0][self.kept], sides[1][self.kept])
