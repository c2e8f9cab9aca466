"""Columns that an x removes altogether, as in ``(1 - lost) * flow``."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import CANCELLED


def removed_columns(program: Program, box: Bounds, sign: float) -> Array:
    """For each y, the term whose move in this direction removes it as ``(1 - lost) * y`` does, or -1.

    Every entry of the column must vanish, and y = 0 must then be as good as any value, to both players.
    """
    inner, width = program.inner, len(program.inner.lower)
    if not len(inner.varying):
        return np.full(width, -1)
    rest = np.zeros(len(inner.offset) - len(box[0]) - 1)
    low, high = (np.concatenate([[1.0], side, rest]) for side in box)
    end = np.nan_to_num(high if sign > 0 else low, posinf=0.0, neginf=0.0)
    by_entry, by_cost = _vanishes_with(inner.entries, end), _vanishes_with(inner.cost, end)
    term = by_cost.copy()  # for a column that is in no row
    term[inner.entry_column] = by_entry
    alike = np.bincount(inner.entry_column, by_entry != term[inner.entry_column], width) == 0
    never_pays = product(image(inner.cost, (low, high)), (inner.lower, inner.upper))[0] >= 0
    may_rest = (inner.lower <= 0) & (inner.upper >= 0) & (never_pays | (by_cost == term)) & ~inner.curved
    if program.leader is not None:
        may_rest[program.leader.copies[:, 1]] = False
    return np.where(alike & may_rest, term, -1)


def with_constant_matrix(program: Program) -> Program:
    """The same game with rows ``lower * open <= y <= upper * open`` in place of the products ``open * y``.

    The data must be affine in x. It is left as it is unless binary x remove every column that has such a product, and
    those columns have bounds.
    """
    inner, outer = program.inner, program.outer
    if not len(inner.varying):
        return program
    up, down = (removed_columns(program, (outer.lower, outer.upper), sign) for sign in (1.0, -1.0))
    term, binary = np.maximum(up, down), np.append(False, outer.integer & (outer.upper - outer.lower == 1))
    removed = binary[np.maximum(term, 0)] & np.isfinite(inner.upper - inner.lower)
    if not removed[inner.entry_column[inner.varying]].all():
        return program
    # open = direction * (shut - x), and the column's data are those at the other value of x.
    term, direction = term * removed, np.where(up > 0, 1.0, -1.0)
    shut = np.where(up > 0, outer.upper[term - 1], outer.lower[term - 1])
    entries = _substituted(inner.entries, term[inner.entry_column], (shut - direction)[inner.entry_column])
    # The new rows are  y + bound * direction * x  <=  or  >=  bound * direction * shut.
    tops, bottoms = np.flatnonzero(removed & (inner.upper != 0)), np.flatnonzero(removed & (inner.lower != 0))
    column, is_top = np.append(tops, bottoms), np.arange(len(tops) + len(bottoms)) < len(tops)
    slope, row = np.append(inner.upper[tops], inner.lower[bottoms]) * direction[column], np.arange(len(column))
    shape, sides = (len(row), len(inner.offset)), slope * shut[column]
    order = np.argsort(np.append(inner.entry_column, column), kind="stable")
    constant = replace(
        inner,
        cost=_substituted(inner.cost, term, shut - direction),
        entry_row=np.append(inner.entry_row, len(inner.row_lower) + row)[order],
        entry_column=np.append(inner.entry_column, column)[order],
        entries=sparse.vstack([entries, sparse.csr_array((1.0 + 0 * row, (row, 0 * row)), shape)], "csr")[order],
        shift=sparse.vstack([inner.shift, sparse.csr_array((slope, (row, term[column])), shape)], "csr"),
        row_lower=np.append(inner.row_lower, np.where(is_top, -np.inf, sides)),
        row_upper=np.append(inner.row_upper, np.where(is_top, sides, np.inf)),
    )
    return replace(
        program,
        inner=constant,
        row_scale=np.append(program.row_scale, 1 / program.column_scale[column]),
        row_weight=np.append(program.row_weight, np.ones(len(row))),
    )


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
