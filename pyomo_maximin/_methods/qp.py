"""Convex quadratic programs, solved by PIQP. HiGHS's QP solver is unreliable on these subproblems."""

from dataclasses import dataclass

import numpy as np
import piqp

from pyomo_maximin._program.arrays import Array, Blocks, compressed, triplets

_ACCURACY = 1e-10
#: A run that misses the accuracy asked for is still used if its residuals are below this.
_USABLE = 1e-6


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
) -> QPSolution | None:
    """Minimise v'Hv / 2 + gradient'v within bounds on v and on rows @ v. None if PIQP fails.

    Tolerances are absolute, so scale the problem first.
    """
    size = len(gradient)
    low, high = row_bounds
    i, j, values = triplets(rows)
    curvature = compressed((size, size), *triplets(hessian))
    if not all(np.isfinite(part).all() for part in (values, gradient, curvature.data)):
        return None
    equal = low == high
    unequal = ~equal & (np.isfinite(low) | np.isfinite(high))

    def chosen(keep: Array) -> object:
        kept = keep[i]
        return compressed((int(keep.sum()), size), (np.cumsum(keep) - 1)[i[kept]], j[kept], values[kept])

    equalities = (chosen(equal), low[equal]) if equal.any() else (None, None)
    inequalities = (chosen(unequal), low[unequal], high[unequal]) if unequal.any() else (None, None, None)
    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = _ACCURACY
    settings.eps_rel, settings.eps_duality_gap_rel = 1e-13, 1e-9
    settings.max_iter = 100
    solver.setup(curvature, gradient, *equalities, *inequalities, *bounds)
    status, result = solver.solve(), solver.result
    if status != piqp.PIQP_SOLVED:
        info = result.info
        error = max(info.primal_res, info.dual_res, info.duality_gap / (1 + abs(info.primal_obj)))
        if not error <= _USABLE:
            return None
    multipliers = np.zeros(len(low))
    multipliers[equal], multipliers[unequal] = result.y, result.z_u - result.z_l
    return QPSolution(np.array(result.x), result.info.primal_obj, multipliers, result.z_bu - result.z_bl)
