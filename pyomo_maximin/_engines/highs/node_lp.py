"""A warm LP for a tree of many nodes, where the time goes to starting each solve and not to the pivots.

Most solves call HiGHS directly, without the checks of `Highs.solve`. A large LP is also solved on a working set of its
rows, to which violated rows are added until there are none. That optimum is the whole LP's, and so is a verdict of
infeasibility. Any other verdict is reached again with every row.
"""

import highspy
import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, row_peaks
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._run.clock import Clock

_OPTIMAL, _INFEASIBLE = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
#: Up to so many bounds are changed one by one, which is faster than passing arrays.
_FEW = 4
#: One solve in so many goes through `Highs.solve`, which looks at the clock.
_BETWEEN_CHECKS = 64
#: With more entries than this, HiGHS holds only the rows that have mattered lately.
_SMALL = 1500
#: The most violated rows that are added at once, and the nodes for which a row may be slack before it is dropped.
_AT_ONCE, _OLDEST = 8, 12
#: Old rows are dropped once they are more than this share of those held.
_OLD_SHARE = 0.25


class NodeLP:
    """Maximise ``gain @ z``. Only bounds change, on the vector v of the columns z followed by the rows."""

    def __init__(self, gain: Array, matrix: Array, lower: Array, upper: Array, clock: Clock) -> None:
        n = self._width = len(gain)
        self._clock = clock
        self._matrix, self._sparse = matrix, sparse.csr_array(matrix)
        self._peaks = np.maximum(row_peaks(matrix), FEASIBLE)
        #: Whether HiGHS holds only a working set of rows. That starts without the free rows.
        self._lazy = self._sparse.nnz > _SMALL
        wanted = np.isfinite(lower) | np.isfinite(upper) | (not self._lazy)
        wanted[:n] = True
        #: The positions in v of HiGHS's columns and rows, and their bounds there.
        self._held = np.flatnonzero(wanted)
        self._bounds = lower[self._held], upper[self._held]
        #: For each entry of v, the last node at which it was added or nonbasic.
        self._active_at = np.zeros(len(lower))
        rows = self._held[n:]
        self._highs = Highs(clock)
        self._highs.load(-gain, (lower[:n], upper[:n]), self._sparse[rows - n].tocsc(), (lower[rows], upper[rows]))
        self._highs.for_many_short_solves()
        self._runs = self._nodes = 0
        #: The optimal v of the last node. The rows that it violates at the next are likely to matter there.
        self._last: Array | None = None

    def solve(self, lower: Array, upper: Array) -> tuple[State, Array]:
        """The state within these bounds, and the optimal v."""
        self._nodes += 1
        if self._lazy and self._last is not None:
            self._drop_slack_rows()
            self._add_violated_rows(self._last, lower, upper)
        self._move(lower[self._held], upper[self._held])
        while True:
            state, z = self._run()
            self._last = None
            if state is State.OPTIMAL:
                used = z.nonzero()[0] if self._lazy else slice(None)
                v = np.concatenate([z, self._matrix[:, used] @ z[used]])
                if not (self._lazy and self._add_violated_rows(v, lower, upper)):
                    self._last = v
                    return state, v
            elif state is State.INFEASIBLE or len(self._held) == len(lower):
                return state, z
            else:
                self._add(np.setdiff1d(np.arange(len(lower)), self._held), lower, upper)

    def nonbasic(self) -> Array | None:
        """After an optimal solve, which entries of v are nonbasic."""
        status, basic = self._highs.engine.getBasicVariables()
        if status != highspy.HighsStatus.kOk:
            return None
        nonbasic = np.zeros(len(self._active_at), bool)
        nonbasic[self._held] = True
        nonbasic[self._held[np.where(basic < 0, self._width - 1 - basic, basic)]] = False  # HiGHS gives row i as -1 - i
        return nonbasic

    def _run(self) -> tuple[State, Array]:
        """Solve the LP that HiGHS holds. Returns its state and z."""
        engine = self._highs.engine
        self._runs += 1
        if self._runs % _BETWEEN_CHECKS != 1:
            self._clock.lp_solves += 1
            engine.run()
            if (status := engine.getModelStatus()) == _OPTIMAL:
                return State.OPTIMAL, np.array(engine.getSolution().col_value)
            if status == _INFEASIBLE:
                return State.INFEASIBLE, np.zeros(0)
        # A change of bounds makes it take the dual simplex method.
        self._highs.change_bounds(np.zeros(1, int), self._bounds[0][:1], self._bounds[1][:1])
        solution = self._highs.solve()
        return solution.state, solution.values

    def _move(self, lower: Array, upper: Array) -> None:
        """Give HiGHS these bounds on the columns and the rows that it holds."""
        engine, n = self._highs.engine, self._width
        moved = ((lower != self._bounds[0]) | (upper != self._bounds[1])).nonzero()[0]
        self._bounds = lower, upper
        if len(moved) <= _FEW:
            for k in moved.tolist():
                if k < n:
                    engine.changeColBounds(k, lower[k], upper[k])
                else:
                    engine.changeRowBounds(k - n, lower[k], upper[k])
            return
        split = moved.searchsorted(n)
        if len(columns := moved[:split]):
            engine.changeColsBounds(len(columns), columns.astype(np.int32), lower[columns], upper[columns])
        if len(rows := moved[split:]):
            engine.changeRowsBounds(len(rows), (rows - n).astype(np.int32), lower[rows], upper[rows])

    def _add_violated_rows(self, v: Array, lower: Array, upper: Array) -> bool:
        """Give HiGHS the rows that v violates most. Returns whether there are any."""
        excess = np.maximum(lower - v, v - upper)
        excess[self._held] = 0.0
        rows = (excess > FEASIBLE).nonzero()[0]
        if len(rows):
            depth = excess[rows] / self._peaks[rows - self._width]
            self._add(rows[(-depth).argsort()[:_AT_ONCE]], lower, upper)
        return bool(len(rows))

    def _add(self, rows: Array, lower: Array, upper: Array) -> None:
        """Give HiGHS the rows at these positions in v."""
        self._highs.add_rows(self._sparse[rows - self._width], lower[rows], upper[rows])
        self._held = np.append(self._held, rows)
        self._active_at[rows] = self._nodes
        self._bounds = np.append(self._bounds[0], lower[rows]), np.append(self._bounds[1], upper[rows])

    def _drop_slack_rows(self) -> None:
        """Take the rows that have long been slack out of HiGHS. They are basic, so the basis stays valid."""
        if (nonbasic := self.nonbasic()) is None:
            return
        n = self._width
        self._active_at[nonbasic] = self._nodes
        old = self._active_at[self._held] < self._nodes - _OLDEST
        old[:n] = False
        if old.sum() > _OLD_SHARE * (len(old) - n):
            self._highs.delete_rows(old.nonzero()[0] - n)
            self._held = self._held[~old]
            self._bounds = self._bounds[0][~old], self._bounds[1][~old]
