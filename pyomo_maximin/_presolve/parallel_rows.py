"""Inner rows that are multiples of one another, in y and in x, become one. An equation written as two is one again."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._presolve.reduction import Reduction, filled, moved, priced_rows
from pyomo_maximin._presolve.single_rows import as_bounds
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.restriction import restricted
from pyomo_maximin._program.tolerances import CANCELLED


def reduce(program: Program) -> Reduction | None:
    """The first row of each group takes the tightest sides. Its multiplier goes back to the row that gave the side."""
    inner, priced = program.inner, priced_rows(program)
    first, factor = find_parallel(_coefficients(inner), ~priced)
    every = np.arange(len(first))
    if (first == every).all():
        return None
    ends = np.sort([inner.row_lower / factor, inner.row_upper / factor], axis=0)
    (lower, upper), met = merged_sides((inner.row_lower, inner.row_upper), first, ends)
    first = np.where(met, first, every)
    if (kept := first == every).all():
        return None
    merged = replace(program, inner=replace(inner, row_lower=lower, row_upper=upper))

    def undo(point: Point) -> Point:
        shared, duals = filled(point.duals, kept), np.zeros(len(kept))
        for sign, end in (1, ends[0]), (-1, ends[1]):
            order = np.argsort(-sign * end, kind="stable")
            tightest = order[np.unique(first[order], return_index=True)[1]]
            own = shared[first[tightest]]
            duals[tightest] += np.where(sign * own > 0, own, 0.0) / np.where(met, factor, 1.0)[tightest]
        return moved(point, program, point.y, duals)

    smaller = restricted(merged, kept, np.ones(len(inner.lower), bool))
    return Reduction(smaller, int((~kept).sum()), "repeated rows", undo)


def merged_sides(sides: tuple[Array, Array], first: Array, ends: Array) -> tuple[tuple[Array, Array], Array]:
    """The sides with each row's ``ends`` put on its group's first, and the rows whose group has a body between them."""
    (lower, upper), met = as_bounds(sides, np.zeros(len(first), bool), first, ends)
    with np.errstate(invalid="ignore"):
        equal = np.isfinite(upper - lower) & (upper - lower <= CANCELLED * np.abs(lower))
    return (lower, np.where(equal, lower, upper)), met


def find_parallel(matrix: Sparse, eligible: Array) -> tuple[Array, Array]:
    """For each row of a CSR matrix, the first row of which it is a multiple, and the factor. Only eligible rows pair.

    Each row is divided by its first entry, and the rows are sorted by their pattern and a random sum of their entries.
    Neighbours in that order are then compared entry by entry.
    """
    matrix.sort_indices()
    height, counts = matrix.shape[0], np.diff(matrix.indptr)
    first, lead, row = np.arange(height), np.ones(height), np.repeat(np.arange(height), counts)
    lead[counts > 0] = matrix.data[matrix.indptr[:-1][counts > 0]]
    values, weights = matrix.data / lead[row], np.random.default_rng(0).uniform(1, 2, matrix.shape[1])[matrix.indices]
    pattern, total = np.bincount(row, weights, height), np.bincount(row, weights * np.arctan(values), height)
    order = np.flatnonzero(eligible & (counts > 0))
    order = order[np.lexsort((total[order], pattern[order]))]
    place = np.flatnonzero((np.diff(pattern[order]) == 0) & (np.diff(counts[order]) == 0))
    if len(place):
        normal = sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
        left, right = normal[order[place]], normal[order[place + 1]]
        differs = (left.indices != right.indices) | (np.abs(left.data - right.data) > CANCELLED * np.abs(left.data))
        same = np.bincount(np.repeat(np.arange(len(place)), np.diff(left.indptr)), differs, len(place)) == 0
        group = np.cumsum(~np.isin(np.arange(len(order)), place[same] + 1))
        least = np.full(group[-1] + 1, height)
        np.minimum.at(least, group, order)
        first[order] = least[group]
    return first, lead / lead[first]


def _coefficients(inner: Inner) -> Sparse:
    """Each row's coefficient on every product of a y, or of 1, with a term."""
    entries, shift, size = inner.entries.tocoo(), inner.shift.tocoo(), len(inner.offset)
    keys = np.append((1 + inner.entry_column[entries.row].astype(np.int64)) * size + entries.col, shift.col)
    names, place = np.unique(keys, return_inverse=True)
    where = np.append(inner.entry_row[entries.row], shift.row), place
    matrix = sparse.csr_array((np.append(entries.data, shift.data), where), shape=(len(inner.row_lower), len(names)))
    matrix.eliminate_zeros()
    return matrix
