"""The time limit and Ctrl-C end a solve whatever is running, and the answer in hand is kept.

A test here that fails may do so by never ending, so each sets an alarm.
"""

import os
import signal
import threading
from contextlib import contextmanager
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from leaders import Linear
from pyomo_maximin._core.plugin import Plan
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs import instance
from pyomo_maximin._engines.job import Job
from pyomo_maximin._engines.mip import grow_milp
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._proofs import table
from pyomo_maximin._proofs.methods import dual_milp, interdiction_cuts, spatial
from pyomo_maximin._run import clock as clocks
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._search import lead
from reference import condition, inner_value, new_game, solve
from stubborn import stubborn_follower, stubborn_leader

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends itself signals")


@contextmanager
def handling(number, handler):
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


@pytest.fixture(autouse=True)
def alarm():
    with (
        handling(signal.SIGALRM, lambda *_: pytest.fail("The solve did not end.")),
        handling(signal.SIGINT, signal.default_int_handler),
    ):
        signal.alarm(60)
        yield
        signal.alarm(0)


@pytest.fixture
def ctrl_c(monkeypatch):
    """A callback. After its first call, Ctrl-C is pressed once, when an engine has outlasted a wait."""
    wait, armed, pressed = Job.wait, [], []

    def waiting(job, seconds):
        wait(job, seconds)
        if armed and not job.done and not pressed:
            pressed.append(True)
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Job, "wait", waiting)
    monkeypatch.setattr(instance, "_BRIEF", 0.05)
    return armed.append


def offers_0_and_then_1(keeper, seconds_between=np.inf):
    def work():
        for x in 0.0, 1.0:
            keeper.offer(np.full(1, x), "test")
            keeper.run.clock.time_limit = keeper.run.clock.elapsed + seconds_between
            yield None

    return Plan("two points", work(), 1.0)


def test_overtime_is_a_grace_that_does_not_add_up(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clocks, "perf_counter", lambda: now[0])
    clock = Clock(10)
    now[0] = 10.1
    with clock.overtime(), clock.overtime():
        assert 0 < clock.remaining < 1
    now[0] = 11.0
    with clock.overtime(), pytest.raises(OutOfTime):
        clock.check()
    with clock.last_steps():
        assert 0 < clock.remaining < 1
    assert clock.time_limit == 10


def test_overtime_is_endless_only_until_ctrl_c():
    clock = Clock()
    with clock.overtime():
        assert clock.remaining == np.inf
    clock.note_interrupt()
    with clock.last_steps():
        left = clock.remaining
    assert left < 2


def test_a_follower_that_never_ends_meets_the_time_limit(monkeypatch, mip_solver):
    monkeypatch.setattr(table, "PLUGINS", [partial(offers_0_and_then_1, seconds_between=0.1)])
    monkeypatch.setattr(clocks, "_OVERRUN", 0.1)
    m = stubborn_follower()
    results = solve(m, mip_solver=mip_solver, threads=1)
    assert (condition(results), results.problem.lower_bound, m.game.x.value) == ("maxTimeLimit", 7, 0)


def test_ctrl_c_reaches_a_follower_that_never_ends(monkeypatch, mip_solver, ctrl_c):
    monkeypatch.setattr(table, "PLUGINS", [offers_0_and_then_1])
    m = stubborn_follower()
    results = solve(m, mip_solver=mip_solver, threads=1, callback=ctrl_c)
    assert (condition(results), results.problem.lower_bound, m.game.x.value) == ("userInterrupt", 7, 0)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_ctrl_c_keeps_what_a_running_engine_has_found(only, mip_solver, ctrl_c):
    m = stubborn_leader()
    with only(dual_milp):
        results = solve(m, mip_solver=mip_solver, threads=1, callback=ctrl_c)
    assert condition(results) == "userInterrupt"
    assert results.problem.lower_bound == pytest.approx(inner_value(m.game.inner))
    assert results.problem.upper_bound > -1e-6


