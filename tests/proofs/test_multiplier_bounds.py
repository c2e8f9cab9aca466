"""Derived bounds on the multipliers: with them as prices, it never pays to break a row."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._proofs.methods import dual_milp
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level import forms
from pyomo_maximin._single_level.multiplier_bounds.commodities import commodity_bounds
from pyomo_maximin._single_level.multiplier_bounds.derive import multiplier_bounds
from pyomo_maximin._single_level.multiplier_bounds.gains import gain_bounds
from pyomo_maximin._single_level.multiplier_bounds.slack import slack_bounds
from random_games import seeded, seeds
from reference import condition, new_game, solve


def binaries(count, most):
    m, game, inner = new_game()
    game.x = pyo.Var(range(count), domain=pyo.Binary)
    game.few = pyo.Constraint(expr=sum(game.x.values()) <= most)
    inner.rows = pyo.ConstraintList()
    return m, game.x, inner


def leaky_network(rng):
    """Flow shrinks along each arc, and more where x is 1. Rows are equations or not, and are written either way."""
    m, x, lp = binaries(4, 2)
    arcs = [(v, v + 1) for v in range(5)] + [tuple(rng.choice(6, 2, replace=False)) for _ in range(7)]
    gain = [float(rng.uniform(0.4, 0.95)) * (1 - 0.7 * x[a % 4] * int(a % 3 > 0)) for a in range(len(arcs))]
    lp.flow, lp.out, equal = pyo.Var(range(len(arcs)), bounds=(0, None)), pyo.Var(bounds=(0, None)), rng.random() < 0.5
    for v in range(6):
        net = sum(
            lp.flow[a] * (int(arc[0] == v) - gain[a] * int(arc[1] == v)) for a, arc in enumerate(arcs)
        ) + lp.out * int(v == 5)
        body = float(rng.choice([1, -3]) if equal else 1) * (net - float(v < 2))
        lp.rows.add(body == 0 if equal else body <= 0)
    lp.cost = pyo.Objective(expr=lp.out - 0.01 * lp.flow[7], sense=pyo.maximize)
    return m


def storage(rng):
    """A store with losses ties the periods together, the plant ramps slowly, and nothing may be shed."""
    m, x, lp = binaries(5, 2)
    lp.make, lp.level = pyo.Var(range(5), bounds=(20, 90)), pyo.Var(range(5), bounds=(0, 30))
    lp.put, lp.take = pyo.Var(range(5), bounds=(0, 15)), pyo.Var(range(5), bounds=(0, 15))
    for h in range(5):
        lp.rows.add(lp.make[h] + lp.take[h] - lp.put[h] == int(rng.integers(45, 55)) + int(rng.integers(-9, 10)) * x[h])
        lp.rows.add(lp.level[h] == (lp.level[h - 1] if h else 15) + 0.9 * lp.put[h] - lp.take[h] / 0.9)
        lp.rows.add((-20, lp.make[h] - (lp.make[h - 1] if h else 50), 20))
    lp.cost = pyo.Objective(expr=sum(int(rng.integers(1, 9)) * lp.make[h] for h in range(5)))
    return m


def commodities(rng):
    """Three commodities of different bulk share the arcs.

    Each is paid for what it moves, or fined for what it does not.
    """
    m, x, lp = binaries(4, 2)
    arcs = [(v, (v + 1) % 5) for v in range(5)] + [tuple(rng.choice(5, 2, replace=False)) for _ in range(4)]
    lp.flow, lp.other = pyo.Var(range(3), range(9), bounds=(0, None)), pyo.Var(range(3), bounds=(0, None))
    cost, bulk, scale = 0, rng.choice([0.2, 1, 3], 3), float(rng.choice([1, 1e-4, 1e5]))
    for k in range(3):
        (source, sink), paid = rng.choice(5, 2, replace=False), rng.random() < 0.5
        moved = lp.other[k] if paid else 6 - lp.other[k]
        cost += (-1 if paid else 1) * int(rng.integers(1, 40)) * lp.other[k]
        cost += sum(int(rng.integers(-1, 3)) * lp.flow[k, a] for a in range(9))
        for v in range(5):
            net = sum(lp.flow[k, a] * (int(arc[0] == v) - int(arc[1] == v)) for a, arc in enumerate(arcs))
            lp.rows.add(int(rng.choice([1, -1])) * (net - moved * (int(v == source) - int(v == sink))) == 0)
    for a in range(9):
        spare = int(rng.integers(1, 5)) * (1 - x[a % 4]) - sum(float(bulk[k]) * lp.flow[k, a] for k in range(3))
        lp.rows.add(spare >= 0 if a % 2 else -2 * spare <= 0)
    lp.cost = pyo.Objective(expr=scale * cost)
    return m


@pytest.mark.parametrize("make", [leaky_network, storage, commodities])
@settings(seeded, max_examples=12)
@given(seeds)
def test_they_are_finite_and_some_optimal_multipliers_meet_them(make, seed):
    program = read(make(np.random.default_rng(seed))).program
    lp, outer = program.inner, program.outer
    low, high = multiplier_bounds(program, term_ranges(program.terms, outer.lower, outer.upper).values, Clock())
    assert np.isfinite(high - low)[lp.entered].all()
    for x in filter(lambda x: sum(x) <= 2, itertools.product([0, 1], repeat=len(outer.lower))):
        t, eye = np.append(1.0, x), np.eye(len(low))
        # Each row's body may be raised at the multiplier's upper bound, or lowered for its lower bound.
        matrix, cost = (
            np.hstack([lp.matrix(t).toarray(), -eye, eye, -eye]),
            np.concatenate([lp.cost @ t, 0 * eye[0], high, -low]),
        )
        bounds = [*zip(lp.lower, lp.upper, strict=True), *zip(lp.row_lower, lp.row_upper, strict=True)]
        prices = cost[len(bounds) :]
        values = [
            linprog(
                np.nan_to_num(cost, posinf=0),
                A_eq=matrix,
                b_eq=-lp.shift @ t,
                bounds=bounds + [(0, room * (p < np.inf)) for p in prices],
            ).fun
            for room in (0, 10)
        ]
        assert values[1] == pytest.approx(values[0], rel=1e-6, abs=1e-6)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_equation_whose_side_has_no_bounds_gets_no_bound_and_no_warning():
    m, game, lp = new_game()
    game.x, lp.y = pyo.Var(), pyo.Var(range(2), bounds=(0, 9))
    lp.meet, lp.cost = pyo.Constraint(expr=lp.y[0] + lp.y[1] == game.x), pyo.Objective(expr=lp.y[0] + 2 * lp.y[1])
    inner, ranges = read(m).program.inner, (np.array([1, -np.inf]), np.array([1, np.inf]))
    low, high = gain_bounds(inner, *(image(part, ranges) for part in (inner.cost, inner.entries, inner.shift)))
    assert (low[0], high[0]) == (-np.inf, np.inf)


def spillways():
    """Dam i must pass 5 + i. Spilling is free until x blocks it, and then 2 units cost 1 each, and the others 2.

    The worst case blocks the last two dams, for 20 + 22. The attacker's rewards, 2.3 there, favour the first dams.
    """
    m, x, lp = binaries(8, 2)
    lp.spill, lp.cheap, lp.dear = (pyo.Var(range(8), bounds=(0, most)) for most in (None, 2, 20))
    for i in range(8):
        lp.rows.add((1 - x[i]) * lp.spill[i] + lp.cheap[i] + lp.dear[i] == 5 + i)
    rewards = [1.9, 1.7, 1.8, 1.0, 1.1, 1.0, 1.2, 1.1]
    lp.cost = pyo.Objective(expr=sum(lp.cheap[i] + 2 * lp.dear[i] + rewards[i] * x[i] for i in range(8)))
    return m


def test_a_free_column_that_x_removes_does_not_fix_the_sign_of_a_multiplier(only):
    with only(dual_milp):
        results = solve(spillways())
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(44.3))


def test_a_milp_that_underrates_its_own_best_point_proves_nothing(only):
    with only(dual_milp) as patch:
        patch.setattr(forms, "multiplier_bounds", lambda *_: (np.zeros(8), np.zeros(8)))
        results = solve(spillways())
    assert condition(results) != "optimal"
    assert results.problem.upper_bound >= 44.3


def ranges_of_data(program):
    inner, outer = program.inner, program.outer
    ranges = term_ranges(program.terms, outer.lower, outer.upper).values
    return [image(data, ranges) for data in (inner.cost, inner.entries, inner.shift)]


@pytest.mark.parametrize("flaw", [None, "two sides", "a free y", "a need", "a sign changes", "a cycle gains"])
def test_gain_bounds_need_each_condition(flaw):
    """Goods go from node 0 to node 1, where they are sold, or sent back."""
    m, x, lp = binaries(1, 1)
    lp.there, lp.back, lp.sold = (pyo.Var(bounds=(0, None)) for _ in range(3))
    lp.back.setlb(None if flaw == "a free y" else 0)
    arrives = 0.9 - (1.5 if flaw == "a sign changes" else 0.5) * x[0]
    returned = 2 if flaw == "a cycle gains" else 0.5
    lp.rows.add((1 if flaw == "two sides" else None, lp.there - returned * lp.back, 5))
    lp.rows.add(lp.sold + lp.back - arrives * lp.there <= (-1 if flaw == "a need" else 0))
    lp.cost = pyo.Objective(expr=-lp.sold)
    program = read(m).program
    low, high = gain_bounds(program.inner, *ranges_of_data(program))
    assert np.isfinite(high - low).all() == (flaw is None)


@pytest.mark.parametrize("flaw", [None, "no idle flow", "x in a balance", "a capacity below 0", "no network"])
def test_commodity_bounds_need_each_condition(flaw):
    """Two commodities share an arc, or go unmet."""
    m, x, lp = binaries(1, 1)
    lp.sent, lp.unmet = pyo.Var(range(2), bounds=(0, None)), pyo.Var(range(2), bounds=(0, 9))
    lp.unmet[0].setub(2 if flaw == "no idle flow" else 9)
    lp.rows.add(lp.sent[0] + 2 * lp.sent[1] <= 8 - (9 if flaw == "a capacity below 0" else 4) * x[0])
    lp.rows.add(lp.sent[0] + lp.unmet[0] == 3 + (x[0] if flaw == "x in a balance" else 0))
    lp.rows.add(lp.sent[1] + lp.unmet[1] + (0.5 * lp.sent[0] if flaw == "no network" else 0) == 4)
    lp.cost = pyo.Objective(expr=5 * lp.unmet[0] + 7 * lp.unmet[1])
    program = read(m).program
    costs, _, shifts = ranges_of_data(program)
    assert np.isfinite(commodity_bounds(program, costs, shifts, Clock())[1][0]) == (flaw is None)


@pytest.mark.parametrize(("capacity", "most"), [(100, 20), (55.5, 1000), (55, np.inf)])
def test_slack_bounds_fall_as_the_room_grows(capacity, most):
    """A demand of 45 or 55 is met at a price of 3, the only multiplier, unless the capacity is just 55."""
    m, x, lp = binaries(1, 1)
    lp.make = pyo.Var(bounds=(0, capacity))
    lp.rows.add(lp.make == 45 + 10 * x[0])
    lp.cost = pyo.Objective(expr=3 * lp.make)
    program = read(m).program
    ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values
    (bound,) = slack_bounds(program, ranges, Clock(), np.inf) * program.row_scale
    assert max(most / 10, 3) <= bound <= most


def test_an_entry_that_cancels_but_for_rounding_vanishes_too():
    """Both x block the spillway, though 1 - 0.7 - 0.3 is not quite 0. The multiplier is then 2."""
    m, x, lp = binaries(2, 2)
    lp.spill, lp.dear = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 20))
    lp.rows.add((1 - 0.7 * x[0] - 0.3 * x[1]) * lp.spill + lp.dear == 5)
    lp.cost = pyo.Objective(expr=2 * lp.dear)
    program = read(m).program
    ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values
    assert multiplier_bounds(program, ranges, Clock())[1] * program.row_scale >= 2
