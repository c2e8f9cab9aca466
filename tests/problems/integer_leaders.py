"""Random bilevel problems with integer and mixed followers, and their optima by enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

from pyomo_maximin import BilevelBlock

TIE = 1e-9


def dot(numbers, variables):
    return sum(float(a) * v for a, v in zip(numbers, variables, strict=True))


class Game:
    """max c x + d y subject to G x + H y <= g, where y minimises (q + P x) y subject to A x + B(x) y <= b.

    The first ``equations`` of the follower's rows are equations. The last ``continuous`` y are continuous, and the
    very last has no upper bound if the game is ``open``. Small whole data makes ties common.
    """

    def __init__(
        self, seed, *, continuous=0, equations=0, coupling=1, priced=False, bilinear=False, data="whole", followers=1,
        open=False, zero_sum=False, scale=1.0, span=3,
    ):  # fmt: skip
        random = np.random.default_rng(seed)
        nx, ny, rows = 2, 2 * followers + (followers == 1), 2 * followers

        def draw(size, *shape):
            whole = random.integers(-size, size + 1, shape) * (random.random(shape) < 0.8)
            noise = {"whole": 0, "decimal": random.integers(0, 10, shape) / 10, "real": random.random(shape)}[data]
            return 1.0 * whole + (whole != 0) * noise

        self.owner, self.row_owner = np.arange(ny) % followers, np.arange(rows) % followers
        own = self.row_owner[:, None] == self.owner
        self.x_box = [range(low, low + 1 + random.integers(1, span + 1)) for low in random.integers(-1, 1, nx).tolist()]
        self.y_box = [(low, low + int(random.integers(1, span + 1))) for low in random.integers(-1, 1, ny).tolist()]
        self.integer, self.equations, self.scale = np.arange(ny) < ny - continuous, equations, scale
        if open:
            self.y_box[-1] = (0, None)
        self.A, self.B, self.b = draw(3, rows, nx), own * draw(3, rows, ny), draw(2, rows) + span - 1
        self.M = bilinear * own * draw(1, nx, rows, ny)
        self.q, self.P = draw(2, ny), priced * draw(1, ny, nx)
        self.c, self.d = draw(4, nx), self.q if zero_sum else draw(4, ny)
        self.G, self.H, self.g = draw(2, coupling, nx), (not zero_sum) * draw(2, coupling, ny), draw(2, coupling) + 2

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), domain=pyo.Integers, bounds=lambda _, k: (self.x_box[k][0], self.x_box[k][-1]))
        m.game, x, y = BilevelBlock(range(self.owner.max() + 1)), list(m.x.values()), []
        for j, (number, box) in enumerate(zip(self.owner, self.y_box, strict=True)):
            y.append(pyo.Var(domain=pyo.Integers if self.integer[j] else pyo.Reals, bounds=box))
            m.game[number].inner.add_component(f"y{j}", y[-1])
        for number, game in m.game.items():
            own = np.flatnonzero(self.owner == number)
            game.inner.rows = pyo.ConstraintList()
            for i in np.flatnonzero(self.row_owner == number):
                body = dot(self.A[i], x) + sum((float(self.B[i, j]) + dot(self.M[:, i, j], x)) * y[j] for j in own)
                unit, side = self.scale ** (-1) ** int(i), float(self.b[i])
                game.inner.rows.add((unit * side if i < self.equations else None, unit * body, unit * side))
            cost = sum((float(self.q[j]) + dot(self.P[j], x)) * y[j] for j in own)
            game.inner.cost = pyo.Objective(expr=cost / self.scale)
        m.rows = pyo.ConstraintList()
        for G, H, g in zip(self.G, self.H, self.g, strict=True):
            m.rows.add(dot(G, x) + dot(H, y) <= float(g))
        m.goal = pyo.Objective(expr=dot(self.c, x) + dot(self.d, y), sense=pyo.maximize)
        return m

    def optimum(self):
        """The leader's best value: -inf if nothing is allowed, and inf if there is no limit."""
        return max(self.value(np.array(x)) for x in itertools.product(*self.x_box))

    def value(self, x, *, worst=False):
        """The leader's value at x under its best tie, or under its worst whatever its rows say."""
        B, room, cost = self.B + np.tensordot(x, self.M, 1), self.b - self.A @ x, self.q + self.P @ x
        B, room = np.vstack([B, -B[: self.equations]]), np.append(room, -room[: self.equations])
        least = self._least(cost, B, room)
        if not math.isfinite(least):
            return -math.inf
        B, room = np.vstack([B, cost]), np.append(room, least + TIE)
        if worst:
            return self.c @ x + self._least(self.d, B, room)
        return self.c @ x - self._least(-self.d, np.vstack([B, self.H]), np.append(room, self.g - self.G @ x))

    def _least(self, cost, matrix, room):
        """min cost y subject to matrix y <= room, by trying every value of the integers."""
        whole = self.integer
        points = np.array(list(itertools.product(*(range(low, high + 1) for low, high in np.array(self.y_box)[whole]))))
        rooms, costs = room - points @ matrix[:, whole].T, points @ cost[whole]
        if whole.all():
            return costs[(rooms >= -TIE).all(axis=1)].min(initial=math.inf)
        box = self.y_box[whole.sum() :]
        if len(box) == 1:
            return (costs + _on_a_line(cost[-1], matrix[:, -1], rooms, *box[0])).min()
        runs = [
            linprog(cost[~whole], matrix[:, ~whole], left, bounds=box, options={"presolve": False}) for left in rooms
        ]
        return (costs + [{0: run.fun, 2: math.inf, 3: -math.inf}[run.status] for run in runs]).min()


