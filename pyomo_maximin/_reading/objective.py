"""The one objective that the players contest."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Var
from pyomo.core.expr.visitor import identify_variables

from pyomo_maximin._errors import LOGGER, ModelError
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._reading.components import Components, Player
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.term_table import STRIDE, Form


@dataclass(frozen=True)
class Contest:
    """The outer objective, as ``sign * (free + sum of weight * follower's cost)``."""

    #: The Objective whose value is reported.
    component: Any
    sign: float
    #: The part without y, to be maximised.
    free: Form
    #: Each follower's objective as a minimisation, the sign that made it one, and its weight.
    costs: list[Form]
    senses: np.ndarray
    weights: np.ndarray


def read_followers(
    components: Components, reader: ExpressionReader, *, warn: bool = True
) -> tuple[list[Any], np.ndarray, list[Form]]:
    """Each follower's Objective, the sign that makes it a minimisation, and its form as one."""
    inner, outer = [_only_objective(follower) for follower in components.followers], components.outer.objectives
    senses = np.array([1.0 if objective.is_minimizing() else -1.0 for objective in inner])
    costs = [read_objective(reader, objective, sense) for objective, sense in zip(inner, senses.tolist(), strict=True)]
    for objective, cost in zip(inner, costs, strict=True) if warn else ():
        _warn_if_indifferent(objective, cost)
    if len(outer) > 1:
        raise ModelError(f"The model has several active outer objectives: {_names(outer)}. Deactivate all but one.")
    return inner, senses, costs


def read_contest(components: Components, reader: ExpressionReader, *, warn: bool = True) -> Contest:
    """Read the objectives, and check that the game is zero-sum."""
    outer, (inner, senses, costs) = components.outer.objectives, read_followers(components, reader, warn=warn)
    if not outer:
        if len(inner) > 1:
            raise ModelError(
                f"The model has several followers ({_names(inner)}) and no outer Objective. "
                "Add one that is a weighted sum of their objectives."
            )
        return Contest(inner[0], senses[0], reader.atoms.without_y(costs[0]), costs, senses, np.ones(1))
    # A planner's objective is the opposite of the outer player's.
    sign = -1.0 if outer[0].is_minimizing() != components.planned else 1.0
    payoff = read_objective(reader, outer[0], sign)
    free, payoff = reader.atoms.without_y(payoff), with_y(reader, payoff)
    costs = [with_y(reader, cost) for cost in costs]
    weights = np.array([_weight(payoff, cost) for cost in costs])
    if (key := _disagreement(payoff, costs, np.maximum(weights, 0))) is not None:
        reversible = _disagreement(payoff, costs, np.minimum(weights, 0)) is None
        variable = reader.y[reader.atoms.columns({key: 1.0})[0]]
        raise _not_zero_sum(outer[0], inner, variable, reversible, components.planned)
    return Contest(outer[0], sign, free, costs, senses, weights)


def with_y(reader: ExpressionReader, form: Form) -> Form:
    """A form without its atoms in x alone, which make no difference to a follower."""
    free = reader.atoms.without_y(form) if reader.atoms.known else {}
    return {key: value for key, value in form.items() if key < STRIDE or key not in free} if free else form


def _disagreement(payoff: Form, costs: list[Form], weights: np.ndarray) -> int | None:
    """The key of a coefficient of y on which the payoff differs from the weighted costs."""
    expected: Form = {}
    for weight, cost in zip(weights.tolist(), costs, strict=True):
        expected.update((key, weight * c) for key, c in cost.items() if key >= STRIDE)
    for key in payoff | expected:
        found, wanted = payoff.get(key, 0.0), expected.get(key, 0.0)
        if key >= STRIDE and abs(found - wanted) > FEASIBLE * max(abs(found), abs(wanted)):
            return key
    return None


def _warn_if_indifferent(objective: Any, cost: Form) -> None:
    """An objective in outer variables alone usually means that one of them was declared in the wrong place."""
    if any(key >= STRIDE for key in cost):
        return
    names = _names(list(identify_variables(objective.expr, include_fixed=False)))
    if names and next(objective.parent_block().component_objects(Var), None) is not None:
        LOGGER.warning(
            f"{objective.name} holds no inner variable, so the inner player has nothing to gain. The outer player "
            f"controls {names}. Declare a variable under the inner block if the inner player should choose it."
        )


def read_objective(reader: ExpressionReader, objective: Any, sign: float) -> Form:
    """The form of an Objective times a sign."""
    if objective.expr is None:
        raise ModelError(f"{objective.name} has no expression. Give it one.")
    return reader.read(objective, objective.expr) if sign > 0 else reader.read(objective, None, objective.expr)


def _only_objective(follower: Player) -> Any:
    name = follower.block.name
    if not follower.objectives:
        raise ModelError(f"{name} has no active Objective. Give it one: the inner player's.")
    if len(follower.objectives) > 1:
        raise ModelError(
            f"{name} has several active objectives: {_names(follower.objectives)}. Deactivate all but one, "
            "add them up into one, or give each follower a MaximinBlock of its own."
        )
    return follower.objectives[0]


def _weight(payoff: Form, cost: Form) -> float:
    """The multiple of a follower's cost that the payoff holds, judged by its largest coefficient."""
    size, key = max(((abs(c), key) for key, c in cost.items() if key >= STRIDE), default=(0.0, 0))
    return payoff.get(key, 0.0) / cost[key] if size else 1.0


def _not_zero_sum(outer: Any, inner: list[Any], variable: Any, reversible: bool, planned: bool) -> ModelError:
    fault = (
        f"it pulls {'against' if planned else 'the same way as'} the inner player. Reverse its sense"
        if reversible
        else f"they disagree on {variable.name}. Write it as a nonnegative multiple of each inner objective, "
        f"as in `{inner[0].name}.expr`, plus terms in the outer variables alone"
    )
    return ModelError(
        f"{outer.name} {'is no planner objective for' if planned else 'is not zero-sum with'} {_names(inner)}: "
        f"{fault}, or deactivate it. "
        "If the leader's objective is meant to differ, use a BilevelBlock."
    )


def _names(components: list[Any]) -> str:
    return ", ".join(component.name for component in components[:4]) + (", ..." if components[4:] else "")
