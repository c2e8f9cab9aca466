"""Scale factors, so that HiGHS's absolute tolerances mean the same whatever the user's units."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse, scaled
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Inner, Outer, Program
from pyomo_maximin._program.terms import Terms

#: Data within 2**10 of 1 is left alone: HiGHS's own scaling copes with it.
_TAME = 10
#: No choice of units explains a row whose entries span more than 2**60.
_DECAYED = 60


def outer_units(
    terms: Terms, sums: list[tuple[Sparse, Array | float]], lower: Array, upper: Array, start: Array
) -> Array:
    """A typical size for each x, from its start, its bounds and the sums that it stands in.

    ``sums`` pairs maps from t with the constants that their rows are compared to.
    """
    n = terms.n
    least, total, count = np.full(n, np.inf), np.zeros(n), np.zeros(n)
    arguments = [part for level in terms.levels for part in (level.first, level.second)]
    for matrix, fallback in sums + [(argument, 1.0) for argument in arguments]:
        # In a + b x, x matters at about |a / b|. In the argument of a function, at 1 / |b| too.
        row = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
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
    hint = np.where((count > 0) & (least > 2.0**_TAME), least, np.where(typical < -_TAME, 2.0**typical, 1.0))
    unit = np.fmax(np.abs(start), hint)
    # A variable that must be large has a large unit. Bounds set the unit unless they are very loose.
    unit = np.maximum(unit, np.abs(np.clip(0.0, lower, upper)))
    span = upper - lower
    return np.where((span > 0) & (span <= 100 * np.maximum(unit, 1)), span / 2, unit)


def typical_units(terms: Terms, outer: Outer, inner: Inner) -> Array:
    """`outer_units` for a problem in the user's units."""
    sums: list[tuple[Sparse, Array | float]] = [
        (inner.cost, 0.0),
        (inner.entries, 0.0),
        (inner.shift, finite_size(inner.row_lower, inner.row_upper)),
        (outer.rows, finite_size(outer.row_lower, outer.row_upper)),
    ]
    return outer_units(terms, sums, outer.lower, outer.upper, outer.start)


def with_scale(program: Program, rows: Array, columns: Array) -> Program:
    """The problem with these factors on the user's inner rows, and these units for the user's y."""
    if np.array_equal(rows, program.row_scale) and np.array_equal(columns, program.column_scale):
        return program
    inner = program.inner.rescaled(rows / program.row_scale, columns / program.column_scale)
    return replace(program, inner=inner, row_scale=rows, column_scale=columns)


def equilibrate(terms: Terms, outer: Outer, inner: Inner) -> tuple[Array, Array]:
    """Powers of two for the inner rows and columns that bring entries, sides and bounds near 1.

    They minimise the squared logarithms of those numbers, as Curtis and Reid (1972) propose for
    the matrix alone. Data that depends on x counts with its size near the start.
    """
    rows, columns = len(inner.row_lower), len(inner.lower)
    x = np.clip(np.nan_to_num(outer.start), outer.lower, outer.upper)
    t = np.zeros(terms.size)
    for share in 0.0, 0.37, -0.37:
        probe = terms.at(np.clip(x + share * outer.unit, outer.lower, outer.upper)).t
        t = np.maximum(t, np.abs(np.nan_to_num(probe, posinf=0.0, neginf=0.0)))
    side = abs(inner.shift) @ t + finite_size(inner.row_lower, inner.row_upper)
    bound = finite_size(inner.lower, inner.upper)
    # A side is an entry in one more column, and a bound u an entry 1 / u in one more row.
    i = np.concatenate([inner.entry_row, np.arange(rows), np.full(columns, rows)])
    j = np.concatenate([inner.entry_column, np.full(rows, columns), np.arange(columns)])
    with np.errstate(divide="ignore"):
        logs = np.concatenate([np.log2(abs(inner.entries) @ t), np.log2(side), -np.log2(bound)])
    known = np.isfinite(logs)
    i, j, logs = i[known], j[known], logs[known]
    # A row that decays, as a discounted sum does, has a tail that says nothing about units.
    top, bottom = np.full(rows + 1, -np.inf), np.full(rows + 1, np.inf)
    np.maximum.at(top, i, logs)
    np.minimum.at(bottom, i, logs)
    known = (i == rows) | (j == columns) | (top[i] - bottom[i] < _DECAYED) | (logs > top[i] - _TAME)
    i, j, logs = i[known], j[known], logs[known]
    if np.abs(logs).max(initial=0.0) <= _TAME:
        return np.ones(rows), np.ones(columns)

    # A bound of 1e9 written for "no bound" says nothing about the size of y, so large bounds get
    # little weight. Reweighting turns the fit into a robust one that other outliers cannot drag.
    trust = np.where((i == rows) & (logs < -_TAME), 0.05, 1.0)
    row_log, column_log = np.zeros(rows + 1), np.zeros(columns + 1)
    weight = trust
    for _ in range(3):
        weights = sparse.csr_array((weight, (i, j)), shape=(rows + 1, columns + 1))
        row_sum, column_sum = (
            np.bincount(i, weight * logs, rows + 1),
            np.bincount(j, weight * logs, columns + 1),
        )
        row_total, column_total = weights.sum(axis=1) + 1e-9, weights.sum(axis=0) + 1e-9
        transpose = weights.T
        for _ in range(15):
            row_log = -(row_sum + weights @ column_log) / row_total
            row_log[rows] = -column_log[columns]  # the extra row and column stand for one unit
            column_log = -(column_sum + transpose @ row_log) / column_total
            if inner.integer is not None:  # an integer's unit is 1
                column_log[:columns][inner.integer] = column_log[columns]
        weight = trust / np.maximum(np.abs(logs + row_log[i] + column_log[j]) / 3, 1)
    unit = column_log[columns]
    # A row or a column without any number keeps the user's unit.
    row_log, column_log = (
        (row_log + unit) * (np.bincount(i, minlength=rows + 1) > 0),
        (column_log - unit) * (np.bincount(j, minlength=columns + 1) > 0),
    )
    return 2.0 ** np.round(row_log[:rows]), 2.0 ** np.round(column_log[:columns])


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
