"""The chords' box must hold a feasible y at every x that has one."""

from functools import partial

import pyomo.environ as pyo
import pytest

from pyomo_maximin._proofs import table
from pyomo_maximin._proofs.methods import chords
from reference import FREE, POSITIVE, condition, game, solve


@pytest.mark.parametrize("sign", [1, -1])
def test_an_x_that_needs_a_y_just_outside_the_first_box_is_not_lost(monkeypatch, sign):
    """The start has y[0] = 0, so the first box ends at 1. The best x forces y[0] beyond that by a rounding error."""
    monkeypatch.setattr(table, "PLUGINS", [partial(chords.plan, plugins=table.PLUGINS)])
    m = game(
        lambda x, y: y[0] ** 2 + y[1],
        lambda x, y: [sign * y[0] + y[1] >= 1.000001 * x[0], y[1] <= x[1]],
        lambda x: [x[0] + x[1] <= 1],
        start=[0, 0],
        y_bounds=FREE + POSITIVE,
    )
    m.game.x.domain = pyo.Binary
    results = solve(m)
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(1.000001**2))
