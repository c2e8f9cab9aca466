"""Read every objective and row of a model into a form that is linear in y, with the convex terms set apart."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.expr.visitor import identify_mutable_parameters

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._reading.atoms import without_atoms
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.convex_costs import ConvexCosts
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.extremes import ExtremeReader
from pyomo_maximin._reading.leader import is_zero_sum, read_leader
from pyomo_maximin._reading.objective import Contest, read_contest, read_followers, without_atoms_in_x
from pyomo_maximin._reading.prices import refuse_orphans, register_limited_prices
from pyomo_maximin._reading.refusals import of_another_follower
from pyomo_maximin._reading.rows import Rows, linear_rows, read_constraint
from pyomo_maximin._reading.signs import Signs
from pyomo_maximin._reading.squares import without_x_in_squares
from pyomo_maximin._reading.term_table import STRIDE, Form, add_form, is_constant, part_in_x, without_zeros


class ModelForms(NamedTuple):
    """A model's forms, none of which holds an atom."""

    contest: Contest
    #: The leader's objective as a maximisation, or None in a zero-sum game.
    payoff: Form | None
    #: The rows of the maxima in x, the outer player's, and from `first_plan_row` on the planner's.
    outer: Rows
    first_plan_row: int
    #: The user's inner rows, whose Constraints are `own_rows`, and then those that `convex` has added.
    inner: Rows
    own_rows: list[Any]
    #: Each follower's Objective, and the number of each inner column's and row's follower.
    objectives: list[Any]
    of_column: Array
    of_row: Array
    convex: ConvexCosts
    extremes: ExtremeReader


def read_forms(components: Components, reader: ExpressionReader) -> ModelForms:
    """Read the components, and then put columns, rows and terms in the place of their atoms."""
    if components.bilevel and not is_zero_sum(components, reader.check_time):
        # The followers come first, because each y is then read as an outer variable too.
        senses, costs = read_followers(components, reader)
        inner, of_row = _read_inner_rows(components, reader)
        contest, payoff = read_leader(components, reader, senses, costs)
        outer, first_plan_row = _read_outer_rows(components, reader)
    else:
        contest, payoff = read_contest(components, reader), None
        outer, first_plan_row = _read_outer_rows(components, reader)
        inner, of_row = _read_inner_rows(components, reader)
    own_rows = list(inner.constraints)
    register_limited_prices(components, reader.variables)
    refuse_orphans(components, list(reader.variables.x.values()), own_rows)

    convex, extremes = ConvexCosts(reader), ExtremeReader(reader, components)
    if reader.atoms.known:
        extremes.replace_in_rows(outer)
        payoff = None if payoff is None else extremes.replaced(contest.component, payoff, -1)
        contest = _with_atoms_in_x_assigned(reader, contest, extremes)
        first_plan_row += len(extremes.rows)
        outer = extremes.rows + outer
        signs = Signs(reader, [*outer, *inner], list(extremes.numbers.values()))
        contest = _with_linear_costs(components, reader, contest, convex, signs, is_game=payoff is None)
        inner += convex.rows
    numbers = {id(follower): number for number, follower in enumerate(components.followers)}
    of_column = [numbers[id(owner)] for owner in reader.variables.y_owners]
    return ModelForms(
        contest=contest,
        payoff=payoff,
        outer=outer,
        first_plan_row=first_plan_row,
        inner=inner,
        own_rows=own_rows,
        objectives=[follower.objective for follower in components.followers],
        of_column=np.array(of_column + convex.of_column, int),
        of_row=np.array(of_row + convex.of_row, int),
        convex=convex,
        extremes=extremes,
    )


def _read_outer_rows(components: Components, reader: ExpressionReader) -> tuple[Rows, int]:
    """The outer player's rows and then the planner's, and where the planner's begin."""
    rows = Rows()
    for constraint in components.outer.constraints:
        rows.read(reader, constraint)
        if rows.forms and not rows.forms[-1]:  # it holds no variable, so it may use another model's Params by mistake
            for param in identify_mutable_parameters(constraint.expr):
                if hasattr(param, "model"):
                    components.refuse_foreign(constraint, param)
    first_plan_row = len(rows)
    for constraint in components.planner.constraints:
        rows.read(reader, constraint)
    return rows, first_plan_row


def _read_inner_rows(components: Components, reader: ExpressionReader) -> tuple[Rows, list[int]]:
    """The rows of all the followers, and the number of each row's follower."""
    rows, owners = Rows(), list[int]()
    for number, follower in enumerate(components.followers):
        for constraint in follower.constraints:
            for row in read_constraint(reader, constraint):
                for linear in linear_rows(reader, constraint, row) if reader.atoms.known else (row,):
                    rows.append(constraint, *linear)
        owners += [number] * (len(rows) - len(owners))
    return rows, owners


def _with_atoms_in_x_assigned(reader: ExpressionReader, contest: Contest, extremes: ExtremeReader) -> Contest:
    """Hand each atom in the objective's y-free part to the player who wants it small.

    A maximum with a negative, constant factor is the outer player's. Any other atom joins the cost of the follower with
    the largest weight, divided by that weight. No y can change it, so that follower's replies stay the same.
    """
    costs = [dict(without_atoms_in_x(reader, cost)) for cost in contest.costs]
    heaviest = int(contest.weights.argmax())
    free = without_atoms(contest.free)
    for key, weight in reader.atoms.held(contest.free).items():
        part = {key + term: value for term, value in weight.items()}
        is_penalty = reader.atoms.known[key].name == "max" and is_constant(weight) and weight[0] < 0
        if is_penalty or not contest.weights[heaviest]:
            free |= part
        else:
            add_form(part, 1 / contest.weights[heaviest], costs[heaviest])
    return replace(contest, free=extremes.replaced(contest.component, free, -1), costs=costs)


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
    for number, follower in enumerate(components.followers):
        cost = {key: value for key, value in contest.costs[number].items() if key >= STRIDE and value}
        for j in reader.atoms.columns(cost):
            if reader.variables.y_owners[j] is not follower:
                raise of_another_follower(follower.objective, reader.variables.y[j])
        if not is_game:
            cost = without_x_in_squares(reader, cost)
        costs.append(convex.linear_part(cost, number, follower.objective, signs))
        add_form(part_in_x(costs[-1]), contest.weights[number], free)
    return replace(contest, free=without_zeros(free) if is_game else {}, costs=costs)
