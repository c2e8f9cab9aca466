"""The vertices of X, and ascent from one to the next by the method of Frank and Wolfe (1956)."""

from collections.abc import Iterator

import numpy as np

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.arrays import Array, Bounds, rounded_inward, row_norms, scaled
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program

#: How often a vertex with no inner optimum is cut off before its direction is given up.
_MOST_CUTS = 6


class Vertices:
    """Finds the vertex that lies furthest in a direction, within a finite box and the linear rows of the domain.

    With ``whole``, the integer x stay integers, so it is a vertex of the convex hull and takes a MILP.
    """

    def __init__(self, domain: Domain, box: Bounds, *, whole: bool = False) -> None:
        self._domain, self._integer = domain, domain.program.outer.integer & whole
        self._box = rounded_inward(*box, self._integer)
        self._lp: Highs | None = None
        self._rows = None
        self._seen: set[bytes] = set()

    def furthest(self, direction: Array) -> Array | None:
        """The vertex's x, or None if the rows leave none."""
        domain, (lower, upper), n = self._domain, self._box, len(direction)
        if not len(domain.row_lower):
            return np.where(direction > 0, upper, lower)
        unit = np.where(self._integer, 1.0, domain.program.outer.unit)
        if self._lp is None or self._rows is not domain.rows:
            self._rows, self._lp = domain.rows, self._lp or Highs(domain.clock)
            linear = np.diff(domain.rows[:, n + 1 :].indptr) == 0
            matrix = scaled(domain.rows[linear][:, 1 : n + 1], columns=unit)
            norms = row_norms(matrix)
            sides = domain.row_lower[linear] / norms, domain.row_upper[linear] / norms
            box = lower / unit, upper / unit
            self._lp.load(0 * unit, box, scaled(matrix, 1 / norms).tocsc(), sides, self._integer)
        self._lp.change_costs(-direction * unit)
        solution = self._lp.solve()
        if solution.state is not State.OPTIMAL:
            return None
        return np.clip(np.where(self._integer, solution.values.round() + 0.0, solution.values * unit), lower, upper)

    def visit(self, direction: Array) -> Point | None:
        """Solve the inner LP at that vertex, or near it. None if that fails, or the vertex was visited before."""
        domain = self._domain
        unit = domain.program.outer.unit
        for _ in range(_MOST_CUTS):
            x = self.furthest(direction)
            if x is None or (key := (np.round(x / unit, 9) + 0.0).tobytes()) in self._seen:
                return None
            self._seen.add(key)
            can_cut = domain.program.linear and domain.cuts_are_exact
            if not (can_cut or self._integer.any()):  # a point near a whole one would not be whole
                return visit_near(domain, x)
            point = domain.at(x)
            if point.solved:
                return point if domain.contains(point.terms, 1e-9) else None
            if not (can_cut and domain.learn(point)):
                return None
        return None

    def ascent(self, direction: Array) -> Iterator[Point]:
        """That vertex, and then each one that the gradient points to, while Phi rises. A convex Phi never falls."""
        point, last = self.visit(direction), -np.inf
        while point is not None and point.value > last:
            yield point
            # The first direction breaks ties, so that a variable with no slope stays where it is.
            span = self._box[1] - self._box[0]
            tie = 1e-6 * np.abs(point.gradient * span).max() / (np.abs(direction * span).max() or 1.0)
            last = point.value
            point = self.visit(point.gradient + tie * direction) if tie else None


def visit_near(domain: Domain, x: Array) -> Point | None:
    """A solved point near x, found with little effort. Cuts that hold only there are not kept."""
    point = domain.enter(x, domain.program.outer.unit, rounds=3)
    if not domain.cuts_are_exact:
        domain.keep_cuts([])
    return point


def stress(program: Program, point: Point) -> Array:
    """The direction in which x takes the most room from the inner rows. It leads off a flat start."""
    inner = program.inner
    below, above = point.row_slacks
    size = 1e-3 * (abs(point.matrix) @ np.abs(point.y)) + 1e-9
    return (1 / (above + size) - 1 / (below + size)) @ (inner.activity_map(point.y) @ point.terms.jacobian)
