"""Seeded bilevel models with integer followers. Each gives the game, and what an expert would write without us."""

import itertools

import numpy as np
import pyomo.environ as pyo
from proof_models import optimum

from pyomo_maximin import BilevelBlock


class Catalogue:
    """The prices that earn most, when each buyer takes the one good of most surplus, or none."""

    def __init__(self, goods, buyers):
        rng = np.random.default_rng(3)
        self.worth = np.round(rng.uniform(20, 60, goods) * rng.uniform(0.4, 1.6, (buyers, goods)), 1).tolist()
        self.goods, self.buyers, self.most = range(goods), range(buyers), np.max(self.worth, axis=0).tolist()

    def game(self):
        m = pyo.ConcreteModel()
        m.price, m.game = pyo.Var(self.goods, bounds=lambda _, g: (0, self.most[g])), BilevelBlock(self.buyers)
        for b in self.buyers:
            buyer = m.game[b].inner
            buyer.buy = pyo.Var(self.goods, domain=pyo.Binary)
            buyer.one = pyo.Constraint(expr=sum(buyer.buy.values()) <= 1)
            buyer.paid = pyo.Expression(expr=sum(m.price[g] * buyer.buy[g] for g in self.goods))
            worth = sum(self.worth[b][g] * buyer.buy[g] for g in self.goods)
            buyer.surplus = pyo.Objective(expr=worth - buyer.paid, sense=pyo.maximize)
        m.goal = pyo.Objective(expr=sum(m.game[b].inner.paid for b in self.buyers), sense=pyo.maximize)
        return m

    def by_hand(self):
        """The usual MILP, in which no buyer envies another choice."""
        m, goods, buyers, worth = pyo.ConcreteModel(), self.goods, self.buyers, self.worth
        m.price, m.rows = pyo.Var(goods, bounds=lambda _, g: (0, self.most[g])), pyo.ConstraintList()
        m.buy, m.paid = pyo.Var(buyers, goods, domain=pyo.Binary), pyo.Var(buyers, goods, bounds=(0, None))
        for b in buyers:
            m.rows.add(sum(m.buy[b, :]) <= 1)
            surplus = sum(worth[b][g] * m.buy[b, g] - m.paid[b, g] for g in goods)
            for g in goods:
                m.rows.add(surplus >= worth[b][g] - m.price[g])
                m.rows.add(m.paid[b, g] <= worth[b][g] * m.buy[b, g])
                m.rows.add(m.paid[b, g] <= m.price[g])
                m.rows.add(m.paid[b, g] >= m.price[g] - self.most[g] * (1 - m.buy[b, g]))
        m.goal = pyo.Objective(expr=sum(m.paid.values()), sense=pyo.maximize)
        return optimum(m), 1


class Permits:
    """A regulator keeps back whole permits for several resources. A firm then makes the batches that pay it best."""

    peer = "loop"

    def __init__(self, resources, products):
        rng = np.random.default_rng(5)
        self.use, self.stock = (
            rng.integers(0, 10, (resources, products)).tolist(),
            rng.integers(30, 60, resources).tolist(),
        )
        self.profit, self.welfare = rng.integers(5, 30, products).tolist(), rng.integers(-20, 21, products).tolist()
        self.resources, self.products = range(resources), range(products)

    def _players(self, m, firm):
        m.kept, firm.made = (
            pyo.Var(self.resources, domain=pyo.Integers, bounds=(0, 20)),
            pyo.Var(self.products, domain=pyo.Integers, bounds=(0, 5)),
        )
        firm.use = pyo.Constraint(
            self.resources,
            rule=lambda _, r: pyo.sum_product(dict(enumerate(self.use[r])), firm.made) + m.kept[r] <= self.stock[r],
        )
        firm.gain = pyo.Expression(expr=sum(self.profit[p] * firm.made[p] for p in self.products))
        m.goal = pyo.Objective(
            expr=sum(self.welfare[p] * firm.made[p] for p in self.products) - sum(m.kept.values()), sense=pyo.maximize
        )

    def game(self):
        m = pyo.ConcreteModel()
        m.game = BilevelBlock()
        self._players(m, m.game.inner)
        m.game.inner.goal = pyo.Objective(expr=m.game.inner.gain, sense=pyo.maximize)
        return m

    def by_hand(self):
        """A master in which each known plan is either out of reach or no better for the firm."""
        master, firm = pyo.ConcreteModel(), pyo.ConcreteModel()
        for m in master, firm:
            self._players(m, m)
        firm.goal.expr, master.cuts = firm.gain, pyo.ConstraintList()
        master.broken = pyo.Var(pyo.Any, dense=False, domain=pyo.Binary)
        for k in itertools.count():
            value = optimum(master)
            for r in self.resources:
                firm.kept[r].fix(round(master.kept[r].value))
            if (best := round(optimum(firm))) <= round(pyo.value(master.gain)):
                return value, 1
            for r in self.resources:
                left = self.stock[r] - sum(self.use[r][p] * round(firm.made[p].value) for p in self.products)
                master.cuts.add(master.kept[r] >= (left + 1) * master.broken[k, r])
            master.cuts.add(master.gain >= best * (1 - sum(master.broken[k, r] for r in self.resources)))
        raise AssertionError
