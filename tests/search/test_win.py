"""inner_infeasible="win": an x that leaves the inner player no move."""

import math

import pyomo.environ as pyo
import pytest
from hypothesis import given

from enumeration import best_on_lattice, build, random_data, values_on_lattice
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._search import conflict
from pyomo_maximin._search.feasibility import is_always_feasible
from random_games import seeded, seeds
from reference import condition, game, inner_value, new_game, solve


def plant(most):
    """Demand above 7 cannot be met. The cost falls with the demand, so ascent leads away from that."""
    m, block, inner = new_game()
    block.demand = pyo.Var(bounds=(0, most), initialize=1)
    inner.make = pyo.Var([1, 2], bounds=(0, None))
    inner.meet = pyo.Constraint(expr=inner.make[1] + inner.make[2] >= block.demand)
    inner.room = pyo.Constraint([1, 2], rule=lambda b, k: b.make[k] <= 2 + k)
    inner.loose = pyo.Constraint(expr=inner.make[1] - inner.make[2] <= 50)
    inner.cost = pyo.Objective(expr=inner.make[1] + inner.make[2] - 5 * block.demand)
    return m


@pytest.mark.parametrize("search", ["local", "multistart", "global"])
def test_it_returns_such_an_x_with_the_rows_that_conflict(search):
    if search == "global":
        pytest.importorskip("pyscipopt")
    m = plant(7.5)
    results = solve(m, inner_infeasible="win", search=search)
    assert (condition(results), results.problem.lower_bound) == ("unbounded", math.inf)
    assert 7 < m.game.demand.value == results.solver.infeasible_x["game.demand"] <= 7.5
    assert results.solver.conflict == ["game.inner.meet", "game.inner.room[1]", "game.inner.room[2]"]


def test_by_default_such_an_x_is_forbidden():
    assert solve(plant(7.5)).problem.lower_bound == pytest.approx(0)


def test_only_a_proof_rules_a_win_out(scip):
    local, proved = (solve(plant(7), inner_infeasible="win", search=search) for search in ("local", "global"))
    assert (condition(local), condition(proved)) == ("locallyOptimal", "optimal")
    assert "there may be one" in local.solver.message
    assert "No x in X makes the inner LP infeasible" in proved.solver.message


@seeded
@given(seeds)
def test_a_win_is_found_exactly_when_enumeration_finds_one(scip, seed):
    data = random_data(seed, ["costs", "sides"], boxed=True)
    m = build(data)
    results = solve(m, inner_infeasible="win")
    if None in values_on_lattice(build(data)).values():
        assert (condition(results), inner_value(m.game.inner)) == ("unbounded", None)
        for row in m.game.inner.rows.values():
            if row.name not in results.solver.conflict:
                row.deactivate()
        assert inner_value(m.game.inner) is None
    else:
        assert condition(results) == "optimal"
        assert pyo.value(m.game.inner.cost) == pytest.approx(best_on_lattice(build(data)), abs=1e-5)


def test_the_local_search_climbs_to_a_win_that_no_start_shows():
    m = game(lambda x, y: y[0], lambda x, y: [y[0] >= 1.001 - (x[0] - 0.4321) ** 2], start=[3], x_bounds=(-9, 9))
    assert (condition(solve(m, inner_infeasible="win")), inner_value(m.game.inner)) == ("unbounded", None)


def test_with_x_only_in_the_costs_there_is_no_win_to_find():
    results = solve(game(lambda x, y: x[0] * y[0], x_bounds=(-1, 1), y_bounds=[(1, 2)]), inner_infeasible="win")
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(1))


#: Rows in two y within [0, 3], with the bounds of x. One y meets them at every x if e = 0, and none does if e > 0.
STEADY = {
    "side": (lambda x, y, e: [y[0] + y[1] >= x + e], (0, 6)),
    "both sides": (lambda x, y, e: [(x, y[0] + y[1], x + 2 - e)], (0, 2)),
    "matrix": (lambda x, y, e: [x * y[0] + y[1] >= 6 + e], (1, 5)),
    "nonlinear term": (lambda x, y, e: [y[0] + y[1] >= 6 + e - x**2], (-1, 2)),
    "unbounded x": (lambda x, y, e: [x * (y[0] - 1) + y[1] >= 0, y[0] >= 1 + e], (None, None)),
    "tiny factor on an unbounded x": (lambda x, y, e: [y[0] + y[1] >= 1e-8 * e * x], (0, None)),
    "tiny factor on a wide range": (lambda x, y, e: [y[0] + y[1] >= 5.995 + 1e-8 * e * x], (0, 1e8)),
}


@pytest.mark.parametrize("name", STEADY)
def test_one_y_rules_a_win_out_only_if_it_serves_all_over_the_box(name):
    write, bounds = STEADY[name]

    def shown(e):
        m = game(lambda x, y: y[0], lambda x, y: write(x[0], y, e), x_bounds=bounds, y_bounds=[(0, 3)] * 2)
        return is_always_feasible(read(m).program, Clock())

    assert (shown(0), shown(0.006)) == (True, False)


def test_a_win_is_not_ruled_out_where_a_clear_violation_cannot_be_confirmed(monkeypatch):
    monkeypatch.setattr(conflict, "win_at", lambda *_: None)  # as if the engine had failed at that x
    m = plant(8)
    m.game.demand.domain = pyo.Integers
    results = solve(m, inner_infeasible="win")
    assert (condition(results), results.problem.upper_bound) == ("locallyOptimal", math.inf)
