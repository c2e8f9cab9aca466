"""A project's multipliers are a flow, which the dual's own rows bound."""

from itertools import combinations, pairwise

import pyomo.environ as pyo
import pytest

from pyomo_maximin._proofs.methods import dual_milp
from pyomo_maximin._single_level import forms
from reference import condition, new_game, solve

LENGTHS, PATHS = [4, 9, 3, 7, 5, 2], [(0, 1, 5), (0, 2, 3, 5), (0, 2, 4, 5)]


def test_delays_to_a_project(only):
    m, game, inner = new_game()
    late = game.late = pyo.Var(range(6), domain=pyo.Binary)
    game.few = pyo.Constraint(expr=sum(late.values()) <= 2)
    inner.end = pyo.Var(range(6), bounds=lambda _, t: (LENGTHS[t], None))
    inner.order = pyo.ConstraintList()
    for first, then in {pair for path in PATHS for pair in pairwise(path)}:
        inner.order.add(inner.end[then] >= inner.end[first] + LENGTHS[then] * (1 + late[then]))
    inner.cost = pyo.Objective(expr=inner.end[5])
    with only(dual_milp) as patch:
        patch.setattr(forms, "PATIENCE", 1e-9)  # no time for an affine rule
        assert condition(solve(m)) == "optimal"
    hits = combinations(range(1, 6), 2)
    best = max(sum(LENGTHS[t] * (1 + (t in hit)) for t in path) for hit in hits for path in PATHS)
    assert pyo.value(inner.cost) == pytest.approx(best)
