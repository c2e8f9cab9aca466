"""A form whose rows are linear and whose objective is concave. But for its pairs and integers, it is a convex problem.

Concavity is shown term by term. Minus the objective must be a positive semidefinite quadratic plus positive multiples
of the convex functions of `Shape`, and every argument must be affine in the outer variables.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.lp import Solution
from pyomo_maximin._oracle.active_set import Separable
from pyomo_maximin._oracle.separable import SeparableSolver
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, scaled
from pyomo_maximin._program.convex_terms import ConvexTerms, Shape
from pyomo_maximin._program.graphs import components
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.quadratic_forms import as_squares
from pyomo_maximin._program.terms import Terms, widened
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._run.clock import Clock

#: The most variables that products may tie together. Their matrix is held dense.
_MOST_TIED = 2000


class _Functions(NamedTuple):
    """The sum of weight * f(argument @ (1, x)), where each f is convex and has a shape and an exponent."""

    shape: Array
    exponent: Array
    weight: Array
    argument: Sparse


class _Loss(NamedTuple):
    """Minus the objective, as ``linear @ (1, x)`` plus convex functions."""

    linear: Array
    functions: _Functions


def is_concave_leader(program: Program) -> bool:
    """Whether the leader's objective is shown to be concave in x, the copies of y and the prices together."""
    assert program.leader is not None
    return _as_loss(program.terms, program.leader.objective, (program.outer.lower, program.outer.upper)) is not None


class ConcaveForm:
    """The convex problem. Its columns are the form's, and then one for each argument that holds several of those."""

    @classmethod
    def of(cls, form: Formulation, clock: Clock) -> "ConcaveForm | None":
        """None unless the form's only nonlinear terms are in its objective, and that is concave but not linear."""
        terms = form.columns["term"]
        if not len(terms) or len(form.products) or any(np.isin(rows.matrix.indices, terms).any() for rows in form.rows):
            return None
        loss = _as_loss(form.terms, form.gain[: len(form.unit)] / form.unit, (form.x(form.lower), form.x(form.upper)))
        return None if loss is None or not len(loss.functions.weight) else cls(form, loss, clock)

    def __init__(self, form: Formulation, loss: _Loss, clock: Clock) -> None:
        form = form.copy()
        unit, nonlinear = form.unit[: form.terms.n + 1], form.columns["term"]
        self._terms = _on_single_columns(form, loss.functions, unit)
        self._weights = loss.functions.weight
        self._cost = -form.gain
        self._cost[: len(unit)] = loss.linear * unit
        # The functions take the place of the nonlinear terms, whose columns are held at 0.
        self._cost[nonlinear] = form.lower[nonlinear] = form.upper[nonlinear] = 0.0
        self.lower, self.upper = form.lower, form.upper
        self._domain = _domain(self._terms, len(form.lower))
        self._scale = form.objective_scale
        self._matrix, self._sides = form.stacked()
        self._solver = SeparableSolver(self._terms, clock)
        #: Whether UNBOUNDED means that the objective grows without limit, and not just that it has no maximum.
        self.has_rays = self._terms.quadratic

    def _problem(self, bounds: Bounds) -> Separable:
        return Separable(self._cost, self._terms, self._weights, bounds, self._matrix, self._sides)

    def solve(self, lower: Array, upper: Array) -> Solution:
        """The best columns within these bounds and the functions' domains."""
        bounds = np.maximum(lower, self._domain[0]), np.minimum(upper, self._domain[1])
        return self._solver.solve(self._problem(bounds))

    def value(self, columns: Array) -> float:
        """The objective, in the leader's units."""
        return -self._scale * self._problem(self._domain).value(columns)

    def gains(self, solution: Solution) -> Array:
        """What raising each column would gain, per unit."""
        slopes = self._problem(self._domain).by_column(self._terms.slopes(solution.values[self._terms.column]))
        return self._scale * (solution.duals @ self._matrix - self._cost - slopes)


def _on_single_columns(form: Formulation, functions: _Functions, unit: Array) -> ConvexTerms:
    """The functions, each of factor * (one column) + constant.

    The factor is the argument's first coefficient. An argument a @ columns + constant with several gets a new column in
    the form, and the row that makes it a @ columns / factor.
    """
    argument = scaled(functions.argument, columns=unit)
    constant = argument[:, [0]].toarray().ravel()
    linear = widened(argument[:, 1:], len(unit) - 1)
    first, several = linear.indptr[:-1], np.diff(linear.indptr) > 1
    column, factor = 1 + linear.indices[first], linear.data[first]
    free, zeros = np.full(several.sum(), np.inf), np.zeros(several.sum())
    column[several] = added = form.add_columns("argument", -free, free)
    entries = scaled(linear[several], 1 / factor[several]).tocoo()
    sums = entries.row, 1 + entries.col, entries.data
    form.add_rows("argument", zeros, zeros, sums, (np.arange(len(added)), added, -1.0))
    return ConvexTerms(
        column=column,
        shape=functions.shape,
        exponent=functions.exponent,
        factor=factor,
        constant=constant,
        weight=sparse.csr_array(functions.weight[:, None]),
    )


