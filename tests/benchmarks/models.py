"""Seeded models of any size. Each gives the game, its inner LP at the start, and the dual as an expert writes it."""

import numpy as np
import pyomo.environ as pyo

from pyomo_maximin import MaximinBlock


def new_game():
    m = pyo.ConcreteModel()
    m.game = MaximinBlock()
    return m, m.game, m.game.inner


class Supply:
    """Strikes of chosen strength hit regions, and a carrier then serves its towns from its depots at least cost.

    Each depot has 10 lanes, so the LP has 11 columns and 2 rows for each. x enters the freight rates ("cost"),
    the depots' stocks ("rhs"), or both and the share of goods that arrives ("all").
    """

    start, shortfall = 0.1, 50.0

    def __init__(self, depots, regions, kind):
        rng = np.random.default_rng(2026)
        self.depots, self.regions, self.kind, self.budget = depots, regions, kind, regions / 3
        self.source = np.arange(10 * depots) // 10
        self.town = np.round(rng.normal(self.source, depots / 20)).astype(int) % depots
        self.home = np.arange(depots) * regions // depots
        self.crossed = (self.home[self.source] + rng.choice(3, 10 * depots)) % regions
        self.freight, self.premium, self.spoilage = rng.uniform([[2], [1], [0]], [[12], [14], [0.25]], (3, 10 * depots))
        self.stock, self.need = rng.uniform([[9], [4]], [[19], [16]], (2, depots))
        self.effort = 0.0 if kind == "cost" else 70.0 * depots / regions

    def severity(self, x, library):
        """The share of its premium that a lane pays. `library` supplies any functions."""
        return library.tanh(2 * x)

    def left(self, x):
        """The share of its stock that a depot keeps."""
        return 1 if self.kind == "cost" else 1 - 0.55 * x

    def data(self, x):
        """Each lane's rate and yield, each depot's stock, and the strikers' own cost."""
        hit = [x[region] for region in self.crossed.tolist()]
        rates, yields = self.freight.tolist(), [1] * len(hit)
        if self.kind != "rhs":
            rates = [f + p * self.severity(h, pyo) for f, p, h in zip(rates, self.premium.tolist(), hit, strict=True)]
        if self.kind == "all":
            yields = [1 - s * h for s, h in zip(self.spoilage.tolist(), hit, strict=True)]
        stocks = [s * self.left(x[region]) for s, region in zip(self.stock.tolist(), self.home.tolist(), strict=True)]
        return rates, yields, stocks, self.effort * sum(x[k] ** 2 for k in range(self.regions))

    def strikes(self, block):
        block.x = pyo.Var(range(self.regions), bounds=(0, 1), initialize=self.start)
        block.budget = pyo.Constraint(expr=pyo.quicksum(block.x.values()) <= self.budget)
        return block.x

    def routing(self, block, x):
        rates, yields, stocks, effort = self.data(x)
        block.haul = pyo.Var(range(len(rates)), bounds=(0, None))
        block.short = pyo.Var(range(self.depots), bounds=(0, None))
        sent, received = [0] * self.depots, list(block.short.values())
        for haul, share, depot, town in zip(block.haul.values(), yields, self.source, self.town, strict=True):
            sent[depot] += haul
            received[town] += share * haul
        block.stocks = pyo.Constraint(range(self.depots), rule=lambda _, i: sent[i] <= stocks[i])
        block.needs = pyo.Constraint(range(self.depots), rule=lambda _, j: received[j] >= float(self.need[j]))
        bill = sum(rate * haul for rate, haul in zip(rates, block.haul.values(), strict=True))
        block.cost = pyo.Objective(expr=bill + self.shortfall * sum(block.short.values()) - effort)

    def game(self):
        m, game, inner = new_game()
        self.routing(inner, self.strikes(game))
        return m

    def inner_lp(self):
        m = pyo.ConcreteModel()
        self.routing(m, [self.start] * self.regions)
        return m

    def dual(self):
        m = pyo.ConcreteModel()
        rates, yields, stocks, effort = self.data(self.strikes(m))
        m.rent = pyo.Var(range(self.depots), bounds=(0, None), initialize=0)
        m.price = pyo.Var(range(self.depots), bounds=(0, self.shortfall), initialize=0)
        ends = list(zip(self.source.tolist(), self.town.tolist(), strict=True))
        m.lanes = pyo.Constraint(
            range(len(ends)), rule=lambda m, a: yields[a] * m.price[ends[a][1]] - m.rent[ends[a][0]] <= rates[a]
        )
        margin = sum(float(self.need[k]) * m.price[k] - stocks[k] * m.rent[k] for k in range(self.depots))
        m.value = pyo.Objective(expr=margin - effort, sense=pyo.maximize)
        return m

    def dual_in_casadi(self, casadi):
        """The same dual: the problem, which minimises minus the value, and the arguments of its solver."""
        n, d = self.regions, self.depots
        x, rent, price = casadi.SX.sym("x", n), casadi.SX.sym("rent", d), casadi.SX.sym("price", d)
        hit = x[self.crossed.tolist()]
        rates = self.freight + (0 if self.kind == "rhs" else self.premium * self.severity(hit, casadi))
        yields = 1 - self.spoilage * hit if self.kind == "all" else 1
        stocks = self.stock * self.left(x[self.home.tolist()])
        lanes = yields * price[self.town.tolist()] - rent[self.source.tolist()] - rates
        problem = {
            "x": casadi.vertcat(x, rent, price),
            "f": self.effort * casadi.sumsqr(x) + casadi.sum1(stocks * rent - self.need * price),
            "g": casadi.vertcat(lanes, casadi.sum1(x) - self.budget),
        }
        upper = np.repeat([1, np.inf, self.shortfall], [n, d, d])
        return problem, {"x0": np.repeat([self.start, 0], [n, 2 * d]), "lbx": 0, "ubx": upper, "ubg": 0}


