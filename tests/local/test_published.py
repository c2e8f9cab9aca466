import pyomo.environ as pyo
import pytest

from published import CONVEX, OTHERS, thesis
from reference import check_answer, solve

PROBLEMS = CONVEX | OTHERS


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_method_reaches_the_published_optimum(name):
    build, optimum = PROBLEMS[name]
    m = build()
    pyo.assert_optimal_termination(solve(m))
    check_answer(m, optimum)


def test_the_thesis_problem_takes_fewer_iterations_than_the_thesis():
    m = thesis()
    results = solve(m)
    assert abs(pyo.value(m.game.inner.cost)) <= 1e-8
    assert results.solver.iterations < 14
