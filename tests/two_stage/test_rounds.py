"""The rounds: games of their own, loose and hard masters, big-Ms, and limits."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import minimize_scalar

from attacks import close
from plans import Planned, StaticRows
from pyomo_maximin import FirstStageBlock, MaximinBlock
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.run import Run
from pyomo_maximin._two_stage import generation, master, pace
from pyomo_maximin._two_stage.switches import with_switched_sides
from pyomo_maximin._two_stage.worst_case import prove_worst_case
from reference import condition, inner_value, new_game, solve

SEEN = [(3, 5), (6, 2), (4, 4)]


def samples(limit, tied=False):
    """One stock serves two shops, on each of three days whose demand may stray from what was seen."""
    m = pyo.ConcreteModel()
    m.plan, m.day = FirstStageBlock(), MaximinBlock(range(3))
    m.plan.stock = pyo.Var(bounds=(0, 20))
    for day, seen in zip(m.day.values(), SEEN, strict=True):
        day.stray, day.inner.short = pyo.Var(range(2), bounds=(0, 2)), pyo.Var(bounds=(0, None))
        day.near = pyo.Constraint(expr=limit(*day.stray.values()))
        need = seen[0] + day.stray[0] + 2 * (seen[1] + day.stray[1])
        day.inner.meet = pyo.Constraint(expr=m.plan.stock + day.inner.short >= need)
        day.inner.cost = pyo.Objective(expr=day.inner.short)
    if tied:
        m.once = pyo.Constraint(expr=sum(v for day in m.day.values() for v in day.stray.values()) <= 1)
    m.total = pyo.Objective(expr=1.5 * m.plan.stock + sum(day.inner.cost for day in m.day.values()))
    return m


def best_stock(strays):
    def cost(stock):
        return 1.5 * stock + max(
            sum(max(a + 2 * b + e - stock, 0) for (a, b), e in zip(SEEN, each, strict=True)) for each in strays
        )

    return minimize_scalar(cost, bounds=(0, 20), method="bounded", options={"xatol": 1e-9}).fun


def test_followers_with_their_own_x_have_their_own_scenarios(no_scip):
    results = solve(m := samples(lambda a, b: a + b <= 1))
    assert (condition(results), pyo.value(m.total)) == ("optimal", close(best_stock([(2, 2, 2)])))
    assert {tuple(s) for s in results.solver.scenarios} == {
        (f"day[{k}].stray[0]", f"day[{k}].stray[1]") for k in range(3)
    }


def test_one_row_ties_the_days_into_one_game(no_scip):
    results = solve(m := samples(lambda a, b: a + b <= 1, tied=True))
    assert (condition(results), pyo.value(m.total)) == ("optimal", close(best_stock(2 * np.eye(3))))
    assert {len(scenario) for scenario in results.solver.scenarios} == {6}


def test_a_ball_around_each_sample(scip):
    m = samples(lambda a, b: a**2 + b**2 <= 1)
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", close(best_stock([[5**0.5] * 3])))


@pytest.mark.parametrize(("most", "status"), [(None, "unbounded"), (0, "infeasible")])
def test_a_game_without_a_least_cost_counts_only_if_the_others_are_feasible(no_scip, most, status):
    m = samples(lambda a, b: a + b <= 1)
    m.plan.stock.setub(14)
    m.day[0].inner.cost.expr, m.day[2].inner.short.ub = -m.day[0].inner.short, most
    m.day[2].inner.meet.set_value(m.plan.stock + m.day[2].inner.short >= 13.5 + m.day[2].stray[0])
    assert condition(solve(m)) == status


@pytest.mark.parametrize(("big", "demand"), [(1e7, 0.01), (1e9, 1), (1e5, 1e-4)])
@pytest.mark.parametrize("price", [1, -1e-9])
def test_a_big_m_does_not_open_a_closed_depot(no_scip, big, demand, price):
    """At a negative price the follower ships all that it may, so the M cannot be cut."""
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.open, game.need = pyo.Var([0, 1], domain=pyo.Binary), pyo.Var(bounds=(0, demand))
    inner.ship = pyo.Var([0, 1], bounds=(0, None))
    inner.room = pyo.Constraint([0, 1], rule=lambda _, i: inner.ship[i] <= big * m.plan.open[i])
    inner.meet = pyo.Constraint(expr=sum(inner.ship.values()) >= game.need)
    inner.cost = pyo.Objective(expr=price * sum(inner.ship.values()))
    m.total = pyo.Objective(expr=7 * m.plan.open[0] + 9 * m.plan.open[1] + inner.cost)
    results = solve(m)
    assert (condition(results), pyo.value(m.total)) == ("optimal", close(7 + price * (demand if price > 0 else big)))


def two_units(ramp=3):
    """Commit two units for three hours, in one of which the load may rise."""
    m, game, inner = new_game()
    m.plan, cells = FirstStageBlock(), list(itertools.product(range(3), range(2)))
    on = m.plan.on = pyo.Var(cells, domain=pyo.Binary)
    game.rise, inner.shed = pyo.Var(range(3), bounds=(0, 1)), pyo.Var(range(3), bounds=(0, None))
    game.once, inner.made, inner.rows = (
        pyo.Constraint(expr=sum(game.rise.values()) <= 1),
        pyo.Var(cells),
        pyo.ConstraintList(),
    )
    for t, g in cells:
        inner.rows.add(inner.made[t, g] >= on[t, g])
        inner.rows.add(inner.made[t, g] <= 6 * on[t, g])
        if t:
            inner.rows.add((-ramp, inner.made[t, g] - inner.made[t - 1, g], ramp))
    for t, load in enumerate([2, 7, 4]):
        inner.rows.add(sum(inner.made[t, :]) + inner.shed[t] >= load + 2 * game.rise[t])
    inner.cost = pyo.Objective(expr=sum((1 + g) * inner.made[t, g] for t, g in cells) + 9 * sum(inner.shed.values()))
    m.total = pyo.Objective(expr=4 * sum(on.values()) + inner.cost)
    return m


@pytest.fixture(scope="module")
def best_commitment():
    m, values = two_units(), []
    for on in itertools.product([0, 1], repeat=6):
        m.plan.on.set_values(dict(zip(m.plan.on, on, strict=True)))
        costs = []
        for hour in range(3):
            m.game.rise.set_values({t: int(t == hour) for t in range(3)})
            costs.append(inner_value(m.game.inner))
        values.append(4 * sum(on) + max(costs))
    return min(values)


@pytest.mark.parametrize(("ramp", "rewritten"), [(3, 8), (6, 0)])
def test_a_ramp_limit_is_switched_only_if_it_can_bind(ramp, rewritten):
    program = read(two_units(ramp)).program
    assert len(with_switched_sides(program).row_lower) - len(program.inner.row_lower) == rewritten


def test_a_commitment_equals_enumeration(no_scip, best_commitment):
    m = two_units()
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", close(best_commitment))


@pytest.mark.parametrize("gap", [1e-6, 0.05])
def test_a_master_that_gives_way_still_ends_with_a_proof(no_scip, monkeypatch, best_commitment, gap):
    grow = master.grow_milp

    def slowly(*arguments):
        yield master.Report(master.Status.ITERATION_LIMIT)
        yield from grow(*arguments)

    for name in "_LARGE", "_PATIENCE", "_PATIENT_SHARE":
        monkeypatch.setattr(pace, name, 0)
    monkeypatch.setattr(master, "grow_milp", slowly)
    results = solve(two_units(), gap=gap)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    assert (condition(results), results.solver.history[0]["bound"]) == ("optimal", -np.inf)
    assert low - 1e-6 <= best_commitment <= high + 1e-6 and high - low <= gap * high + 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_loose_masters_and_resting_scenarios_change_no_answer(no_scip, monkeypatch, seed):
    monkeypatch.setattr(pace, "_LARGE", 0)
    monkeypatch.setattr(generation, "_IDLE_MASTERS", 1)
    monkeypatch.setattr(generation, "_FEW_SCENARIOS", 0)
    planned = Planned(seed, ["plain", "infeasible"][seed % 2])
    results, best = solve(m := planned.model()), planned.optimum()
    assert condition(results) == ("infeasible" if best is None else "optimal")
    assert best is None or planned.game.sense * pyo.value(m.total) == close(best)


def test_at_the_time_limit_there_is_a_plan_and_both_bounds(no_scip, monkeypatch, best_commitment):
    solves, original = itertools.count(), master.Master.solve

    def endless_after_the_first(self, *arguments, **keywords):
        if next(solves):
            raise OutOfTime
        return original(self, *arguments, **keywords)

    monkeypatch.setattr(master.Master, "solve", endless_after_the_first)
    results = solve(m := two_units(), time_limit=600)
    assert (condition(results), results.solver.worst_case_proved) == ("maxTimeLimit", True)
    assert -np.inf < results.problem.lower_bound <= best_commitment <= results.problem.upper_bound + 1e-6
    assert results.problem.upper_bound == close(pyo.value(m.total))


@pytest.mark.parametrize("static", [True, False])
def test_a_first_master_that_meets_the_limit_keeps_its_plan(no_scip, monkeypatch, best_commitment, static):
    original, rows = master.solve_milp, StaticRows(2, "budget", whole=True)

    def cut_short(*arguments):
        report = original(*arguments)
        return replace(report, status=master.Status.TIME_LIMIT, bound=report.bound + 5)

    monkeypatch.setattr(master, "solve_milp", cut_short)
    results = solve(rows.model() if static else two_units(), time_limit=600)
    low, high = results.problem.lower_bound, results.problem.upper_bound
    assert (condition(results), results.solver.worst_case_proved) == ("maxTimeLimit", True)
    assert -np.inf < low - 1e-6 <= (rows.optimum() if static else best_commitment) <= high + 1e-6 < np.inf


def test_a_plan_that_just_misses_a_row_at_every_x_gives_a_scenario_and_no_verdict(no_scip):
    """The shortfall is too small to count as a win. It must not be taken for an empty X."""
    m, game, inner = new_game()
    game.x, inner.y = pyo.Var(domain=pyo.Binary), pyo.Var(range(2), bounds=(0, 0.5))
    inner.meet = pyo.Constraint(expr=sum(inner.y.values()) >= 1 + 2e-8)
    inner.cost = pyo.Objective(expr=(1 + game.x) * inner.y[0] + inner.y[1])
    proof = prove_worst_case(read(m).program, Run(), level=np.inf, gap=1e-6, hint=None)
    assert (proof.infeasible, len(proof.worse), proof.stop) == (True, 1, None)


@pytest.mark.parametrize("lp_fails", [False, True])
def test_branching_on_the_lp_drops_no_plan_that_the_lp_cannot_decide(no_scip, monkeypatch, lp_fails):
    """The row allows 2 units. With the engine out of action, the LP that holds them there may fail too."""
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.units, game.x = pyo.Var(domain=pyo.Integers, bounds=(0, 5)), pyo.Var(bounds=(0, 1))
    inner.fits = pyo.Constraint(expr=(1 + game.x) * m.plan.units <= 5)
    inner.gain = pyo.Objective(expr=m.plan.units, sense=pyo.maximize)
    held = master.Master._held

    def failing_at_the_optimum(self, values):
        result = held(self, values)
        return master.MasterResult(master.Status.FAILED) if lp_fails and result.plan == [2] else result

    monkeypatch.setattr(master, "solve_milp", lambda *_: master.Report(master.Status.FAILED))
    monkeypatch.setattr(master.Master, "_held", failing_at_the_optimum)
    results = solve(m)
    assert (condition(results) == "optimal", results.problem.upper_bound) == (not lp_fails, close(2))
