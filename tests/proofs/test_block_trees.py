"""The blocks' decision trees, forced, equal enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import TRAITS, close
from pyomo_maximin._proofs.methods import block_trees
from pyomo_maximin._proofs.structure import trees
from pyomo_maximin._proofs.structure.blocks import label_blocks
from pyomo_maximin._proofs.structure.gates import with_gates_split
from pyomo_maximin._reading.model import read
from random_games import seeded, seeds
from reference import condition, new_game, solve
from scattered import Scattered, Towns

PLACES = st.sampled_from([("costs",), ("sides",), ("matrix",), ("costs", "sides", "matrix")])


def check(attack):
    values, some_infeasible = attack.ranking()
    results = solve(attack.model(), inner_infeasible="forbidden")
    assert condition(results) == ("optimal" if values else "infeasible")
    assert not values or attack.reached(results) == [close(values[0])] * 2
    return some_infeasible


@settings(seeded, max_examples=20)
@given(seeds, PLACES, st.sampled_from(TRAITS), st.booleans(), st.sampled_from([0.0, 0.0, 0.0, 0.3]))
def test_random_blocks(only, seed, places, trait, hurts, whole):
    with only(block_trees):
        check(Scattered(seed, places, trait, hurts=hurts, whole=whole, n=5))


@settings(seeded, max_examples=8)
@given(seeds, st.sampled_from([("costs",), ("sides",)]))
def test_a_block_without_a_tree_enters_by_its_dual(only, seed, places):
    grow = trees.Forest.grow

    def without_the_first(forest):
        forest.has_tree[0] = False
        return grow(forest)

    with only(block_trees) as patch:
        patch.setattr(trees.Forest, "grow", without_the_first)
        patch.setattr(block_trees, "_WORTHWHILE", 0.0)
        check(Scattered(seed, places, n=5))


@pytest.mark.parametrize("way", Towns.WAYS)
def test_facility_interdiction_however_it_is_written(only, way):
    towns = Towns(len(way), sites=14)
    with only(block_trees) as patch:
        patch.setattr(trees, "_MOST_NODES", 10)  # so each tree must be a chain
        results = solve(towns.model(way))
    assert (condition(results), results.problem.lower_bound) == ("optimal", close(towns.worst()))


@pytest.mark.parametrize("times", [1, 2])
def test_covering_needs_a_chain_for_each_town(only, times):
    rng = np.random.default_rng(times)
    covers, people = rng.random((25, 12)) < 0.3, rng.integers(1, 50, 25)
    m, game, lp = new_game()
    x, y = game.x, lp.y = pyo.Var(range(12), domain=pyo.Binary), pyo.Var(range(25), bounds=(0, times))
    game.few = pyo.Constraint(expr=sum(x.values()) <= 4)
    lp.near = pyo.Constraint(range(25), rule=lambda _, i: y[i] <= sum(1 - x[j] for j in x if covers[i, j]))
    lp.covered = pyo.Objective(expr=sum(int(people[i]) * y[i] for i in y), sense=pyo.maximize)
    least = min(people @ covers[:, kept].sum(axis=1).clip(0, times) for kept in itertools.combinations(range(12), 8))
    with only(block_trees) as patch:
        patch.setattr(trees, "_MOST_NODES", 30)
        patch.setattr(block_trees, "_WORTHWHILE", 1.0)
        results = solve(m)
    assert (condition(results), results.problem.upper_bound) == ("optimal", close(least))


@pytest.mark.parametrize("cost", [-1, 0, 1])
def test_a_column_that_leaves_its_rows_but_still_pays_is_not_taken_for_removed(only, cost):
    """Closing a site frees its y from the row. With a negative cost that helps the follower."""
    m, game, lp = new_game()
    x, y = game.x, lp.y = pyo.Var(range(2), domain=pyo.Binary), pyo.Var(range(2), range(2), bounds=(0, 1))
    game.both = pyo.Constraint(expr=x[0] + x[1] >= 1)
    lp.one = pyo.Constraint(range(2), rule=lambda _, i: (1 - x[i]) * y[i, 0] + y[i, 1] == 1)
    lp.cost = pyo.Objective(expr=sum(cost * y[i, 0] - (5 + i) * y[i, 1] for i in range(2)))
    with only(block_trees):
        results = solve(m)
    assert (condition(results), results.problem.upper_bound) == ("optimal", close(-11 + min(cost, 0)))


def test_an_attack_that_strands_a_town_is_reported_and_left_out(only):
    towns = Towns(1, towns=3, sites=3, lost=3)
    m, towns.lost = towns.model(), 2
    with only(block_trees):
        results = solve(m)
    assert results.problem.lower_bound == close(towns.worst())
    assert list(results.solver.infeasible_x.values()) == [1, 1, 1]


@pytest.mark.parametrize(("room", "floor", "blocks"), [(4, 0, 4), (3.5, 0, 1), (4, 0.5, 1)])
def test_a_row_is_split_only_if_it_is_idle_when_open_and_leaves_nothing_when_shut(room, floor, blocks):
    m = Towns(0, towns=4, sites=3, lost=1).model("gate")
    for j, row in enumerate(list(m.game.inner.rows.values())[-3:]):
        row.set_value(sum(m.game.inner.y[:, j]) <= room * (1 - m.game.x[j]) + floor)
    assert label_blocks(with_gates_split(read(m).program).inner)[0] == blocks


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_column_without_a_bound_beside_a_gate_raises_no_warning():
    m = Towns(0, towns=4, sites=3, lost=1).model("gate")
    lp = m.game.inner
    lp.rows.add(lp.spare.add() - lp.spare.add() == lp.y[0, 0])
    assert label_blocks(with_gates_split(read(m).program).inner)[0] == 4


def test_a_block_that_an_x_with_three_values_enters_gets_no_tree(only):
    """A surcharge of 0, 1 or 2 on one town's demand is best at 2, which a tree on binary moves would miss."""
    towns = Towns(2, towns=4, sites=4, lost=1)
    m = towns.model("penalty")
    m.game.surcharge = pyo.Var(domain=pyo.Integers, bounds=(0, 2))
    m.game.inner.cost.expr += m.game.surcharge * sum(m.game.inner.y[0, :])
    with only(block_trees):
        results = solve(m)
    assert (condition(results), results.problem.lower_bound) == ("optimal", close(towns.worst() + 2))


