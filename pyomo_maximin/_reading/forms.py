"""Read every objective and row of a model into a form that is linear in y, with the convex terms set apart."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._reading.atoms import FIRST_ATOM
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.convex_costs import ConvexCosts
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.extremes import ExtremeReader
from pyomo_maximin._reading.leader import is_zero_sum, read_leader
from pyomo_maximin._reading.objective import Contest, read_contest, read_followers, with_y
from pyomo_maximin._reading.prices import refuse_orphans, register_limited_prices
from pyomo_maximin._reading.rows import Rows
from pyomo_maximin._reading.signs import Signs
from pyomo_maximin._reading.squares import without_x_in_squares
from pyomo_maximin._reading.term_table import STRIDE, Form, add_form, without_zeros


class ModelForms(NamedTuple):
    """A model's forms, none of which holds an atom."""

    contest: Contest
    #: The leader's objective, or None in a zero-sum game.
    payoff: Form | None
    outer: Rows
    inner: Rows
    #: Where the plan block's rows begin among the outer ones, and how many of the inner ones are the user's.
    first_plan_row: int
    own_rows: int
    #: The number of each inner column's and row's follower.
    of_column: Array
    of_row: Array
    convex: ConvexCosts
    extremes: ExtremeReader


def read_forms(components: Components, reader: ExpressionReader, check_time: Callable[[], None]) -> ModelForms:
    """Read the components, and then put columns, rows and terms in the place of their atoms."""
    outer, inner, payoff = Rows(reader), Rows(reader), None
    if components.bilevel and not is_zero_sum(components, check_time):
        # The followers come first, because each y is then read as an outer variable too.
        _, senses, costs = read_followers(components, reader)
        of_row = _read_inner_rows(components, reader, inner)
        contest, payoff = read_leader(components, reader, senses, costs)
        first_plan_row = _read_outer_rows(components, outer)
    else:
        contest = read_contest(components, reader)
        first_plan_row = _read_outer_rows(components, outer)
        of_row = _read_inner_rows(components, reader, inner)
    register_limited_prices(components, reader)
    refuse_orphans(components, [variable for variable, _ in reader.x], inner.constraints)

    convex, extremes, own_rows = ConvexCosts(reader), ExtremeReader(reader, components), len(inner.forms)
    if reader.atoms.known:
        extremes.in_rows(outer)
        payoff = None if payoff is None else extremes.replace(contest.component, payoff, -1)
        contest = _without_atoms_in_x(reader, contest, extremes)
        first_plan_row += len(extremes.rows.forms)
        extremes.rows.extend(outer)
        outer = extremes.rows
        signs = Signs(reader, [outer, inner], list(extremes.numbers.values()), check_time)
        contest = _with_linear_costs(components, reader, contest, convex, signs, is_game=payoff is None)
        inner.extend(convex.rows)
    numbers = {id(follower): number for number, follower in enumerate(components.followers)}
    of_column = [numbers[id(owner)] for owner in reader.y_owners]
    return ModelForms(
        contest=contest,
        payoff=payoff,
        outer=outer,
        inner=inner,
        first_plan_row=first_plan_row,
        own_rows=own_rows,
        of_column=np.array(of_column + convex.of_column, int),
        of_row=np.array(of_row + convex.of_row, int),
        convex=convex,
        extremes=extremes,
    )


def _read_outer_rows(components: Components, rows: Rows) -> int:
    """Returns where the plan block's rows begin."""
    for constraint in components.outer.constraints:
        rows.add(constraint)
        if rows.forms and not rows.forms[-1]:  # it restricts nothing, so was that meant?
            for param in identify_mutable_parameters(constraint.expr):
                if hasattr(param, "model"):
                    components.refuse_foreign(constraint, param)
    first_plan_row = len(rows.forms)
    for constraint in components.planner.constraints:
        rows.add(constraint)
    return first_plan_row


def _read_inner_rows(components: Components, reader: ExpressionReader, rows: Rows) -> list[int]:
    """Returns the number of each row's follower."""
    owners: list[int] = []
    for number, follower in enumerate(components.followers):
        for constraint in follower.constraints:
            rows.add(constraint)
            for i in range(len(owners), len(rows.forms)):
                rows.forms[i] = reader.refuse_atoms(constraint, rows.forms[i])
                owners.append(number)
    return owners


def _without_atoms_in_x(reader: ExpressionReader, contest: Contest, extremes: ExtremeReader) -> Contest:
    """Hand each atom in the objective's y-free part to the player who wants it small: the outer one or a follower."""
    costs, keeper = [dict(with_y(reader, cost)) for cost in contest.costs], int(contest.weights.argmax())
    kept = {key: value for key, value in contest.free.items() if key < FIRST_ATOM}
    for key, weight in reader.atoms.held(contest.free).items():
        part = {key + term: value for term, value in weight.items()}
        if (not any(weight) and weight[0] < 0 and reader.atoms.known[key].name == "max") or not contest.weights[keeper]:
            kept |= part
        else:
            add_form(part, 1 / contest.weights[keeper], costs[keeper])
    return replace(contest, free=extremes.replace(contest.component, kept, -1), costs=costs)


def _with_linear_costs(
    components: Components,
    reader: ExpressionReader,
    contest: Contest,
    convex: ConvexCosts,
    signs: Signs,
    *,
    is_game: bool,
) -> Contest:
    """Take the atoms out of each follower's cost. What that leaves in x alone joins a game's y-free part."""
    free, costs = dict(contest.free), []
    for number, (follower, cost) in enumerate(zip(components.followers, contest.costs, strict=True)):
        objective, cost = follower.objectives[0], {key: value for key, value in cost.items() if key >= STRIDE and value}
        for j in (j for j in reader.atoms.columns(cost) if reader.y_owners[j] is not follower):
            raise ModelError(
                f"{objective.name} uses {reader.y[j].name}, which belongs to another follower. "
                "Followers share only outer variables: put both under one inner block."
            )
        costs.append(convex.take(cost if is_game else without_x_in_squares(reader, cost), number, objective, signs))
        add_form({key: value for key, value in costs[-1].items() if key < STRIDE}, contest.weights[number], free)
    return replace(contest, free=without_zeros(free) if is_game else {}, costs=costs)
