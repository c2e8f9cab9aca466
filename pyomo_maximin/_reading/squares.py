"""Rewrite the quadratic part of a follower's cost as squares whose weights are not negative anywhere in X.

Such a sum is convex in y at every x. The rewriting is an identity, so only the weights' signs rest on X.
"""

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.graphs import components
from pyomo_maximin._program.quadratic_forms import Squares, as_squares, split
from pyomo_maximin._reading.atoms import Atom, has_atom, without_atoms
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.signs import Signs
from pyomo_maximin._reading.term_table import STRIDE, Form, add_form, column_of_key, without_zeros

#: The most y that products may tie together. Their matrix is held dense.
_MOST_TIED = 4000

#: Weights in x, each with its matrix as squares, or with None if the matrix is not semidefinite.
_Parts = list[tuple[Form, Squares | None]]


class NotConvex(Exception):
    """The quadratic part in the y of these columns was not shown to be convex."""

    def __init__(self, columns: list[int]) -> None:
        self.columns = columns


def without_x_in_squares(reader: ExpressionReader, cost: Form) -> Form:
    """The cost with each (u + b(x))**2 written as u**2 + 2 b(x) u, up to terms in x alone.

    What the follower pays the leader is then a linear term, where a proof can recognise it.
    """
    result = dict(cost)
    for key, weight in reader.atoms.held(cost).items():
        atom = reader.atoms.known[key]
        b = {k: value for k, value in atom.arguments[0].items() if 0 < k < STRIDE}
        if b and _is_square(atom):
            u = {k: value for k, value in atom.arguments[0].items() if k not in b}
            change = reader.atoms.power(u, 2.0, atom.node) | {key: -1.0}
            reader.table.multiply(b, {k: value for k, value in u.items() if k}, 2.0, change)
            reader.table.multiply(weight, change, 1.0, result)
    return without_zeros(result)


def with_squares(reader: ExpressionReader, cost: Form, signs: Signs) -> Form:
    """The same cost without products of two y, and without squares whose weights may be negative.

    Squares and products tie the y into groups. Each group that holds a product or a doubtful square is multiplied out
    and factorised. The squares of the other groups stay as they were written. Raises NotConvex if that fails.
    """
    known = reader.atoms.known
    quadratic = {
        key: weight
        for key, weight in reader.atoms.held(cost).items()
        if _is_square(known[key]) or known[key].name == "product"
    }
    doubtful = [key for key in quadratic if known[key].name == "product" or not signs.is_nonnegative(quadratic[key])]
    if not doubtful:
        return cost
    group = _groups({key: known[key] for key in quadratic}, len(reader.variables.y))
    expansions = {group[key]: Form() for key in doubtful}
    result = dict(cost)
    for key, weight in quadratic.items():
        if group[key] in expansions:
            atom, expanded = known[key], Form()
            reader.atoms.multiply_out(atom.arguments[0], atom.arguments[-1], 1.0, expanded, atom.node)
            reader.table.multiply(weight, expanded, 1.0, expansions[group[key]])
            for term in weight:
                del result[key + term]
    for expansion in expansions.values():
        add_form(without_atoms(expansion), 1.0, result)
        _add_factorised(reader, reader.atoms.held(expansion), signs, result)
    return result


def _is_square(atom: Atom) -> bool:
    return atom.name == "power" and atom.exponent == 2 and not has_atom(atom.arguments[0])


def _groups(atoms: dict[int, Atom], width: int) -> dict[int, int]:
    """A label for each atom's key. Atoms that share a y, or are linked by others that do, have the same label."""
    columns = {key: [column_of_key(k) for u in atom.arguments for k in u if k >= STRIDE] for key, atom in atoms.items()}
    tails, heads = np.array([(tied[0], j) for tied in columns.values() for j in tied]).T
    label = components(tails, heads, width)[1].tolist()
    return {key: label[tied[0]] for key, tied in columns.items()}


def _add_factorised(reader: ExpressionReader, products: dict[int, Form], signs: Signs, cost: Form) -> None:
    """Add the sum of these products of two y, each with its coefficient in x, to the cost as squares."""
    known = reader.atoms.known
    factors = {key: (min(known[key].arguments[0]), min(known[key].arguments[-1])) for key in products}
    keys = sorted({key for pair in factors.values() for key in pair})
    if len(keys) > _MOST_TIED:
        raise ModelError(
            f"Products tie {reader.variables.y[column_of_key(keys[0])].name} to {len(keys) - 1:,} other inner "
            f"variables, and the limit is {_MOST_TIED:,}. Write that part of the objective as a sum of squares, each "
            "with a positive weight."
        )
    # The sum is y @ Q(t) @ y, with a symmetric matrix in Q(t) for each term of x.
    place = {key: k for k, key in enumerate(keys)}
    matrices = {term: np.zeros((len(keys), len(keys))) for term in {0}.union(*products.values())}
    for key, weight in products.items():
        i, j = (place[k] for k in factors[key])
        for term, value in weight.items():
            matrices[term][i, j] += value / 2
            matrices[term][j, i] += value / 2
    if (parts := _semidefinite_parts(matrices, signs)) is None:
        raise NotConvex([column_of_key(key) for key in keys])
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
