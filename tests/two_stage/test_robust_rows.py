"""Rows that leave nothing to decide after x."""

import itertools
import logging
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from attacks import close, dot
from plans import StaticRows
from pyomo_maximin import FirstStageBlock, from_lp
from pyomo_maximin._program.ellipsoids import ellipsoids
from pyomo_maximin._reading.model import read
from pyomo_maximin._two_stage.robust import counterpart
from pyomo_maximin._two_stage.robust.substitution import determine
from reference import condition, new_game, solve, violation

KINDS = StaticRows.POLYTOPES + StaticRows.ROUND


def check(rows):
    results = solve(m := rows.model())
    assert (condition(results), results.solver.scenarios) == ("optimal", []), results.solver.message
    assert [pyo.value(m.game.inner.gain), results.problem.upper_bound] == [close(rows.optimum())] * 2
    plan = np.array([v.value for v in m.plan.p.values()])
    weights, limits = rows.worst_rows(plan)
    assert (weights @ [*plan, results.problem.lower_bound] <= limits + 1e-5).all()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("whole", "unit"), [(False, 1), (True, 1), (False, 1e4)])
def test_a_static_model_equals_cutting_planes(no_scip, kind, whole, unit):
    check(StaticRows(KINDS.index(kind) + 20 * whole + int(unit), kind, whole=whole, unit=unit))


@pytest.mark.parametrize("kind", ["absolute", "ball", "cut"])
def test_rows_whose_duals_are_too_large_get_cuts(no_scip, monkeypatch, kind):
    monkeypatch.setattr(counterpart, "_MOST_NONZEROS", 0)
    check(StaticRows(3, kind))


def test_the_portfolio_of_ben_tal_and_nemirovski(no_scip):
    """Their 150 shares (1999) guarantee a return of 1.15 in an ellipsoid of radius 1.5, by equal weights."""
    n = 150
    share, step = range(n), 0.05 / n
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    held, game.z = pyo.Var(share, bounds=(0, None)), pyo.Var(share)
    m.plan.held = held
    m.plan.all, game.ball = (
        pyo.Constraint(expr=sum(held.values()) == 1),
        pyo.Constraint(expr=sum(z**2 for z in game.z.values()) <= 1.5**2),
    )
    spread = [step / 3 * math.sqrt(2 * (i + 1) * n * (n + 1)) for i in share]
    inner.gain = pyo.Objective(
        expr=sum((1.15 + step * (i + 1) + spread[i] * game.z[i]) * held[i] for i in share), sense=pyo.maximize
    )
    assert (condition(solve(m)), pyo.value(inner.gain)) == ("optimal", close(1.15))
    assert [v.value for v in held.values()] == pytest.approx([1 / n] * n, rel=0.1)


def stock_rules(periods, way):
    """Orders follow past demand affinely. The stock is an expression, a state, or a state with a slack."""
    lp, times = pyo.ConcreteModel(), range(periods)
    lp.demand = pyo.Param(times, initialize=10, mutable=True)
    lp.base, lp.gain = pyo.Var(times), pyo.Var([(t, s) for t in times for s in range(t)])
    lp.order, lp.stock, lp.spare = (
        pyo.Var(times, bounds=(0, 14)),
        pyo.Var(times, bounds=(0, None)),
        pyo.Var(times, bounds=(0, None)),
    )
    lp.rows, stock = pyo.ConstraintList(), 3
    for t in times:
        lp.rows.add(lp.order[t] == lp.base[t] + sum(lp.gain[t, s] * lp.demand[s] for s in range(t)))
        stock = stock + lp.order[t] - lp.demand[t]
        if way == "expression":
            lp.rows.add((0, stock, 9))
        else:
            lp.rows.add(lp.stock[t] == stock)
            lp.rows.add(lp.stock[t] + lp.spare[t] == 9 if way == "slack" else lp.stock[t] <= 9)
            stock = lp.stock[t]
    cost = sum((1 + t % 2) * lp.order[t] for t in times)
    if way == "epigraph":
        lp.bill = pyo.Var()
        lp.rows.add(lp.bill >= cost)
    lp.cost = pyo.Objective(expr=lp.bill if way == "epigraph" else cost)
    return from_lp(lp, {lp.demand: (8, 12)}, first_stage=[lp.base, lp.gain])


