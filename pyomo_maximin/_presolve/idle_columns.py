"""A y that can rest at a bound is put there: an idle penalty, a y in no row, or one with equal bounds."""

import numpy as np

from pyomo_maximin._presolve.propagation import IntervalRows
from pyomo_maximin._presolve.reduction import Reduction, filled, moved, watched_columns
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.restriction import restricted


def reduce(program: Program) -> Reduction | None:
    """A y rests at a finite lower bound if, all over the box of x, lowering it costs nothing and breaks no side.

    The same holds for an upper bound. Any multipliers then give it a reduced cost of the right sign.
    """
    inner, rows, size = program.inner, IntervalRows.inner(program), program.terms.size
    least, most = image(inner.cost, (rows.box[0][:size], rows.box[1][:size]))
    floored, capped = np.isfinite(rows.lower)[rows.row], np.isfinite(rows.upper)[rows.row]
    held_up, held_down = (
        np.bincount(rows.column, (rows.most > 0) & first | (rows.least < 0) & second, len(rows.integer))[size:] > 0
        for first, second in ((floored, capped), (capped, floored))
    )
    falls = (inner.lower == inner.upper) | (~held_up & (least >= 0) & np.isfinite(inner.lower))
    rises = ~held_down & (most <= 0) & np.isfinite(inner.upper)
    kept = ~(falls | rises) | watched_columns(program) | (inner.lower > inner.upper)
    if kept.all():
        return None
    rest = np.where(kept, 0.0, np.where(falls, inner.lower, inner.upper))
    return Reduction(
        restricted(program, np.ones(len(inner.row_lower), bool), kept, rest),
        int((~kept).sum()),
        "idle variables",
        lambda point: moved(point, program, filled(point.y, kept, rest), point.duals),
    )
