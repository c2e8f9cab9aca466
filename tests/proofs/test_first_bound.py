"""The bounds from decision rules hold, and are exact where the theory says so."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import TRAITS, Attack, Demand, close
from leaders import new_bilevel
from pyomo_maximin._bilevel.evaluators import evaluator_for
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._engines.mip import solve_milp
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._program.tolerances import TIGHT
from pyomo_maximin._proofs.bounds import leader_relaxation
from pyomo_maximin._proofs.bounds.decision_rule import Rule, followers_of
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.run import Run
from random_games import seeded, seeds
from reference import new_game

PLACES = st.sampled_from([("costs",), ("sides",), ("matrix",), ("costs", "sides", "matrix")])


def bounds(model, reaches=(0, 9)):
    """The bound from the best rule of each reach."""
    program, found = read(model).program, []
    for reach in reaches:
        rule = Rule(program, followers_of(program, reach), Clock())
        solutions = solve_milp(rule.form, TIGHT, Request(Gap(0.01, 0.0)), Clock()).solutions
        found.append(min(map(rule.bound, solutions), default=math.inf))
    return found


def check(attack):
    """No rule may beat the worst case, nor exist if some x leaves no y."""
    values, some_infeasible = attack.ranking()
    for bound in bounds(attack.model()):
        assert bound == math.inf if some_infeasible else not values or bound >= values[0] or bound == close(values[0])


@settings(seeded, max_examples=25)
@given(seeds, PLACES, st.sampled_from(TRAITS), st.sampled_from([0.0, 0.4]))
def test_no_rule_beats_enumeration(seed, places, trait, whole):
    check(Attack(seed, places, trait, n=4, whole=whole))


@settings(seeded, max_examples=15)
@given(seeds, st.sampled_from(Demand.SETS), st.sampled_from(TRAITS))
def test_no_rule_beats_the_vertices(seed, kind, trait):
    demand = Demand(seed, kind, trait)
    if len(demand.points()) <= 30:
        check(demand)


def stock(budget, *, domain=pyo.NonNegativeReals, shares=False):
    """Each of three demands is 10, and may rise by 2, 4 or 6. A unit costs 1."""
    m, game, lp = new_game()
    game.rise = pyo.Var(range(3), bounds=(0, 1))
    game.budget = pyo.Constraint(expr=sum(game.rise.values()) <= budget)
    demand = [10 + 2 * (k + 1) * game.rise[k] for k in range(3)]
    if shares:
        game.demand = pyo.Var(range(3))
        game.defined = pyo.Constraint(range(3), rule=lambda _, k: game.demand[k] == demand[k])
        demand = list(game.demand.values())
    lp.buy = pyo.Var(range(3), domain=domain, bounds=(0, None))
    lp.meet = pyo.Constraint(range(3), rule=lambda _, k: lp.buy[k] >= demand[k])
    lp.cost = pyo.Objective(expr=sum(lp.buy.values()))
    return m


@pytest.mark.parametrize("shares", [False, True])
def test_one_y_pays_for_every_rise_and_a_rule_only_for_the_budget(shares):
    assert bounds(stock(1.5, shares=shares)) == pytest.approx([42, 38])


def test_an_integer_y_does_not_follow_x():
    """Rises of 0.01, 0.6 and 0.85 need 11 + 13 + 16, where a rule would say 38."""
    assert bounds(stock(1.5, domain=pyo.Integers)) == pytest.approx([42, 42])


def test_a_y_that_x_multiplies_does_not_follow_x():
    """Phi is x (1 - x), which is 0 at both ends and 1/4 between them."""
    m, game, lp = new_game()
    game.x, lp.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    lp.row = pyo.Constraint(expr=lp.y >= 1 - game.x)
    lp.cost = pyo.Objective(expr=game.x * lp.y)
    assert bounds(m) == pytest.approx([1, 1])


def test_an_x_without_a_bound_needs_a_rule():
    m, game, lp = new_game()
    game.x, lp.y = pyo.Var(bounds=(None, 3)), pyo.Var()
    lp.row = pyo.Constraint(expr=lp.y == 2 * game.x + 1)
    lp.cost = pyo.Objective(expr=lp.y)
    assert bounds(m) == [math.inf, pytest.approx(7)]


def test_a_rule_that_just_misses_a_row_is_refused():
    program = read(stock(1.5)).program
    rule = Rule(program, followers_of(program, 0), Clock())
    solution = np.zeros(len(rule.form.lower))
    solution[rule.form.columns["y"]] = 12, 14, 16
    assert rule.bound(solution) == pytest.approx(42)
    solution[rule.form.columns["y"][0]] -= 1e-6
    assert rule.bound(solution) == math.inf


def test_the_kkt_form_gives_no_bound_where_the_best_reply_has_no_multipliers():
    """At x = 0 the reply is y = 0, where the root's slope is infinite. The leader's value there is 1."""
    m, _, lp = new_bilevel()
    m.x, lp.y = pyo.Var(domain=pyo.Integers, bounds=(0, 2)), pyo.Var(bounds=(0, None))
    lp.limit, lp.cost = pyo.Constraint(expr=lp.y <= m.x), pyo.Objective(expr=-pyo.sqrt(lp.y))
    m.goal = pyo.Objective(expr=1 - m.x - lp.y, sense=pyo.maximize)
    program, run = read(m).program, Run()
    assert leader_relaxation.plan(Keeper(program, run, evaluator=evaluator_for(program, run))) is None
