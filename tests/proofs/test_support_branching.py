"""Branching on the reply's support, forced, equals enumeration for any leader."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

from attacks import TRAITS, Attack, close, dot
from leaders import new_bilevel
from pyomo_maximin._proofs.methods import hitting_sets, support_branching
from random_games import seeded, seeds
from reference import condition, new_game, solve
from scattered import only_hurt

PLACES = st.sampled_from([("costs",), ("sides",), ("sides",), ("matrix",), ("costs", "sides", "matrix")])


def mostly_hurting(seed, places, trait, whole=0.0):
    """On odd seeds the last x moves the rows and costs the other way."""
    attack = Attack(seed, places, trait, whole=whole)
    only_hurt(attack)
    for data in (attack.B, attack.C, attack.T) if seed % 2 else ():
        data[..., -1] *= -1
    return attack


class Designer:
    """A leader who maximises  gain @ y + pay @ x  with  use @ y + ease @ x <= 4.  Many costs are 0, so ties abound."""

    def __init__(self, attack):
        self.attack, own = attack, np.isfinite(attack.most)
        attack.c = attack.c * (~own | (attack.rng.random(len(own)) < 0.5))
        self.gain, self.use = attack.thin(len(own), 0.8) * own, attack.thin(len(own), 0.4) * own
        self.pay, self.ease = attack.thin(attack.n, 0.3), attack.thin(attack.n, 0.2)
        self.gain[0], self.use[1] = self.gain[0] or 1, self.use[1] or 1

    def value(self, x):
        a = self.attack
        if (least := a.phi(x)) is None:
            return -np.inf
        rows = [
            LinearConstraint(a.A + a.T @ x, a.low - a.B @ x, a.high - a.B @ x),
            LinearConstraint([a.c + a.C @ x, self.use], -np.inf, [least - a.q @ x + 1e-9, 4 - self.ease @ x]),
        ]
        options = {"mip_rel_gap": 0, "presolve": False}
        found = milp(-self.gain, integrality=a.integer, bounds=Bounds(0, a.most), constraints=rows, options=options)
        return self.pay @ x - found.fun if found.status == 0 else -np.inf

    def model(self):
        m, _, inner = new_bilevel()
        x = self.attack.outer(m)
        self.attack.follower(inner, x)
        y = list(inner.y.values())
        m.limit = pyo.Constraint(expr=dot(self.use, y) + dot(self.ease, x) <= 4)
        m.goal = pyo.Objective(expr=dot(self.gain, y) + dot(self.pay, x), sense=pyo.maximize)
        return m


@settings(seeded, max_examples=18)
@given(seeds, PLACES, st.sampled_from(TRAITS), st.sampled_from([0.0, 0.0, 0.4]))
def test_games(only, seed, places, trait, whole):
    attack = mostly_hurting(seed, places, trait, whole)
    values, _ = attack.ranking()
    with only(support_branching):
        results = solve(attack.model(), inner_infeasible="forbidden")
    assert condition(results) == ("optimal" if values else "infeasible")
    assert not values or attack.reached(results) == [close(values[0])] * 2


@settings(seeded, max_examples=20)
@given(seeds, PLACES, st.sampled_from(["plain", "degenerate", "infeasible"]), st.sampled_from([2.0**-10, 4.0]))
def test_leaders_with_ties_rows_on_y_and_moves_that_pay(only, seed, places, trait, tilt):
    designer = Designer(mostly_hurting(seed, places, trait))
    best = max(map(designer.value, designer.attack.points()))
    with only(support_branching) as patch:
        patch.setattr("pyomo_maximin._proofs.structure.leader_bounds._TILT", tilt)
        results = solve(designer.model())
    assert condition(results) == ("optimal" if best > -np.inf else "infeasible")
    assert best == -np.inf or results.problem.lower_bound == close(best)


@settings(seeded, max_examples=6)
@given(seeds, st.sampled_from(["plain", "infeasible"]))
def test_leaders_of_integer_followers(only, seed, trait):
    designer = Designer(mostly_hurting(seed, ["sides"], trait, whole=0.6))
    best = max(map(designer.value, designer.attack.points()))
    with only(support_branching):
        results = solve(designer.model())
    assert condition(results) == ("optimal" if best > -np.inf else "infeasible")
    assert best == -np.inf or results.problem.lower_bound == close(best)


@pytest.mark.parametrize(
    ("method", "own_goal"), [(hitting_sets, False), (support_branching, False), (support_branching, True)]
)
def test_convex_followers(only, method, own_goal):
    """A current splits among the wires that are left, in proportion to their conductance. The best two are cut."""
    conductance = [2, 7, 1, 4, 9, 3]
    m, game, lp = new_bilevel() if own_goal else new_game()
    cut, lp.y = pyo.Var(range(6), domain=pyo.Binary), pyo.Var(range(6), bounds=(0, None))
    owner = m if own_goal else game
    owner.cut = cut
    owner.few = pyo.Constraint(expr=sum(cut.values()) <= 2)
    lp.left = pyo.Constraint(range(6), rule=lambda _, j: lp.y[j] <= 1 - cut[j])
    lp.whole = pyo.Constraint(expr=sum(lp.y.values()) == 1)
    lp.heat = pyo.Objective(expr=sum(lp.y[j] ** 2 / g for j, g in enumerate(conductance)))
    if own_goal:
        m.goal = pyo.Objective(expr=lp.y[3], sense=pyo.maximize)
    with only(method):
        results = solve(m)
    assert (condition(results), results.problem.lower_bound) == ("optimal", close(4 / 10 if own_goal else 1 / 10))


def two_suppliers():
    """The follower buys 1 from the cheap supplier, who can sell just that. The leader may shut the dear one."""
    m, _, lp = new_bilevel()
    m.shut, lp.y = pyo.Var(range(2), domain=pyo.Binary), pyo.Var(range(3), bounds=(0, 1))
    lp.left = pyo.Constraint(range(2), rule=lambda _, j: lp.y[1 + j] <= 1 - m.shut[j])
    lp.need, lp.cost = pyo.Constraint(expr=sum(lp.y.values()) >= 1), pyo.Objective(expr=dot([1, 5, 7], lp.y.values()))
    return m, lp


@pytest.mark.parametrize("reason", ["pays", "pays with y", "eases a row", "is required"])
def test_a_move_that_the_reply_survives_is_still_made_if_it(only, reason):
    m, lp = two_suppliers()
    bonus = {"pays": m.shut[1], "pays with y": m.shut[1] * lp.y[0]}.get(reason, 1)
    m.goal = pyo.Objective(expr=lp.y[0] + bonus, sense=pyo.maximize)
    if not reason.startswith("pays"):
        m.row = pyo.Constraint(expr=m.shut[1] >= (lp.y[0] if reason == "eases a row" else 1 - m.shut[0] / 2))
    with only(support_branching):
        assert (condition(solve(m)), pyo.value(m.goal), m.shut[1].value) == ("optimal", close(2), 1)


def test_a_leader_who_is_paid_a_price_is_left_to_other_ways(only):
    """Shutting an idle supplier lets the price rise to the next one's cost."""
    m, lp = two_suppliers()
    m.keep = pyo.Constraint(expr=m.shut[1] == 0)
    m.goal = pyo.Objective(expr=m.game.multiplier(lp.need), sense=pyo.maximize)
    with only(support_branching):
        assert condition(solve(m.clone())) != "optimal"
    assert (condition(solve(m)), pyo.value(m.goal)) == ("optimal", close(7))


