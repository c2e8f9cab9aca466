"""Time the solver beside its peers, and print the local search's tables of docs/performance.md.

    python tests/benchmarks/run.py [--no-peers] [text that a model's name must hold]

The peers need the extra `bench`. The exit status is 1 if we fail, or if a peer's value disagrees with ours.
"""

import argparse
import multiprocessing
import statistics
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import contestants
from models import Checkpoints, MatrixGame, Supply

KINDS, NLP = ("cost", "rhs", "all"), ("ipopt", "pounce")
CASES = [
    *((Supply, (200, 10, kind), NLP) for kind in KINDS),
    *((Supply, (2000, 20, kind), NLP) for kind in KINDS),
    *((Supply, (10000, 20, kind), ()) for kind in KINDS),
    (Supply, (20000, 20, "all"), ()),
    *((Supply, (1000, 200, kind), NLP) for kind in ("cost", "all")),
    (MatrixGame, (300,), ("highs",)),
    (Checkpoints, (10, 5), ("highs",)),
]
SMALL = """
import time, pyomo.environ as pyo
start = time.perf_counter()
from thesis import build
times = [time.perf_counter() - start]
for _ in range(2):
    m, start = build(), time.perf_counter()
    pyo.SolverFactory("maximin").solve(m)
    times.append(time.perf_counter() - start)
print(*times)
"""


def attempt(contestant, family, size):
    return getattr(contestants, contestant)(family(*size))


def measure(contestant, family, size):
    """In a fresh process, so that its peak memory is its own. A quick solve is the median of three."""
    reports = []
    while len(reports) < 3 and sum(report["seconds"] for report in reports) < 4 * len(reports) + 1e-9:
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            reports.append(pool.submit(attempt, contestant, family, size).result())
    return sorted(reports, key=lambda report: report["seconds"])[(len(reports) - 1) // 2]


def row(*cells):
    return "| " + " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"


def table(*headings):
    return f"{row(*headings)}\n{'|---' * len(headings)}|"


def compare(cases, with_peers):
    """Print the times as they come, and then our own in detail. Returns whether every value agreed."""
    agreed, details = True, []
    print(table("model", "value", "maximin, s", "floor, s", "times floor", "IPOPT, s", "POUNCE, s", "HiGHS dual, s"))
    for family, size, peers in cases:
        name, ours, floor = label(family, size), measure("maximin", family, size), measure("floor", family, size)
        value, cells = ours.get("value", float("nan")), dict.fromkeys((*NLP, "highs"), "")
        agreed &= "value" in ours
        for peer in peers if with_peers else ():
            report = measure(peer, family, size)
            excess = (report.get("value", value) - value) / abs(value)
            # With x in the rows the problem is not concave, and two local optima may differ.
            agreed &= abs(excess) <= (1e-4 if size[-1] in ("rhs", "all") else 1e-6)
            remark = " (failed)" if "value" not in report else f" (value {excess:+.0e})" * (abs(excess) > 1e-6)
            cells[peer] = f"{report['seconds']:.2f}{remark}"
        times = ours["seconds"], floor["seconds"], ours["seconds"] / floor["seconds"]
        print(row(name, f"{value:.8g}", *times, *cells.values()), flush=True)
        split = (ours[part] for part in ("reading", "evaluating", "lp", "step"))
        details.append(row(name, ours["lp_solves"], *split, round(ours["peak"]), round(ours["added"])))
    print("\n" + table("model", "LP solves", "reading, s", "evaluating, s", "LP, s", "step, s", "peak MB", "added MB"))
    print(*details, sep="\n")
    return agreed


def label(family, size):
    return f"{family.__name__}({', '.join(map(str, size))})"


def time_the_thesis():
    command, examples = [sys.executable, "-c", SMALL], Path(__file__).parents[2] / "examples"
    runs = [map(float, subprocess.check_output(command, cwd=examples, text=True).split()) for _ in range(5)]
    print("\n" + table("import after Pyomo's, ms", "thesis problem, first solve, ms", "later solves, ms"))
    print(row(*(round(1000 * statistics.median(times)) for times in zip(*runs, strict=True))))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("only", nargs="?", default="", help="text that a model's name must hold")
    parser.add_argument("--no-peers", action="store_true", help="time only this solver and the floor")
    arguments = parser.parse_args()
    if not (arguments.no_peers or (find_spec("casadi") and find_spec("pyomo_pounce"))):
        parser.error('the peers are missing. Install them with `pip install ".[bench]"`, or pass --no-peers')
    chosen = [case for case in CASES if arguments.only in label(*case[:2])]
    agreed = compare(chosen, not arguments.no_peers)
    time_the_thesis()
    sys.exit(0 if agreed else "A solve failed, or a peer's value disagrees with ours.")
