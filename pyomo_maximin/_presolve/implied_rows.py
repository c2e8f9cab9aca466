"""Drop each side of an inner row that the bounds of x and y imply, and each row with no side left.

Such a side needs no multiplier: where it is active all its y are at bounds, whose multipliers can do its work.
"""

from dataclasses import replace

import numpy as np

from pyomo_maximin._presolve.propagation import IntervalRows
from pyomo_maximin._presolve.reduction import Reduction, filled, moved, priced_rows
from pyomo_maximin._program.arrays import Bounds
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.restriction import restricted


def reduce(program: Program) -> Reduction | None:
    """Drop the implied sides, but not from a row whose multiplier a leader uses."""
    inner, priced = program.inner, priced_rows(program)
    lower, upper = needed_sides(IntervalRows.inner(program))
    lower, upper = np.where(priced, inner.row_lower, lower), np.where(priced, inner.row_upper, upper)
    kept = np.isfinite(lower) | np.isfinite(upper) | priced
    if not (count := int((~kept | (lower != inner.row_lower) | (upper != inner.row_upper)).sum())):
        return None
    looser = replace(program, inner=replace(inner, row_lower=lower, row_upper=upper))
    return Reduction(
        restricted(looser, kept, np.ones(len(inner.lower), bool)),
        count,
        "implied rows",
        lambda point: moved(point, program, point.y, filled(point.duals, kept)),
    )


def needed_sides(rows: IntervalRows) -> Bounds:
    """The sides, without those that hold all over the box. An equation keeps both or neither."""
    below, above = (violation <= 0 for violation in rows.violations())
    may_go = (rows.lower < rows.upper) | (below & above)
    return np.where(below & may_go, -np.inf, rows.lower), np.where(above & may_go, np.inf, rows.upper)
