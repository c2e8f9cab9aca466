"""Enumeration, rankings and pools serve a leader with its own objective."""

import multiprocessing
import os
import pickle
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

from attacks import Attack, close, dot, ring_grid
from leaders import market, new_bilevel
from pyomo_maximin._bilevel.evaluators import evaluator_for
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan
from pyomo_maximin._local.geometry.relaxation import EMPTY
from pyomo_maximin._proofs import table
from pyomo_maximin._proofs.methods import enumeration, exclusion
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._run.lease import lease
from pyomo_maximin._run.options import Options
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Status
from random_games import seeded, seeds
from reference import FREE, condition, game, solve

PLACES = st.sampled_from([("costs",), ("sides",), ("matrix",), ("costs", "sides", "matrix")])
TRAITS = st.sampled_from(["plain", "degenerate", "infeasible"])


class Led(Attack):
    """The attack's follower, under a leader who maximises f @ y + g @ x and needs h @ y <= 4."""

    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self.f, self.h = (np.pad(self.thin(6, share), (0, len(self.c) - 6)) for share in (0.9, 0.4))
        self.g, self.h[0] = self.thin(self.n, 0.5), 1.0

    def model(self):
        m, _, inner = new_bilevel()
        x = self.outer(m)
        self.follower(inner, x)
        m.limit = pyo.Constraint(expr=dot(self.h, inner.y.values()) <= 4)
        m.goal = pyo.Objective(expr=dot(self.f, inner.y.values()) + dot(self.g, x), sense=pyo.maximize)
        return m

    def value(self, x):
        if (least := self.phi(x)) is None:
            return None
        rows = [
            LinearConstraint(self.A + self.T @ x, self.low - self.B @ x, self.high - self.B @ x),
            LinearConstraint([self.c + self.C @ x, self.h], -np.inf, [least - self.q @ x + 1e-9, 4]),
        ]
        options = {"mip_rel_gap": 0, "presolve": False}
        best = milp(-self.f, integrality=self.integer, bounds=Bounds(0, self.most), constraints=rows, options=options)
        return self.g @ x - best.fun if best.status == 0 else None

    def values(self):
        return sorted((value for value in map(self.value, self.points()) if value is not None), reverse=True)


def check(problem, keep, **options):
    values, results = problem.values()[:keep], solve(problem.model(), keep=keep, **options)
    assert condition(results) == ("optimal" if values else "infeasible")
    assert [case["value"] for case in results.solver.worst_cases] == [pytest.approx(v, abs=1e-4) for v in values]
    return results


@settings(seeded, max_examples=20)
@given(seeds, PLACES, TRAITS, st.sampled_from([0.0, 0.0, 0.5]))
def test_enumeration_ranks_a_leaders_choices(only, seed, places, trait, whole):
    with only(enumeration):
        check(Led(seed, places, trait, n=4, whole=whole), 3)


@settings(seeded, max_examples=8)
@given(seeds, TRAITS, st.sampled_from([1, 2]))
def test_exclusion_ranks_them_too(seed, trait, top):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "_RANKING", ())
        check(Led(seed, ["sides"], trait, n=3, top=top), 3)


def test_a_ranking_keeps_the_best_continuous_x_for_each_choice():
    """Rivals offer 50 each at 20 and at 40, for a demand of 60. Selling 10 at 40 earns 300, and 30 at 20 as much.

    A subsidy adds 50, but caps the bid at 15. That still sells 30 at the price of 20.
    """
    m = market([(20, 50), (40, 50)], 60, 30, 10)
    m.subsidy = pyo.Var(domain=pyo.Binary)
    m.cap = pyo.Constraint(expr=m.bid <= 100 - 85 * m.subsidy)
    m.profit.expr += 50 * m.subsidy
    cases = solve(m, keep=3).solver.worst_cases
    assert [(case["x"]["subsidy"], case["value"]) for case in cases] == [(1, close(350)), (0, close(300))]


def test_enumeration_needs_an_exact_evaluator_and_only_integers():
    def applies(change):
        m = Led(1, ["sides"], n=3).model()
        change(m)
        program, run = read(m).program, Run()
        return enumeration.plan(Keeper(program, run, None, evaluator_for(program, run))) is not None

    assert applies(lambda m: None)
    assert not applies(lambda m: setattr(m.x[0], "domain", pyo.Reals))
    assert not applies(lambda m: m.goal.set_value(pyo.sin(m.game.inner.y[0]) + m.x[0]))


