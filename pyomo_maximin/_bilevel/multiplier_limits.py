"""Bound the multipliers in a form's optimality conditions, where any optimal ones will do."""

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Bounds
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.program import Program
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import Optimality
from pyomo_maximin._single_level.multiplier_bounds.derive import multiplier_bounds


def limit_multipliers(
    form: Formulation, conditions: Optimality, program: Program, ranges: Bounds, clock: Clock
) -> None:
    """Impose bounds that some optimal multipliers of the program's inner LP meet, at every t within the ranges.

    They may cut off other optimal multipliers, so the form must use none but to show that y is optimal. The multipliers
    of y's bounds are the reduced costs, cost - A' duals, and take their bounds from those of the duals.
    """
    inner, width = program.inner, len(program.inner.lower)
    low, high = multiplier_bounds(program, ranges, clock)
    least_paid, most_paid = product(image(inner.entries, ranges), (low[inner.entry_row], high[inner.entry_row]))
    least_cost, most_cost = image(inner.cost, ranges)
    reduced = (
        least_cost - np.bincount(inner.entry_column, most_paid, width),
        most_cost - np.bincount(inner.entry_column, least_paid, width),
    )
    for sides, (least, most) in (conditions.rows, (low, high)), (conditions.bounds, reduced):
        # The multiplier of one side is 0 while the other side has the row's.
        columns, scale = sides.multiplier, form.objective_scale
        form.lower[columns] = np.maximum(form.lower[columns], np.minimum(least[sides.owner], 0) / scale)
        form.upper[columns] = np.minimum(form.upper[columns], np.maximum(most[sides.owner], 0) / scale)
