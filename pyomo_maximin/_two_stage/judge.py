"""Bound the worst case of a plan, game by game, and keep time in hand to do so before a limit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._local.geometry.relaxation import NEVER_BOUNDED
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._run.status import Status
from pyomo_maximin._two_stage.ledger import Case, Ledger
from pyomo_maximin._two_stage.worst_case import GAP_SHARE, Proof, prove_worst_case

#: The share of the time limit, and the most seconds, that are kept for bounding the worst case of the best plan.
_RESERVE, _LONGEST_RESERVE = 0.2, 30.0
#: Once one plan has been bounded, this multiple of the time that took is kept, if that is more.
_AS_BEFORE = 1.5


class Trial(NamedTuple):
    """A plan, the max-min problem that it leaves in each game, and the worst point known of each."""

    plan: Array
    games: list[Program]
    points: list[Point | None]


def note_trial(ledger: Ledger, trial: Trial, proofs: list[Proof] | None = None) -> Case | None:
    """Add up the games, and tell the ledger. There is no case while some game has no point."""
    value, x = ledger.stages.outside_games(trial.plan)
    proofs = [] if ledger.exact and not trial.games else proofs
    bound = np.inf if proofs is None else value + sum(proof.bound for proof in proofs)
    for game, point in zip(ledger.stages.games, trial.points, strict=True):
        if point is None:
            return None
        value, x[game.own] = value + point.value, point.x
    case = Case(trial.plan, x, value, bound)
    ledger.note(case, next((proof.dual_bound for proof in proofs or () if proof.dual_bound is not None), None))
    return case


def judge(ledger: Ledger, trial: Trial, levels: Array, total: float, share: float = GAP_SHARE) -> list[Proof]:
    """Prove each game to a share of the gap at ``total``, which is near the worst case, unless it passes its level."""
    keeper, proofs = ledger.keeper, list[Proof]()
    # The games' errors add up, and their values may cancel, so each has the same share of the total's gap.
    floor = keeper.gap.absolute / keeper.gap.relative
    size = sum(max(abs(point.value), floor) for point in trial.points if point is not None)
    gap = share * (min(keeper.gap.at(total) / size, 0.1) if size and np.isfinite(total) else keeper.gap.relative)
    for k, (game, level) in enumerate(zip(trial.games, levels.tolist(), strict=True)):
        proofs.append(proof := prove_worst_case(game, ledger.run, level, gap, trial.points[k]))
        trial.points[k] = proof.point
        if proof.stop is not None and proof.stop is not NEVER_BOUNDED:
            break
    if any(proof.infeasible for proof in proofs):
        ledger.forget(trial.plan)
    else:
        note_trial(ledger, trial, proofs if len(proofs) == len(trial.games) else None)
    # A game without a least cost makes the total so only for a plan that every other game leaves feasible.
    settled = all(proof.stop is NEVER_BOUNDED or proof.bound < np.inf for proof in proofs)
    for proof in reversed(proofs):
        if proof.stop is not None and (settled or proof.stop is not NEVER_BOUNDED):
            if proof.stop.status is Status.TIME_LIMIT and not keeper.stop:
                raise OutOfTime
            keeper.end(proof.stop)
    return proofs


@contextmanager
def deadline(clock: Clock, seconds: float) -> Iterator[None]:
    """Bring the time limit forward to this many seconds after the start of the solve."""
    limit, clock.time_limit = clock.time_limit, min(clock.time_limit, seconds)
    try:
        yield
    finally:
        clock.time_limit = limit


class Reserve:
    """Sees to it that the best plan has a bound on its worst case by the time limit."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, limit = ledger, ledger.run.clock.time_limit
        self._limit, self._tried, self._needed = limit, set[bytes](), 0.0
        self._seconds = (
            min(_RESERVE * limit, _LONGEST_RESERVE)
            if ledger.exact and ledger.stages.games and np.isfinite(limit)
            else 0.0
        )

    def run(self, step: Callable[[], None], salvage: Callable[[], None] = lambda: None) -> bool:
        """Take a step that can be taken again, but give way, once, if the limit is near and that bound is lacking.

        Returns False if it gave way. ``salvage`` tells the ledger of a plan that the step had found by then.
        """
        clock = self._ledger.run.clock
        kept = max(self._seconds, self._needed) if self._seconds and self._is_loose() else 0.0
        try:
            with deadline(clock, self._limit - kept):
                step()
            return True
        except OutOfTime:
            self._seconds = 0.0
        with clock.overtime():
            salvage()
        if not kept:
            raise OutOfTime
        if (case := self._ledger.most_promising()) is not None:
            self._bound(case)
        return False

    @contextmanager
    def lifted(self) -> Iterator[None]:
        """Let a step run to the limit, because it calls `bound_when_due` on its way."""
        clock = self._ledger.run.clock
        early, clock.time_limit = clock.time_limit, self._limit
        try:
            yield
        finally:
            clock.time_limit = early

    def bound_when_due(self, case: Case) -> None:
        """Bound a plan's worst case, once: if no plan has a bound yet, if the limit is near, or to close the gap."""
        ledger, clock = self._ledger, self._ledger.run.clock
        seconds = max(min(_RESERVE * self._limit, _LONGEST_RESERVE), self._needed)
        closing = case.value - ledger.lowest <= (1 - 2 * GAP_SHARE) * ledger.keeper.gap.at(case.value)
        first = ledger.keeper.best is None and np.isfinite(self._limit)
        if ledger.exact and (first or closing or clock.remaining < seconds) and case.plan.tobytes() not in self._tried:
            with suppress(OutOfTime), deadline(clock, clock.elapsed + (_LONGEST_RESERVE if first else seconds)):
                self._bound(case, 2 * GAP_SHARE)

    def _is_loose(self) -> bool:
        """Whether a proof of some plan's worst case may yet lower the upper bound."""
        keeper = self._ledger.keeper
        cases = (case for case in self._ledger.cases if case.plan.tobytes() not in self._tried)
        return keeper.best is None or any(case.value + keeper.gap.at(case.value) < -keeper.value for case in cases)

    def _bound(self, case: Case, share: float = GAP_SHARE) -> None:
        ledger, clock = self._ledger, self._ledger.run.clock
        self._tried.add(case.plan.tobytes())
        start = clock.elapsed
        games = [game.at(case.plan) for game in ledger.stages.games]
        xs = [case.x[game.own] for game in ledger.stages.games]
        hints = [Evaluator(program, clock).exactly_at(x) for program, x in zip(games, xs, strict=True)]
        judge(ledger, Trial(case.plan, games, hints), np.full(len(games), np.inf), case.value, share)
        self._needed = min(_AS_BEFORE * (clock.elapsed - start), 2 * _RESERVE * self._limit)
