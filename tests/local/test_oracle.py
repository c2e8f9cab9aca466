"""The oracle's answers do not depend on how an engine stops, or on what was solved before."""

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_maximin._engines.highs.lp import Highs, Solution
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.point import State
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.clock import Clock
from reference import game


def oracle_of(m):
    program = read(m).program
    return Oracle(program.terms, program.inner, Clock())


def test_a_y_that_stopped_the_engine_is_not_taken_for_the_optimum(monkeypatch):
    """The engine stops at a y just below 3, which meets the target until it is rounded. The optimum is 1."""
    m = game(lambda x, y: y[0], lambda x, y: [y[0] >= x[0]], x_bounds=(0, 1), y_bounds=[(0, 5)])
    m.game.x.domain = m.game.inner.y.domain = pyo.Integers
    exact, early = Highs.solve, Solution(State.OPTIMAL, np.array([3 - 5e-10]), np.zeros(1))
    monkeypatch.setattr(Highs, "solve", lambda self, target: early if target >= early.values[0] else exact(self))
    assert oracle_of(m).at(np.ones(1), target=3 - 2e-10).value == pytest.approx(1)


def test_a_run_of_quadratic_problems_that_differ_in_their_sides_matrix_and_weights():
    """min w (y0**2 + y1**2) subject to a y0 + y1 >= b and 0 <= y <= 1, whose closed form has three cases."""
    m = game(
        lambda x, y: x[0] * (y[0] ** 2 + y[1] ** 2),
        lambda x, y: [x[1] * y[0] + y[1] >= x[2]],
        start=(1, 1, 1),
        x_bounds=(-5, 5),
        y_bounds=[(0, 1)] * 2,
    )
    m.game.x[0].setlb(1)
    oracle = oracle_of(m)
    for w, a in (1, 2), (3, 2), (3, 4):
        for b in [-1, a + 0.5, 1, a + 2] * 3:
            point = oracle.at(np.array([w, a, b], float))
            y0 = np.clip(a * b / (a * a + 1), 0, 1)
            value = w * (y0**2 + max(b - a * y0, 0) ** 2) if b <= a + 1 else -np.inf
            assert point.value == pytest.approx(value, abs=1e-12)
