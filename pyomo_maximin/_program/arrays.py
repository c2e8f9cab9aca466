"""Array types, and the few operations that must accept dense and sparse matrices alike.

Small problems keep their derivatives dense, because one SciPy sparse operation costs as much as
fifty dense ones of that size. Large problems keep them sparse.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any
Matrix: TypeAlias = Any  # an Array or a Sparse
Bounds: TypeAlias = tuple[Array, Array]
#: A matrix as (first row, first column, block). A vector stands for a diagonal block.
Blocks: TypeAlias = list[tuple[int, int, Matrix]]


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """diag(rows) @ matrix @ diag(columns)."""
    if isinstance(matrix, np.ndarray):
        if rows is not None:
            matrix = rows[:, None] * matrix
        return matrix if columns is None else matrix * columns
    result = sparse.csr_array(matrix, copy=True)
    if rows is not None:
        result.data *= np.repeat(rows, np.diff(result.indptr))
    if columns is not None:
        result.data *= columns[result.indices]
    return result


def dense(matrix: Matrix) -> Array:
    """The matrix as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def row_peaks(matrix: Matrix) -> Array:
    """The largest magnitude in each row."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix).max(axis=1, initial=0.0)
    entries = matrix.tocoo()
    peaks = np.zeros(matrix.shape[0])
    np.maximum.at(peaks, entries.row, np.abs(entries.data))
    return peaks


def row_norms(matrix: Matrix) -> Array:
    """What to divide each row by so that its largest magnitude is 1. An empty row has 1."""
    peaks = row_peaks(matrix)
    return np.where(peaks > 0, peaks, 1.0)


def triplets(blocks: Blocks) -> tuple[Array, Array, Array]:
    """The rows, columns and values of a matrix given in blocks."""
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for top, left, block in blocks:
        if not isinstance(block, np.ndarray):
            entries = block.tocoo()
            i, j, data = entries.row, entries.col, entries.data
        elif block.ndim == 1:
            i = j = np.arange(len(block))
            data = block
        else:
            i, j = np.nonzero(block)
            data = block[i, j]
        rows.append(i + top)
        columns.append(j + left)
        values.append(data)
    return np.concatenate(rows), np.concatenate(columns), np.concatenate(values)


def compressed(shape: tuple[int, int], rows: Array, columns: Array, values: Array) -> Sparse:
    """A CSC matrix from triplets that name no place twice."""
    order = np.argsort(columns.astype(np.int64) * shape[0] + rows, kind="stable")
    starts = np.searchsorted(columns[order], np.arange(shape[1] + 1)).astype(np.int32)
    return sparse.csc_matrix((values[order], rows[order].astype(np.int32), starts), shape=shape)


def constant_map(values: Array, size: int) -> Sparse:
    """The CSR map from a t of this size to ``values``: they stand in column 0, since t[0] is 1. Zeros are stored."""
    count = len(values)
    return sparse.csr_array((values, (np.arange(count), np.zeros(count, int))), shape=(count, size))


def entry_rows(matrix: Sparse) -> Array:
    """The row of each stored entry of a CSR matrix, as ``matrix.indices`` gives its column."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def cone(lower: Array, upper: Array) -> Bounds:
    """The recession cone: the bounds on a direction in which a point can move for ever within these bounds."""
    return np.where(np.isinf(lower), lower, 0.0), np.where(np.isinf(upper), upper, 0.0)


def without_noise(total: Array, size: Array) -> Array:
    """Sums of terms of this size, with 0 for each that is only the rounding error of their cancelling.

    Whole numbers below 2**53 add up exactly, so a whole sum is no error: ``(1 + 1e15) - 1e15`` stays 1.
    """
    exact = (total == np.round(total)) & (np.abs(size) < 2.0**53)
    return np.where((np.abs(total) <= CANCELLED * np.abs(size)) & np.isfinite(total) & ~exact, 0.0, total)


def rounded_inward(lower: Array, upper: Array, integer: Array | bool) -> Bounds:
    """The bounds, whole where the variable is an integer."""
    whole_lower, whole_upper = np.ceil(lower - FEASIBLE) + 0.0, np.floor(upper + FEASIBLE)
    return np.where(integer, whole_lower, lower), np.where(integer, whole_upper, upper)


def as_upper_limits(rows: Sparse, lower: Array, upper: Array) -> tuple[Sparse, Array]:
    """The finite sides of ``lower <= rows @ v <= upper``, as ``matrix @ v <= limits`` with a CSR matrix."""
    limits = np.append(upper, -lower)
    return sparse.vstack([rows, -rows], format="csr")[np.isfinite(limits)], limits[np.isfinite(limits)]


def common_step(values: Array) -> float:
    """The largest number of which these nonzero values are whole multiples, or 0 if it is below 1% of the least."""
    for parts in range(1, 101):
        step = np.abs(values).min() / parts
        if (np.abs(values / step - np.round(values / step)) <= FEASIBLE / 10).all():
            return float(step)
    return 0.0
