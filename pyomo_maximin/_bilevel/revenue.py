"""Make a leader's revenue linear, by the identities behind strong duality.

At an optimum of the follower, with r the reduced costs, each column j and each row i obeys

    cost[j] y[j] - sum over i of A[i, j] dual[i] y[j] = r[j] * (its active bound)
    dual[i] (A[i] @ y + shift[i]) = dual[i] * (its active side).

The right-hand sides are linear. So a sum of products of a toll and a flow, or of a price and a quantity, is linear
whenever some weighted sum of these identities has the same products. For a convex follower, cost[j] is the objective's
slope at y, and the curved part of cost[j] y[j] stays in the leader's objective.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.pruning import pruned
from pyomo_maximin._program.substitution import on_longer_terms
from pyomo_maximin._program.terms import Level, Terms, widened
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._run.clock import Clock

#: The nonzero coefficient of each product, by the indices of its two factors.
_Coefficients: TypeAlias = dict[tuple[int, int], float]
#: The pairs of kinds of factor that the identities hold. A "term" is a function of the leader's own x.
_MIXED = ("term", "y"), ("term", "dual"), ("dual", "y")


class Products(NamedTuple):
    """The leader's objective as ``rest @ t``, plus products of terms, scaled y and scaled multipliers."""

    rest: Array
    #: Whether any term was multiplied out.
    expanded: bool
    #: Products of two factors of one kind, such as two x, by their places in t. No identity holds those.
    alike: _Coefficients
    #: The other products, by the place in t, the inner column or the inner row of each factor.
    term_y: _Coefficients
    term_dual: _Coefficients
    dual_y: _Coefficients


class Weights(NamedTuple):
    """A weight on the identity of each inner column, and on that of each row."""

    of_column: Array
    of_row: Array


def multiply_out(program: Program) -> Products:
    """Expand each product in the objective that pairs a function of x, a y or a multiplier with one of the others."""
    terms, leader = program.terms, program.leader
    assert leader is not None
    degrees = terms.degrees(leader.dependent(terms.n))
    kinds, meanings = _kinds_of_terms(program, degrees)
    mixed: dict[tuple[str, str], _Coefficients] = {pair: defaultdict(float) for pair in _MIXED}
    alike: _Coefficients = defaultdict(float)
    rest, expanded = leader.objective.copy(), False
    for level, k in _product_terms(terms):
        if not (rest[k] and degrees[k]):
            continue
        monomials = [
            (a, b, value) if (kinds[a], kinds[b]) in mixed else (b, a, value) for a, b, value in _monomials(level, k)
        ]
        pairs = [(kinds[a], kinds[b]) for a, b, _ in monomials if a and b]  # term 0 is the constant 1
        if not any(pair in mixed for pair in pairs) or not all(map(all, pairs)):
            continue
        weight = rest[k]
        rest[k], expanded = 0.0, True
        for a, b, value in monomials:
            if not (a and b):
                rest[a + b] += weight * value
            elif kinds[a] == kinds[b]:
                alike[min(a, b), max(a, b)] += weight * value
            else:
                for (i, first), (j, second) in itertools.product(meanings.get(a, [(a, 1.0)]), meanings[b]):
                    mixed[kinds[a], kinds[b]][i, j] += weight * value * first * second
    return Products(
        rest=rest,
        expanded=expanded,
        alike=_nonzero(alike),
        term_y=_nonzero(mixed["term", "y"]),
        term_dual=_nonzero(mixed["term", "dual"]),
        dual_y=_nonzero(mixed["dual", "y"]),
    )


def _kinds_of_terms(program: Program, degrees: Array) -> tuple[list[str], dict[int, list[tuple[int, float]]]]:
    """Each term's kind, and the meaning of each copy and price as a sum over (inner column or row, factor).

    The kind is "term", "y", "dual", or empty for a nonlinear term that holds a y or a multiplier.
    """
    assert program.leader is not None
    kinds = ["term" if degree == 0 else "" for degree in degrees]
    meanings = defaultdict(list)
    for copy, column in program.leader.copies.tolist():
        kinds[1 + copy] = "y"
        meanings[1 + copy].append((column, program.column_scale[column]))
    for price, row in program.leader.prices.tolist():
        kinds[1 + price] = "dual"
        meanings[1 + price].append((row, program.row_scale[row] * program.row_weight[row]))
    return kinds, meanings


def _product_terms(terms: Terms) -> Iterator[tuple[Level, int]]:
    """The level and the place in t of each term that is a product."""
    for level in terms.levels:
        for operation, part in level.operations:
            if operation == "product":
                yield from ((level, level.start + k) for k in range(part.start, part.stop))


