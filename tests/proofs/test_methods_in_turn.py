"""Each way to prove, forced in turn, equals enumeration."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from attacks import TRAITS, Attack, Demand, close, ring_grid
from enumeration import best_vertex, build, random_data
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._proofs.methods import (
    budget_set,
    dual_milp,
    enumeration,
    hitting_sets,
    kkt_branching,
    plane_branching,
    polytope_milp,
    spatial,
    support_branching,
    vertex_list,
)
from pyomo_maximin._proofs.screening import sieve
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.run import Run
from random_games import seeded, seeds
from reference import condition, inner_value, new_game, solve

traits = st.sampled_from(TRAITS)
EVERYWHERE = st.sampled_from([("costs",), ("sides",), ("matrix",), ("costs", "sides", "matrix")])


def check(attack, **options):
    values, _ = attack.ranking()
    results = solve(attack.model(), inner_infeasible="forbidden", **options)
    assert condition(results) == ("optimal" if values else "infeasible")
    assert not values or attack.reached(results) == [close(values[0])] * 2
    return results


def screen_eagerly(patch):
    patch.setattr(sieve, "_SOLVES_PER_BASE", 2)
    patch.setattr(sieve, "_VECTORS_PER_SOLVE", 1e9)
    patch.setattr(sieve, "_SUSPECTS", 1)
    patch.setattr(sieve, "_SPREAD", 1)


@settings(seeded, max_examples=60)
@given(seeds, EVERYWHERE, traits, st.booleans())
def test_screening(only, seed, places, trait, general):
    with only(enumeration) as patch:
        screen_eagerly(patch)
        check(Attack(seed, places, trait, n=4 if general else 8, top=1 + 2 * general))


@pytest.mark.parametrize("whole_buses", [False, True])
def test_screening_ranks_a_grids_outages_with_few_solves(only, whole_buses):
    m = ring_grid(12, 2, whole_buses=whole_buses)
    with only(enumeration) as patch:
        screen_eagerly(patch)
        results = solve(m, keep=3)
    values, count = [], len(m.game.x)
    for lost in {frozenset((a, b)) for a in range(count + 1) for b in range(count + 1)}:
        if len(lost) > 1 or count in lost:
            m.game.x.set_values({k: int(k in lost) for k in m.game.x})
            values.append(inner_value(m.game.inner))
    assert [case["value"] for case in results.solver.worst_cases] == pytest.approx(sorted(values)[:-4:-1])
    assert results.solver.lp_solves < len(values) / 2


@seeded
@given(seeds, st.sampled_from(TRAITS[:3] + TRAITS[4:]))
def test_branching_on_planes(only, seed, trait):
    with only(plane_branching):
        check(Attack(seed, ["costs"], trait, n=8))


@settings(seeded, max_examples=40)
@given(seeds, st.integers(2, 4))
def test_branching_on_planes_that_each_hold_a_few_moves(only, seed, budget):
    rng = np.random.default_rng(seed)
    delays, lengths = rng.integers(1, 9, (15, 14)) * (rng.random((15, 14)) < 0.35), rng.integers(0, 6, 15)
    m, game, inner = new_game()
    x = game.x = pyo.Var(range(14), domain=pyo.Binary)
    y = inner.y = pyo.Var(range(15), bounds=(0, None))
    game.few = pyo.Constraint(expr=sum(x.values()) <= budget)
    inner.one = pyo.Constraint(expr=sum(y.values()) == 1)
    inner.cost = pyo.Objective(expr=sum((int(lengths[r]) + sum(int(delays[r, a]) * x[a] for a in x)) * y[r] for r in y))
    best = max((lengths + delays[:, arcs].sum(axis=1)).min() for arcs in combinations(range(14), budget))
    with only(plane_branching):
        assert condition(solve(m)) == "optimal"
    assert pyo.value(inner.cost) == close(best)


@settings(seeded, max_examples=30)
@example(seed=38388, trait="plain", whole=0.0)  # the Lagrangian's plane, unlike the cost's, cuts off its optimum
@given(seeds, traits, st.sampled_from([0.0, 0.0, 0.5]))
def test_branching_on_planes_where_x_takes_room(only, seed, trait, whole):
    attack = Attack(seed, ["costs", "sides"], trait, whole=whole)
    upper = np.isfinite(attack.high)
    attack.low[upper], attack.B = -np.inf, np.abs(attack.B) * np.where(upper, 1, -1)[:, None]
    assume(np.isfinite(attack.budgets[0][2]) and attack.phi(np.zeros(attack.n)) is not None)
    values, some_infeasible = attack.ranking()
    assume(values)
    with only(plane_branching):
        assert (check(attack).solver.infeasible_x is not None) == some_infeasible


@settings(seeded, max_examples=25)
@given(seeds, st.sampled_from([("costs",), ("sides",), ("costs", "sides", "matrix")]), st.sampled_from(TRAITS[:3]))
def test_the_dual_milp(only, seed, places, trait):
    with only(dual_milp):
        check(Attack(seed, places, trait))


@settings(seeded, max_examples=25)
@given(seeds, traits, st.booleans())
def test_branching_on_pairs(only, seed, trait, integer):
    with only(kkt_branching):
        check(Attack(seed, ["sides"], trait) if integer else Demand(seed, "polytope", "plain"), search="global")


@settings(seeded, max_examples=15)
@given(seeds, EVERYWHERE, traits)
def test_scip(scip, only, seed, places, trait):
    with only(spatial):
        check(Attack(seed, places, trait))


@pytest.mark.parametrize("kind", Demand.SETS[:8])
@pytest.mark.parametrize("inner", [enumeration, dual_milp])
@settings(seeded, max_examples=3)
@given(seeds, st.sampled_from(TRAITS[:3]))
def test_budget_sets_however_they_are_written(only, kind, inner, seed, trait):
    with only(budget_set) as patch:
        patch.setattr(budget_set, "_PLUGINS", [inner.plan])
        check(Demand(seed, kind, trait), search="global")


@pytest.mark.parametrize("method", [vertex_list, polytope_milp])
@settings(seeded, max_examples=25)
@given(seeds, st.sampled_from(Demand.SETS), st.sampled_from(TRAITS[:3]))
def test_any_polytope(only, method, seed, kind, trait):
    if method is vertex_list and kind in ("two_sided", "absolute"):
        kind, trait = "polytope", "penalty"
    with only(method):
        check(Demand(seed, kind, trait), search="global")


@settings(seeded, max_examples=30)
@given(seeds, st.sampled_from([vertex_list, polytope_milp]))
def test_the_best_vertex_of_the_domain_where_those_of_x_are_infeasible(only, seed, method):
    data = random_data(seed, ["sides"], integer=False, boxed=True)
    best, m = best_vertex(data), build(data)
    with only(method):
        results = solve(m, search="global", dual_bound=1e3 if method is polytope_milp else None)
    if best is None:
        assert condition(results) in ("infeasible", "noSolution")
    elif data.B.any():
        assert (condition(results), pyo.value(m.game.inner.cost)) == ("optimal", close(best))


def test_a_convex_term_keeps_the_optimum_at_a_vertex(no_scip):
    demand = Demand(5, "budget")
    m = demand.model()
    m.game.inner.cost.expr += demand.sense * 30 * (m.game.g[0] - 0.7) ** 2
    best = max(demand.phi(x) + 30 * (x[0] - 0.7) ** 2 for x in demand.points())
    assert demand.reached(solve(m, search="global")) == [close(best)] * 2


def test_a_concave_term_is_not_taken_for_one(no_scip):
    demand = Demand(5, "budget")
    m = demand.model()
    m.game.inner.cost.expr -= demand.sense * 30 * (m.game.g[0] - 0.7) ** 2
    with pytest.raises(ImportError, match="nonlinear"):
        solve(m, search="global")


@settings(seeded, max_examples=24)
@given(seeds, st.sampled_from([enumeration, dual_milp]), st.booleans(), st.sampled_from([2, 5, 40]))
def test_the_ranking(only, seed, method, general, keep):
    attack = Attack(
        seed,
        ["costs", "sides"],
        "infeasible" if method is enumeration else "plain",
        n=3 if general else 5,
        top=1 + general,
    )
    with only(method):
        cases = check(attack, keep=keep).solver.worst_cases
    points = [tuple(case["x"].get(f"game.x[{k}]") for k in range(attack.n)) for case in cases]
    assert [attack.sense * case["value"] for case in cases] == list(map(close, attack.ranking()[0][:keep]))
    assert len(set(points)) == len(points)
    assert all(
        attack.phi(np.array(x)) == close(attack.sense * case["value"]) for x, case in zip(points, cases, strict=True)
    )


@settings(seeded, max_examples=25)
@given(seeds, EVERYWHERE)
def test_screening_finds_a_win_exactly_when_there_is_one(only, seed, places):
    attack = Attack(seed, places, "infeasible", n=7)
    values, some_infeasible = attack.ranking()
    with only(enumeration) as patch:
        screen_eagerly(patch)
        results = solve(attack.model(), inner_infeasible="win")
    assert condition(results) == ("unbounded" if some_infeasible else "optimal")
    assert some_infeasible or attack.reached(results) == [close(values[0])] * 2


@pytest.mark.parametrize("most", [1, None])
@pytest.mark.parametrize("need", [1, 1 + 2e-8])
def test_the_dual_milp_is_unbounded_only_by_a_ray_of_x(only, most, need):
    """Phi is 1 + x / 2 if the row can be met. If it just cannot, the dual has a ray at every x."""
    m, game, lp = new_game()
    game.x, lp.y = pyo.Var(bounds=(0, most)), pyo.Var(range(2), bounds=(0, 0.5))
    lp.meet = pyo.Constraint(expr=lp.y[0] + lp.y[1] >= need)
    lp.cost = pyo.Objective(expr=(1 + game.x) * lp.y[0] + lp.y[1])
    with only(dual_milp):
        assert (condition(solve(m, search="global")) == "unbounded") == (most is None and need == 1)


def supply(flaw=None):
    """Three suppliers meet a need of 4, and x shuts one. The flaw takes the game just outside some method's class."""
    m, game, lp = new_game()
    x = game.x = pyo.Var(range(3), domain=pyo.Integers, bounds=(0, 1))
    y = lp.y = pyo.Var(range(3), bounds=(0, 9))
    game.few = pyo.Constraint(expr=sum(x.values()) <= 2)
    if flaw == "three values":
        x[0].setub(2)
    if flaw == "continuous x":
        x[0].domain = pyo.UnitInterval
    room = [3 - x[0], 3 * (1 - x[1]) + (x[0] if flaw == "gives room" else 0), 3 - 2 * x[2]]
    if flaw == "nonlinear":
        room[0] -= x[1] * x[2]
    lp.left = pyo.Constraint(range(3), rule=lambda _, j: y[j] <= room[j])
    lp.need = pyo.Constraint(expr=(1 - x[1] / 2 if flaw == "in the matrix" else 1) * y[0] + y[1] + y[2] >= 4)
    lp.cost = pyo.Objective(expr=(1 + x[1] if flaw == "in the costs" else 1) * y[0] + 2 * y[1] + 5 * y[2])
    return m


@pytest.mark.parametrize(
    ("method", "flaws"),
    [
        (dual_milp, ["continuous x", "nonlinear"]),
        (kkt_branching, ["in the costs", "in the matrix", "nonlinear"]),
        (plane_branching, ["three values", "continuous x", "nonlinear", "in the matrix", "gives room"]),
        (hitting_sets, ["three values", "continuous x", "nonlinear", "gives room"]),
        (support_branching, ["three values", "continuous x", "nonlinear"]),
    ],
)
def test_a_method_declines_a_game_that_just_misses_a_condition(method, flaws):
    applies = [method.plan(Keeper(read(supply(flaw)).program, Run())) is not None for flaw in [None, *flaws]]
    assert applies == [True] + [False] * len(flaws)
