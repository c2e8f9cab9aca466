"""A problem on some of its inner rows and columns."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.substitution import without_constants


def restricted(program: Program, rows: Array, columns: Array, held: Array | None = None) -> Program:
    """The problem on these inner rows and columns, given as masks. The other y take their values in ``held``, or 0.

    A leader's copies and prices of what is left out are forgotten, and so are its convex terms.
    """
    inner, leader = program.inner, program.leader
    offset, shift, sides = inner.offset, inner.shift, (inner.row_lower, inner.row_upper)
    if held is not None and (held := np.where(columns, 0.0, held)).any():
        count = len(inner.entry_row)
        adder = sparse.csr_array((held[inner.entry_column], (inner.entry_row, np.arange(count))), (len(rows), count))
        offset, (shift, *ends) = offset + held @ inner.cost, without_constants(shift + adder @ inner.entries, *sides)
        sides = ends[0], ends[1]
    row_number, column_number = np.cumsum(rows) - 1, np.cumsum(columns) - 1
    kept = rows[inner.entry_row] & columns[inner.entry_column]
    integer = None if inner.integer is None or not inner.integer[columns].any() else inner.integer[columns]
    smaller = replace(
        inner,
        offset=offset,
        cost=inner.cost[columns],
        lower=inner.lower[columns],
        upper=inner.upper[columns],
        entry_row=row_number[inner.entry_row[kept]],
        entry_column=column_number[inner.entry_column[kept]],
        entries=inner.entries[kept],
        shift=shift[rows],
        row_lower=sides[0][rows],
        row_upper=sides[1][rows],
        integer=integer,
        curvature=None if inner.curvature is None else inner.curvature.on_columns(columns),
    )
    if leader is not None:
        leader = replace(
            leader,
            copies=_renumbered(leader.copies, columns),
            prices=_renumbered(leader.prices, rows),
            follower=leader.follower[columns],
        )
    return replace(
        program,
        inner=smaller,
        column_scale=program.column_scale[columns],
        row_scale=program.row_scale[rows],
        row_weight=program.row_weight[rows],
        leader=leader,
    )


def _renumbered(pairs: Array, kept: Array) -> Array:
    pairs = pairs[kept[pairs[:, 1]]]
    return np.column_stack([pairs[:, 0], (np.cumsum(kept) - 1)[pairs[:, 1]]])
