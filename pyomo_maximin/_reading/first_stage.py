"""Mark the plan's variables among the outer ones, and check the rows that use them."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Outer
from pyomo_maximin._program.terms import Terms, rows_using
from pyomo_maximin._reading.components import Components

#: A fixed plan meets a row to this, as a solver's answer would.
_TOLERANCE = 1e-6


def with_first_stage(components: Components, outer: Outer, terms: Terms, x: list[Any], first_plan_row: int) -> Outer:
    """X with `first_stage` set, unless the plan is fixed. The rows from ``first_plan_row`` on are the plan block's."""
    plan = np.array([components.owner(variable) is components.planner for variable in x], bool)
    uses_plan, uses_x = (rows_using(outer.rows, terms, chosen) for chosen in (plan, ~plan))
    for i in np.flatnonzero(uses_x[first_plan_row:]) + first_plan_row:
        raise ModelError(
            f"{outer.row_names[i]} is the planner's, but it uses {_first_used(outer, terms, i, ~plan)}, which is "
            f"chosen "
            "later. Move it under the inner block if it must hold for every x, or out of the plan if it limits x."
        )
    binary = outer.integer & (outer.lower >= 0) & (outer.upper <= 1)
    for i in np.flatnonzero(uses_x & rows_using(outer.rows, terms, plan & ~binary)):
        raise ModelError(
            f"{outer.row_names[i]} makes the outer player's choices depend on "
            f"{_first_used(outer, terms, i, plan & ~binary)}, "
            "which is not binary. Only binary first-stage variables may guard x. Move the row under the inner block if "
            "it must hold for every x, or let the plan scale the effect of x there."
        )
    for i in np.flatnonzero(uses_x & (abs(outer.rows) @ (terms.degrees(plan) > 1) > 0)):
        raise ModelError(f"{outer.row_names[i]} is not linear in the plan. Write a guard as in `x <= 1 - guard`.")
    idle = ~uses_plan & ~uses_x & (outer.row_lower <= _TOLERANCE) & (outer.row_upper >= -_TOLERANCE)
    low, high = np.where(idle, -np.inf, outer.row_lower), np.where(idle, np.inf, outer.row_upper)
    return replace(outer, row_lower=low, row_upper=high, first_stage=plan if plan.any() else None)


def _first_used(outer: Outer, terms: Terms, row: Any, chosen: Array) -> str:
    every = np.arange(terms.n)
    return next(outer.names[k] for k in np.flatnonzero(chosen) if rows_using(outer.rows[[row]], terms, every == k)[0])
