"""The keeper of the incumbent and the bound: the only code that may say `optimal`."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from pyomo_maximin._engines.report import Gap
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._proofs.dual_bound import refute_dual_bound
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.log import relative_gap
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Status, Stop

#: No engine closes a smaller relative gap.
_LEAST_GAP = 1e-9
#: The rounding error in a value, as a share of the size of its terms.
_ROUNDING = 1e-12

_Shared = TypeVar("_Shared")


class Keeper:
    """Verifies the points that plugins offer, and holds their bounds against them.

    Once `stop` is set the search is over, and further offers change nothing.
    """

    def __init__(self, program: Program, run: Run, gap: Gap | None = None) -> None:
        self.program, self.run, self._gap = program, run, gap
        self.evaluator = Evaluator(program, run.clock)
        #: The incumbent, and a proved upper bound on every allowed x's value.
        self.best: Point | None = None
        self.bound = np.inf
        self.stop: Stop | None = None
        self.nodes = 0
        #: The user's bound on the multipliers, for as long as the verdict rests on it.
        self.dual_bound = run.options.dual_bound if program.inner.rows_vary else None
        self._infeasible_x: Array | None = None
        self._shared: dict[Any, Any] = {}

    @property
    def value(self) -> float:
        """The incumbent's value."""
        return -np.inf if self.best is None else self.best.value

    @property
    def gap(self) -> Gap:
        """The gap asked for. Near 0 it is measured against 1, or against the costs in use if they are smaller."""
        if self._gap is not None:
            return self._gap
        relative = max(self.run.options.gap, _LEAST_GAP)
        return Gap(relative, relative * min(cost_in_use(self.program, self.best), 1.0))

    @property
    def slack(self) -> float:
        """How far a bound may lie above the incumbent and still prove it."""
        return max(self.gap.at(self.value), _ROUNDING * self.best.size if self.best else 0.0)

    @property
    def infeasible_x(self) -> Array | None:
        """An x in X that leaves the inner player no move, if one was met."""
        return self.evaluator.domain.infeasible_x if self._infeasible_x is None else self._infeasible_x

    def shared(self, build: Callable[["Keeper"], _Shared]) -> _Shared:
        """Work that several plugins need, done when the first asks for it."""
        if build not in self._shared:
            self._shared[build] = build(self)
        return self._shared[build]

    def offer(self, x: Array, source: str, *, polish: bool = True) -> Point | None:
        """Evaluate a candidate, at a limit too, record it, and ascend from it. Returns its point if it is allowed."""
        if self.stop:
            return None
        with self.run.clock.overtime():
            point = self.evaluator.at(x)
        if point is not None:
            self.accept(Step(point, note=source))
            if polish and not self.stop:
                follow = self.run.aside(lambda record: record.iteration > 0 and self.run.append(record))
                self.adopt(self.evaluator.polish(point, follow))
        return point

    def accept(self, step: Step) -> None:
        """Record a point of X that the oracle has evaluated, and keep it if it is the best."""
        self.adopt(Outcome(Status.LOCAL, "", step.point))
        if not self.stop and self.run.record(step):
            self.end(Stop(Status.INTERRUPTED, "The callback stopped the search."))

    def adopt(self, outcome: Outcome) -> None:
        """Take what a local run has found. Its points come from the oracle."""
        if self.stop:
            return
        point = outcome.point
        if self._infeasible_x is None:
            self._infeasible_x = outcome.infeasible_x
        if point is not None and point.value > self.value:
            self.best = point
        if outcome.status is Status.INTERRUPTED or (outcome.status is Status.UNBOUNDED and point):
            self.end(Stop(outcome.status, outcome.message))
        elif point is not None and self.dual_bound is not None:
            stop = refute_dual_bound(self.program, point, self.dual_bound, self.run.clock)
            if stop:
                self.dual_bound, self.bound = None, np.inf
                self.end(stop)

    def claim(self, bound: float, reason: str) -> None:
        """Take an upper bound. If it meets the incumbent, the search ends as `optimal`, with this reason."""
        # A bound below a value that the oracle has reached is an engine's error.
        floor = self.value - self.slack
        if self.stop:
            return
        self.bound = min((b for b in (bound, self.bound) if b > -np.inf and b >= floor), default=np.inf)
        if self.bound <= self.value + self.slack:
            if self._gap is None and relative_gap(self.value, self.bound) > self.run.options.gap:
                self.bound = self.value  # what is left is rounding error
            self.stop = Stop(Status.OPTIMAL, reason)

    def end(self, stop: Stop) -> None:
        """End the search without an optimum."""
        if stop.status is Status.OPTIMAL:
            raise ValueError("Only a bound that meets the incumbent makes it optimal.")
        self.stop = self.stop or stop

    def outcome(self) -> Outcome:
        """The search's result, once it has stopped."""
        assert self.stop is not None
        bound = np.inf if self.bound < self.value - self.slack else max(self.bound, self.value)
        return Outcome(
            *self.stop,
            self.best,
            np.inf if self.stop.status is Status.UNBOUNDED else bound,
            iterations=max(len(self.run.history) - 1, 0),
            infeasible_x=self.infeasible_x,
            exact=True,
            details={"nodes": self.nodes, "dual_bound": self.dual_bound},
        )
