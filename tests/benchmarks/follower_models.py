"""Seeded games with an integer follower, each with what an expert would write without this package."""

import itertools

import numpy as np
import pyomo.environ as pyo
from models import new_game
from proof_models import optimum, shares


class Commitment:
    """The generating units whose loss makes a day dearest, when the operator then commits the others afresh."""

    peer = "loop"

    def __init__(self, units, hours, lost):
        rng = np.random.default_rng(11)
        self.units, self.hours, self.lost = range(units), range(hours), lost
        self.size, self.price, self.standby, self.startup, self.shortest = rng.integers(
            [[60], [15], [200], [400], [1]], [[380], [45], [900], [2500], [5]], (5, units)
        ).tolist()
        self.load = (sum(self.size) * (0.5 + 0.15 * np.sin(np.linspace(-1.5, 3.5, hours)))).round().tolist()

    def operate(self, lp):
        lp.on, lp.start = (pyo.Var(self.units, self.hours, domain=pyo.Binary) for _ in range(2))
        lp.made, lp.shed = pyo.Var(self.units, self.hours, bounds=(0, None)), pyo.Var(self.hours, bounds=(0, None))
        lp.rows = pyo.ConstraintList()
        for g, t in lp.on:
            lp.rows.add(lp.made[g, t] <= self.size[g] * lp.on[g, t])
            lp.rows.add(lp.made[g, t] >= 0.35 * self.size[g] * lp.on[g, t])
            lp.rows.add(lp.start[g, t] >= lp.on[g, t] - (lp.on[g, t - 1] if t else 0))
            lp.rows.add(sum(lp.start[g, s] for s in self.hours if 0 <= t - s < self.shortest[g]) <= lp.on[g, t])
            if t:
                lp.rows.add((-self.size[g] / 2, lp.made[g, t] - lp.made[g, t - 1], self.size[g] / 2))
        for t in self.hours:
            lp.rows.add(sum(lp.made[:, t]) + lp.shed[t] == self.load[t])
        running = (
            self.price[g] * lp.made[g, t] + self.standby[g] * lp.on[g, t] + self.startup[g] * lp.start[g, t]
            for g, t in lp.on
        )
        lp.cost = pyo.Objective(expr=sum(running) + 500 * sum(lp.shed.values()))

    def game(self):
        m, game, lp = new_game()
        game.x = pyo.Var(self.units, domain=pyo.Binary)
        game.few = pyo.Constraint(expr=sum(game.x.values()) <= self.lost)
        self.operate(lp)
        lp.working = pyo.Constraint(self.units, self.hours, rule=lambda _, g, t: lp.on[g, t] <= 1 - game.x[g])
        return m

    def by_hand(self, most_solves=30):
        """A MILP for each attack of the full size. A long loop is timed on a sample of it, and gives no value."""
        m, solver, values = pyo.ConcreteModel(), pyo.SolverFactory("highs"), []
        self.operate(m)
        attacks = list(itertools.combinations(self.units, self.lost))
        for lost in attacks[:: 1 + len(attacks) // most_solves]:
            for (g, _), on in m.on.items():
                on.setub(int(g not in lost))
            pyo.assert_optimal_termination(solver.solve(m, options={"mip_rel_gap": 1e-6}))
            values.append(pyo.value(m.cost))
        return max(values) if len(values) == len(attacks) else None, len(attacks) / len(values)


class Wages:
    """The pay rises, in a continuous budget set, that make it dearest to cover all shifts."""

    peer = "cutting planes"

    def __init__(self, crews, budget):
        rng = np.random.default_rng(37)
        self.crews, self.budget = range(crews), budget
        self.pay, self.rise = rng.integers(20, 60, (2, crews)).tolist()
        self.able = [rng.choice(crews, 5, False).tolist() for _ in range(crews)]

    def roster(self, lp, x):
        lp.hired = pyo.Var(self.crews, domain=pyo.Binary)
        lp.covered = pyo.Constraint(self.crews, rule=lambda b, s: sum(b.hired[c] for c in self.able[s]) >= 1)
        lp.goal = pyo.Objective(expr=self.bill(x, lp.hired))

    def bill(self, x, hired):
        return sum((self.pay[c] + self.rise[c] * x[c]) * hired[c] for c in self.crews)

    def game(self):
        m, game, lp = new_game()
        self.roster(lp, shares(game, self.crews, self.budget))
        return m

    def by_hand(self):
        """A master over the known rosters."""
        master, lp, best = pyo.ConcreteModel(), pyo.ConcreteModel(), 0
        x, master.least, master.cuts = shares(master, self.crews, self.budget), pyo.Var(), pyo.ConstraintList()
        master.goal = pyo.Objective(expr=master.least, sense=pyo.maximize)
        lp.x = pyo.Param(self.crews, initialize=0, mutable=True)
        self.roster(lp, lp.x)
        while True:
            best = max(best, optimum(lp))
            master.cuts.add(master.least <= self.bill(x, [round(y.value) for y in lp.hired.values()]))
            if optimum(master) < best * (1 + 1e-6):
                return best, 1
            lp.x.store_values({c: x[c].value for c in self.crews})


class Batches:
    """The worst demand, in a continuous budget set, for lot sizing with set-ups and lost sales."""

    peer = "C&CG loop"
    #: The cost of a unit that is made, held for a week, or lost.
    MAKE, HOLD, LOSE = 2, 1, 12

    def __init__(self, weeks, budget):
        rng = np.random.default_rng(41)
        self.weeks, self.budget = range(weeks), budget
        self.need, self.rise, self.setup = rng.integers([[20], [10], [80]], [[60], [40], [200]], (3, weeks)).tolist()
        self.most = 110

    def produce(self, lp, x, on):
        lp.made, lp.held, lp.lost = (pyo.Var(self.weeks, bounds=(0, None)) for _ in range(3))
        lp.rows = pyo.ConstraintList()
        for t in self.weeks:
            supply = (lp.held[t - 1] if t else 0) + lp.made[t] + lp.lost[t]
            lp.rows.add(supply - lp.held[t] == self.need[t] + self.rise[t] * x[t])
            lp.rows.add(lp.made[t] <= self.most * on[t])
        flows = (self.MAKE * lp.made[t] + self.HOLD * lp.held[t] + self.LOSE * lp.lost[t] for t in self.weeks)
        return sum(flows) + sum(self.setup[t] * on[t] for t in self.weeks)

    def game(self):
        m, game, lp = new_game()
        lp.on = pyo.Var(self.weeks, domain=pyo.Binary)
        lp.cost = pyo.Objective(expr=self.produce(lp, shares(game, self.weeks, self.budget), lp.on))
        return m

    def add_conditions(self, b, x, on):
        """The optimality conditions of the LP with these set-ups. Returns its cost."""
        cost, big = self.produce(b, x, on), sum(self.need) + sum(self.rise)
        b.price, b.rent = (pyo.Var(self.weeks, bounds=(0, self.LOSE)) for _ in range(2))
        b.switch = pyo.Var(self.weeks, range(4), domain=pyo.Binary)
        for t in self.weeks:
            later = b.price[t + 1] if t + 1 in self.weeks else 0
            pairs = (
                (b.made[t], self.MAKE + b.rent[t] - b.price[t]),
                (b.held[t], self.HOLD + b.price[t] - later),
                (b.lost[t], self.LOSE - b.price[t]),
                (self.most * on[t] - b.made[t], b.rent[t]),
            )
            for k, (slack, multiplier) in enumerate(pairs):
                b.rows.add(multiplier >= 0), b.rows.add(multiplier <= (self.LOSE + self.MAKE) * b.switch[t, k])
                b.rows.add(slack <= big * (1 - b.switch[t, k]))
        return cost

    def by_hand(self):
        """Zhao and Zeng's master, with the conditions of each known pattern of set-ups."""
        master, lp, best = pyo.ConcreteModel(), pyo.ConcreteModel(), 0
        x, master.least, master.reply = shares(master, self.weeks, self.budget), pyo.Var(), pyo.Block(pyo.Any)
        master.goal = pyo.Objective(expr=master.least, sense=pyo.maximize)
        lp.x, lp.on = pyo.Param(self.weeks, initialize=0.0, mutable=True), pyo.Var(self.weeks, domain=pyo.Binary)
        lp.goal = pyo.Objective(expr=self.produce(lp, lp.x, lp.on))
        while True:
            best, b = max(best, optimum(lp)), master.reply[len(master.reply)]
            cost = self.add_conditions(b, x, [round(on.value) for on in lp.on.values()])
            b.rows.add(master.least <= cost)
            if optimum(master) < best * (1 + 1e-6):
                return best, 1
            lp.x.store_values({t: x[t].value for t in self.weeks})
