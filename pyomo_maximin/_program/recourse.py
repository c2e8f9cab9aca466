"""How continuous x in the rows bear on an integer follower, where Phi may jump and have no maximum."""

from dataclasses import replace

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds, as_upper_limits
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.terms import rows_using


def unprotected_sides(inner: Inner) -> Bounds:
    """The rows' sides, without those that a slack column with no bound can always meet."""
    alone = np.bincount(inner.entry_column, minlength=len(inner.lower)) == 1
    if inner.integer is not None:
        alone &= ~inner.integer
    value = inner.entries @ np.eye(1, len(inner.offset))[0] * alone[inner.entry_column]
    value[inner.varying] = 0.0
    grows, shrinks = np.isinf(inner.upper)[inner.entry_column], np.isinf(inner.lower)[inner.entry_column]
    lower, upper = inner.row_lower.copy(), inner.row_upper.copy()
    lower[inner.entry_row[(value > 0) & grows | (value < 0) & shrinks]] = -np.inf
    upper[inner.entry_row[(value < 0) & grows | (value > 0) & shrinks]] = np.inf
    return lower, upper


def pushed_to_bounds(program: Program) -> Program:
    """Fix each continuous x in the rows that can go to a bound, and on its way only takes room from the follower."""
    inner, outer, n = program.inner, program.outer, program.terms.n
    plain = ~outer.integer & (np.bincount(inner.shift.indices, minlength=n + 1)[1 : n + 1] > 0)
    for matrix in (
        inner.cost,
        inner.entries,
        *(side for level in program.terms.levels for side in (level.first, level.second)),
    ):
        plain[matrix.indices[(matrix.indices > 0) & (matrix.indices <= n)] - 1] = False
    if outer.first_stage is not None:
        plain &= ~outer.first_stage
    taken = as_upper_limits(inner.shift[:, 1 : n + 1], inner.row_lower, inner.row_upper)[0]
    spent = as_upper_limits(outer.rows[:, 1 : n + 1], outer.row_lower, outer.row_upper)[0]
    lower, upper = outer.lower, outer.upper
    for sign, end in (1.0, outer.upper), (-1.0, outer.lower):
        hindered = np.bincount(taken.indices, sign * taken.data < 0, n) + np.bincount(
            spent.indices, sign * spent.data > 0, n
        )
        goes = plain & (hindered == 0) & (sign * inner.offset[1 : n + 1] >= 0) & np.isfinite(end) & (lower < upper)
        lower, upper = np.where(goes, end, lower), np.where(goes, end, upper)
    return replace(program, outer=replace(outer, lower=lower, upper=upper))


def continuous_rows(program: Program) -> Array:
    """Which inner rows a free, continuous x of the outer player enters."""
    outer = program.outer
    return _rows_entered(
        program, outer.free & ~outer.integer & (True if outer.first_stage is None else ~outer.first_stage)
    )


def jumping_rows(program: Program) -> Array:
    """The rows through which a continuous x can make the follower's integer choice infeasible.

    Once a continuous x enters some row, those that the outer player's integers enter count too.
    """
    inner, outer = program.inner, program.outer
    lower, upper = unprotected_sides(inner)
    chosen = outer.free & (True if outer.first_stage is None else ~outer.first_stage)
    return _rows_entered(program, chosen) & (np.isfinite(lower) | np.isfinite(upper)) & continuous_rows(program).any()


def _rows_entered(program: Program, chosen: Array) -> Array:
    inner = program.inner
    rows = rows_using(inner.shift, program.terms, chosen)
    rows[inner.entry_row[rows_using(inner.entries, program.terms, chosen)]] = True
    return rows
