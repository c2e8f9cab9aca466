"""A warm LP for a tree of many small nodes, where the time goes to the calls and not to the pivots."""

import highspy
import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import State
from pyomo_maximin._run.clock import Clock

_OPTIMAL, _INFEASIBLE = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
#: Up to so many bounds are changed one by one, which is faster than passing arrays.
_FEW = 4
#: The solves after which HiGHS is told the time that is left.
_BETWEEN_CHECKS = 64


class NodeLP:
    """Maximise ``gain @ z``. Only bounds change, on the vector v of the columns z followed by the rows."""

    def __init__(self, gain: Array, matrix: Array, lower: Array, upper: Array, clock: Clock) -> None:
        self._clock, self._width, self._held = clock, len(gain), (lower, upper)
        self._highs, n = Highs(clock), len(gain)
        self._highs.load(-gain, (lower[:n], upper[:n]), sparse.csc_array(matrix), (lower[n:], upper[n:]))
        self._highs.set(presolve="off", simplex_dual_edge_weight_strategy=1)
        self._solves = 0

    def solve(self, lower: Array, upper: Array) -> tuple[State, Array]:
        """The state within these bounds, and the optimal z."""
        engine = self._highs.engine
        self._move(lower, upper)
        self._solves += 1
        if self._solves % _BETWEEN_CHECKS != 1:
            self._clock.lp_solves += 1
            engine.run()
            if (status := engine.getModelStatus()) == _OPTIMAL:
                return State.OPTIMAL, np.array(engine.getSolution().col_value)
            if status == _INFEASIBLE:
                return State.INFEASIBLE, lower[:0]
        self._highs.change_bounds(np.zeros(1, int), lower[:1], upper[:1])  # so that it takes the dual simplex method
        solution = self._highs.solve()
        return solution.state, solution.values

    def basis(self) -> Array | None:
        """After an optimal solve, the positions in v of the basic variables."""
        status, basic = self._highs.engine.getBasicVariables()
        return np.where(basic < 0, self._width - 1 - basic, basic) if status == highspy.HighsStatus.kOk else None

    def _move(self, lower: Array, upper: Array) -> None:
        engine, n = self._highs.engine, self._width
        moved = ((lower != self._held[0]) | (upper != self._held[1])).nonzero()[0]
        self._held = lower, upper
        if len(moved) <= _FEW:
            for k in moved.tolist():
                (engine.changeColBounds if k < n else engine.changeRowBounds)(k - n * (k >= n), lower[k], upper[k])
            return
        split = moved.searchsorted(n)
        if len(columns := moved[:split]):
            engine.changeColsBounds(len(columns), columns.astype(np.int32), lower[columns], upper[columns])
        if len(rows := moved[split:]):
            engine.changeRowsBounds(len(rows), (rows - n).astype(np.int32), lower[rows], upper[rows])
