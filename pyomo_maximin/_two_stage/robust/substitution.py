"""Find the inner rows in which nothing is left to decide, once the y that equations determine are substituted.

Call a y *plain* if it is continuous, and its cost and its matrix entries are constants. Take equations in plain y
alone, and a regular square submatrix B of them. With N their other columns, every feasible y has

    y[B] = B^-1 (sides - shift @ t - N @ y[N]),

and those equations can be met whatever t and y[N] are. N is 0 unless the equations are dependent, as those of a
network are that has no reference node. The bounds of y count as rows, so a row or bound that holds no y after the
substitution is a condition on t alone.

An epigraph row counts as an equation too, since every optimal y meets it as one.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse, constant_map, row_peaks, scaled
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, ROUNDING

#: The most entries of a singular matrix that is searched for a regular part, and of the solution of the equations.
_LARGEST_DENSE, _LARGEST_SOLUTION = 3_000_000, 300_000_000
#: The right-hand sides that are solved for at a time.
_BATCH = 256
#: Of the sizes of the terms of a substituted coefficient: the rounding error that B^-1 may leave in it.
_SOLVE_ERROR = 100 * ROUNDING


class Determined(NamedTuple):
    """The inner problem's rows, followed by one for each bound, in terms of t and of the y that remain."""

    #: Which rows and bounds hold no remaining y, and are not among those that define a y.
    static: Array
    #: Every row's body as a map from t, which is its whole body where it is static, and its sides.
    bodies: Sparse
    lower: Array
    upper: Array
    #: The masks of B's rows and of its columns.
    defining: Array
    defined: Array
    #: The constant costs of all the y after the substitution, as weights on t and on the remaining y.
    offset: Array
    cost: Array


def determine(inner: Inner, *, substitute: bool = True) -> Determined:
    """Substitute the y that equations determine, or none at all, and find the rows that are then static."""
    width, size = len(inner.lower), len(inner.offset)
    one = np.eye(1, size)[0]
    matrix = sparse.vstack([inner.matrix(one), sparse.eye_array(width)], format="csr")
    matrix.eliminate_zeros()
    shift = sparse.vstack([inner.shift, sparse.csr_array((width, size))], format="csr")
    lower, upper = np.append(inner.row_lower, inner.lower), np.append(inner.row_upper, inner.upper)
    cost, plain = inner.cost @ one, _plain_columns(inner)
    all_plain = np.append(np.bincount(inner.entry_row, ~plain[inner.entry_column], len(inner.row_lower)) == 0, plain)

    sides = _binding_sides(matrix, lower, upper, cost, plain)
    rows, columns = _square_part(matrix, np.isfinite(sides) & all_plain & substitute)
    rows, columns, solution = _solved(matrix, rows, columns, constant_map(sides[rows], size) - shift[rows])
    defining, defined = np.isin(np.arange(len(lower)), rows), np.isin(np.arange(width), columns)

    # The cost is substituted as one more row.
    with_cost = sparse.vstack([matrix, sparse.csr_array(cost[None])], format="csr")
    shift.resize((len(lower) + 1, size))
    untouched = sparse.hstack([shift, scaled(with_cost, columns=1.0 * ~defined)], format="csr")
    on_t_and_y = _plus_product(untouched, with_cost[:, columns], solution)
    on_t, on_y = on_t_and_y[:, :size], on_t_and_y[:, size:]
    limited = np.isfinite(lower) | np.isfinite(upper)
    return Determined(
        static=(np.diff(on_y[:-1].indptr) == 0) & all_plain & ~defining & limited,
        bodies=on_t[:-1],
        lower=lower,
        upper=upper,
        defining=defining,
        defined=defined,
        offset=on_t[[len(lower)]].toarray()[0],
        cost=on_y[[len(lower)]].toarray()[0],
    )


def freed(inner: Inner, dropped: Array) -> Inner:
    """The inner problem without the sides and bounds in ``dropped``, a mask of its rows and then its columns."""
    rows, columns = np.split(dropped, [len(inner.row_lower)])
    return replace(
        inner,
        row_lower=np.where(rows, -np.inf, inner.row_lower),
        row_upper=np.where(rows, np.inf, inner.row_upper),
        lower=np.where(columns, -np.inf, inner.lower),
        upper=np.where(columns, np.inf, inner.upper),
    )


def _plain_columns(inner: Inner) -> Array:
    plain = np.diff(inner.cost[:, 1:].indptr) == 0
    plain[inner.entry_column[inner.varying]] = False
    return plain if inner.integer is None else plain & ~inner.integer


