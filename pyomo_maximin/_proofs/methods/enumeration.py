"""Visit every point of an integer X. In a game, most are cleared by a cheap feasible y.

The best point that is met is optimal, provided that
1. each of the outer player's own free variables is a bounded integer,
2. the evaluator's value at an x is exact, and
3. the evaluator decides every point that is not cleared.

A point is discarded if it is at or below the keeper's threshold. The bound is the highest that any such point may be.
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
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._local.geometry.relaxation import EMPTY, NEVER_BOUNDED, NEVER_FEASIBLE
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Program
from pyomo_maximin._proofs.screening.batch import BatchSearch, Findings
from pyomo_maximin._proofs.screening.candidates import MOST_COUNTED, Candidates, candidates_of
from pyomo_maximin._proofs.screening.cover import CoverSearch
from pyomo_maximin._proofs.screening.one_by_one import OneByOne
from pyomo_maximin._proofs.screening.sieve import Sieve
from pyomo_maximin._proofs.screening.superposition import Superposition
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._run.lease import Lease, lease
from pyomo_maximin._run.run import Run

#: Without a time limit, more points than this are not attempted.
_MOST_POINTS = 1e10
#: The points in a batch. A worker builds its own certificates, so a batch must be worth that.
_BATCH = 150_000
#: The classes whose points are screened many at a time. In the others a batch takes about so many seconds.
_SCREENED, _BATCH_SECONDS = Kind.LP_GAME | Kind.INTEGER_GAME, 2.0
#: Against a convex follower a point is expected to take this share of a solve, since most are cleared.
_CONVEX_SHARE = 0.25
#: A leader's value takes as long as so many solves of its follower.
_SOLVES_PER_VALUE = 5
#: Screening an LP game is expected to leave so many points and this share of them to be solved.
_FIRST_SOLVES, _LEFT_OVER = 300, 0.005
#: The seconds that screening takes for each point, for each of its bounds, and for each pair of a point and a reply.
_SECONDS_PER_POINT, _SECONDS_PER_BOUND, _SECONDS_PER_PAIR = 2e-6, 1.5e-8, 1e-7
#: So many batches are with the executor at a time. It is waited for so many seconds before the search is paused.
_IN_FLIGHT, _PATIENCE = 2 * (os.cpu_count() or 1) + 8, 0.1


@serves(Kind.ANY)
def plan(keeper: Keeper) -> Plan | None:
    """It applies under conditions 1 and 2, where X is not vast."""
    candidates = keeper.shared(candidates_of)
    if candidates is None or not keeper.evaluator.exact:
        return None
    if candidates.count > _MOST_POINTS and np.isinf(keeper.run.clock.time_limit):
        return None
    count = min(candidates.count, MOST_COUNTED)
    description = f"enumeration: X has about {count:,.0f} points"
    return Plan(description, _work(keeper, candidates, count), _seconds(keeper.program, count))


def _seconds(program: Program, count: float) -> float:
    """A rough time for so many points."""
    solve = solve_seconds(program.inner)
    if program.kind is Kind.LP_GAME:
        screening = count * (_SECONDS_PER_POINT + _SECONDS_PER_BOUND * len(program.inner.lower))
        return min(count * solve, (_FIRST_SOLVES + _LEFT_OVER * count) * solve + screening)
    if program.kind is Kind.INTEGER_GAME:
        replies = count**0.5
        return replies * (solve + _SECONDS_PER_PAIR * count)
    if program.kind is Kind.CONVEX_GAME:
        return count * _CONVEX_SHARE * solve
    return count * _SOLVES_PER_VALUE * solve


def _work(keeper: Keeper, candidates: Candidates, count: float) -> Work:
    executor = keeper.run.options.executor
    batches = _in_turn(keeper, candidates) if executor is None else _on_executor(keeper, candidates, executor)
    states: set[State] = set()
    bound, done = -np.inf, 0.0
    yield 0.0
    with closing(batches):
        for found, nodes, complete in batches:
            keeper.note_infeasible(found.infeasible_x)
            share = min((done + nodes) / count, 0.999)  # the count is only an estimate
            if complete:
                for value, x in found.points:
                    if value > keeper.cutoff and keeper.offer(x, "enumeration") is None:
                        states.add(State.UNDEFINED)
                states |= found.states
                bound = max(bound, found.bound)
                done += nodes
                keeper.nodes += found.cleared + found.solved
            yield share
    conclude(keeper, states, "Every x in X was solved, or shown to be no better.", bound)
    yield 1.0
    return "the value of one x could not be decided"


def conclude(keeper: Keeper, states: set[State], reason: str, bound: float = -np.inf) -> None:
    """End a search that has met every point that matters, given the states of the inner problem at them.

    ``bound`` is an upper bound on the points that were passed over. If a state is UNDEFINED, nothing is claimed.
    """
    if State.UNDEFINED in states:
        return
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


def _search_for(candidates: Candidates, keep: int, evaluator: Evaluator, clock: Clock) -> BatchSearch:
    """The quickest way to examine this class of problem."""
    if evaluator.program.kind is Kind.LP_GAME:
        return Sieve(candidates, keep, clock)
    if evaluator.program.kind is Kind.INTEGER_GAME:
        return CoverSearch(candidates, keep, clock)
    if evaluator.program.kind is Kind.CONVEX_GAME:
        return Superposition(candidates, keep, evaluator.domain.oracle)
    return OneByOne(candidates, keep, evaluator)


def _in_turn(keeper: Keeper, candidates: Candidates) -> _Batches:
    """Examine the batches on this thread."""
    search = _search_for(candidates, keeper.run.options.keep, keeper.evaluator, keeper.run.clock)
    for moves, nodes in candidates.batches(_batch_size(keeper.program)):
        found = Findings()
        try:
            for found in search.sift(moves, keeper.threshold):
                yield found, nodes * (found.cleared + found.solved) / max(len(moves), 1), False
                search.raise_threshold(keeper.threshold)
        except (OutOfTime, KeyboardInterrupt, GeneratorExit):
            # A point is held back until its batch ends, because it may yet lose a tie.
            for _, x in found.points:
                keeper.offer(x, "enumeration")
            raise
        yield found, nodes, True


def _on_executor(keeper: Keeper, candidates: Candidates, executor: Executor) -> _Batches:
    """Examine the batches on workers. They are reported in order, so that no answer depends on which is faster."""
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
    """A worker's task: the complete findings of one batch."""
    clock = terms.clock()
    clock.check()
    search = _search_for(candidates, keep, evaluator_for(program, Run(clock=clock)), clock)
    return deque(search.sift(moves, threshold), maxlen=1)[0]
