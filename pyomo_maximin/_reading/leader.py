"""A leader with an objective of its own."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import identify_variables

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Leader
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.objective import Contest, read_contest, read_objective
from pyomo_maximin._reading.prices import limited_prices
from pyomo_maximin._reading.rows import Rows, is_integer
from pyomo_maximin._reading.term_table import Form, flatten


def is_zero_sum(components: Components, check_time: Callable[[], None]) -> bool:
    """Whether a model of BilevelBlocks could as well be one of MaximinBlocks."""
    if not components.outer.objectives:
        raise ModelError(
            f"{components.followers[0].block.parent_block().name} is a BilevelBlock, but the model has no Objective "
            f"for the "
            "leader. Add one outside the inner block. For a leader who is the follower's exact opponent, use a "
            "MaximinBlock."
        )
    reader = ExpressionReader(components, check_time)
    rows = Rows(reader)
    try:
        contest = read_contest(components, reader, warn=False)
        for constraint in components.outer.constraints:
            rows.add(constraint)
    except ModelError:  # any other fault is found again by the full reading
        return False
    # A follower whom the leader ignores must still have an optimum, which a weight of 0 would hide.
    if not contest.weights.all() or limited_prices(components):
        return False
    used = (
        var for player in components.followers for row in player.constraints for var in identify_variables(row.expr)
    )
    prices = {id(variable) for _, variable in components.prices}
    priced = prices and any(id(variable) in prices for variable in itertools.chain((var for var, _ in reader.x), used))
    return not priced and not any(reader.atoms.columns(form) for form in rows.forms)


def read_leader(
    components: Components, reader: ExpressionReader, senses: Array, costs: list[Form]
) -> tuple[Contest, Form]:
    """Once the followers are read: their objectives, each with a weight of 1, and the leader's as a maximisation."""
    objective, prices = components.outer.objectives[0], {id(variable) for _, variable in components.prices}
    if components.planned:
        raise ModelError(
            f"{objective.name} and the leader's constraints do not make a zero-sum game, so the model cannot have a "
            "FirstStageBlock. Fold the plan into the leader's variables, or use a MaximinBlock."
        )
    for variable in (variable for variable, _ in reader.x if id(variable) in prices):
        raise ModelError(
            f"{variable.name} is a follower's multiplier, so only the leader may use it. Take it out of the inner "
            f"block."
        )
    reader.lift()
    sign = -1.0 if objective.is_minimizing() else 1.0
    return Contest(objective, sign, {}, costs, senses, np.ones(len(costs))), read_objective(reader, objective, sign)


def link_leader(
    components: Components, reader: ExpressionReader, payoff: Form, x: list[Any], rows: list[Any], of_column: Array
) -> Leader:
    """The leader's objective on the terms, and which outer variables stand for a y or a multiplier."""
    columns, row_of = {id(y): j for j, y in enumerate(reader.y)}, {id(var): row for row, var in components.prices}
    copies = [(k, columns[id(variable)]) for k, variable in enumerate(x) if id(variable) in columns]
    places: dict[int, list[int]] = {}
    for i, row in enumerate(rows):
        places.setdefault(id(row), []).append(i)
    prices = []
    for k, variable in ((k, variable) for k, variable in enumerate(x) if id(variable) in row_of):
        for whole in filter(is_integer, reader.y):
            raise ModelError(
                f"{whole.name} is an inner variable with the domain {whole.domain}, so the follower has no "
                f"multipliers, and {variable.name} has no meaning. Give it a continuous domain, or fix it."
            )
        prices += [(k, i) for i in places[id(row_of[id(variable)])]]
    row, _, term, coefficient = flatten([payoff])
    objective = reader.table.matrix(row, term, coefficient, 1).toarray()[0]
    return Leader(
        objective, np.reshape(copies, (-1, 2)).astype(int), np.reshape(prices, (-1, 2)).astype(int), of_column
    )