class MatrixGame:
    """A dense zero-sum game. The whole is one LP."""

    def __init__(self, size):
        self.moves, self.payoff = range(size), np.random.default_rng(2026).normal(0.5, 1, (size, size)).T.tolist()

    def mixture(self, block):
        block.p = pyo.Var(self.moves, bounds=(0, None))
        block.whole = pyo.Constraint(expr=pyo.quicksum(block.p.values()) == 1)
        return list(block.p.values())

    def returns(self, x):
        return [sum(a * p for a, p in zip(column, x, strict=True)) for column in self.payoff]

    def reply(self, block, x):
        block.cost = pyo.Objective(expr=sum(r * q for r, q in zip(self.returns(x), self.mixture(block), strict=True)))

    def game(self):
        m, game, inner = new_game()
        self.reply(inner, self.mixture(game))
        return m

    def inner_lp(self):
        m = pyo.ConcreteModel()
        self.reply(m, [1 / len(self.moves)] * len(self.moves))
        return m

    def dual(self):
        m = pyo.ConcreteModel()
        m.v = pyo.Var()
        m.replies = pyo.ConstraintList(rule=[m.v <= r for r in self.returns(self.mixture(m))])
        m.value = pyo.Objective(expr=m.v, sense=pyo.maximize)
        return m


class Checkpoints:
    """A few roads of a layered network get a delay, and a smuggler then takes the quickest route. One MILP."""

    def __init__(self, layers, count):
        rng = np.random.default_rng(2026)
        self.count, self.nodes = count, ["s", *((layer, k) for layer in range(layers) for k in range(layers)), "t"]
        inside = [((a, k), (a + 1, (k + turn) % layers)) for a, k in self.nodes[1 : -layers - 1] for turn in (-1, 0, 1)]
        self.roads = inside + [road for k in range(layers) for road in (("s", (0, k)), ((layers - 1, k), "t"))]
        self.hours, self.delay = rng.integers(1, 13, (2, len(self.roads))).tolist()

    def posts(self, block):
        block.x = pyo.Var(range(len(self.roads)), domain=pyo.Binary)
        block.staff = pyo.Constraint(expr=pyo.quicksum(block.x.values()) <= self.count)
        return [self.hours[a] + self.delay[a] * block.x[a] for a in block.x]

    def route(self, block, times):
        block.use = pyo.Var(range(len(times)), bounds=(0, None))
        net = dict.fromkeys(self.nodes, 0)
        for use, (tail, head) in zip(block.use.values(), self.roads, strict=True):
            net[tail] += use
            net[head] -= use
        block.balance = pyo.ConstraintList(rule=[net[node] == int(node == "s") for node in self.nodes[:-1]])
        block.cost = pyo.Objective(expr=sum(time * block.use[a] for a, time in enumerate(times)))

    def game(self):
        m, game, inner = new_game()
        self.route(inner, self.posts(game))
        return m

    def inner_lp(self):
        m = pyo.ConcreteModel()
        self.route(m, self.hours)
        return m

    def dual(self):
        m = pyo.ConcreteModel()
        m.togo = pyo.Var(range(len(self.nodes) - 1))
        togo = dict(zip(self.nodes, [*m.togo.values(), 0], strict=True))
        times = zip(self.roads, self.posts(m), strict=True)
        m.roads = pyo.ConstraintList(rule=[togo[tail] - togo[head] <= time for (tail, head), time in times])
        m.value = pyo.Objective(expr=togo["s"], sense=pyo.maximize)
        return m