def _binding_sides(matrix: Sparse, lower: Array, upper: Array, cost: Array, plain: Array) -> Array:
    """The side at which each row lies in every optimum, or NaN.

    That is known of an equation. It is also known of an epigraph row: the only row or bound that limits some plain
    column, if that column's cost pushes it against a finite side.
    """
    entries = matrix.tocoo()
    limited = (np.isfinite(lower) | np.isfinite(upper))[entries.row]
    has_one_row = plain & (np.bincount(entries.col, limited, len(cost)) == 1)
    is_bound = entries.row >= len(lower) - len(cost)
    push = -np.sign(cost)[entries.col] * entries.data
    side = np.where(push > 0, upper[entries.row], lower[entries.row])
    epigraph = has_one_row[entries.col] & ~is_bound & (push != 0) & np.isfinite(side)
    sides = np.where(lower == upper, lower, np.nan)
    sides[entries.row[epigraph]] = side[epigraph]
    return sides


def _square_part(matrix: Sparse, equations: Array) -> tuple[Array, Array]:
    """The columns that the equations' pattern determines (Dulmage and Mendelsohn, 1958). Returns rows and columns.

    Columns are matched to equations. One is left open if it has none, or if its equation holds one that is left open.
    """
    numbers, width = np.flatnonzero(equations), matrix.shape[1]
    if not len(numbers):
        return numbers, numbers
    from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching  # slow to import

    pattern = sparse.csr_matrix(matrix[numbers])
    pattern.indices, pattern.indptr = pattern.indices.astype(np.int32), pattern.indptr.astype(np.int32)
    row_of = maximum_bipartite_matching(pattern, perm_type="row")
    matched, unmatched = np.flatnonzero(row_of >= 0), np.flatnonzero(row_of < 0)
    # Arcs lead from one more node to each unmatched column, and from each column to those whose equations hold it.
    source, entries = width, pattern[row_of[matched]].tocoo()
    tails, heads = np.append(entries.col, np.full(len(unmatched), source)), np.append(matched[entries.row], unmatched)
    graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(width + 1, width + 1))
    columns = np.setdiff1d(matched, breadth_first_order(graph, source, return_predecessors=False))
    return numbers[row_of[columns]], columns


def _solved(matrix: Sparse, rows: Array, columns: Array, sides: Sparse) -> tuple[Array, Array, Sparse]:
    """B's rows and columns, chosen among these, and y[B] as a map from (t, y). ``sides`` is a map from t.

    B is empty if the equations are too many to solve.
    """
    width = sides.shape[1] + matrix.shape[1]
    square = matrix[rows][:, columns]
    factors = _factorised(square) if len(rows) else None
    if factors is None and 0 < len(rows) ** 2 <= _LARGEST_DENSE:
        kept, basic = _regular_part(square.toarray())
        rows, columns, sides = rows[kept], columns[basic], sides[kept]
        factors = _factorised(matrix[rows][:, columns])
    minus_n = scaled(matrix[rows], columns=-1.0 * ~np.isin(np.arange(matrix.shape[1]), columns))
    right = sparse.hstack([sides, minus_n], format="csc")
    right.eliminate_zeros()
    used = np.flatnonzero(np.diff(right.indptr))
    if factors is None or len(rows) * len(used) > _LARGEST_SOLUTION:
        return rows[:0], columns[:0], sparse.csr_array((0, width))
    pieces = [sparse.csc_array((len(rows), 0))]
    for start in range(0, len(used), _BATCH):
        piece = factors.solve(right[:, used[start : start + _BATCH]].toarray())
        piece[np.abs(piece) <= CANCELLED * np.abs(piece).max(axis=0)] = 0.0
        pieces.append(sparse.csc_array(piece))
    return rows, columns, sparse.csr_array(sparse.hstack(pieces) @ sparse.eye_array(width, format="csr")[used])


def _factorised(square: Sparse) -> Any:
    """The LU factors, or None if a pivot is so small beside its column that the matrix may be singular."""
    from scipy.sparse.linalg import splu  # slow to import

    try:
        factors = splu(sparse.csc_matrix(square))
    except RuntimeError:
        return None
    pivots = np.abs(factors.U.diagonal())[factors.perm_c]
    return factors if (pivots > FEASIBLE * row_peaks(square.T)).all() else None


def _regular_part(square: Array) -> tuple[Array, Array]:
    """The rows and the columns of a largest regular submatrix, by QR with pivoting."""
    from scipy.linalg import qr  # slow to import

    triangle, columns = qr(square, mode="r", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > FEASIBLE * abs(triangle[0, 0])).sum())
    _, rows = qr(square[:, columns[:rank]].T, mode="r", pivoting=True)
    return np.sort(rows[:rank]), np.sort(columns[:rank])


def _plus_product(base: Sparse, left: Sparse, right: Sparse) -> Sparse:
    """``base + left @ right``, without the entries that are only the rounding errors of their terms."""
    total, sizes = base + left @ right, abs(base) + abs(left) @ abs(right)
    total = sparse.csr_array(total * (abs(total) > _SOLVE_ERROR * sizes))
    total.eliminate_zeros()
    return total
