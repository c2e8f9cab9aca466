"""The time limit and the counters of one solve."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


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
        self.seconds = {"reading": 0.0, "evaluating": 0.0, "lp": 0.0}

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

    @contextmanager
    def timing(self, part: str) -> Iterator[None]:
        """Charge the enclosed work to one part of ``seconds``."""
        start = perf_counter()
        try:
            yield
        finally:
            self.seconds[part] += perf_counter() - start

    @contextmanager
    def overtime(self) -> Iterator[None]:
        """Lift the limit for work without which there is no answer to return."""
        limit, self.time_limit = self.time_limit, math.inf
        try:
            yield
        finally:
            self.time_limit = limit
