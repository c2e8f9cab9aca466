"""Guards: the tree over a pool of attacks, and scenarios that outlive a guard."""

import numpy as np
import pyomo.environ as pyo
import pytest

from attacks import close
from plans import Clinics
from pyomo_maximin import FirstStageBlock
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._two_stage import guard_tree
from pyomo_maximin._two_stage.implied_guards import with_implied_guards
from pyomo_maximin._two_stage.stages import Stages
from reference import condition, new_game, solve


@pytest.fixture(params=["tree", "master"])
def search(request, monkeypatch, no_scip):
    if request.param == "master":
        monkeypatch.setattr(guard_tree, "_MOST_NODES", 0)


def check(clinics, way="plain", **how):
    results = solve(m := clinics.model(way, **how))
    guarded = [k for k, guard in m.plan.guard.items() if guard.value]
    assert condition(results) == "optimal", results.solver.message
    assert [pyo.value(m.total), clinics.worst(guarded)] == [close(clinics.optimum(**how))] * 2


@pytest.mark.parametrize("way", Clinics.WAYS)
def test_each_way_to_write_a_guard_equals_enumeration(search, way):
    seed = Clinics.WAYS.index(way)
    check(Clinics(seed, exactly=bool(seed % 2), price=seed % 3 / 2), way, all_guards=seed == 3)


def test_a_full_attack_that_is_milder_than_a_smaller_one(search):
    check(Clinics(5, exactly=True, decoy=True))


def sparing(m):
    """How a strike on the sites 0, 3 and 6 of seven unguarded ones follows the guards, and which guards close it."""
    guards = Stages(read(m).program, Clock()).games[0].guards
    return guards.sparing(np.zeros(7), 1.0 * (np.arange(7) % 3 == 0))


@pytest.mark.parametrize(
    ("how", "spared"),
    [({}, 3), ({"exactly": True}, 3), ({"decoy": True}, 3), ({"exactly": True, "decoy": True}, 0)],
)
@pytest.mark.parametrize("way", ["plain", "product", "big_m"])
def test_a_guard_spares_its_target_unless_the_smaller_attack_may_be_worse(how, spared, way):
    moves, closers = sparing(Clinics(0, **how).model(way))
    assert (moves.nnz, len(closers)) == (spared, 3 - spared)


def test_uneven_weights_may_not_add_up_to_a_full_attack():
    m = Clinics(0).model()
    m.game.few.set_value(sum((1 + k % 2) * x for k, x in m.game.x.items()) == 4)
    moves, closers = sparing(m)
    assert (moves.nnz, closers.tolist()) == (0, [0, 3, 6])


@pytest.mark.parametrize("row", [lambda x, guard: x[1] + x[2] <= 1, lambda x, guard: sum(x.values()) <= 4 - guard[5]])
def test_another_row_may_keep_an_attack_from_being_filled_up(row):
    m = Clinics(0, exactly=True).model()
    m.game.other = pyo.Constraint(expr=row(m.game.x, m.plan.guard))
    moves, closers = sparing(m)
    assert (moves.nnz, closers.tolist()) == (0, [0, 3, 6])


def one_guard(limit, x):
    """The opponent's x costs 1000 a unit, and the guard costs 1."""
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.guard, game.x, inner.y = pyo.Var(domain=pyo.Binary), x, pyo.Var(bounds=(0, None))
    game.safe = pyo.Constraint(expr=limit(sum(x.values()), m.plan.guard))
    inner.hurt, inner.cost = pyo.Constraint(expr=inner.y >= sum(x.values())), pyo.Objective(expr=1000 * inner.y)
    m.total = pyo.Objective(expr=m.plan.guard + inner.cost)
    return m


@pytest.mark.parametrize("targets", [1, 2])
@pytest.mark.parametrize("big", [1, 1e9])
def test_a_big_m_does_not_hide_a_small_attack(search, targets, big):
    m = one_guard(lambda x, guard: x <= big * (1 - guard), pyo.Var(range(targets), bounds=(0, 0.01)))
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", close(1))


def test_a_guard_that_only_weakens_an_attack(search):
    m = one_guard(lambda x, guard: x <= 2 - 1.5 * guard, pyo.Var([0], bounds=(0, 3)))
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", close(501))


@pytest.mark.parametrize(("guards", "status"), [(1, "optimal"), (0, "infeasible")])
def test_an_attack_that_leaves_no_y_must_be_guarded(search, guards, status):
    m = Clinics(1, guards=guards).model()
    m.game.inner.vital = pyo.Constraint(expr=m.game.inner.served[0] + m.game.x[4] <= 0.5)
    assert condition(solve(m)) == status
    assert status == "infeasible" or m.plan.guard[4].value == 1


def test_a_large_gain_among_finitely_many_plans_is_not_unbounded(search):
    m = one_guard(lambda x, guard: x <= 1 - guard, pyo.Var([0], domain=pyo.Binary))
    m.plan.build, m.game.inner.cost.expr = pyo.Var(domain=pyo.Binary), 1e-3 * m.game.inner.y
    m.total.expr = m.game.inner.cost - 1e9 * m.plan.build
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", close(-1e9))


