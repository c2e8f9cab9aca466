"""Turn each inner row in one y into a bound on that y, unless x enters it or a leader uses its multiplier."""

from dataclasses import replace

import numpy as np

from pyomo_maximin._presolve.reduction import Reduction, filled, moved, priced_rows, whole_columns
from pyomo_maximin._program.arrays import Array, Bounds, rounded_inward
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.restriction import restricted
from pyomo_maximin._program.tolerances import CANCELLED


def reduce(program: Program) -> Reduction | None:
    """Replace ``l <= a y <= u`` by bounds. Rows whose bounds would cross stay, so that the conflict can be named.

    The undo gives the reduced cost d of a y, as the multiplier d / a, to the row that gave its bound.
    """
    inner = program.inner
    counts = np.bincount(inner.entry_row, minlength=len(inner.row_lower))
    single = (counts == 1) & ~inner.entered & ~priced_rows(program)
    entry = np.flatnonzero(single[inner.entry_row] & (inner.constant_entries != 0))
    if not len(entry):
        return None
    row, column, a = inner.entry_row[entry], inner.entry_column[entry], inner.constant_entries[entry]
    ends = divided(inner.row_lower[row], inner.row_upper[row], a)
    (lower, upper), taken = as_bounds((inner.lower, inner.upper), whole_columns(program), column, ends)
    if not taken.any():
        return None
    row, column, a, ends = row[taken], column[taken], a[taken], ends[:, taken]
    kept = ~np.isin(np.arange(len(single)), row)
    bounded = replace(program, inner=replace(inner, lower=lower, upper=upper))

    def undo(point: Point) -> Point:
        duals = filled(point.duals, kept)
        for sign, end, narrowed in (1, ends[0], lower != inner.lower), (-1, ends[1], upper != inner.upper):
            tightest = largest_in_groups(sign * end, column)
            j = column[tightest]
            binds = (sign * point.reduced[j] > 0) & narrowed[j] & (inner.integer is None)
            duals[row[tightest[binds]]] += point.reduced[j[binds]] / a[tightest[binds]]
        return moved(point, program, point.y, duals)

    return Reduction(restricted(bounded, kept, np.ones(len(lower), bool)), len(row), "rows in one variable", undo)


def divided(lower: Array, upper: Array, factor: Array) -> Array:
    """The least and the greatest v with ``lower <= factor * v <= upper``, as 2 rows."""
    return np.sort([lower / factor, upper / factor], axis=0)


def largest_in_groups(values: Array, group: Array) -> Array:
    """The position of each group's largest value. Of equal ones, it is the first."""
    order = np.argsort(-values, kind="stable")
    return order[np.unique(group[order], return_index=True)[1]]


def as_bounds(box: Bounds, integer: Array, column: Array, ends: Array) -> tuple[Bounds, Array]:
    """The box with each pair of ``ends`` as bounds on its column, and which pairs were taken.

    None is taken for a column whose bounds would cross by more than a rounding error.
    """
    lower, upper = box[0].copy(), box[1].copy()
    np.maximum.at(lower, column, ends[0])
    np.minimum.at(upper, column, ends[1])
    lower, upper = rounded_inward(lower, upper, integer)
    # Bounds that cross by a rounding error meet, at the variable's own upper bound if that is one of them.
    touching = (lower > upper) & (lower - upper <= CANCELLED * np.abs(lower))
    lower = np.where(touching & (upper == box[1]), upper, lower)
    upper = np.where(touching, lower, upper)
    met = lower <= upper
    return (np.where(met, lower, box[0]), np.where(met, upper, box[1])), met[column]
