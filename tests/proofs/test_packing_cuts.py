"""Interdiction cuts: what is recognised, and that every plane lies above Phi."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

from attacks import close, dot
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.branch_and_cut import solve_with_pairs
from pyomo_maximin._engines.report import Gap
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.terms import Terms
from pyomo_maximin._proofs.integer.packing import Packing
from pyomo_maximin._proofs.methods import interdiction_cuts, reply_cuts
from pyomo_maximin._reading.model import read_game
from pyomo_maximin._run.clock import Clock
from reference import condition, game, new_game, solve

KINDS = "plain", "hedged", "charged", "charged_load", "chained", "overtime"


class Packer:
    """A knapsack with one of several additions, whose value at any x is found by listing the packings.

    Each variable is written with a random origin, direction and unit, and each row with a random factor.
    """

    def __init__(self, seed, kind, n=6):
        self.rng = rng = np.random.default_rng(seed)
        self.kind, self.n = kind, n
        self.profit, self.doubt, self.weight, self.effort = rng.integers(1, [[12], [9], [5], [3]], (4, n))
        self.room, self.budget, self.money = int(rng.integers(5, 10)), int(rng.integers(2, 5)), 10.0 ** (seed % 3 - 1)
        self.blocks = np.eye(n, dtype=int)
        self.blocks[0, 1] = seed % 2

    def _variable(self, block, most, whole=True):
        """An expression from 0 to `most`."""
        unit = int(self.rng.choice([-1, 1])) * (1 if whole else 10.0 ** int(self.rng.integers(-2, 3)))
        origin, v = int(self.rng.integers(-3, 4)), pyo.Var(domain=pyo.Integers if whole else pyo.Reals)
        block.add_component(f"v{len(block.component_map())}", v)
        v.bounds = (-origin / unit, None if most is None else (most - origin) / unit)[:: 1 if unit > 0 else -1]
        return unit * v + origin

    def model(self):
        m, outer, inner = new_game()
        x, y = ([self._variable(block, 1) for _ in range(self.n)] for block in (outer, inner))
        outer.budget = pyo.Constraint(expr=dot(self.effort, x) <= self.budget)
        rows, worth, blocked = [dot(self.weight, y) - self.room], dot(self.profit, y), y
        if self.kind == "hedged":
            level, *excess = (self._variable(inner, None, whole=False) for _ in range(self.n + 1))
            rows += [int(d) * v - e - level for d, v, e in zip(self.doubt, y, excess, strict=True)]
            worth -= 2 * level + sum(excess)
        elif self.kind.startswith("charged"):  # up to two units of each, once a charge is paid
            load = [self._variable(inner, 2) for _ in y]
            rows = [dot(self.weight, load) - self.room, *(v - 2 * on for v, on in zip(load, y, strict=True))]
            worth, blocked = dot(self.profit, load) - dot(self.doubt, y), y if self.kind == "charged" else load
        elif self.kind == "chained":
            rows, worth = [*rows, y[3] - y[2], y[4] - y[3]], worth - 9 * y[2]
        elif self.kind == "overtime":
            extra = self._variable(inner, None, whole=False)
            rows, worth = [rows[0] - extra], worth - 2.5 * extra
        for j, k in zip(*np.nonzero(self.blocks), strict=True):
            rows.append([blocked[j] - 7 * (1 - x[k]), blocked[j] * x[k]][self.rng.integers(2)])
        inner.rows = pyo.ConstraintList()
        for body in rows:
            factor = float(self.rng.choice([-1, 1]) * 10.0 ** self.rng.integers(-2, 3))
            inner.rows.add(factor * body <= 0 if factor > 0 else factor * body >= 0)
        inner.worth = pyo.Objective(expr=self.money * worth, sense=pyo.maximize)
        return m

    def values(self):
        """Every x of the box, and the best packing against it."""
        xs = np.array(list(itertools.product([0, 1], repeat=self.n)))
        ys = np.array(list(itertools.product([0, 1, 2], repeat=self.n))) if "charged" in self.kind else xs
        over, worth = np.maximum(ys @ self.weight - self.room, 0), 1.0 * ys @ self.profit
        allowed = (over == 0) | (self.kind == "overtime")
        worth -= 2.5 * over + ("charged" in self.kind) * (ys > 0) @ self.doubt
        if self.kind == "hedged":
            worth -= np.sort(ys * self.doubt, axis=1)[:, -2:].sum(axis=1)
        if self.kind == "chained":
            allowed, worth = allowed & (ys[:, 3] <= ys[:, 2]) & (ys[:, 4] <= ys[:, 3]), worth - 9 * ys[:, 2]
        return xs, self.money * np.where((xs @ self.blocks.T @ ys.T == 0) & allowed, worth, 0).max(axis=1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_optimum_in_any_variables(only, no_scip, kind):
    for seed in range(5):
        packer = Packer(seed, kind)
        with only(interdiction_cuts):
            results = solve(packer.model())
        xs, values = packer.values()
        best = values[xs @ packer.effort <= packer.budget].min()
        assert (seed, condition(results), results.problem.upper_bound) == (seed, "optimal", close(best))


@pytest.mark.parametrize("kind", KINDS)
def test_planes_lie_above_phi_and_dominance_keeps_an_optimum(kind):
    for seed in range(5, 11):
        packer = Packer(seed, kind)
        program, (closed, values) = read_game(packer.model(), "A test").program, packer.values()
        outer, packing, oracle = (
            program.outer,
            Packing.recognise(program),
            Oracle(program.terms, program.inner, Clock()),
        )
        upward = outer.linear_rows()[0].toarray()[0] > 0
        xs, phi = np.where(upward, outer.lower + closed, outer.upper - closed), -values
        t, noise = np.column_stack([np.ones(len(xs)), xs]), 1e-7 * packer.money
        for k in packer.rng.choice(len(xs), 4):
            plane = packing.plane(oracle.at(xs[k]).y, xs[k])
            between = packing.greedy_plane(outer.lower + packer.rng.random(packer.n), np.inf)
            assert t[k] @ plane == pytest.approx(phi[k], abs=noise)
            assert (np.minimum(t @ plane, t @ between) >= phi - noise).all()
        matrix, limits = packing.dominance()
        for budget in range(1, 7):
            inside = closed @ packer.effort <= budget
            assert phi[inside & (xs @ matrix.T <= limits).all(axis=1)].max() == pytest.approx(phi[inside].max())


def test_an_items_excess_falls_with_it():
    """Both items are taken, and pay excesses of 2 and 1. Blocking one loses its profit, less its excess."""
    m = game(
        lambda x, y: -8 * y[0] - 4 * y[1] + y[2] + y[3] + 3 * y[4],
        lambda x, y: [y[0] + x[0] <= 1, y[1] + x[1] <= 1, y[2] + y[4] >= 2 * y[0], y[3] + y[4] >= y[1]],
        start=[0, 0],
        x_bounds=(0, 1),
        y_bounds=[(0, 1)] * 2 + [(0, None)] * 3,
    )
    m.game.x.domain = m.game.inner.y[0].domain = m.game.inner.y[1].domain = pyo.Binary
    program, x = read_game(m, "A test").program, np.zeros(2)
    y = Oracle(program.terms, program.inner, Clock()).at(x).y
    assert Packing.recognise(program).plane(y, x) == pytest.approx([-9, 6, 3])


NEAR_MISSES = {
    "two x in a row": lambda x, y: [y[0] + x[0] + x[1] <= 2],
    "a closed row that leaves room": lambda x, y: [y[0] + y[1] + x[0] <= 2],
    "an open row with another y": lambda x, y: [y[0] + x[0] <= 1, y[0] + y[1] <= 1 + 5 * x[0]],
    "an open row that is not met at rest": lambda x, y: [y[0] + x[0] == 1],
    "a chain that closing lifts": lambda x, y: [y[0] + x[0] <= 1, y[1] <= y[0] + x[0]],
    "a row that needs the blocked y": lambda x, y: [y[0] + x[0] <= 1, y[0] + y[1] + y[2] >= 1],
    "two rests": lambda x, y: [y[0] + x[0] <= 1, y[0] >= x[1]],
    "a cost that moves": lambda x, y: [y[2] + x[0] <= 1],
    "three values": lambda x, y: [2 * y[0] + x[2] <= 2],
}


@pytest.mark.parametrize("name", [*NEAR_MISSES, None])
def test_each_condition_just_missed(name):
    rows = NEAR_MISSES.get(name, lambda x, y: [y[0] + x[0] <= 1, y[1] <= y[0]])
    m = game(lambda x, y: -y[0] - y[1] - (1 + x[1]) * y[2] - x[2], rows, start=[0] * 3, y_bounds=[(0, 1)] * 3)
    m.game.x.domain = m.game.inner.y.domain = pyo.Integers
    for k, x in m.game.x.items():
        x.bounds = 0, 1 + k // 2
    assert (Packing.recognise(read_game(m, "A test").program) is None) == (name is not None)


def first_dominates_second(
    profit=6, weight=2, most=2, whole=True, effort=1, fee=0, blocks_more=False, doubt=1, moving_cost=False
):
    """Whether a dominance row blocks item 0 before item 1. The arguments describe item 0, and as they stand it does."""

    def cost(x, y):
        return -profit * y[0] - 5 * y[1] - (1 + int(moving_cost) * x[0]) * y[2] + y[3] + y[4] + y[5] - fee * x[0]

    def rows(x, y):
        blocked = [y[0] * x[0] == 0, y[1] * x[1] == 0, *[y[2] * x[0] == 0] * blocks_more]
        return [weight * y[0] + 3 * y[1] + y[2] <= 7, y[3] + y[5] >= doubt * y[0], y[4] + y[5] >= y[1], *blocked]

    bounds = [(0, most), (0, 2), (0, 1), *[(0, None)] * 3]
    m = game(cost, rows, lambda x: [effort * x[0] + x[1] <= 2], start=[0, 0], y_bounds=bounds)
    m.game.x.domain = pyo.Binary
    for j in (0, 1, 2) if whole else (1, 2):
        m.game.inner.y[j].domain = pyo.Integers
    return [-1, 1] in Packing.recognise(read_game(m, "A test").program).dominance()[0].toarray().tolist()


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"profit": 4.5, "doubt": 0.25},
        {"doubt": 3},
        {"weight": 4},
        {"most": 1},
        {"whole": False},
        {"effort": 2},
        {"fee": 1},
        {"blocks_more": True},
        {"moving_cost": True},
    ],
    ids=str,
)
def test_each_condition_of_dominance_just_missed(change):
    assert first_dominates_second(**change) == (not change)


@pytest.mark.parametrize("domain", [pyo.Integers, pyo.Reals])
@pytest.mark.parametrize(("parts", "gain"), [(2, 6), (3, 9), (5, 5)])
def test_a_ray_is_cut_off_by_its_cost_alone(only, no_scip, domain, parts, gain):
    """While a shop is open, `parts` parts make a good that earns `gain`. So a part must then cost gain / parts.

    The leader pays for the price, and gains 20 if the shop is open. The ray's row has a multiplier, and x changes it.
    """
    m, outer, inner = new_game()
    outer.price, outer.shut = pyo.Var(domain=domain, bounds=(0, 12)), pyo.Var(domain=pyo.Binary)
    inner.goods, inner.parts, inner.fee = (pyo.Var(domain=pyo.NonNegativeIntegers) for _ in range(3))
    inner.rows = pyo.ConstraintList(
        rule=[parts * inner.goods <= (1 - outer.shut) * inner.parts, 3 * inner.fee >= 1 - outer.shut]
    )
    inner.cost = pyo.Objective(expr=outer.price * (inner.parts - 1) - gain * inner.goods + 20 * inner.fee + outer.shut)
    with only(reply_cuts):
        results = solve(m)
    assert (condition(results), results.problem.lower_bound) == ("optimal", close(20 - gain / parts))


@pytest.mark.parametrize("seed", range(8))
def test_branch_and_cut_loses_no_optimum_to_reduced_costs(seed):
    rng = np.random.default_rng(seed)
    matrix, gain = rng.integers(-3, 9, (3, 7)), rng.integers(-4, 12, 7) + rng.random(7)
    form = Formulation(Terms(0, ()), np.ones(1), 4.0)
    form.add_columns("one", np.ones(1), np.ones(1))
    columns = form.add_columns("z", np.full(7, -1.0), np.full(7, 2.0), integer=True)
    form.gain[columns] = gain
    form.add_rows(
        "room", np.full(3, -np.inf), np.full(3, 9.5), (np.arange(21) // 7, np.tile(columns, 3), matrix.ravel())
    )
    points = np.array(list(itertools.product(range(-1, 3), repeat=7)))
    best = 4 * (points @ gain)[(points @ matrix.T <= 9.5).all(axis=1)].max()
    assert list(solve_with_pairs(form, Gap(1e-9, 1e-9), Clock()))[-1].bound == pytest.approx(best)
