"""Rows in one y, such as ``y <= 1 - lost``, as bounds on that y. They can be most of an LP's rows."""

import numpy as np

from pyomo_maximin._engines.highs.lp import Highs, Solution
from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import NEGLIGIBLE, ROUNDING
from pyomo_maximin._run.clock import Clock

#: HiGHS's number for Devex pricing. Exact edge weights cost more than the few pivots that a warm solve needs.
_DEVEX = 1


class Folding:
    """Splits a matrix's rows into those with one nonzero, and the ``kept`` ones, which make up ``matrix``."""

    def __init__(self, matrix: Sparse) -> None:
        rows = matrix.tocsr(copy=True)
        rows.data[np.abs(rows.data) <= ROUNDING] = 0.0  # as HiGHS takes it: such an entry is what a cancellation left
        rows.eliminate_zeros()
        self.kept = np.diff(rows.indptr) != 1
        self.matrix, self._single = rows[self.kept], np.flatnonzero(~self.kept)
        only_entry = rows.indptr[self._single]
        self._column, self._entry = rows.indices[only_entry], rows.data[only_entry]

    def fold(self, inner: Inner, t: Array) -> tuple[Bounds, Bounds]:
        """The bounds on y at t, narrowed by the rows in one y, and the sides of the kept rows."""
        shift = inner.shift @ t
        low, high = inner.row_lower - shift, inner.row_upper - shift
        ends = low[self._single] / self._entry, high[self._single] / self._entry
        lower, upper = inner.lower.copy(), inner.upper.copy()
        np.maximum.at(lower, self._column, np.minimum(*ends))
        np.minimum.at(upper, self._column, np.maximum(*ends))
        return (lower, upper), (low[self.kept], high[self.kept])


class FoldedLP:
    """An inner LP's rows on a warm HiGHS instance, for a tree that solves it thousands of times and needs no duals."""

    def __init__(self, inner: Inner, clock: Clock) -> None:
        self._inner, self._lp = inner, Highs(clock)
        self._folding = Folding(inner.matrix(np.eye(1, len(inner.offset))[0]))
        self._bounds = inner.lower, inner.upper

    @property
    def resolution(self) -> float:
        """The least difference in a cost that the last solve was sure to notice."""
        return NEGLIGIBLE / self._lp.cost_scale

    def solve(self, t: Array, cost: Array) -> Solution:
        """Minimise these costs over the rows at t."""
        inner, lp = self._inner, self._lp
        if len(inner.varying):
            self._folding = Folding(inner.matrix(t))
        bounds, sides = self._folding.fold(inner, t)
        if len(inner.varying) or not lp.loaded:
            lp.load(cost, bounds, self._folding.matrix.tocsc(), sides)
            lp.set(simplex_dual_edge_weight_strategy=_DEVEX)
        else:
            moved = np.flatnonzero((bounds[0] != self._bounds[0]) | (bounds[1] != self._bounds[1]))
            lp.change_bounds(moved, bounds[0][moved], bounds[1][moved])
            lp.change_row_bounds(*sides)
            lp.change_costs(cost)
        self._bounds = bounds
        return lp.solve()
