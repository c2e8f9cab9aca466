"""Strong duality tightens a KKT form, and cuts off no optimum."""

import math

import pyomo.environ as pyo
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import close
from leaders import Linear, Tolls
from pyomo_maximin._proofs.heuristics import piece_search
from pyomo_maximin._proofs.methods import pair_branching
from random_games import seeded, seeds
from reference import condition, solve


def solve_tightened(only, m, *, start):
    with only(*[piece_search] * start, pair_branching) as patch:
        patch.setattr(pair_branching, "_RESTART_NODES", 0)
        patch.setattr(pair_branching, "_NODES_PER_FACTOR", 0)
        return solve(m)


@settings(seeded, max_examples=25)
@given(seeds, st.booleans(), st.booleans(), st.booleans(), st.sampled_from([1, 300]))
def test_linear_leaders(only, seed, start, prices, bounded, scale):
    problem = Linear(seed, integer=bounded and seed % 3 == 0, prices=prices, bounded=bounded, scale=scale)
    best, m = problem.optimum(), problem.model()
    results = solve_tightened(only, m, start=start)
    assert condition(results) == {math.inf: "infeasible", -math.inf: "unbounded"}.get(best, "optimal")
    assert math.isinf(best) or pyo.value(m.goal) == close(best)


@settings(seeded, max_examples=6)
@given(seeds, st.booleans())
def test_several_followers(only, seed, start):
    m = Tolls(seed).model()
    assert (condition(solve_tightened(only, m, start=start)), pyo.value(m.revenue)) == (
        "optimal",
        close(Tolls(seed).optimum()),
    )
