"""Tighten the master's copies of y by what a binary of the plan implies. The relaxation gains, and no plan changes.

Rows such as ``low * on <= y <= high * on`` give y a range for each value of a switch. Take a side ``a @ y <= b`` of
another row. If ``a @ y`` cannot pass some m < b while the switch is off, then ``a @ y <= m + (b - m) * on`` says the
same at 0 and at 1, and more in between. A ramp limit thus becomes ``y[t] - y[t-1] <= ramp * on[t]``.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, as_upper_limits
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.tolerances import LARGEST

#: A side is rewritten only if it moves by this share of its terms.
_LEAST_GAIN = 1e-3


def with_switched_sides(program: Program) -> Inner:
    """The inner problem with such sides rewritten, in rows that neither the plan nor x enters."""
    inner, height = program.inner, len(program.inner.row_lower)
    matrix = sparse.csr_array(inner.matrix(np.eye(1, len(inner.offset))[0]))
    matrix.eliminate_zeros()
    switch, lower, upper = _ranges(program, matrix)
    plain = ~inner.entered & (inner.row_lower < inner.row_upper)
    sides = np.where(plain, inner.row_lower, -np.inf), np.where(plain, inner.row_upper, np.inf)
    rows, limits = as_upper_limits(matrix, *sides)
    entries = rows.tocoo()
    # Each entry's greatest value while its switch is 0, while it is 1, and at all.
    most = entries.data * np.where(entries.data > 0, upper[:, entries.col], lower[:, entries.col])
    always = most.max(axis=0)
    reach, size = (np.bincount(entries.row, terms, len(limits)) for terms in (always, np.abs(always)))
    k = np.flatnonzero((switch[entries.col] > 0) & (size <= LARGEST)[entries.row])
    pairs, pair = np.unique(np.stack([entries.row[k], switch[entries.col[k]]]), axis=1, return_inverse=True)
    falls = np.stack([np.bincount(pair.ravel(), always[k] - each[k], pairs.shape[1]) for each in most])
    gains = limits[pairs[0]] - reach[pairs[0]] + falls.max(axis=0)
    useful = np.flatnonzero((gains > _LEAST_GAIN * size[pairs[0]]) & (reach > limits)[pairs[0]])
    useful = useful[np.argsort(-gains[useful], kind="stable")]
    useful = useful[np.unique(pairs[0, useful], return_index=True)[1]]
    if not len(useful):
        return inner

    (side, term), gain, when_off = pairs[:, useful], gains[useful], falls.argmax(axis=0)[useful] == 0
    where = np.arange(len(side)), term
    shift = sparse.csr_array((np.where(when_off, -gain, gain), where), shape=(len(side), len(inner.offset)))
    added, rewritten = rows[side].tocoo(), np.zeros(2 * height, bool)
    rewritten[np.flatnonzero(np.isfinite(np.append(sides[1], sides[0])))[side]] = True
    constants = sparse.csr_array((added.data, (np.arange(added.nnz), 0 * added.col)), (added.nnz, len(inner.offset)))
    order = np.argsort(columns := np.append(inner.entry_column, added.col), kind="stable")
    return replace(
        inner,
        entry_row=np.append(inner.entry_row, height + added.row)[order],
        entry_column=columns[order],
        entries=sparse.vstack([inner.entries, constants], format="csr")[order],
        shift=sparse.vstack([inner.shift, shift], format="csr"),
        row_lower=np.append(np.where(rewritten[height:], -np.inf, inner.row_lower), np.full(len(side), -np.inf)),
        row_upper=np.append(np.where(rewritten[:height], np.inf, inner.row_upper), limits[side] - gain * when_off),
    )


def _ranges(program: Program, matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    """Each y's switch as a term, or 0, and its bounds while that is 0 and while it is 1."""
    outer, inner = program.outer, program.inner
    binary = np.zeros(len(inner.offset), bool)
    binary[1 : len(outer.lower) + 1] = outer.first_stage & outer.integer & (outer.lower == 0) & (outer.upper == 1)
    single = (np.diff(matrix.indptr) == 1) & (np.diff(inner.shift.indptr) == 1)
    single[inner.entry_row[inner.varying]] = False
    rows = np.flatnonzero(single)
    rows = rows[binary[inner.shift.indices[inner.shift.indptr[rows]]]]
    switch = np.zeros(len(inner.lower), int)
    switch[matrix.indices[matrix.indptr[rows]]] = inner.shift.indices[inner.shift.indptr[rows]]
    rows = rows[switch[matrix.indices[matrix.indptr[rows]]] == inner.shift.indices[inner.shift.indptr[rows]]]
    column, weight = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    lower, upper = np.tile(inner.lower, (2, 1)), np.tile(inner.upper, (2, 1))
    for value in 0, 1:
        shift = value * inner.shift.data[inner.shift.indptr[rows]]
        ends = np.sort([(side[rows] - shift) / weight for side in (inner.row_lower, inner.row_upper)], axis=0)
        np.maximum.at(lower[value], column, ends[0])
        np.minimum.at(upper[value], column, ends[1])
    return switch, lower, upper
