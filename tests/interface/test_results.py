"""Statuses, bounds, multipliers, limits and the log."""

import io
import json
import math
import pickle

import pyomo.environ as pyo
import pytest

from published import CONVEX, OTHERS, thesis
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._proofs.methods import single_lp
from pyomo_maximin._run.clock import Clock, OutOfTime
from reference import condition, inner_value, new_game, solve


def blend(sense=pyo.minimize, scale=1):
    """A nondegenerate LP with an active row of every kind."""
    m, game, inner = new_game()
    x = game.x = pyo.Var(bounds=(0, 1), initialize=0.5)
    y = inner.y = pyo.Var(range(6), bounds=(0, 4))
    inner.at_least = pyo.Constraint(expr=scale * (y[0] + y[5]) >= scale * (1 + x))
    inner.at_most = pyo.Constraint(expr=y[1] + x * y[0] <= 3)
    inner.exactly = pyo.Constraint(expr=2 + x == y[2] + y[1])
    inner.within = pyo.Constraint(expr=(1, y[3] + y[2], 2.5))
    inner.slack = pyo.Constraint(expr=y[0] <= 50)
    inner.cost = pyo.Objective(expr=int(sense) * (3 * y[0] - 2 * y[1] + y[2] - y[3] - y[4] + 20 * y[5]), sense=sense)
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def named(suffix):
    return {
        component.local_name if component.ctype is pyo.Constraint else component.index(): v
        for component, v in suffix.items()
    }


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("scale", [1, 1e6])
def test_multipliers_are_those_that_highs_gives(sense, scale):
    m = blend(sense, scale)
    solve(m)
    lp = blend(sense, scale)
    lp.game.x.fix(m.game.x.value)
    lp.game.inner.dual, lp.game.inner.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    pyo.SolverFactory("highs").solve(lp.game.inner)
    assert sum(abs(dual) > 0 for dual in m.dual.values()) == 4
    assert named(m.dual) == pytest.approx(named(lp.game.inner.dual))
    assert named(m.rc) == pytest.approx({j: lp.game.inner.rc[y] for j, y in lp.game.inner.y.items()})


def test_a_range_with_moving_sides_has_one_multiplier():
    m, game, inner = new_game()
    game.x, inner.y = pyo.Var(bounds=(0, 1)), pyo.Var()
    inner.band = pyo.Constraint(expr=pyo.inequality(game.x, inner.y, game.x + 1))
    inner.cost = pyo.Objective(expr=-3 * inner.y)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert (inner.y.value, m.dual[inner.band]) == pytest.approx((1, -3))


def test_load_solutions_false_leaves_the_model_until_asked():
    m, direct = blend(), blend()
    results = solve(m, load_solutions=False)
    assert (m.game.x.value, m.game.inner.y[0].value, len(m.dual)) == (0.5, None, 0)
    m.solutions.load_from(pickle.loads(pickle.dumps(results)))
    solve(direct)
    assert m.game.inner.y.extract_values() == direct.game.inner.y.extract_values()
    assert (named(m.dual), named(m.rc)) == (named(direct.dual), named(direct.rc))


def test_a_local_optimum_gives_one_bound_in_the_problems_own_sense():
    build, optimum = CONVEX["cb2"]
    problem = solve(build()).problem
    assert (problem.lower_bound, problem.upper_bound) == (-math.inf, pytest.approx(optimum))
    problem = solve(thesis()).problem
    assert (problem.lower_bound, problem.upper_bound) == (pytest.approx(0, abs=1e-8), math.inf)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_outer_objective_is_the_value_reported(sign):
    m, game, inner = new_game()
    game.x, inner.y = pyo.Var(), pyo.Var(bounds=(2, 3))
    inner.cost = pyo.Objective(expr=game.x * inner.y + 7 * game.x)
    m.payoff = pyo.Objective(expr=sign * (inner.cost - game.x**2 - 7 * game.x + 5), sense=-sign)
    problem = solve(m).problem
    assert game.x.value == pytest.approx(1)
    assert (problem.lower_bound if sign > 0 else problem.upper_bound) == pytest.approx(6 * sign)


