"""Local ascent where some x are integers: the method moves the others, and these move by whole steps."""

from collections.abc import Iterator

import numpy as np

from pyomo_maximin._local.driver import climb
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Outer, Program
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import (
    CALLED_OFF,
    DIVERGED,
    INTERRUPTED,
    ITERATION_LIMIT,
    TIME_LIMIT,
    Outcome,
    Status,
    Stop,
)

#: Beyond this, floats no longer hold whole steps safely.
_RUNAWAY = 1e13
#: Of the objective's terms: the least gain that counts. It is larger where continuous variables are climbed, because
#: the method ends only near an optimum, and a second run to the same one may seem to gain.
_GAIN, _GAIN_IF_MIXED = 1e-11, 1e-7


def ascend(program: Program, run: Run, start: Array) -> Outcome:
    """Move to better neighbours until there is none. Without integers, this is one run of the method."""
    if not program.outer.integer.any():
        return climb(program, run, start)
    walk = _Walk(Evaluator(program, run.clock), run)
    try:
        stop = walk.walk(start)
    except OutOfTime:
        stop = TIME_LIMIT
    except KeyboardInterrupt:
        stop = INTERRUPTED
    iterations, infeasible_x = max(walk.points - 1, 0), walk.evaluator.domain.infeasible_x
    return Outcome.of(stop, walk.point, iterations=iterations, infeasible_x=infeasible_x)


class _Walk:
    def __init__(self, evaluator: Evaluator, run: Run) -> None:
        self.evaluator, self.run, self.clock = evaluator, run, evaluator.clock
        self.point: Point | None = None
        self.points = 0
        #: How the continuous variables' run to the present point ended.
        self.ending = Stop(Status.LOCAL, "")

    def walk(self, start: Array) -> Stop:
        x = self.evaluator.whole(start)
        moved = self.improves(x) or self.step_from(x, np.zeros(len(x)))
        while moved and self.point is not None:
            point = self.point
            step = Step(point, float(np.linalg.norm(point.x - x)), note="" if self.points else "start")
            self.points += 1
            if self.run.record(step):
                return CALLED_OFF
            if self.ending.status is Status.UNBOUNDED or np.abs(point.x).max() > _RUNAWAY:
                return DIVERGED
            if self.points > self.run.options.settings.max_iter + 1:
                return ITERATION_LIMIT
            x = point.x
            moved = self.step_from(x, point.gradient)
        if self.point is None:
            return Stop(Status.NO_POINT, "No allowed x was found at or next to the start.")
        if self.ending.status is not Status.LOCAL:
            return self.ending
        return Stop(Status.LOCAL, "No step of one unit in an integer variable gains, nor an exchange between two.")

    def step_from(self, x: Array, slope: Array) -> bool:
        for step in neighbours(self.evaluator.program.outer, x, slope):
            if self.improves(x + step):
                while np.abs(step).max() < _RUNAWAY and self.improves(x + 2 * step):
                    step = 2 * step
                return True
        return False

    def improves(self, x: Array) -> bool:
        """Move to x, with its continuous variables climbed, if that gains."""
        self.clock.check()
        point = self.evaluator.at(x)
        if point is None:
            return False
        outcome = self.evaluator.polish(point, self.run.aside())
        point, last = outcome.point or point, self.point
        share = _GAIN_IF_MIXED if self.evaluator.mixed else _GAIN
        noise = 0.0 if last is None else share * (abs(last.value) + np.abs(last.cost) @ np.abs(last.y))
        gained = last is None or point.value > last.value + noise
        if gained:
            self.point, self.ending = point, outcome.stop
        if outcome.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return bool(gained)


def neighbours(outer: Outer, x: Array, slope: Array) -> Iterator[Array]:
    """Steps of one unit in one variable, and then up in one and down in another, the steepest first."""
    order = np.argsort(-slope, kind="stable")
    rising = order[(outer.integer & (x < outer.upper))[order]]
    falling = order[(outer.integer & (x > outer.lower))[order]][::-1]
    singles = [(slope[k], k, 1.0) for k in rising] + [(-slope[k], k, -1.0) for k in falling]
    for _, k, sign in sorted(singles, key=lambda single: -single[0]):
        yield sign * np.eye(1, len(x), k)[0]
    for up in rising:
        for down in falling[falling != up]:
            yield np.eye(1, len(x), up)[0] - np.eye(1, len(x), down)[0]