def _on_a_line(cost, column, rooms, low, high):
    """min cost v subject to column v <= room and the bounds, for each row of rooms."""
    lows = (rooms[:, column < 0] / column[column < 0]).max(axis=1, initial=low)
    highs = (rooms[:, column > 0] / column[column > 0]).min(axis=1, initial=math.inf if high is None else high)
    feasible = (lows <= highs + TIE) & (rooms[:, column == 0] >= -TIE).all(axis=1)
    return np.where(feasible, cost * (highs if cost < 0 else lows), math.inf)


class Shop:
    """A shop sets a continuous price for each good. Each buyer takes the basket of most surplus that fits a bag."""

    def __init__(self, seed, goods=2, buyers=3):
        random = np.random.default_rng(seed)
        self.worth, self.cost = random.integers(2, 12, (buyers, goods)), random.integers(0, 3, goods)
        self.bag, self.stock = random.integers(1, goods + 1, buyers), random.integers(1, buyers + 1, goods)

    def model(self):
        (buyers, goods), m = map(range, self.worth.shape), pyo.ConcreteModel()
        m.price, m.game = pyo.Var(goods, bounds=(0, 12)), BilevelBlock(buyers)
        for b in buyers:
            f = m.game[b].inner
            f.buy = pyo.Var(goods, domain=pyo.Binary)
            f.bag = pyo.Constraint(expr=sum(f.buy.values()) <= int(self.bag[b]))
            surplus = sum((int(self.worth[b, g]) - m.price[g]) * f.buy[g] for g in goods)
            f.surplus = pyo.Objective(expr=surplus, sense=pyo.maximize)
        sold = [sum(m.game[b].inner.buy[g] for b in buyers) for g in goods]
        m.stock = pyo.Constraint(goods, rule=lambda _, g: sold[g] <= int(self.stock[g]))
        m.goal = pyo.Objective(expr=sum((m.price[g] - int(self.cost[g])) * sold[g] for g in goods), sense=pyo.maximize)
        return m

    def optimum(self):
        """Given the baskets, the prices solve an LP of bounds and differences with whole data. So whole prices do."""
        baskets, best = np.array(list(itertools.product((0, 1), repeat=len(self.cost)))), -math.inf
        for price in itertools.product(range(13), repeat=len(self.cost)):
            choices = []
            for worth, bag in zip(self.worth, self.bag, strict=True):
                surplus = np.where(baskets.sum(axis=1) <= bag, baskets @ (worth - price), -1)
                choices.append(baskets[surplus == surplus.max()])
            for sold in map(sum, itertools.product(*choices)):
                if (sold <= self.stock).all():
                    best = max(best, (price - self.cost) @ sold)
        return best