def test_the_history_runs_from_the_start_to_the_answer():
    m = thesis()
    solver = solve(m).solver
    assert [row["iteration"] for row in solver.history] == list(range(solver.iterations + 1))
    assert (solver.history[0]["x"], solver.history[0]["value"]) == ({"game.x[1]": -12, "game.x[2]": 3}, -756)
    assert list(solver.history[-1]["x"].values()) == [m.game.x[1].value, m.game.x[2].value]
    assert solver.lp_solves >= solver.history[-1]["lp_solves"] > solver.iterations


def assert_best_so_far(m, results):
    assert not pyo.check_optimal_termination(results)
    best = min(row["value"] for row in results.solver.history)
    assert best < results.solver.history[0]["value"]
    assert pyo.value(m.game.inner.cost) == pytest.approx(best) == inner_value(m.game.inner)


def test_an_iteration_limit_returns_the_best_point():
    m = OTHERS["spiral"][0]()
    results = solve(m, max_iter=5)
    assert (condition(results), results.solver.iterations) == ("maxIterations", 5)
    assert_best_so_far(m, results)


def test_a_time_limit_returns_the_best_point(monkeypatch):
    at = Oracle.at

    def slow(oracle, x):
        if oracle.clock.lp_solves == 10:
            oracle.clock.time_limit = 0
        return at(oracle, x)

    monkeypatch.setattr(Oracle, "at", slow)
    m = OTHERS["spiral"][0]()
    results = solve(m, timelimit=1000)
    assert condition(results) == "maxTimeLimit"
    assert_best_so_far(m, results)


def test_ctrl_c_returns_the_best_point(monkeypatch):
    def check(clock):
        if clock.lp_solves >= 10:
            raise KeyboardInterrupt

    monkeypatch.setattr(Clock, "check", check)
    m = OTHERS["spiral"][0]()
    results = solve(m)
    assert condition(results) == "userInterrupt"
    assert_best_so_far(m, results)


def test_a_limit_before_any_point_loads_nothing():
    m = thesis()
    assert condition(solve(m, time_limit=0)) == "maxTimeLimit"
    assert (m.game.x[1].value, m.game.inner.y[1].value) == (-12, None)


def test_an_infeasible_x_that_was_met_is_reported(capsys):
    m, game, inner = new_game()
    game.demand, inner.make = pyo.Var(bounds=(0, 10), initialize=1), pyo.Var(bounds=(0, 4))
    inner.meet = pyo.Constraint(expr=inner.make >= game.demand)
    inner.cost = pyo.Objective(expr=inner.make)
    results = solve(m, tee=True)
    assert game.demand.value == pytest.approx(4)
    assert 4 < results.solver.infeasible_x["game.demand"] <= 10
    assert "infeasible at game.demand = " in results.solver.message
    assert "infeasible at game.demand = " in capsys.readouterr().out
    assert solve(blend()).solver.infeasible_x is None


def test_the_log_ends_with_what_was_proved(capsys):
    solve(thesis())
    assert capsys.readouterr().out == ""
    solve(thesis(), tee=True)
    assert "Not proved" in capsys.readouterr().out.splitlines()[-1]
    solve(OTHERS["goffin"][0](), tee=True)
    assert "Proved" in capsys.readouterr().out.splitlines()[-1]


def test_results_can_be_written():
    results = solve(blend(), load_solutions=False)
    text = io.StringIO()
    results.write(ostream=text, format="json")
    written = json.loads(text.getvalue())
    assert written["Solver"][0]["Termination condition"] == "locallyOptimal"
    assert written["Solution"][1]["Variable"]["game.x"]["Value"] == pytest.approx(1)
    text = io.StringIO()
    results.write(ostream=text)
    assert "Lp solves" in text.getvalue()


def test_a_single_lp_that_runs_out_of_time_returns_its_start(monkeypatch):
    def late(*_):
        raise OutOfTime

    monkeypatch.setattr(single_lp, "_solve", late)
    m = OTHERS["goffin"][0]()
    assert condition(solve(m, time_limit=60)) == "maxTimeLimit"
    assert pyo.value(m.game.inner.cost) == pytest.approx(50 * 24.5)
