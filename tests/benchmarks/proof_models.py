"""Seeded models that need a proof. Each gives the game, and what an expert would write without this package."""

import itertools
import math

import highspy
import numpy as np
import pyomo.environ as pyo
from models import new_game

from pyomo_maximin import BilevelBlock, FirstStageBlock


def optimum(model):
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model, options={"mip_rel_gap": 1e-6}))
    return pyo.value(model.goal)


def net_outflow(arcs, flow, node):
    return sum(flow[a] * (1 if arc[0] == node else -1) for a, arc in enumerate(arcs) if node in arc)


class Outages:
    """The lines of a DC grid whose loss sheds the most. Buses lie at random, and each is tied to its nearest."""

    peer = "loop"

    def __init__(self, buses, lost):
        rng = np.random.default_rng(7)
        places, self.lost = rng.random((buses, 2)), lost
        distance = np.linalg.norm(places[:, None] - places, axis=2)
        tree = {(int(distance[b, :b].argmin()), b) for b in range(1, buses)}
        self.lines = sorted(tree | {tuple(sorted((b, int(np.argsort(distance[b])[2])))) for b in range(buses)})
        self.load, self.supply = (
            rng.uniform(5, 60, buses).tolist(),
            (rng.uniform(90, 260, buses) * (rng.random(buses) < 0.3)).tolist(),
        )
        self.admittance, self.limit = (
            [100 / distance[line] for line in self.lines],
            rng.uniform(120, 300, len(self.lines)).tolist(),
        )

    def game(self):
        m, game, lp = new_game()
        buses, lines = range(len(self.load)), range(len(self.lines))
        game.x = pyo.Var(lines, domain=pyo.Binary)
        game.few = pyo.Constraint(expr=pyo.quicksum(game.x.values()) <= self.lost)
        lp.made, lp.unserved = (
            pyo.Var(buses, bounds={b: (0, most[b]) for b in buses}) for most in (self.supply, self.load)
        )
        lp.phase, lp.flow = pyo.Var(buses), pyo.Var(lines, bounds=lambda _, a: (-self.limit[a], self.limit[a]))
        lp.rows = pyo.ConstraintList()
        for a, (i, j) in enumerate(self.lines):
            lp.rows.add(lp.flow[a] == float(self.admittance[a]) * (1 - game.x[a]) * (lp.phase[i] - lp.phase[j]))
        for b in buses:
            lp.rows.add(lp.made[b] + lp.unserved[b] - net_outflow(self.lines, lp.flow, b) == self.load[b])
        lp.cost = pyo.Objective(expr=pyo.quicksum(lp.unserved.values()))
        return m

    def by_hand(self, most_solves=20_000):
        """A loop over a warm HiGHS instance. A long one is timed on stretches of it, and gives no value."""
        highs, count = highspy.Highs(), len(self.lines)
        highs.silent()
        flow, phase = [highs.addVariable(-u, u) for u in self.limit], [highs.addVariable(-math.inf) for _ in self.load]
        for a, (i, j) in enumerate(self.lines):
            highs.addConstr(flow[a] - self.admittance[a] * (phase[i] - phase[j]) == 0)
        for b, load in enumerate(self.load):
            local = highs.addVariable(0, self.supply[b]) + highs.addVariable(0, load, 1)
            highs.addConstr(local - net_outflow(self.lines, flow, b) == load)
        total, worst, solved = sum(math.comb(count, k) for k in range(self.lost + 1)), 0, 0
        every = (lost for k in range(self.lost + 1) for lost in itertools.combinations(range(count), k))
        for lost in (lost for n, lost in enumerate(every) if n // 200 % math.ceil(total / most_solves) == 0):
            rows, zeros, limits = np.array(lost, np.int32), np.zeros(len(lost)), np.take(self.limit, lost)
            (
                highs.changeColsBounds(len(rows), rows, zeros, zeros),
                highs.changeRowsBounds(len(rows), rows, zeros - np.inf, zeros + np.inf),
            )
            highs.run()
            worst, solved = max(worst, highs.getObjectiveValue()), solved + 1
            (
                highs.changeColsBounds(len(rows), rows, -limits, limits),
                highs.changeRowsBounds(len(rows), rows, zeros, zeros),
            )
        return worst if solved == total else None, total / solved


class Surge:
    """The worst rise in the demand of a transport LP, within a continuous budget."""

    peer = "MILP"

    def __init__(self, towns, budget):
        rng = np.random.default_rng(11)
        self.towns, self.budget = range(towns), budget
        self.need, self.freight = rng.integers(50, 400, towns).tolist(), rng.integers(5, 300, (towns, towns)).tolist()
        self.rise = np.round(self.need * rng.uniform(0.1, 0.6, towns)).tolist()
        self.stock = np.ceil(rng.dirichlet(np.full(towns, 6)) * (sum(self.need) + sum(self.rise))).tolist()
        self.opening, self.holding = rng.integers(2000, 9000, towns).tolist(), rng.integers(5, 30, towns).tolist()

    def deliveries(self, block, stock, share):
        block.send, block.rows = pyo.Var(self.towns, self.towns, bounds=(0, None)), pyo.ConstraintList()
        for k in self.towns:
            block.rows.add(pyo.quicksum(block.send[k, :]) <= stock[k])
            block.rows.add(pyo.quicksum(block.send[:, k]) >= self.need[k] + self.rise[k] * share[k])
        return pyo.quicksum(self.freight[i][j] * block.send[i, j] for i, j in block.send)

    def play(self, m, stock):
        m.game.x = pyo.Var(self.towns, bounds=(0, 1))
        m.game.few = pyo.Constraint(expr=pyo.quicksum(m.game.x.values()) <= self.budget)
        m.game.inner.cost = pyo.Objective(expr=self.deliveries(m.game.inner, stock, m.game.x))
        return m

    def game(self):
        return self.play(new_game()[0], self.stock)

    def worst(self, stock):
        """The dual, with binary shares. No town's price passes the dearest freight to it."""
        m, top = pyo.ConcreteModel(), np.max(self.freight, axis=0).tolist()
        m.x, m.rent, m.rows = (
            pyo.Var(self.towns, domain=pyo.Binary),
            pyo.Var(self.towns, bounds=(0, None)),
            pyo.ConstraintList(),
        )
        m.price, m.extra = (pyo.Var(self.towns, bounds=lambda _, j: (0, top[j])) for _ in range(2))
        m.rows.add(pyo.quicksum(m.x.values()) <= self.budget)
        for j in self.towns:
            m.rows.add(m.extra[j] <= m.price[j]), m.rows.add(m.extra[j] <= top[j] * m.x[j])
            for i in self.towns:
                m.rows.add(m.price[j] - m.rent[i] <= self.freight[i][j])
        gains = (self.need[k] * m.price[k] + self.rise[k] * m.extra[k] - stock[k] * m.rent[k] for k in self.towns)
        m.goal = pyo.Objective(expr=pyo.quicksum(gains), sense=pyo.maximize)
        return optimum(m), [round(x.value) for x in m.x.values()]

    def by_hand(self):
        return self.worst(self.stock)[0], 1


class Depots(Surge):
    """The same, with the depots opened and stocked first."""

    peer = "C&CG loop"

    def choose(self, block):
        block.open, block.stock = pyo.Var(self.towns, domain=pyo.Binary), pyo.Var(self.towns, bounds=(0, None))
        block.room = pyo.Constraint(self.towns, rule=lambda b, k: b.stock[k] <= 3 * self.stock[k] * b.open[k])
        return pyo.quicksum(self.opening[k] * block.open[k] + self.holding[k] * block.stock[k] for k in self.towns)

    def game(self):
        m = new_game()[0]
        m.plan = FirstStageBlock()
        building = self.choose(m.plan)
        m.total = pyo.Objective(expr=building + self.play(m, m.plan.stock).game.inner.cost)
        return m

    def by_hand(self):
        """It is told how much stock is enough."""
        m, upper = pyo.ConcreteModel(), math.inf
        building, m.recourse, m.scenario = self.choose(m), pyo.Var(bounds=(0, None)), pyo.Block(pyo.NonNegativeIntegers)
        m.enough = pyo.Constraint(
            expr=pyo.quicksum(m.stock.values()) >= sum(self.need) + sum(sorted(self.rise)[-self.budget :])
        )
        m.goal = pyo.Objective(expr=building + m.recourse)
        while optimum(m) < upper * (1 - 2e-6):
            k = len(m.scenario)
            value, share = self.worst(m.stock.extract_values())
            upper = min(upper, pyo.value(building) + value)
            m.scenario[k].bound = pyo.Constraint(expr=m.recourse >= self.deliveries(m.scenario[k], m.stock, share))
        return upper, 1


class Battery:
    """The hours in which a surge costs a plant with a battery and a ramp limit the most. Nothing may be shed."""

    peer = "MILP, guessed M"

    def __init__(self, hours, budget):
        rng = np.random.default_rng(3)
        self.hours, self.budget = range(hours), budget
        self.load = (300 + 80 * np.sin(np.arange(hours) * np.pi / 12) + rng.uniform(-15, 15, hours)).round().tolist()
        self.price, self.surge = rng.uniform(1, 4, hours).round(2).tolist(), rng.integers(15, 45, hours).tolist()

    def game(self):
        m, game, lp = new_game()
        game.x = pyo.Var(self.hours, domain=pyo.Binary)
        game.few = pyo.Constraint(expr=pyo.quicksum(game.x.values()) <= self.budget)
        lp.made, lp.level = pyo.Var(self.hours, bounds=(100, 480)), pyo.Var(self.hours, bounds=(0, 300))
        lp.into, lp.out, lp.rows = (
            pyo.Var(self.hours, bounds=(0, 120)),
            pyo.Var(self.hours, bounds=(0, 120)),
            pyo.ConstraintList(),
        )
        for h in self.hours:
            lp.rows.add(lp.made[h] + lp.out[h] - lp.into[h] - self.surge[h] * game.x[h] == self.load[h])
            lp.rows.add(lp.level[h] - (lp.level[h - 1] if h else 150) == 0.9 * lp.into[h] - lp.out[h] / 0.9)
            lp.rows.add((-70, lp.made[h] - (lp.made[h - 1] if h else 300), 70))
        lp.cost = pyo.Objective(expr=pyo.quicksum(self.price[h] * lp.made[h] for h in self.hours))
        return m

    def by_hand(self):
        m = self.game()
        pyo.TransformationFactory("maximin.single_level").apply_to(m, dual_bound=50)
        m.goal = pyo.Expression(expr=m.single_level.objective.expr)
        return optimum(m), 1


class Smugglers:
    """Sensors cut the chance of crossing an arc unseen. Smugglers take the safest way through a layered network."""

    peer = "MILP"

    def __init__(self, layers, sensors, width=8):
        rng = np.random.default_rng(5)
        self.sensors, self.width, self.nodes = sensors, width, range(layers * width)
        self.arcs = [
            (v, (v // width + 1) * width + int(k)) for v in self.nodes[:-width] for k in rng.choice(width, 3, False)
        ]
        self.chance = rng.uniform(0.6, 0.98, len(self.arcs)).tolist()

    def place(self, block):
        block.x = pyo.Var(range(len(self.arcs)), domain=pyo.Binary)
        block.few = pyo.Constraint(expr=pyo.quicksum(block.x.values()) <= self.sensors)
        return block.x

    def game(self):
        m, game, lp = new_game()
        x, lp.flow, lp.out = (
            self.place(game),
            pyo.Var(range(len(self.arcs)), bounds=(0, None)),
            pyo.Var(self.nodes[-self.width :], bounds=(0, None)),
        )

        @lp.Constraint(self.nodes)
        def balance(_, v):
            unseen = sum(
                self.chance[a] * (1 - 0.7 * x[a]) * lp.flow[a] for a, arc in enumerate(self.arcs) if arc[1] == v
            )
            leaving = lp.out[v] if v in lp.out else sum(lp.flow[a] for a, arc in enumerate(self.arcs) if arc[0] == v)
            return leaving == unseen + int(v < self.width)

        lp.cost = pyo.Objective(expr=pyo.quicksum(lp.out.values()), sense=pyo.maximize)
        return m

    def by_hand(self):
        """The dual, with each node's chance bounded by its best without sensors."""
        m, best = pyo.ConcreteModel(), [float(v in self.nodes[-self.width :]) for v in self.nodes]
        x, m.safe, m.rows = self.place(m), pyo.Var(self.nodes, bounds=lambda _, v: (best[v], 1)), pyo.ConstraintList()
        for a, (u, v) in reversed(list(enumerate(self.arcs))):
            best[u] = max(best[u], self.chance[a] * best[v])
            m.rows.add(m.safe[u] >= 0.3 * self.chance[a] * m.safe[v])
            m.rows.add(m.safe[u] >= self.chance[a] * (m.safe[v] - 0.7 * best[v] * x[a]))
        m.goal = pyo.Objective(expr=pyo.quicksum(m.safe[v] for v in range(self.width)))
        return optimum(m), 1


class Cargo:
    """Block items, within a budget, to spoil the best load under a weight and a volume limit."""

    peer = "cutting planes"

    def __init__(self, items):
        self.items = range(items)
        self.value, self.weight, self.volume, self.effort = (
            np.random.default_rng(13).integers(1, 100, (4, items)).tolist()
        )

    def block(self, block):
        block.x = pyo.Var(self.items, domain=pyo.Binary)
        block.budget = pyo.Constraint(
            expr=pyo.quicksum(self.effort[i] * block.x[i] for i in self.items) <= sum(self.effort) // 3
        )
        return block.x

    def pack(self, block, x):
        block.y, block.rows = pyo.Var(self.items, domain=pyo.Binary), pyo.ConstraintList()
        for sizes in self.weight, self.volume:
            block.rows.add(pyo.quicksum(sizes[i] * block.y[i] for i in self.items) <= sum(sizes) // 3)
        block.left = pyo.Constraint(self.items, rule=lambda b, i: b.y[i] <= 1 - x[i])
        return pyo.Objective(expr=pyo.quicksum(self.value[i] * block.y[i] for i in self.items), sense=pyo.maximize)

    def game(self):
        m, game, inner = new_game()
        inner.cost = self.pack(inner, self.block(game))
        return m

    def by_hand(self):
        m, best = pyo.ConcreteModel(), math.inf
        x, m.worth, m.cuts = self.block(m), pyo.Var(bounds=(0, None)), pyo.ConstraintList()
        m.goal = pyo.Objective(expr=m.worth)
        while optimum(m) < best - 0.5:
            reply = pyo.ConcreteModel()
            reply.goal = self.pack(reply, {i: round(x[i].value) for i in x})
            best = min(best, optimum(reply))
            m.cuts.add(m.worth >= pyo.quicksum(self.value[i] * (1 - x[i]) for i in x if reply.y[i].value > 0.5))
        return best, 1


class Turnpike:
    """Tolls on a fifth of a square grid's roads, for groups of drivers who cross it from west to east."""

    peer = "MILP"

    def __init__(self, side, groups):
        rng = np.random.default_rng(17)
        self.nodes = range(side * side)
        pairs = [
            (v, v + step)
            for v in self.nodes
            for step in (1, side)
            if v + step < side * side and (step > 1 or (v + 1) % side)
        ]
        self.arcs = pairs + [pair[::-1] for pair in pairs]
        self.tolled = sorted(rng.choice(len(self.arcs), len(self.arcs) // 5, False).tolist())
        self.length = [
            int(rng.integers(2, 8) if a in self.tolled else rng.integers(8, 30)) for a in range(len(self.arcs))
        ]
        self.trips = [
            (int(rng.integers(side)) * side, int(rng.integers(side)) * side + side - 1, int(rng.integers(5, 50)))
            for _ in range(groups)
        ]

    def route(self, block, trip, binary=False):
        block.use = pyo.Var(
            range(len(self.arcs)),
            domain=lambda _, a: pyo.Binary if binary and a in self.tolled else pyo.NonNegativeReals,
        )
        block.path = pyo.Constraint(
            self.nodes, rule=lambda b, v: net_outflow(self.arcs, b.use, v) == int(v == trip[0]) - int(v == trip[1])
        )
        return pyo.quicksum(length * block.use[a] for a, length in enumerate(self.length))

    def game(self):
        m, revenue = pyo.ConcreteModel(), 0
        m.toll, m.group = pyo.Var(self.tolled, bounds=(0, 60)), BilevelBlock(range(len(self.trips)))
        for trip, lp in zip(self.trips, (group.inner for group in m.group.values()), strict=True):
            length, paid = self.route(lp, trip), pyo.quicksum(m.toll[a] * lp.use[a] for a in self.tolled)
            lp.cost, revenue = pyo.Objective(expr=length + paid), revenue + trip[2] * paid
        m.revenue = pyo.Objective(expr=revenue, sense=pyo.maximize)
        return m

    def by_hand(self):
        """Strong duality, with binary use of the tolled roads."""
        m, revenue = pyo.ConcreteModel(), 0
        m.toll, m.group = pyo.Var(self.tolled, bounds=(0, 60)), pyo.Block(range(len(self.trips)))
        for trip, b in zip(self.trips, m.group.values(), strict=True):
            length, b.rows = self.route(b, trip, binary=True), pyo.ConstraintList()
            b.distance, b.paid = pyo.Var(self.nodes), pyo.Var(self.tolled, bounds=(0, None))
            for a, (u, v) in enumerate(self.arcs):
                b.rows.add(b.distance[v] - b.distance[u] <= self.length[a] + (m.toll[a] if a in self.tolled else 0))
            for a in self.tolled:
                b.rows.add(b.paid[a] <= 60 * b.use[a]), b.rows.add((0, m.toll[a] - b.paid[a], None))
                b.rows.add(m.toll[a] - b.paid[a] <= 60 * (1 - b.use[a]))
            b.rows.add(length + pyo.quicksum(b.paid.values()) <= b.distance[trip[1]] - b.distance[trip[0]])
            revenue += trip[2] * pyo.quicksum(b.paid.values())
        m.goal = pyo.Objective(expr=revenue, sense=pyo.maximize)
        return optimum(m), 1
