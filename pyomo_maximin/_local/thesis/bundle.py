"""A proximal bundle method with the trust-region control of Schramm and Zowe (1992): section 1.3.2 of the thesis.

Each trial leaves a plane, and the step maximises  min over planes of (error + slope @ d) - |d|^2 / 2t.
Where Phi is not concave a plane may pass below it, so an error is never less than its size nor than
a multiple of the squared distance to where the plane was made.
"""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_maximin._engines.piqp import solve_qp
from pyomo_maximin._local.default.trust_region import is_stationary
from pyomo_maximin._local.geometry.domain import Domain, within_reach
from pyomo_maximin._local.protocol import Steps
from pyomo_maximin._local.thesis.direction import steepest_ascent
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.options import Settings
from pyomo_maximin._run.status import Status, Stop

#: A step is serious if it gains this share of the prediction. It was too short if the slope keeps the next.
_SERIOUS, _STILL_RISING = 0.1, 0.5
#: A trial whose plane misses the centre by this many predicted gains was too far away to help.
_TOO_FAR = 10.0
#: The weight on squared distance, in units of 1 / t: at first, and once a plane has passed below Phi.
_LOCALITY, _NONCONCAVE = 1e-6, 0.05

_STALL = Stop(Status.STALLED, "The bundle finds no step that gains, although this point is not stationary.")


@dataclass(frozen=True)
class _Plane:
    """Seen from the centre, with x in its units."""

    slope: Array
    #: Its height above Phi.
    error: float = 0.0
    #: A bound on the distance to where it was made.
    distance: float = 0.0
    #: Its multiplier in the last subproblem.
    weight: float = 1.0


def ascend(domain: Domain, centre: Point, settings: Settings) -> Steps:
    """Take serious and null steps until the planes predict no gain. Then check that, and start afresh if need be."""
    size = settings.bundle_size or min(max(2 * len(centre.x), 50), 500)
    while True:
        start, bundle = centre, _Bundle(domain, centre, size)
        while (step := bundle.propose()) is not None and bundle.gain > settings.tol * bundle.scale:
            length = float(np.linalg.norm(step * bundle.unit))
            note = bundle.attempt(step)
            yield Step(bundle.centre, length, bundle.gain, note)
        centre = bundle.centre
        if is_stationary(domain, centre, 100 * settings.tol * bundle.scale):
            return Stop(Status.LOCAL, "The bundle predicts no gain beyond the tolerance.")
        if centre.value <= start.value + settings.tol * bundle.scale:
            return _STALL


class _Bundle:
    def __init__(self, domain: Domain, centre: Point, size: int) -> None:
        self.domain, self.centre, self.size = domain, centre, size
        self.unit = domain.program.outer.unit
        self.planes = [_Plane(steepest_ascent(domain, centre).point.gradient * self.unit)]
        #: The predicted gain. The first step is one unit long.
        self.gain = self.first_slope = float(np.linalg.norm(self.planes[0].slope)) or 1.0
        self.t, self.locality = 1 / self.gain, _LOCALITY

    @property
    def scale(self) -> float:
        """What the tolerance is relative to."""
        return max(abs(self.centre.value), min(self.first_slope, 1.0))

    def error(self, plane: _Plane) -> float:
        return max(abs(plane.error), self.locality / self.t * plane.distance**2)

    def propose(self) -> Array | None:
        """Solve the subproblem, in units that make the step and the gain about 1."""
        centre, outer, n, count = self.centre, self.domain.program.outer, len(self.unit), len(self.planes)
        worth, length = self.gain, np.sqrt(self.t * self.gain)
        slopes = np.array([plane.slope for plane in self.planes]) * (length / worth)
        errors = np.array([self.error(plane) for plane in self.planes]) / worth
        norms = np.maximum(np.abs(slopes).max(axis=1) / 1e3, np.maximum(errors / 1e3, 1.0))
        reach = length * self.unit
        rows = self.domain.linearise(centre.terms, reach)
        low, high = within_reach((outer.lower - centre.x) / reach, (outer.upper - centre.x) / reach, 1.0)
        least, most = rows.forgiving
        solution = solve_qp(
            [(0, 0, np.ones(n))],
            np.append(np.zeros(n), -1.0),
            (np.append(low, -np.inf), np.append(high, np.inf)),
            [(0, 0, -slopes / norms[:, None]), (0, n, 1 / norms[:, None]), (count, 0, rows.matrix)],
            (np.append(np.full(count, -np.inf), least), np.append(errors / norms, most)),
            clock=self.domain.clock,
        )
        if solution is None:
            return None
        weights = np.maximum(solution.row_multipliers[:count] / norms, 0.0)
        self.planes = [replace(plane, weight=weight) for plane, weight in zip(self.planes, weights, strict=True)]
        self.gain = max(float(solution.values[n]) * worth, 0.0)
        return length * solution.values[:n]

    def attempt(self, step: Array) -> str:
        """Evaluate the trial, keep its plane, and move the centre or change t."""
        centre = self.centre
        trial = self.domain.enter(centre.x + step * self.unit, self.unit, rounds=8)
        if trial is None:
            self.t /= 4
            self.domain.recentre(centre)
            return "outside the domain, t lowered"
        move, gained = (trial.x - centre.x) / self.unit, trial.value - centre.value
        slope, distance = trial.gradient * self.unit, float(np.linalg.norm(move))
        plane = _Plane(slope, gained - slope @ move, distance)
        if plane.error < -1e-9 * self.scale:
            self.locality = _NONCONCAVE
        self.make_room()
        self.planes.append(plane)
        if gained >= _SERIOUS * self.gain:
            self.centre = trial
            self.planes = [
                _Plane(old.slope, old.error + old.slope @ move - gained, old.distance + distance, old.weight)
                for old in self.planes[:-1]
            ] + [_Plane(slope)]
            short = slope @ move > _STILL_RISING * self.gain
            self.t *= 3 if short else 1
            note = "serious step, t raised" if short else "serious step"
        else:
            # A null step helps only if the new plane is near, and cuts off the step that was proposed.
            error = self.error(plane)
            helps = error <= _TOO_FAR * self.gain and error + slope @ step < _STILL_RISING * self.gain
            self.t /= 1 if helps else 2
            note = "null step" if helps else "null step, t lowered"
        self.domain.recentre(self.centre)
        return note

    def make_room(self) -> None:
        """Drop the oldest unused plane, or else merge the two oldest. Either keeps the subproblem's answer."""
        if len(self.planes) < self.size:
            return
        unused = [k for k, plane in enumerate(self.planes) if plane.weight < 1e-7]
        if unused:
            del self.planes[unused[0]]
            return
        a, b = self.planes[:2]
        share = a.weight / (a.weight + b.weight)
        slope = share * a.slope + (1 - share) * b.slope
        error, distance = (share * p + (1 - share) * q for p, q in ((a.error, b.error), (a.distance, b.distance)))
        self.planes[:2] = [_Plane(slope, error, distance, a.weight + b.weight)]
