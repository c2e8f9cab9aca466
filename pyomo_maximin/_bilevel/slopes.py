"""A convex follower as an LP whose costs are the slopes at its own reply.

Theorem. A feasible y at which a convex objective is differentiable is optimal exactly if it is optimal for the LP
whose costs are the gradient at y. Each curved column has a copy among the outer variables, so that gradient is a
function of x, and the optimality conditions of an LP follower serve as they are. For squares with constant weights it
is linear.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import typical
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._program.arrays import Array, Sparse, scaled
from pyomo_maximin._program.convex_terms import ConvexTerms, Shape
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Leader, Program
from pyomo_maximin._program.recourse import unprotected_sides
from pyomo_maximin._program.substitution import on_longer_terms, substitute
from pyomo_maximin._program.terms import Terms, widened
from pyomo_maximin._program.tolerances import NEGLIGIBLE, ROUNDING
from pyomo_maximin._run.clock import Clock


def with_slopes_as_costs(program: Program) -> tuple[Program, Sparse]:
    """The problem with that LP follower, and the part of its costs that comes from the convex terms."""
    inner, leader, convex = program.inner, program.leader, program.inner.curvature
    assert leader is not None
    if convex is None:
        return program, sparse.csr_array(inner.cost.shape)
    (k, j), count, convex = leader.copies.T, len(convex.column), _balanced(program, convex)
    terms, slopes = _derivatives(program.terms, convex, _arguments(program, convex))
    terms, slopes = _times(terms, scaled(slopes, convex.factor), convex.weight)
    slopes = sparse.csr_array((np.ones(count), (convex.column, np.arange(count))), (len(inner.lower), count)) @ slopes

    longer = on_longer_terms(program, terms)
    lower, upper, curved = program.outer.lower.copy(), program.outer.upper.copy(), inner.curved[j]
    # The column's bounds hold its functions' domains.
    lower[k[curved]] = np.maximum(lower[k], (inner.lower * program.column_scale)[j])[curved]
    upper[k[curved]] = np.minimum(upper[k], (inner.upper * program.column_scale)[j])[curved]
    linear = replace(longer.inner, cost=widened(longer.inner.cost + slopes, terms.size), curvature=None)
    return replace(longer, outer=replace(longer.outer, lower=lower, upper=upper), inner=linear), sparse.csr_array(
        slopes
    )


def as_bilevel(game: Program) -> Program:
    """A zero-sum game as the problem of a leader whose objective is the follower's, on a copy of each y."""
    inner, n, width = game.inner, game.terms.n, len(game.inner.lower)
    box = (
        np.append(game.outer.lower, inner.lower * game.column_scale),
        np.append(game.outer.upper, inner.upper * game.column_scale),
    )
    program = substitute(
        game, np.zeros(n), sparse.eye_array(n, n + width), box, np.pad(game.outer.integer, (0, width))
    ).program
    inner, columns = program.inner, np.arange(width)
    leader = Leader(inner.offset, np.column_stack([n + columns, columns]), np.zeros((0, 2), int), 0 * columns)
    program = replace(program, leader=leader)
    y = scaled(sparse.eye_array(program.terms.size, format="csr")[1 + n + columns], 1 / game.column_scale)
    terms, paid = _times(program.terms, y, inner.cost)
    if inner.curvature is not None:
        convex = _balanced(program, inner.curvature)
        terms, values = _times(*_values(terms, convex, _arguments(program, convex)), convex.weight)
        paid = sparse.vstack([widened(paid, terms.size), values])
    objective = np.pad(inner.offset, (0, terms.size - len(inner.offset))) + paid.sum(axis=0)
    return replace(on_longer_terms(program, terms), leader=replace(leader, objective=objective))


def _balanced(program: Program, convex: ConvexTerms) -> ConvexTerms:
    """The same terms, with the base of each high power in a unit at which its slope is that of the linear costs.

    An engine would take the coefficient 1e-13 of flow**4 for 0. That of (flow / capacity)**4 is near 1.
    """
    p, costs = convex.exponent, program.inner.cost.data
    high = (convex.shape == Shape.POWER) & ((p > 2) | (p < 0))
    t = np.nan_to_num(program.terms.at(first_guess(program)).t, posinf=0.0, neginf=0.0)
    slopes = np.abs(p * convex.factor) * (abs(convex.weight) @ np.where(t == 0, 1.0, np.abs(t)))
    units = np.ones(len(p))
    units[high] = (typical(costs) / slopes[high]) ** (1 / (p[high] - 1)) if len(costs) else np.abs(convex.factor[high])
    return replace(
        convex, factor=convex.factor / units, constant=convex.constant / units, weight=scaled(convex.weight, units**p)
    )