def test_a_first_plan_that_is_not_allowed_may_leave_no_x(scip):
    m = one_guard(lambda x, guard: x == 3 * guard - 1, pyo.Var([0], bounds=(0, 3)))
    m.plan.other = pyo.Var(domain=pyo.Binary)
    m.plan.must = pyo.Constraint(expr=(1 - m.plan.guard) * (2 - m.plan.other) == 0)
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", close(2001))


def test_the_tree_has_a_bound_from_its_first_round(no_scip):
    clinics = Clinics(2)
    results = solve(clinics.model(), max_iter=2)
    assert (condition(results), results.solver.iterations) == ("maxIterations", 2)
    assert clinics.optimum() <= results.problem.upper_bound <= sum(clinics.people)


def test_such_a_plan_may_leave_no_x_in_a_ball(scip):
    """Only the guarded plan is allowed. Its worst x is (1, 1)."""
    m = one_guard(lambda x, guard: x >= 2.5 - 2.5 * guard, pyo.Var(range(2), bounds=(0, 3)))
    m.game.ball = pyo.Constraint(expr=m.game.x[0] ** 2 + m.game.x[1] ** 2 <= 2)
    m.plan.other = pyo.Var(domain=pyo.Binary)
    m.plan.must = pyo.Constraint(expr=(1 - m.plan.guard) * (2 - m.plan.other) == 0)
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", close(2001))


def test_a_plan_does_not_rest_on_a_bound_that_a_row_implies(no_scip):
    """All the room is sold. With the guard, which costs 1, the worst attack costs 5 and needs no y."""
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.guard, m.plan.sold = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, None))
    game.x, inner.y = pyo.Var(range(2), bounds=(0, 1)), pyo.Var(range(2), bounds=(0, 6))
    game.safe = pyo.Constraint(expr=sum(game.x.values()) <= 2 - m.plan.guard)
    inner.room = pyo.Constraint(expr=inner.y[0] + 3 * inner.y[1] + m.plan.sold <= 0.5)
    inner.need = pyo.Constraint(expr=sum(inner.y.values()) >= game.x[1] * (1 - 5 * m.plan.sold))
    inner.cost = pyo.Objective(expr=sum(inner.y.values()) + 5 * sum(game.x.values()) + m.plan.guard - m.plan.sold)
    assert (condition(solve(m)), pyo.value(inner.cost)) == ("optimal", close(1 + 5 - 0.5))


def in_the_data(clinics, lost, way="plain"):
    """The clinics with no row for the guards. ``lost(hit, guard)`` says how far a site is out of service."""
    m = clinics.model(way)
    m.game.del_component("safe")
    hit = [1 - x if way == "alive" else x for x in m.game.x.values()]
    for row, served, near in zip(m.game.inner.reach.values(), m.game.inner.served.values(), clinics.near, strict=True):
        row.set_value(served <= sum(1 - lost(hit[k], m.plan.guard[k]) for k in near))
    return m


def by_the_tree(results):
    return "attacks in the pool" in results.solver.history[0]["note"]


@pytest.mark.parametrize("way", ["plain", "alive"])
def test_a_guard_in_the_inner_data_equals_enumeration(search, way):
    clinics = Clinics(3, sites=5, price=0.5)
    results = solve(m := in_the_data(clinics, lambda hit, guard: hit * (1 - guard), way))
    assert (condition(results), pyo.value(m.total), by_the_tree(results)) == ("optimal", close(clinics.optimum()), True)


def test_a_binary_that_exposes_its_site_is_a_guard_too(no_scip):
    clinics = Clinics(3, sites=5)
    m = in_the_data(clinics, lambda hit, exposed: hit * exposed)
    m.plan.few.set_value(sum(m.plan.guard.values()) >= 5 - clinics.guards)
    results = solve(m)
    assert (condition(results), pyo.value(m.total), by_the_tree(results)) == ("optimal", close(clinics.optimum()), True)


def add_to_care(m, term):
    m.game.inner.care.expr += term


@pytest.mark.parametrize(
    ("spoil", "implied"),
    [
        (lambda m: None, True),
        (lambda m: add_to_care(m, m.game.x[0] * (1 - m.plan.guard[1])), False),  # two guards on one target
        (lambda m: add_to_care(m, m.game.x[0] * m.game.x[1]), False),
        (lambda m: add_to_care(m, 1e-6 * m.game.x[0]), False),  # the guard does not take all of its effect
        (lambda m: setattr(m.plan.guard, "domain", pyo.UnitInterval), False),
        (lambda m: m.game.few.set_value(sum(m.game.x.values()) == 3), False),  # a strike cannot be withheld
        (lambda m: m.game.add_component("apart", pyo.Constraint(expr=m.game.x[0] * m.game.x[1] >= 1)), False),
    ],
)
def test_what_just_misses_being_a_guard(spoil, implied):
    spoil(m := in_the_data(Clinics(3, sites=5), lambda hit, guard: hit * (1 - guard)))
    assert (with_implied_guards(read(m).program, Clock()) is not None) == implied
