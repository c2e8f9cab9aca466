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
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.pruning import pruned
from pyomo_maximin._program.substitution import on_longer_terms
from pyomo_maximin._program.terms import widened
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._run.clock import Clock


class Products(NamedTuple):
    """The leader's objective as ``rest @ t``, plus products in the scaled y and multipliers, by their indices."""

    rest: Array
    #: The terms that were multiplied out.
    expanded: Array
    #: Products of two terms of one kind, such as two x, by their places in t. No identity holds those.
    alike: dict[tuple[int, int], float]
    term_y: dict[tuple[int, int], float]
    term_dual: dict[tuple[int, int], float]
    dual_y: dict[tuple[int, int], float]


def multiply_out(program: Program) -> Products:
    """Expand each product in the objective that pairs a function of x, a y or a multiplier with one of the others."""
    terms, leader = program.terms, program.leader
    assert leader is not None
    # What each term is made of, as pairs of an index and a factor. Anything else has the kind None.
    degrees = terms.degrees(leader.dependent(terms.n))
    kinds: list[str | None] = ["term" if degree == 0 else None for degree in degrees]
    parts: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for k, j in leader.copies.tolist():
        kinds[k + 1] = "y"
        parts[k + 1].append((j, program.column_scale[j]))
    for k, i in leader.prices.tolist():
        kinds[k + 1] = "dual"
        parts[k + 1].append((i, program.row_scale[i] * program.row_weight[i]))
    found: dict[Any, dict[tuple[int, int], float]] = {
        pair: defaultdict(float) for pair in (("term", "y"), ("term", "dual"), ("dual", "y"))
    }
    alike: dict[tuple[int, int], float] = defaultdict(float)
    rest, expanded = leader.objective.copy(), np.zeros(terms.size, bool)
    for level in terms.levels:
        for part in (part for operation, part in level.operations if operation == "product"):
            for k in (k for k in range(part.start, part.stop) if rest[level.start + k] and degrees[level.start + k]):
                pairs = [
                    (a, b, first * second)
                    for a, first in _entries(level.first, k)
                    for b, second in _entries(level.second, k)
                ]
                pairs = [(a, b, c) if (kinds[a], kinds[b]) in found else (b, a, c) for a, b, c in pairs]
                mixed = [(kinds[a], kinds[b]) in found for a, b, _ in pairs if a * b]
                if not any(mixed) or not all(kinds[a] and kinds[b] for a, b, _ in pairs if a * b):
                    continue
                weight, rest[level.start + k], expanded[level.start + k] = rest[level.start + k], 0.0, True
                for a, b, c in pairs:
                    if not a * b:
                        rest[a + b] += weight * c
                    elif kinds[a] == kinds[b]:
                        alike[min(a, b), max(a, b)] += weight * c
                    else:
                        for (i, first), (j, second) in itertools.product(parts.get(a, [(a, 1.0)]), parts[b]):
                            found[kinds[a], kinds[b]][i, j] += weight * c * first * second
    return Products(rest, expanded, dict(alike), *(dict(products) for products in found.values()))


def identity_weights(inner: Inner, products: Products, clock: Clock) -> Bounds | None:
    """Weights on the columns' and the rows' identities whose sum has exactly these products. None if there are none."""
    width, height = len(inner.lower), len(inner.row_lower)
    costs, shifts = inner.cost.tocoo(), inner.shift.tocoo()
    wanted = [dict(products.term_y), dict(products.term_dual), dict(products.dual_y)]
    moving, constant = costs.col > 0, inner.entries @ np.eye(1, len(inner.offset))[0]
    constant[inner.varying] = 1.0  # such an entry's products can only cancel one another
    places = zip(inner.entry_row.tolist(), inner.entry_column.tolist(), strict=True)
    on_entries = np.array([wanted[2].pop(place, 0.0) for place in places])
    on_costs = [
        wanted[0].pop(key, 0.0) for key in zip(costs.col[moving].tolist(), costs.row[moving].tolist(), strict=True)
    ]
    on_shifts = [wanted[1].pop(key, 0.0) for key in zip(shifts.col.tolist(), shifts.row.tolist(), strict=True)]
    if any(any(left.values()) for left in wanted) or on_entries[inner.varying].any():
        return None
    sides = np.concatenate([on_costs / costs.data[moving], on_shifts / shifts.data, on_entries / constant])
    columns = np.concatenate([costs.row[moving], width + shifts.row, width + inner.entry_row, inner.entry_column])
    rows = np.append(np.arange(len(sides)), np.arange(len(sides) - len(constant), len(sides)))
    matrix = sparse.csc_array(
        (np.where(np.arange(len(rows)) < len(sides), 1.0, -1.0), (rows, columns)), (len(sides), width + height)
    )
    size, free, lp = np.abs(sides).max(initial=0.0) or 1.0, np.full(width + height, np.inf), Highs(clock)
    lp.load(np.zeros(width + height), (-free, free), matrix, (sides / size, sides / size))
    solution = lp.solve()
    weights = size * solution.values
    if (
        solution.state is not State.OPTIMAL
        or (np.abs(matrix @ weights - sides) > ROUNDING * (abs(matrix) @ np.abs(weights))).any()
    ):
        return None
    return weights[:width], weights[width:]


def without_products(program: Program, products: Products, slopes: Sparse, weights: Array) -> Program:
    """The problem with the rest of the objective, less what the columns' identities hold beside its products.

    That is ``weights * y * (slopes @ t)``, where the slopes are those of a convex follower's terms. For squares with
    positive weights it is convex, so that a revenue becomes concave.
    """
    leader, size = program.leader, program.terms.size
    assert leader is not None
    columns, copy = np.flatnonzero(np.diff(slopes.indptr) * weights), np.zeros(len(weights), int)
    copy[leader.copies[:, 1]] = 1 + leader.copies[:, 0]
    pairs, each = np.array(list(products.alike), int).reshape(-1, 2), sparse.eye_array(size, format="csr")
    first = each[np.append(pairs[:, 0], copy[columns])]
    second = sparse.vstack([each[pairs[:, 1]], widened(slopes[columns], size)])
    longer = on_longer_terms(program, program.terms.appended("product", first, second))
    rest = np.pad(products.rest, (0, size - len(products.rest)))
    objective = np.concatenate([rest, list(products.alike.values()), -(weights / program.column_scale)[columns]])
    return pruned(replace(longer, leader=replace(leader, objective=objective)))


def _entries(matrix: Sparse, row: int) -> Iterator[tuple[int, float]]:
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True)
