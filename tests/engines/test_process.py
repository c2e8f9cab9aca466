"""The solver leaves the process as it found it."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

PRELUDE = """
import multiprocessing, os, signal, threading, time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from published import heat_exchangers
from reference import condition, game, solve
"""


def run(script):
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script)]
    path = os.pathsep.join([str(Path(__file__).parents[1] / "problems"), os.environ.get("PYTHONPATH", "")])
    return subprocess.run(command, capture_output=True, text=True, timeout=100, env=os.environ | {"PYTHONPATH": path})


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_pool_works_after_highs_has_started_its_threads():
    script = """
        import highspy, pyomo.environ as pyo
        highs = highspy.Highs()
        highs.silent(), highs.setOptionValue("threads", 3), highs.addVariable(), highs.run()
        m = game(lambda x, y: (x[0] + 2 * x[1]) * y[0], outer=lambda x: [3 * x[0] + 5 * x[1] <= 17], start=[0, 0],
                 x_bounds=(0, 9), y_bounds=[(1, 2)])
        m.game.x.domain = pyo.Integers
        pool = ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("fork"))
        print(condition(solve(m, search="multistart", starts=6, time_limit=20, executor=pool)), flush=True)
        for child in multiprocessing.active_children():
            child.kill()
    """
    assert run(script).stdout.strip() == "locallyOptimal"


@pytest.mark.skipif(os.name != "posix", reason="sends itself a signal")
def test_scip_on_threads_leaves_ctrl_c_and_standard_error_alone(scip):
    script = """
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs inherit "ignore"
        done, lines = threading.Event(), []
        def chatter():
            while not done.wait(0.002):
                lines.append(os.write(2, b"note\\n"))
        (talker := threading.Thread(target=chatter)).start()
        with ThreadPoolExecutor(3) as pool:
            runs = [pool.submit(solve, heat_exchangers(), search="global") for _ in range(3)]
            solve(heat_exchangers(), search="global")
        done.set(), talker.join()
        try:
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(5)
        except KeyboardInterrupt:
            print(len(lines))
    """
    finished = run(script)
    assert finished.stdout.strip() == str(finished.stderr.count("note\n"))


def test_scip_serves_any_number_of_threads_and_the_exit_waits_for_no_engine(scip):
    """SCIP's derivatives crash at the 64th thread that calls them."""
    script = """
        import numpy as np, pyomo.environ as pyo
        from pyomo_maximin._engines.job import Job
        from pyomo_maximin._engines.mip import tree_for
        from pyomo_maximin._engines.report import Gap, Request
        from pyomo_maximin._reading.model import read
        from pyomo_maximin._run.clock import Clock
        from pyomo_maximin._single_level.conditions import outer_form
        m = game(lambda x, y: pyo.sin(x[0]) * y[0], x_bounds=(0, 3))
        form, bounds = outer_form(read(m).program), []
        form.gain[-1] = 1 / form.objective_scale
        for _ in range(66):
            solves = lambda: bounds.append(tree_for(form, 1e-7, Clock()).grow(Request(Gap(1e-4, 0))).bound)
            (thread := threading.Thread(target=solves)).start()
            thread.join()
        Job(Clock(), threading.Event().wait, lambda: None)
        print(len(bounds), np.allclose(bounds, 1, rtol=1e-3))
    """
    finished = run(script)
    assert (finished.returncode, finished.stdout.strip()) == (0, "66 True")


def test_an_engine_that_returns_during_the_exit_does_not_abort_it():
    script = """
        import highspy, pyomo_maximin._engines.job as job
        from pyomo_maximin._run.clock import Clock
        import numpy as np
        highs, weights = highspy.Highs(), np.random.default_rng(0).integers(1, 100, (6, 50))
        highs.silent(), highs.setOptionValue("time_limit", 0.5)
        highs.addBinaries(50)
        for row in weights.tolist():
            highs.addRow(sum(row) // 2, sum(row) // 2, 50, range(50), row)
        class Slow:
            def __del__(self, sleep=time.sleep):
                sleep(1)
        job._AT_EXIT, os.slow = 0, Slow()
        job.Job(Clock(), highs.run, lambda: None).wait(0.1)
    """
    finished = run(script)
    assert (finished.returncode, finished.stderr) == (0, "")
