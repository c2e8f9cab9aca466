"""Read the objectives of a zero-sum game, and check that it is one.

It is zero-sum if the outer objective is a nonnegative multiple of each follower's cost, plus terms in x alone. Each
follower's best reply is then the outer player's worst, so the outer objective is a function of x, whatever the ties.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Var

from pyomo_maximin._errors import LOGGER, ModelError
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._reading.components import Components, names_of
from pyomo_maximin._reading.constants import free_variables
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.term_table import STRIDE, Form, has_column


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
    senses: Array
    weights: Array


def read_followers(components: Components, reader: ExpressionReader, *, warn: bool = True) -> tuple[Array, list[Form]]:
    """The sign that makes each follower's Objective a minimisation, and its form as one."""
    inner, outer = [follower.objective for follower in components.followers], components.outer.objectives
    senses = [1.0 if objective.is_minimizing() else -1.0 for objective in inner]
    costs = [read_objective(reader, objective, sense) for objective, sense in zip(inner, senses, strict=True)]
    if warn:
        for objective, cost in zip(inner, costs, strict=True):
            _warn_if_indifferent(objective, cost)
    if len(outer) > 1:
        raise ModelError(f"The model has several active outer objectives: {names_of(outer)}. Deactivate all but one.")
    return np.array(senses), costs


def read_contest(components: Components, reader: ExpressionReader, *, warn: bool = True) -> Contest:
    """Read the objectives, and check that the game is zero-sum. Without an outer one, the follower's is contested."""
    senses, costs = read_followers(components, reader, warn=warn)
    inner = [follower.objective for follower in components.followers]
    if not components.outer.objectives:
        if len(inner) > 1:
            raise ModelError(
                f"The model has several followers ({names_of(inner)}) and no outer Objective. "
                "Add one that is a weighted sum of their objectives."
            )
        free = reader.atoms.without_y(costs[0])
        return Contest(inner[0], sign=senses[0], free=free, costs=costs, senses=senses, weights=np.ones(1))
    (outer,) = components.outer.objectives
    # A planner's objective is the opposite of the outer player's.
    sign = -1.0 if outer.is_minimizing() != components.planned else 1.0
    payoff = read_objective(reader, outer, sign)
    free = reader.atoms.without_y(payoff)
    payoff, *costs = (without_atoms_in_x(reader, form) for form in (payoff, *costs))
    weights = np.array([_weight(payoff, cost) for cost in costs])
    if (key := _disagreement(payoff, costs, np.maximum(weights, 0))) is not None:
        reversible = _disagreement(payoff, costs, np.minimum(weights, 0)) is None
        variable = reader.variables.y[reader.atoms.columns({key: 1.0})[0]]
        raise _not_zero_sum(outer, inner, variable, reversible=reversible, planned=components.planned)
    return Contest(outer, sign=sign, free=free, costs=costs, senses=senses, weights=weights)


def read_objective(reader: ExpressionReader, objective: Any, sign: float) -> Form:
    """The form of an Objective times a sign."""
    if objective.expr is None:
        raise ModelError(f"{objective.name} has no expression. Give it one.")
    return reader.read(objective, objective.expr) if sign > 0 else reader.read(objective, None, objective.expr)


def without_atoms_in_x(reader: ExpressionReader, form: Form) -> Form:
    """A form without its atoms in x alone, which make no difference to a follower."""
    free = reader.atoms.without_y(form) if reader.atoms.known else {}
    return {key: value for key, value in form.items() if key < STRIDE or key not in free} if free else form


def _weight(payoff: Form, cost: Form) -> float:
    """The multiple of a follower's cost that the payoff holds, judged by the cost's largest coefficient of a y."""
    size, key = max(((abs(c), key) for key, c in cost.items() if key >= STRIDE), default=(0.0, 0))
    return payoff.get(key, 0.0) / cost[key] if size else 1.0


def _disagreement(payoff: Form, costs: list[Form], weights: Array) -> int | None:
    """The key of a coefficient of y on which the payoff differs from the weighted costs, or None."""
    expected: Form = {}
    for weight, cost in zip(weights.tolist(), costs, strict=True):
        expected.update((key, weight * c) for key, c in cost.items() if key >= STRIDE)
    for key in payoff | expected:
        found, wanted = payoff.get(key, 0.0), expected.get(key, 0.0)
        if key >= STRIDE and abs(found - wanted) > FEASIBLE * max(abs(found), abs(wanted)):
            return key
    return None


def _warn_if_indifferent(objective: Any, cost: Form) -> None:
    """Warn of an inner objective in outer variables alone. One of them was usually declared in the wrong place."""
    if has_column(cost):
        return
    names = names_of(free_variables(objective.expr))
    if names and next(objective.parent_block().component_objects(Var), None) is not None:
        LOGGER.warning(
            f"{objective.name} holds no inner variable, so the inner player has nothing to gain. The outer player "
            f"controls {names}. Declare a variable under the inner block if the inner player should choose it."
        )


def _not_zero_sum(outer: Any, inner: list[Any], variable: Any, *, reversible: bool, planned: bool) -> ModelError:
    """The error for objectives that disagree on this y. They are ``reversible`` if only a sense is wrong."""
    fault = (
        f"it pulls {'against' if planned else 'the same way as'} the inner player. Reverse its sense"
        if reversible
        else f"they disagree on {variable.name}. Write it as a nonnegative multiple of each inner objective, "
        f"as in `{inner[0].name}.expr`, plus terms in the outer variables alone"
    )
    return ModelError(
        f"{outer.name} {'is no planner objective for' if planned else 'is not zero-sum with'} {names_of(inner)}: "
        f"{fault}, or deactivate it. If the leader's objective is meant to differ, use a BilevelBlock."
    )
