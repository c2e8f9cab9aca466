"""Rewrite the quadratic part of a follower's cost as squares whose weights are not negative anywhere in X."""

import numpy as np
from scipy import sparse

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.quadratic_forms import Squares, as_squares, split
from pyomo_maximin._reading.atoms import FIRST_ATOM, Atom
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.signs import Signs
from pyomo_maximin._reading.term_table import STRIDE, Form, add_form, without_zeros

#: The most y that products may tie together. Their matrix is held dense.
_MOST_TIED = 4000

#: Weights in x, each with its matrix as squares, or with None if the matrix is not semidefinite.
_Parts = list[tuple[Form, Squares | None]]


class NotConvex(Exception):
    """The quadratic part in these y, by their numbers, was not shown to be convex."""


def without_x_in_squares(reader: ExpressionReader, cost: Form) -> Form:
    """The cost up to terms in x alone, with (u + b(x))**2 as u**2 + 2 b(x) u. A leader's revenue is then in sight."""
    result = dict(cost)
    for key, weight in reader.atoms.held(cost).items():
        atom = reader.atoms.known[key]
        moving = {k: value for k, value in atom.arguments[0].items() if 0 < k < STRIDE}
        if moving and _is_square(atom):
            rest = {k: value for k, value in atom.arguments[0].items() if k not in moving}
            part = reader.atoms.power(rest, 2.0, atom.node) | {key: -1.0}
            reader.table.multiply(moving, {k: value for k, value in rest.items() if k}, 2.0, part)
            reader.table.multiply(weight, part, 1.0, result)
    return without_zeros(result)


