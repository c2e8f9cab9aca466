"""Screening on large LPs, under a threshold without an interior, and on rows that x opens or closes."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from attacks import TRAITS, Attack, close, dot, ring_grid
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._proofs.methods import enumeration
from pyomo_maximin._proofs.screening import centre, steps
from pyomo_maximin._proofs.screening.bands import with_bands_as_equations
from pyomo_maximin._proofs.screening.certificates import Certificates
from pyomo_maximin._proofs.screening.rows import ParametricRows
from pyomo_maximin._reading.model import read_game
from pyomo_maximin._run.clock import Clock
from reference import condition, game, new_game, solve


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


def ring(buses, lost, limit, *, big_m):
    """Loads of very different sizes on a ring with chords, fed from every fourth bus."""
    rng = np.random.default_rng(0)
    lines = [(b, (b + step) % buses) for step in (1, 3) for b in range(0, buses, step)]
    load, susceptance = (10 ** rng.uniform(-2, 1.5, buses)).tolist(), rng.integers(300, 900, len(lines)).tolist()
    m, outer, lp = new_game()
    x = outer.x = pyo.Var(range(len(lines)), domain=pyo.Binary)
    outer.few = pyo.Constraint(expr=sum(x.values()) <= lost)
    lp.output = pyo.Var(range(buses), bounds=lambda _, b: (0, 90 * (b % 4 == 0)))
    lp.shed, lp.angle = pyo.Var(range(buses), bounds=lambda _, b: (0, load[b])), pyo.Var(range(buses))
    lp.flow, lp.rows = (
        pyo.Var(range(len(lines)), bounds=(None, None) if big_m else (-limit, limit)),
        pyo.ConstraintList(),
    )
    for a, (i, j) in enumerate(lines):
        pushed = susceptance[a] * (lp.angle[i] - lp.angle[j])
        for factor in (1, -3) if big_m else ():
            lp.rows.add(factor * lp.flow[a] <= abs(factor) * limit * (1 - x[a]))
            lp.rows.add(abs(factor) * 5000 * x[a] >= factor * (lp.flow[a] - pushed))
        if not big_m:
            lp.rows.add(lp.flow[a] == (1 - x[a]) * pushed)
    for b in range(buses):
        imported = dot([(j == b) - (i == b) for i, j in lines], lp.flow.values())
        lp.rows.add(lp.output[b] + lp.shed[b] + imported == load[b])
    lp.cost = pyo.Objective(expr=sum(lp.shed.values()))
    return m


def test_a_grid_that_survives_every_outage_is_screened(only):
    """The ring stays connected, and no line can be full. So the threshold leaves no room for any load to be shed."""
    with only(enumeration):
        results = solve(ring(90, 1, 2000, big_m=False))
    assert (condition(results), results.problem.lower_bound) == ("optimal", close(0))
    assert results.solver.lp_solves < 120 / 3


def test_a_grid_with_big_m_rows_is_screened(only):
    program = read_game(ring(21, 2, 25, big_m=False), "A test").program
    oracle, pairs = Oracle(program.terms, program.inner, Clock()), itertools.combinations(range(29), 2)
    values = [oracle.at(1.0 * np.isin(np.arange(28), pair)).value for pair in pairs]
    with only(enumeration):
        results = solve(ring(21, 2, 25, big_m=True))
    assert (condition(results), results.problem.lower_bound) == ("optimal", close(max(values)))
    assert results.solver.lp_solves < len(values) / 3


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("crossing", [False, True])
def test_a_band_as_an_equation_has_the_same_values(seed, crossing):
    """Where the two sides cross at some x, the follower is infeasible there, and no share could say so."""
    rng = np.random.default_rng(seed)
    a, cost, drift = rng.integers(1, 5, (3, 2)) * rng.choice([-1, 1], (3, 2))
    low, high = (10.0 ** rng.integers(-2, 3, 2)).tolist()

    def rows(x, y):
        body, width = dot(a, y.values()) + dot(drift, x.values()) + 2, 3 * x[0] + 1 - x[1] - 0.5 * crossing
        return [low * body >= 0, high * body <= high * width if seed % 2 else -high * body >= -high * width]

    m = game(lambda x, y: dot(cost, y.values()), rows, start=[0, 0], x_bounds=(0, 1), y_bounds=[(-9, 9)] * 2)
    program = read_game(m, "A test").program
    inner = with_bands_as_equations(program)
    assert len(inner.row_lower) == 1 + crossing
    for x in np.array(list(itertools.product([0.0, 1.0], repeat=2))):
        before, after = (Oracle(program.terms, lp, Clock()).at(x).value for lp in (program.inner, inner))
        assert after == close(before)


@pytest.mark.parametrize("seed", range(10))
def test_no_point_above_the_threshold_is_cleared(monkeypatch, seed):
    """A threshold just below the base's value leaves a centre that is out of bounds."""
    for name, setting in {"_GROUP": 1, "_FEWEST_GROUPS": 1, "_DOUBTFUL": 1.0}.items():
        monkeypatch.setattr(steps, name, setting)
    places = [["sides"], ["matrix"], ["costs", "sides", "matrix"]][seed % 3]
    program = read_game(Attack(seed, places, TRAITS[seed % 5], n=4).model(), "A test").program
    xs, oracle = np.array(list(itertools.product([0.0, 1.0], repeat=4))), Oracle(program.terms, program.inner, Clock())
    values = np.array([point.value if point.solved else np.inf for point in map(oracle.at, xs)])
    for threshold in np.unique(values[np.isfinite(values)])[::3].tolist() + [values[0]] * int(values[0] < np.inf):
        certificates = Certificates.around(ParametricRows(program.inner), np.eye(1, 5)[0], threshold - 1e-5, Clock())
        if certificates is not None:
            cleared = certificates.excess(sparse.csr_array(np.pad(xs, ((0, 0), (1, 0))))) == 0
            assert (values[cleared] < threshold).all()


def test_tiny_costs_are_not_lost_in_the_tolerance(outages):
    program, changes, values = outages
    rows = ParametricRows(replace(program.inner, cost=1e-13 * program.inner.cost))
    threshold, corner = np.quantile(values, 0.9) + 0.5, np.eye(1, program.terms.size)[0]
    cleared = Certificates.around(rows, corner, 1e-13 * threshold, Clock()).excess(changes) == 0
    assert values.max() > threshold >= values[cleared].max(initial=0)
