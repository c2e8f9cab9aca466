"""Cutting planes: section 1.3.3 of the thesis.

Each trial leaves a tangent plane, and where Phi is concave their minimum lies above it. Kelley (1960)
tries the top of that roof next. Elzinga and Moore (1975) try the centre of the largest ball on
which the roof exceeds the best value. Both need X to be bounded.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._local.default.trust_region import is_stationary
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.protocol import Steps
from pyomo_maximin._local.thesis.direction import steepest_ascent
from pyomo_maximin._program.arrays import Array, Matrix
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.options import Settings
from pyomo_maximin._run.status import Status, Stop

_STALL = Stop(
    Status.STALLED,
    "The planes leave no room to gain, although this point is not stationary. Cutting planes need Phi to be "
    "concave and X to be convex. The default method and method='bundle' need neither.",
)


def ascend(domain: Domain, start: Point, settings: Settings) -> Steps:
    """Cut until the roof is within the tolerance of the best value."""
    best = last = steepest_ascent(domain, start).point
    roof = _Roof(domain, best, settings.central)
    while True:
        scale = max(abs(best.value), roof.worth)
        top, x = roof.top()
        if x is None or top - best.value <= settings.tol * scale:
            break
        x = roof.centre(best.value, x) if settings.central else x
        trial = _visit(domain, x, best)
        if not roof.cut_off(x) and np.array_equal(trial.x, last.x):
            break
        roof.add_plane(trial)
        length, last = float(np.linalg.norm(trial.x - last.x)), trial
        best = max(best, trial, key=lambda point: point.value)
        yield Step(trial, length, top - best.value, "best so far" * (trial is best))
    if last is not best:
        yield Step(best, float(np.linalg.norm(best.x - last.x)), max(top - best.value, 0.0), "back to the best")
    if is_stationary(domain, best, 100 * settings.tol * scale):
        return Stop(Status.LOCAL, "The planes leave no room to gain beyond the tolerance.")
    return _STALL


def _visit(domain: Domain, x: Array, best: Point) -> Point:
    """A point of the domain near x. Where Phi is undefined or out of all proportion, halve toward the best."""
    for share in 0.5 ** np.arange(40):
        trial = domain.enter(best.x + share * (x - best.x), domain.program.outer.unit, rounds=8)
        if trial is not None and best.value - trial.value <= 1e6 * max(abs(best.value), 1.0):
            return trial
    return best


class _Roof:
    """LPs in the distance from the start in units of x, the height above the start's value, and a ball's radius."""

    def __init__(self, domain: Domain, start: Point, central: bool) -> None:
        outer, n = domain.program.outer, len(start.x)
        self._domain, self._start, self._unit = domain, start, outer.unit
        #: The unit of height.
        self.worth = min(float(np.abs(start.gradient * outer.unit).max()) or 1.0, 1.0)
        low, high = ((side - start.x) / outer.unit for side in (outer.lower, outer.upper))
        self._lps = [Highs(domain.clock) for _ in range(1 + central)]
        for goal, lp in enumerate(self._lps):
            bounds = np.append(low, [-np.inf, 0.0]), np.append(high, [np.inf, goal * float(np.max(high - low))])
            lp.load(-np.eye(1, n + 2, n + goal)[0], bounds, sparse.csc_array((0, n + 2)), (np.zeros(0), np.zeros(0)))
        self.add_plane(start)

    def add_plane(self, point: Point) -> None:
        """height + |slope| radius <= value + slope @ (u - u at the point)."""
        slope = point.gradient * self._unit / self.worth
        limit = (point.value - self._start.value - point.gradient @ (point.x - self._start.x)) / self.worth
        row = np.append(-slope, [1.0, np.linalg.norm(slope)])
        norm = max(np.abs(row).max() / 1e4, 1.0)
        self._add(row[None] / norm, np.array([-np.inf]), np.array([limit / norm]))

    def cut_off(self, x: Array) -> bool:
        """Add the tangents of the rows of X, and of the domain's edge, that x breaks. Returns whether there are any."""
        domain, terms = self._domain, self._domain.program.terms.at(x)
        if not terms.defined:
            return False
        rows = domain.linearise(terms, self._unit)
        broken = np.flatnonzero(np.maximum(rows.lower, -rows.upper) > 1e-9)
        matrix = sparse.csr_array(rows.matrix[broken])
        here, low, high = matrix @ ((x - self._start.x) / self._unit), rows.lower[broken], rows.upper[broken]
        self._add(matrix, np.where(low > 0, low + here, -np.inf), np.where(high < 0, high + here, np.inf))
        return bool(len(broken))

    def _add(self, matrix: Matrix, lower: Array, upper: Array) -> None:
        for lp in self._lps:
            lp.add_rows(sparse.csr_array(matrix), lower, upper)

    def top(self) -> tuple[float, Array | None]:
        """The roof's greatest height, and where it is."""
        solution = self._lps[0].solve()
        if solution.state is not State.OPTIMAL:
            return -np.inf, None
        return self._start.value + self.worth * solution.values[-2], self._x(solution.values)

    def centre(self, level: float, fallback: Array) -> Array:
        """The centre of the largest ball on which the roof is above the level."""
        self._lps[1].fix(len(self._unit), (level - self._start.value) / self.worth)
        solution = self._lps[1].solve()
        return self._x(solution.values) if solution.state is State.OPTIMAL and solution.values[-1] > 1e-9 else fallback

    def _x(self, values: Array) -> Array:
        outer = self._domain.program.outer
        return np.clip(self._start.x + self._unit * values[:-2], outer.lower, outer.upper)
