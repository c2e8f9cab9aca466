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


def shares(block, index, budget):
    """x in a continuous budget set."""
    block.x = pyo.Var(index, bounds=(0, 1))
    block.few = pyo.Constraint(expr=pyo.quicksum(block.x.values()) <= budget)
    return block.x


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
        x = shares(m.game, self.towns, self.budget)
        m.game.inner.cost = pyo.Objective(expr=self.deliveries(m.game.inner, stock, x))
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


def binaries(block, count, most):
    block.x = pyo.Var(range(count), domain=pyo.Binary)
    block.few = pyo.Constraint(expr=pyo.quicksum(block.x.values()) <= most)
    return block.x


class Clinics:
    """Close some clinics, so that the villages' people travel furthest to the nearest that is left."""

    peer = "MILP"

    def __init__(self, villages, clinics, closed):
        rng = np.random.default_rng(19)
        homes, sites, self.closed = rng.normal(0, 30, (villages, 2)), rng.normal(0, 30, (clinics, 2)), closed
        self.travel = (rng.integers(5, 60, (villages, 1)) * np.abs(homes[:, None] - sites).sum(axis=2).round()).tolist()

    def game(self):
        m, game, lp = new_game()
        villages, x = range(len(self.travel)), binaries(game, len(self.travel[0]), self.closed)
        lp.go = pyo.Var(villages, x.index_set(), bounds=(0, None))
        lp.once = pyo.Constraint(villages, rule=lambda _, v: pyo.quicksum(lp.go[v, c] for c in x) == 1)
        lp.left = pyo.Constraint(lp.go.index_set(), rule=lambda _, v, c: lp.go[v, c] + x[c] <= 1)
        lp.cost = pyo.Objective(expr=pyo.quicksum(self.travel[v][c] * go for (v, c), go in lp.go.items()))
        return m

    def by_hand(self):
        """A village pays for each step down its list of clinics, which it takes only if all before are closed."""
        m = pyo.ConcreteModel()
        x, m.step, m.rows, total = binaries(m, len(self.travel[0]), self.closed), pyo.VarList(), pyo.ConstraintList(), 0
        for travel in self.travel:
            order, reached = np.argsort(travel)[: self.closed + 1].tolist(), 1
            total += min(travel)
            for near, far in itertools.pairwise(order):
                m.rows.add((step := m.step.add()) <= reached), m.rows.add(step <= x[near])
                total, reached = total + (travel[far] - travel[near]) * step, step
        m.goal = pyo.Objective(expr=total, sense=pyo.maximize)
        return optimum(m), 1


