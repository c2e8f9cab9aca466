"""A proof that the leader gains without limit, where the follower is a MILP.

Theorem. Let (x, y) be allowed, and let (r, w) be a rational ray of both players' rows and bounds that raises the
leader's objective and leaves the follower's costs and matrix as they are. Drop the follower's sides and bounds that the
ray moves away from. If y is optimal at x even without them, then y + k w is optimal at x + k r for every k that keeps
the integers whole. For any y' that is feasible there, y' - k w is feasible at x without those sides.
"""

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
    """Whether a ray from this point meets the theorem.

    Two are tried: the best that leaves the follower's whole problem and its cost alone, and the best that keeps the
    slack of each of the follower's sides that is near the point, compared with the point's size.
    """
    inner, n, t = program.inner, program.terms.n, point.terms.t
    lower, upper = np.append(inner.row_lower, inner.lower), np.append(inner.row_upper, inner.upper)
    # The follower's rows and then its columns, as functions of (r, w).
    sides = sparse.block_array(
        [[inner.shift[:, 1 : n + 1], point.matrix], [None, sparse.eye_array(len(point.y))]], format="csr"
    )
    body = np.append(point.matrix @ point.y + inner.shift @ t, point.y)
    size = abs(sides) @ np.abs(np.append(point.x, point.y))
    near = np.minimum(body - lower, upper - body) <= np.sqrt(size * row_peaks(sides))
    for still in None, near:
        if (ray := _best_ray(program, point, sides, cone(lower, upper), still, clock)) is None:
            continue
        moves, noise, height = sides @ ray, VERIFIED * (abs(sides) @ np.abs(ray)), len(inner.row_lower)
        low, high = np.where(moves > noise, -np.inf, lower), np.where(moves < -noise, np.inf, upper)
        loose = replace(inner, row_lower=low[:height], row_upper=high[:height], lower=low[height:], upper=high[height:])
        followers = Followers(loose, clock)
        state, best = followers.joined(followers.replies(t))
        if state is State.OPTIMAL and not followers.regrets(t, point.y, best).any():
            return True
    return False


def _best_ray(
    program: Program, point: Point, sides: Sparse, limits: Bounds, still: Array | None, clock: Clock
) -> Array | None:
    """The ray (r, w) in the unit box that gains most, if one gains. With ``still`` None, the follower's data stays."""
    inner, outer, leader, n, width = program.inner, program.outer, program.leader, program.terms.n, len(point.y)
    used = np.arange(program.terms.size) > n
    for matrix in (inner.cost, inner.entries) + (inner.shift,) * (still is None):
        used[matrix.indices] = True
    held = with_arguments(program.terms, used)[1 : n + 1]
    box = cone(
        np.append(np.where(held, 0.0, outer.lower), inner.lower),
        np.append(np.where(held, 0.0, outer.upper), inner.upper),
    )

    own = outer.rows[:, 1 : n + 1]
    own = scaled(own, 1 / np.where(row_peaks(own) > 0, row_peaks(own), 1.0))
    k, j = np.zeros((2, 0), int) if leader is None else leader.copies.T
    copies = sparse.hstack(
        [sparse.eye_array(n, format="csr")[k], -scaled(sparse.eye_array(width, format="csr"), program.column_scale)[j]]
    )
    if still is None:
        followers = Followers(inner, clock)
        kept = sparse.hstack([sparse.csr_array((len(followers.parts), n)), followers.cost_rows(point.cost)])
    else:
        kept = sides[still]
    matrix = sparse.vstack(
        [sides, sparse.hstack([own, sparse.csr_array((own.shape[0], width))]), copies, kept], format="csc"
    )
    zeros = np.zeros(len(k) + kept.shape[0])
    low, high = (
        np.concatenate([*ends, zeros]) for ends in zip(limits, cone(outer.row_lower, outer.row_upper), strict=True)
    )
    gain = (
        np.append(inner.offset[1 : n + 1], point.cost)
        if leader is None
        else np.pad(leader.objective[1 : n + 1], (0, width))
    )

    lp = Highs(clock)
    lp.load(-gain, (np.maximum(box[0], -1.0), np.minimum(box[1], 1.0)), matrix, (low, high))
    ray = lp.solve()
    if ray.state is not State.OPTIMAL or np.abs(ray.values).max(initial=0.0) < 0.5:
        return None
    return ray.values if gain @ ray.values > NEGLIGIBLE * np.abs(gain) @ np.abs(ray.values) else None
