"""A convex follower as an LP whose costs are the slopes at its own reply.

Theorem. A feasible y at which a convex objective is differentiable is optimal exactly if it is optimal for the LP
whose costs are the gradient at y. Each curved column has a copy among the outer variables, so that gradient is a
function of x, and the optimality conditions of an LP follower serve as they are. For squares with constant weights it
is linear.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Sparse, scaled
from pyomo_maximin._program.convex_terms import ConvexTerms, Shape
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.substitution import on_longer_terms
from pyomo_maximin._program.terms import Terms, widened
from pyomo_maximin._program.tolerances import NEGLIGIBLE
from pyomo_maximin._run.clock import Clock


def with_slopes_as_costs(program: Program) -> tuple[Program, Sparse]:
    """The problem with that LP follower, and the part of its costs that comes from the convex terms."""
    inner, leader, convex = program.inner, program.leader, program.inner.curvature
    assert leader is not None
    if convex is None:
        return program, sparse.csr_array(inner.cost.shape)
    (k, j), count = leader.copies.T, len(convex.column)
    copy = np.zeros(len(inner.lower), int)
    copy[j] = 1 + k
    each = sparse.eye_array(program.terms.size, format="csr")
    on_copy = scaled(each[copy[convex.column]], convex.factor / program.column_scale[convex.column])
    terms, slopes = _derivatives(program.terms, convex, on_copy + scaled(each[0 * convex.column], convex.constant))
    terms, slopes = _times(terms, scaled(slopes, convex.factor), convex.weight)
    slopes = sparse.csr_array((np.ones(count), (convex.column, np.arange(count))), (len(copy), count)) @ slopes

    longer = on_longer_terms(program, terms)
    lower, upper, curved = program.outer.lower.copy(), program.outer.upper.copy(), inner.curved[j]
    # The column's bounds hold its functions' domains.
    lower[k[curved]] = np.maximum(lower[k], (inner.lower * program.column_scale)[j])[curved]
    upper[k[curved]] = np.minimum(upper[k], (inner.upper * program.column_scale)[j])[curved]
    linear = replace(longer.inner, cost=widened(longer.inner.cost + slopes, terms.size), curvature=None)
    return replace(longer, outer=replace(longer.outer, lower=lower, upper=upper), inner=linear), sparse.csr_array(
        slopes
    )


def _derivatives(terms: Terms, convex: ConvexTerms, u: Sparse) -> tuple[Terms, Sparse]:
    """The terms with those that the derivatives f'(u) need, and the map to those derivatives."""
    shape, p, count = convex.shape, convex.exponent, len(convex.column)
    is_power = (shape == Shape.POWER) & ~convex.squares
    exponents = np.where(shape == Shape.LOG, -1.0, p - 1)
    factors = np.where(is_power, np.where((p > 0) & (p < 1), -p, p), np.where(shape == Shape.LOG, -1.0, 1.0))
    place = np.zeros(count, int)
    for name, chosen in (
        ("power", is_power | (shape == Shape.LOG)),
        ("exp", shape == Shape.EXP),
        ("log", shape == Shape.ENTROPY),
    ):
        place[chosen] = terms.size + np.arange(chosen.sum())
        terms = terms.appended(name, u[chosen], exponents=exponents[chosen] * (name == "power"))
    each = sparse.eye_array(terms.size, format="csr")
    slopes = scaled(widened(u, terms.size), 2.0 * convex.squares) + scaled(each[place], factors * ~convex.squares)
    return terms, slopes + scaled(each[0 * place], 1.0 * (shape == Shape.ENTROPY))


def _times(terms: Terms, slopes: Sparse, weight: Sparse) -> tuple[Terms, Sparse]:
    """Each slope times its weight, which takes a further term where x enters the weight."""
    moves, place = np.diff(weight[:, 1:].indptr) > 0, np.zeros(weight.shape[0], int)
    place[moves] = terms.size + np.arange(moves.sum())
    terms = terms.appended("product", weight[moves], sparse.csr_array(slopes)[moves])
    steady = scaled(widened(slopes, terms.size), weight[:, [0]].toarray().ravel() * ~moves)
    return terms, widened(steady + scaled(sparse.eye_array(terms.size, format="csr")[place], 1.0 * moves), terms.size)


def missing_multipliers(program: Program, clock: Clock) -> str | None:
    """Why the conditions may miss a reply, if they may: a root or u log(u) has a value at 0, but no slope.

    No reply lies there if the weight is positive, and some feasible y has u > 0. That is shown by one y that meets
    the rows for the worst values of x in each entry.
    """
    inner, convex = program.inner, program.inner.curvature
    if convex is None or not convex.steep.any():
        return None
    ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values
    if not (image(convex.weight[convex.steep], ranges)[0] > 0).all():
        return "a term with an infinite slope at 0 may have no weight, and the reply may then lie there"
    cusps = convex.only(convex.steep & ((convex.shape == Shape.ENTROPY) | (convex.exponent > 0)))
    if not (count := len(cusps.column)):
        return None
    (height, width), none = (len(inner.row_lower), len(inner.lower)), np.full(len(inner.row_lower), np.inf)
    (least, most), (low, high) = image(inner.entries, ranges), image(inner.shift, ranges)
    places, lower = (inner.entry_row, inner.entry_column), inner.lower.copy()
    lower[inner.entry_column[inner.varying]] = np.maximum(lower[inner.entry_column[inner.varying]], 0.0)
    blocks = [[sparse.csc_array((entries, places), (height, width)), None] for entries in (least, most)]
    blocks.append(
        [sparse.csc_array((cusps.factor, (np.arange(count), cusps.column)), (count, width)), -np.ones((count, 1))]
    )
    with np.errstate(invalid="ignore"):
        floors = np.where(np.isinf(inner.row_lower), -np.inf, inner.row_lower - low)
        ceilings = np.where(np.isinf(inner.row_upper), np.inf, inner.row_upper - high)
    sides = np.concatenate([floors, -none, -cusps.constant]), np.concatenate([none, ceilings, np.full(count, np.inf)])
    lp, bounds = Highs(clock), (np.append(lower, 0.0), np.append(inner.upper, 1.0))
    lp.load(-np.eye(1, width + 1, width)[0], bounds, sparse.block_array(blocks, format="csc"), sides)
    solution = lp.solve()
    if solution.state is State.OPTIMAL and solution.values[-1] > NEGLIGIBLE:
        return None
    return "some x may hold the argument of a root or of u log(u) at 0, where the follower has no multipliers"