@pytest.mark.parametrize("way", ["expression", "state", "slack", "epigraph"])
def test_affine_rules_equal_the_lp_over_all_corners(no_scip, way):
    periods, rows, limits = 4, [], []
    for demand in itertools.product([8, 12], repeat=periods):
        orders = np.kron(np.eye(periods), np.ones(periods)) * np.tile([1, *demand[:-1]], periods)
        orders *= np.tri(periods).ravel()
        stocks, used = np.cumsum(orders, axis=0), np.cumsum(demand) - 3
        bodies = np.vstack([orders, -orders, stocks, -stocks, np.array([1, 2, 1, 2]) @ orders])
        rows.append(np.column_stack([bodies, -np.eye(len(bodies))[-1]]))
        limits += [*[14] * periods, *[0] * periods, *(9 + used), *-used, 0]
    best = linprog(np.eye(periods**2 + 1)[-1], np.vstack(rows), limits, bounds=(None, None)).fun
    results = solve(m := stock_rules(periods, way))
    assert (condition(results), pyo.value(m.cost), results.solver.iterations) == ("optimal", close(best), 1)
    assert violation(m) < 1e-6


def test_flows_that_dependent_equations_determine(no_scip):
    """On a triangle without a reference node, the direct line takes 2/3 of the 9 that may be sent."""
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.rating, game.sent = pyo.Var(range(3), bounds=(0, None)), pyo.Var(bounds=(-3, 9))
    inner.angle, inner.flow, inner.rows = pyo.Var(range(3)), pyo.Var(range(3)), pyo.ConstraintList()
    for k, injected in enumerate([game.sent, -game.sent, 0]):
        inner.rows.add(inner.flow[k] == 0.7 * (inner.angle[k] - inner.angle[(k + 1) % 3]))
        inner.rows.add(inner.flow[k] - inner.flow[(k - 1) % 3] == injected)
        inner.rows.add(inner.flow[k] <= m.plan.rating[k])
        inner.rows.add(-inner.flow[k] <= m.plan.rating[k])
    inner.cost = pyo.Objective(expr=sum(m.plan.rating.values()))
    results = solve(m)
    assert (condition(results), results.solver.scenarios) == ("optimal", [])
    assert [v.value for v in m.plan.rating.values()] == [close(6), close(3), close(3)]


def order_and_top_up(robust_row):
    """Demand is 2 + 4 x. What the stock does not cover is bought at 3."""
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.stock, game.x, inner.bought = pyo.Var(bounds=(0, 20)), pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, None))
    inner.meet = pyo.Constraint(expr=m.plan.stock + inner.bought >= 2 + 4 * game.x)
    inner.shelf = pyo.Constraint(expr=robust_row(m.plan.stock, game.x))
    inner.cost = pyo.Objective(expr=m.plan.stock + 3 * inner.bought)
    return m


@pytest.mark.parametrize(
    ("row", "most"),
    [
        (lambda stock, x: (2 - x) * stock <= 8, 4),  # its worst x is the follower's mildest
        (lambda stock, x: (1 + 4 * x * (1 - x)) * stock <= 8, 4),  # not affine in x, and worst inside X
        (lambda stock, x: stock**2 <= 9 + x, 3),  # not affine in the plan
    ],
)
def test_such_a_row_within_a_two_stage_model(scip, row, most):
    m = order_and_top_up(row)
    assert (condition(solve(m)), pyo.value(m.game.inner.cost)) == ("optimal", close(most + 3 * (6 - most)))


def test_an_equation_that_no_plan_meets_at_every_x(no_scip):
    assert condition(solve(order_and_top_up(lambda stock, x: stock == 3 + x))) == "infeasible"


def test_an_empty_set_makes_no_row_true(no_scip):
    m = StaticRows(0, "ball").model()
    m.game.far = pyo.Constraint(expr=sum(m.game.x.values()) >= 15 + 1.8)
    results = solve(m)
    assert (condition(results), "No x meets" in results.solver.message) == ("infeasible", True)


def test_a_ball_of_radius_zero_is_its_centre(no_scip):
    m = (rows := StaticRows(1, "ball")).model()
    m.game.rows[1].set_value(sum((v - 5) ** 2 for v in m.game.x.values()) <= 0)
    assert (condition(solve(m)), pyo.value(m.game.inner.gain)) == (
        "optimal",
        close(-linprog(-rows.gain, rows.A, rows.b, bounds=(0, 6)).fun),
    )


@pytest.mark.parametrize(
    ("row", "found"),
    [
        (lambda a, b: a * a + 1.99 * a * b + b * b <= 1, 1),
        (lambda a, b: a * a + 2.01 * a * b + b * b <= 1, 0),
        (lambda a, b: a**2 + b**2 >= 1, 0),
        (lambda a, b: a**2 + b**2 == 1, 0),
        (lambda a, b: a**2 + b <= 1, 0),
        (lambda a, b: (a + b) ** 2 + a <= 1, 0),
        (lambda a, b: a**2 + b**4 <= 1, 0),
        (lambda a, b: pyo.sqrt(a**2 + b**2 + 1) <= 2, 1),
        (lambda a, b: pyo.sqrt(a**2 + b**2 - 1) <= 2, 0),
    ],
)
def test_what_just_misses_being_an_ellipsoid(row, found):
    m, game, inner = new_game()
    game.x, inner.y = pyo.Var(range(2)), pyo.Var(bounds=(0, 1))
    game.row, inner.cost = (
        pyo.Constraint(expr=row(*game.x.values())),
        pyo.Objective(expr=dot([1, 2], game.x.values()) * inner.y),
    )
    assert len(ellipsoids(read(m).program)) == found