class OneLever:
    """One continuous x, in the costs or in a priced row of a follower with two binaries and a continuous y.

    The follower minimises (q + P x) y + fine * short, subject to B y + a x - short <= b and C y <= e + f k, where k is
    a binary of the leader. The leader maximises c x + h k + d y + w short.
    """

    def __init__(self, seed, where):
        random = np.random.default_rng(seed)
        self.q, self.d, self.P = random.integers(-4, 5, (3, 3))
        self.B, self.C = random.integers(-2, 4, (2, 3))
        self.b, self.e, self.f, self.fine = random.integers(1, 4, 4).tolist()
        self.c, self.h, self.w = random.integers(-3, 4, 3).tolist()
        self.a = int(random.choice([-1, 1])) * (where != "costs")
        self.P *= {"costs": 1, "rows": 0, "both": np.array([1, 1, 0])}[where]

    def model(self):
        m = pyo.ConcreteModel()
        m.x, m.k, m.game = pyo.Var(bounds=(0, 4)), pyo.Var(domain=pyo.Binary), BilevelBlock()
        f = m.game.inner
        f.z, f.v, f.short = pyo.Var(range(2), domain=pyo.Binary), pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, None))
        y = [*f.z.values(), f.v]
        f.soft = pyo.Constraint(expr=dot(self.B, y) + self.a * m.x - f.short <= self.b)
        f.hard = pyo.Constraint(expr=dot(self.C, y) <= self.e + self.f * m.k)
        f.cost = pyo.Objective(expr=dot(self.q, y) + m.x * dot(self.P, y) + self.fine * f.short)
        gain = self.c * m.x + self.h * m.k + dot(self.d, y) + self.w * f.short
        m.goal = pyo.Objective(expr=gain, sense=pyo.maximize)
        return m

    def values(self, x, k):
        """The leader's value at each x, from the follower's vertices: v is at a bound or makes a row tight."""
        x, costs, gains = np.asarray(x, float), [], []
        for z in itertools.product((0, 1), repeat=2):
            soft, hard = self.b - self.a * x - self.B[:2] @ z, self.e + self.f * k - self.C[:2] @ z
            for v in 0 * x, 0 * x + 2, soft / (self.B[2] or 1), 0 * x + hard / (self.C[2] or 1):
                y, short = np.array([z[0] + 0 * x, z[1] + 0 * x, v]), np.maximum(self.B[2] * v - soft, 0)
                feasible = (v >= 0) & (v <= 2) & (self.C[2] * v <= hard + TIE)
                costs.append(np.where(feasible, self.q @ y + x * (self.P @ y) + self.fine * short, math.inf))
                gains.append(self.c * x + self.h * k + self.d @ y + self.w * short)
        return np.where(costs <= np.min(costs, axis=0) + 1e-7, gains, -math.inf).max(axis=0)

    def best_on_a_grid(self):
        """The best at all fractions with small denominators, among which the breakpoints nearly always are."""
        x = np.unique(np.concatenate([np.arange(4 * parts + 1) / parts for parts in range(1, 61)]))
        return max(self.values(x, k).max() for k in (0, 1))


class Sites:
    """A planner opens sites at a cost. Each customer goes to the open one that it likes best, or perhaps to none."""

    def __init__(self, seed, most=1, optional=False, sites=3, customers=3):
        random = np.random.default_rng(seed)
        self.dislike, self.gain = random.integers(-3, 4, (2, customers, sites))
        self.rent, self.most, self.least = random.integers(-1, 3, sites), most, 1 - optional

    def model(self):
        (customers, sites), m = map(range, self.gain.shape), pyo.ConcreteModel()
        m.open, m.game = pyo.Var(sites, domain=pyo.Binary), BilevelBlock(customers)
        for c in customers:
            f = m.game[c].inner
            f.go = pyo.Var(sites, domain=pyo.Binary)
            f.few = pyo.Constraint(expr=(self.least, sum(f.go.values()), self.most))
            f.gate = pyo.Constraint(sites, rule=lambda f, s: f.go[s] <= m.open[s])
            f.dislike = pyo.Objective(expr=dot(self.dislike[c], f.go.values()))
        gain = sum(dot(self.gain[c], m.game[c].inner.go.values()) for c in customers)
        m.goal = pyo.Objective(expr=gain - dot(self.rent, m.open.values()), sense=pyo.maximize)
        return m

    def optimum(self):
        subsets, best = np.array(list(itertools.product((0, 1), repeat=len(self.rent)))), -math.inf
        for x in subsets:
            picks = [y for y in subsets if (y <= x).all() and self.least <= y.sum() <= self.most]
            if picks:
                players = zip(self.dislike, self.gain, strict=True)
                best = max(best, sum(max((-d @ y, g @ y) for y in picks)[1] for d, g in players) - self.rent @ x)
        return best
