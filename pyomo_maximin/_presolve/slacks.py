"""Fold a slack that turns an inequality into an equation back into its row.

A slack is a continuous y with no cost and one bound, whose only entry is a constant a in an equation, and which no
leader uses. With s >= l and a > 0, ``rest + a s == b`` is ``rest <= b - a l``, and it has the same multiplier.
"""

from dataclasses import replace

import numpy as np

from pyomo_maximin._presolve.reduction import Reduction, filled, moved, watched_columns, whole_columns
from pyomo_maximin._program.arrays import Array, without_noise
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.restriction import restricted


def reduce(program: Program) -> Reduction | None:
    """Remove one slack from each equation that has any. The undo solves the equation for it."""
    inner = program.inner
    if not len(entry := _slack_entries(program)):
        return None
    row, column, a = inner.entry_row[entry], inner.entry_column[entry], inner.constant_entries[entry]
    side = inner.row_lower[row]
    ends = side - np.sort([a * inner.lower[column], a * inner.upper[column]], axis=0)
    lower, upper = inner.row_lower.copy(), inner.row_upper.copy()
    upper[row], lower[row] = without_noise(ends, side)
    kept = ~np.isin(np.arange(len(inner.lower)), column)
    folded = replace(program, inner=replace(inner, row_lower=lower, row_upper=upper))

    def undo(point: Point) -> Point:
        y = filled(point.y, kept)
        rest = (point.matrix @ point.y + inner.shift @ point.terms.t)[row]
        y[column] = np.clip((side - rest) / a, inner.lower[column], inner.upper[column])
        return moved(point, program, y, point.duals)

    return Reduction(restricted(folded, np.ones(len(lower), bool), kept), len(row), "slacks", undo)


def _slack_entries(program: Program) -> Array:
    """The position of the first slack's entry in each equation that has one."""
    inner = program.inner
    costless = np.diff(inner.cost.indptr) == 0
    one_bound = np.isinf(inner.lower) != np.isinf(inner.upper)
    one_entry = np.bincount(inner.entry_column, minlength=len(inner.lower)) == 1
    is_slack = costless & one_bound & one_entry & ~whole_columns(program) & ~watched_columns(program)
    chosen = is_slack[inner.entry_column] & (inner.row_lower == inner.row_upper)[inner.entry_row]
    chosen[inner.varying] = False
    entry = np.flatnonzero(chosen & (inner.constant_entries != 0))
    return entry[np.unique(inner.entry_row[entry], return_index=True)[1]]
