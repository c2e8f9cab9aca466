"""Merge inner rows that are multiples of one another, in y and in x. An equation written as two is one again."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._presolve.reduction import Reduction, filled, moved, priced_rows
from pyomo_maximin._presolve.single_rows import as_bounds, divided, largest_in_groups
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, entry_rows
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.restriction import restricted
from pyomo_maximin._program.tolerances import CANCELLED


def reduce(program: Program) -> Reduction | None:
    """Give the first row of each group the tightest sides. Its multiplier goes back to the row that gave the side.

    A row whose multiplier a leader uses joins no group, and a group whose sides would cross stays as it is.
    """
    inner = program.inner
    first, factor = find_parallel(_coefficients(inner), ~priced_rows(program))
    every = np.arange(len(first))
    if (first == every).all():
        return None
    ends = divided(inner.row_lower, inner.row_upper, factor)
    (lower, upper), met = merged_sides((inner.row_lower, inner.row_upper), first, ends)
    first, factor = np.where(met, first, every), np.where(met, factor, 1.0)
    if (kept := first == every).all():
        return None
    merged = replace(program, inner=replace(inner, row_lower=lower, row_upper=upper))

    def undo(point: Point) -> Point:
        of_group, duals = filled(point.duals, kept)[first], np.zeros(len(kept))
        for sign, end in (1, ends[0]), (-1, ends[1]):
            tightest = largest_in_groups(sign * end, first)
            duals[tightest] += np.where(sign * of_group > 0, of_group / factor, 0.0)[tightest]
        return moved(point, program, point.y, duals)

    smaller = restricted(merged, kept, np.ones(len(inner.lower), bool))
    return Reduction(smaller, int((~kept).sum()), "repeated rows", undo)


def merged_sides(sides: Bounds, first: Array, ends: Array) -> tuple[Bounds, Array]:
    """The sides with each row's ``ends`` put on its group's first row, and the rows whose group's do not cross."""
    (lower, upper), met = as_bounds(sides, np.zeros(len(first), bool), first, ends)
    with np.errstate(invalid="ignore"):
        equal = np.isfinite(upper - lower) & (upper - lower <= CANCELLED * np.abs(lower))
    return (lower, np.where(equal, lower, upper)), met


def find_parallel(matrix: Sparse, eligible: Array) -> tuple[Array, Array]:
    """For each row of a CSR matrix, the first row of which it is a multiple, and the factor. Only eligible rows pair.

    Each row is divided by its first entry, and the rows are sorted by hashes of their patterns and values.
    Neighbours in that order are then compared entry by entry.
    """
    matrix.sort_indices()
    height, counts, row = matrix.shape[0], np.diff(matrix.indptr), entry_rows(matrix)
    lead = np.ones(height)
    lead[counts > 0] = matrix.data[matrix.indptr[:-1][counts > 0]]
    values = matrix.data / lead[row]

    weights = np.random.default_rng(0).uniform(1, 2, matrix.shape[1])[matrix.indices]
    pattern_hash = np.bincount(row, weights, height)
    value_hash = np.bincount(row, weights * np.arctan(values), height)
    order = np.flatnonzero(eligible & (counts > 0))
    order = order[np.lexsort((value_hash[order], pattern_hash[order]))]

    first = np.arange(height)
    alike = np.flatnonzero((np.diff(pattern_hash[order]) == 0) & (np.diff(counts[order]) == 0))
    if len(alike):
        normal = sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
        starts_group = np.ones(len(order), bool)
        starts_group[alike + 1] = _differ(normal[order[alike]], normal[order[alike + 1]])
        first[order] = np.minimum.reduceat(order, np.flatnonzero(starts_group))[np.cumsum(starts_group) - 1]
    return first, lead / lead[first]


def _differ(left: Sparse, right: Sparse) -> Array:
    """Which rows differ between two CSR matrices that have as many entries as each other in every row."""
    differs = (left.indices != right.indices) | (np.abs(left.data - right.data) > CANCELLED * np.abs(left.data))
    return np.bincount(entry_rows(left), differs, left.shape[0]) > 0


def _coefficients(inner: Inner) -> Sparse:
    """Each row's coefficient on every product of a y, or of 1, with a term."""
    entries, shift, size = inner.entries.tocoo(), inner.shift.tocoo(), len(inner.offset)
    keys = np.append((1 + inner.entry_column[entries.row].astype(np.int64)) * size + entries.col, shift.col)
    names, place = np.unique(keys, return_inverse=True)
    where = np.append(inner.entry_row[entries.row], shift.row), place
    matrix = sparse.csr_array((np.append(entries.data, shift.data), where), shape=(len(inner.row_lower), len(names)))
    matrix.eliminate_zeros()
    return matrix
