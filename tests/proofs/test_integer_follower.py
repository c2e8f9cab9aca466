"""Followers with integer variables, against enumeration."""

import itertools
import logging
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment, linprog, milp

from attacks import TRAITS, Attack, close, dot
from plans import Planned
from pyomo_maximin import ModelError, Phi, from_lp
from pyomo_maximin._program.recourse import unprotected_sides
from pyomo_maximin._proofs.methods import enumeration, interdiction_cuts, mixed_recourse, plane_branching, reply_cuts
from pyomo_maximin._reading.model import read_game
from random_games import seeded, seeds
from reference import condition, game, new_game, solve, violation

PLACES = st.sampled_from([("costs",), ("sides",), ("matrix",), ("costs", "sides", "matrix")])


@pytest.mark.parametrize("method", [enumeration, reply_cuts])
@settings(seeded, max_examples=25)
@given(seeds, PLACES, st.sampled_from([*TRAITS, "infeasible"]), st.booleans())
def test_mixed_integer_y_and_x_of_both_signs(only, method, seed, places, trait, general):
    attack = Attack(seed, places, trait, n=3 if general else 5, whole=0.7, top=1 + 2 * general)
    attack.integer[0] = True
    values, m = attack.ranking()[0], attack.model()
    with only(method):
        results = solve(m, inner_infeasible="forbidden")
    assert condition(results) == ("optimal" if values else "infeasible")
    if values:
        assert [*attack.reached(results), attack.sense * pyo.value(m.game.inner.cost)] == [close(values[0])] * 3
        assert isinstance(m.game.inner.y[0].value, int)


@settings(seeded, max_examples=10)
@given(seeds)
def test_branching_on_planes_takes_an_integer_follower(only, seed):
    attack = Attack(seed, ["costs"], whole=1.0)
    with only(plane_branching):
        assert attack.reached(solve(attack.model())) == [close(attack.ranking()[0][0])] * 2


@settings(seeded, max_examples=15)
@given(seeds)
def test_a_win_and_a_ranking(seed):
    attack = Attack(seed, ["sides"], "infeasible", n=4, whole=1.0)
    values, some_infeasible = attack.ranking()
    results = solve(attack.model(), inner_infeasible="win", keep=3)
    assert (condition(results), bool(results.solver.conflict)) == (
        ("unbounded", True) if some_infeasible else ("optimal", False)
    )
    assert some_infeasible or [attack.sense * case["value"] for case in results.solver.worst_cases] == list(
        map(close, values[:3])
    )


LINKS = [
    lambda x, y, u: y <= u * (1 - x),
    lambda x, y, u: -2 * u * x - 2 * y >= -2 * u,
    lambda x, y, u: x * y == 0,
    lambda x, y, u: y / u + x <= 1,
]


class Packing:
    """Items with profits and one or two weights, of which some may be taken twice. Small numbers make many ties."""

    def __init__(self, seed, items=7):
        rng = np.random.default_rng(seed)
        self.profit = rng.integers(-1, 9, items) + rng.choice([0, 0.37]) * rng.random(items)
        self.weights, self.effort = rng.integers(1, 6, (rng.integers(1, 3), items)), rng.integers(1, 4, items)
        self.most, self.room, self.budget = (
            rng.choice([1, 1, 1, 2], items),
            int(rng.integers(6, 14)),
            int(rng.integers(2, 8)),
        )
        self.link, self.flipped, self.shared = LINKS[seed % 4], seed % 3 == 0, seed % 5 == 0

    def model(self):
        m, block, inner = new_game()
        items = range(len(self.profit))
        block.x, inner.y = (
            pyo.Var(items, domain=pyo.Binary),
            pyo.Var(items, domain=pyo.Integers, bounds=lambda _, i: (0, int(self.most[i]))),
        )
        x, y = [1 - v if self.flipped else v for v in block.x.values()], list(inner.y.values())
        block.budget = pyo.Constraint(expr=dot(self.effort, x) <= self.budget)
        inner.rows = pyo.ConstraintList(rule=[dot(row, y) <= self.room for row in self.weights])
        for i, k in [(i, i) for i in items] + [(0, 1), (2, 1)] * self.shared:
            inner.rows.add(self.link(x[k], y[i], int(self.most[i])))
        inner.cost = pyo.Objective(expr=dot(self.profit, y), sense=pyo.maximize)
        return m

    def optimum(self):
        ys, xs = (
            np.array(list(itertools.product(*(range(u + 1) for u in most)))) for most in (self.most, 0 * self.most + 1)
        )
        ys, xs = ys[(ys @ self.weights.T <= self.room).all(axis=1)], xs[xs @ self.effort <= self.budget]
        xs[:, [0, 2]] |= xs[:, [1]] * self.shared
        return np.where(xs @ ys.T == 0, ys @ self.profit, 0).max(axis=1).min()


