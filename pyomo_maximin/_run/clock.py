"""The time limit and the counters of one solve, and the resources that its engines may use."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import perf_counter

from pyomo_maximin._run.cores import Cores

#: A solve returns within so many seconds of its limit, or within this share of the limit if that is more.
_OVERRUN, _OVERRUN_SHARE = 2.0, 0.1
#: The same after Ctrl-C, which may itself take a moment to arrive.
_OVERRUN_ON_INTERRUPT = 1.5
#: The parts of that overrun after which points are no longer evaluated, and the last steps are left undone.
_FOR_POINTS, _FOR_LAST_STEPS = 0.4, 0.7
#: Where the limit was noticed late, they still get this many seconds for each such part.
_WHEN_LATE = 0.7


class OutOfTime(Exception):
    """The time limit has passed."""


class Clock:
    """Holds the deadline, counts LP solves, and adds up where the time goes."""

    def __init__(self, time_limit: float | None = None) -> None:
        self._start = perf_counter()
        self.time_limit = math.inf if time_limit is None else time_limit
        self.lp_solves = 0
        #: The simplex iterations of the hardest LP so far.
        self.most_pivots = 0
        #: Where the time has gone.
        self.seconds = {"reading": 0.0, "evaluating": 0.0, "lp": 0.0}
        self.cores = Cores()
        #: The engine that the user has chosen for MILPs, if any.
        self.mip_solver: str | None = None
        #: When Ctrl-C was pressed, and when overtime was first asked for after the end.
        self._interrupted_at = self._noticed_at = math.inf
        #: During overtime, the limit without it.
        self._regular_limit: float | None = None

    def spawn(self, time_limit: float | None = None) -> "Clock":
        """A clock that starts now, with the same cores and engine."""
        clock = Clock(time_limit)
        clock.cores, clock.mip_solver = self.cores, self.mip_solver
        return clock

    @property
    def elapsed(self) -> float:
        """Seconds since the solve began."""
        return perf_counter() - self._start

    @property
    def remaining(self) -> float:
        """Seconds left; infinite without a limit."""
        return max(self.time_limit - self.elapsed, 0.0)

    def check(self) -> None:
        """Raise OutOfTime once the limit has passed."""
        if perf_counter() - self._start >= self.time_limit:
            raise OutOfTime

    def note_interrupt(self) -> None:
        """Ctrl-C was pressed, so any overtime counts from now."""
        self._interrupted_at = min(self._interrupted_at, self.elapsed)

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        """Charge the enclosed work to one part of ``seconds``."""
        start = perf_counter()
        try:
            yield
        finally:
            self.seconds[part] += perf_counter() - start

    @contextmanager
    def overtime(self, part: float = _FOR_POINTS) -> Iterator[None]:
        """A context with a short grace past the limit or Ctrl-C, to evaluate a point in hand.

        Graces do not add up: each counts from the regular limit, and one inside another takes the later end.
        """
        limit, regular = self.time_limit, self._regular_limit
        if regular is None:
            self._regular_limit = limit
            self.time_limit = self._end_of_grace(limit, part)
        else:
            self.time_limit = max(self._end_of_grace(regular, part), limit)
        try:
            yield
        finally:
            self.time_limit, self._regular_limit = limit, regular

    def _end_of_grace(self, limit: float, part: float) -> float:
        """When this part of the overrun is over. It counts from the limit, or from an earlier Ctrl-C."""
        if self._interrupted_at < limit:
            end, overrun = self._interrupted_at, _OVERRUN_ON_INTERRUPT
        else:
            end, overrun = limit, max(_OVERRUN, _OVERRUN_SHARE * limit)
        if (now := self.elapsed) <= end:
            return end + part * overrun
        self._noticed_at = min(self._noticed_at, now)
        return max(end + part * overrun, self._noticed_at + part * _WHEN_LATE)

    @contextmanager
    def last_steps(self) -> Iterator[None]:
        """A longer grace, for work that adds to an answer in hand. If that passes, or on Ctrl-C, it is left undone."""
        with suppress(OutOfTime, KeyboardInterrupt), self.overtime(_FOR_LAST_STEPS):
            yield
