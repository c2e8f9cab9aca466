"""A form whose rows are linear and whose objective is concave. But for its pairs and integers, it is convex."""

from collections.abc import Iterator
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.lp import Solution
from pyomo_maximin._oracle.active_set import Separable
from pyomo_maximin._oracle.separable import SeparableSolver
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, scaled
from pyomo_maximin._program.convex_terms import ConvexTerms, Shape
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.quadratic_forms import as_squares
from pyomo_maximin._program.terms import Terms, widened
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._run.clock import Clock

#: The most variables that products may tie together. Their matrix is held dense.
_MOST_TIED = 2000


class _Loss(NamedTuple):
    """Minus the objective, as ``linear @ (1, x)`` plus the sum of weight * f(argument @ (1, x))."""

    linear: Array
    shape: Array
    exponent: Array
    weight: Array
    argument: Sparse


def is_concave_leader(program: Program) -> bool:
    """Whether the leader's objective is shown to be concave in x, the copies of y and the prices together."""
    assert program.leader is not None
    return _as_loss(program.terms, program.leader.objective, (program.outer.lower, program.outer.upper)) is not None


class ConcaveForm:
    """The convex problem. Its columns are the form's, and then one for each argument of several of those."""

    @classmethod
    def of(cls, form: Formulation, clock: Clock) -> "ConcaveForm | None":
        """None unless the form's only nonlinear terms are in its objective, and that is concave but not linear."""
        terms = form.columns["term"]
        if not len(terms) or len(form.products) or any(np.isin(rows.matrix.indices, terms).any() for rows in form.rows):
            return None
        loss = _as_loss(form.terms, form.gain[: len(form.unit)] / form.unit, (form.x(form.lower), form.x(form.upper)))
        return None if loss is None or not len(loss.weight) else cls(form, loss, clock)

    def __init__(self, form: Formulation, loss: _Loss, clock: Clock) -> None:
        form, unit = copy(form), form.unit[: form.terms.n + 1]
        argument = scaled(loss.argument, columns=unit)
        constant, argument = argument[:, [0]].toarray().ravel(), widened(argument[:, 1:], len(unit) - 1)
        first, long = argument.indptr[:-1], np.diff(argument.indptr) > 1
        column, factor = 1 + argument.indices[first], argument.data[first]
        free, zeros = np.full(long.sum(), np.inf), np.zeros(long.sum())
        column[long] = added = form.add_columns("argument", -free, free)
        entries = scaled(argument[long], 1 / factor[long]).tocoo()
        form.add_rows(
            "argument", zeros, zeros, (entries.row, 1 + entries.col, entries.data), (np.arange(len(added)), added, -1.0)
        )
        self._terms = ConvexTerms(
            column, loss.shape, loss.exponent, factor, constant, sparse.csr_array(loss.weight[:, None])
        )
        self.lower, self.upper, self._cost = form.lower, form.upper, -form.gain
        self._cost[: len(unit)] = loss.linear * unit
        self._cost[form.columns["term"]] = self.lower[form.columns["term"]] = self.upper[form.columns["term"]] = 0.0
        self._domain = np.full(len(self.lower), -np.inf), np.full(len(self.lower), np.inf)
        for side, at, sign in (self._domain[0], np.maximum.at, 1), (self._domain[1], np.minimum.at, -1):
            held = self._terms.one_sided & (sign * factor > 0)
            at(side, column[held], -(constant / factor)[held])
        self._weights, self._scale, (self._matrix, self._sides) = loss.weight, form.objective_scale, form.stacked()
        self._solver = SeparableSolver(self._terms, clock)
        #: Whether UNBOUNDED means that the objective grows without limit, and not just that it has no maximum.
        self.has_rays = self._terms.quadratic

    def _problem(self, bounds: Bounds) -> Separable:
        return Separable(self._cost, self._terms, self._weights, bounds, self._matrix, self._sides)

    def solve(self, lower: Array, upper: Array) -> Solution:
        """The best columns within these bounds."""
        return self._solver.solve(
            self._problem((np.maximum(lower, self._domain[0]), np.minimum(upper, self._domain[1])))
        )

    def value(self, columns: Array) -> float:
        """The objective, in the leader's units."""
        return -self._scale * self._problem(self._domain).value(columns)

    def gains(self, solution: Solution) -> Array:
        """What raising each column would gain, per unit."""
        slopes = self._problem(self._domain).by_column(self._terms.slopes(solution.values[self._terms.column]))
        return self._scale * (solution.duals @ self._matrix - self._cost - slopes)


