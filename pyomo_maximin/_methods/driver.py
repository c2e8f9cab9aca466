"""Runs any method: owns the limits, the history and the best point."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pyomo_maximin._methods import trust_region
from pyomo_maximin._methods.domain import Domain
from pyomo_maximin._methods.protocol import Method, Outcome, Record, Settings, Status, Step, Stop
from pyomo_maximin._oracle.meter import OutOfTime
from pyomo_maximin._oracle.oracle import Point

METHODS: dict[str, Method] = {"trust_region": trust_region.ascend}

#: Sees each record as it is made, and returns True to stop the run.
Watcher: TypeAlias = Callable[[Record], bool]

TIME_LIMIT = Stop(Status.TIME_LIMIT, "The time limit was reached.")
INTERRUPTED = Stop(Status.INTERRUPTED, "The run was interrupted.")

#: x has run away once it is this many of its units from the origin.
_RUNAWAY = 1e13


def run(domain: Domain, start: Point, settings: Settings, watch: Watcher) -> Outcome:
    """Run a method from a solved point of X.

    A run that converges returns its last point. Any other returns the best that it met.
    """
    history: list[Record] = []
    best = last = start

    def record(step: Step) -> bool:
        meter, point = domain.meter, step.point
        progress = step.length, step.criterion, meter.lp_solves, meter.elapsed, step.note
        history.append(Record(len(history), point.x, point.value, *progress))
        return watch(history[-1])

    steps = METHODS[settings.method](domain, start, settings)
    step = Step(start, np.nan, np.nan, "start")
    try:
        while True:
            if record(step):
                stop = Stop(Status.INTERRUPTED, "The callback stopped the run.")
                break
            if last is best and _runs_away(domain, start, best):
                stop = Stop(Status.UNBOUNDED, "The iterates diverge while the objective keeps improving.")
                break
            domain.meter.check()
            step = next(steps)  # a method may still find that the last iterate was final
            if len(history) > settings.max_iter:
                stop = Stop(Status.ITERATION_LIMIT, "The iteration limit was reached.")
                break
            last = step.point
            if last.value >= best.value:
                best = last
    except StopIteration as end:
        stop = end.value
    except OutOfTime:
        stop = TIME_LIMIT
    except KeyboardInterrupt:
        stop = INTERRUPTED
    point = last if stop.status is Status.LOCAL else best
    return Outcome(*stop, point, iterations=len(history) - 1, history=history, infeasible_x=domain.infeasible_x)


def _runs_away(domain: Domain, start: Point, point: Point) -> bool:
    far = (np.abs(point.x) > _RUNAWAY * np.maximum(domain.program.outer.unit, np.maximum(np.abs(start.x), 1))).any()
    return point.value > start.value and bool(far or point.value > 1e30 * max(abs(start.value), 1.0))