@pytest.mark.parametrize("error", [OutOfTime, KeyboardInterrupt])
def test_a_search_for_ties_that_is_cut_short_leaves_the_answer(monkeypatch, error):
    def cut_short(*_):
        raise error

    monkeypatch.setattr(lead, "describe_ties", cut_short)
    problem = next(p for p in map(Linear, range(9)) if np.isfinite(p.optimum()))
    m = problem.model()
    results = solve(m, time_limit=30)
    assert (condition(results), pyo.value(m.goal)) == ("optimal", pytest.approx(problem.optimum(), abs=1e-5))
    assert "no time to examine the follower's ties" in results.solver.message


def test_an_engine_that_will_not_stop_is_left_behind():
    over, asked = threading.Event(), []
    job = Job(Clock(0.05), over.wait, lambda: asked.append(True))
    with pytest.raises(OutOfTime):
        job.finish()
    assert asked and not job.done
    over.set()


def test_the_search_that_completes_a_start_gives_no_bound_on_the_whole_problem():
    """At the start x = 0, a market split is left. At x = 1 the value is 100 more, and the rows are void."""
    weights = np.random.default_rng(0).integers(1, 100, (5, 40)) * 1.0
    form = Formulation.of_milp(
        gain=np.zeros(0),
        bounds=np.zeros((2, 0)),
        matrix=sparse.csr_array((0, 0)),
        sides=np.zeros((2, 0)),
        integer=False,
    )
    x = form.add_columns("x", np.zeros(1), np.ones(1), integer=True)
    z = form.add_columns("z", np.zeros(40), np.ones(40), integer=True)
    miss = form.add_columns("miss", np.zeros(5), np.full(5, np.inf))
    (i, j), half, each = np.nonzero(weights), weights.sum(axis=1) // 2, np.arange(5)
    form.add_rows("split", half, half, (i, z[j], weights[i, j]), (each, miss, 1.0), (each, x.repeat(5), half))
    form.gain[x], form.gain[miss] = 100.0, -1.0
    reports = list(grow_milp(form, 1e-6, Request(Gap(0, 0), start=np.zeros(1)), Clock(30)))
    assert min(report.bound for report in reports) == pytest.approx(100)


@pytest.mark.parametrize("ignores", [True, False])
def test_scip_leaves_the_signal_to_the_programs_own_handler(scip, only, ignores, ctrl_c, monkeypatch):
    calls, wait = [], Job.wait
    ctrl_c("from the start")

    def then_out_of_time(job, seconds):
        wait(job, seconds)
        if not job.done:
            job._clock.time_limit = 0

    monkeypatch.setattr(Job, "wait", then_out_of_time)
    handler = signal.SIG_IGN if ignores else lambda *_: calls.append(True)
    with handling(signal.SIGINT, handler), only(dual_milp, spatial):
        results = solve(stubborn_leader(), mip_solver="scip")
        assert signal.getsignal(signal.SIGINT) is handler
    assert (condition(results), len(calls)) == ("maxTimeLimit", 0 if ignores else 1)


def blocked_knapsack(items=14):
    rng, (m, block, inner) = np.random.default_rng(1), new_game()
    worth, weight = rng.integers(10, 99, (2, items)).tolist()
    block.x, inner.y = pyo.Var(range(items), domain=pyo.Binary), pyo.Var(range(items), domain=pyo.Binary)
    block.few = pyo.Constraint(expr=sum(block.x.values()) <= 4)
    inner.room = pyo.Constraint(expr=sum(w * inner.y[i] for i, w in enumerate(weight)) <= sum(weight) // 3)
    inner.left = pyo.Constraint(range(items), rule=lambda _, i: inner.y[i] <= 1 - block.x[i])
    inner.cost = pyo.Objective(expr=sum(w * inner.y[i] for i, w in enumerate(worth)), sense=pyo.maximize)
    return m


def test_a_callback_inside_scip_can_write_to_standard_error_and_be_interrupted(scip, only, capfd):
    notes = []

    def callback(row):
        notes.append(row["note"])
        os.write(2, b"seen\n")
        if row["note"] == "branch and cut":
            signal.raise_signal(signal.SIGINT)

    with only(interdiction_cuts):
        results = solve(blocked_knapsack(), callback=callback, mip_solver="scip")
    assert (condition(results), notes[-1]) == ("userInterrupt", "branch and cut")
    assert capfd.readouterr().err == "seen\n" * len(notes)
