"""The algorithm of the thesis, section 2.4."""

from collections.abc import Callable

from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.protocol import Steps
from pyomo_maximin._local.thesis.direction import steepest_ascent
from pyomo_maximin._local.thesis.line import JAM, Line, advance
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.options import Settings
from pyomo_maximin._run.status import Status, Stop

SMALL_GRADIENT = Stop(Status.LOCAL, "The norm of H lambda + p is within the tolerance.")


def ascend(
    domain: Domain,
    point: Point,
    settings: Settings,
    steer: Callable[[Array], tuple[Array, float]] = lambda direction: (direction, 1.0),
) -> Steps:
    """Steps 1 to 6. ``steer`` may bend each direction, and give a factor on its step."""
    # Step 1, the inner LP, gave the point. Step 2: the multipliers, from problem (2.11).
    ascent, iteration, length = steepest_ascent(domain, point), 0, 0.0
    # Step 3: stop if H lambda + p is small.
    while ascent.slope > settings.tol:
        # Step 4: the direction (2.12).
        direction, factor = steer(ascent.vector / ascent.slope)
        # Steps 5 and 6: the length and the move, which solves the next inner LP.
        line = Line(domain, point, direction, iteration, ascent.slope, length, settings.step_size)
        if (moved := advance(line, settings.step_rule, factor)) is None:
            return JAM
        point, length, note = moved
        ascent, iteration = steepest_ascent(domain, point), iteration + 1
        yield Step(point, length, ascent.slope, note)
    return SMALL_GRADIENT
