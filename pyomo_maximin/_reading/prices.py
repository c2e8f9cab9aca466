"""The Vars that `BilevelBlock.multiplier` has made, and their ties to the follower's rows."""

from typing import Any

from pyomo_maximin._errors import ModelError
from pyomo_maximin._modelling.blocks import is_multiplier
from pyomo_maximin._modelling.scaled_models import scaling_factor
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.variables import Variables


def limited_prices(components: Components) -> list[Any]:
    """The multipliers that a bound, a domain or `fix` restricts. Each is then a constraint of the leader."""
    return [
        variable
        for _, variable in components.prices
        if variable.fixed or variable.has_lb() or variable.has_ub() or not variable.is_continuous()
    ]


def register_limited_prices(components: Components, variables: Variables) -> None:
    """Make each restricted multiplier an outer variable, though no expression may use it as one."""
    known = set(map(id, variables.x.values()))
    for variable in limited_prices(components):
        if variable.fixed and variable.value is None:
            raise ModelError(f"{variable.name} is fixed, but has no value. Give it one, or unfix it.")
        if id(variable) not in known:
            variables.add_x(variable)


def refuse_orphans(components: Components, x: list[Any], rows: list[Any]) -> None:
    """Refuse a multiplier whose row or follower is gone. The leader could give it any value."""
    active, row_of = set(map(id, rows)), {id(variable): row for row, variable in components.prices}
    for variable in filter(is_multiplier, x):
        if (row := row_of.get(id(variable))) is None or row.model() is not variable.model():
            raise ModelError(
                f"{variable.name} stands for a multiplier, but its row was skipped or deleted, or its follower is "
                "not active. Restore that, or take the multiplier out of the model."
            )
        if id(row) not in active:
            raise ModelError(f"{variable.name} is the multiplier of {row.name}, which is not active. Activate it.")


def price_factor(row: Any, variable: Any, objective: Any) -> float:
    """The Var's value for each unit of the row's multiplier under this Objective of its follower.

    ``core.scale_model`` multiplies a dual by the Objective's factor over the row's. The Var stands for the dual as it
    was, times its own factor.
    """
    return scaling_factor(variable) * scaling_factor(row) / scaling_factor(objective)
