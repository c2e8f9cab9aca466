"""How the plugins share the time and the cores, and what the log says of it.

The plugins here work on a clock of their own making, so the shares do not depend on the machine.
"""

import itertools
import os
import threading
from collections import Counter, deque
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest

from attacks import Attack
from leaders import market
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan
from pyomo_maximin._core.schedule import schedule
from pyomo_maximin._engines import blas, job, search
from pyomo_maximin._engines.beside import beside
from pyomo_maximin._engines.report import Gap, Report, Request
from pyomo_maximin._proofs import table
from pyomo_maximin._reading.model import read
from pyomo_maximin._run import clock as clocks
from pyomo_maximin._run import cores, log
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import TIME_LIMIT, Status
from reference import condition, game, solve


def slope():
    """Phi(x) = x, on [0, 100]."""
    return game(lambda x, y: x[0] * y[0], x_bounds=(0, 100), y_bounds=[(1, 2)], start=[0])


class Stage:
    """A search in which each step takes a hundredth of a second."""

    def __init__(self, monkeypatch):
        self.now, self.seconds = 0.0, Counter()
        monkeypatch.setattr(clocks, "perf_counter", lambda: self.now)

    def plugin(self, name, shares, estimate=None, **plan):
        def work():
            for share in shares:
                self.now += 0.01
                self.seconds[name] += 0.01
                yield share

        return lambda keeper: Plan(name, work(), estimate, **plan)

    def play(self, limit, *plugins):
        try:
            deque(schedule(Keeper(read(slope()).program, Run(clock=Clock(limit))), plugins), maxlen=0)
        except OutOfTime:
            return "out of time"


@pytest.fixture
def stage(monkeypatch):
    return Stage(monkeypatch)


def endless(share=None):
    return itertools.repeat(share)


@pytest.mark.parametrize("share", [None, 0.0, 0.5, 0.999])
def test_a_proof_that_gets_no_further_starves_nobody(stage, share):
    stuck, other = stage.plugin("stuck", endless(share), 0.1), stage.plugin("other", endless(), 5.0)
    stage.play(30, stuck, other, stage.plugin("heuristic", endless()))
    assert stage.seconds["heuristic"] > 9 and stage.seconds["other"] > 0.3


def test_a_proof_that_is_sure_to_end_soon_is_hardly_slowed(stage):
    stage.play(None, stage.plugin("proof", np.linspace(0, 1, 1000), 10.0), stage.plugin("heuristic", endless()))
    assert stage.seconds["proof"] == pytest.approx(10) and 0 < stage.seconds["heuristic"] < 1


def test_a_proof_that_cannot_end_in_time_gives_most_of_it_to_the_heuristics(stage):
    stage.play(10, stage.plugin("proof", np.linspace(0, 1, 10**5), 1000.0), stage.plugin("heuristic", endless()))
    assert stage.seconds["heuristic"] > 6 and stage.seconds["proof"] > 2


@pytest.mark.parametrize(("steps", "runs"), [(20, False), (100, True)])
def test_a_late_heuristic_costs_a_short_search_nothing(stage, steps, runs):
    stage.play(None, stage.plugin("proof", np.linspace(0, 1, steps), 1.0), stage.plugin("late", [None], after=0.5))
    assert ("late" in stage.seconds) == runs


@pytest.mark.parametrize(("limit", "least", "most"), [(None, 0, 0.4), (3600, 1.5, 3)])
def test_heuristics_outlast_the_proofs_only_under_a_limit_and_not_for_ever(stage, limit, least, most):
    assert stage.play(limit, stage.plugin("proof", [None], 1.0), stage.plugin("heuristic", endless())) is None
    assert least < stage.seconds["heuristic"] < most


def test_heuristics_that_gain_go_on_to_the_limit(stage):
    def climbs(keeper):
        def work():
            for x in range(100):
                stage.now += 1
                keeper.offer(np.full(1, float(x)), "test", polish=False)
                yield None

        return Plan("climbs", work())

    assert stage.play(20, stage.plugin("proof", [], 1.0), climbs) == "out of time"


def test_a_point_that_meets_an_earlier_bound_ends_the_search(monkeypatch):
    def bounds_first(keeper):
        def work():
            yield keeper.claim(100.0, "No x passes 100.")
            keeper.offer(np.full(1, 100.0), "test", polish=False)
            yield None

        return Plan("a bound, and then a point", work(), 1.0)

    monkeypatch.setattr(table, "PLUGINS", [bounds_first])
    assert solve(slope(), search="global").solver.message.startswith("No x passes 100. Proved")


def test_a_second_proof_runs_beside_an_engine_though_a_heuristic_is_endless(stage, monkeypatch):
    monkeypatch.setattr(cores, "available", lambda: 2)
    monkeypatch.setattr("pyomo_maximin._core.schedule._seconds_elsewhere", lambda: stage.now)
    running = SimpleNamespace(done=False)

    def engine(keeper):
        return Plan("an engine", (keeper.run.clock.cores.leave(running) and None for _ in endless()), 0.1)

    def ends_the_search():
        yield from [None] * 50
        raise OutOfTime

    stage.play(100, engine, stage.plugin("second", ends_the_search(), 40.0), stage.plugin("heuristic", endless()))
    assert stage.seconds["second"] == pytest.approx(0.5) and 1 < stage.seconds["heuristic"] < 5


class Deaf(search.Search):
    """An engine in a root LP: it heeds no pause, and ends only when the test says so."""

    def __init__(self, clock, over):
        super().__init__(None, 0.0, clock)
        self._over = over

    def _start(self, request):
        return job.Job(self._clock, self._over.wait, lambda: None)

    def _pause(self):
        pass

    def _so_far(self):
        return Report(Status.ITERATION_LIMIT)

    def _collect(self, job):
        return Report(Status.OPTIMAL)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="threads=1 then waits for the engine")
