"""Keep time in hand, so that the best plan has a bound on its worst case by the time limit."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

import numpy as np

from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._two_stage.judge import Trial, judge
from pyomo_maximin._two_stage.ledger import Case, Ledger
from pyomo_maximin._two_stage.worst_case import GAP_SHARE

#: The share of the time limit, and the most seconds, that are kept for bounding the worst case of the best plan.
_RESERVE, _LONGEST_RESERVE = 0.2, 30.0
#: Once one plan has been bounded, this multiple of the time that took is kept if that is more, up to this share.
_AS_BEFORE, _LARGEST_RESERVE = 1.5, 0.4
#: The share of the gap for a bound that is sought while a master runs. No scenario is then let pass.
_SHARE_BESIDE_MASTER = 2 * GAP_SHARE


def deadline(clock: Clock, seconds: float) -> AbstractContextManager[None]:
    """A context that brings the time limit forward to this many seconds after the start of the solve."""
    return _with_limit(clock, min(clock.time_limit, seconds))


@contextmanager
def _with_limit(clock: Clock, seconds: float) -> Iterator[None]:
    limit, clock.time_limit = clock.time_limit, seconds
    try:
        yield
    finally:
        clock.time_limit = limit


class Reserve:
    """Runs the steps of a search under an earlier limit, and then bounds the most promising plan."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._clock = ledger, ledger.run.clock
        self._limit = self._clock.time_limit
        #: Whether the reserve is still to be spent.
        self._in_hand = ledger.exact and bool(ledger.stages.games) and bool(np.isfinite(self._limit))
        #: The seconds that a bound is expected to take, once one has been sought, and the plans for which it has.
        self._needed = 0.0
        self._tried: set[bytes] = set()

    def run(self, step: Callable[[], None], salvage: Callable[[], None] = lambda: None) -> bool:
        """Take a step that can be taken again. Returns False if it was cut short, to bound a plan's worst case.

        That happens at most once. ``salvage`` tells the ledger of a plan that the step had found by then.
        At the true limit it raises OutOfTime.
        """
        kept = self._seconds if self._in_hand and self._may_gain() else 0.0
        try:
            with deadline(self._clock, self._limit - kept):
                step()
            return True
        except OutOfTime:
            self._in_hand = False
        with self._clock.overtime():
            salvage()
        if not kept:
            raise OutOfTime
        if (case := self._ledger.most_promising()) is not None:
            self._bound(case, GAP_SHARE)
        return False

    def lifted(self) -> AbstractContextManager[None]:
        """A context that lets a step run to the true limit, because it calls `bound_when_due` on its way."""
        return _with_limit(self._clock, self._limit)

    def bound_when_due(self, case: Case) -> None:
        """Bound a plan's worst case, once: if no plan has a bound yet, if the limit is near, or to close the gap."""
        ledger, clock = self._ledger, self._clock
        closing = case.value - ledger.lowest <= (1 - _SHARE_BESIDE_MASTER) * ledger.keeper.gap.at(case.value)
        first = ledger.keeper.best is None and np.isfinite(self._limit)
        due = first or closing or clock.remaining < self._seconds
        if ledger.exact and due and case.plan.tobytes() not in self._tried:
            with suppress(OutOfTime), deadline(clock, clock.elapsed + (_LONGEST_RESERVE if first else self._seconds)):
                self._bound(case, _SHARE_BESIDE_MASTER)

    @property
    def _seconds(self) -> float:
        return max(min(_RESERVE * self._limit, _LONGEST_RESERVE), self._needed)

    def _may_gain(self) -> bool:
        """Whether a proof of some plan's worst case may yet lower the upper bound."""
        ledger, gap = self._ledger, self._ledger.keeper.gap
        untried = (case for case in ledger.cases if case.plan.tobytes() not in self._tried)
        return ledger.keeper.best is None or any(case.value + gap.at(case.value) < ledger.highest for case in untried)

    def _bound(self, case: Case, share: float) -> None:
        """Prove a plan's worst case to this share of the gap, however bad it turns out to be."""
        ledger, clock, start = self._ledger, self._clock, self._clock.elapsed
        self._tried.add(case.plan.tobytes())
        games = [game.at(case.plan) for game in ledger.stages.games]
        xs = [case.x[game.own] for game in ledger.stages.games]
        hints = [Evaluator(program, clock).exactly_at(x) for program, x in zip(games, xs, strict=True)]
        judge(ledger, Trial(case.plan, games, hints), levels=np.full(len(games), np.inf), total=case.value, share=share)
        self._needed = min(_AS_BEFORE * (clock.elapsed - start), _LARGEST_RESERVE * self._limit)
