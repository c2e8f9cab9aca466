"""A point deep inside {z: E z = b, lower <= z <= upper}, and the Newton system there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._run.clock import Clock

_MOST_ITERATIONS = 60
#: A step goes this share of the way to a bound.
_TO_BOUNDARY = 0.95
#: The rows must be met to this, relative to their terms.
_RESIDUAL = 1e-12
#: The curvature of a variable without bounds, relative to the typical one, and the same for a dependent row.
_FREE, _DEPENDENT = 1e-9, 1e-14


class Centre(NamedTuple):
    """The point, the barrier's curvature H at it, and a solver of [[H, E'], [E, 0]]."""

    z: Array
    curvature: Array
    solve: Callable[[Array], Array]


def analytic_centre(matrix: Sparse, sides: Array, lower: Array, upper: Array, clock: Clock) -> Centre | None:
    """Roughly the maximiser of the product of the slacks, by primal-dual Newton steps from an infeasible start.

    Where there is no interior, the slacks that must vanish nearly do. None if the rows could not be met.
    """
    from scipy.sparse.linalg import splu

    height, width = matrix.shape
    system = sparse.csc_matrix(
        sparse.block_array([[sparse.eye_array(width), matrix.T], [matrix, sparse.eye_array(height)]])
    )
    diagonal = np.flatnonzero(system.indices == np.repeat(np.arange(width + height), np.diff(system.indptr)))
    magnitudes = abs(matrix)
    owner = np.append(np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper)))
    sign = np.where(np.arange(len(owner)) < np.isfinite(lower).sum(), 1.0, -1.0)
    bound = np.where(sign > 0, lower[owner], upper[owner])
    reach = max(1.0, float(np.abs(sides).max(initial=0.0)))
    room = np.minimum((upper - lower) / 2, reach)
    z = np.clip(0.0, lower + room, upper - room)
    slack = sign * (z[owner] - bound)
    price = 1 / slack
    # A slack with no other bound would grow for ever, so it has a small cost.
    pull = np.bincount(owner, sign, width) / (10 * reach)
    for _ in range(_MOST_ITERATIONS):
        clock.check()
        curvature = np.bincount(owner, price / slack, width)
        typical = float(np.quantile(curvature[owner], 0.25)) if len(owner) else 1.0
        curvature = np.where(curvature > 0, curvature, _FREE * typical)
        system.data[diagonal] = np.append(curvature, np.full(height, -_DEPENDENT / typical))
        try:
            solve = splu(system).solve
        except RuntimeError:
            return None
        residual = sides - matrix @ z
        met = (np.abs(residual) <= _RESIDUAL * (1 + magnitudes @ np.abs(z))).all()
        if met and (np.abs(np.log(price * slack)) < 1).all():
            return Centre(z, curvature, solve)
        step = solve(np.append(np.bincount(owner, sign / slack, width) - pull, residual))[:width]
        change = sign * step[owner]
        price_change = (1 - price * change) / slack - price
        if not np.isfinite(step).all() or price.max(initial=0.0) > 1e30:
            break
        length = _length(slack, change)
        z, slack, price = (
            z + length * step,
            slack + length * change,
            price + _length(price, price_change) * price_change,
        )
        if met and slack.min(initial=np.inf) < 1e-11:
            return Centre(z, curvature, solve)
    return None


def _length(values: Array, changes: Array) -> float:
    return 1 / max(float((-changes / values).max(initial=0.0)) / _TO_BOUNDARY, 1.0)
