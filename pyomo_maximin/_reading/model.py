"""Read a whole model, once, into a Program and the links back to its components."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Var
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_maximin._errors import ModelError
from pyomo_maximin._modelling.scaled_models import all_objectives
from pyomo_maximin._program.arrays import Array, Sparse, rounded_inward, scaled
from pyomo_maximin._program.program import Inner, Outer, Program
from pyomo_maximin._program.scaling import equilibrate, finite_size, outer_units
from pyomo_maximin._program.terms import Terms
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.first_stage import with_first_stage
from pyomo_maximin._reading.leader import is_zero_sum, link_leader, read_leader
from pyomo_maximin._reading.objective import Contest, read_contest, read_followers
from pyomo_maximin._reading.prices import price_factor, refuse_orphans, register_limited_prices
from pyomo_maximin._reading.rows import Rows, is_integer, read_bounds
from pyomo_maximin._reading.term_table import flatten


@dataclass(frozen=True)
class Reading:
    """A Program, with the user's component for each of its variables and inner rows."""

    model: Any
    program: Program
    x: list[Any]
    y: list[Any]
    #: A range that was split stands here twice.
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

    @cached_property
    def positions(self) -> dict[str, int]:
        """Where each outer variable's name stands in x."""
        return {name: k for k, name in enumerate(self.program.outer.names)}

    def present_x(self) -> Array:
        """The outer variables' values on the model now, NaN where they have none."""
        return _values(self.x)

    def user_y(self, y: Array) -> Array:
        """y in the user's units."""
        return y * self.program.column_scale

    def user_multipliers(self, duals: Array, reduced: Array) -> tuple[list[tuple[Any, float]], list[tuple[Any, float]]]:
        """The duals and reduced costs of ``own``, by component, signed as Pyomo's ``highs`` signs them."""
        by_row: dict[int, tuple[Any, float]] = {}
        for row, dual in zip(self.rows, (duals * self.program.row_scale * self.row_sense).tolist(), strict=True):
            by_row[id(row)] = row, dual + by_row.get(id(row), (row, 0.0))[1]
        costs = reduced / self.program.column_scale * self.column_sense + 0.0
        return list(by_row.values()), list(zip(self.y, costs.tolist(), strict=True))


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
    outer_rows, inner_rows = Rows(reader), Rows(reader)
    general = components.bilevel and not is_zero_sum(components, check_time)
    if general:  # the followers come first, because each y is then read as an outer variable too
        _, senses, costs = read_followers(components, reader)
        row_follower = _read_inner_rows(components, inner_rows)
        contest, payoff = read_leader(components, reader, senses, costs)
    else:
        contest = read_contest(components, reader)
    for constraint in components.outer.constraints:
        outer_rows.add(constraint)
        if outer_rows.forms and not outer_rows.forms[-1]:  # it restricts nothing, so was that meant?
            for param in identify_mutable_parameters(constraint.expr):
                if hasattr(param, "model"):
                    components.refuse_foreign(constraint, param)
    first_plan_row = len(outer_rows.forms)
    for constraint in components.planner.constraints:
        outer_rows.add(constraint)
    if not general:
        row_follower = _read_inner_rows(components, inner_rows)
    register_limited_prices(components, reader)
    refuse_orphans(components, [variable for variable, _ in reader.x], inner_rows.constraints)
    numbers = {id(follower): number for number, follower in enumerate(components.followers)}
    of_column = np.array([numbers[id(owner)] for owner in reader.y_owners], int)
    of_row = np.array(row_follower, int)

    x, terms = _order_variables(model, reader)
    own = _inner(components, reader, contest, inner_rows, of_column, of_row)
    outer = _outer(reader, outer_rows, x, terms, own)
    if components.planned:
        outer = with_first_stage(components, outer, terms, x, first_plan_row)
    row_scale, column_scale = equilibrate(terms, outer, own)
    if (row_scale != 1).any() or (column_scale != 1).any():
        own = own.rescaled(row_scale, column_scale)
    inner = own
    if (contest.weights != 1).any():
        cost = scaled(own.cost, contest.weights[of_column])
        cost.eliminate_zeros()
        inner = replace(own, cost=cost)
    row_weight = (contest.weights * contest.senses)[of_row]
    objectives = [follower.objectives[0] for follower in components.followers]
    if general and components.prices:
        priced = {id(row): variable for row, variable in components.prices}
        for i, row in ((i, row) for i, row in enumerate(inner_rows.constraints) if id(row) in priced):
            row_weight[i] *= price_factor(row, priced[id(row)], objectives[of_row[i]])
    leader = link_leader(components, reader, payoff, x, inner_rows.constraints, of_column) if general else None
    return Reading(
        model=model,
        program=Program(terms, outer, inner, float(contest.sign), column_scale, row_scale, row_weight, leader=leader),
        x=x,
        y=reader.y,
        rows=inner_rows.constraints,
        objective=contest.component,
        own=own,
        column_sense=contest.senses[of_column],
        row_sense=contest.senses[of_row],
        outer_rows=components.outer.constraints + components.planner.constraints,
        unusual=reader.unusual,
        bilevel=components.bilevel,
        prices=components.prices,
        objectives=objectives,
    )