def _domain(terms: ConvexTerms, width: int) -> Bounds:
    """The bounds on the columns that keep u >= 0 in each function that needs it."""
    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    roots = -terms.constant / terms.factor
    rising, falling = terms.one_sided & (terms.factor > 0), terms.one_sided & (terms.factor < 0)
    np.maximum.at(lower, terms.column[rising], roots[rising])
    np.minimum.at(upper, terms.column[falling], roots[falling])
    return lower, upper


def _as_loss(terms: Terms, gain: Array, box: Bounds) -> _Loss | None:
    """Minus ``gain @ t`` as a sum of convex functions of affine arguments, or None if it was not shown to be one.

    The products and squares are added up to one quadratic form in (1, x), which need be convex only as a whole.
    """
    size = terms.n + 1
    ranges = np.append(1.0, box[0]), np.append(1.0, box[1])
    quadratic, diagonal_sizes, found = sparse.csr_array((size, size)), np.zeros(size), []
    for name, weight, exponent, u, v in _weighted_terms(terms, -gain):
        if max(u.indices.max(initial=0), v.indices.max(initial=0)) >= size:
            return None  # an argument is not affine
        u, v = widened(u, size), widened(u if name == "power" else v, size)
        products = (name == "product") | (exponent == 2)
        quadratic += u[products].T @ scaled(v[products], weight[products])
        diagonal_sizes += np.abs(weight[products]) @ abs(u[products].multiply(v[products]))
        if not products.all():
            found.append(_convex_functions(name, weight[~products], exponent[~products], u[~products], ranges))
    quadratic = sparse.csr_array(quadratic + quadratic.T) / 2
    found.append(_squares(sparse.csr_array(quadratic[1:, 1:]), diagonal_sizes[1:]))
    convex = [functions for functions in found if functions is not None]
    if len(convex) < len(found):
        return None
    # (1, x) Q (1, x) = Q[0, 0] + 2 Q[0, 1:] @ x + x @ Q[1:, 1:] @ x
    linear = -gain[:size] + 2 * quadratic[[0]].toarray()[0]
    linear[0] -= quadratic[0, 0]
    shapes, exponents, weights, arguments = zip(*convex, strict=True)
    functions = _Functions(
        shape=np.concatenate(shapes),
        exponent=np.concatenate(exponents),
        weight=np.concatenate(weights),
        argument=sparse.vstack(arguments, format="csr"),
    )
    return _Loss(linear, functions)


def _weighted_terms(terms: Terms, weights: Array) -> Iterator[tuple[str, Array, Array, Sparse, Sparse]]:
    """For each operation, its name, and the weights, exponents and two arguments of its terms that have a weight."""
    for level in terms.levels:
        for name, part in level.operations:
            used = part.start + np.flatnonzero(weights[level.start : level.stop][part])
            if len(used):
                yield name, weights[level.start + used], level.exponents[used], level.first[used], level.second[used]


def _convex_functions(name: str, weight: Array, p: Array, u: Sparse, ranges: Bounds) -> _Functions | None:
    """Terms of one operation that are not quadratic, or None unless all are convex.

    A fractional power is defined only for u >= 0. An odd or a negative whole power needs the box to give that.
    """
    if name == "log":
        shape, weight = Shape.LOG, -weight
    elif name == "exp":
        shape = Shape.EXP
    elif name == "power" and ((p % 1 != 0) | ((p > 0) & (p % 2 == 0)) | (image(u, ranges)[0] >= 0)).all():
        shape, weight = Shape.POWER, np.where((p > 0) & (p < 1), -weight, weight)
    else:
        return None
    return _Functions(np.full(len(p), shape), p, weight, u) if (weight > 0).all() else None


def _squares(matrix: Sparse, sizes: Array) -> _Functions | None:
    """x @ matrix @ x as a sum of squares, or None unless the matrix is positive semidefinite.

    Each group of variables that it ties together is factorised apart. ``sizes`` are those of the terms that were added
    up to give the diagonal.
    """
    matrix.eliminate_zeros()
    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    group = components(entries.row, entries.col, len(diagonal))[1]
    counts = np.bincount(group, minlength=1)
    alone = np.flatnonzero((counts[group] == 1) & (np.abs(diagonal) > ROUNDING * sizes))
    if (diagonal[alone] < 0).any() or counts.max() > _MOST_TIED:
        return None
    to_x = sparse.eye_array(len(group), len(group) + 1, k=1, format="csr")
    weights, arguments = diagonal[alone].tolist(), [to_x[alone]]
    for label in np.flatnonzero(counts > 1):
        members = np.flatnonzero(group == label)
        if (squares := as_squares(matrix[members][:, members].toarray(), sizes[members])) is None:
            return None
        weights += [weight for weight, _ in squares]
        arguments.append(sparse.csr_array(np.reshape([row for _, row in squares], (-1, len(members)))) @ to_x[members])
    return _Functions(
        shape=np.full(len(weights), Shape.POWER),
        exponent=np.full(len(weights), 2.0),
        weight=np.array(weights),
        argument=sparse.vstack(arguments),
    )
