"""The projected subgradient method: section 1.3.1 of the thesis.

It follows whichever gradient the LP happens to give, whether Phi rises or not, so the driver keeps the best point.
"""

from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.protocol import Steps
from pyomo_maximin._local.thesis.direction import allowed_gradient, steepest_ascent
from pyomo_maximin._local.thesis.line import JAM, Line, advance
from pyomo_maximin._local.thesis.steepest import SMALL_GRADIENT
from pyomo_maximin._program.point import Point
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.options import Settings


def ascend(domain: Domain, point: Point, settings: Settings) -> Steps:
    """Step along normalised subgradients."""
    ascent, iteration, length = allowed_gradient(domain, point), 0, 0.0
    while True:
        if ascent.slope <= settings.tol:  # in a valley, one small gradient is no maximum
            ascent = steepest_ascent(domain, point)
            if ascent.slope <= settings.tol:
                return SMALL_GRADIENT
        line = Line(domain, point, ascent.vector, iteration, ascent.slope, length, settings.step_size)
        if (moved := advance(line, settings.step_rule)) is None:
            return JAM
        point, length, note = moved
        ascent, iteration = allowed_gradient(domain, point), iteration + 1
        yield Step(point, length, ascent.slope, note)