def test_a_model_whose_vars_are_all_the_planners_draws_no_warning(no_scip, caplog):
    lp = pyo.ConcreteModel()
    lp.weight, lp.size = pyo.Param(initialize=1, mutable=True), pyo.Var()
    lp.holds, lp.cost = pyo.Constraint(expr=2 * lp.size >= lp.weight), pyo.Objective(expr=lp.size)
    with caplog.at_level(logging.WARNING):
        solve(m := from_lp(lp, {"weight": (1, 7)}, first_stage="size"))
    assert (m.size.value, caplog.text) == (close(3.5), "")


@pytest.mark.parametrize("scaled_by_plan", [False, True])
def test_a_cut_takes_its_point_from_a_set_that_does_not_hold_zero(no_scip, scaled_by_plan):
    """At worst the load is 2 p and the room is 6. The shares that give the room add up to 1, so they are never 0."""
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.p, m.plan.rented = pyo.Var(bounds=(0, 10)), pyo.Var(bounds=(0, 1))
    game.late, game.share = pyo.Var(range(2), domain=pyo.Binary), pyo.Var(range(2), bounds=(0, 1))
    game.few = pyo.Constraint(expr=dot([2, 3], game.late.values()) <= 4)
    game.whole = pyo.Constraint(expr=sum(game.share.values()) == 1)
    room = dot([8, 6], game.share.values()) * (m.plan.rented if scaled_by_plan else 1)
    inner.fits = pyo.Constraint(expr=(1 + sum(game.late.values())) * m.plan.p <= room)
    inner.gain = pyo.Objective(expr=m.plan.p, sense=pyo.maximize)
    assert (condition(solve(m)), m.plan.p.value) == ("optimal", close(3))


def test_a_dual_bound_is_on_the_multipliers_of_the_rows_as_written(no_scip):
    """The equation's multiplier is -50 or 50. With the cost of the flow substituted, it would be 0 or 100."""
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.size, game.x = pyo.Var(bounds=(0, 100)), pyo.Var(range(2), bounds=(0, 1))
    game.budget = pyo.Constraint(expr=sum(game.x.values()) <= 1)
    inner.flow, inner.spill = pyo.Var(), pyo.Var(bounds=(0, None))
    inner.enter = pyo.Constraint(expr=inner.flow == game.x[0] + game.x[1] / 2)
    inner.hold = pyo.Constraint(expr=inner.spill >= 100 * inner.flow - m.plan.size)
    inner.fits = pyo.Constraint(expr=(1 + game.x[0]) * m.plan.size <= 40)
    inner.cost = pyo.Objective(expr=inner.spill - 50 * inner.flow + m.plan.size / 2)
    assert (condition(solve(m, dual_bound=60)), pyo.value(inner.cost)) == ("optimal", close(80 - 50 + 10))


@pytest.mark.parametrize(
    ("rows", "most"),
    [
        (lambda a, b, c: [a + b + c <= 2], 2),
        (lambda a, b, c: [a + b + c <= 1.5], 1),
        (lambda a, b, c: [2 * a + 2 * b + c <= 2], 1),
        (lambda a, b, c: [a + b <= 1, b + c <= 1, a + c <= 1], 1),
        (lambda a, b, c: [a**2 + b**2 + c**2 <= 1], 1),
    ],
)
def test_binary_x_are_relaxed_only_where_that_loses_nothing(no_scip, rows, most):
    """At most so many x are 1 together. In all but the first set, the relaxation allows a larger sum."""
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.p, game.x = pyo.Var(bounds=(0, 20)), pyo.Var(range(3), domain=pyo.Binary)
    game.rows = pyo.ConstraintList(rule=rows(*game.x.values()))
    inner.fits = pyo.Constraint(expr=sum(game.x.values()) * m.plan.p <= 6)
    inner.gain = pyo.Objective(expr=m.plan.p, sense=pyo.maximize)
    assert (condition(solve(m)), m.plan.p.value) == ("optimal", close(6 / most))


@pytest.mark.parametrize(("least", "price", "substituted"), [(None, 1, True), (0, 1, False), (None, -1, False)])
def test_an_inequality_defines_a_y_only_if_it_alone_stops_it(least, price, substituted):
    m, game, inner = new_game()
    game.x, inner.bill = pyo.Var(bounds=(-1, 1)), pyo.Var(bounds=(least, None))
    inner.covers, inner.cost = pyo.Constraint(expr=inner.bill >= game.x), pyo.Objective(expr=price * inner.bill)
    assert determine(read(m).program.inner).defined.tolist() == [substituted]