def _read_inner_rows(components: Components, rows: Rows) -> list[int]:
    """Returns the number of each row's follower."""
    owners: list[int] = []
    for number, follower in enumerate(components.followers):
        for constraint in follower.constraints:
            rows.add(constraint)
        owners += [number] * (len(rows.forms) - len(owners))
    return owners


def _order_variables(model: Any, reader: ExpressionReader) -> tuple[list[Any], Terms]:
    """Put x in the order of declaration."""
    used = {id(variable.parent_component()) for variable, _ in reader.x}
    declared = [var for var in model.model().component_objects(Var) if id(var) in used]
    rank = {id(data): k for k, data in enumerate(data for var in declared for data in var.values())}
    pairs = sorted(reader.x, key=lambda pair: rank.get(id(pair[0]), len(rank)))
    return [variable for variable, _ in pairs], reader.table.finish([number for _, number in pairs])


def _values(variables: list[Any]) -> Array:
    return np.array([np.nan if variable.value is None else variable.value for variable in variables], float)


def _outer(reader: ExpressionReader, rows: Rows, x: list[Any], terms: Terms, inner: Inner) -> Outer:
    row, column, term, coefficient = flatten(rows.forms)
    for k in np.flatnonzero((column >= 0) & (coefficient != 0)):
        variable = reader.y[column[k]]
        raise ModelError(
            f"{rows.constraints[row[k]].name} is an outer constraint, but it uses the inner variable "
            f"{variable.name}. If the inner player must obey it, move it under "
            f"{reader.y_owners[column[k]].block.name}. That changes the problem: the row then limits y, not x. "
            "To keep it the leader's, use a BilevelBlock."
        )
    matrix = reader.table.matrix(row, term, coefficient, len(rows.forms))
    integer = np.array([is_integer(variable) for variable in x], bool)
    start = _values(x)
    for k in np.flatnonzero(~np.isfinite(start)):
        if x[k].value is not None:
            raise ModelError(f"{x[k].name} starts at {x[k].value}. Give it a finite value, or None.")
    lower, upper = read_bounds(reader, x)
    fixed = np.array([variable.fixed for variable in x], bool)  # only a multiplier can be
    lower, upper = np.where(fixed, start, lower), np.where(fixed, start, upper)
    lower, upper = rounded_inward(lower, upper, integer)
    row_lower, row_upper = np.array(rows.lower), np.array(rows.upper)
    sums: list[tuple[Sparse, Array | float]] = [
        (inner.cost, 0.0),
        (inner.entries, 0.0),
        (inner.shift, finite_size(inner.row_lower, inner.row_upper)),
        (matrix, finite_size(row_lower, row_upper)),
    ]
    return Outer(
        names=tuple(variable.name for variable in x),
        lower=lower,
        upper=upper,
        integer=integer,
        start=start,
        unit=outer_units(terms, sums, lower, upper, start),
        rows=matrix,
        row_lower=row_lower,
        row_upper=row_upper,
        row_names=tuple(constraint.name for constraint in rows.constraints),
    )


def _inner(
    components: Components,
    reader: ExpressionReader,
    contest: Contest,
    rows: Rows,
    of_column: Array,
    of_row: Array,
) -> Inner:
    whole: dict[int, bool] = {}
    for variable in reader.y:
        if (domain := id(variable.domain)) not in whole:
            whole[domain] = is_integer(variable)
    integer = np.array([whole[id(variable.domain)] for variable in reader.y], bool) if any(whole.values()) else None

    def refuse_strangers(players: Array, column: Array, coefficient: Array, source: Callable[[int], Any]) -> None:
        held = np.flatnonzero((column >= 0) & (coefficient != 0))
        for k in held[of_column[column[held]] != players[held]]:
            raise ModelError(
                f"{source(k).name} uses {reader.y[column[k]].name}, which belongs to another follower. "
                "Followers share only outer variables: put both under one inner block."
            )

    table, columns, height = reader.table, len(reader.y), len(rows.forms)
    follower, column, term, coefficient = flatten(contest.costs)
    refuse_strangers(follower, column, coefficient, lambda k: components.followers[follower[k]].objectives[0])
    held = column >= 0
    cost = table.matrix(column[held], term[held], coefficient[held], columns)
    row, _, term, coefficient = flatten([contest.free])
    offset = table.matrix(row, term, coefficient, 1).toarray()[0]

    row, column, term, coefficient = flatten(rows.forms)
    refuse_strangers(of_row[row], column, coefficient, lambda k: rows.constraints[row[k]])
    free, held = column < 0, (column >= 0) & (coefficient != 0)
    places, entry = np.unique(column[held] * height + row[held], return_inverse=True)
    lower, upper = rounded_inward(*read_bounds(reader, reader.y), False if integer is None else integer)
    return Inner(
        offset=offset,
        cost=cost,
        lower=lower,
        upper=upper,
        entry_row=places % max(height, 1),
        entry_column=places // max(height, 1),
        entries=table.matrix(entry, term[held], coefficient[held], len(places)),
        shift=table.matrix(row[free], term[free], coefficient[free], height),
        row_lower=np.array(rows.lower),
        row_upper=np.array(rows.upper),
        integer=integer,
    )
