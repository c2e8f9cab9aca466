"""Scale factors, so that HiGHS's absolute tolerances mean the same whatever the user's units."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse, entry_rows, scaled
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Inner, Outer, Program
from pyomo_maximin._program.terms import Terms

#: Data within 2**10 of 1 is left alone: HiGHS's own scaling copes with it.
_TAME = 10
#: No choice of units explains a row whose entries span more than 2**60.
_DECAYED = 60
#: Bounds of x that span more than so many of its units are too loose to set its unit.
_LOOSE_SPAN = 100
#: The sizes of the terms are taken at the start, moved by these shares of each unit.
_PROBES = 0.0, 0.37, -0.37
#: A bound of 1e9 written for "no bound" says little about the size of y, so a large bound has this weight in the fit.
_LARGE_BOUND_WEIGHT = 0.05
#: The fit is reweighted so many times, with so many sweeps over rows and columns each. A number that it misses by more
#: than a factor 2**3 is an outlier, and loses weight.
_FITS, _SWEEPS, _OUTLIER = 3, 15, 3


def typical_units(terms: Terms, outer: Outer, inner: Inner) -> Array:
    """A typical size for each x, from its start, its bounds and the sums that it stands in, in the user's units."""
    # Each map from t, with the constant that its rows are compared to where they have none of their own.
    sums: list[tuple[Sparse, Array | float]] = [
        (inner.cost, 0.0),
        (inner.entries, 0.0),
        (inner.shift, finite_size(inner.row_lower, inner.row_upper)),
        (outer.rows, finite_size(outer.row_lower, outer.row_upper)),
    ]
    if inner.curvature is not None:
        sums.append((inner.curvature.weight, 0.0))
    sums += [(argument, 1.0) for level in terms.levels for argument in (level.first, level.second)]
    unit = np.fmax(np.abs(outer.start), _suggested_units(sums, terms.n))
    # A variable that must be large has a large unit. Bounds set the unit unless they are very loose.
    unit = np.maximum(unit, np.abs(np.clip(0.0, outer.lower, outer.upper)))
    span = outer.upper - outer.lower
    return np.where((span > 0) & (span <= _LOOSE_SPAN * np.maximum(unit, 1)), span / 2, unit)


def _suggested_units(sums: list[tuple[Sparse, Array | float]], n: int) -> Array:
    """The unit that the sums suggest for each of the n outer variables. It is 1 unless they clearly ask for another."""
    least, total, count = np.full(n, np.inf), np.zeros(n), np.zeros(n)
    for matrix, fallback in sums:
        # In a + b x, x matters at about |a / b|. In the argument of a function, at 1 / |b| too.
        row = entry_rows(matrix)
        constant = np.zeros(matrix.shape[0]) + fallback
        constant[row[matrix.indices == 0]] = np.abs(matrix.data[matrix.indices == 0])
        telling = (matrix.indices >= 1) & (matrix.indices <= n) & (constant[row] > 0)
        telling &= (np.abs(matrix.data) != 1) | (constant[row] != 1)
        which = matrix.indices[telling] - 1
        a, b = constant[row[telling]], np.abs(matrix.data[telling])
        np.minimum.at(least, which, a / b)
        total += np.bincount(which, np.log2(np.maximum(a, 1) / b), n)
        count += np.bincount(which, minlength=n)
    # A negligible coefficient proves nothing, so a large unit needs every sum to agree. Nor does a
    # negligible constant, as in log(x + 1e-12), so a small unit needs large coefficients.
    typical = total / np.maximum(count, 1)
    return np.where((count > 0) & (least > 2.0**_TAME), least, np.where(typical < -_TAME, 2.0**typical, 1.0))


def with_scale(program: Program, rows: Array, columns: Array) -> Program:
    """The problem with these factors on the user's inner rows, and these units for the user's y."""
    if np.array_equal(rows, program.row_scale) and np.array_equal(columns, program.column_scale):
        return program
    inner = program.inner.rescaled(rows / program.row_scale, columns / program.column_scale)
    return replace(program, inner=inner, row_scale=rows, column_scale=columns)


class _Numbers(NamedTuple):
    """The sizes of an LP's numbers, as the entries of a matrix with one more row and one more column.

    A side is an entry in the last column, and a bound u is an entry 1 / u in the last row.
    """

    row: Array
    column: Array
    log: Array

    def only(self, chosen: Array) -> "_Numbers":
        return _Numbers(self.row[chosen], self.column[chosen], self.log[chosen])


def equilibrate(terms: Terms, outer: Outer, inner: Inner) -> tuple[Array, Array]:
    """Powers of two for the inner rows and columns that bring entries, sides and bounds near 1.

    They minimise the squared logarithms of those numbers, as Curtis and Reid (1972) propose for
    the matrix alone. Data that depends on x counts with its size near the start.
    """
    height, width = len(inner.row_lower), len(inner.lower)
    numbers = _telling_numbers(inner, _term_sizes(terms, outer), terms.n)
    if np.abs(numbers.log).max(initial=0.0) <= _TAME:
        return np.ones(height), np.ones(width)
    row_log, column_log = _fit(numbers, inner)
    # Shift all so that the last column's factor is 1. A row or a column without any number keeps the user's unit.
    row_log = (row_log + column_log[width]) * (np.bincount(numbers.row, minlength=height + 1) > 0)
    column_log = (column_log - column_log[width]) * (np.bincount(numbers.column, minlength=width + 1) > 0)
    return 2.0 ** np.round(row_log[:height]), 2.0 ** np.round(column_log[:width])


