"""An integer follower's points are cleared by any cheap y, and large LPs are screened in bounded memory."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from attacks import Attack, close, dot, ring_grid
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._proofs.integer.clearing import Clearing
from pyomo_maximin._proofs.methods import enumeration
from pyomo_maximin._proofs.screening import centre, steps
from pyomo_maximin._proofs.screening.certificates import Certificates
from pyomo_maximin._proofs.screening.rows import ParametricRows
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


@pytest.fixture(scope="module")
def outages():
    """A grid, its pairs of outages as changes to t, and their values."""
    program = read_game(ring_grid(14, 2), "A test").program
    n, oracle = program.terms.n, Oracle(program.terms, program.inner, Clock())
    xs = np.array([np.isin(np.arange(n), pair) for pair in itertools.combinations(range(n), 2)], float)
    return program, sparse.csr_array(np.pad(xs, ((0, 0), (1, 0)))), np.array([oracle.at(x).value for x in xs])


@pytest.mark.parametrize(
    "settings",
    [
        [(steps, "_STORED", 0), (steps, "_FEWEST", 35)],
        [(steps, "_GROUP", 3), (steps, "_DOUBTFUL", 1.0)],
        [(centre, "_DENSE", 5)],
    ],
    ids=["little memory", "by groups", "dense rows apart"],
)
def test_the_ways_of_large_lps_clear_the_same_points(outages, monkeypatch, settings):
    program, changes, values = outages
    threshold, corner = np.quantile(values, 0.9) + 0.5, np.eye(1, program.terms.size)[0]

    def cleared():
        return Certificates.around(ParametricRows(program.inner), corner, threshold, Clock()).excess(changes) == 0

    plainly = cleared()
    for setting in settings:
        monkeypatch.setattr(*setting)
    found = cleared()
    assert (values[found | plainly] <= threshold).all()
    assert found.mean() > 0.7 and (found != plainly).mean() < 0.03
