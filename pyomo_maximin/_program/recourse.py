"""How continuous x in the rows bear on an integer follower, where Phi may jump and have no maximum."""

from dataclasses import replace

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array, Bounds, as_upper_limits
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.terms import rows_using

#: The longest chain of slacks that is followed. Each link takes a pass over the matrix.
_LONGEST_CHAIN = 200


class NoMaximum(ModelError):
    """The worst case lies at a jump of Phi, where no x reaches it."""

    def __str__(self) -> str:
        return "The worst x found lies at a jump of the inner value, so there may be no maximum."


def with_integers_at(inner: Inner, y: Array) -> Inner:
    """The LP that is left when the integer variables are held as they are in y."""
    lower, upper = (np.where(np.asarray(inner.integer), y, side) for side in (inner.lower, inner.upper))
    return replace(inner, lower=lower, upper=upper, integer=None)


def in_sides_alone(program: Program) -> bool:
    """Whether the x enter nothing but X's rows, the inner sides and the y-free term, and those linearly."""
    outer, inner = program.outer, program.inner
    degrees = program.terms.degrees(outer.free & (True if outer.first_stage is None else ~outer.first_stage))
    linear = np.concatenate([outer.rows.indices, inner.shift.indices, np.flatnonzero(inner.offset)])
    return bool(
        (degrees[linear] <= 1).all() and not degrees[np.append(inner.cost.indices, inner.entries.indices)].any()
    )


def unprotected_sides(inner: Inner) -> Bounds:
    """The rows' sides, without those that a slack can always meet.

    A slack is a continuous column that can move without end in some direction, and then breaks only sides that
    other slacks can meet. So stock that is carried to the last period is one.
    """
    row, column, width = inner.entry_row, inner.entry_column, len(inner.lower)
    value = inner.entries @ np.eye(1, len(inner.offset))[0]
    value[inner.varying] = np.nan  # such an entry may push either way
    continuous = np.ones(width, bool) if inner.integer is None else ~inner.integer
    lower, upper = inner.row_lower.copy(), inner.row_upper.copy()
    for _ in range(_LONGEST_CHAIN):
        before = np.isinf(lower).sum() + np.isinf(upper).sum()
        for push, end in (value, inner.upper), (-value, inner.lower):
            breaks = ~(push <= 0) & np.isfinite(upper)[row] | ~(push >= 0) & np.isfinite(lower)[row]
            # A slack stops at the side that it has come to meet, so it does not break that row's other side.
            slack = (continuous & np.isinf(end))[column] & (np.bincount(column, breaks, width)[column] == breaks)
            lower[row[slack & (push > 0)]], upper[row[slack & (push < 0)]] = -np.inf, np.inf
        if np.isinf(lower).sum() + np.isinf(upper).sum() == before:
            break
    return lower, upper


def pushed_to_bounds(program: Program) -> Program:
    """Fix each continuous x in the rows that can go to a bound, and on its way only takes room from the follower.

    Phi only rises on that way, for as long as the follower has a y. So the optimum is kept if an x without a y counts
    as a win, or if the follower has a y all over the X that is left. The caller must see to one of those.
    """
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
