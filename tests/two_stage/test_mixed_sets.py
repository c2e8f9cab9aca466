"""Plans against an X that has both integer and continuous variables."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_maximin import FirstStageBlock
from pyomo_maximin._two_stage import opponent
from reference import condition, new_game, solve

DEPOTS, TOWNS = range(3), range(4)


class Relief:
    """Stock is placed. Then depots lose halves of theirs, two halves in all, and some demands rise."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.freight, self.need = random.integers(1, 9, (3, 4)).tolist(), random.integers(5, 20, 4).tolist()
        self.in_the_matrix, self.may_fall_short = seed % 2, seed % 4 < 2

    def ship(self, lp, stock, halves, rise):
        """Returns the cost."""
        lp.send = pyo.Var(DEPOTS, TOWNS, bounds=(0, 200))
        lp.short = pyo.Var(TOWNS, bounds=(0, None if self.may_fall_short else 0))
        lp.rows = pyo.ConstraintList()
        for d in DEPOTS:
            if self.in_the_matrix:
                lp.rows.add((1 + halves[d]) * sum(lp.send[d, :]) <= stock[d])
            else:
                lp.rows.add(sum(lp.send[d, :]) <= stock[d] * (1 - halves[d] / 2))
        for t in TOWNS:
            lp.rows.add(sum(lp.send[:, t]) + lp.short[t] >= self.need[t] * (1 + rise[t]))
        return sum(self.freight[d][t] * lp.send[d, t] for d, t in lp.send) + 30 * sum(lp.short.values())

    def model(self):
        m, game, lp = new_game()
        m.plan = FirstStageBlock()
        m.plan.stock = pyo.Var(DEPOTS, bounds=(0, 200))
        game.halves, game.rise = pyo.Var(DEPOTS, domain=pyo.Integers, bounds=(0, 2)), pyo.Var(TOWNS, bounds=(0, 1))
        game.few = pyo.Constraint(expr=sum(game.halves.values()) <= 2)
        game.budget = pyo.Constraint(expr=sum(game.rise.values()) <= 1)
        lp.cost = pyo.Objective(expr=self.ship(lp, m.plan.stock, game.halves, game.rise))
        m.total = pyo.Objective(expr=3 * sum(m.plan.stock.values()) + lp.cost)
        return m

    def optimum(self):
        """One LP, with a copy of y for each vertex."""
        m = pyo.ConcreteModel()
        m.stock, m.worst, m.case = pyo.Var(DEPOTS, bounds=(0, 200)), pyo.Var(), pyo.Block(pyo.Any)
        losses = [halves for halves in itertools.product(range(3), repeat=3) if sum(halves) <= 2]
        for k, (halves, rise) in enumerate(itertools.product(losses, np.eye(4).tolist())):
            m.case[k].cost = pyo.Constraint(expr=m.worst >= self.ship(m.case[k], m.stock, halves, rise))
        m.total = pyo.Objective(expr=3 * sum(m.stock.values()) + m.worst)
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
        return pyo.value(m.total)


@pytest.mark.parametrize("seed", range(8))
def test_ascent_among_whole_vertices_leads_to_the_best_plan(scip, monkeypatch, seed):
    monkeypatch.setattr(opponent, "_local_runs", lambda *_: pytest.fail("Phi is convex in the continuous x"))
    relief = Relief(seed)
    m = relief.model()
    results = solve(m)
    assert (condition(results), pyo.value(m.total)) == ("optimal", pytest.approx(relief.optimum(), rel=1e-6))
    for scenario in results.solver.scenarios:
        halves = [scenario[f"game.halves[{d}]"] for d in DEPOTS]
        assert set(halves) <= {0, 1, 2} and sum(halves) <= 2
