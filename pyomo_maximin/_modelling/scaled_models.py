"""What ``core.scale_model`` has done to a model, and what its ``propagate_solution`` needs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import Objective

from pyomo_maximin._modelling.blocks import is_guard
from pyomo_maximin._modelling.suffixes import import_suffixes


def scaling_factor(component: Any) -> float:
    """The factor by which ``core.scale_model`` has multiplied a Var, a Constraint or an Objective, or 1."""
    block = component.parent_block()
    while block is not None and not hasattr(block, "component_scaling_factor_map"):
        block = block.parent_block()
    return 1.0 if block is None else float(block.component_scaling_factor_map.get(component, 1.0))


def propagates_multipliers(model: Any) -> bool:
    """Whether the model was scaled and has a Suffix for multipliers.

    Pyomo maps those back only if there is one active Objective, and a dual for every Constraint.
    """
    return hasattr(model, "component_scaling_factor_map") and bool(import_suffixes(model))


def rest_objectives(model: Any, kept: Any) -> None:
    """Deactivate every Objective but one. Within `all_objectives`, the players' own are active again."""
    others = [item for item in model.component_data_objects(Objective, active=True) if item is not kept]
    model._resting_objectives = (*_resting(model), *(item for item in others if not is_guard(item)))
    for objective in others:
        objective.deactivate()


@contextmanager
def all_objectives(model: Any) -> Iterator[None]:
    """Undo `rest_objectives` for as long as the model is being read."""
    resting = [objective for objective in _resting(model) if not objective.active]
    for objective in resting:
        objective.activate()
    try:
        yield
    finally:
        for objective in resting:
            objective.deactivate()


def _resting(model: Any) -> tuple[Any, ...]:
    return getattr(model, "_resting_objectives", ())
