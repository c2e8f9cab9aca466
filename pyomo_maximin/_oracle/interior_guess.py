"""Guess the active rows and bounds of a sum of squares from the solution of an interior-point method."""

import numpy as np

from pyomo_maximin._engines.formulation import typical
from pyomo_maximin._engines.piqp import QP
from pyomo_maximin._oracle.active_set import Guess, Rows, Separable
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._run.clock import Clock


class InteriorGuesses:
    """Guesses for a run of problems. PIQP is set up again only when their matrix, Hessian or fixed columns change."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._qp: QP | None = None
        self._key: tuple[Rows, bytes, bytes] | None = None

    def guess(self, problem: Separable, rows: Rows) -> Guess | None:
        """A side is taken to be active where PIQP leaves its multiplier larger than its slack. None if PIQP fails."""
        (lower, upper), (low, high) = problem.bounds, problem.sides
        moves = lower < upper
        bends = problem.by_column(problem.terms.bends(np.zeros(len(problem.weights))))[moves]
        slopes = problem.gradient(np.zeros(len(lower)))[moves]
        if not bends.any() or not np.isfinite(slopes).all():
            return None
        scale = typical(np.append(bends, slopes))
        y = np.where(moves, 0.0, lower)
        held = rows.matrix @ y
        with self._clock.timing("lp"):
            qp = self._qp_for(rows, moves, bends / scale)
            found = qp.finite and qp.solve(slopes / scale, (lower[moves], upper[moves]), (low - held, high - held))
        if not found:
            return None

        reduced, duals = np.zeros(len(y)), -found.row_multipliers
        y[moves], reduced[moves] = found.values, -found.bound_multipliers
        at_lower, at_upper = reduced > y - lower, -reduced > upper - y
        body = rows.matrix @ y
        return Guess(
            y=np.where(at_lower, lower, np.where(at_upper, upper, y)),
            duals=scale * duals,
            free=moves & ~at_lower & ~at_upper,
            side=np.where((duals > body - low) | (low == high), 1, np.where(-duals > high - body, -1, 0)),
        )

    def _qp_for(self, rows: Rows, moves: Array, bends: Array) -> QP:
        key = rows, moves.tobytes(), bends.tobytes()
        if self._qp is None or key != self._key:
            matrix = rows.matrix[:, np.flatnonzero(moves)]
            self._qp, self._key = QP([(0, 0, bends)], [(0, 0, matrix)], matrix.shape, self._clock), key
        return self._qp
