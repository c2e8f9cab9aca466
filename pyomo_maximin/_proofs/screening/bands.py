"""Write a band, a pair of rows that x opens or closes, as one equation, which a certificate's step can follow.

Rows lo(t) <= a @ y <= hi(t) often have no room at some x: a line's limits once it is lost, or a big-M form of its
flow law while it is not. No point lies deep inside them there. Where hi >= lo all over the box, they are the same as

    a @ y = (lo(t) + hi(t)) / 2 + (hi(t) - lo(t)) / 2 * share,   -1 <= share <= 1,

in which x changes an entry, and the new variable always has room.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._presolve.parallel_rows import find_parallel
from pyomo_maximin._program.arrays import Array, Sparse, constant_map, row_peaks, scaled
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.restriction import restricted_inner
from pyomo_maximin._program.substitution import without_constants
from pyomo_maximin._program.tolerances import CANCELLED


class _Bands(NamedTuple):
    """For each band: the rows that give lo and hi, (hi - lo) / 2 as a map of t, and the most that this can be."""

    below: Array
    above: Array
    half_width: Sparse
    widest: Array


def with_bands_as_equations(program: Program) -> Inner:
    """An LP with the same value as an LP follower at every x of the box."""
    inner = program.inner
    if not inner.shift.nnz:
        return inner
    matrix = inner.matrix(np.eye(1, len(inner.offset))[0]).tocsr()
    matrix.eliminate_zeros()
    one_sided = np.isfinite(inner.row_lower) != np.isfinite(inner.row_upper)
    one_sided[inner.entry_row[inner.varying]] = False
    # Row i reads  factor[i] * (a @ y) + shift[i] @ t  against side[i], where a is the row first[i].
    first, factor = find_parallel(matrix, one_sided)
    side = np.where(np.isfinite(inner.row_lower), inner.row_lower, inner.row_upper)
    limits = scaled(constant_map(side, len(inner.offset)) - inner.shift, 1 / factor)
    bands = _closing_bands(program, limits, *_opposite_rows(inner, one_sided, first, factor))
    if not len(bands.below):
        return inner

    # The better scaled row becomes the equation: its side moves inward by half of the width, to the band's middle.
    peaks = row_peaks(matrix)
    keeps_below = np.abs(np.log(peaks[bands.below])) <= np.abs(np.log(peaks[bands.above]))
    kept, dropped = np.where(keeps_below, [bands.below, bands.above], [bands.above, bands.below])
    inward = factor[kept] * np.where(keeps_below, 1, -1)
    to_middle = sparse.csr_array((inward, (kept, np.arange(len(kept)))), (len(side), len(kept))) @ bands.half_width
    lower, upper = inner.row_lower.copy(), inner.row_upper.copy()
    lower[kept] = upper[kept] = side[kept]
    shift, lower, upper = without_constants(inner.shift - to_middle, lower, upper)
    equations = replace(inner, shift=shift, row_lower=lower, row_upper=upper)

    # The new column is reach * share, in the row's units, so that a tolerance on the column is one on the row.
    reach = bands.widest * np.abs(factor[kept])
    widened = _with_shares(equations, kept, scaled(bands.half_width, -factor[kept] / reach), reach)
    return restricted_inner(widened, np.setdiff1d(np.arange(len(side)), dropped), np.arange(len(widened.lower)))


def _opposite_rows(inner: Inner, eligible: Array, first: Array, factor: Array) -> tuple[Array, Array]:
    """Pairs of rows that limit the same a @ y from below and from above, one pair for each a."""
    is_above = np.isfinite(inner.row_upper) == (factor > 0)
    ends = np.full((2, len(first)), -1)
    for rows in np.flatnonzero(eligible), np.flatnonzero(eligible & inner.entered):  # the rows that x enters prevail
        ends[1 * is_above[rows], first[rows]] = rows
    below, above = ends[:, (ends >= 0).all(axis=0)]
    return below, above


def _closing_bands(program: Program, limits: Sparse, below: Array, above: Array) -> _Bands:
    """The pairs whose limits never cross on the box, and whose width x can at least halve."""
    half_width = (limits[above] - limits[below]) / 2
    least, most = image(half_width, term_ranges(program.terms, program.outer.lower, program.outer.upper).values)
    chosen = (least >= -CANCELLED * most) & (least < most / 2) & np.isfinite(most)
    return _Bands(below[chosen], above[chosen], half_width[chosen], most[chosen])


def _with_shares(inner: Inner, rows: Array, entries: Sparse, reach: Array) -> Inner:
    """The LP with a costless column in each of these rows, which lies between -reach and reach."""
    return replace(
        inner,
        cost=sparse.vstack([inner.cost, sparse.csr_array(entries.shape)], format="csr"),
        lower=np.append(inner.lower, -reach),
        upper=np.append(inner.upper, reach),
        entry_row=np.append(inner.entry_row, rows),
        entry_column=np.append(inner.entry_column, len(inner.lower) + np.arange(len(rows))),
        entries=sparse.vstack([inner.entries, entries], format="csr"),
    )