@pytest.mark.parametrize("engine", ["scip", "no_scip"])
def test_interdiction_however_it_is_written(only, request, engine):
    request.getfixturevalue(engine)
    for seed in range(40):
        packing = Packing(seed)
        with only(interdiction_cuts):
            results = solve(packing.model())
        assert (seed, condition(results), results.problem.upper_bound) == (seed, "optimal", close(packing.optimum()))


def test_a_covering_row_is_not_taken_for_packing(no_scip):
    """Blocking the cheap item forces the dear one, and dropping it from a reply would leave the row broken."""
    m = game(
        lambda x, y: -y[0] + 5 * y[1] + 2 * y[2],
        lambda x, y: [2 * y[0] + 3 * y[1] + y[2] >= 2, y[0] + x[0] <= 1, y[2] + x[1] <= 1],
        lambda x: [x[0] + x[1] <= 1],
        start=[0, 0],
        y_bounds=[(0, 1)] * 3,
    )
    m.game.x.domain = m.game.inner.y.domain = pyo.Binary
    assert solve(m).problem.lower_bound == 5


def test_continuous_x_in_the_costs(no_scip):
    """Against the LP over all of the follower's points."""
    rng = np.random.default_rng(0)
    cost, rise, weight = rng.integers(1, 9, (3, 6))
    m = game(
        lambda x, y: sum((float(cost[k]) + float(rise[k]) * x[k]) * y[k] for k in y),
        lambda x, y: [dot(weight, y.values()) >= 11],
        lambda x: [sum(x.values()) <= 1.5],
        start=[0] * 6,
        x_bounds=(0, 1),
        y_bounds=[(0, 1)] * 6,
    )
    m.game.inner.y.domain = pyo.Binary
    ys = np.array([y for y in itertools.product([0, 1], repeat=6) if weight @ y >= 11])
    rows = np.vstack([np.column_stack([-ys * rise, np.ones(len(ys))]), [1] * 6 + [0]])
    best = -linprog([0] * 6 + [-1], rows, [*ys @ cost, 1.5], bounds=[(0, 1)] * 6 + [(None, None)]).fun
    assert (condition(solve(m)), pyo.value(m.game.inner.cost)) == ("optimal", close(best))


def test_nonlinear_x_in_the_costs(scip):
    m = game(
        lambda x, y: pyo.sin(x[0]) * y[0] + pyo.cos(x[0]) * y[1],
        lambda x, y: [2 * y[0] + 3 * y[1] >= 1],
        x_bounds=(0, 1.5),
        y_bounds=[(0, 1)] * 2,
    )
    m.game.inner.y.domain = pyo.Binary
    assert (condition(solve(m)), pyo.value(m.game.inner.cost)) == ("optimal", close(math.sqrt(0.5)))


def test_an_assignment_is_proved_through_its_relaxation(no_scip):
    cost = np.random.default_rng(1).integers(1, 30, (5, 5))
    m, block, inner = new_game()
    pairs = list(itertools.product(range(5), repeat=2))
    block.x, inner.y = pyo.Var(pairs, domain=pyo.Binary), pyo.Var(pairs, domain=pyo.Binary)
    block.few = pyo.Constraint(expr=sum(block.x.values()) <= 2)
    inner.rows = pyo.ConstraintList(
        rule=[3 * sum(inner.y[i, :]) == 3 for i in range(5)] + [sum(inner.y[:, j]) <= 1 for j in range(5)]
    )
    inner.open = pyo.Constraint(pairs, rule=lambda _, i, j: inner.y[i, j] <= 1 - block.x[i, j])
    inner.cost = pyo.Objective(expr=dot(cost.ravel(), inner.y.values()))
    blocked = (
        np.where(np.isin(np.arange(25), two).reshape(5, 5), 999, cost) for two in itertools.combinations(range(25), 2)
    )
    results = solve(m)
    assert pyo.value(inner.cost) == max(c[linear_sum_assignment(c)].sum() for c in blocked)
    assert "whole vertices" in results.solver.message and violation(m) == 0


