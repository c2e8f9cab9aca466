"""Solve many copies of blocks in one LP, which is far quicker than one LP each."""

import numpy as np

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.structure.blocks import Copies
from pyomo_maximin._proofs.structure.folding import Folding
from pyomo_maximin._run.clock import Clock


class Batch:
    """The copies at ``t``. Once solved, ``y`` holds their optima, and each one that has none is marked."""

    def __init__(self, copies: Copies, t: Array, clock: Clock) -> None:
        inner, count = copies.inner, len(copies.rows.lengths)
        self._copies, self._clock = copies, clock
        self.cost, shift, rows = inner.cost @ t, inner.shift @ t, Folding(inner.matrix(t))
        bounds, sides = rows.fold((inner.lower, inner.upper), (inner.row_lower - shift, inner.row_upper - shift))
        self._matrix, (self._lower, self._upper), (self._low, self._high) = rows.matrix, bounds, sides
        self._row_starts = np.append(0, np.cumsum(rows.kept))[copies.rows.starts]
        self.y = np.zeros(len(self.cost))
        #: The copies that have no feasible y, and those that are unbounded or that HiGHS could not decide.
        self.infeasible, self.failed = np.zeros((2, count), bool)

    def solve(self) -> None:
        """Solve them all as LPs, and then as a MILP each one whose integers are not whole."""
        integer, columns = self._copies.inner.integer, self._copies.columns
        self._solve(0, len(self.failed), None)
        if integer is not None:
            fractional = columns.sums(integer & (np.abs(self.y - np.round(self.y)) > FEASIBLE)) > 0
            for k in np.flatnonzero(fractional).tolist():
                self._solve(k, k + 1, integer)
            self.y = np.where(integer, np.round(self.y), self.y)

    def _solve(self, first: int, end: int, integer: Array | None) -> None:
        """Solve a range of copies together. If that has no optimum, halve it to find the ones at fault."""
        rows = slice(*self._row_starts[[first, end]])
        columns = slice(*self._copies.columns.starts[[first, end]])
        bounds, lp = (self._lower[columns], self._upper[columns]), Highs(self._clock)
        if integer is None:
            lp.set(presolve="off")
        matrix, sides = self._matrix[rows, columns].tocsc(), (self._low[rows], self._high[rows])
        lp.load(self.cost[columns], bounds, matrix, sides, None if integer is None else integer[columns])
        solution = lp.solve()
        if solution.state is State.OPTIMAL:
            self.y[columns] = np.clip(solution.values, *bounds)
        elif end - first > 1:
            self._solve(first, (first + end) // 2, integer)
            self._solve((first + end) // 2, end, integer)
        else:
            (self.infeasible if solution.state is State.INFEASIBLE else self.failed)[first] = True
