"""Read a leader with an objective of its own, or recognise that its model is a zero-sum game after all."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.objective import Contest, read_contest, read_objective
from pyomo_maximin._reading.prices import limited_prices
from pyomo_maximin._reading.rows import Rows
from pyomo_maximin._reading.term_table import Form
from pyomo_maximin._reading.variables import is_integer


def is_zero_sum(components: Components, check_time: Callable[[], None]) -> bool:
    """Whether a model of BilevelBlocks could as well be one of MaximinBlocks. That needs all of these:

    1. The leader's objective is a positive multiple of each follower's cost, plus terms in x. A weight of 0 will not
       do: a follower whom the leader ignores must still have an optimum, and that weight would hide it.
    2. The leader's rows hold no y.
    3. No multiplier is restricted, or used in any expression.
    """
    if not components.outer.objectives:
        raise ModelError(
            f"{components.followers[0].block.parent_block().name} is a BilevelBlock, but the model has no Objective "
            "for the leader. Add one outside the inner block. For a leader who is the follower's exact opponent, use "
            "a MaximinBlock."
        )
    reader, rows = ExpressionReader(components, check_time), Rows()
    try:
        contest = read_contest(components, reader, warn=False)
        for constraint in components.outer.constraints:
            rows.read(reader, constraint)
    except ModelError:  # any other fault is found again by the full reading
        return False
    if not contest.weights.all() or any(reader.atoms.columns(form) for form in rows.forms):
        return False
    return not limited_prices(components) and not _uses_a_multiplier(components, list(reader.variables.x.values()))


def _uses_a_multiplier(components: Components, x: list[Any]) -> bool:
    """Whether a multiplier is among these outer variables, or stands in an inner row."""
    if not (multipliers := {id(variable) for _, variable in components.prices}):
        return False
    rows = (row for follower in components.followers for row in follower.constraints)
    in_rows = (variable for row in rows for variable in identify_variables(row.expr))
    return not multipliers.isdisjoint(map(id, x)) or not multipliers.isdisjoint(map(id, in_rows))


def read_leader(
    components: Components, reader: ExpressionReader, senses: Array, costs: list[Form]
) -> tuple[Contest, Form]:
    """The followers' objectives, each with a weight of 1, and the leader's as a maximisation.

    The followers' objectives and rows must have been read, and nothing else. From here on each y is read as its copy.
    """
    objective = components.outer.objectives[0]
    if components.planned:
        raise ModelError(
            f"{objective.name} and the leader's constraints do not make a zero-sum game, so the model cannot have a "
            "FirstStageBlock. Fold the plan into the leader's variables, or use a MaximinBlock."
        )
    multipliers = {id(variable) for _, variable in components.prices}
    for variable in reader.variables.x.values():
        if id(variable) in multipliers:
            raise ModelError(
                f"{variable.name} is a follower's multiplier, so only the leader may use it. Take it out of the inner "
                "block."
            )
    reader.start_copying_y()
    sign = -1.0 if objective.is_minimizing() else 1.0
    contest = Contest(objective, sign=sign, free={}, costs=costs, senses=senses, weights=np.ones(len(costs)))
    return contest, read_objective(reader, objective, sign)


def copy_pairs(x: list[Any], y: list[Any], copied: Array) -> Array:
    """`Leader.copies`: each x that is also a y, with its column. After the x come copies of the columns ``copied``."""
    column = {id(variable): j for j, variable in enumerate(y)}
    pairs = [(k, column[id(variable)]) for k, variable in enumerate(x) if id(variable) in column]
    return np.reshape([*pairs, *enumerate(copied.tolist(), len(x))], (-1, 2)).astype(int)


def price_pairs(components: Components, x: list[Any], y: list[Any], rows: list[Any]) -> Array:
    """`Leader.prices`: each x that is a multiplier, with each of the inner rows that its constraint became."""
    constraint = {id(variable): row for row, variable in components.prices}
    places = defaultdict(list)
    for i, row in enumerate(rows):
        places[id(row)].append(i)
    pairs = [(k, i) for k, var in enumerate(x) if id(var) in constraint for i in places[id(constraint[id(var)])]]
    if pairs and (whole := next(filter(is_integer, y), None)) is not None:
        raise ModelError(
            f"{whole.name} is an inner variable with the domain {whole.domain}, so the follower has no "
            f"multipliers, and {x[pairs[0][0]].name} has no meaning. Give it a continuous domain, or fix it."
        )
    return np.reshape(pairs, (-1, 2)).astype(int)
