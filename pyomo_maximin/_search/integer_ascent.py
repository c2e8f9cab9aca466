"""Local ascent where some x are integers: the method moves the others, and these move by whole steps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_maximin._methods.domain import Domain
from pyomo_maximin._methods.driver import (
    CALLED_OFF,
    DIVERGED,
    INTERRUPTED,
    ITERATION_LIMIT,
    TIME_LIMIT,
    Watcher,
    unwatched,
)
from pyomo_maximin._methods.protocol import Outcome, Record, Settings, Status, Step, Stop
from pyomo_maximin._oracle.meter import Meter, OutOfTime
from pyomo_maximin._oracle.oracle import Point
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._search.entry import enter_from
from pyomo_maximin._search.local import climb

#: Relative to a row's size, as for continuous x.
_ROW_TOLERANCE = 1e-9
#: Beyond this, floats no longer hold whole steps safely.
_RUNAWAY = 1e13


class Lattice:
    """Evaluates Phi with the integer variables held at whole values."""

    def __init__(self, program: Program, settings: Settings, meter: Meter) -> None:
        self.program, self.settings, self.meter = program, settings, meter
        self.domain = Domain(program, meter)
        outer = program.outer
        self.mixed = bool((~outer.integer & (outer.lower < outer.upper)).any())

    def whole(self, x: Array) -> Array:
        """The nearest point of the box at which the integer variables are whole."""
        outer = self.program.outer
        return np.clip(np.where(outer.integer, np.round(x), x), outer.lower, outer.upper) + 0.0

    def holding(self, x: Array) -> Program:
        """The problem with the integer variables fixed as they are in x."""
        outer, x = self.program.outer, self.whole(x)
        lower, upper = np.where(outer.integer, x, outer.lower), np.where(outer.integer, x, outer.upper)
        return replace(self.program, outer=replace(outer, lower=lower, upper=upper))

    def at(self, x: Array) -> Point | None:
        """A solved point of X with the integer values of x, and continuous values near those of x."""
        x = self.whole(x)
        terms = self.program.terms.at(x)
        if terms.defined and self.domain.contains(terms, None if self.mixed else _ROW_TOLERANCE):
            point = self.domain.at(x)
            if point.solved:
                return point
        return enter_from(Domain(self.holding(x), self.meter), x) if self.mixed else None

    def polish(self, point: Point, watch: Watcher) -> Outcome:
        """Run the method on the continuous variables. The outcome's point is never worse than the one given."""
        if not self.mixed:
            return Outcome(Status.LOCAL, "", point)
        outcome = climb(self.holding(point.x), self.settings, self.meter, watch, point.x)
        if outcome.point is None or outcome.point.value < point.value:
            outcome.point = point
        return outcome

    def neighbours(self, x: Array, slope: Array) -> Iterator[Array]:
        """Steps of one unit in one variable, and then up in one and down in another, the steepest first."""
        outer = self.program.outer
        order = np.argsort(-slope, kind="stable")
        rising = order[(outer.integer & (x < outer.upper))[order]]
        falling = order[(outer.integer & (x > outer.lower))[order]][::-1]
        singles = [(slope[k], k, 1.0) for k in rising] + [(-slope[k], k, -1.0) for k in falling]
        for _, k, sign in sorted(singles, key=lambda single: -single[0]):
            yield sign * np.eye(1, len(x), k)[0]
        for up in rising:
            for down in falling[falling != up]:
                yield np.eye(1, len(x), up)[0] - np.eye(1, len(x), down)[0]


def ascend(program: Program, settings: Settings, meter: Meter, watch: Watcher, start: Array) -> Outcome:
    """Move to better neighbours until there is none. Without integers, this is one run of the method."""
    if not program.outer.integer.any():
        return climb(program, settings, meter, watch, start)
    walk = _Walk(Lattice(program, settings, meter), watch)
    try:
        stop = walk.run(start)
    except OutOfTime:
        stop = TIME_LIMIT
    except KeyboardInterrupt:
        stop = INTERRUPTED
    iterations, infeasible_x = max(len(walk.history) - 1, 0), walk.lattice.domain.infeasible_x
    return Outcome(*stop, walk.point, iterations=iterations, history=walk.history, infeasible_x=infeasible_x)


class _Walk:
    def __init__(self, lattice: Lattice, watch: Watcher) -> None:
        self.lattice, self.watch, self.meter = lattice, watch, lattice.meter
        self.point: Point | None = None
        self.history: list[Record] = []
        #: How the continuous variables' run to the present point ended.
        self.ending = Stop(Status.LOCAL, "")

    def run(self, start: Array) -> Stop:
        x = self.lattice.whole(start)
        moved = self.improves(x) or self.step_from(x, np.zeros(len(x)))
        while moved and self.point is not None:
            point = self.point
            step = Step(point, float(np.linalg.norm(point.x - x)), note="" if self.history else "start")
            self.history.append(Record.of(len(self.history), step, self.meter))
            if self.watch(self.history[-1]):
                return CALLED_OFF
            if self.ending.status is Status.UNBOUNDED or np.abs(point.x).max() > _RUNAWAY:
                return DIVERGED
            if len(self.history) > self.lattice.settings.max_iter + 1:
                return ITERATION_LIMIT
            x = point.x
            moved = self.step_from(x, point.gradient)
        if self.point is None:
            return Stop(Status.NO_POINT, "No allowed x was found at or next to the start.")
        if self.ending.status is not Status.LOCAL:
            return self.ending
        return Stop(Status.LOCAL, "No step of one unit in an integer variable gains, nor an exchange between two.")

    def step_from(self, x: Array, slope: Array) -> bool:
        for step in self.lattice.neighbours(x, slope):
            if self.improves(x + step):
                while np.abs(step).max() < _RUNAWAY and self.improves(x + 2 * step):
                    step = 2 * step
                return True
        return False

    def improves(self, x: Array) -> bool:
        """Move to x, with its continuous variables climbed, if that gains."""
        self.meter.check()
        point = self.lattice.at(x)
        if point is None:
            return False
        outcome = self.lattice.polish(point, unwatched)
        point, last = outcome.point or point, self.point
        # The method ends only near an optimum, so a second run to the same one may seem to gain.
        noise = 1e-7 if self.lattice.mixed else 1e-11
        gained = last is None or point.value > last.value + noise * (
            abs(last.value) + np.abs(last.cost) @ np.abs(last.y)
        )
        if gained:
            self.point, self.ending = point, Stop(outcome.status, outcome.message)
        if outcome.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return bool(gained)
