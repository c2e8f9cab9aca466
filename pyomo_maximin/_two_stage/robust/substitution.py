"""Find the inner rows in which nothing is left to decide, once the y that equations determine are substituted."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching
from scipy.sparse.linalg import splu

from pyomo_maximin._program.arrays import Array, Sparse, row_peaks, scaled
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import FEASIBLE, ROUNDING

#: The most entries of a dense array that a substitution may take.
_LARGEST_DENSE = 30_000_000


class Determined(NamedTuple):
    """The inner problem's rows, followed by one for each bound, in terms of t and of the y that remain."""

    #: Which rows and bounds hold no remaining y, and are not among those that define a y.
    static: Array
    #: Every row's body as a map from t, which is its whole body where it is static, and its sides.
    bodies: Sparse
    lower: Array
    upper: Array
    #: Which rows define which columns, and what those columns cost, as weights on t and on the remaining y.
    defining: Array
    defined: Array
    offset: Array
    cost: Array


def determine(inner: Inner, *, substitute: bool = True) -> Determined:
    """Solve the equations for the continuous y that they determine, with coefficients and costs that are constant.

    With B the square matrix of those equations and columns, ``y = B^-1 (sides - shift @ t - N @ others)``. N is 0
    unless the equations are dependent, as those of a network are that has no reference node.
    """
    width, size = len(inner.lower), len(inner.offset)
    one = np.eye(1, size)[0]
    matrix = sparse.vstack([inner.matrix(one), sparse.eye_array(width)], format="csr")
    shift = sparse.vstack([inner.shift, sparse.csr_array((width, size))], format="csr")
    lower, upper = np.append(inner.row_lower, inner.lower), np.append(inner.row_upper, inner.upper)
    plain = np.diff(inner.cost[:, 1:].indptr) == 0
    plain[inner.entry_column[inner.varying]] = False
    plain &= True if inner.integer is None else ~inner.integer
    held = sparse.csr_array(
        (np.ones(len(inner.entry_row)), (inner.entry_row, inner.entry_column)), shape=(len(inner.row_lower), width)
    )
    has_other = np.append(held @ ~plain > 0, ~plain)
    matrix.eliminate_zeros()
    cost = inner.cost @ one

    sides = _binding_sides(matrix, lower, upper, cost, plain)
    rows, columns = _square_part(matrix, np.isfinite(sides) & ~has_other & substitute)
    constants = sparse.csr_array((sides[rows], (np.arange(len(rows)), 0 * rows)), shape=(len(rows), size))
    rows, columns, solution = _solved(matrix, rows, columns, constants - shift[rows])
    defining, defined = np.isin(np.arange(len(lower)), rows), np.isin(np.arange(width), columns)

    # The columns of `both` are t and then y. The cost is one more row.
    with_cost = sparse.vstack([matrix, sparse.csr_array(cost[None])], format="csr")
    shift.resize((len(lower) + 1, size))
    rest = sparse.hstack([shift, scaled(with_cost, columns=1.0 * ~defined)], format="csr")
    both = _sum(rest + with_cost[:, columns] @ solution, abs(rest) + abs(with_cost[:, columns]) @ abs(solution))
    limited = np.isfinite(lower) | np.isfinite(upper)
    static = (np.diff(both[:-1, size:].indptr) == 0) & ~has_other & ~defining & limited
    offset, cost = np.split(both[[len(lower)]].toarray()[0], [size])
    return Determined(static, both[:-1, :size], lower, upper, defining, defined, offset, cost)


def freed(inner: Inner, dropped: Array) -> Inner:
    """The inner problem with no limits on some of its rows and then its columns."""
    rows, columns = np.split(dropped, [len(inner.row_lower)])
    return replace(
        inner,
        row_lower=np.where(rows, -np.inf, inner.row_lower),
        row_upper=np.where(rows, np.inf, inner.row_upper),
        lower=np.where(columns, -np.inf, inner.lower),
        upper=np.where(columns, np.inf, inner.upper),
    )


