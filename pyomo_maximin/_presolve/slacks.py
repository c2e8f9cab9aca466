"""A slack that turns an inequality into an equation is folded back into its row."""

from dataclasses import replace

import numpy as np

from pyomo_maximin._presolve.reduction import Reduction, filled, moved, watched_columns, whole_columns
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.restriction import restricted
from pyomo_maximin._program.tolerances import CANCELLED


def reduce(program: Program) -> Reduction | None:
    """A slack is a continuous y with no cost and one bound, whose only entry is a constant a in an equation.

    With s >= l and a > 0, ``rest + a s == b`` is ``rest <= b - a l``, and it has the same multiplier.
    """
    inner, width = program.inner, len(program.inner.lower)
    idle = (np.diff(inner.cost.indptr) == 0) & (np.isinf(inner.lower) != np.isinf(inner.upper))
    idle &= (
        (np.bincount(inner.entry_column, minlength=width) == 1) & ~whole_columns(program) & ~watched_columns(program)
    )
    chosen = idle[inner.entry_column] & (inner.row_lower == inner.row_upper)[inner.entry_row]
    if not chosen.any():
        return None
    constants = inner.entries @ np.eye(1, len(inner.offset))[0]
    chosen[inner.varying] = False
    entry = np.flatnonzero(chosen & (constants != 0))
    entry = entry[np.unique(inner.entry_row[entry], return_index=True)[1]]
    if not len(entry):
        return None
    row, column, a = inner.entry_row[entry], inner.entry_column[entry], constants[entry]
    lower, upper, side = inner.row_lower.copy(), inner.row_upper.copy(), inner.row_lower[row]
    ends = side - np.sort([a * inner.lower[column], a * inner.upper[column]], axis=0)
    upper[row], lower[row] = np.where(np.abs(ends) <= CANCELLED * np.abs(side), 0.0, ends)
    kept = ~np.isin(np.arange(width), column)
    folded = replace(program, inner=replace(inner, row_lower=lower, row_upper=upper))

    def undo(point: Point) -> Point:
        y, rest = filled(point.y, kept), (point.matrix @ point.y + inner.shift @ point.terms.t)[row]
        y[column] = np.clip((side - rest) / a, inner.lower[column], inner.upper[column])
        return moved(point, program, y, point.duals)

    return Reduction(restricted(folded, np.ones(len(lower), bool), kept), len(row), "slacks", undo)
