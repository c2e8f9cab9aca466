"""Interdiction of a network equals enumeration by each way to prove, however its capacities are written."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from attacks import TRAITS, Attack, close
from leaders import new_bilevel
from pyomo_maximin._presolve.presolve import presolve
from pyomo_maximin._proofs.methods import dual_milp, hitting_sets, support_branching
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.forms import Forms
from pyomo_maximin._single_level.removed_columns import removed_columns
from pyomo_maximin._single_level.shut_rows import shut_rows
from random_games import seeded, seeds
from reference import condition, new_game, solve
from scattered import Network, only_hurt


@pytest.mark.parametrize("fares", [False, True])
@pytest.mark.parametrize("way", Network.WAYS)
def test_networks(only, way, fares):
    network = Network(len(way) + 7 * fares, way, fares=fares)
    least = network.least()
    for method in dual_milp, hitting_sets, support_branching:
        with only(method):
            results = solve(network.model())
        assert (condition(results), results.problem.upper_bound) == ("optimal", close(least))


@settings(seeded, max_examples=18)
@given(seeds, st.sampled_from(TRAITS), st.sampled_from([0.0, 0.0, 0.4]), st.sampled_from(["sides", "matrix", "costs"]))
def test_hitting_every_good_reply_in_random_games(only, seed, trait, whole, place):
    attack = Attack(seed, ["sides", place], trait, whole=whole)
    only_hurt(attack)
    attack.q = np.abs(attack.q)
    assume(np.isfinite(attack.budgets[0][2]) and attack.B.any(axis=0).all() and attack.phi(np.zeros(6)) is not None)
    assume(presolve(read(attack.model()).program, Clock()).program.inner.rows_vary)
    values, _ = attack.ranking()
    with only(hitting_sets):
        results = solve(attack.model(), inner_infeasible="forbidden")
    assert condition(results) == ("optimal" if values else "infeasible")
    assert not values or attack.reached(results) == [close(values[0])] * 2


@pytest.mark.parametrize("flaw", ["costs the attacker", "gives room"])
def test_a_reply_is_not_pooled_where_a_move(only, flaw):
    m = Network(2).model()
    if flaw == "gives room":
        m.game.inner.rows[2].set_value(m.game.inner.y[1] <= 5 * (1 - m.game.x[1]) + m.game.x[0])
    else:
        m.game.inner.gain.expr += 3 * m.game.x[0]
    with only(hitting_sets):
        assert condition(solve(m)) != "optimal"


def dual_of(m):
    return Forms(read(m).program, Clock(), None).dual


@pytest.mark.parametrize(("way", "products"), [("lost", 0), ("open", 0), ("negated", 0), ("half", 10)])
def test_only_a_row_that_is_shut_altogether_becomes_a_penalty(way, products):
    assert len(dual_of(Network(2, way).model()).columns.get("product", ())) == products


@pytest.mark.parametrize(("flaw", "whole"), [(None, 3), ("a leak", 0), ("a second price", 0)])
def test_the_sides_of_a_cut_are_whole_only_in_a_plain_maximum_flow(flaw, whole):
    m = Network(2, fares=False).model()
    lp = m.game.inner
    if flaw == "a leak":
        lp.rows[11].set_value(lp.rows[11].body - 0.3 * lp.y[0] == 0)
    elif flaw:
        lp.gain.expr += 0.1 * lp.y[0]
    assert dual_of(m).integer.sum() == len(list(m.game.component_data_objects(pyo.Var, descend_into=False))) + whole


@pytest.mark.parametrize(
    "flaw", [None, "y may be negative", "mixed signs", "two sides", "three values", "two x", "in the matrix", "a leak"]
)
def test_a_row_is_shut_only_if_one_binary_forces_its_y_to_zero(flaw):
    m, game, lp = new_game()
    x = game.x = pyo.Var(range(2), domain=pyo.Integers, bounds=(0, 1))
    y = lp.y = pyo.Var(range(2), bounds=(0, 9))
    x[0].setlb(-1 if flaw == "three values" else 0)
    y[0].setlb(-1 if flaw == "y may be negative" else 0)
    weight = {"mixed signs": -1, "in the matrix": 1 + x[1]}.get(flaw, 1)
    limit = 4 * (1 - x[0]) + {"two x": x[1], "a leak": 1e-6}.get(flaw, 0)
    if flaw == "three values":
        limit = -4 * x[0]  # it is 0 at the middle one
    lp.row = pyo.Constraint(expr=(-3 if flaw == "two sides" else None, weight * y[0] + y[1] - limit, 0))
    lp.cost = pyo.Objective(expr=x[1] - y[0] - y[1])
    assert shut_rows(read(m).program).rows.tolist() == [flaw is None]


@pytest.mark.parametrize("flaw", [None, "an entry stays", "two x", "y cannot be 0", "y pays", "curved", "the leader's"])
def test_a_column_is_removed_only_if_zero_is_then_as_good_as_any_value(flaw):
    m, _, lp = new_bilevel()
    x = m.x = pyo.Var(range(2), domain=pyo.Binary)
    y = lp.y = pyo.Var(range(2), bounds=(1 if flaw == "y cannot be 0" else 0, 9))
    second = {"an entry stays": 1 - x[0] / 2, "two x": 1 - x[1]}.get(flaw, 1 - x[0])
    lp.first = pyo.Constraint(expr=(1 - x[0]) * y[0] + y[1] >= 3)
    lp.second = pyo.Constraint(expr=second * y[0] - y[1] <= 1)
    lp.cost = pyo.Objective(expr={"y pays": -y[0], "curved": y[0] ** 2}.get(flaw, y[0]) + 2 * y[1])
    m.goal = pyo.Objective(expr=x[1] + y[0 if flaw == "the leader's" else 1])
    program = read(m).program
    removed = removed_columns(program, (program.outer.lower, program.outer.upper), 1.0) > 0
    assert removed.sum() == (flaw is None)
