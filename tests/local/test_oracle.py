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
