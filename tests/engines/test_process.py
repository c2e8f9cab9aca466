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
