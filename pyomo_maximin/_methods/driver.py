"""Runs any method: owns the limits, the history and the best point."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pyomo_maximin._methods import bundle, cutting_plane, inertia, steepest, subgradient, trust_region
from pyomo_maximin._methods.domain import Domain
from pyomo_maximin._methods.protocol import Method, Outcome, Record, Settings, Status, Step, Stop
from pyomo_maximin._oracle.meter import OutOfTime
from pyomo_maximin._oracle.oracle import Point


class Listing(NamedTuple):
    """A method, the options that it reads beside tol and max_iter, and its defaults where they are not `Settings`'."""

    ascend: Method
    options: tuple[str, ...]
    defaults: dict[str, Any]


_STEPS = "step_rule", "step_size"
METHODS = {
    "trust_region": Listing(trust_region.ascend, (), {}),
    "steepest": Listing(steepest.ascend, _STEPS, {"tol": 1e-6}),
    "inertia": Listing(inertia.ascend, (*_STEPS, "inertia_weights", "step_factor"), {"tol": 1e-6}),
    "subgradient": Listing(subgradient.ascend, _STEPS, {"tol": 1e-6, "step_rule": "diminishing", "step_size": 1.0}),
    "bundle": Listing(bundle.ascend, ("bundle_size",), {"max_iter": 5000}),
    "cutting_plane": Listing(cutting_plane.ascend, ("central",), {"tol": 1e-7, "max_iter": 5000}),
}

#: Sees each record as it is made, and returns True to stop the run.
Watcher: TypeAlias = Callable[[Record], bool]

TIME_LIMIT = Stop(Status.TIME_LIMIT, "The time limit was reached.")
INTERRUPTED = Stop(Status.INTERRUPTED, "The run was interrupted.")
CALLED_OFF = Stop(Status.INTERRUPTED, "The callback stopped the run.")
DIVERGED = Stop(Status.UNBOUNDED, "The iterates diverge while the objective keeps improving.")
ITERATION_LIMIT = Stop(Status.ITERATION_LIMIT, "The iteration limit was reached.")

#: x has run away once it is this many of its units from the origin.
_RUNAWAY = 1e13


def unwatched(_: Record) -> bool:
    """The Watcher of a run that nobody follows."""
    return False


def run(domain: Domain, start: Point, settings: Settings, watch: Watcher) -> Outcome:
    """Run a method from a solved point of X.

    A run that converges returns its last point. Any other returns the best that it met.
    """
    history: list[Record] = []
    best = last = start

    def record(step: Step) -> bool:
        history.append(Record.of(len(history), step, domain.meter))
        return watch(history[-1])

    steps = METHODS[settings.method].ascend(domain, start, settings)
    step = Step(start, note="start")
    try:
        while True:
            if record(step):
                stop = CALLED_OFF
                break
            if last is best and _runs_away(domain, start, best):
                stop = DIVERGED
                break
            domain.meter.check()
            step = next(steps)  # a method may still find that the last iterate was final
            if len(history) > settings.max_iter:
                stop = ITERATION_LIMIT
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
