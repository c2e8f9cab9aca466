"""What continuous x in the inner rows do to an integer follower.

A small change in such an x can make the follower's integer choice infeasible. Phi then jumps, and may have no maximum.
That cannot happen through a side that a slack can always meet, or through an x that can be fixed at a bound.
"""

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
    degrees = program.terms.degrees(outer.adversarial)
    linear = np.concatenate([outer.rows.indices, inner.shift.indices, np.flatnonzero(inner.offset)])
    absent = np.append(inner.cost.indices, inner.entries.indices)
    return bool((degrees[linear] <= 1).all() and not degrees[absent].any())


def unprotected_sides(inner: Inner) -> Bounds:
    """The rows' sides, without those that a slack can always meet.

    A slack is a continuous column that can move without end in some direction, and then breaks only sides that
    other slacks can meet. So stock that is carried to the last period is one. A y that meets the sides that are left
    can be made to meet the others, by moving the slacks in the reverse of the order in which they were found.
    """
    row, column, width = inner.entry_row, inner.entry_column, len(inner.lower)
    value = inner.constant_entries.copy()
    value[inner.varying] = np.nan  # such an entry may push either way
    continuous = np.ones(width, bool) if inner.integer is None else ~inner.integer
    lower, upper = inner.row_lower.copy(), inner.row_upper.copy()
    for _ in range(_LONGEST_CHAIN):
        before = np.isinf(lower).sum() + np.isinf(upper).sum()
        for push, end in (value, inner.upper), (-value, inner.lower):
            breaks = ~(push <= 0) & np.isfinite(upper)[row] | ~(push >= 0) & np.isfinite(lower)[row]
            # A slack stops at the side that it has come to meet, so it does not break that row's other side.
            breaks_no_other_row = np.bincount(column, breaks, width)[column] == breaks
            slack = (continuous & np.isinf(end))[column] & breaks_no_other_row
            lower[row[slack & (push > 0)]] = -np.inf
            upper[row[slack & (push < 0)]] = np.inf
        if np.isinf(lower).sum() + np.isinf(upper).sum() == before:
            break
    return lower, upper


def pushed_to_bounds(program: Program) -> Program:
    """Fix each continuous x in the rows that can go to a bound, and on its way only takes room from the follower.

    Such an x enters only the inner sides, X's rows and the y-free term, each linearly. On its way it loosens no inner
    side, tightens no side of X and does not lower the y-free term. So Phi only rises, for as long as the follower has
    a y. The optimum is kept if an x without a y counts as a win, or if the follower has a y all over the X that is
    left. The caller must see to one of those.
    """
    inner, outer, x = program.inner, program.outer, slice(1, program.terms.n + 1)
    elsewhere = [inner.cost, inner.entries, *([] if inner.curvature is None else [inner.curvature.weight])]
    elsewhere += [argument for level in program.terms.levels for argument in (level.first, level.second)]
    only_in_sides = np.zeros(program.terms.size, bool)
    only_in_sides[inner.shift.indices] = True
    for matrix in elsewhere:
        only_in_sides[matrix.indices] = False
    movable = only_in_sides[x] & outer.adversarial & ~outer.integer

    inner_sides = as_upper_limits(inner.shift[:, x], inner.row_lower, inner.row_upper)[0]
    outer_sides = as_upper_limits(outer.rows[:, x], outer.row_lower, outer.row_upper)[0]
    lower, upper = outer.lower, outer.upper
    for sign, end in (1.0, outer.upper), (-1.0, outer.lower):
        goes = movable & (lower < upper) & np.isfinite(end) & (sign * inner.offset[x] >= 0)
        goes[inner_sides.indices[sign * inner_sides.data < 0]] = False
        goes[outer_sides.indices[sign * outer_sides.data > 0]] = False
        lower, upper = np.where(goes, end, lower), np.where(goes, end, upper)
    return replace(program, outer=replace(outer, lower=lower, upper=upper))


def continuous_rows(program: Program) -> Array:
    """Which inner rows a free, continuous x of the outer player enters."""
    return _rows_entered(program, program.outer.adversarial & ~program.outer.integer)


def jumping_rows(program: Program) -> Array:
    """The rows through which a continuous x can make the follower's integer choice infeasible.

    Once a continuous x enters some row, those that the outer player's integers enter count too.
    """
    unprotected = np.isfinite(unprotected_sides(program.inner)).any(axis=0)
    return _rows_entered(program, program.outer.adversarial) & unprotected & continuous_rows(program).any()


def _rows_entered(program: Program, chosen: Array) -> Array:
    inner = program.inner
    rows = rows_using(inner.shift, program.terms, chosen)
    rows[inner.entry_row[rows_using(inner.entries, program.terms, chosen)]] = True
    return rows
