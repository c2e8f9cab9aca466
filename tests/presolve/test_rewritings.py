"""However a model is written, each way to prove gives the value of an independent solve."""

import math

import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import convex_games
from attacks import Attack, Demand, close
from integer_leaders import Game
from leaders import Linear, Tolls
from plans import Planned
from pyomo_maximin._proofs.methods import (
    block_trees,
    budget_set,
    dual_milp,
    enumeration,
    hitting_sets,
    kkt_branching,
    pair_branching,
    plane_branching,
    polytope_milp,
    reply_cuts,
    spatial,
    support_branching,
    vertex_list,
)
from random_games import seeded, seeds
from reference import condition, solve
from rewritings import items, rewritten
from scattered import Scattered

few = settings(seeded, max_examples=6)
traits = st.sampled_from(["plain", "degenerate", "infeasible"])


def check_game(game, seed):
    values, _ = game.ranking()
    m = rewritten(game.model(), seed)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT if not game.integer.any() else pyo.Suffix.LOCAL)
    results = solve(m, search="global", inner_infeasible="forbidden")
    assert condition(results) == ("optimal" if values else "infeasible")
    if values:
        assert [*game.reached(results), game.sense * pyo.value(m.game.inner.cost)] == [close(values[0])] * 3
    if values and not game.integer.any():
        check_multipliers(m)


def check_multipliers(m):
    """The duals are optimal for the rows as they were written: the Lagrangian's least value is the cost."""
    inner = m.game.inner
    sense, y = int(inner.cost.sense), items(inner, pyo.Var)
    lagrangian, size = inner.cost.expr, 1 + abs(pyo.value(inner.cost))
    for row in items(inner, pyo.Constraint):
        if dual := m.dual[row]:
            lagrangian = lagrangian - dual * (row.body - (row.lb if sense * dual > 0 else row.ub))
    assert pyo.value(lagrangian) == pytest.approx(pyo.value(inner.cost), abs=1e-7 * size)
    slopes = pyo.differentiate(lagrangian, wrt_list=y) if y else []
    for variable, slope in zip(y, slopes, strict=True):
        gross = (
            1e-3
            + abs(pyo.differentiate(inner.cost.expr, wrt=variable))
            + sum(abs(m.dual[row] * pyo.differentiate(row.body, wrt=variable)) for row in items(inner, pyo.Constraint))
        )
        if abs(slope) > 1e-7 * gross:
            assert variable.value == pytest.approx(variable.lb if sense * slope > 0 else variable.ub, abs=1e-9)


@pytest.mark.parametrize(
    ("method", "places", "whole"),
    [
        (enumeration, ["costs", "sides", "matrix"], 0),
        (enumeration, ["costs", "sides"], 0.5),
        (dual_milp, ["costs", "sides"], 0),
        (kkt_branching, ["sides"], 0),
        (plane_branching, ["costs"], 0),
        (reply_cuts, ["costs", "sides"], 0.5),
    ],
)
@few
@given(seeds, traits)
def test_integer_x(only, method, places, whole, seed, trait):
    game = Attack(seed, places, "plain" if method in (dual_milp, plane_branching) else trait, n=4, whole=whole)
    assume(method is not reply_cuts or game.integer.any())
    with only(method, *[enumeration] * (method is reply_cuts)):  # presolve may leave no integer y
        check_game(game, seed)


@few
@given(seeds, traits)
def test_spatial_branching(scip, only, seed, trait):
    with only(spatial):
        check_game(Attack(seed, ["sides", "matrix"], trait, n=3), seed)


@pytest.mark.parametrize("method", [vertex_list, budget_set, polytope_milp])
@few
@given(seeds, st.sampled_from(["budget", "shifted", "nested", "equation"]))
def test_continuous_x(only, method, seed, kind):
    with only(method):
        check_game(Demand(seed, kind), seed)


@few
@given(seeds, st.sampled_from([{}, {"binary": True}, {"guards": True}]))
def test_two_stages(seed, kind):
    problem = Planned(seed, **kind)
    best, m = problem.optimum(), rewritten(problem.model(), seed)
    assert condition(solve(m)) == ("infeasible" if best is None else "optimal")
    assert best is None or problem.game.sense * pyo.value(m.total) == close(best)


@settings(seeded, max_examples=12)
@given(seeds, st.booleans(), st.booleans())
def test_a_leader_with_its_own_objective(only, seed, integer, forced):
    problem = Linear(seed, integer=integer)
    best, m = problem.optimum(), rewritten(problem.model(), seed)
    with only(pair_branching) if forced and (problem.f[2:5] * problem.G[0, 2:]).any() else pytest.MonkeyPatch.context():
        assert condition(solve(m)) == ("optimal" if math.isfinite(best) else "infeasible")
    assert math.isinf(best) or pyo.value(m.goal) == close(best)


@few
@given(seeds)
def test_tolls(seed):
    m = rewritten(Tolls(seed).model(), seed)
    assert (condition(solve(m)), pyo.value(m.revenue)) == ("optimal", close(Tolls(seed).optimum()))


@pytest.mark.parametrize("method", [block_trees, support_branching, hitting_sets])
@few
@given(seeds, traits)
def test_blocks_and_supports(only, method, seed, trait):
    """The method goes first. Enumeration is there for the games of which presolve leaves it nothing."""
    with only(method, enumeration) as patch:
        patch.setattr(enumeration, "_seconds", lambda *_: 1e6)
        check_game(Scattered(seed, ["costs", "sides"], trait, hurts=True, n=4), seed)


@settings(seeded, max_examples=10)
@given(seeds, st.sampled_from([{}, {"coupling": 2}, {"equations": 1}, {"followers": 2, "continuous": 1}]))
def test_an_integer_follower_under_a_leader(seed, kind):
    problem = Game(seed, **kind)
    best, m = problem.optimum(), rewritten(problem.model(), seed)
    results = solve(m)
    assert condition(results) == ("optimal" if math.isfinite(best) else "infeasible")
    assert math.isinf(best) or results.problem.lower_bound == close(best)


@few
@given(seeds, st.sampled_from(convex_games.SHAPES))
def test_a_convex_follower(seed, shape):
    follower = convex_games.Follower(seed, shape, ("sides", "costs"))
    m, factor = convex_games.game(follower)
    results = solve(rewritten(m, seed))
    assert condition(results) == "optimal"
    assert results.problem.lower_bound / factor == pytest.approx(
        convex_games.worst_corner(follower), rel=1e-5, abs=1e-5
    )
