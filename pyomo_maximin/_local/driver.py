"""Runs any method: owns the limits, the history and the best point."""

from typing import Any, NamedTuple

import numpy as np

from pyomo_maximin._local.default import trust_region
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.geometry.entry import find_entry, first_guess
from pyomo_maximin._local.protocol import Method
from pyomo_maximin._local.thesis import bundle, cutting_plane, inertia, steepest, subgradient
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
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

#: x has run away once it is this many of its units from the origin.
_RUNAWAY = 1e13


def climb(program: Program, run: Run, start: Array | None = None) -> Outcome:
    """Enter the domain near a start, by default the user's, and run the method. Every x is treated as continuous."""
    domain = Domain(program, run.clock)
    try:
        entry = find_entry(domain, first_guess(program) if start is None else start)
    except OutOfTime:
        entry = TIME_LIMIT
    except KeyboardInterrupt:
        entry = INTERRUPTED
    if isinstance(entry, Stop):
        return Outcome.of(entry, infeasible_x=domain.infeasible_x)
    if (program.outer.lower == program.outer.upper).all():
        return Outcome(Status.LOCAL, "No x is free, so the inner LP's optimum is the answer.", entry)
    return iterate(domain, entry, run)


def iterate(domain: Domain, start: Point, run: Run) -> Outcome:
    """Run the method from a solved point of X.

    A run that converges returns its last point. Any other returns the best that it met.
    """
    settings, iterations = run.options.settings, 0
    best = last = start
    steps = METHODS[settings.method].ascend(domain, start, settings)
    step = Step(start, note="start")
    try:
        while True:
            if run.record(step):
                stop = CALLED_OFF
                break
            if last is best and _runs_away(domain, start, best):
                stop = DIVERGED
                break
            domain.clock.check()
            step = next(steps)  # a method may still find that the last iterate was final
            if iterations >= settings.max_iter:
                stop = ITERATION_LIMIT
                break
            last, iterations = step.point, iterations + 1
            if last.value >= best.value:
                best = last
    except StopIteration as end:
        stop = end.value
    except OutOfTime:
        stop = TIME_LIMIT
    except KeyboardInterrupt:
        stop = INTERRUPTED
    point = last if stop.status is Status.LOCAL else best
    return Outcome.of(stop, point, iterations=iterations, infeasible_x=domain.infeasible_x)


def _runs_away(domain: Domain, start: Point, point: Point) -> bool:
    far = (np.abs(point.x) > _RUNAWAY * np.maximum(domain.program.outer.unit, np.maximum(np.abs(start.x), 1))).any()
    return point.value > start.value and bool(far or point.value > 1e30 * max(abs(start.value), 1.0))
