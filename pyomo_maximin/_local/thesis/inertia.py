"""Steepest ascent with inertia: section 2.4.4 of the thesis.

On a ridge the gradients alternate between its two sides. Their weighted mean points along it.
"""

from collections import deque

import numpy as np

from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.protocol import Steps
from pyomo_maximin._local.thesis import steepest
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._run.options import Settings


def ascend(domain: Domain, point: Point, settings: Settings) -> Steps:
    """Mix each direction with those taken before, once there is one for each weight."""
    first, *rest = settings.inertia_weights
    taken: deque[Array] = deque(maxlen=len(rest))

    def steer(direction: Array) -> tuple[Array, float]:
        factor = 1.0
        if len(taken) == len(rest):
            mixed = first * direction + sum(weight * old for weight, old in zip(rest, taken, strict=True))
            factor, norm = settings.step_factor, np.linalg.norm(mixed)
            direction = mixed / norm if norm > 1e-9 * first else direction
        taken.appendleft(direction)
        return direction, factor

    return steepest.ascend(domain, point, settings, steer)