def _term_sizes(terms: Terms, outer: Outer) -> Array:
    """Each term's largest finite size at a few points near the start."""
    start = np.clip(np.nan_to_num(outer.start), outer.lower, outer.upper)
    probes = [terms.at(np.clip(start + share * outer.unit, outer.lower, outer.upper)).t for share in _PROBES]
    return np.abs(np.nan_to_num(probes, posinf=0.0, neginf=0.0)).max(axis=0)


def _telling_numbers(inner: Inner, t: Array, n: int) -> _Numbers:
    """The numbers that say something about units, where the terms of n outer variables have the sizes t."""
    height, width = len(inner.row_lower), len(inner.lower)
    entry = abs(inner.entries) @ t
    side = abs(inner.shift) @ t + finite_size(inner.row_lower, inner.row_upper)
    bound = finite_size(inner.lower, inner.upper)
    # A nonlinear side, such as exp(x), may have been probed far beyond all that the row's y can supply.
    reach = np.where(entry > 0, np.maximum(-inner.lower, inner.upper)[inner.entry_column], 0.0)
    supply = np.bincount(inner.entry_row, entry * reach, height)
    nonlinear = np.diff(inner.shift[:, n + 1 :].indptr) > 0
    side = np.where(nonlinear & (supply > 0) & (side > 2.0**_TAME * supply), supply, side)
    with np.errstate(divide="ignore"):
        numbers = _Numbers(
            row=np.concatenate([inner.entry_row, np.arange(height), np.full(width, height)]),
            column=np.concatenate([inner.entry_column, np.full(height, width), np.arange(width)]),
            log=np.concatenate([np.log2(entry), np.log2(side), -np.log2(bound)]),
        )
    row, column, log = numbers = numbers.only(np.isfinite(numbers.log))

    # A row that decays, as a discounted sum does, has a tail that says nothing about units.
    top, bottom = np.full(height + 1, -np.inf), np.full(height + 1, np.inf)
    np.maximum.at(top, row, log)
    np.minimum.at(bottom, row, log)
    in_tail = (top[row] - bottom[row] >= _DECAYED) & (log <= top[row] - _TAME)
    return numbers.only((row == height) | (column == width) | ~in_tail)


def _fit(numbers: _Numbers, inner: Inner) -> tuple[Array, Array]:
    """The r and c that minimise the sum of ``weight * (log + r[row] + c[column])**2``, by sweeps over each in turn.

    The last row and the last column stand for one unit, so r[-1] = -c[-1]. An integer y has that unit too.
    Reweighting makes the fit a robust one, which outliers cannot drag.
    """
    row, column, log = numbers
    shape = len(inner.row_lower) + 1, len(inner.lower) + 1
    trust = np.where((row == shape[0] - 1) & (log < -_TAME), _LARGE_BOUND_WEIGHT, 1.0)
    weight, row_log, column_log = trust, np.zeros(shape[0]), np.zeros(shape[1])
    for _ in range(_FITS):
        weights = sparse.csr_array((weight, (row, column)), shape=shape)
        transpose = weights.T
        row_sum, column_sum = np.bincount(row, weight * log, shape[0]), np.bincount(column, weight * log, shape[1])
        row_total, column_total = weights.sum(axis=1) + 1e-9, weights.sum(axis=0) + 1e-9
        for _ in range(_SWEEPS):
            row_log = -(row_sum + weights @ column_log) / row_total
            row_log[-1] = -column_log[-1]
            column_log = -(column_sum + transpose @ row_log) / column_total
            if inner.integer is not None:
                column_log[:-1][inner.integer] = column_log[-1]
        weight = trust / np.maximum(np.abs(log + row_log[row] + column_log[column]) / _OUTLIER, 1)
    return row_log, column_log


def finite_size(lower: Array, upper: Array) -> Array:
    """The larger finite magnitude of each pair of bounds, or 0."""
    return np.abs(np.nan_to_num(np.stack([lower, upper]), posinf=0.0, neginf=0.0)).max(axis=0)


def cost_in_use(program: Program, point: Point | None) -> float:
    """A power of two near the costs that are paid at a point, or near the least cost if none is.

    A unit taken from all the costs would let idle penalties push the real ones below an engine's tolerance.
    """
    unit = np.ones(program.terms.size)
    unit[1 : program.terms.n + 1] = np.where(program.outer.integer, 1.0, program.outer.unit)
    inner = program.inner
    prices = inner.cost if inner.curvature is None else sparse.vstack([inner.cost, inner.curvature.unit_costs], "csr")
    costs = abs(scaled(prices, columns=unit))
    free = np.abs(inner.offset * unit)[1:]  # where y costs nothing, the terms in x alone are all that is paid
    size = float((costs.data if costs.nnz or program.leader else free[free > 0]).min(initial=np.inf))
    if point is not None and (paid := np.abs(point.y) * (point.cost != 0)).any():
        size = max(size, float(np.abs(point.cost) @ paid / paid.sum()))
    return float(2.0 ** np.round(np.log2(size)))