def with_squares(reader: ExpressionReader, cost: Form, signs: Signs) -> Form:
    """The same cost without products, and without squares whose weights may be negative.

    Each group of y that holds one of those is multiplied out and factorised. Other squares stay as they were written.
    """
    from scipy.sparse.csgraph import connected_components

    atoms = reader.atoms
    held = {key: w for key, w in atoms.held(cost).items() if _is_square(a := atoms.known[key]) or a.name == "product"}
    troubled = [key for key, w in held.items() if atoms.known[key].name == "product" or not signs.is_nonnegative(w)]
    if not troubled:
        return cost
    columns = {key: [k // STRIDE - 1 for u in atoms.known[key].arguments for k in u if k >= STRIDE] for key in held}
    ties = np.array([(js[0], j) for js in columns.values() for j in js]).T
    graph = sparse.csr_matrix((np.ones(ties.shape[1]), (ties[0], ties[1])), shape=(len(reader.y),) * 2)
    group = connected_components(graph, directed=False)[1].tolist()
    result, parts = dict(cost), {group[columns[key][0]]: Form() for key in troubled}
    for key, weight in held.items():
        if (part := parts.get(group[columns[key][0]])) is not None:
            atom, expanded = atoms.known[key], Form()
            atoms.multiply_out(atom.arguments[0], atom.arguments[-1], 1.0, expanded, atom.node)
            reader.table.multiply(weight, expanded, 1.0, part)
            for term in weight:
                del result[key + term]
    for part in parts.values():
        add_form({key: value for key, value in part.items() if key < FIRST_ATOM}, 1.0, result)
        _add_factorised(reader, atoms.held(part), signs, result)
    return result


def _is_square(atom: Atom) -> bool:
    return atom.name == "power" and atom.exponent == 2 and max(atom.arguments[0]) < FIRST_ATOM


def _add_factorised(reader: ExpressionReader, products: dict[int, Form], signs: Signs, cost: Form) -> None:
    """Add the sum of these products of two y, each with its coefficient in x, as squares."""
    pairs = {key: [min(reader.atoms.known[key].arguments[k]) for k in (0, -1)] for key in products}
    keys = sorted({key for pair in pairs.values() for key in pair})
    numbers, place = [key // STRIDE - 1 for key in keys], {key: k for k, key in enumerate(keys)}
    if len(keys) > _MOST_TIED:
        raise ModelError(
            f"Products tie {reader.y[numbers[0]].name} to {len(keys) - 1:,} other inner variables, and the limit is "
            f"{_MOST_TIED:,}. Write that part of the objective as a sum of squares, each with a positive weight."
        )
    matrices = {term: np.zeros((len(keys),) * 2) for term in {0}.union(*products.values())}
    for key, weight in products.items():
        i, j = (place[k] for k in pairs[key])
        for term, value in weight.items():
            matrices[term][i, j] += value / 2
            matrices[term][j, i] += value / 2
    if (parts := _semidefinite_parts(matrices, signs)) is None:
        raise NotConvex(numbers)
    for weight, squares in parts:
        for size, row in squares:
            argument = {keys[k]: float(row[k]) for k in np.flatnonzero(row)}
            reader.table.multiply(weight, reader.atoms.power(argument, 2.0, None), size, cost)


def _semidefinite_parts(matrices: dict[int, Array], signs: Signs) -> list[tuple[Form, Squares]] | None:
    """Write Q(t) = sum of t[k] Q[k] as a sum of semidefinite matrices with weights that are not negative.

    Returns each weight with its matrix as squares, or None if one of those matrices is not semidefinite.
    """
    constant = matrices.pop(0)
    ranges = {term: (signs.least({term: 1.0}), -signs.least({term: -1.0})) for term in matrices}
    if len(matrices) == 1 and all(-np.inf < low < high < np.inf for low, high in ranges.values()):
        (term,) = matrices
        parts = _by_both_ends(constant, term, matrices[term], *ranges[term])
    else:
        parts = _by_splitting(constant, matrices, ranges)
    shown = [(without_zeros(weight), squares) for weight, squares in parts if squares is not None]
    return shown if len(shown) == len(parts) else None


def _by_both_ends(constant: Array, term: int, slope: Array, low: float, high: float) -> _Parts:
    """With one term t between l and h, Q(t) = ((h - t) Q(l) + (t - l) Q(h)) / (h - l).

    So Q(t) is semidefinite all over that range exactly if Q(l) and Q(h) are.
    """
    parts: _Parts = []
    for end, other in (low, high), (high, low):
        weight = {0: other / (other - end), term: -1 / (other - end)}
        sizes = np.abs(constant.diagonal()) + _size_of_end(end, (low, high)) * np.abs(slope.diagonal())
        parts.append((weight, as_squares(constant + end * slope, sizes)))
    return parts


def _by_splitting(constant: Array, slopes: dict[int, Array], ranges: dict[int, tuple[float, float]]) -> _Parts:
    """Let Q[k] = P[k] - N[k], both semidefinite, and let t[k] lie between l[k] and h[k]. Then::

        Q(t) = B + sum of (t[k] - l[k]) P[k] + (h[k] - t[k]) N[k],   where B = Q[0] + sum of l[k] P[k] - h[k] N[k]

    and it is enough that B is semidefinite (Ben-Tal and Nemirovski, 2002).
    """
    base, sizes = constant, np.abs(constant.diagonal())
    units = sizes + sum(_reach(ranges[term]) * np.abs(slope.diagonal()) for term, slope in slopes.items())
    parts: _Parts = []
    for term, slope in slopes.items():
        for part, end, sign in zip(split(slope, units), ranges[term], (1.0, -1.0), strict=True):
            if not part.any():
                continue
            if np.isinf(end):
                return [({}, None)]
            parts.append(({term: sign, 0: -sign * end}, as_squares(part)))
            base = base + sign * end * part
            sizes = sizes + _size_of_end(end, ranges[term]) * part.diagonal()
    return [*parts, ({0: 1.0}, as_squares(base, sizes))]


def _reach(ends: tuple[float, float]) -> float:
    """The largest size of a finite end of a range."""
    return max((abs(end) for end in ends if np.isfinite(end)), default=0.0)


def _size_of_end(end: float, ends: tuple[float, float]) -> float:
    """The size to which the rounding error of one end of a range is proportional.

    An end of 0 may come from an LP, and so be inexact. But the other end counts only up to 1: beside a loose bound
    such as 1e9, real entries would pass for rounding error.
    """
    return max(abs(end), min(_reach(ends), 1.0))