def test_an_odd_cycle_is_not_taken_for_a_network(no_scip):
    m = game(
        lambda x, y: (1 + x[0]) * sum(y.values()),
        lambda x, y: [y[k] + y[(k + 1) % 3] >= 1 for k in y],
        x_bounds=(0, 1),
        y_bounds=[(0, 1)] * 3,
    )
    m.game.inner.y.domain = pyo.Binary
    assert solve(m).problem.lower_bound == close(4)


def commitment(slack):
    """Two towns share a rise in demand. Each can start a plant of 4 units for 6, or buy at 3 if there is a slack."""
    lp = pyo.ConcreteModel()
    lp.demand = pyo.Param([1, 2], initialize=1, mutable=True)
    lp.on, lp.bought = (
        pyo.Var([1, 2], domain=pyo.NonNegativeIntegers),
        pyo.Var([1, 2], bounds=(0, None if slack else 0)),
    )
    lp.meet = pyo.Constraint([1, 2], rule=lambda m, k: 4 * m.on[k] + m.bought[k] >= m.demand[k])
    lp.cost = pyo.Objective(expr=6 * sum(lp.on.values()) + 3 * sum(lp.bought.values()))
    return from_lp(lp, {lp.demand: (0, 7)})


@pytest.mark.parametrize("engine", ["scip", "no_scip"])
@pytest.mark.parametrize(("total", "best"), [(3, 9), (5.5, 12), (7.5, 16.5)])
def test_continuous_x_in_rows_that_have_a_price(request, engine, total, best):
    request.getfixturevalue(engine)
    m = commitment(slack=True)
    m.total = pyo.Constraint(expr=m.demand[1] + m.demand[2] <= total)
    assert (condition(solve(m)), pyo.value(m.cost)) == ("optimal", close(best))


@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_rows_with_a_price_and_no_optimum_at_any_x(only, no_scip, status):
    m = commitment(slack=True)
    m.total = pyo.Constraint(expr=m.demand[1] + m.demand[2] <= 5)
    if status == "infeasible":
        m.game.inner.odd = pyo.Constraint(expr=2 * m.on[1] + 4 * m.on[2] == 1)
    else:
        m.cost.expr -= 4 * m.bought[1]
    with only(mixed_recourse):
        assert condition(solve(m)) == status


def test_stock_that_is_carried_on_is_a_slack(no_scip):
    """Lot sizing. A set-up costs 10, and a unit costs 1 to make, 1 to hold and 4 to miss."""
    lp = pyo.ConcreteModel()
    lp.demand = pyo.Param([1, 2], initialize=1, mutable=True)
    lp.setup = pyo.Var([1, 2], domain=pyo.Binary)
    lp.make, lp.stock, lp.short = (pyo.Var([1, 2], bounds=(0, None)) for _ in range(3))
    lp.balance = pyo.Constraint(
        [1, 2], rule=lambda m, t: (m.stock[1] if t == 2 else 0) + m.make[t] + m.short[t] == m.demand[t] + m.stock[t]
    )
    lp.room = pyo.Constraint([1, 2], rule=lambda m, t: m.make[t] <= 20 * m.setup[t])
    lp.cost = pyo.Objective(expr=sum(10 * lp.setup[t] + lp.make[t] + lp.stock[t] + 4 * lp.short[t] for t in (1, 2)))
    m = from_lp(lp, {lp.demand: (0, 9)})
    m.total = pyo.Constraint(expr=m.demand[1] + m.demand[2] <= 10)
    # With d2 = 10 - d1, one early set-up costs 30 - d1 and one late one 20 + 3 d1. They meet at 2.5.
    assert (condition(solve(m)), pyo.value(m.cost), m.demand[1].value) == ("optimal", close(27.5), close(2.5))


