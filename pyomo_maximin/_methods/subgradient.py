"""The projected subgradient method: section 1.3.1 of the thesis.

It follows whichever gradient the LP happens to give, whether Phi rises or not, so the driver keeps the best point.
"""

from pyomo_maximin._methods.direction import allowed_gradient, steepest_ascent
from pyomo_maximin._methods.domain import Domain
from pyomo_maximin._methods.line import JAM, Line, advance
from pyomo_maximin._methods.protocol import Settings, Step, Steps
from pyomo_maximin._methods.steepest import SMALL_GRADIENT
from pyomo_maximin._oracle.oracle import Point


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
