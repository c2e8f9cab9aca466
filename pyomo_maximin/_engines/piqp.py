"""Convex quadratic programs, solved by PIQP. HiGHS's QP solver is unreliable on these subproblems."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import piqp
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Blocks, Bounds, Sparse, compressed, triplets
from pyomo_maximin._program.point import State
from pyomo_maximin._run.clock import Clock, OutOfTime

#: The absolute accuracy of a solution's objective and residuals.
ACCURACY = 1e-10

_ITERATIONS = 60
#: A QP with at most this many entries is over before a time limit can matter.
_QUICK = 10_000
#: Where the chords of a square meet, if the simplex method takes over. Its Hessian is factorised up to this size.
_BREAKPOINTS = np.concatenate([[0.0], np.geomspace(1e-9, 1e6, 140)])
_LARGEST_FACTORISED = 500


@dataclass(frozen=True)
class QPSolution:
    """A minimiser, with multipliers that are positive at upper bounds and negative at lower ones."""

    values: Array
    objective: float
    row_multipliers: Array
    bound_multipliers: Array


def solve_qp(
    hessian: Blocks,
    gradient: Array,
    bounds: Bounds,
    rows: Blocks,
    row_bounds: Bounds,
    *,
    gap: float = 1e-9,
    clock: Clock,
) -> QPSolution | None:
    """Minimise v'Hv / 2 + gradient'v within bounds on v and on rows @ v. None on failure.

    Tolerances but for the relative ``gap`` are absolute, so scale the problem first. The
    simplex method takes over where PIQP fails.
    """
    qp = QP(hessian, rows, (len(row_bounds[0]), len(gradient)), clock, gap)
    if not (qp.finite and np.isfinite(gradient).all()):
        return None
    if solution := qp.solve(gradient, bounds, row_bounds):
        return solution
    return _solve_by_simplex(qp.hessian, gradient, bounds, qp.rows(np.ones(qp.shape[0], bool)), row_bounds, clock)


class QP:
    """A PIQP instance for a run of QPs that share their Hessian and their rows, which have this shape."""

    def __init__(self, hessian: Blocks, rows: Blocks, shape: tuple[int, int], clock: Clock, gap: float = 1e-9) -> None:
        self.shape, self._clock, self._gap = shape, clock, gap
        self.hessian = compressed((shape[1], shape[1]), *triplets(hessian))
        self._row, self._column, self._values = triplets(rows)
        self.finite = bool(np.isfinite(self._values).all() and np.isfinite(self.hessian.data).all())
        self._solver: Any = None
        #: Which rows were equations, and which bounds and sides were finite, when the solver was set up.
        self._pattern = b""

    def rows(self, chosen: Array) -> Sparse:
        """The rows in a mask, as a CSC matrix."""
        kept = chosen[self._row]
        row = (np.cumsum(chosen) - 1)[self._row[kept]]
        return compressed((int(chosen.sum()), self.shape[1]), row, self._column[kept], self._values[kept])

    def solve(self, gradient: Array, bounds: Bounds, row_bounds: Bounds) -> QPSolution | None:
        """The minimiser, or None if PIQP fails. Raise OutOfTime if the time limit has cut its iterations short."""
        low, high = row_bounds
        equal = low == high
        unequal = ~equal & (np.isfinite(low) | np.isfinite(high))
        solver = self._loaded(gradient, bounds, row_bounds, equal, unequal)
        quick = len(self._values) <= _QUICK
        solver.settings.max_iter = _ITERATIONS if quick else _affordable_iterations(solver, self._clock)
        status, result = solver.solve(), solver.result
        if not _is_accurate(status, result):
            self._pattern = b""
            if solver.settings.max_iter < _ITERATIONS:
                raise OutOfTime
            return None
        multipliers = np.zeros(len(low))
        multipliers[equal], multipliers[unequal] = result.y, result.z_u - result.z_l
        return QPSolution(np.array(result.x), result.info.primal_obj, multipliers, result.z_bu - result.z_bl)

    def _loaded(self, gradient: Array, bounds: Bounds, row_bounds: Bounds, equal: Array, unequal: Array) -> Any:
        """The solver with these vectors. It is set up afresh unless they have the last ones' pattern."""
        low, high = row_bounds
        sides = low[equal] if equal.any() else None
        floors, ceilings = (low[unequal], high[unequal]) if unequal.any() else (None, None)
        pattern = np.append(equal, np.isfinite(np.concatenate([*bounds, *row_bounds]))).tobytes()
        if self._solver is not None and pattern == self._pattern:
            self._solver.update(c=gradient, b=sides, h_l=floors, h_u=ceilings, x_l=bounds[0], x_u=bounds[1])
            return self._solver
        self._solver, self._pattern = piqp.SparseSolver(), pattern
        settings = self._solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = ACCURACY
        settings.eps_rel, settings.eps_duality_gap_rel = 1e-13, self._gap
        equations, inequalities = (self.rows(chosen) if chosen.any() else None for chosen in (equal, unequal))
        self._solver.setup(self.hessian, gradient, equations, sides, inequalities, floors, ceilings, *bounds)
        return self._solver


