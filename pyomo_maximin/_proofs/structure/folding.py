"""Rows in one y, such as ``y <= 1 - lost``, as bounds on that y. They can be most of an LP's rows."""

import numpy as np

from pyomo_maximin._engines.highs.lp import Highs, Solution
from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import NEGLIGIBLE
from pyomo_maximin._run.clock import Clock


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


class FoldedLP:
    """An inner LP's rows on a warm HiGHS instance, for a tree that solves it thousands of times and needs no duals."""

    def __init__(self, inner: Inner, clock: Clock) -> None:
        self._inner, self._lp = inner, Highs(clock)
        self._rows, self._bounds = Folding(inner.matrix(np.eye(1, len(inner.offset))[0])), (inner.lower, inner.upper)

    @property
    def resolution(self) -> float:
        """The least difference in a cost that the last solve was sure to notice."""
        return NEGLIGIBLE / self._lp.cost_scale

    def solve(self, t: Array, cost: Array) -> Solution:
        """Minimise these costs over the rows at t."""
        inner, lp, shift = self._inner, self._lp, self._inner.shift @ t
        if len(inner.varying):
            self._rows = Folding(inner.matrix(t))
        bounds, sides = self._rows.fold((inner.lower, inner.upper), (inner.row_lower - shift, inner.row_upper - shift))
        if len(inner.varying) or not lp.loaded:
            lp.load(cost, bounds, self._rows.matrix.tocsc(), sides)
            lp.set(simplex_dual_edge_weight_strategy=1)  # Devex: exact weights cost more than the few pivots ahead
        else:
            moved = np.flatnonzero((bounds[0] != self._bounds[0]) | (bounds[1] != self._bounds[1]))
            lp.change_bounds(moved, bounds[0][moved], bounds[1][moved])
            lp.change_row_bounds(*sides)
            lp.change_costs(cost)
        self._bounds = bounds
        return lp.solve()