@seeded
@given(seeds)
def test_leaving_out_the_sides_that_slacks_meet_keeps_feasibility(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.integers(-2, 3, (4, 6)) * (rng.random((4, 6)) < 0.4) + np.eye(4, 6) * 3
    sides, bounds = rng.integers(-9, 10, 4), [[(0, None), (None, 0), (0, 1)][k] for k in rng.integers(3, size=6)]
    m = game(
        lambda x, y: x[0] * sum(y.values()),
        lambda x, y: [dot(row, y.values()) == float(side) for row, side in zip(matrix, sides, strict=True)],
        y_bounds=bounds,
    )
    program = read_game(m, "A test").program
    inner, terms = program.inner, np.eye(1, program.terms.size)[0]
    lower, upper = (side - inner.shift @ terms for side in unprotected_sides(inner))
    reduced = milp(
        np.zeros(6), constraints=(inner.matrix(terms).toarray(), lower, upper), bounds=(inner.lower, inner.upper)
    )
    assert reduced.status == linprog(np.zeros(6), A_eq=matrix, b_eq=sides, bounds=bounds).status


def test_a_generalised_assignment_whose_multipliers_have_no_bound(no_scip):
    rng, cells = np.random.default_rng(3), list(itertools.product(range(4), repeat=2))
    cost, load = rng.integers(1, 20, (4, 4)), rng.integers(1, 6, (4, 4))
    m, block, inner = new_game()
    block.x, inner.y = pyo.Var(cells, domain=pyo.Binary), pyo.Var(cells, domain=pyo.Binary)
    block.budget = pyo.Constraint(expr=sum(block.x.values()) <= 2)
    inner.done = pyo.Constraint(range(4), rule=lambda _, job: sum(inner.y[job, :]) == 1)
    inner.room = pyo.Constraint(range(4), rule=lambda _, k: dot(load[:, k], inner.y[:, k]) <= 6)
    inner.open = pyo.Constraint(cells, rule=lambda _, *cell: inner.y[cell] + block.x[cell] <= 1)
    inner.cost = pyo.Objective(expr=dot(cost.ravel(), inner.y.values()))
    plans = [
        set(enumerate(plan))
        for plan in itertools.product(range(4), repeat=4)
        if np.bincount(plan, load[range(4), plan]).max() <= 6
    ]
    best = max(
        min((sum(cost[cell] for cell in plan) for plan in plans if plan.isdisjoint(lost)), default=0)
        for lost in itertools.combinations(cells, 2)
    )
    assert (condition(solve(m)), pyo.value(inner.cost)) == ("optimal", close(best))


def test_continuous_x_in_hard_rows_goes_to_its_bound_or_is_refused(no_scip):
    m = commitment(slack=False)
    assert (condition(solve(m)), pyo.value(m.cost)) == ("optimal", 24)
    m.total = pyo.Constraint(expr=m.demand[1] + m.demand[2] <= 8)
    tilted = m.clone()  # the worst case is then approached as demand[1] falls to 0, and is not reached
    tilted.cost.expr -= 0.1 * tilted.demand[1]
    with pytest.raises(
        ModelError, match=r"continuous demand\[1\] enters game.inner.meet\[1\].*Make demand\[1\] an integer"
    ):
        solve(tilted)
    assert Phi(m)([4.5, 3.5]) == 18
    m.demand.domain = pyo.Integers
    assert solve(m).problem.lower_bound == 18


@settings(seeded, max_examples=10)
@given(seeds, st.sampled_from(["plain", "infeasible"]), st.booleans())
def test_a_first_stage_above_an_integer_follower(seed, trait, guards):
    planned = Planned(seed, trait, binary=True, guards=guards, whole=0.6)
    best, results = planned.optimum(), solve(planned.model(), time_limit=60)
    assert condition(results) == ("infeasible" if best is None else "optimal"), results.solver.message
    assert best is None or planned.game.reached(results) == [close(best)] * 2


def test_what_needs_multipliers_says_that_there_are_none(no_scip, caplog):
    m = Packing(1).model()
    here = Phi(m).at([0] * 7)
    assert here.value == close(
        sum(p * here.y[y] for p, y in zip(Packing(1).profit, m.game.inner.y.values(), strict=True))
    )
    for use in (
        lambda: here.gradient,
        lambda: here.multipliers,
        lambda: here.derivative([1] * 7),
        lambda: here.is_stationary(),
        lambda: solve(m, method="steepest"),
        lambda: solve(m, search="multistart"),
        lambda: pyo.TransformationFactory("maximin.single_level").apply_to(m),
    ):
        with pytest.raises(ModelError, match=r"y\[\d\] is an inner variable.*no multipliers"):
            use()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    with caplog.at_level(logging.WARNING):
        assert (condition(solve(m)), len(m.dual)) == ("optimal", 0)
    assert "dual stays empty" in caplog.text


def test_a_follower_with_no_optimum():
    m = game(
        lambda x, y: x[0] - y[0], lambda x, y: [2 * y[0] - 3 * y[1] <= x[0]], x_bounds=(0, 2), y_bounds=[(0, None)] * 2
    )
    m.game.x.domain = m.game.inner.y.domain = pyo.Integers
    assert condition(solve(m)) == "unbounded"
    m.game.inner.rows.add(2 * m.game.inner.y[1] == 1)
    assert condition(solve(m)) == "infeasible"
    m.game.x.fix(1)
    assert condition(solve(m)) == "infeasible"