class Strain:
    """Knock out reactions of a made-up cell, so that its fastest growth gives off the most of one by-product."""

    peer = "loop"

    def __init__(self, compounds, knockouts):
        rng, self.knockouts = np.random.default_rng(23), knockouts
        # Compound 0 is food. Each reaction turns a compound into two later ones, and the last is the by-product.
        self.matrix = np.zeros((compounds, 3 * (compounds - 2) + 1))
        for r in range(3 * (compounds - 2)):
            made = r // 3 + 1 + rng.choice(min(6, compounds - 1 - r // 3), 2, replace=False)
            self.matrix[[r // 3, *made], r] = -1, rng.uniform(0.55, 0.75), rng.uniform(0.1, 0.25)
        self.matrix[compounds // 2 : -1 : 3, -1] = -1  # growth
        self.food = 10.0 * (np.arange(compounds) == 0)

    def game(self):
        m = pyo.ConcreteModel()
        m.cell, (compounds, reactions) = BilevelBlock(), map(range, self.matrix.shape)
        x, lp = binaries(m, len(reactions) - 1, self.knockouts), m.cell.inner
        lp.flux = pyo.Var(reactions, bounds=(0, None))
        net = [pyo.quicksum(float(a) * lp.flux[r] for r, a in enumerate(row) if a) for row in self.matrix]
        lp.balance = pyo.Constraint(compounds[:-1], rule=lambda _, c: net[c] + float(self.food[c]) >= 0)
        lp.left = pyo.Constraint(x.index_set(), rule=lambda _, r: lp.flux[r] <= 100 * (1 - x[r]))
        lp.growth = pyo.Objective(expr=lp.flux[reactions[-1]] - 0.001 * sum(lp.flux.values()), sense=pyo.maximize)
        m.made = pyo.Objective(expr=net[-1], sense=pyo.maximize)
        return m

    def by_hand(self):
        """A warm LP for each set of reactions in which each carries flux once those before it are gone."""
        highs = highspy.Highs()
        highs.silent()
        flux = [highs.addVariable(0, 100, 0.001 - 1e-7 * made) for made in self.matrix[-1, :-1]]
        flux.append(highs.addVariable(obj=-0.999))
        for row, food in zip(self.matrix[:-1], self.food, strict=False):
            highs.addConstr(sum(a * v for a, v in zip(row.tolist(), flux, strict=True) if a) >= -food)

        def best(allowed, depth):
            highs.run()
            rates = np.array(highs.getSolution().col_value)
            most, allowed = self.matrix[-1] @ rates, allowed.copy()
            for r in np.flatnonzero(allowed & (rates[:-1] > 1e-9)).tolist() if depth < self.knockouts else ():
                allowed[r] = False
                highs.changeColBounds(r, 0, 0)
                most = max(most, best(allowed, depth + 1))
                highs.changeColBounds(r, 0, 100)
            return most

        return best(np.ones(len(flux) - 1, bool), 0), 1


class Pipes:
    """Cut pipes of a square grid, to leave the least flow from its west side to its east side."""

    peer = "MILP"

    def __init__(self, side, cuts, seed=29):
        self.nodes, self.cuts = list(itertools.product(range(side), repeat=2)), cuts
        self.west, self.east = self.nodes[:side], self.nodes[-side:]
        steps = [((i, j), (i + di, j + dj)) for i, j in self.nodes for di, dj in ((1, 0), (0, 1), (0, -1))]
        self.arcs = [(u, v) for u, v in steps if v[0] < side and 0 <= v[1] < side]
        self.size = np.random.default_rng(seed).integers(2, 15, len(self.arcs)).tolist()

    def game(self):
        m, game, lp = new_game()
        x, lp.rows = binaries(game, len(self.arcs), self.cuts), pyo.ConstraintList()
        lp.flow, net = pyo.Var(x.index_set(), bounds=(0, None)), dict.fromkeys(self.nodes, 0)
        for a, (u, v) in enumerate(self.arcs):
            net[u], net[v] = net[u] - lp.flow[a], net[v] + lp.flow[a]
            lp.rows.add(lp.flow[a] <= self.size[a] * (1 - x[a]))
        for v in self.nodes[len(self.west) : -len(self.east)]:
            lp.rows.add(net[v] == 0)
        lp.cost = pyo.Objective(expr=sum(net[v] for v in self.east), sense=pyo.maximize)
        return m

    def by_hand(self):
        """The least cut, with a binary side for each node."""
        m = pyo.ConcreteModel()
        x, m.beyond = binaries(m, len(self.arcs), self.cuts), pyo.Var(self.nodes, domain=pyo.Binary)
        m.paid, m.rows = pyo.Var(x.index_set(), domain=pyo.Binary), pyo.ConstraintList()
        for west, east in zip(self.west, self.east, strict=True):
            m.beyond[west].fix(0), m.beyond[east].fix(1)
        for a, (u, v) in enumerate(self.arcs):
            m.rows.add(m.beyond[v] - m.beyond[u] <= m.paid[a] + x[a])
        m.goal = pyo.Objective(expr=pyo.quicksum(size * m.paid[a] for a, size in enumerate(self.size)))
        return optimum(m), 1


class Pairings:
    """Forbid some pairs of a worker and a job, to spoil the best assignment."""

    peer = "MILP"

    def __init__(self, side, forbidden, share=1.0, seed=31):
        rng, self.forbidden = np.random.default_rng(seed), forbidden
        self.pairs = [(w, side + j) for w in range(side) for j in range(side) if w == j or rng.random() < share]
        self.ends, self.worth = range(2 * side), rng.integers(1, 100, len(self.pairs)).tolist()

    def game(self):
        m, game, lp = new_game()
        x = binaries(game, len(self.pairs), self.forbidden)
        lp.y = pyo.Var(x.index_set(), bounds=(0, None))
        lp.once = pyo.Constraint(self.ends, rule=lambda _, v: sum(lp.y[p] for p in x if v in self.pairs[p]) <= 1)
        lp.left = pyo.Constraint(x.index_set(), rule=lambda _, p: lp.y[p] <= 1 - x[p])
        lp.cost = pyo.Objective(expr=pyo.quicksum(self.worth[p] * lp.y[p] for p in x), sense=pyo.maximize)
        return m

    def by_hand(self):
        """The dual, in which a forbidden pair is worth nothing."""
        m = pyo.ConcreteModel()
        x, m.wage = binaries(m, len(self.pairs), self.forbidden), pyo.Var(self.ends, bounds=(0, None))
        m.rows = pyo.ConstraintList()
        for p, (w, j) in enumerate(self.pairs):
            m.rows.add(m.wage[w] + m.wage[j] >= self.worth[p] * (1 - x[p]))
        m.goal = pyo.Objective(expr=pyo.quicksum(m.wage.values()))
        return optimum(m), 1


class Freight:
    """Cut roads of a network with capacities, to raise the least cost of supply. A shortfall has a penalty."""

    peer = "MILP"
    PENALTY = 200

    def __init__(self, nodes, cuts, seed=37):
        rng, self.cuts = np.random.default_rng(seed), cuts
        self.arcs = sorted({(u, (u + int(k)) % nodes) for u in range(nodes) for k in [1, *rng.integers(1, nodes, 3)]})
        self.fare, self.size = (
            rng.integers(1, 20, len(self.arcs)).tolist(),
            rng.integers(5, 40, len(self.arcs)).tolist(),
        )
        role = np.arange(nodes) % 10
        self.stock = (rng.integers(40, 80, nodes) * (role == 0)).tolist()
        self.need = (rng.integers(5, 25, nodes) * np.isin(role, (3, 7))).tolist()

    def game(self):
        m, game, lp = new_game()
        x, nodes = binaries(game, len(self.arcs), self.cuts), range(len(self.need))
        lp.flow, lp.short = pyo.Var(x.index_set(), bounds=(0, None)), pyo.Var(nodes, bounds=(0, None))
        lp.left = pyo.Constraint(x.index_set(), rule=lambda _, a: lp.flow[a] <= self.size[a] * (1 - x[a]))
        lp.balance = pyo.Constraint(
            nodes, rule=lambda _, v: net_outflow(self.arcs, lp.flow, v) - lp.short[v] <= self.stock[v] - self.need[v]
        )
        lp.cost = pyo.Objective(expr=sum(self.fare[a] * lp.flow[a] for a in x) + self.PENALTY * sum(lp.short.values()))
        return m

    def by_hand(self):
        """The dual, in which a cut road costs the penalty."""
        m = pyo.ConcreteModel()
        x, m.price = binaries(m, len(self.arcs), self.cuts), pyo.Var(range(len(self.need)), bounds=(0, self.PENALTY))
        m.rent, m.rows = pyo.Var(x.index_set(), bounds=(0, None)), pyo.ConstraintList()
        for a, (u, v) in enumerate(self.arcs):
            m.rows.add(m.price[v] - m.price[u] - m.rent[a] <= self.fare[a] + (self.PENALTY - self.fare[a]) * x[a])
        earned = pyo.quicksum((self.need[v] - self.stock[v]) * m.price[v] for v in m.price)
        m.goal = pyo.Objective(expr=earned - pyo.quicksum(self.size[a] * m.rent[a] for a in x), sense=pyo.maximize)
        return optimum(m), 1
