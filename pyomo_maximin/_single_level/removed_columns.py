"""Columns that an x removes altogether, as in ``(1 - lost) * flow``.

An x *removes* a column at one end of its range if
1. every entry of the column depends on that x alone, and is 0 there;
2. y may be 0, has no convex term, and either its cost is then 0 too or no value of y has a negative cost;
3. the leader's objective and rows do not use that y.

At that end y = 0 is as good as any value, to both players. So removing the column is the same as holding y at 0.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.added_rows import with_inner_rows
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, constant_map
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.tolerances import CANCELLED


def removed_columns(program: Program, box: Bounds, sign: float) -> Array:
    """For each y, the term of the x that removes it, or -1. x is at its upper end if ``sign`` > 0, else at its lower.

    The inner data must be affine in x. The answer means nothing for an x whose end of the ``box`` is infinite.
    """
    inner, width = program.inner, len(program.inner.lower)
    if not len(inner.varying):
        return np.full(width, -1)
    nonlinear = np.zeros(len(inner.offset) - len(box[0]) - 1)
    low, high = (np.concatenate([[1.0], side, nonlinear]) for side in box)
    end = np.nan_to_num(high if sign > 0 else low, posinf=0.0, neginf=0.0)
    by_entry, by_cost = _vanishes_with(inner.entries, end), _vanishes_with(inner.cost, end)
    term = by_cost.copy()  # for a column that is in no row
    term[inner.entry_column] = by_entry
    entries_agree = np.bincount(inner.entry_column, by_entry != term[inner.entry_column], width) == 0
    never_pays = product(image(inner.cost, (low, high)), (inner.lower, inner.upper))[0] >= 0
    may_rest = (inner.lower <= 0) & (inner.upper >= 0) & (never_pays | (by_cost == term)) & ~inner.curved
    if program.leader is not None:
        may_rest[program.leader.copies[:, 1]] = False
    return np.where(entries_agree & may_rest, term, -1)


def with_constant_matrix(program: Program) -> Program:
    """The same game with rows ``lower * open <= y <= upper * open`` in place of the products ``open * y``.

    The data must be affine in x. The game is returned as it is unless binary x remove every column that has such a
    product, and those columns have bounds.
    """
    inner, outer = program.inner, program.outer
    if not len(inner.varying):
        return program
    up, down = (removed_columns(program, (outer.lower, outer.upper), sign) for sign in (1.0, -1.0))
    term = np.maximum(np.maximum(up, down), 0)
    binary = np.append(False, outer.integer & (outer.upper - outer.lower == 1))
    removed = binary[term] & np.isfinite(inner.upper - inner.lower)
    if not removed[inner.entry_column[inner.varying]].all():
        return program

    # open = direction * (shut - x), and the column keeps the data that it has where open is 1.
    term, direction = term * removed, np.where(up > 0, 1.0, -1.0)
    shut = np.where(up > 0, outer.upper[term - 1], outer.lower[term - 1])
    open_at, column = shut - direction, inner.entry_column
    constant = replace(
        inner,
        cost=_substituted(inner.cost, term, open_at),
        entries=_substituted(inner.entries, term[column], open_at[column]),
    )
    constant, limited = _with_limits(constant, term, direction, shut)
    return replace(
        program,
        inner=constant,
        row_scale=np.append(program.row_scale, 1 / program.column_scale[limited]),
        row_weight=np.append(program.row_weight, np.ones(len(limited))),
    )


def _with_limits(inner: Inner, term: Array, direction: Array, shut: Array) -> tuple[Inner, Array]:
    """Add a row for each nonzero bound b of each y that has a ``term``. Returns the LP, and each new row's y.

    The row is  y + b * direction * x  <=  b * direction * shut  for an upper bound, and has >= for a lower one.
    """
    tops, bottoms = (np.flatnonzero((term > 0) & (bound != 0)) for bound in (inner.upper, inner.lower))
    column = np.append(tops, bottoms)
    row, size = np.arange(len(column)), len(inner.offset)
    slope = np.append(inner.upper[tops], inner.lower[bottoms]) * direction[column]
    side, is_top = slope * shut[column], row < len(tops)
    longer = with_inner_rows(
        inner,
        row=row,
        column=column,
        entries=constant_map(np.ones(len(row)), size),
        shift=sparse.csr_array((slope, (row, term[column])), (len(row), size)),
        lower=np.where(is_top, -np.inf, side),
        upper=np.where(is_top, side, np.inf),
    )
    return longer, column


def _substituted(data: Sparse, term: Array, value: Array) -> Sparse:
    """Each datum with its ``term`` held at its ``value``. Term 0 is left alone."""
    nonzeros = data.tocoo()
    held = (nonzeros.col == term[nonzeros.row]) & (nonzeros.col > 0)
    values = nonzeros.data * np.where(held, value[nonzeros.row], 1.0)
    result = sparse.csr_array((values, (nonzeros.row, nonzeros.col * ~held)), data.shape)
    result.eliminate_zeros()
    return result


def _vanishes_with(data: Sparse, end: Array) -> Array:
    """For each datum, the one term that it depends on if it is 0 with that term at ``end``, or else -1."""
    slopes = data[:, 1:]
    alone = np.diff(slopes.indptr) == 1
    term = np.full(data.shape[0], -1)
    term[alone] = 1 + slopes.indices[slopes.indptr[:-1][alone]]
    return np.where(np.abs(data @ end) <= CANCELLED * (abs(data) @ np.abs(end)), term, -1)
