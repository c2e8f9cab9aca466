"""Proofs stay true where an engine's numerics are strained."""

import math

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from enumeration import best_on_lattice, build, random_data
from pyomo_maximin._proofs import scip_turns
from pyomo_maximin._proofs.methods import spatial, vertex_list
from random_games import seeded, seeds
from reference import FREE, POSITIVE, condition, game, solve


@settings(seeded, max_examples=25)
@given(seeds, st.sampled_from([1e4, 1e7, 1e9]), st.sampled_from([("costs",), ("costs", "sides")]))
def test_idle_penalties_change_nothing(scip, seed, penalty, places):
    data = random_data(seed, places, boxed=True)
    best, m = best_on_lattice(build(data)), build(data)
    inner = m.game.inner
    inner.short = pyo.Var(range(60), bounds=(0, None))
    inner.spare = pyo.Constraint(expr=sum(inner.short.values()) + inner.y[0] >= -9)
    inner.cost.expr += data.sense * penalty * sum(inner.short.values())
    results = solve(m, inner_infeasible="forbidden")
    assert condition(results) == ("infeasible" if best is None else "optimal")
    if best is not None:
        assert pyo.value(inner.cost) == pytest.approx(best, abs=1e-6)
        assert results.solver.gap <= 1e-6


def test_the_inner_lp_tells_close_costs_apart_beside_huge_ones():
    costs = [1.002, 1.001, 1.003] + [1e11] * 200
    m = game(
        lambda x, y: sum(c * y[j] for j, c in enumerate(costs)) + 0.0015 * x[0] * y[1],
        lambda x, y: [sum(y.values()) >= 1],
        x_bounds=(0, 1),
        y_bounds=[(0, None)] * len(costs),
    )
    assert solve(m).problem.lower_bound == pytest.approx(1.002, rel=1e-9)


def of_x(function, bounds, start):
    return game(lambda x, y: y[0] + function(x[0]), start=[start], x_bounds=bounds)


@pytest.mark.parametrize(
    ("function", "bounds", "start", "best"),
    [
        (lambda x: pyo.tanh(x) + (x / 200 - 1) ** 2, (0, 600), 5, 5),
        (lambda x: 30 * x - pyo.log(x + 1e-14), (0, 1), 1, 14 * math.log(10)),
        (lambda x: 12 * x - pyo.log10(x + 1e-13), (0, 1), 1, 13),
        (lambda x: 900 * x + (x + 1e-12) ** -0.25, (0, 1), 1, 1000),
        (lambda x: pyo.log(x) - x, (0, 9), 5, -1),
        (lambda x: -1 / x - 4 * x, (0, 9), 5, -4),
        (lambda x: -(x**x), (0.1, 2), 1.5, -math.exp(-1 / math.e)),
    ],
)
def test_large_and_tiny_arguments_are_not_cut_off(scip, function, bounds, start, best):
    results = solve(of_x(function, bounds, start), search="global", time_limit=20)
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(best, rel=2e-6))


def test_a_proof_that_could_overflow_is_withheld(scip):
    m = of_x(lambda x: 1 / (1 + pyo.exp(x)) + (x / 300) ** 2, (-5, 600), -4)
    results = solve(m, search="global", time_limit=20)
    assert (condition(results), results.problem.upper_bound) == ("minStepLength", math.inf)
    assert "withheld" in results.solver.message
    assert results.problem.lower_bound == pytest.approx(4)


@pytest.mark.parametrize(
    "row",
    [
        {"rows": lambda x, y: [y[0] >= 2 - pyo.exp(x[0])]},
        {"rows": lambda x, y: [y[0] * pyo.exp(x[0]) >= 0.01]},
        {"outer": lambda x: [pyo.cosh(x[0]) + x[1] >= 2]},
        {"outer": lambda x: [x[0] ** 12 + x[0] * x[1] >= 2]},
    ],
)
def test_x_that_overflow_in_a_slack_row_are_not_ruled_out(scip, only, row):
    """The best x is 100, with the value 3600. Up to where the term overflows, the best is about 1600."""
    m = game(lambda x, y: y[0] + (x[0] - 40) ** 2, start=[1, 1], x_bounds=(0, 100), **row)
    with only(spatial):
        results = solve(m, search="global", time_limit=20)
    assert results.problem.upper_bound >= 3600
    assert "withheld" in results.solver.message