def _monomials(level: Level, k: int) -> Iterator[tuple[int, int, float]]:
    """The product t[k] as a sum of value * t[a] * t[b], in triples (a, b, value)."""
    factors = []
    for matrix in level.first, level.second:
        span = slice(matrix.indptr[k - level.start], matrix.indptr[k - level.start + 1])
        factors.append(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
    return ((a, b, first * second) for (a, first), (b, second) in itertools.product(*factors))


def _nonzero(coefficients: _Coefficients) -> _Coefficients:
    return {place: value for place, value in coefficients.items() if value}


def identity_weights(inner: Inner, products: Products, clock: Clock) -> Weights | None:
    """Weights w on the columns' identities and v on the rows' whose sum has exactly these products, or None.

    Each datum of the follower gives one equation, for the product that it multiplies:

        t[k] y[j]       w[j] cost[j, k]          = its coefficient in the objective, for k > 0
        t[k] dual[i]    v[i] shift[i, k]         = its coefficient
        dual[i] y[j]    (v[i] - w[j]) A[i, j]    = its coefficient

    Where x enters A[i, j], the products can only cancel one another, so that coefficient must be 0.
    """
    width, height = len(inner.lower), len(inner.row_lower)
    costs, shifts = inner.cost[:, 1:].tocoo(), inner.shift.tocoo()
    on_costs = _coefficients_at(products.term_y, 1 + costs.col, costs.row)
    on_shifts = _coefficients_at(products.term_dual, shifts.col, shifts.row)
    on_entries = _coefficients_at(products.dual_y, inner.entry_row, inner.entry_column)
    if on_costs is None or on_shifts is None or on_entries is None or on_entries[inner.varying].any():
        return None
    entries = inner.constant_entries.copy()
    entries[inner.varying] = 1.0
    # Each equation is divided by its datum. The unknowns are (w, v).
    unknown = sparse.eye_array(width + height, format="csr")
    differences = unknown[width + inner.entry_row] - unknown[inner.entry_column]
    matrix = sparse.vstack([unknown[costs.row], unknown[width + shifts.row], differences], format="csc")
    sides = np.concatenate([on_costs / costs.data, on_shifts / shifts.data, on_entries / entries])
    weights = _solution_of(matrix, sides, clock)
    return None if weights is None else Weights(of_column=weights[:width], of_row=weights[width:])


def _coefficients_at(coefficients: _Coefficients, first: Array, second: Array) -> Array | None:
    """The coefficient at each place (first, second), or None if there is one at some other place."""
    left = dict(coefficients)
    values = [left.pop(place, 0.0) for place in zip(first.tolist(), second.tolist(), strict=True)]
    return None if left else np.array(values)


def _solution_of(matrix: Sparse, sides: Array, clock: Clock) -> Array | None:
    """A solution of ``matrix @ z = sides`` that holds to a rounding error, or None."""
    size = np.abs(sides).max(initial=0.0) or 1.0
    free, lp = np.full(matrix.shape[1], np.inf), Highs(clock)
    lp.load(np.zeros(len(free)), (-free, free), matrix, (sides / size, sides / size))
    if (solution := lp.solve()).state is not State.OPTIMAL:
        return None
    z = size * solution.values
    return None if (np.abs(matrix @ z - sides) > ROUNDING * (abs(matrix) @ np.abs(z))).any() else z


def without_products(program: Program, products: Products, slopes: Sparse, weights: Array) -> Program:
    """The problem whose objective is what the identities do not make linear:

        rest @ t + the alike products - sum over j of weights[j] y[j] (slopes @ t)[j].

    The slopes are those of a convex follower's terms. For squares with positive weights the last sum is convex, so that
    a revenue becomes concave.
    """
    leader, size = program.leader, program.terms.size
    assert leader is not None
    curved = np.flatnonzero(np.diff(slopes.indptr) * weights)
    term_of_copy = np.zeros(len(weights), int)
    term_of_copy[leader.copies[:, 1]] = 1 + leader.copies[:, 0]
    alike = np.array(list(products.alike), int).reshape(-1, 2)
    term = sparse.eye_array(size, format="csr")
    first = term[np.append(alike[:, 0], term_of_copy[curved])]
    second = sparse.vstack([term[alike[:, 1]], widened(slopes[curved], size)])
    longer = on_longer_terms(program, program.terms.appended("product", first, second))
    rest = np.pad(products.rest, (0, size - len(products.rest)))
    objective = np.concatenate([rest, list(products.alike.values()), -(weights / program.column_scale)[curved]])
    return pruned(replace(longer, leader=replace(leader, objective=objective)))
