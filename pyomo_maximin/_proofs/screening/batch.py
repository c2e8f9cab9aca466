"""What every way to examine a batch of points shares: the threshold, the best points and the findings."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._proofs.screening.candidates import Candidates

#: Values this close, relative to their terms, are tied.
_TIE = 10 * ROUNDING


@dataclass
class Findings:
    """What a batch holds."""

    #: The points above the threshold, as their value and x, best first. Of tied ones, the earliest comes first.
    points: list[tuple[float, Array]] = field(default_factory=list)
    #: The states of the points that were solved, and one whose inner problem is infeasible.
    states: set[State] = field(default_factory=set)
    infeasible_x: Array | None = None
    #: How many points were cleared by a cheap feasible y, and how many were solved.
    cleared: int = 0
    solved: int = 0
    #: An upper bound on every point that was discarded. The threshold includes a gap, so this may exceed the incumbent.
    bound: float = -np.inf

    def discard(self, bound: float, cleared: int = 0) -> None:
        """Record that points of at most this value are left out, of which ``cleared`` were not solved."""
        self.bound = max(self.bound, bound)
        self.cleared += cleared


#: Yields the findings so far, wherever the work can be paused.
Progress: TypeAlias = Generator[Findings, None, None]


class _Ranked(NamedTuple):
    #: The value by which it is sorted, which tied points share exactly, and its number in the batch.
    value: float
    number: int
    point: Point

    @property
    def tie(self) -> float:
        return _TIE * self.point.size


class BatchSearch(ABC):
    """Finds the ``keep`` best points of a batch that are above a threshold. It serves one batch after another."""

    def __init__(self, candidates: Candidates, keep: int) -> None:
        self._candidates, self._keep = candidates, keep
        self._threshold = -np.inf
        self._found = Findings()
        self._best: list[_Ranked] = []

    def sift(self, moves: Array, threshold: float) -> Progress:
        """Examine a batch. The last findings that it yields are complete."""
        self._threshold = threshold
        self._found = Findings()
        self._best = []
        if len(moves):
            changes, inside = self._candidates.changes(moves, np.zeros(0, int))
            yield from self._settle(moves, np.flatnonzero(inside), changes)
        yield self._found

    def raise_threshold(self, threshold: float) -> None:
        """Take a better value that was found elsewhere during a pause."""
        self._threshold = max(self._threshold, threshold)

    @abstractmethod
    def _settle(self, moves: Array, numbers: Array, changes: Sparse) -> Progress:
        """Solve or clear the points with these numbers. Row k of ``changes`` is t(point k) - t(corner)."""

    def _take(self, point: Point, number: int) -> None:
        """Record the outcome of a solve. Its y must be optimal if its value is above the threshold."""
        found = self._found
        found.solved += 1
        found.states.add(point.state)
        if point.state is State.INFEASIBLE and found.infeasible_x is None:
            found.infeasible_x = point.x
        if point.value > self._threshold:
            self._rank(point, number)
        else:
            found.discard(point.value)

    def _rank(self, point: Point, number: int) -> None:
        """Keep the best points. The threshold stays just below them, so that the order of the work breaks no tie."""
        new = _Ranked(point.value, number, point)
        value = next((other.value for other in self._best if abs(other.value - new.value) <= new.tie), new.value)
        ranking = sorted([*self._best, new._replace(value=value)], key=lambda kept: (-kept.value, kept.number))
        self._best = ranking[: self._keep]
        self._found.points = [(kept.point.value, kept.point.x) for kept in self._best]
        if len(self._best) == self._keep:
            self.raise_threshold(self._best[-1].value - 2 * self._best[-1].tie)

    def _may_rank(self, bounds: Array, numbers: Array) -> Array:
        """Which points with these bounds may be among the best. One that can only tie with an earlier point may not."""
        above = bounds > self._threshold
        if len(self._best) < self._keep:
            return above
        last = self._best[-1]
        return above & ((bounds > last.value + last.tie) | (numbers < last.number))
