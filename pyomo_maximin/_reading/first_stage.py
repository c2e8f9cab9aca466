"""Mark the plan's variables among the outer ones, and check the rows that use them."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Outer
from pyomo_maximin._program.terms import Terms, rows_using
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.refusals import first_used

#: A fixed plan meets a row to this, as a solver's answer would.
_TOLERANCE = 1e-6


def with_first_stage(components: Components, outer: Outer, terms: Terms, x: list[Any], first_plan_row: int) -> Outer:
    """X with `first_stage` set, unless the plan is fixed.

    ``x`` has a Var of the user's for each outer variable. The rows from ``first_plan_row`` on are the plan block's.
    """
    plan = np.array([components.owner(variable) is components.planner for variable in x], bool)
    binary = outer.integer & (outer.lower >= 0) & (outer.upper <= 1)
    uses_plan, uses_x = (rows_using(outer.rows, terms, chosen) for chosen in (plan, ~plan))

    def named(row: Any, chosen: Array) -> str:
        return x[first_used(outer.rows[[row]], terms, chosen)].name

    for i in np.flatnonzero(uses_x[first_plan_row:]) + first_plan_row:
        raise ModelError(
            f"{outer.row_names[i]} is the planner's, but it uses {named(i, ~plan)}, which is chosen later. "
            "Move it under the inner block if it must hold for every x, or out of the plan if it limits x."
        )
    for i in np.flatnonzero(uses_x & rows_using(outer.rows, terms, plan & ~binary)):
        raise ModelError(
            f"{outer.row_names[i]} makes the outer player's choices depend on {named(i, plan & ~binary)}, "
            "which is not binary. Only binary first-stage variables may guard x. Move the row under the inner block if "
            "it must hold for every x, or let the plan scale the effect of x there."
        )
    for i in np.flatnonzero(uses_x & (abs(outer.rows) @ (terms.degrees(plan) > 1) > 0)):
        raise ModelError(f"{outer.row_names[i]} is not linear in the plan. Write a guard as in `x <= 1 - guard`.")
    # A row in fixed variables alone reads lower <= 0 <= upper. It is dropped if that nearly holds.
    met = ~uses_plan & ~uses_x & (outer.row_lower <= _TOLERANCE) & (outer.row_upper >= -_TOLERANCE)
    return replace(
        outer,
        row_lower=np.where(met, -np.inf, outer.row_lower),
        row_upper=np.where(met, np.inf, outer.row_upper),
        first_stage=plan if plan.any() else None,
    )
