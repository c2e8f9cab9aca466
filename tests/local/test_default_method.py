"""The default method on small problems whose optima have closed forms."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from published import CONVEX
from pyomo_maximin._engines import piqp as qp
from pyomo_maximin._local.default import ridge_model
from reference import FREE, POSITIVE, check_answer, condition, game, inner_value, new_game, solve

SOLVABLE = {
    "valley": (lambda: game(lambda x, y: y[0], lambda x, y: [y[0] >= x[0]], start=[0], x_bounds=(-1, 1)), 1),
    "valley to the left": (
        lambda: game(
            lambda x, y: y[0], lambda x, y: [y[0] >= -x[0], y[0] >= 0], start=[0], x_bounds=(-1, 1), y_bounds=FREE
        ),
        1,
    ),
    "valley along a constraint": (
        lambda: game(
            lambda x, y: y[0],
            lambda x, y: [y[0] >= x[0] - x[1]],
            lambda x: [x[0] + x[1] == 0],
            start=[0, 0],
            x_bounds=(-1, 1),
            y_bounds=POSITIVE,
        ),
        2,
    ),
    "a minimum at the start": (lambda: game(lambda x, y: x[0] ** 2 + y[0], start=[0], x_bounds=(-2, 2)), 4),
    "a saddle on a curved ridge": (  # the ridge is x[1] = 2 x[0]^2 - 1, and the value on it x[0]^2 - 1
        lambda: game(
            lambda x, y: (x[1] - x[0] ** 2) * y[0] + (3 * x[0] ** 2 - x[1] - 2) * y[1],
            lambda x, y: [y[0] + y[1] == 1],
            start=[0, 0],
            x_bounds=(-2, 2),
            y_bounds=POSITIVE * 2,
        ),
        0.5,
    ),
    "an inflection at the start": (lambda: game(lambda x, y: x[0] ** 3 + y[0], start=[0], x_bounds=(-2, 2)), 8),
    "curvature from y's response alone": (
        lambda: game(lambda x, y: x[0] * y[0], lambda x, y: [y[0] >= 3 - x[0]], start=[0.1], y_bounds=((0, 9),)),
        2.25,
    ),
    "sliding along a straight edge": (
        lambda: game(
            lambda x, y: y[0] - (x[0] - 3) ** 2 - (x[1] - 1) ** 2,
            lambda x, y: [y[0] + x[0] + x[1] <= 2],
            start=[-4, 5],
        ),
        -2,
    ),
    "sliding along a curved edge": (
        lambda: game(lambda x, y: y[0] + x[0] + x[1], lambda x, y: [y[0] + x[0] ** 2 + x[1] ** 2 <= 1], start=[1, 0]),
        math.sqrt(2),
    ),
    "sliding along an edge made by the matrix": (  # feasible where x0 x1 >= 1
        lambda: game(
            lambda x, y: -x[0] - 4 * x[1],
            lambda x, y: [x[0] * y[0] >= 1, y[0] <= x[1]],
            start=[5, 5],
            x_bounds=(0, 9),
            y_bounds=POSITIVE,
        ),
        -4,
    ),
    "sliding along the edge of unboundedness": (
        lambda: game(lambda x, y: (1 - x[0] ** 2 - x[1] ** 2) * y[0] + x[0] + x[1], start=[0, -1], y_bounds=POSITIVE),
        math.sqrt(2),
    ),
    "a domain that is only a line": (
        lambda: game(
            lambda x, y: -((x[0] - 2) ** 2) - x[1] ** 2,
            lambda x, y: [y[0] == x[0], y[0] == x[1]],
            start=[0, 0],
            y_bounds=FREE,
        ),
        -2,
    ),
    "a range with x on both sides": (
        lambda: game(
            lambda x, y: y[0] - x[0] ** 2, lambda x, y: [pyo.inequality(4 * x[0], y[0], 3 + x[0])], y_bounds=FREE
        ),
        3,
    ),
    "a start outside X": (
        lambda: game(lambda x, y: x[0] + x[1] + y[0], outer=lambda x: [x[0] ** 2 + x[1] ** 2 == 2], start=[30, -7]),
        2,
    ),
    "a start where X's gradient vanishes": (
        lambda: game(lambda x, y: y[0] - x[0] ** 2, outer=lambda x: [x[0] ** 2 >= 4], start=[0]),
        -4,
    ),
    "a start with an infeasible LP": (
        lambda: game(lambda x, y: y[0] - x[0] ** 2, lambda x, y: [y[0] >= x[0] - 5], start=[1000]),
        0,
    ),
    "a start with an unbounded LP": (
        lambda: game(lambda x, y: (x[0] - 3) * y[0] - x[0] ** 2, start=[-50], y_bounds=POSITIVE),
        -9,
    ),
    "a start where logarithms are undefined": (
        lambda: game(lambda x, y: pyo.log(x[0] - 100) - x[0] + pyo.log(-x[1]) + x[1] + y[0], start=[None, None]),
        -102,
    ),
    "a start with an infinite slope": (
        lambda: game(lambda x, y: pyo.sqrt(x[0]) - x[0] + y[0], start=[0], x_bounds=(0, None)),
        0.25,
    ),
    "an optimum with an infinite slope": (
        lambda: game(lambda x, y: y[0] - pyo.sqrt(x[0]), start=[0.7], x_bounds=(0, 1)),
        0,
    ),
    "trials where the logarithm is undefined": (
        lambda: game(lambda x, y: pyo.log(x[0]) - 100 * x[0] + y[0], start=[5]),
        math.log(0.01) - 1,
    ),
    "trials that overflow": (
        lambda: game(lambda x, y: x[0] - pyo.exp(900 * x[0]) * (1 - y[0]), start=[-3]),
        -(math.log(900) + 1) / 900,
    ),
    "an optimum far from the start": (lambda: game(lambda x, y: y[0] - (x[0] / 1e4 - 1e3) ** 2, start=[0]), 0),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_it_reaches_the_optimum(name):
    build, optimum = SOLVABLE[name]
    m = build()
    results = solve(m)
    assert condition(results) == "locallyOptimal"
    assert results.solver.iterations <= 60
    check_answer(m, optimum)


def test_a_large_constant_does_not_stop_it_early():
    m = game(lambda x, y: 1e9 + y[0] - (x[0] - 2) ** 4 - (x[0] - 2) ** 2, start=[0])
    solve(m)
    assert m.game.x[0].value == pytest.approx(2, abs=1e-2)


def test_a_linear_game_is_proved_and_gives_both_strategies():
    m = game(
        lambda x, y: (3 * x[0] - x[1]) * y[0] + (x[1] - 2 * x[0]) * y[1],
        lambda x, y: [y[0] + y[1] == 1],
        lambda x: [x[0] + x[1] == 1],
        start=[None, None],
        x_bounds=(0, 1),
        y_bounds=POSITIVE * 2,
    )
    results = solve(m)
    assert condition(results) == "optimal"
    assert [results.problem.lower_bound, results.problem.upper_bound] == pytest.approx([1 / 7, 1 / 7])
    assert [m.game.x[0].value, m.game.inner.y[0].value] == pytest.approx([2 / 7, 3 / 7])


WITHOUT_OPTIMUM = {
    "X is empty": (lambda: game(lambda x, y: x[0] * y[0], outer=lambda x: [x[0] >= 2, x[0] <= 1]), "infeasible"),
    "X is empty and curved": (
        lambda: game(lambda x, y: x[0] * y[0], outer=lambda x: [x[0] ** 2 <= 1], x_bounds=(2, 3)),
        "infeasible",
    ),
    "bounds on x cross": (lambda: game(lambda x, y: x[0] * y[0], x_bounds=(2, 1)), "infeasible"),
    "bounds on y cross": (lambda: game(lambda x, y: x[0] * y[0], y_bounds=[(2, 1)]), "infeasible"),
    "the LP is never feasible": (
        lambda: game(lambda x, y: y[0], lambda x, y: [y[0] >= 2 + x[0] ** 2]),
        "infeasible",
    ),
    "a linear game's LP is never feasible": (
        lambda: game(lambda x, y: x[0] * y[0], lambda x, y: [y[0] >= 2]),
        "infeasible",
    ),
    "the LP is never bounded": (
        lambda: game(lambda x, y: -pyo.exp(x[0]) * y[0], x_bounds=(0, 1), y_bounds=POSITIVE),
        "unbounded",
    ),
    "a linear game is unbounded": (lambda: game(lambda x, y: x[0] * y[0], y_bounds=[(1, 2)]), "unbounded"),
    "the iterates diverge": (
        lambda: game(lambda x, y: y[0], lambda x, y: [y[0] >= x[0]], start=[1], y_bounds=POSITIVE),
        "unbounded",
    ),
}


@pytest.mark.parametrize("name", WITHOUT_OPTIMUM)
def test_a_problem_without_an_optimum_says_why(name):
    build, expected = WITHOUT_OPTIMUM[name]
    results = solve(build())
    assert condition(results) == expected
    assert not pyo.check_optimal_termination(results)


def test_infeasibility_that_is_not_proved_is_not_claimed():
    m = game(lambda x, y: x[0] * y[0], outer=lambda x: [pyo.sin(x[0]) + pyo.cos(x[0]) >= 1.9], start=[0.5])
    assert condition(solve(m)) == "noSolution"
    assert m.game.x[0].value == 0.5


def test_a_jump_is_a_stall_and_not_a_success():
    # y is forced to 0 for x < 0, so Phi rises toward 0 from the left and then drops to -1.
    m = game(lambda x, y: x[0] - y[0], lambda x, y: [x[0] * y[0] >= 0], start=[-0.7], x_bounds=(-1, 0.5))
    results = solve(m)
    assert not pyo.check_optimal_termination(results)
    assert results.problem.lower_bound == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", CONVEX)
def test_generating_columns_gives_the_same_optimum(name, monkeypatch):
    monkeypatch.setattr(ridge_model, "_WHOLE", 0)
    build, optimum = CONVEX[name]
    m = build()
    pyo.assert_optimal_termination(solve(m))
    check_answer(m, optimum)


@pytest.mark.parametrize("name", CONVEX)
def test_the_simplex_method_can_stand_in_for_the_qp_solver(name, monkeypatch):
    monkeypatch.setattr(qp, "_ITERATIONS", 1)
    build, optimum = CONVEX[name]
    m = build()
    pyo.assert_optimal_termination(solve(m))
    check_answer(m, optimum)


def test_thousands_of_outer_variables_stay_sparse():
    n = 3000
    m, block, inner = new_game()
    x = block.x = pyo.Var(range(n), initialize=0)
    y = inner.y = pyo.Var(range(n), bounds=(1, 2))
    pairs = sum((x[i] - x[i + 1]) ** 2 for i in range(0, n, 2))
    inner.cost = pyo.Objective(expr=sum(x[i] * y[i] - x[i] ** 2 for i in x) - pairs)
    pyo.assert_optimal_termination(solve(m))
    assert pyo.value(inner.cost) == pytest.approx(n / 4) == inner_value(inner)


def test_a_large_lp_whose_ridges_blur():
    # min over y of sum (x[k] - a[i]) y[i], with |y| <= 1, is minus the distance to the a: their median is best.
    points = np.random.default_rng(0).exponential(size=(2, 601))
    m, block, inner = new_game()
    x = block.x = pyo.Var([0, 1], initialize=5)
    y = inner.y = pyo.Var([0, 1], range(601))
    inner.rows = pyo.Constraint(y.index_set(), rule=lambda _, k, i: (-1, y[k, i], 1))
    block.disc = pyo.Constraint(expr=x[0] ** 2 + x[1] ** 2 <= 100)
    inner.cost = pyo.Objective(expr=sum((x[k] - float(points[k, i])) * y[k, i] for k, i in y))
    assert condition(solve(m)) == "locallyOptimal"
    assert [x[0].value, x[1].value] == pytest.approx(np.median(points, axis=1))


def test_a_qp_that_would_outlast_the_time_limit_is_cut_short(monkeypatch):
    monkeypatch.setattr(qp, "_QUICK", 0)
    build, optimum = CONVEX["cb2"]
    assert solve(build(), time_limit=1e6).problem.upper_bound == pytest.approx(optimum)
    monkeypatch.setattr(qp, "_affordable_iterations", lambda *_: 1)
    assert condition(solve(build(), time_limit=1e6)) == "maxTimeLimit"


def test_a_chain_of_hundreds_of_coupled_variables():
    n = 600
    m = game(
        lambda x, y: y[0] - sum((x[i] - 1) ** 2 for i in x) - sum((x[i] - x[i + 1]) ** 2 for i in range(n - 1)),
        start=np.linspace(-3, 3, n).tolist(),
    )
    assert condition(solve(m)) == "locallyOptimal"
    assert [var.value for var in m.game.x.values()] == pytest.approx([1] * n, abs=1e-4)
