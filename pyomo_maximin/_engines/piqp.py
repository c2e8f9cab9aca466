"""Convex quadratic programs, solved by PIQP. HiGHS's QP solver is unreliable on these subproblems."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import piqp
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Blocks, Sparse, compressed, triplets
from pyomo_maximin._program.point import State
from pyomo_maximin._run.clock import Clock, OutOfTime

#: The absolute accuracy of a solution's objective and residuals.
ACCURACY = 1e-10

_ITERATIONS = 60
#: A QP with at most this many entries is over before a time limit can matter.
_QUICK = 10_000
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
    bounds: tuple[Array, Array],
    rows: Blocks,
    row_bounds: tuple[Array, Array],
    *,
    gap: float = 1e-9,
    clock: Clock,
    persist: bool = True,
) -> QPSolution | None:
    """Minimise v'Hv / 2 + gradient'v within bounds on v and on rows @ v. None on failure.

    Tolerances but for the relative ``gap`` are absolute, so scale the problem first. The
    simplex method takes over where PIQP fails, if it should ``persist``.
    """
    size = len(gradient)
    low, high = row_bounds
    i, j, values = triplets(rows)
    curvature = compressed((size, size), *triplets(hessian))
    if not all(np.isfinite(part).all() for part in (values, gradient, curvature.data)):
        return None
    equal = low == high
    unequal = ~equal & (np.isfinite(low) | np.isfinite(high))

    def chosen(keep: Array) -> Sparse:
        kept = keep[i]
        return compressed((int(keep.sum()), size), (np.cumsum(keep) - 1)[i[kept]], j[kept], values[kept])

    equalities = (chosen(equal), low[equal]) if equal.any() else (None, None)
    inequalities = (chosen(unequal), low[unequal], high[unequal]) if unequal.any() else (None, None, None)
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = ACCURACY
    settings.eps_rel, settings.eps_duality_gap_rel = 1e-13, gap
    solver.setup(curvature, gradient, *equalities, *inequalities, *bounds)
    settings.max_iter = _affordable_iterations(solver, clock) if len(values) > _QUICK else _ITERATIONS
    status, result = solver.solve(), solver.result
    info = result.info
    nearly = max(info.primal_res, info.dual_res, info.duality_gap - 1e-5 * abs(info.primal_obj)) <= 10 * ACCURACY
    finite = all(
        np.isfinite(part).all() for part in (result.x, result.y, result.z_l, result.z_u, result.z_bl, result.z_bu)
    )
    if not finite or (status != piqp.PIQP_SOLVED and not nearly):
        if settings.max_iter < _ITERATIONS:
            raise OutOfTime
        if not persist:
            return None
        matrix = chosen(np.ones(len(low), bool))
        return _solve_by_simplex(curvature, gradient, bounds, matrix, row_bounds, clock)
    multipliers = np.zeros(len(low))
    multipliers[equal], multipliers[unequal] = result.y, result.z_u - result.z_l
    return QPSolution(np.array(result.x), info.primal_obj, multipliers, result.z_bu - result.z_bl)


def _affordable_iterations(solver: Any, clock: Clock) -> int:
    """PIQP has no time limit and cannot be interrupted, so time its start and one iteration: two factorisations."""
    if math.isinf(clock.remaining):
        return _ITERATIONS
    solver.settings.max_iter, start = 1, clock.elapsed
    solver.solve()
    clock.check()
    return int(np.clip(2 * clock.remaining / (clock.elapsed - start + 1e-9), 1, _ITERATIONS))


def _solve_by_simplex(
    hessian: Sparse,
    gradient: Array,
    bounds: tuple[Array, Array],
    matrix: Sparse,
    row_bounds: tuple[Array, Array],
    clock: Clock,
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
