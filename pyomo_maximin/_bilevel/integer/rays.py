"""A proof that the leader gains without limit, where the follower is a MILP.

Theorem. Let (x, y) be allowed, and let (r, w) be a rational ray of both players' rows and bounds that raises the
leader's objective and leaves the follower's costs and matrix as they are. Drop the follower's sides and bounds that the
ray moves away from. If y is optimal at x even without them, then y + k w is optimal at x + k r for every k that keeps
the integers whole. For any y' that is feasible there, y' - k w is feasible at x without those sides.

Here the follower's *constraints* are its rows and then its bounds, as functions of (r, w).
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.integer.parts import Followers
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, cone, row_peaks, scaled
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.pruning import with_arguments
from pyomo_maximin._program.tolerances import NEGLIGIBLE, VERIFIED
from pyomo_maximin._run.clock import Clock


def is_endless(program: Program, point: Point, clock: Clock) -> bool:
    """Whether a ray from this point is found that meets the theorem."""
    inner, t = program.inner, point.terms.t
    n, (height, width) = program.terms.n, point.matrix.shape
    constraints = sparse.block_array(
        [[inner.shift[:, 1 : n + 1], point.matrix], [None, sparse.eye_array(width)]], format="csr"
    )
    lower, upper = np.append(inner.row_lower, inner.lower), np.append(inner.row_upper, inner.upper)
    for ray in _candidates(program, point, constraints, (lower, upper), clock):
        if ray is None:
            continue
        moves, noise = constraints @ ray, VERIFIED * (abs(constraints) @ np.abs(ray))
        low, high = np.where(moves > noise, -np.inf, lower), np.where(moves < -noise, np.inf, upper)
        loose = replace(inner, row_lower=low[:height], row_upper=high[:height], lower=low[height:], upper=high[height:])
        followers = Followers(loose, clock)
        state, best = followers.optimum(t)
        if state is State.OPTIMAL and not followers.regrets(t, point.y, best).any():
            return True
    return False


def _candidates(
    program: Program, point: Point, constraints: Sparse, sides: Bounds, clock: Clock
) -> Iterator[Array | None]:
    """The best ray of each of two kinds, or None where none gains."""
    inner, n = program.inner, program.terms.n
    # One that leaves the follower's whole problem and the cost of each part alone.
    costs = Followers(inner, clock).cost_rows(point.cost)
    still = sparse.hstack([sparse.csr_array((costs.shape[0], n)), costs])
    held = _x_in(program, inner.cost, inner.entries, inner.shift)
    yield _best_ray(program, point, constraints, cone(*sides), held=held, still=still, clock=clock)

    # One that keeps the slack of each constraint that is near the point, compared with the point's size.
    body = np.append(point.matrix @ point.y + inner.shift @ point.terms.t, point.y)
    size = abs(constraints) @ np.abs(np.append(point.x, point.y))
    near = np.minimum(body - sides[0], sides[1] - body) <= np.sqrt(size * row_peaks(constraints))
    held = _x_in(program, inner.cost, inner.entries)
    yield _best_ray(program, point, constraints, cone(*sides), held=held, still=constraints[near], clock=clock)


def _x_in(program: Program, *data: Sparse) -> Array:
    """Which outer variables enter these maps from t, or any nonlinear term."""
    n = program.terms.n
    used = np.arange(program.terms.size) > n
    for matrix in data:
        used[matrix.indices] = True
    return with_arguments(program.terms, used)[1 : n + 1]


def _best_ray(
    program: Program, point: Point, constraints: Sparse, limits: Bounds, *, held: Array, still: Sparse, clock: Clock
) -> Array | None:
    """The ray (r, w) in the unit box that gains most, or None if none clearly gains.

    It keeps the constraints within ``limits``, r at 0 in the ``held`` variables, ``still @ (r, w)`` at 0, and each copy
    with its y.
    """
    inner, outer, leader = program.inner, program.outer, program.leader
    n, width = program.terms.n, len(point.y)
    of_r, of_w = sparse.eye_array(n, n + width, format="csr"), sparse.eye_array(width, n + width, k=n, format="csr")
    own = outer.rows[:, 1 : n + 1]
    own = scaled(own, 1 / np.where(row_peaks(own) > 0, row_peaks(own), 1.0)) @ of_r
    copy, column = np.zeros((2, 0), int) if leader is None else leader.copies.T
    copies = of_r[copy] - scaled(of_w, program.column_scale)[column]
    matrix = sparse.vstack([constraints, own, copies, still], format="csc")
    own_low, own_high = cone(outer.row_lower, outer.row_upper)
    zeros = np.zeros(len(copy) + still.shape[0])
    sides = np.concatenate([limits[0], own_low, zeros]), np.concatenate([limits[1], own_high, zeros])

    lower = np.append(np.where(held, 0.0, outer.lower), inner.lower)
    upper = np.append(np.where(held, 0.0, outer.upper), inner.upper)
    if leader is None:
        gain = np.append(inner.offset[1 : n + 1], point.cost)
    else:
        gain = np.pad(leader.objective[1 : n + 1], (0, width))
    lp = Highs(clock)
    lp.load(-gain, (-1.0 * np.isinf(lower), 1.0 * np.isinf(upper)), matrix, sides)
    ray = lp.solve()
    # A true ray that gains reaches the box. A short one only uses the LP's tolerances.
    if ray.state is not State.OPTIMAL or np.abs(ray.values).max(initial=0.0) < 0.5:
        return None
    return ray.values if gain @ ray.values > NEGLIGIBLE * np.abs(gain) @ np.abs(ray.values) else None