def _as_loss(terms: Terms, gain: Array, box: Bounds) -> _Loss | None:
    """Minus ``gain @ t`` as a sum of convex functions of affine arguments, or None if it was not shown to be one."""
    size, ranges = terms.n + 1, (np.append(1.0, box[0]), np.append(1.0, box[1]))
    quadratic, gross, parts = sparse.csr_array((size, size)), np.zeros(size), []
    for name, weight, exponent, u, v in _used(terms, -gain):
        if max(u.indices.max(initial=0), v.indices.max(initial=0)) >= size:
            return None
        u, v = widened(u, size), widened(u if name == "power" else v, size)
        products = (name == "product") | (exponent == 2)
        quadratic += u[products].T @ scaled(v[products], weight[products])
        gross += np.abs(weight[products]) @ abs(u[products].multiply(v[products]))
        if not products.all():
            parts.append(_functions(name, weight[~products], exponent[~products], u[~products], ranges))
    quadratic = sparse.csr_array(quadratic + quadratic.T) / 2
    linear = -gain[:size] + 2 * quadratic[[0]].toarray()[0]
    linear[0] -= quadratic[0, 0]
    parts.append(_squares(sparse.csr_array(quadratic[1:, 1:]), gross[1:]))
    shown = [part for part in parts if part is not None]
    if len(shown) < len(parts):
        return None
    shapes, exponents, weights = (np.concatenate([part[k] for part in shown]) for k in range(3))
    return _Loss(linear, shapes, exponents, weights, sparse.vstack([part[3] for part in shown], format="csr"))


def _used(terms: Terms, weights: Array) -> Iterator[tuple[str, Array, Array, Sparse, Sparse]]:
    """Each operation's terms that have a weight: its name, and their weights, exponents and two arguments."""
    for level in terms.levels:
        for name, part in level.operations:
            held = part.start + np.flatnonzero(weights[level.start : level.stop][part])
            if len(held):
                yield name, weights[level.start + held], level.exponents[held], level.first[held], level.second[held]


_Part = tuple[Array, Array, Array, Sparse]


def _functions(name: str, weight: Array, p: Array, u: Sparse, ranges: Bounds) -> _Part | None:
    """The shapes, exponents, weights and arguments of terms that are not quadratic, if all are convex."""
    if name == "log":
        shape, weight = Shape.LOG, -weight
    elif name == "exp":
        shape = Shape.EXP
    elif name == "power" and ((p % 1 != 0) | (p > 0) & (p % 2 == 0) | (image(u, ranges)[0] >= 0)).all():
        shape, weight = Shape.POWER, np.where((p > 0) & (p < 1), -weight, weight)
    else:
        return None
    return (np.full(len(p), shape), p, weight, u) if (weight > 0).all() else None


def _squares(matrix: Sparse, sizes: Array) -> _Part | None:
    """The same for the quadratic form x @ matrix @ x. Each group of variables that it ties is factorised apart."""
    from scipy.sparse.csgraph import connected_components

    matrix.eliminate_zeros()
    group, diagonal = connected_components(sparse.csr_matrix(matrix), directed=False)[1], matrix.diagonal()
    counts = np.bincount(group, minlength=1)
    alone = np.flatnonzero((counts[group] == 1) & (np.abs(diagonal) > ROUNDING * sizes))
    if (diagonal[alone] < 0).any() or counts.max() > _MOST_TIED:
        return None
    each = sparse.eye_array(len(group), len(group) + 1, k=1, format="csr")
    weights, arguments = diagonal[alone].tolist(), [each[alone]]
    for members in (np.flatnonzero(group == label) for label in np.flatnonzero(counts > 1)):
        if (squares := as_squares(matrix[members][:, members].toarray(), sizes[members])) is None:
            return None
        weights += [weight for weight, _ in squares]
        arguments.append(sparse.csr_array(np.reshape([row for _, row in squares], (-1, len(members)))) @ each[members])
    return np.full(len(weights), Shape.POWER), np.full(len(weights), 2.0), np.array(weights), sparse.vstack(arguments)
