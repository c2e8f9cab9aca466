"""Integer outer variables, against enumeration."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from attacks import ring_grid
from enumeration import best_on_lattice, build, random_data, values_on_lattice
from random_games import seeded, seeds
from reference import POSITIVE, check_answer, condition, game, inner_value, new_game, solve

scales = st.sampled_from([1, 1e5, 1e-5])


def check_against_enumeration(data, scale):
    best, m = best_on_lattice(build(data)), build(data, scale)
    results = solve(m, time_limit=60)
    assert condition(results) == ("infeasible" if best is None else "unbounded" if math.isinf(best) else "optimal")
    if condition(results) == "optimal":
        found = (
            pyo.value(m.game.inner.cost),
            inner_value(m.game.inner),
            results.problem.lower_bound,
            results.problem.upper_bound,
        )
        assert np.array(found) / scale == pytest.approx(best, rel=2e-6, abs=2e-6)
        assert all(isinstance(var.value, int) for var in m.game.x.values())


@seeded
@given(seeds, scales)
def test_x_in_the_costs_equals_enumeration(seed, scale):
    check_against_enumeration(random_data(seed, ["costs"]), scale)


@seeded
@given(seeds, st.sampled_from([("sides",), ("costs", "sides", "matrix")]), scales)
@example(49, ("sides",), 1e5)  # these three have unbounded relaxations, on which SCIP loops or errs
@example(746, ("sides",), 1e-5)
@example(861, ("sides",), 1)
def test_x_in_the_rows_equals_enumeration(scip, seed, places, scale):
    check_against_enumeration(random_data(seed, places), scale)


@seeded
@given(seeds)
def test_mixed_x_is_at_least_as_good_as_a_fine_grid(scip, seed):
    data = random_data(seed, ["costs", "sides"], boxed=True)
    data.integer[0] = False
    m = build(data)
    results = solve(m, search="global", time_limit=60)
    grid = [value for value in values_on_lattice(build(data), parts=4).values() if value is not None]
    assert condition(results) == "optimal" or (condition(results) == "infeasible" and not grid)
    if grid:
        check_answer(m, pyo.value(m.game.inner.cost))
        assert data.sense * pyo.value(m.game.inner.cost) >= max(data.sense * value for value in grid) - 1e-5


ARCS = {("s", "a"): 7, ("s", "b"): 4, ("a", "b"): 2, ("a", "t"): 3, ("b", "t"): 8, ("s", "t"): 1}


def network(kind):
    m, block, inner = new_game()
    cut = block.x = pyo.Var(list(ARCS), domain=pyo.Binary)
    block.budget = pyo.Constraint(expr=sum(cut.values()) <= 1)
    flow = inner.flow = pyo.Var(list(ARCS), bounds=(0, None))
    out = {node: sum(flow[a] * ((a[0] == node) - (a[1] == node)) for a in ARCS) for node in "sab"}
    inner.balance = pyo.Constraint(["a", "b"], rule=lambda _, node: out[node] == 0)
    if kind == "path":
        inner.one = pyo.Constraint(expr=out["s"] == 1)
        inner.cost = pyo.Objective(expr=sum((ARCS[a] + 20 * cut[a]) * flow[a] for a in ARCS))
    else:
        inner.room = pyo.Constraint(list(ARCS), rule=lambda _, *a: flow[a] <= ARCS[a] * (1 - cut[a]))
        inner.cost = pyo.Objective(expr=out["s"], sense=pyo.maximize)
    return m


@pytest.mark.parametrize(("kind", "value"), [("path", 10), ("flow", 4)])
def test_interdiction_needs_neither_scip_nor_an_option(no_scip, kind, value):
    m = network(kind)
    results = solve(m)
    assert (condition(results), results.solver.dual_bound) == ("optimal", None)
    check_answer(m, value)


def steep_multiplier():
    """min y0 + y1 subject to two nearly parallel rows. With x = 1 the multipliers reach 200."""
    m = game(
        lambda x, y: y[0] + y[1] - x[0],
        lambda x, y: [y[0] - y[1] >= x[0], 1.01 * y[1] - y[0] >= 0, y[0] + y[1] >= -5],
        x_bounds=(0, 1),
        y_bounds=[(-1000, 1000)] * 2,
    )
    m.game.x.domain = pyo.Binary
    return m


def test_without_a_bound_or_scip_the_error_gives_both_ways_out(no_scip):
    m = ring_grid(40, 12)  # far too many attacks to enumerate
    with pytest.raises(ImportError, match=r"dual_bound=.*pip install"):
        solve(m)
    assert m.game.x[0].value is None


def test_a_users_bound_replaces_scip_and_the_result_says_that_it_rests_on_it(no_scip):
    m = steep_multiplier()
    results = solve(m, dual_bound=500)
    assert (condition(results), results.solver.dual_bound) == ("optimal", 500)
    assert "provided that dual_bound=500" in results.solver.message
    check_answer(m, 200)


def test_a_bound_that_is_seen_to_be_wrong_is_reported():
    results = solve(steep_multiplier(), dual_bound=10)
    assert condition(results) == "solverFailure"
    assert "dual_bound=10 is wrong" in results.solver.message
    assert results.problem.upper_bound == math.inf


def test_a_model_that_is_nonlinear_in_integers(scip):
    m = game(
        lambda x, y: y[0] - (x[0] - 2.4) ** 2, lambda x, y: [y[0] >= x[0] / 2], x_bounds=(-9, 9), y_bounds=POSITIVE
    )
    m.game.x.domain = pyo.Integers
    assert condition(solve(m)) == "optimal"
    check_answer(m, 1.5 - 0.36)


def test_an_unbounded_integer_is_reported():
    m = game(lambda x, y: x[0] * y[0], y_bounds=[(1, 2)])
    m.game.x.domain = pyo.Integers
    assert condition(solve(m)) == "unbounded"


def test_nothing_is_rounded():
    m = game(lambda x, y: x[0] * y[0], outer=lambda x: [2 * x[0] == 1])
    m.game.x.domain = pyo.Integers
    assert (condition(solve(m)), m.game.x[0].value) == ("infeasible", None)


@pytest.mark.parametrize("size", [1e4, 1e6, 1e8])
def test_a_large_coefficient_on_a_binary_does_not_slip_through_the_tolerances(no_scip, size):
    m = network("flow")
    for arc, row in m.game.inner.room.items():
        capacity = size if arc[0] == "s" and arc[1] != "t" else ARCS[arc]
        row.set_value(m.game.inner.flow[arc] <= capacity * (1 - m.game.x[arc]))
    assert condition(solve(m)) == "optimal"
    check_answer(m, 4)