def _binding_sides(matrix: Sparse, lower: Array, upper: Array, cost: Array, plain: Array) -> Array:
    """The side at which each row lies in every optimum, or NaN.

    That is known of an equation, and of the one row that stops a column which its cost pushes, as in an epigraph.
    """
    entries = matrix.tocoo()
    push = -np.sign(cost)[entries.col] * entries.data
    side = np.where(push > 0, upper[entries.row], lower[entries.row])
    limited = (np.isfinite(lower) | np.isfinite(upper))[entries.row] & (entries.row < len(lower) - len(cost))
    stops = (push != 0) & np.isfinite(side)
    alone = (
        plain & (np.bincount(entries.col, stops, len(cost)) == 1) & (np.bincount(entries.col, limited, len(cost)) == 1)
    )
    # A bound behind it is no limit of the model's: the column could leave the row's side to meet it.
    alone &= np.isinf(lower[-len(cost) :] if len(cost) else cost) & np.isinf(upper[-len(cost) :] if len(cost) else cost)
    sides, chosen = np.where(lower == upper, lower, np.nan), stops & alone[entries.col]
    sides[entries.row[chosen]] = side[chosen]
    return sides


def _square_part(matrix: Sparse, equations: Array) -> tuple[Array, Array]:
    """The columns that the equations' pattern determines, each with an equation (Dulmage and Mendelsohn, 1958).

    A column is left open if no equation is matched to it, or if its equation holds a column that is left open.
    """
    numbers, width = np.flatnonzero(equations), matrix.shape[1]
    if not len(numbers):
        return numbers, numbers
    pattern = sparse.csr_matrix(matrix[numbers])
    pattern.indices, pattern.indptr = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    row_of = maximum_bipartite_matching(pattern, perm_type="row")
    matched, unmatched = np.flatnonzero(row_of >= 0), np.flatnonzero(row_of < 0)
    entries = pattern[row_of[matched]].tocoo()
    tails, heads = np.append(entries.col, 0 * unmatched + width), np.append(matched[entries.row], unmatched)
    graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(width + 1, width + 1))
    columns = np.setdiff1d(matched, breadth_first_order(graph, width, return_predecessors=False))
    return numbers[row_of[columns]], columns


def _solved(matrix: Sparse, rows: Array, columns: Array, sides: Sparse) -> tuple[Array, Array, Sparse]:
    """The independent ones of these rows and columns, and those columns as a map from (t, y)."""
    width = sides.shape[1] + matrix.shape[1]
    square = matrix[rows][:, columns]
    if len(rows) and (factors := _factorised(square)) is None and len(rows) ** 2 <= _LARGEST_DENSE / 10:
        kept, basic = _independent(square.toarray())
        rows, columns, sides = rows[kept], columns[basic], sides[kept]
        factors = _factorised(matrix[rows][:, columns])
    others = scaled(matrix[rows], columns=-1.0 * ~np.isin(np.arange(matrix.shape[1]), columns))
    right = sparse.hstack([sides, others], format="csc")
    right.eliminate_zeros()
    used = np.flatnonzero(np.diff(right.indptr))
    if not len(rows) or factors is None or len(rows) * len(used) > 10 * _LARGEST_DENSE:
        return rows[:0], columns[:0], sparse.csr_array((0, width))
    pieces = [sparse.csc_array((len(rows), 0))]
    for start in range(0, len(used), 256):
        piece = factors.solve(right[:, used[start : start + 256]].toarray())
        piece[np.abs(piece) <= 0.01 * ROUNDING * np.abs(piece).max(axis=0)] = 0.0
        pieces.append(sparse.csc_array(piece))
    return rows, columns, sparse.csr_array(sparse.hstack(pieces) @ sparse.eye_array(width, format="csr")[used])


def _factorised(square: Sparse) -> Sparse | None:
    """The LU factors, unless a pivot is so small beside its column that the matrix may be singular."""
    try:
        factors = splu(sparse.csc_matrix(square))
    except RuntimeError:
        return None
    pivots = np.abs(factors.U.diagonal())[factors.perm_c]
    return factors if (pivots > FEASIBLE * row_peaks(square.T)).all() else None


def _independent(square: Array) -> tuple[Array, Array]:
    """The rows and the columns of a largest regular submatrix."""
    triangle, columns = linalg.qr(square, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > FEASIBLE * abs(triangle[0, 0])).sum())
    return np.sort(linalg.qr(square[:, columns[:rank]].T, mode="r", pivoting=True)[1][:rank]), np.sort(columns[:rank])


def _sum(total: Sparse, sizes: Sparse) -> Sparse:
    """A sum without the entries that are only the rounding errors of its terms."""
    total = sparse.csr_array(total * (abs(total) > 100 * ROUNDING * sizes))
    total.eliminate_zeros()
    return total
