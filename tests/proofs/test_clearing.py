"""An integer follower's points are cleared by any cheap y."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from attacks import Attack, close, dot
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._proofs.integer.clearing import Clearing
from pyomo_maximin._proofs.methods import enumeration
from pyomo_maximin._proofs.screening.candidates import Candidates
from pyomo_maximin._proofs.screening.cover import Cover
from pyomo_maximin._reading.model import read_game
from pyomo_maximin._run.clock import Clock
from reference import condition, new_game, solve


@pytest.mark.parametrize("seed", range(6))
def test_a_reply_is_feasible_and_cheap_or_else_optimal(seed):
    attack = Attack(seed, ["costs", "sides", "matrix"], ["plain", "infeasible", "scaled"][seed % 3], n=4, whole=0.6)
    attack.integer[0] = True
    program = read_game(attack.model(), "A test").program
    clearing, inner = Clearing(program, Clock()), program.inner
    for x, margin in zip(attack.points()[:8], itertools.cycle([-1, 0.5, 30])):
        exact = attack.phi(x)
        point = clearing.at(1.0 * x, (exact or 0) + margin)
        assert point.solved == (exact is not None)
        if point.solved:
            body = point.matrix @ point.y + inner.shift @ point.terms.t
            assert (inner.row_lower - 1e-7 <= body).all() and (body <= inner.row_upper + 1e-7).all()
            assert (point.y[inner.integer] % 1 == 0).all()
            assert exact - 1e-6 <= point.value <= exact + max(margin, 0) + 1e-6


def plants(seed, count, lost):
    """Plants with a least output and a charge meet a load, or shed it. Returns the game and its values, worst first."""
    rng = np.random.default_rng(seed)
    size, price, charge = rng.integers([[20], [10], [50]], [[60], [30], [200]], (3, count))
    price, load = np.sort(price), int(0.6 * size.sum())
    m, outer, inner = new_game()
    x = outer.x = pyo.Var(range(count), domain=pyo.Binary)
    outer.few = pyo.Constraint(expr=sum(x.values()) <= lost)
    inner.on, inner.made = pyo.Var(range(count), domain=pyo.Binary), pyo.Var(range(count), bounds=(0, None))
    inner.shed, inner.rows = pyo.Var(bounds=(0, None)), pyo.ConstraintList()
    for g, most in enumerate(size.tolist()):
        made, on = inner.made[g], inner.on[g]
        for row in made <= most * on, made >= 5 * on, made <= most * (1 - x[g]):
            inner.rows.add(row)
    inner.rows.add(sum(inner.made.values()) + inner.shed == load)
    running = dot(price, inner.made.values()) + dot(charge, inner.on.values())
    inner.cost = pyo.Objective(expr=running + 100 * inner.shed)
    ons = np.array(list(itertools.product([0, 1], repeat=count)))
    spare = ons * (size - 5)  # beyond the least outputs, the load is met in the order of the prices
    made = 5 * ons + np.clip((load - 5 * ons.sum(axis=1))[:, None] - spare.cumsum(axis=1) + spare, 0, spare)
    costs = made @ price + ons @ charge + 100 * (load - made.sum(axis=1))
    return m, sorted((costs[ons @ x == 0].min() for x in ons[ons.sum(axis=1) <= lost]), reverse=True)


@pytest.mark.parametrize(("seed", "keep"), [(0, 1), (1, 1), (2, 3)])
def test_outages_of_committed_plants_need_few_milps(only, seed, keep):
    (m, values), at, milps = plants(seed, 10, 3), Oracle.at, []

    def counted(oracle, *arguments):
        milps.append(oracle.inner.integer is not None)
        return at(oracle, *arguments)

    with only(enumeration) as patch:
        patch.setattr(Oracle, "at", counted)
        results = solve(m, keep=keep)
    found = [case["value"] for case in results.solver.worst_cases] if keep > 1 else [results.problem.lower_bound]
    assert (condition(results), found) == ("optimal", list(map(close, values[:keep])))
    assert 0 < sum(milps) < len(values) / 6


@pytest.mark.parametrize("seed", range(8))
def test_a_y_bounds_exactly_the_points_that_leave_it_feasible(seed):
    attack = Attack(seed, ["costs", "sides", "matrix"][: 2 + seed % 2], n=5, whole=1.0, top=1 + seed % 3 // 2)
    program = read_game(attack.model(), "A test").program
    candidates, inner = Candidates(program, program.outer.lower, program.outer.upper), program.inner
    moves = next(candidates.batches(1000))[0]
    cover = Cover(candidates, moves, np.arange(len(moves)), candidates.changes(moves, np.zeros(0, int))[0])
    y = Oracle(program.terms, inner, Clock()).at(candidates.x(moves[-1])).y
    cover.add(y)
    for bound, x in zip(cover.bounds, map(candidates.x, moves), strict=True):
        own = y * program.column_scale
        body = (attack.A + attack.T @ x) @ own + attack.B @ x
        feasible = (attack.low - 1e-9 <= body).all() and (body <= attack.high + 1e-9).all()
        assert bound == close(attack.q @ x + (attack.c + attack.C @ x) @ own if feasible else np.inf)
