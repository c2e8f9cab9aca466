"""Whether a convex follower has multipliers at every reply, so that its optimality conditions miss none.

A root and u log(u) have a *cusp* at u = 0: a value, but an infinite slope. A logarithm and a negative power have a pole
there. The conditions have no solution at such a u.

Theorem. No reply has u = 0 in such a term if (1) its weight is positive all over X, and (2) for the cusps, every x
leaves some feasible y at which all their u are positive. A short step toward that y would gain at an infinite rate.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Bounds
from pyomo_maximin._program.convex_terms import ConvexTerms, Shape
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.recourse import unprotected_sides
from pyomo_maximin._program.tolerances import NEGLIGIBLE, ROUNDING
from pyomo_maximin._run.clock import Clock


def missing_multipliers(program: Program, clock: Clock) -> str | None:
    """Why the optimality conditions may miss a reply, as a clause for a message. None if the theorem holds."""
    inner, convex = program.inner, program.inner.curvature
    if convex is None or not convex.steep.any():
        return None
    nearest_bound = np.where(convex.factor > 0, inner.lower[convex.column], inner.upper[convex.column])
    reach_zero = convex.steep & (convex.arguments(nearest_bound) <= ROUNDING * np.abs(convex.constant))
    ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values
    if not (image(convex.weight[reach_zero], ranges)[0] > 0).all():
        return "a term with an infinite slope at 0 may have no weight, and the reply may then lie there"
    cusps = convex.only(reach_zero & ((convex.shape == Shape.ENTROPY) | (convex.exponent > 0)))
    if not len(cusps.column) or _can_always_leave(inner, cusps, ranges, clock):
        return None
    return "some x may hold the argument of a root or of u log(u) at 0, where the follower has no multipliers"


def _can_always_leave(inner: Inner, cusps: ConvexTerms, ranges: Bounds, clock: Clock) -> bool:
    """Whether one y shows condition 2 for every t within the ranges. It solves

        max m  subject to  u >= m at each cusp,  0 <= m <= 1,
                           least A @ y + least shift >= row_lower,  most A @ y + most shift <= row_upper.

    A column that x multiplies is kept nonnegative, so that its least entry gives its least term. A side that a slack
    can meet at any x is left out.
    """
    height, width, count = len(inner.row_lower), len(inner.lower), len(cusps.column)
    places = inner.entry_row, inner.entry_column
    least, most = (sparse.csc_array((entries, places), (height, width)) for entries in image(inner.entries, ranges))
    arguments = sparse.csc_array((cusps.factor, (np.arange(count), cusps.column)), (count, width))
    matrix = sparse.block_array([[least, None], [most, None], [arguments, -np.ones((count, 1))]], format="csc")

    least_shift, most_shift = image(inner.shift, ranges)
    floors, ceilings = unprotected_sides(inner)
    with np.errstate(invalid="ignore"):
        floors = np.where(np.isinf(floors), floors, floors - least_shift)
        ceilings = np.where(np.isinf(ceilings), ceilings, ceilings - most_shift)
    free = np.full(height, np.inf)
    sides = np.concatenate([floors, -free, -cusps.constant]), np.concatenate([free, ceilings, np.full(count, np.inf)])

    lower, multiplied = inner.lower.copy(), inner.entry_column[inner.varying]
    lower[multiplied] = np.maximum(lower[multiplied], 0.0)
    lp = Highs(clock)
    lp.load(np.append(np.zeros(width), -1.0), (np.append(lower, 0.0), np.append(inner.upper, 1.0)), matrix, sides)
    solution = lp.solve()
    return solution.state is State.OPTIMAL and solution.values[-1] > NEGLIGIBLE
