"""Write a pair of rows that x opens or closes as one equation, which a least step can follow.

Rows lo(t) <= a @ y <= hi(t) often have no room at some x: a line's limits once it is lost, or a big-M form of its
flow law while it is not. No point lies deep inside them there. Where hi >= lo all over the box, they are the same as

    a @ y = (lo(t) + hi(t)) / 2 + (hi(t) - lo(t)) / 2 * share,   -1 <= share <= 1,

in which x changes an entry, and the new variable always has room.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._presolve.parallel_rows import find_parallel
from pyomo_maximin._program.arrays import Array, Sparse, row_peaks, scaled
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.substitution import without_constants
from pyomo_maximin._program.tolerances import CANCELLED


def with_bands_as_equations(program: Program) -> Inner:
    """An inner LP with the same value at every x of the box."""
    inner, outer = program.inner, program.outer
    if not inner.shift.nnz or inner.curvature is not None or inner.integer is not None:
        return inner
    matrix = inner.matrix(np.eye(1, len(inner.offset))[0]).tocsr()
    matrix.eliminate_zeros()
    (below, above, factor), peaks = _pairs(inner, matrix), row_peaks(matrix)
    side = np.where(np.isfinite(inner.row_lower), inner.row_lower, inner.row_upper)
    constants = sparse.csr_array((side, (np.arange(len(side)), np.zeros(len(side), int))), shape=inner.shift.shape)
    limits = scaled(constants - inner.shift, 1 / factor)  # each row's limit on a @ y, as a map of t
    halves = (limits[above] - limits[below]) / 2
    least, most = image(halves, term_ranges(program.terms, outer.lower, outer.upper).values)
    chosen = (least >= -CANCELLED * most) & (least < most / 2) & np.isfinite(most)
    if not chosen.any():
        return inner
    # The better scaled row becomes the equation. The share is in its units, so that its tolerance is one on the row.
    below, above, halves = below[chosen], above[chosen], halves[chosen]
    keeps_lower = np.abs(np.log(peaks[below])) <= np.abs(np.log(peaks[above]))
    kept, dropped = np.where(keeps_lower, [below, above], [above, below])
    reach, inward = most[chosen] * np.abs(factor[kept]), factor[kept] * np.where(keeps_lower, 1, -1)
    to_middle = sparse.csr_array((inward, (kept, np.arange(len(kept)))), (len(side), len(kept))) @ halves
    lower, upper = inner.row_lower.copy(), inner.row_upper.copy()
    lower[kept] = upper[kept] = side[kept]
    shift, lower, upper = without_constants(inner.shift - to_middle, lower, upper)
    equations = replace(inner, shift=shift, row_lower=lower, row_upper=upper)
    return _without_rows(_with_shares(equations, kept, scaled(halves, -factor[kept] / reach), reach), dropped)


def _pairs(inner: Inner, matrix: Sparse) -> tuple[Array, Array, Array]:
    """One-sided rows that limit the same a @ y from below and from above, and each row's factor on its a."""
    eligible = np.isfinite(inner.row_lower) != np.isfinite(inner.row_upper)
    eligible[inner.entry_row[inner.varying]] = False
    first, factor = find_parallel(matrix, eligible)
    from_above, ends = np.isfinite(inner.row_upper) == (factor > 0), np.full((2, len(first)), -1)
    for rows in np.flatnonzero(eligible), np.flatnonzero(eligible & inner.entered):  # those that x enters prevail
        ends[1 * from_above[rows], first[rows]] = rows
    below, above = ends[:, (ends >= 0).all(axis=0)]
    return below, above, factor


def _with_shares(inner: Inner, rows: Array, entries: Sparse, reach: Array) -> Inner:
    return replace(
        inner,
        cost=sparse.vstack([inner.cost, sparse.csr_array(entries.shape)], format="csr"),
        lower=np.append(inner.lower, -reach),
        upper=np.append(inner.upper, reach),
        entry_row=np.append(inner.entry_row, rows),
        entry_column=np.append(inner.entry_column, len(inner.lower) + np.arange(len(rows))),
        entries=sparse.vstack([inner.entries, entries], format="csr"),
    )


def _without_rows(inner: Inner, rows: Array) -> Inner:
    kept = ~np.isin(np.arange(len(inner.row_lower)), rows)
    held = kept[inner.entry_row]
    return replace(
        inner,
        entry_row=(np.cumsum(kept) - 1)[inner.entry_row[held]],
        entry_column=inner.entry_column[held],
        entries=inner.entries[held],
        shift=inner.shift[kept],
        row_lower=inner.row_lower[kept],
        row_upper=inner.row_upper[kept],
    )