@pytest.mark.parametrize("threads", [None, 1, 2])
@pytest.mark.parametrize("kind", ["search", "any work"])
def test_the_heuristics_run_while_an_engine_does(monkeypatch, threads, kind):
    over, allowed, seen = threading.Event(), os.sched_getaffinity(0), []

    def engine(keeper):
        def work():
            tree = Deaf(keeper.run.clock, over)
            if kind == "any work":
                assert (yield from beside(keeper.run.clock, lambda _: over.wait()))
            while tree.grow(Request(Gap(0, 0), nodes=1)).status is Status.ITERATION_LIMIT:
                yield None
            keeper.claim(100.0, "Done.")

        return Plan("an engine", work(), 1.0)

    def heuristic(keeper):
        def work():
            seen.append(len(os.sched_getaffinity(0)))
            keeper.offer(np.full(1, 100.0), "test")
            over.set()
            yield None

        return Plan("a heuristic", work(), after=0.1)

    monkeypatch.setattr(table, "PLUGINS", [engine, heuristic])
    monkeypatch.setattr(cores, "available", lambda: 2)
    assert condition(solve(slope(), search="global", threads=threads, time_limit=60)) == "optimal"
    assert (seen, os.sched_getaffinity(0)) == ([1 if threads == 1 else len(allowed)], allowed)


@pytest.mark.parametrize(("threads", "spare"), [(None, 7), (1, 0), (2, 1), (5, 3), (64, 7)])
def test_threads_caps_the_engines_and_the_arrays_together(monkeypatch, threads, spare):
    monkeypatch.setattr(cores, "available", lambda: 8)
    assert cores.Cores(threads).spare == spare


def test_threads_holds_the_linear_algebra_for_the_solve_alone():
    if not blas.controls():
        pytest.skip("this BLAS cannot be reached")
    (get, put), seen = blas.controls()[0], set()
    before = get()
    put(2)
    try:
        solve(slope(), threads=1, callback=lambda _: seen.add(get()))
        assert (seen, get()) == ({1}, 2)
    finally:
        put(before)


def test_the_log_says_why_a_way_to_prove_was_dropped(monkeypatch, capsys):
    def gives_up(keeper):
        def work():
            yield None
            return "the moon is full"

        return Plan("divination: it applies", work(), 1e-9)

    monkeypatch.setattr(table, "PLUGINS", [gives_up, *table.PLUGINS])
    assert condition(solve(Attack(1, ["sides"]).model(), tee=True)) == "optimal"
    assert "Dropped divination: the moon is full.\n" in capsys.readouterr().out


def test_the_log_speaks_during_a_long_step(monkeypatch):
    spoke, say = threading.Event(), log.Log.say
    monkeypatch.setattr(log, "_LONGEST_SILENCE", 0.02)
    monkeypatch.setattr(log.Log, "say", lambda self, text: ("till working" in text and spoke.set(), say(self, text)))
    heard = []
    solve(slope(), tee=True, callback=lambda _: heard.append(spoke.clear() or spoke.wait(30)))
    assert heard and all(heard)
    assert log.HEARTBEAT not in [thread.name for thread in threading.enumerate()]


def stops_at(x, bound):
    def plan(keeper):
        def work():
            keeper.offer(np.full(len(keeper.program.outer.lower), x), "test", polish=False)
            keeper.claim(bound, "")
            keeper.end(TIME_LIMIT)
            yield None

        return Plan("a test", work(), 1.0)

    return plan


@pytest.mark.parametrize(("bound", "advice"), [(51.0, "gap=0.021, if"), (90.0, None), (np.inf, None)])
def test_only_a_gap_that_is_worth_having_is_suggested(monkeypatch, bound, advice):
    monkeypatch.setattr(table, "PLUGINS", [stops_at(50.0, bound)])
    message = solve(slope(), search="global").solver.message
    assert "What would help" in message and (advice in message if advice else "gap=" not in message)


def test_bounds_are_suggested_on_the_leaders_own_variables_alone(monkeypatch):
    monkeypatch.setattr(table, "PLUGINS", [stops_at(50.0, np.inf)])
    m = market([(30, 60), (70, 80)], 100, 50, 20)
    assert "bounds on" not in solve(m).solver.message
    m.spare = pyo.Var(bounds=(0, None))
    m.profit.expr -= m.spare * m.bid
    assert "bounds on spare " in solve(m).solver.message


def claiming(stage, name, bound, estimate):
    """An endless proof that has a point of value 1, and claims this bound at every step."""

    def plugin(keeper):
        def work():
            keeper.offer(np.ones(1), name, polish=False)
            for share in stage.plugin(name, endless())(keeper).work:
                keeper.claim(bound, name)
                yield share

        return Plan(name, work(), estimate)

    return plugin


@pytest.mark.parametrize(("bound", "share"), [(101, 1 / 2), (201, 1 / 3), (1e6, 1 / 5)])
def test_a_proof_with_a_worse_bound_gets_less_time_but_is_not_starved(stage, bound, share):
    stage.play(20, claiming(stage, "tight", 101, 0.1), claiming(stage, "loose", bound, 0.1))
    assert stage.seconds["loose"] == pytest.approx(20 * share, abs=0.2)


def test_heuristics_that_gain_nothing_let_a_proof_end_that_starts_slowly(stage):
    """It needs 14 s of the 20, but at its first rate it would need 24."""
    shares = np.append(np.linspace(0, 1 / 4, 600), np.linspace(1 / 4, 1, 800))
    stage.play(20, stage.plugin("proof", shares.tolist(), 10.0), stage.plugin("heuristic", endless()))
    assert stage.seconds["proof"] == pytest.approx(14)
