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
    """The copies at ``t``. After `solve`, ``y`` holds their optima, and each copy that has none is marked."""

    def __init__(self, copies: Copies, t: Array, clock: Clock) -> None:
        inner, count = copies.inner, len(copies.rows.lengths)
        self._copies, self._clock = copies, clock
        self.cost, self.y = inner.cost @ t, np.zeros(len(inner.lower))
        #: The copies that have no feasible y, and those that are unbounded or that HiGHS could not decide.
        self.infeasible, self.failed = np.zeros((2, count), bool)
        folding = Folding(inner.matrix(t))
        self._matrix = folding.matrix
        self._bounds, self._sides = folding.fold(inner, t)
        self._row_starts = np.append(0, np.cumsum(folding.kept))[copies.rows.starts]

    def solve(self) -> None:
        """Solve all the copies as one LP, and then each copy whose integers are not whole as a MILP."""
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
        bounds = self._bounds[0][columns], self._bounds[1][columns]
        sides = self._sides[0][rows], self._sides[1][rows]
        matrix, lp = self._matrix[rows, columns].tocsc(), Highs(self._clock)
        if integer is None:
            lp.set(presolve="off")
        lp.load(self.cost[columns], bounds, matrix, sides, None if integer is None else integer[columns])
        solution = lp.solve()
        if solution.state is State.OPTIMAL:
            self.y[columns] = np.clip(solution.values, *bounds)
        elif end - first > 1:
            self._solve(first, (first + end) // 2, integer)
            self._solve((first + end) // 2, end, integer)
        else:
            (self.infeasible if solution.state is State.INFEASIBLE else self.failed)[first] = True
