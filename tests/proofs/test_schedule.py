"""The choice among the ways to prove, their limits, and their log."""

import math
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import pyomo.environ as pyo
import pytest

from attacks import Attack, close, ring_grid
from pyomo_maximin import ModelError
from pyomo_maximin._core import schedule
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan
from pyomo_maximin._proofs import table
from pyomo_maximin._proofs.methods import dual_milp, enumeration
from pyomo_maximin._reading.model import read
from pyomo_maximin._run import cores
from pyomo_maximin._run.run import Run
from reference import condition, game, inner_value, solve
from stubborn import stubborn_leader


def test_a_method_that_stalls_gives_way(monkeypatch, capsys):
    def stalls(keeper):
        return Plan("going nowhere", (None for _ in iter(int, 1)), 1e-6)

    monkeypatch.setattr(table, "PLUGINS", [stalls, enumeration.plan])
    attack = Attack(1, ["sides"])
    assert attack.reached(solve(attack.model(), tee=True)) == [close(attack.ranking()[0][0])] * 2
    log = capsys.readouterr().out
    assert log.index("Proving by going nowhere") < log.index("Proving by enumeration: X has about")


def test_the_time_left_follows_progress_that_slows_down():
    task = schedule._Task(Plan("a tree", iter(()), 1.0))
    for task.spent, task.share in (1, 0.2), (2, 0.4):
        task.note_progress(None)
    assert task.left == pytest.approx(0.6 / 0.2)
    for task.spent, task.share in (3, 0.45), (4, 0.5):
        task.note_progress(None)
    assert task.left == pytest.approx(0.5 / 0.05)


@pytest.mark.parametrize(
    ("of_tree", "of_engine", "paused"), [(200, 100, False), (200, 300, True), (math.inf, 100, True)]
)
def test_a_tree_that_will_end_soon_pauses_an_engine_unless_its_bound_is_worse(of_tree, of_engine, paused):
    tree = schedule._Task(Plan("a tree", iter(()), 1.0), spent=2.0, advanced=2.0, share=0.5, bound=of_tree)
    engine = schedule._Task(Plan("an engine", iter(()), 5.0), bound=of_engine)
    keeper = Keeper(read(game(lambda x, y: x[0] * y[0], x_bounds=(0, 2))).program, Run())
    assert schedule._Schedule(keeper, [tree, engine])._would_hinder(engine) == paused


def test_a_waiting_proof_gets_the_spare_core_from_a_heuristic_that_gains_nothing(monkeypatch):
    class Endless:
        done = False

    def hog(keeper):
        def work(job):
            while True:
                keeper.run.clock.cores.take_spare(job)
                time.sleep(0.01)
                yield None

        return Plan("an engine that gains nothing", work(Endless()))

    def tree(keeper):
        return Plan("going nowhere", (time.sleep(0.001) for _ in iter(int, 1)), 0.1)

    def needs_a_core(keeper):
        def work(job):
            while keeper.run.clock.cores.vacant:  # the hog is to be first
                yield time.sleep(0.01)
            while not keeper.run.clock.cores.take_spare(job):
                yield time.sleep(0.01)
            keeper.offer(keeper.program.outer.upper, "engine")
            keeper.claim(2.0, "Phi(x) = x.")
            yield None

        return Plan("an engine that ends only on a spare core", work(Endless()), 0.1)

    monkeypatch.setattr(cores, "available", lambda: 2)
    monkeypatch.setattr(schedule, "_YOUNG", 0.05)
    monkeypatch.setattr(table, "PLUGINS", [hog, tree, needs_a_core])
    m = game(lambda x, y: x[0] * y[0], x_bounds=(0, 2), y_bounds=[(1, 2)])
    assert condition(solve(m, search="global", time_limit=30)) == "optimal"


def test_a_bound_below_a_verified_point_is_not_believed(monkeypatch):
    def errs(keeper):
        def work():
            keeper.offer(keeper.program.outer.upper, "guess")
            keeper.claim(keeper.value - 1, "An error.")
            yield None

        return Plan("an engine that errs", work(), 1.0)

    monkeypatch.setattr(table, "PLUGINS", [errs])
    results = solve(game(lambda x, y: x[0] * y[0], x_bounds=(0, 2), y_bounds=[(1, 2)]), search="global")
    assert (condition(results), results.problem.upper_bound) == ("minStepLength", math.inf)


def test_a_pool_gives_the_serial_answer(monkeypatch):
    monkeypatch.setattr(enumeration, "_BATCH", 300)
    serial = solve(ring_grid(16, 3), keep=4).solver
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        pooled = solve(ring_grid(16, 3), keep=4, executor=pool).solver
    assert [case["x"] for case in pooled.worst_cases] == [case["x"] for case in serial.worst_cases]
    assert (str(pooled.termination_condition), pooled.message) == ("optimal", serial.message)


def test_at_a_time_limit_a_vast_x_gives_a_verified_point(no_scip):
    m = ring_grid(40, 12)
    results = solve(m, time_limit=1)
    assert condition(results) == "maxTimeLimit" and results.problem.lower_bound < results.problem.upper_bound
    assert results.problem.lower_bound == pytest.approx(inner_value(m.game.inner))
    assert "What would help" in results.solver.message


@pytest.mark.parametrize("how", ["maxTimeLimit", "userInterrupt"])
def test_a_paused_milp_ends_with_a_valid_bound(only, how):
    if how == "userInterrupt" and os.name != "posix":
        pytest.skip("sends itself a signal")
    m = stubborn_leader()
    timer = threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT))
    with only(dual_milp):
        if how == "userInterrupt":
            timer.start()
        results = solve(m, time_limit=1 if how == "maxTimeLimit" else 60)
    timer.cancel()
    assert (condition(results), results.problem.upper_bound) == (how, pytest.approx(0, abs=1e-6))
    assert results.problem.lower_bound == pytest.approx(inner_value(m.game.inner))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_keep_needs_bounded_integers():
    m = game(lambda x, y: y[0] - x[0], x_bounds=(0, None))
    with pytest.raises(ValueError, match="keep has no effect"):
        solve(m, keep=2)
    m.game.x.domain = pyo.Integers
    with pytest.raises(ModelError, match=r"keep= needs bounded.*game.x\[0\]"):
        solve(m, keep=2)
