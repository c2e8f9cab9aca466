"""Fix each y that can rest at a bound: an idle penalty, a y in no row, or one with equal bounds.

This is dual fixing. A y rests at a finite lower bound if, all over the box of x, lowering it costs nothing and breaks
no side. Any multipliers then give it a reduced cost of the right sign. The same holds for an upper bound. A y that a
leader uses, or that has a convex term, stays.
"""

import numpy as np

from pyomo_maximin._presolve.propagation import IntervalRows, cost_ranges
from pyomo_maximin._presolve.reduction import Reduction, filled, moved, watched_columns
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.restriction import restricted


def reduce(program: Program) -> Reduction | None:
    """Remove the y that rest. One whose bounds cross stays, for the search to report."""
    inner, rows = program.inner, IntervalRows.inner(program)
    least_cost, most_cost = cost_ranges(program, rows)
    has_lower, has_upper = np.isfinite(rows.lower)[rows.row], np.isfinite(rows.upper)[rows.row]
    positive, negative = rows.most > 0, rows.least < 0

    def columns_with(entries: Array) -> Array:
        return np.bincount(rows.column, entries, len(rows.integer))[program.terms.size :] > 0

    held_up = columns_with(positive & has_lower | negative & has_upper)
    held_down = columns_with(positive & has_upper | negative & has_lower)
    falls = (inner.lower == inner.upper) | (~held_up & (least_cost >= 0) & np.isfinite(inner.lower))
    rises = ~held_down & (most_cost <= 0) & np.isfinite(inner.upper)
    kept = ~(falls | rises) | watched_columns(program) | (inner.lower > inner.upper)
    if kept.all():
        return None
    rest = np.where(kept, 0.0, np.where(falls, inner.lower, inner.upper))
    return Reduction(
        restricted(program, np.ones(len(inner.row_lower), bool), kept, held=rest),
        int((~kept).sum()),
        "idle variables",
        undo=lambda point: moved(point, program, filled(point.y, kept, rest), point.duals),
    )
