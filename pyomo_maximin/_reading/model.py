"""Read a whole model, once, into a Program and the links back to its components."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Var

from pyomo_maximin._errors import ModelError
from pyomo_maximin._modelling.scaled_models import all_objectives
from pyomo_maximin._program.arrays import Array, scaled
from pyomo_maximin._program.program import Inner, Leader, Program
from pyomo_maximin._program.scaling import equilibrate
from pyomo_maximin._program.terms import TermValues
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.extremes import Extremes
from pyomo_maximin._reading.first_stage import with_first_stage
from pyomo_maximin._reading.forms import ModelForms, read_forms
from pyomo_maximin._reading.leader import copy_pairs, price_pairs
from pyomo_maximin._reading.matrices import as_weights, build_inner, build_outer
from pyomo_maximin._reading.prices import price_factor
from pyomo_maximin._reading.variables import read_values


@dataclass(frozen=True)
class Reading:
    """A Program, with the user's component for each of its variables and inner rows.

    The Program may have further ones after those, which stand for abs, max, min and the arguments of convex terms.
    """

    model: Any
    program: Program
    x: list[Any]
    y: list[Any]
    #: The inner constraints. One that became several rows stands here once for each.
    rows: list[Any]
    #: The Objective whose value is sign * Phi.
    objective: Any
    #: The inner LP with every follower's weight set to 1. It is ``program.inner`` when they all are.
    own: Inner
    #: For each column and row, 1 if its follower minimises and -1 if it maximises.
    column_sense: Array
    row_sense: Array
    #: The outer constraints, and the components whose expressions are unusually deep.
    outer_rows: Sequence[Any] = ()
    unusual: Sequence[Any] = ()
    #: Whether the games are BilevelBlocks, and each inner constraint with the Var that stands for its multiplier.
    bilevel: bool = False
    prices: Sequence[tuple[Any, Any]] = ()
    #: Each follower's Objective.
    objectives: Sequence[Any] = ()
    #: The outer variables that are not the user's.
    extremes: Extremes | None = None
    #: For each inner row after the user's, the Objective for one of whose terms it was added.
    added_rows: Sequence[Any] = ()

    def source_of_row(self, i: int) -> Any:
        """The Constraint or Objective from which an inner row comes."""
        return self.rows[i] if i < len(self.rows) else self.added_rows[i - len(self.rows)]

    @cached_property
    def positions(self) -> dict[str, int]:
        """Where each outer variable's name stands in x."""
        return {name: k for k, name in enumerate(self.program.outer.names[: len(self.x)])}

    def present_x(self) -> Array:
        """The outer variables' values on the model now, NaN where they have none."""
        return read_values(self.x)

    def complete(self, x: Array) -> Array:
        """The Program's x, given the user's."""
        return x if self.extremes is None else self.extremes.complete(self.program.terms, x)

    def user_gradient(self, terms: TermValues, gradient: Array) -> Array:
        """A gradient in the user's x, or one in each row, given that in the Program's."""
        return gradient if self.extremes is None else gradient @ self.extremes.jacobian(terms)

    def user_y(self, y: Array) -> Array:
        """The user's y, in the user's units."""
        return (y * self.program.column_scale)[: len(self.y)]

    def user_multipliers(self, duals: Array, reduced: Array) -> tuple[list[tuple[Any, float]], list[tuple[Any, float]]]:
        """The duals and reduced costs of ``own``, by component, signed as Pyomo's ``highs`` signs them."""
        by_row: dict[int, tuple[Any, float]] = {}
        for row, dual in zip(self.rows, (duals * self.program.row_scale * self.row_sense).tolist(), strict=False):
            by_row[id(row)] = row, dual + by_row.get(id(row), (row, 0.0))[1]
        costs = reduced / self.program.column_scale * self.column_sense + 0.0
        return list(by_row.values()), list(zip(self.y, costs.tolist(), strict=False))


def read(model: Any, check_time: Callable[[], None] = lambda: None) -> Reading:
    """Read the model's present data. Nothing on the model changes."""
    with PauseGC(), all_objectives(model):
        return _read(model, check_time)