def _is_accurate(status: Any, result: Any) -> bool:
    """Whether PIQP's result is finite, and is solved or nearly so."""
    info = result.info
    nearly = max(info.primal_res, info.dual_res, info.duality_gap - 1e-5 * abs(info.primal_obj)) <= 10 * ACCURACY
    numbers = np.concatenate([result.x, result.y, result.z_l, result.z_u, result.z_bl, result.z_bu])
    return bool(np.isfinite(numbers).all() and (status == piqp.PIQP_SOLVED or nearly))


def _affordable_iterations(solver: Any, clock: Clock) -> int:
    """PIQP has no time limit and cannot be interrupted, so time its start and one iteration: two factorisations."""
    if math.isinf(clock.remaining):
        return _ITERATIONS
    solver.settings.max_iter, start = 1, clock.elapsed
    solver.solve()
    clock.check()
    return int(np.clip(2 * clock.remaining / (clock.elapsed - start + 1e-9), 1, _ITERATIONS))


def _solve_by_simplex(
    hessian: Sparse, gradient: Array, bounds: Bounds, matrix: Sparse, row_bounds: Bounds, clock: Clock
) -> QPSolution | None:
    """Replace each square in v'Hv = |Rv|^2 by chords, which are within 2% of it, and solve the LP.

    An interior-point method loses its way on a degenerate, ill-conditioned LP. The simplex method does not.
    """
    size, curved = len(gradient), np.flatnonzero(hessian.diagonal() > 0)
    block = hessian[curved][:, curved]
    if len(curved) <= _LARGEST_FACTORISED:
        squares, axes = np.linalg.eigh(block.toarray())
        root = sparse.csr_array((np.sqrt(np.maximum(squares, 0)) * axes).T)
    else:
        root = sparse.diags_array(np.sqrt(block.diagonal()))
    root = root @ sparse.eye_array(size, format="csr")[curved]
    count = len(curved)
    widths, slopes = np.diff(_BREAKPOINTS), (_BREAKPOINTS[1:] + _BREAKPOINTS[:-1]) / 2
    pieces = sparse.kron(sparse.eye_array(count), np.repeat([[-1.0, 1.0]], len(widths), axis=1), format="csc")
    cost = np.concatenate([gradient, np.tile(slopes, 2 * count)])
    lp = Highs(clock)
    lp.load(
        cost,
        (np.pad(bounds[0], (0, pieces.shape[1])), np.concatenate([bounds[1], np.tile(widths, 2 * count)])),
        sparse.block_array([[matrix, None], [root, pieces]], format="csc"),
        (np.pad(row_bounds[0], (0, count)), np.pad(row_bounds[1], (0, count))),
    )
    solution = lp.solve()
    if solution.state is not State.OPTIMAL:
        return None
    v, multipliers = solution.values[:size], -solution.duals[: matrix.shape[0]]
    at_bounds = solution.duals[matrix.shape[0] :] @ root - gradient - multipliers @ matrix
    return QPSolution(v, float(gradient @ v + 0.5 * v @ (hessian @ v)), multipliers, at_bounds)