@pytest.mark.parametrize(
    ("model", "best"),
    [
        ({"cost": lambda x, y: y[0] + 2 * x[0] - pyo.exp(x[0])}, 2 * math.log(2) - 2),
        ({"cost": lambda x, y: y[0] + x[0], "outer": lambda x: [pyo.exp(x[0]) + x[0] <= 1 + math.e]}, 1),
        ({"cost": lambda x, y: y[0] + x[0], "rows": lambda x, y: [y[0] >= pyo.exp(x[0]) - 2]}, 1 + math.log(3)),
    ],
)
def test_x_that_overflow_may_be_ruled_out_by_the_objective_or_a_row(scip, only, model, best):
    with only(spatial):
        results = solve(game(**model, start=[0], x_bounds=(0, 50)), search="global", time_limit=20)
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(best, rel=1e-5))


@pytest.mark.parametrize(
    ("outer", "bounds"), [(lambda x: [x[0] + x[1] <= 2], (0, None)), (lambda x: [x[0] ** 2 + x[1] ** 2 <= 2], FREE[0])]
)
def test_rows_may_keep_x_from_overflowing(scip, only, outer, bounds):
    """Phi is the lesser of exp(x[0]) and exp(x[1]), so the best x is (1, 1)."""
    m = game(
        lambda x, y: sum(y[k] * pyo.exp(x[k]) for k in x),
        lambda x, y: [y[0] + y[1] == 1],
        outer,
        start=[0, 0],
        x_bounds=bounds,
        y_bounds=POSITIVE * 2,
    )
    with only(spatial):
        results = solve(m, search="global", time_limit=20)
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(math.e, rel=1e-5))


def test_a_bounded_objective_is_not_called_unbounded_for_outgrowing_its_ceiling(scip, only):
    m = game(
        lambda x, y: y[0] - x[0] ** 2,
        lambda x, y: [y[0] >= 1e5 * (x[0] - 1)],
        start=[0],
        x_bounds=(0, 2),
        y_bounds=POSITIVE,
    )
    with only(spatial) as patch:
        patch.setattr(scip_turns, "_MOST_LIFTS", 0)
        patch.setattr(scip_turns, "_HEADROOM", 4)
        patch.setattr(scip_turns, "has_ray", lambda *_: True)
        results = solve(m, search="global")
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(1e5 - 4))


def test_a_vertex_of_many_similar_rows_is_listed(only):
    """All five rows are active at the best x. Their determinant is 5e-16, and their condition number only 5e4."""
    m = game(
        lambda x, y: y[0],
        lambda x, y: [y[0] >= sum(x.values())],
        lambda x: [sum(x.values()) + 1e-4 * x[k] <= 1 for k in x],
        start=[0] * 5,
        x_bounds=(0, 1),
        y_bounds=POSITIVE,
    )
    with only(vertex_list):
        results = solve(m, search="global")
    assert (condition(results), results.problem.upper_bound) == ("optimal", pytest.approx(5 / 5.0001, rel=1e-9))


@pytest.mark.parametrize("name", ["sinh", "cosh", "tanh", "asinh", "acosh", "atanh"])
def test_a_hyperbolic_function_may_stand_in_a_row(scip, name):
    low = 1.1 if name == "acosh" else 0.1
    m = game(
        lambda x, y: y[0], lambda x, y: [y[0] >= getattr(pyo, name)(x[0])], x_bounds=(low, low + 0.5), y_bounds=[(0, 9)]
    )
    assert solve(m, search="global").problem.upper_bound == pytest.approx(getattr(math, name)(low + 0.5), rel=1e-5)


def test_a_product_of_two_sines_may_be_negative():
    m = game(
        lambda x, y: y[0] - x[0] ** 2 - x[1] ** 2,
        outer=lambda x: [pyo.sin(x[0]) * pyo.sin(x[1]) <= -0.25],
        start=[0, 0],
    )
    assert solve(m).problem.lower_bound == pytest.approx(-2 * (math.pi / 6) ** 2, rel=1e-5)
