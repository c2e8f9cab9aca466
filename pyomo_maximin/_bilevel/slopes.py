"""A convex follower as an LP whose costs are the slopes at its own reply.

Theorem. A feasible y at which a convex objective is differentiable is optimal exactly if it is optimal for the LP
whose costs are the gradient at y. Each curved column has a copy among the outer variables, so that gradient is a
function of x, and the optimality conditions of an LP follower serve as they are. For squares with constant weights it
is linear. `cusps` says whether the objective is differentiable at every reply.

The private functions here build expressions. Each takes the terms so far and maps from them, and returns longer terms
with the map from those to its result, which has a row for each convex term.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import typical
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._program.arrays import Array, Sparse, constant_map, scaled
from pyomo_maximin._program.convex_terms import ConvexTerms, Shape
from pyomo_maximin._program.program import Leader, Program
from pyomo_maximin._program.substitution import on_longer_terms, substitute
from pyomo_maximin._program.terms import Terms, widened


def with_slopes_as_costs(program: Program) -> tuple[Program, Sparse]:
    """The problem with that LP follower, and the part of its costs that comes from the convex terms.

    A term weight * f(u), with u = factor * y + constant, adds weight * factor * f'(u) to the cost of its column.
    """
    inner, leader = program.inner, program.leader
    assert leader is not None
    if inner.curvature is None:
        return program, sparse.csr_array(inner.cost.shape)
    convex = _balanced(program, inner.curvature)
    terms, derivatives = _derivatives(program.terms, convex, _arguments(program, convex))
    terms, of_terms = _times(terms, scaled(derivatives, convex.factor), convex.weight)
    count = len(convex.column)
    by_column = sparse.csr_array((np.ones(count), (convex.column, np.arange(count))), (len(inner.lower), count))
    slopes = sparse.csr_array(by_column @ of_terms)

    longer = on_longer_terms(program, terms)
    linear = replace(longer.inner, cost=widened(longer.inner.cost + slopes, terms.size), curvature=None)
    # A curved column's bounds hold its functions' domains, so its copy takes them too.
    copy, column = leader.copies[inner.curved[leader.copies[:, 1]]].T
    lower, upper = program.outer.lower.copy(), program.outer.upper.copy()
    lower[copy] = np.maximum(lower[copy], (inner.lower * program.column_scale)[column])
    upper[copy] = np.minimum(upper[copy], (inner.upper * program.column_scale)[column])
    return replace(longer, outer=replace(longer.outer, lower=lower, upper=upper), inner=linear), slopes


def as_bilevel(game: Program) -> Program:
    """A zero-sum game as the problem of a leader whose objective is the follower's, on a copy of each y."""
    n, width = game.terms.n, len(game.inner.lower)
    lower = np.append(game.outer.lower, game.inner.lower * game.column_scale)
    upper = np.append(game.outer.upper, game.inner.upper * game.column_scale)
    integer = np.pad(game.outer.integer, (0, width))
    program = substitute(game, np.zeros(n), sparse.eye_array(n, n + width), (lower, upper), integer).program
    inner, columns = program.inner, np.arange(width)
    leader = Leader(
        objective=inner.offset,
        copies=np.column_stack([n + columns, columns]),
        prices=np.zeros((0, 2), int),
        follower=np.zeros(width, int),
    )
    program = replace(program, leader=leader)

    y = _picked(1 + n + columns, 1 / game.column_scale, program.terms.size)
    terms, paid = _times(program.terms, y, inner.cost)
    if inner.curvature is not None:
        convex = _balanced(program, inner.curvature)
        terms, values = _values(terms, convex, _arguments(program, convex))
        terms, values = _times(terms, values, convex.weight)
        paid = sparse.vstack([widened(paid, terms.size), values])
    objective = np.pad(inner.offset, (0, terms.size - len(inner.offset))) + paid.sum(axis=0)
    return replace(on_longer_terms(program, terms), leader=replace(leader, objective=objective))


