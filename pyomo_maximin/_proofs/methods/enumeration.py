"""Visit every point of an integer X. In a game, certificates clear most of them. The rest are evaluated.

The best point that is met is optimal, provided that
1. each of the outer player's own free variables is a bounded integer,
2. the evaluator's value at an x is exact, and
3. it decides every point that no certificate clears.
"""

import os
from collections import deque
from collections.abc import Generator
from concurrent.futures import Executor, Future, wait
from contextlib import closing
from itertools import islice
from typing import TypeAlias

import numpy as np

from pyomo_maximin._bilevel.evaluators import evaluator_for
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves, solve_seconds
from pyomo_maximin._local.geometry.relaxation import EMPTY, NEVER_BOUNDED, NEVER_FEASIBLE
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Program
from pyomo_maximin._proofs.screening.candidates import Candidates, candidates_of
from pyomo_maximin._proofs.screening.one_by_one import OneByOne
from pyomo_maximin._proofs.screening.rows import ParametricRows
from pyomo_maximin._proofs.screening.sieve import Findings, Sieve
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.lease import Lease, lease
from pyomo_maximin._run.run import Run

#: Without a time limit, more points than this are not attempted.
_MOST_POINTS = 1e10
#: The points in a batch. A worker builds its own certificates, so a batch must be worth that.
_BATCH = 150_000
#: The classes whose points are screened. In the others a value takes as long as so many solves of an LP, and a
#: batch about so many seconds.
_SCREENED = Kind.LP_GAME | Kind.INTEGER_GAME
_SOLVES_PER_VALUE, _BATCH_SECONDS = 5, 2.0
#: The share of the points that screening is expected to leave, and the seconds that it takes for each bound.
_LEFT_OVER, _SECONDS_PER_BOUND = 0.005, 1.5e-8
#: So many batches are with the executor at a time. It is waited for so many seconds before the search is paused.
_IN_FLIGHT, _PATIENCE = 2 * (os.cpu_count() or 1) + 8, 0.1


@serves(Kind.ANY)
def plan(keeper: Keeper) -> Plan | None:
    """It applies under conditions 1 and 2, where X is not vast."""
    candidates, limited = keeper.shared(candidates_of), np.isfinite(keeper.run.clock.time_limit)
    if candidates is None or not keeper.evaluator.exact or (candidates.count > _MOST_POINTS and not limited):
        return None
    count = min(candidates.count, 1e15)
    description = f"enumeration: X has about {count:,.0f} points"
    return Plan(description, _work(keeper, candidates, count), _seconds(keeper.program, count))


def _seconds(program: Program, count: float) -> float:
    """A rough time for so many points."""
    inner, solve = program.inner, solve_seconds(program.inner)
    if program.kind not in _SCREENED:
        return count * _SOLVES_PER_VALUE * solve
    if inner.integer is not None:
        return count**0.5 * (solve + 1e-7 * count)
    screened = (300 + _LEFT_OVER * count) * solve + count * (2e-6 + _SECONDS_PER_BOUND * len(inner.lower))
    return min(count * solve, screened if count > 300 and ParametricRows(inner).fits else np.inf)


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
                bound = max(bound, found.bound)
                done, keeper.nodes = done + nodes, keeper.nodes + found.cleared + found.solved
            yield min((done + (0 if finished else nodes)) / count, 0.999)
    conclude(keeper, states, "Every x in X was solved, or shown to be no better.", bound)
    yield 1.0
    return "the value of one x could not be decided"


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


def _batch_size(program: Program) -> int:
    return _BATCH if program.kind in _SCREENED else min(int(_BATCH_SECONDS / _seconds(program, 1)) + 1, _BATCH)


def _in_turn(keeper: Keeper, candidates: Candidates) -> _Batches:
    keep, screened = keeper.run.options.keep, keeper.program.kind in _SCREENED
    sieve = Sieve(candidates, keep, keeper.run.clock) if screened else OneByOne(candidates, keep, keeper.evaluator)
    for moves, nodes in candidates.batches(_batch_size(keeper.program)):
        found = Findings()
        try:
            for found in sieve.sift(moves, keeper.threshold):
                yield found, nodes * (found.cleared + found.solved) / max(len(moves), 1), False
                sieve.raise_threshold(keeper.threshold)
        except (OutOfTime, KeyboardInterrupt, GeneratorExit):
            # A point is held back until its batch ends, because it may yet lose a tie.
            for _, x in found.points:
                keeper.offer(x, "enumeration")
            raise
        yield found, nodes, True


def _on_executor(keeper: Keeper, candidates: Candidates, executor: Executor) -> _Batches:
    """In the order of the batches, so that the answer does not depend on which worker is faster."""
    program, clock, keep = keeper.program, keeper.run.clock, keeper.run.options.keep
    batches = candidates.batches(_batch_size(program))
    waiting: deque[tuple[Future[Findings], int]] = deque()
    with lease(clock) as terms:
        try:
            while True:
                for moves, nodes in islice(batches, _IN_FLIGHT - len(waiting)):
                    task = program, candidates, keep, moves, keeper.threshold, terms
                    waiting.append((executor.submit(_examine, *task), nodes))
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


def _examine(
    program: Program, candidates: Candidates, keep: int, moves: Array, threshold: float, terms: Lease
) -> Findings:
    """A worker's task."""
    clock = terms.clock()
    clock.check()
    if program.kind in _SCREENED:
        return deque(Sieve(candidates, keep, clock).sift(moves, threshold), maxlen=1)[0]
    evaluator = evaluator_for(program, Run(clock=clock))
    return deque(OneByOne(candidates, keep, evaluator).sift(moves, threshold), maxlen=1)[0]