@pytest.mark.parametrize("favourite", [1, 2, 3])
@pytest.mark.parametrize(("fine", "penalty"), [(1e9, 9), (1e4, 1e13)])
def test_a_leaders_small_gain_decides_a_tie_beside_huge_costs(only, favourite, fine, penalty):
    """Once supplier 0 is shut the others tie, and the leader picks the one that pays it 3."""
    m, _, lp = new_bilevel()
    m.shut, lp.y = pyo.Var(range(4), domain=pyo.Binary), pyo.Var(range(4), bounds=(0, 1))
    m.few, lp.short = pyo.Constraint(expr=sum(m.shut.values()) <= 1), pyo.Var(bounds=(0, 1))
    lp.left = pyo.Constraint(range(4), rule=lambda _, j: lp.y[j] <= 1 - m.shut[j])
    lp.need = pyo.Constraint(expr=sum(lp.y.values()) + lp.short == 1)
    lp.cost = pyo.Objective(expr=dot([1, 2, 2, 2], lp.y.values()) + penalty * lp.short)
    m.goal = pyo.Objective(expr=lp.y[0] + 3 * lp.y[favourite] - fine * lp.short, sense=pyo.maximize)
    with only(support_branching):
        assert (condition(solve(m)), pyo.value(m.goal)) == ("optimal", close(3))