def read_game(model: Any, purpose: str) -> Reading:
    """Read a model that must have no free first-stage variable."""
    reading = read(model)
    outer = reading.program.outer
    for k in np.flatnonzero(outer.first_stage) if outer.first_stage is not None else ():
        raise ModelError(
            f"{purpose} needs the plan to be fixed, and {outer.names[k]} is not. Fix every first-stage variable."
        )
    return reading


def _read(model: Any, check_time: Callable[[], None]) -> Reading:
    components = Components(model)
    reader = ExpressionReader(components, check_time)
    forms = read_forms(components, reader)
    contest, y = forms.contest, reader.variables.y

    # The outer variables are the user's, then further copies of y for a leader, and then the maxima.
    numbers = _in_order_of_declaration(model, reader.variables.x)
    x = [reader.variables.x[number] for number in numbers]
    copied = _curved_columns_without_copy(forms, x, y)
    terms = reader.table.finish(
        [*numbers, *(reader.table.variable() for _ in copied), *forms.extremes.numbers.values()]
    )
    own = build_inner(reader, forms)
    outer, extremes = build_outer(reader, forms, x, copied, terms, own)
    if components.planned:
        outer = with_first_stage(components, outer, terms, x + forms.extremes.companions, forms.first_plan_row)

    row_scale, column_scale = equilibrate(terms, outer, own)
    if (row_scale != 1).any() or (column_scale != 1).any():
        own = own.rescaled(row_scale, column_scale)
    leader = None
    if forms.payoff is not None:
        leader = Leader(
            objective=as_weights(reader, forms.payoff),
            copies=copy_pairs(x, y, copied),
            prices=price_pairs(components, x, y, forms.own_rows),
            follower=forms.of_column,
        )
    program = Program(
        terms=terms,
        outer=outer,
        inner=_weighted(own, contest.weights[forms.of_column]) if (contest.weights != 1).any() else own,
        sign=float(contest.sign),
        column_scale=column_scale,
        row_scale=row_scale,
        row_weight=_row_weights(components, forms),
        leader=leader,
    )
    return Reading(
        model=model,
        program=program,
        x=x,
        y=y,
        rows=forms.own_rows,
        objective=contest.component,
        own=own,
        column_sense=contest.senses[forms.of_column],
        row_sense=contest.senses[forms.of_row],
        outer_rows=components.outer.constraints + components.planner.constraints,
        unusual=reader.unusual,
        bilevel=components.bilevel,
        prices=components.prices,
        objectives=forms.objectives,
        extremes=extremes,
        added_rows=forms.convex.rows.constraints,
    )


def _in_order_of_declaration(model: Any, x: dict[int, Any]) -> list[int]:
    """The keys of ``x``, in the order in which their variables were declared."""
    used = {id(variable.parent_component()) for variable in x.values()}
    declared = [var for var in model.model().component_objects(Var) if id(var) in used]
    rank = {id(data): k for k, data in enumerate(data for var in declared for data in var.values())}
    return sorted(x, key=lambda number: rank.get(id(x[number]), len(rank)))


def _curved_columns_without_copy(forms: ModelForms, x: list[Any], y: list[Any]) -> Array:
    """The columns with a convex term that a leader does not use. They need a copy too, on which slopes are terms."""
    if forms.payoff is None:
        return np.zeros(0, int)
    used = set(map(id, x))
    return np.setdiff1d(forms.convex.columns, [j for j, variable in enumerate(y) if id(variable) in used]).astype(int)


def _weighted(own: Inner, weights: Array) -> Inner:
    """The inner problem with the costs of each column multiplied by its weight."""
    cost, terms = scaled(own.cost, weights), own.curvature
    cost.eliminate_zeros()
    if terms is not None:
        held = weights[terms.column] != 0
        terms = replace(terms, weight=scaled(terms.weight, weights[terms.column])).only(held) if held.any() else None
    return replace(own, cost=cost, curvature=terms)


def _row_weights(components: Components, forms: ModelForms) -> Array:
    """`Program.row_weight`: each row's follower's weight and sense, and for a leader the factor of its multiplier."""
    weights = (forms.contest.weights * forms.contest.senses)[forms.of_row]
    if forms.payoff is not None:
        multipliers = {id(row): variable for row, variable in components.prices}
        for i, row in enumerate(forms.own_rows):
            if id(row) in multipliers:
                weights[i] *= price_factor(row, multipliers[id(row)], forms.objectives[forms.of_row[i]])
    return weights
