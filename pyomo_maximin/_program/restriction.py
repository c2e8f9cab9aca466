"""Restrict a problem to some of its inner rows and columns.

Rows and columns are chosen by a mask, or by distinct numbers in the order in which they are wanted.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.substitution import without_constants


def restricted(program: Program, rows: Array, columns: Array, held: Array | None = None) -> Program:
    """The problem on these inner rows and columns. The other y take their values in ``held``, or 0.

    A leader's copies and prices of what is left out are dropped, and so are the convex terms of the other y.
    """
    inner, leader = program.inner, program.leader
    new_row, new_column = _new_numbers(rows, len(inner.row_lower)), _new_numbers(columns, len(inner.lower))
    if held is not None:
        inner = _with_constants_of(inner, np.where(new_column < 0, held, 0.0))
    if leader is not None:
        leader = replace(
            leader,
            copies=_renumbered(leader.copies, new_column),
            prices=_renumbered(leader.prices, new_row),
            follower=leader.follower[columns],
        )
    return replace(
        program,
        inner=restricted_inner(inner, rows, columns),
        column_scale=program.column_scale[columns],
        row_scale=program.row_scale[rows],
        row_weight=program.row_weight[rows],
        leader=leader,
    )


def restricted_inner(inner: Inner, rows: Array, columns: Array) -> Inner:
    """The inner problem on these rows and columns, with the other y at 0 and their convex terms dropped.

    It keeps the whole y-free term. ``integer`` and ``curvature`` become None where no such column is left.
    """
    new_column = _new_numbers(columns, len(inner.lower))
    entry_row = _new_numbers(rows, len(inner.row_lower))[inner.entry_row]
    entry_column = new_column[inner.entry_column]
    kept = np.flatnonzero((entry_row >= 0) & (entry_column >= 0))
    kept = kept[np.argsort(entry_column[kept], kind="stable")]
    return replace(
        inner,
        cost=inner.cost[columns],
        lower=inner.lower[columns],
        upper=inner.upper[columns],
        entry_row=entry_row[kept],
        entry_column=entry_column[kept],
        entries=inner.entries[kept],
        shift=inner.shift[rows],
        row_lower=inner.row_lower[rows],
        row_upper=inner.row_upper[rows],
        integer=inner.integer[columns] if inner.integer is not None and inner.integer[columns].any() else None,
        curvature=None if inner.curvature is None else inner.curvature.renumbered(new_column),
    )


def _with_constants_of(inner: Inner, y: Array) -> Inner:
    """The inner problem with c(t) @ y added to its y-free term, and A(t) @ y to its rows' bodies."""
    if not y.any():
        return inner
    count = len(inner.entry_row)
    times_y = sparse.csr_array(
        (y[inner.entry_column], (inner.entry_row, np.arange(count))), shape=(len(inner.row_lower), count)
    )
    shift, lower, upper = without_constants(inner.shift + times_y @ inner.entries, inner.row_lower, inner.row_upper)
    return replace(inner, offset=inner.offset + y @ inner.cost, shift=shift, row_lower=lower, row_upper=upper)


def _new_numbers(chosen: Array, count: int) -> Array:
    """The place of each of ``count`` items among the chosen ones, or -1 if it is left out."""
    old, new = np.arange(count)[chosen], np.full(count, -1)
    new[old] = np.arange(len(old))
    return new


def _renumbered(pairs: Array, new_number: Array) -> Array:
    """A leader's pairs of an x and a row or column, with the second renumbered. Pairs that lose it are dropped."""
    second = new_number[pairs[:, 1]]
    return np.column_stack([pairs[:, 0], second])[second >= 0]