def _arguments(program: Program, convex: ConvexTerms) -> Sparse:
    """The map from t to each term's argument u, through the copy of its column."""
    assert program.leader is not None
    copy, each = np.zeros(len(program.inner.lower), int), sparse.eye_array(program.terms.size, format="csr")
    copy[program.leader.copies[:, 1]] = 1 + program.leader.copies[:, 0]
    on_copy = scaled(each[copy[convex.column]], convex.factor / program.column_scale[convex.column])
    return on_copy + scaled(each[0 * convex.column], convex.constant)


def _applied(terms: Terms, names: Array, exponents: Array, u: Sparse) -> tuple[Terms, Sparse]:
    """The terms with each named function of its row of u, and the map to those. An empty name stands for u itself."""
    place = np.zeros(len(names), int)
    for name in "power", "exp", "log":
        chosen = names == name
        place[chosen] = terms.size + np.arange(chosen.sum())
        terms = terms.appended(name, u[chosen], exponents=exponents[chosen] * (name == "power"))
    applied = scaled(sparse.eye_array(terms.size, format="csr")[place], 1.0 * (place > 0))
    return terms, applied + scaled(widened(u, terms.size), 1.0 * (place == 0))


def _values(terms: Terms, convex: ConvexTerms, u: Sparse) -> tuple[Terms, Sparse]:
    """f(u), as terms and the map to them."""
    terms, values = _applied(terms, np.array(["power", "exp", "log", "log"])[convex.shape], convex.exponent, u)
    signs = np.where((convex.shape == Shape.LOG) | convex.steep & (convex.exponent > 0), -1.0, 1.0)
    entropy, one = convex.shape == Shape.ENTROPY, sparse.eye_array(u.shape[1], format="csr")[0 * convex.column]
    return _times(terms, values, widened(scaled(u, 1.0 * entropy) + scaled(one, signs * ~entropy), terms.size))


def _derivatives(terms: Terms, convex: ConvexTerms, u: Sparse) -> tuple[Terms, Sparse]:
    """f'(u), as terms and the map to them: p u**(p - 1), exp(u), -1 / u or log(u) + 1."""
    shape, p = convex.shape, convex.exponent
    names = np.where(convex.squares, "", np.array(["power", "exp", "power", "log"])[shape])
    terms, slopes = _applied(terms, names, np.where(shape == Shape.LOG, -1.0, p - 1), u)
    factors = np.where(
        shape == Shape.POWER, np.where((p > 0) & (p < 1), -p, p), np.where(shape == Shape.LOG, -1.0, 1.0)
    )
    one = sparse.eye_array(terms.size, format="csr")[0 * convex.column]
    return terms, scaled(slopes, factors) + scaled(one, 1.0 * (shape == Shape.ENTROPY))


def _times(terms: Terms, slopes: Sparse, weight: Sparse) -> tuple[Terms, Sparse]:
    """Each row times its weight, which takes a further term where x enters the weight."""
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
    nearest = np.where(convex.factor > 0, inner.lower[convex.column], inner.upper[convex.column])
    reached = convex.steep & (convex.arguments(nearest) <= ROUNDING * np.abs(convex.constant))
    ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values
    if not (image(convex.weight[reached], ranges)[0] > 0).all():
        return "a term with an infinite slope at 0 may have no weight, and the reply may then lie there"
    cusps = convex.only(reached & ((convex.shape == Shape.ENTROPY) | (convex.exponent > 0)))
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
    floors, ceilings = unprotected_sides(inner)  # a slack can meet the others at any x
    with np.errstate(invalid="ignore"):
        floors, ceilings = (
            np.where(np.isinf(floors), floors, floors - low),
            np.where(np.isinf(ceilings), ceilings, ceilings - high),
        )
    sides = np.concatenate([floors, -none, -cusps.constant]), np.concatenate([none, ceilings, np.full(count, np.inf)])
    lp, bounds = Highs(clock), (np.append(lower, 0.0), np.append(inner.upper, 1.0))
    lp.load(-np.eye(1, width + 1, width)[0], bounds, sparse.block_array(blocks, format="csc"), sides)
    solution = lp.solve()
    if solution.state is State.OPTIMAL and solution.values[-1] > NEGLIGIBLE:
        return None
    return "some x may hold the argument of a root or of u log(u) at 0, where the follower has no multipliers"