def _balanced(program: Program, convex: ConvexTerms) -> ConvexTerms:
    """The same terms, with each high power u**p written as unit**p (u / unit)**p.

    At u = unit its slope is that of a typical linear cost. An engine would take the coefficient 1e-13 of flow**4 for 0,
    but that of (flow / capacity)**4 is near 1.
    """
    p, costs = convex.exponent, program.inner.cost.data
    high = (convex.shape == Shape.POWER) & ((p > 2) | (p < 0))
    t = np.nan_to_num(program.terms.at(first_guess(program)).t, posinf=0.0, neginf=0.0)
    slopes_at_1 = np.abs(p * convex.factor) * (abs(convex.weight) @ np.where(t == 0, 1.0, np.abs(t)))
    units = np.ones(len(p))
    if len(costs):
        units[high] = (typical(costs) / slopes_at_1[high]) ** (1 / (p[high] - 1))
    else:
        units[high] = np.abs(convex.factor[high])
    weight = scaled(convex.weight, units**p)
    return replace(convex, factor=convex.factor / units, constant=convex.constant / units, weight=weight)


def _picked(places: Array, factors: Array, size: int) -> Sparse:
    """The map from a t of this size to ``factors * t[places]``."""
    return scaled(sparse.eye_array(size, format="csr")[places], 1.0 * factors)


def _arguments(program: Program, convex: ConvexTerms) -> Sparse:
    """The map from t to each term's argument u, through the copy of its column."""
    assert program.leader is not None
    copy, column = program.leader.copies.T
    term_of_copy = np.zeros(len(program.inner.lower), int)
    term_of_copy[column] = 1 + copy
    factors, size = convex.factor / program.column_scale[convex.column], program.terms.size
    return _picked(term_of_copy[convex.column], factors, size) + constant_map(convex.constant, size)


def _applied(terms: Terms, names: Array, exponents: Array, u: Sparse) -> tuple[Terms, Sparse]:
    """Each named function of its row of u. An empty name stands for u itself."""
    place = np.zeros(len(names), int)
    for name in "power", "exp", "log":
        chosen = names == name
        place[chosen] = terms.size + np.arange(chosen.sum())
        terms = terms.appended(name, u[chosen], exponents=exponents[chosen] * (name == "power"))
    return terms, _picked(place, place > 0, terms.size) + scaled(widened(u, terms.size), 1.0 * (place == 0))


def _values(terms: Terms, convex: ConvexTerms, u: Sparse) -> tuple[Terms, Sparse]:
    """f(u): u**p, which is negated for a root, or exp(u), -log(u) or u log(u)."""
    names = np.array(["power", "exp", "log", "log"])[convex.shape]
    terms, values = _applied(terms, names, convex.exponent, u)
    negated = (convex.shape == Shape.LOG) | (convex.steep & (convex.exponent > 0))
    entropy = convex.shape == Shape.ENTROPY
    factors = scaled(u, 1.0 * entropy) + constant_map(np.where(negated, -1.0, 1.0) * ~entropy, u.shape[1])
    return _times(terms, values, widened(factors, terms.size))


def _derivatives(terms: Terms, convex: ConvexTerms, u: Sparse) -> tuple[Terms, Sparse]:
    """f'(u): p u**(p - 1), which is negated for a root, or exp(u), -1 / u or log(u) + 1."""
    shape, p = convex.shape, convex.exponent
    names = np.where(convex.squares, "", np.array(["power", "exp", "power", "log"])[shape])
    terms, values = _applied(terms, names, np.where(shape == Shape.LOG, -1.0, p - 1), u)
    of_power = np.where((p > 0) & (p < 1), -p, p)
    factors = np.select([shape == Shape.POWER, shape == Shape.LOG], [of_power, -1.0], 1.0)
    return terms, scaled(values, factors) + constant_map(1.0 * (shape == Shape.ENTROPY), terms.size)


def _times(terms: Terms, values: Sparse, weight: Sparse) -> tuple[Terms, Sparse]:
    """Each row of ``values`` times its row of ``weight``. That takes a further term where x enters the weight."""
    varies = np.diff(weight[:, 1:].indptr) > 0
    place = np.zeros(len(varies), int)
    place[varies] = terms.size + np.arange(varies.sum())
    terms = terms.appended("product", weight[varies], sparse.csr_array(values)[varies])
    by_constants = scaled(widened(values, terms.size), weight[:, [0]].toarray().ravel() * ~varies)
    return terms, widened(by_constants + _picked(place, varies, terms.size), terms.size)