def test_an_entry_that_cancels_but_for_rounding_bounds_nothing(only):
    """A need of 2 can be met only where two x lift the block on y, and 1 - 0.7 - 0.3 is not quite 0."""
    m, game, lp = new_game()
    x = game.x = pyo.Var(range(2), range(3), domain=pyo.Binary)
    y = lp.y = pyo.Var(range(2), bounds=(0, 5))
    lp.blocked = pyo.Constraint(range(2), rule=lambda _, i: (1 - 0.7 * x[i, 0] - 0.3 * x[i, 1]) * y[i] <= 0)
    lp.need = pyo.Constraint(range(2), rule=lambda _, i: y[i] >= 2 * x[i, 2])
    lp.cost = pyo.Objective(expr=y[0] + y[1])
    with only(block_trees):
        results = solve(m, inner_infeasible="forbidden")
    assert (condition(results), results.problem.lower_bound) == ("optimal", close(4))


def test_such_an_entry_does_not_make_a_gate_look_idle():
    m, game, lp = new_game()
    x, y = game.x, lp.y = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(range(2), bounds=(0, 5))
    lp.blocked = pyo.Constraint(range(2), rule=lambda _, i: (1 - 0.7 * x[0] - 0.3 * x[1]) * y[i] <= 0)
    lp.gate = pyo.Constraint(expr=y[0] + y[1] <= 6 * (1 - x[2]))
    lp.cost = pyo.Objective(expr=-y[0] - y[1])
    assert label_blocks(with_gates_split(read(m).program).inner)[0] == 1