@pytest.mark.parametrize("processes", [False, True])
def test_a_pool_gives_a_leader_the_serial_answer(only, processes):
    problem, spawn = Led(3, ["sides"], n=6), multiprocessing.get_context("spawn")
    with only(enumeration) as patch, ProcessPoolExecutor(1, spawn) if processes else ThreadPoolExecutor(2) as pool:
        patch.setattr(enumeration, "_BATCH", 5)
        pooled, serial = check(problem, 4, executor=pool), solve(problem.model(), keep=4)
    assert len(serial.solver.worst_cases) == 4
    assert [case["x"] for case in pooled.solver.worst_cases] == [
        pytest.approx(case["x"]) for case in serial.solver.worst_cases
    ]


def test_a_batch_that_cannot_be_cancelled_ends_with_the_search(only):
    queued = []

    class Pool(Executor):
        def submit(self, *task):
            if queued:
                raise KeyboardInterrupt
            queued.append(task)
            return Future()

    with only(enumeration) as patch:
        patch.setattr(enumeration, "_BATCH", 5)
        assert condition(solve(ring_grid(8, 2), executor=Pool())) == "userInterrupt"
    with pytest.raises(OutOfTime):
        queued[0][0](*queued[0][1:])


def test_a_workers_clock_runs_out_when_the_search_ends():
    with lease(Clock()) as terms:
        terms = pickle.loads(pickle.dumps(terms))
        terms.clock().check()
        running = terms.clock()
    assert not os.path.exists(terms.path)
    for clock in running, terms.clock():
        with pytest.raises(OutOfTime):
            clock.check()


def test_a_worker_on_another_machine_heeds_only_the_deadline():
    with lease(Clock(1000)) as terms:
        remote = replace(terms, folder=("elsewhere", *terms.folder[1:]))
    remote.clock().check()
    assert 0 < remote.clock().remaining <= 1000


@pytest.mark.parametrize("follower", ["linear", "integer", "convex"])
def test_the_bound_covers_the_points_that_a_wide_gap_discards(follower):
    """The start is worth 100, and the other points 104 and 101. Within a gap of 20%, they need not replace it."""
    m = game(
        lambda x, y: y[0] + 2 * y[1] + (y[1] ** 2 if follower == "convex" else 0),
        lambda x, y: [y[0] + y[1] >= 100 + 4 * x[0] + x[1]],
        lambda x: [x[0] + x[1] <= 1],
        start=[0, 0],
        y_bounds=[(0, None)] * 2,
    )
    m.game.x.domain = pyo.Binary
    m.game.inner.y.domain = pyo.Integers if follower == "integer" else pyo.Reals
    program, run = read(m).program, Run(options=Options(gap=0.2))
    keeper = Keeper(program, run)
    keeper.offer(np.zeros(2), "start")
    outcome = table.settle(keeper, [enumeration.plan])
    assert outcome.status is Status.OPTIMAL and outcome.bound >= 104 - 1e-6


def ranked_by(proof, cost, **options):
    """Rank the two values of a binary x[0], beside a continuous x[1], by exclusion around this proof."""
    m = game(lambda x, y: y[0], lambda x, y: [y[0] >= cost(x)], start=[0, 0], x_bounds=(0, 1), y_bounds=FREE)
    m.game.x[0].domain = pyo.Binary

    def plugin(keeper):
        def work():
            for first in 1.0, 0.0:
                keeper.offer(np.array([first, 0.0]), "a test", polish=False)
            proof(keeper)
            yield None

        return Plan("a proof that uses its gap", work(), 1.0)

    keeper = Keeper(read(m).program, Run(options=Options(keep=2, **options)))
    return table.settle(keeper, [partial(exclusion.plan, plugins=[plugin])])


def test_the_bound_of_a_ranking_covers_the_continuous_x_that_the_gap_hides():
    """Within a gap of 20%, each proof may leave x[1] at 0."""
    outcome = ranked_by(
        lambda keeper: keeper.claim(keeper.value + 5, "x[1] gains at most 5."),
        lambda x: 50 + 50 * x[0] + 5 * x[1],
        gap=0.2,
    )
    assert (outcome.status, outcome.point.value, outcome.bound) == (Status.OPTIMAL, close(100), close(105))


def test_a_ranking_is_proved_where_its_last_value_is_far_larger_in_size_than_its_first():
    def proof(keeper):
        if keeper.best is None:
            keeper.end(EMPTY)
        keeper.claim(keeper.threshold, "No x passes the threshold.")

    outcome = ranked_by(proof, lambda x: 99 * x[0] - 100 - x[1])
    assert (outcome.status, [point.value for point in outcome.ranking]) == (Status.OPTIMAL, [close(-1), close(-100)])
