"""Recognise the rows of X that are ellipsoids, however their quadratic form is written."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Sparse, rounded_inward, scaled
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.terms import Terms
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, ROUNDING

#: A form with cross terms in more variables than this is not factorised.
_LARGEST_DENSE = 2000


class Ellipsoid(NamedTuple):
    """``|axes @ (x[variables] - centre)| <= radius``. With fewer axes than variables it is a cylinder."""

    row: int
    variables: Array
    axes: Sparse
    #: A right inverse of ``axes``.
    inverse: Sparse
    centre: Array
    radius: float

    @property
    def bounded(self) -> bool:
        """Whether it bounds each of its variables."""
        return bool(self.axes.shape[0] == len(self.variables))

    def box(self) -> Bounds:
        """The smallest box around it, if it is `bounded`, and otherwise no limits."""
        reach = self.radius * np.sqrt((self.inverse * self.inverse).sum(axis=1)) if self.bounded else np.inf
        return self.centre - reach, self.centre + reach


def ellipsoids(program: Program) -> list[Ellipsoid]:
    """The one-sided rows that limit a convex quadratic, or its square root, that has a least value."""
    outer, terms = program.outer, program.terms
    curved = np.diff(outer.rows[:, terms.n + 1 :].indptr) > 0
    found = []
    for i in np.flatnonzero(curved & (np.isinf(outer.row_lower) != np.isinf(outer.row_upper))).tolist():
        sign, side = (1.0, outer.row_upper[i]) if np.isfinite(outer.row_upper[i]) else (-1.0, -outer.row_lower[i])
        weights, side = _without_root(terms, sign * outer.rows[[i]].toarray()[0], float(side))
        form = _quadratic_form(terms, weights)
        if form is not None and (ellipsoid := _completed_square(i, form, side)) is not None:
            found.append(ellipsoid)
    return found


def within_ellipsoids(program: Program) -> Program:
    """The same problem, with the bounds of x narrowed to the box around each ellipsoid."""
    outer = program.outer
    lower, upper = outer.lower.copy(), outer.upper.copy()
    for ellipsoid in ellipsoids(program):
        (low, high), k = ellipsoid.box(), ellipsoid.variables
        lower[k], upper[k] = np.maximum(lower[k], low), np.minimum(upper[k], high)
    lower, upper = rounded_inward(lower, upper, outer.integer)
    if (lower > upper).any():  # X is empty or touches a bound, which the rows themselves must decide
        return program
    span = upper - lower
    unit = np.where((span < outer.upper - outer.lower) & (span > 0), span / 2, outer.unit)
    return replace(program, outer=replace(outer, lower=lower, upper=upper, unit=unit))


def _without_root(terms: Terms, weights: Array, side: float) -> tuple[Array, float]:
    """Write ``a * sqrt(u) <= side`` as ``u <= (side / a)**2``. Any other row stays as it is."""
    used = np.flatnonzero(weights)
    if len(used) != 1 or used[0] <= terms.n or weights[used[0]] <= 0 or side < 0:
        return weights, side
    level = next(level for level in terms.levels if used[0] < level.stop)
    if level.exponents[used[0] - level.start] != 0.5:
        return weights, side
    argument = np.pad(level.first[[used[0] - level.start]].toarray()[0], (0, terms.size - level.start))
    # Where u is negative the root is undefined, and X would have a hole.
    form = _quadratic_form(terms, argument)
    hole = None if form is None else _completed_square(0, form, 0.0)
    if hole is not None and hole.radius > 0:
        return weights, side
    return argument, (side / weights[used[0]]) ** 2


def _quadratic_form(terms: Terms, weights: Array) -> Sparse | None:
    """The symmetric Q with ``weights @ t = (1, x) @ Q @ (1, x)``, if there is one."""
    level, width = terms.levels[0], terms.n + 1
    is_product, is_square = level.does("product"), level.exponents == 2
    own = weights[level.start : level.stop]
    if weights[level.stop :].any() or own[~is_product & ~is_square].any():
        return None
    second = scaled(level.first, 1.0 * is_square) + scaled(level.second, 1.0 * is_product)
    linear = sparse.csr_array(weights[None, :width])
    linear.resize((width, width))
    form = sparse.csr_array(scaled(level.first, own).T @ second + linear)
    form = sparse.csr_array((form + form.T) / 2)
    form.eliminate_zeros()
    return form


def _completed_square(row: int, form: Sparse, side: float) -> Ellipsoid | None:
    """Write ``x @ Q @ x + 2 g @ x + c <= side`` as ``(x - m) @ Q @ (x - m) <= side - c - g @ m``, with Q m = -g.

    None unless Q is semidefinite, that m exists, and the new side is not negative.
    """
    variables = np.flatnonzero(np.diff(form.indptr)[1:])
    square = form[variables + 1][:, variables + 1]
    slope, constant = form[[0]].toarray()[0][variables + 1], float(form[0, 0])
    if not len(variables) or (factors := _axes(square, slope)) is None:
        return None
    axes, inverse = factors
    centre = -(inverse @ (slope @ inverse))
    room = side - constant - slope @ centre
    rounding = CANCELLED * (abs(constant) + abs(side))
    if room < -rounding:
        return None
    return Ellipsoid(row, variables, axes, inverse, centre, radius=float(np.sqrt(room)) if room > rounding else 0.0)


def _axes(square: Sparse, slope: Array) -> tuple[Sparse, Sparse] | None:
    """An R with R'R = Q, and its right inverse. None unless Q is semidefinite and the slope lies in its range."""
    if ((diagonal := square.diagonal()) <= 0).any():
        return None
    size = np.sqrt(diagonal)  # with a unit diagonal, the eigenvalues do not depend on the units of x
    if square.nnz == len(size):
        return sparse.diags_array(size, format="csr"), sparse.diags_array(1 / size, format="csr")
    if len(size) > _LARGEST_DENSE:
        return None
    values, vectors = np.linalg.eigh(square.toarray() / size / size[:, None])
    kept = values > ROUNDING * values[-1]
    flat_slopes = vectors[:, ~kept].T @ (slope / size)
    if values[0] < -ROUNDING * values[-1] or (np.abs(flat_slopes) > FEASIBLE * np.abs(slope / size).sum()).any():
        return None
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return sparse.csr_array((vectors * roots).T * size), sparse.csr_array(vectors / roots / size[:, None])
