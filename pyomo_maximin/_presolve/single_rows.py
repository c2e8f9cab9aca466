"""A row in one y, which x does not enter, is a bound on that y."""

from dataclasses import replace

import numpy as np

from pyomo_maximin._presolve.reduction import Reduction, filled, moved, priced_rows, whole_columns
from pyomo_maximin._program.arrays import Array, Bounds, rounded_inward
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.restriction import restricted
from pyomo_maximin._program.tolerances import CANCELLED


def reduce(program: Program) -> Reduction | None:
    """Rows whose bounds would cross stay, so that the conflict can be named. A reduced cost goes back to its row."""
    inner = program.inner
    single = (
        (np.bincount(inner.entry_row, minlength=len(inner.row_lower)) == 1) & ~inner.entered & ~priced_rows(program)
    )
    entry = np.flatnonzero(single[inner.entry_row])
    if not len(entry):
        return None
    row, column, a = (
        inner.entry_row[entry],
        inner.entry_column[entry],
        inner.entries[entry] @ np.eye(1, len(inner.offset))[0],
    )
    row, column, a = row[a != 0], column[a != 0], a[a != 0]
    ends = np.sort([inner.row_lower[row] / a, inner.row_upper[row] / a], axis=0)
    (lower, upper), met = as_bounds((inner.lower, inner.upper), whole_columns(program), column, ends)
    row, column, a, ends = row[met], column[met], a[met], ends[:, met]
    if not len(row):
        return None
    kept = ~np.isin(np.arange(len(single)), row)
    bounded = replace(program, inner=replace(inner, lower=lower, upper=upper))

    def undo(point: Point) -> Point:
        duals = filled(point.duals, kept)
        for sign, end, old, new in (1, ends[0], inner.lower, lower), (-1, ends[1], inner.upper, upper):
            # Of the rows that give a column's bound, the tightest takes its reduced cost.
            order = np.argsort(-sign * end, kind="stable")
            first = order[np.unique(column[order], return_index=True)[1]]
            j = column[first]
            takes = (sign * point.reduced[j] > 0) & (new[j] != old[j]) & (inner.integer is None)
            duals[row[first[takes]]] += point.reduced[j[takes]] / a[first[takes]]
        return moved(point, program, point.y, duals)

    return Reduction(restricted(bounded, kept, np.ones(len(lower), bool)), len(row), "rows in one variable", undo)


def as_bounds(box: Bounds, integer: Array, column: Array, ends: Array) -> tuple[Bounds, Array]:
    """The box with each pair of ``ends`` as bounds on its column, and which pairs were taken.

    None is taken for a column whose bounds would cross by more than a rounding error.
    """
    lower, upper = box[0].copy(), box[1].copy()
    np.maximum.at(lower, column, ends[0])
    np.minimum.at(upper, column, ends[1])
    lower, upper = rounded_inward(lower, upper, integer)
    touching = (lower > upper) & (lower - upper <= CANCELLED * np.abs(lower))
    lower = np.where(touching & (upper == box[1]), upper, lower)
    upper = np.where(touching, lower, upper)
    met = lower <= upper
    return (np.where(met, lower, box[0]), np.where(met, upper, box[1])), met[column]
