"""search="multistart", in this process and on executors."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyomo.environ as pyo
import pytest

from published import COUPLED, heat_exchangers
from reference import check_answer, condition, game, solve


def summary(results):
    return condition(results), results.solver.local_optima, results.solver.iterations, results.solver.lp_solves


@pytest.mark.parametrize("name", COUPLED)
def test_it_reaches_the_published_optimum_but_claims_only_a_local_one(no_scip, name):
    build, optimum = COUPLED[name]
    m = build()
    results = solve(m, search="multistart")
    assert (condition(results), results.problem.upper_bound) == ("locallyOptimal", math.inf)
    check_answer(m, optimum)


def test_it_lists_the_distinct_optima_best_first():
    m = game(lambda x, y: pyo.cos(x[0]) + x[0] / 10 + y[0], x_bounds=(-8, 8))
    optima = solve(m, search="multistart", starts=30).solver.local_optima
    peaks = [math.asin(0.1) + 2 * math.pi * k for k in (1, 0, -1)]
    assert [optimum["x"]["game.x[0]"] for optimum in optima] == pytest.approx(peaks, abs=1e-4)
    assert sum(optimum["starts"] for optimum in optima) == 30


def test_a_seed_gives_the_same_run_and_another_seed_another():
    first, again, other = (summary(solve(heat_exchangers(), search="multistart", seed=seed)) for seed in (1, 1, 2))
    assert first == again != other


def test_it_starts_from_the_vertices_of_a_polytope():
    # Phi is flat except next to one vertex, so only a start there finds the way up.
    m = game(
        lambda x, y: y[0], lambda x, y: [y[0] >= x[2] - 0.999], lambda x: [sum(x.values()) <= 1], [0] * 3, (0, None)
    )
    assert solve(m, search="multistart").problem.lower_bound == pytest.approx(0.001)


def test_integers_stay_whole():
    m = game(lambda x, y: y[0] - (x[0] - 2.4) ** 2 - (x[1] - x[0] / 4) ** 2, start=[0, 0], x_bounds=(-9, 9))
    m.game.x[0].domain = pyo.Integers
    assert condition(solve(m, search="multistart", starts=3)) == "locallyOptimal"
    assert [var.value for var in m.game.x.values()] == [2, pytest.approx(0.5)]


def test_a_process_pool_gives_the_serial_answer():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        results = solve(heat_exchangers(), search="multistart", executor=pool)
    assert summary(results) == summary(solve(heat_exchangers(), search="multistart"))


def test_a_dask_cluster_gives_the_serial_answer():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        results = solve(heat_exchangers(), search="multistart", executor=client.get_executor())
    assert summary(results) == summary(solve(heat_exchangers(), search="multistart"))


@pytest.mark.parametrize("at_submission", [False, True])
def test_a_failed_start_loses_only_that_start(at_submission):
    def fail():
        raise MemoryError("the worker ran out")

    class Flaky(ThreadPoolExecutor):
        submitted = 0

        def submit(self, *task):
            self.submitted += 1
            if self.submitted != 2:
                return super().submit(*task)
            return fail() if at_submission else super().submit(fail)

    with Flaky(2) as pool:
        results = solve(heat_exchangers(), search="multistart", executor=pool)
    assert (condition(results), results.solver.failed_starts) == ("locallyOptimal", 1)
    assert sum(optimum["starts"] for optimum in results.solver.local_optima) == 19
    assert "the worker ran out" in results.solver.message


def test_a_callback_or_a_limit_ends_it_with_the_best_so_far():
    results = solve(heat_exchangers(), search="multistart", callback=lambda row: row["iteration"] == 2)
    assert (condition(results), sum(o["starts"] for o in results.solver.local_optima)) == ("userInterrupt", 3)
    assert condition(solve(heat_exchangers(), search="multistart", starts=10**4, time_limit=0.3)) == "maxTimeLimit"


def test_a_proof_of_infeasibility_ends_it():
    m = game(lambda x, y: x[0] * y[0], lambda x, y: [y[0] >= 2 + x[0]], x_bounds=(0, 1))
    assert condition(solve(m, search="multistart")) == "infeasible"
