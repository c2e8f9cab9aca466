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
from pyomo_maximin._program.arrays import Array, Sparse, rounded_inward, scaled
from pyomo_maximin._program.program import Inner, Outer, Program
from pyomo_maximin._program.scaling import equilibrate, finite_size, outer_units
from pyomo_maximin._program.terms import Terms, TermValues
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.extremes import Extremes
from pyomo_maximin._reading.first_stage import with_first_stage
from pyomo_maximin._reading.forms import ModelForms, read_forms
from pyomo_maximin._reading.leader import link_leader
from pyomo_maximin._reading.prices import price_factor
from pyomo_maximin._reading.rows import is_integer, read_bounds
from pyomo_maximin._reading.term_table import flatten


@dataclass(frozen=True)
class Reading:
    """A Program, with the user's component for each of its variables and inner rows.

    The Program may have further ones after those, which stand for abs, max, min and the arguments of convex terms.
    """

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
        return _values(self.x)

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
    forms = read_forms(components, reader, check_time)
    contest, of_column, of_row = forms.contest, forms.of_column, forms.of_row

    x = _in_order_of_declaration(model, reader)
    variables = [variable for variable, _ in x]
    uncopied = np.zeros(0, int) if forms.payoff is None else _uncopied(reader, forms, variables)
    copies = [reader.table.variable() for _ in uncopied]
    terms = reader.table.finish([number for _, number in x] + copies + list(forms.extremes.numbers.values()))
    own = _inner(components, reader, forms)
    outer, extremes = _outer(reader, forms, variables, uncopied, terms, own)
    if components.planned:
        outer = with_first_stage(components, outer, terms, variables + forms.extremes.companions, forms.first_plan_row)
    row_scale, column_scale = equilibrate(terms, outer, own)
    if (row_scale != 1).any() or (column_scale != 1).any():
        own = own.rescaled(row_scale, column_scale)
    inner = _weighted(own, contest.weights[of_column]) if (contest.weights != 1).any() else own

    row_weight, rows = (contest.weights * contest.senses)[of_row], forms.inner.constraints[: forms.own_rows]
    objectives, leader = [follower.objectives[0] for follower in components.followers], None
    if forms.payoff is not None:
        priced = {id(row): variable for row, variable in components.prices}
        for i, row in ((i, row) for i, row in enumerate(rows) if id(row) in priced):
            row_weight[i] *= price_factor(row, priced[id(row)], objectives[of_row[i]])
        leader = link_leader(components, reader, forms.payoff, variables, rows, of_column)
        added = np.column_stack([len(x) + np.arange(len(uncopied)), uncopied])
        leader = replace(leader, copies=np.vstack([leader.copies, added]))
    program = Program(terms, outer, inner, float(contest.sign), column_scale, row_scale, row_weight, leader=leader)
    return Reading(
        model=model,
        program=program,
        x=variables,
        y=reader.y,
        rows=rows,
        objective=contest.component,
        own=own,
        column_sense=contest.senses[of_column],
        row_sense=contest.senses[of_row],
        outer_rows=components.outer.constraints + components.planner.constraints,
        unusual=reader.unusual,
        bilevel=components.bilevel,
        prices=components.prices,
        objectives=objectives,
        extremes=extremes,
        added_rows=forms.convex.rows.constraints,
    )


def _uncopied(reader: ExpressionReader, forms: ModelForms, x: list[Any]) -> Array:
    """The curved columns that the leader does not use. They need a copy too, on which their slopes are terms."""
    used = set(map(id, x))
    return np.setdiff1d(forms.convex.columns, [j for j, y in enumerate(reader.y) if id(y) in used]).astype(int)


def _weighted(own: Inner, weights: Array) -> Inner:
    """The inner problem with the costs of each column multiplied by its weight."""
    cost, terms = scaled(own.cost, weights), own.curvature
    cost.eliminate_zeros()
    if terms is not None:
        held = weights[terms.column] != 0
        terms = replace(terms, weight=scaled(terms.weight, weights[terms.column])).only(held) if held.any() else None
    return replace(own, cost=cost, curvature=terms)


def _in_order_of_declaration(model: Any, reader: ExpressionReader) -> list[tuple[Any, int]]:
    used = {id(variable.parent_component()) for variable, _ in reader.x}
    declared = [var for var in model.model().component_objects(Var) if id(var) in used]
    rank = {id(data): k for k, data in enumerate(data for var in declared for data in var.values())}
    return sorted(reader.x, key=lambda pair: rank.get(id(pair[0]), len(rank)))


def _values(variables: list[Any]) -> Array:
    return np.array([np.nan if variable.value is None else variable.value for variable in variables], float)


def _outer(
    reader: ExpressionReader, forms: ModelForms, x: list[Any], uncopied: Array, terms: Terms, inner: Inner
) -> tuple[Outer, Extremes | None]:
    rows = forms.outer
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
    box = np.append(lower, inner.lower[uncopied]), np.append(upper, inner.upper[uncopied])
    extremes, (lower, upper) = forms.extremes.finish(terms, box)
    added, start = terms.n - len(x), np.append(start, np.full(len(uncopied), np.nan))
    start = start if extremes is None else np.nan_to_num(extremes.complete(terms, start), nan=np.nan, posinf=np.nan)
    row_lower, row_upper = np.array(rows.lower), np.array(rows.upper)
    sums: list[tuple[Sparse, Array | float]] = [
        (inner.cost, 0.0),
        (inner.entries, 0.0),
        (inner.shift, finite_size(inner.row_lower, inner.row_upper)),
        (matrix, finite_size(row_lower, row_upper)),
    ]
    if inner.curvature is not None:
        sums.append((inner.curvature.weight, 0.0))
    outer = Outer(
        names=tuple(variable.name for variable in x) + ("",) * added,
        lower=lower,
        upper=upper,
        integer=np.pad(integer, (0, added)),
        start=start,
        unit=outer_units(terms, sums, lower, upper, start),
        rows=matrix,
        row_lower=row_lower,
        row_upper=row_upper,
        row_names=tuple(constraint.name for constraint in rows.constraints),
    )
    return outer, extremes


def _inner(components: Components, reader: ExpressionReader, forms: ModelForms) -> Inner:
    contest, rows, of_column, of_row = forms.contest, forms.inner, forms.of_column, forms.of_row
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

    table, columns, height = reader.table, len(of_column), len(rows.forms)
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
    added, curvature = columns - len(reader.y), forms.convex.curvature()
    lower, upper = rounded_inward(*read_bounds(reader, reader.y), False if integer is None else integer)
    lower, upper = np.append(lower, np.full(added, -np.inf)), np.append(upper, np.full(added, np.inf))
    for j, low, high in forms.convex.bounds:
        lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
    if integer is not None and curvature is not None:
        variable = reader.y[int(integer.argmax())]
        raise ModelError(
            f"{components.followers[of_column[curvature.column[0]]].objectives[0].name} is not linear in the inner "
            f"variables, so they must all be continuous, but {variable.name} has the domain {variable.domain}. Relax "
            "it, or make the objective piecewise linear with abs, max or min."
        )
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
        integer=None if integer is None else np.pad(integer, (0, added)),
        curvature=curvature,
    )
