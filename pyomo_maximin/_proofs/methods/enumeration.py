"""Visit every point of an integer X. Certificates clear most of them, and the inner problem is solved at the rest."""

import os
from collections import deque
from collections.abc import Generator
from concurrent.futures import Executor, Future, wait
from contextlib import closing
from itertools import islice
from typing import TypeAlias

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves, solve_seconds
from pyomo_maximin._local.geometry.relaxation import EMPTY, NEVER_BOUNDED, NEVER_FEASIBLE
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._proofs.screening.candidates import Candidates, candidates_of
from pyomo_maximin._proofs.screening.certificates import ParametricRows
from pyomo_maximin._proofs.screening.sieve import Findings, Sieve
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.lease import Lease, lease

#: Without a time limit, more points than this are not attempted.
_MOST_POINTS = 1e10
#: The points in a batch. A worker builds its own certificates, so a batch must be worth that.
_BATCH = 150_000
#: The share of the points that screening is expected to leave, and the seconds that it takes for each bound.
_LEFT_OVER, _SECONDS_PER_BOUND = 0.005, 1.5e-8
#: So many batches are with the executor at a time. It is waited for so many seconds before the search is paused.
_IN_FLIGHT, _PATIENCE = 2 * (os.cpu_count() or 1) + 8, 0.1


@serves(Kind.LP_GAME | Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where every x is a bounded integer, and X is not vast."""
    candidates, inner = keeper.shared(candidates_of), keeper.program.inner
    limited = np.isfinite(keeper.run.clock.time_limit)
    if candidates is None or (candidates.count > _MOST_POINTS and not limited):
        return None
    count, solve = min(candidates.count, 1e15), solve_seconds(inner)
    screened = (300 + _LEFT_OVER * count) * solve + count * (2e-6 + _SECONDS_PER_BOUND * len(inner.lower))
    seconds = min(count * solve, screened if count > 300 and ParametricRows(inner).fits else np.inf)
    if inner.integer is not None:
        seconds = count**0.5 * (solve + 1e-7 * count)
    return Plan(f"enumeration: X has about {count:,.0f} points", _work(keeper, candidates, count), seconds)


def _work(keeper: Keeper, candidates: Candidates, count: float) -> Work:
    executor = keeper.run.options.executor
    states: set[State] = set()
    bound, done = -np.inf, 0.0
    yield 0.0
    with closing(
        _in_turn(keeper, candidates) if executor is None else _on_executor(keeper, candidates, executor)
    ) as work:
        for found, nodes, finished in work:
            keeper.note_infeasible(found.infeasible_x)
            if finished:
                for value, x in found.points:
                    if value > keeper.cutoff and keeper.offer(x, "enumeration") is None:
                        states.add(State.UNDEFINED)
                states |= found.states
                bound = max([bound, keeper.threshold if found.cleared else -np.inf])
                done, keeper.nodes = done + nodes, keeper.nodes + found.cleared + found.solved
            yield min((done + (0 if finished else nodes)) / count, 0.999)
    conclude(keeper, states, "Every x in X was solved, or shown to be no better.", bound)
    yield 1.0


def conclude(keeper: Keeper, states: set[State], reason: str, bound: float = -np.inf) -> None:
    """End a search that has met every point that matters, given the states of the inner problem at them."""
    if State.UNDEFINED in states:
        return  # HiGHS could not decide one
    keeper.always_feasible = State.INFEASIBLE not in states and keeper.infeasible_x is None
    if keeper.best is None:
        keeper.dual_bound = None
        keeper.end(NEVER_BOUNDED if State.UNBOUNDED in states else NEVER_FEASIBLE if states else EMPTY)
    elif bound > keeper.cutoff:
        keeper.claim(bound, reason)
    else:
        keeper.exhaust(reason)


#: A batch's findings, the nodes of the tree that they settle, and whether they are complete.
_Batches: TypeAlias = Generator[tuple[Findings, float, bool], None, None]


def _in_turn(keeper: Keeper, candidates: Candidates) -> _Batches:
    sieve = Sieve(candidates, keeper.run.options.keep, keeper.run.clock)
    for moves, nodes in candidates.batches(_BATCH):
        found = Findings()
        try:
            for found in sieve.sift(moves, keeper.threshold):
                yield found, nodes * (found.cleared + found.solved) / max(len(moves), 1), False
        except (OutOfTime, KeyboardInterrupt, GeneratorExit):
            # A point is held back until its batch ends, because it may yet lose a tie.
            for _, x in found.points:
                keeper.offer(x, "enumeration")
            raise
        yield found, nodes, True


def _on_executor(keeper: Keeper, candidates: Candidates, executor: Executor) -> _Batches:
    """In the order of the batches, so that the answer does not depend on which worker is faster."""
    clock, keep, batches = keeper.run.clock, keeper.run.options.keep, candidates.batches(_BATCH)
    waiting: deque[tuple[Future[Findings], int]] = deque()
    with lease(clock) as terms:
        try:
            while True:
                for moves, nodes in islice(batches, _IN_FLIGHT - len(waiting)):
                    waiting.append((executor.submit(_examine, candidates, keep, moves, keeper.threshold, terms), nodes))
                if not waiting:
                    return
                if wait([waiting[0][0]], _PATIENCE).done:
                    future, nodes = waiting.popleft()
                    clock.lp_solves += future.result().solved
                    yield future.result(), nodes, True
                else:
                    yield Findings(), 0, False
        finally:
            for future, _ in waiting:
                future.cancel()


def _examine(candidates: Candidates, keep: int, moves: Array, threshold: float, terms: Lease) -> Findings:
    """A worker's task."""
    clock = terms.clock()
    clock.check()
    return deque(Sieve(candidates, keep, clock).sift(moves, threshold), maxlen=1)[0]
