"""The keeper of the incumbent and the bound: the only code that may say `optimal`.

A point is kept only once the evaluator has solved the inner problem there. A bound is any plugin's claim, and is
dropped if it lies below such a point. The search is `optimal` once the least bound is within `slack` of the `cutoff`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from pyomo_maximin._core.dual_bound import refute_dual_bound
from pyomo_maximin._engines.report import Gap
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import FEASIBLE, ROUNDING
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.log import relative_gap
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Status, Stop

#: No engine closes a smaller relative gap.
_LEAST_GAP = FEASIBLE

_Shared = TypeVar("_Shared")


class Keeper:
    """Verifies the points that plugins offer, and holds their bounds against them.

    Once `stop` is set the search is over, and further offers change nothing.
    """

    def __init__(self, program: Program, run: Run, gap: Gap | None = None, evaluator: Evaluator | None = None) -> None:
        self.program, self.run = program, run
        #: A gap that replaces the user's.
        self._gap = gap
        self.evaluator = evaluator or Evaluator(program, run.clock)
        #: The incumbent.
        self.best: Point | None = None
        #: A proved upper bound on every allowed x's value, and the reason that came with it.
        self.bound, self._grounds = np.inf, ""
        #: The bound that was last claimed, for the schedule to compare the ways to prove.
        self.last_claim = np.inf
        #: The best points with distinct integer values, as many as ``keep`` asks for, best first. Where there are
        #: several, a bound is one on the points that are not among them.
        self.ranking: list[Point] = []
        #: A bound on the points that have a ranked point's integer values, but other continuous ones.
        self.ranked_bound = -np.inf
        #: The verdict, once there is one.
        self.stop: Stop | None = None
        #: Why a plugin gave up: for want of an extra, or for another reason. These count if no other succeeds.
        self.missing: ImportError | None = None
        self.obstacle: Stop | None = None
        self.nodes = 0
        #: Whether this search is a step of another.
        self.derived = False
        #: The user's bound on the multipliers, for as long as the verdict rests on it.
        self.dual_bound = run.options.dual_bound if program.inner.rows_vary else None
        #: Whether the inner problem has been shown to be feasible all over X.
        self.always_feasible = False
        self._infeasible_x: Array | None = None
        #: What the gap is measured against near 0.
        self._unit = min(self.evaluator.objective_scale(None), 1.0)
        self._shared: dict[Any, Any] = {}

    @property
    def value(self) -> float:
        """The incumbent's value."""
        return -np.inf if self.best is None else self.best.value

    @property
    def cutoff(self) -> float:
        """The value that a point must pass to be kept: that of the last in a full ranking."""
        return self.ranking[-1].value if len(self.ranking) == self.run.options.keep else -np.inf

    @property
    def threshold(self) -> float:
        """A value at or below which a point may be discarded: the cutoff, and half of the gap allowed."""
        return self.cutoff + self.slack / 2

    @property
    def gap(self) -> Gap:
        """The gap asked for. Near 0 it is measured against 1, or against the costs in use if they are smaller."""
        if self._gap is not None:
            return self._gap
        relative = max(self.run.options.gap, _LEAST_GAP)
        return Gap(relative, relative * self._unit)

    @property
    def slack(self) -> float:
        """How far a bound may lie above the cutoff and still prove it: the gap, or else the values' rounding error."""
        return min((max(self.gap.at(point.value), ROUNDING * point.size) for point in self.ranking), default=0.0)

    @property
    def infeasible_x(self) -> Array | None:
        """An x in X that leaves the inner player no move, if one was met."""
        return self.evaluator.domain.infeasible_x if self._infeasible_x is None else self._infeasible_x

    def shared(self, build: Callable[["Keeper"], _Shared]) -> _Shared:
        """``build(self)``, for work that several plugins need. It is done when the first asks for it."""
        if build not in self._shared:
            self._shared[build] = build(self)
        return self._shared[build]

    def offer(self, x: Array, source: str, *, polish: bool = True) -> Point | None:
        """Evaluate a candidate, record it, and ascend from it. Returns its point if it is allowed.

        It has a short grace past the time limit, after which it raises OutOfTime.
        """
        if self.stop:
            return None
        with self.run.clock.overtime():
            point = self.evaluator.at(x)
        if point is not None:
            self.accept(Step(point, note=source))
            if polish and not self.stop:
                # The ascent's start has just been recorded, so only its later steps join the history.
                ascent = self.run.aside(watch=lambda record: record.iteration > 0 and self.run.append(record))
                self.adopt(self.evaluator.polish(point, ascent))
        return point

    def accept(self, step: Step) -> None:
        """Record a point of X that the oracle has evaluated, and keep it if it is the best."""
        self.adopt(Outcome(Status.LOCAL, "", step.point))
        if not self.stop and self.run.record(step):
            self.end(Stop(Status.INTERRUPTED, "The callback stopped the search."))

    def adopt(self, outcome: Outcome) -> None:
        """Keep a local run's point, which the oracle has evaluated, and test the user's ``dual_bound`` there."""
        if self.stop:
            return
        point = outcome.point
        self.note_infeasible(outcome.infeasible_x)
        if point is not None and point.value > self.cutoff:
            self._rank(point)
        if outcome.status is Status.INTERRUPTED or (outcome.status is Status.UNBOUNDED and point):
            self.end(outcome.stop)
        elif point is not None and self.dual_bound is not None:
            stop = refute_dual_bound(self.program, point, self.dual_bound, self.run.clock)
            if stop:
                self.dual_bound = None
                self.bound = np.inf  # it may rest on the wrong dual_bound
                self.end(stop)

    def _rank(self, point: Point) -> None:
        """Put the point in the ranking, unless a better one there has the same integer values."""
        integer = self.evaluator.decisions.outer.integer
        same = [other for other in self.ranking if np.array_equal(other.x[integer], point.x[integer])]
        if not same or point.value > same[0].value:
            others = [other for other in self.ranking if other not in same]
            self.ranking = sorted([*others, point], key=lambda kept: -kept.value)[: self.run.options.keep]
            self.best = self.ranking[0]
            self._unit = min(self.evaluator.objective_scale(self.best), 1.0)

    def note_infeasible(self, x: Array | None) -> None:
        """Remember an x in X that leaves the inner player no move."""
        if self._infeasible_x is None:
            self._infeasible_x = x

    def claim(self, bound: float, reason: str) -> None:
        """Take an upper bound. If it meets the incumbent, the search ends as `optimal`, with this reason."""
        if self.stop:
            return
        self.last_claim = bound
        # A bound below a value that the oracle has reached is an engine's error.
        floor = self.cutoff - self.slack
        self.bound = min((b for b in (bound, self.bound) if b > -np.inf and b >= floor), default=np.inf)
        if self.bound == bound < np.inf:
            self._grounds = reason
        if self.bound <= self.cutoff + self.slack:
            if self._gap is None and relative_gap(self.cutoff, self.bound) > self.run.options.gap:
                self.bound = self.cutoff  # what is left is rounding error
            self.stop = Stop(Status.OPTIMAL, reason)

    def reconsider(self) -> None:
        """End the search if a point has come up to a bound that was claimed before it."""
        if self.bound < np.inf and self._grounds:
            self.claim(self.bound, self._grounds)

    def exhaust(self, reason: str) -> None:
        """Take the claim that every allowed x has been offered, or is no better than the cutoff."""
        if self.ranking and not self.stop:
            self.bound = self.ranking[-1].value
            self.stop = Stop(Status.OPTIMAL, reason)

    def report(
        self, nodes: int = 0, value: float = -np.inf, bound: float = np.inf, *, remark: str = "", final: bool = False
    ) -> None:
        """Show the progress in the log, with what an engine has found but not yet offered."""
        sign = self.program.sign
        value = max(value, self.value)
        bound = max(min(bound, self.bound), value)
        self.run.log.progress(
            self.nodes + nodes, sign * value + 0.0, sign * bound + 0.0, self.run.clock.elapsed, remark, final=final
        )

    def child(self, program: Program, evaluator: Evaluator | None = None) -> "Keeper":
        """The keeper of a derived problem with the same values, which seeks only its best point."""
        child = Keeper(program, self.run.aside(keep=1), self._gap, evaluator)
        child.derived = True
        return child

    def end(self, stop: Stop) -> None:
        """End the search without an optimum."""
        if stop.status is Status.OPTIMAL:
            raise ValueError("Only a bound that meets the incumbent makes it optimal.")
        if stop.status is Status.TIME_LIMIT and self.obstacle and not self.stop:
            stop = stop._replace(message=f"{stop.message} {self.obstacle.message}")
        self.stop = self.stop or stop

    def outcome(self) -> Outcome:
        """The search's result, once it has stopped."""
        assert self.stop is not None
        refuted = self.bound < self.cutoff - self.slack or self.stop.status is Status.UNBOUNDED
        bound = np.inf if refuted else max(self.bound, self.value, self.ranked_bound)
        return Outcome.of(
            self.stop,
            self.best,
            bound,
            iterations=max(len(self.run.history) - 1, 0),
            infeasible_x=self.infeasible_x,
            exact=True,
            ranking=self.ranking,
            always_feasible=self.always_feasible,
            details={"nodes": self.nodes, "dual_bound": self.dual_bound},
        )
