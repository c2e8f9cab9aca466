"""Time the proofs beside an expert's loop or MILP, and print the first table of docs/performance.md.

    python tests/benchmarks/proofs.py [--without PLUGIN] [WORD ...]

A word picks the rows whose names hold it, in any case, such as `pipes` or `"Outages(120"`. With none, all are run.
`--without hitting_sets` leaves that plugin out, to show what it is worth.
The exit status is 1 if we fail to prove a model, or if the expert's value disagrees with ours.
"""

import argparse
import multiprocessing
import sys
from functools import partial
from time import perf_counter

import pyomo.environ as pyo
from contestants import peak_megabytes
from convex_models import Heatwave
from follower_models import Batches, Commitment, Wages
from integer_bilevel_models import Catalogue, Permits
from investment_models import Expansion
from models import Checkpoints
from plan_models import Reservoir, Shelters
from polytope_models import Sectors, Weather
from proof_models import (
    Battery,
    Cargo,
    Clinics,
    Depots,
    Freight,
    Outages,
    Pairings,
    Pipes,
    Smugglers,
    Strain,
    Surge,
    Turnpike,
)
from run import label, row, table

from pyomo_maximin._proofs.table import PLUGINS

#: Seconds. A contestant that takes longer has lost.
PATIENCE = 60
CASES = [
    *((Outages, size) for size in [(120, 1), (120, 2), (120, 3), (300, 2), (1000, 1)]),
    *((Checkpoints, size) for size in [(10, 5), (20, 5), (10, 8)]),
    *((Pipes, size) for size in [(20, 10), (30, 15)]),
    (Freight, (60, 6)),
    (Pairings, (24, 6)),
    *((Clinics, size) for size in [(200, 40, 6), (500, 60, 8)]),
    *((Surge, size) for size in [(20, 6), (40, 12)]),
    (Weather, (30, 5)),
    (Sectors, (14, 3)),
    (Battery, (24, 6)),
    (Battery, (36, 6)),
    (Smugglers, (6, 5)),
    *((Heatwave, size) for size in [(24, 2), (24, 3), (24, 6)]),
    *((Depots, size) for size in [(10, 3), (20, 6)]),
    *((Shelters, size) for size in [(4, 3), (5, 4)]),
    (Reservoir, (24,)),
    *((Cargo, size) for size in [(20,), (30,)]),
    (Commitment, (15, 12, 3)),
    (Wages, (40, 5)),
    (Batches, (8, 2.5)),
    *((Turnpike, size) for size in [(6, 5), (7, 10)]),
    (Strain, (40, 3)),
    (Expansion, (16, 10)),
    *((Catalogue, size) for size in [(3, 15), (5, 25)]),
    *((Permits, size) for size in [(3, 6), (4, 8)]),
]


def name(plugin):
    """That of the plugin's file, or of its function if the table itself defines it."""
    return plugin.__module__.rpartition(".")[2] if plugin.__name__ == "plan" else plugin.__name__


def ours(case, without=()):
    PLUGINS[:] = [plugin for plugin in PLUGINS if name(plugin) not in without]
    m, start = case.game(), perf_counter()
    results = pyo.SolverFactory("maximin").solve(m, search="global")
    if not pyo.check_optimal_termination(results):
        return None
    return results.problem.lower_bound, perf_counter() - start, results.solver.lp_solves, round(peak_megabytes())


def expert(case):
    """Its value, if it has one, and its time."""
    pyo.SolverFactory("highs").available()
    if isinstance(case, Checkpoints):
        m, start = case.dual(), perf_counter()
        pyo.SolverFactory("highs").solve(m)
        return pyo.value(next(m.component_data_objects(pyo.Objective))), perf_counter() - start
    start = perf_counter()
    value, repeats = case.by_hand()
    return value, (perf_counter() - start) * repeats


def in_fresh_process(contestant, case):
    """None if it runs out of patience."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(contestant, (case,)).get(PATIENCE)
        except multiprocessing.TimeoutError:
            return None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("words", nargs="*", default=[""], type=str.lower, metavar="WORD")
    parser.add_argument("--without", action="append", default=[], choices=list(map(name, PLUGINS)), metavar="PLUGIN")
    asked = parser.parse_args()
    agreed, words, contestants = True, asked.words, (partial(ours, without=asked.without), expert)
    if not (picked := [case for case in CASES if any(word in label(*case).lower() for word in words)]):
        sys.exit(f"No row's name holds such a word. The rows are {', '.join(label(*case) for case in CASES)}.")
    print(table("model", "value", "maximin, s", "by hand, s", "by hand is a", "LP solves", "peak MB"))
    for family, size in picked:
        mine, theirs = (in_fresh_process(contestant, family(*size)) for contestant in contestants)
        value, seconds, solves, peak = mine or (float("nan"), "no proof", "", "")
        other, patience = theirs or (None, f"over {PATIENCE}")
        agreed &= mine is not None and (other is None or abs(other - value) <= 1e-4 * abs(value))
        print(
            row(label(family, size), f"{value:.7g}", seconds, patience, getattr(family, "peer", "MILP"), solves, peak),
            flush=True,
        )
    sys.exit(0 if agreed else "A proof failed, or an expert's value disagrees with ours.")
