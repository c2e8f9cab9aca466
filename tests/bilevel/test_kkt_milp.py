"""The follower's optimality conditions as a MILP, against enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

from attacks import close, dot
from leaders import new_bilevel
from pyomo_maximin._proofs.methods import kkt_milp
from reference import condition, solve


class Plants:
    """The leader sizes three plants and pays for the smoke. The follower serves two towns at its own least cost.

    What the plants do not serve is bought, with no upper bound, so only the cost of y bounds the towns' slacks.
    """

    def __init__(self, seed, scale=1.0):
        rng = np.random.default_rng(seed)
        self.size, self.need, self.rent = rng.integers(1, 5, 3), rng.integers(2, 7, 2), rng.integers(0, 6, 3)
        self.cost = np.append(rng.integers(1, 4, 6), [6, 6])  # few values, so ties are common
        self.smoke, self.scale = np.append(rng.integers(0, 5, 6), rng.integers(2, 7, 2)), scale
        self.rows = np.vstack([np.kron(np.eye(4), np.ones(2))[:3], -np.tile(np.eye(2), 4)])

    def model(self, *, steps):
        """Each size is 0, 1 or 2. Without ``steps`` the follower sees it through a continuous variable."""
        m, _, lp = new_bilevel()
        m.step, m.size = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 2)), pyo.Var(range(3), bounds=(0, 2))
        m.same = pyo.Constraint(range(3), rule=lambda _, k: m.size[k] == m.step[k])
        x = m.step if steps else m.size
        lp.y = pyo.Var(range(8), bounds=(0, None))
        sides = [*(int(self.size[k]) * x[k] for k in x), *(-self.need).tolist()]
        lp.rows = pyo.Constraint(
            range(5), rule=lambda _, i: self.scale ** (i % 2) * (dot(self.rows[i], lp.y.values()) - sides[i]) <= 0
        )
        lp.cost = pyo.Objective(expr=self.scale * dot(self.cost, lp.y.values()))
        m.goal = pyo.Objective(expr=dot(self.smoke, lp.y.values()) + dot(self.rent, m.step.values()))
        return m

    def value(self, x):
        sides = np.append(self.size * x, -self.need)
        least = linprog(self.cost, self.rows, sides).fun
        return self.rent @ x + linprog(self.smoke, np.vstack([self.rows, self.cost]), np.append(sides, least)).fun

    def optimum(self):
        return min(self.value(np.array(x)) for x in itertools.product(range(3), repeat=3))


@pytest.mark.parametrize(("seed", "scale"), [(0, 1), (1, 1), (2, 1e4), (3, 1e-3)])
def test_both_forms_equal_enumeration(only, capsys, seed, scale):
    plants = Plants(seed, scale)
    best = plants.optimum()
    for steps, form in (True, "with strong duality"), (False, "with binaries"):
        with only(kkt_milp):
            results = solve(m := plants.model(steps=steps), tee=True)
        assert (condition(results), pyo.value(m.goal), results.problem.lower_bound) == ("optimal", *[close(best)] * 2)
        assert f"on the KKT form {form}" in capsys.readouterr().out


def test_a_multiplier_that_the_leader_uses_is_not_held_to_the_least_that_would_do(only):
    """With no plant, any rent of 5 or more on its capacity is an optimal multiplier."""
    m, game, lp = new_bilevel()
    m.built = pyo.Var(domain=pyo.Binary)
    lp.own, lp.bought = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 2))
    lp.capacity = pyo.Constraint(expr=lp.own <= m.built)
    lp.need = pyo.Constraint(expr=lp.own + lp.bought >= 1.5)
    lp.cost = pyo.Objective(expr=lp.own + 6 * lp.bought)
    rent = -game.multiplier(lp.capacity)
    m.cap = pyo.Constraint(expr=rent <= 40)
    m.goal = pyo.Objective(expr=rent, sense=pyo.maximize)
    with only(kkt_milp):
        assert (condition(solve(m)), pyo.value(m.goal)) == ("optimal", close(40))


def test_a_slack_that_nothing_bounds_gets_no_guessed_constant(only, capsys):
    m, _, lp = new_bilevel()
    m.x = pyo.Var(bounds=(0, 1))
    lp.paid, lp.free = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    lp.rows = pyo.Constraint([1, 2], rule=lambda _, k: lp.paid + lp.free >= m.x if k == 1 else 2 * lp.paid >= m.x)
    lp.cost = pyo.Objective(expr=lp.paid)
    m.goal = pyo.Objective(expr=lp.free - lp.paid)
    with only(kkt_milp):
        assert condition(solve(m, tee=True)) != "optimal"
    assert "a slack has no usable bound" in capsys.readouterr().out
