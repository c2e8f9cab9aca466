"""The steepest ascent direction: problem (2.11) of the thesis, within the directions that X allows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_maximin._engines.piqp import solve_qp
from pyomo_maximin._local.default.escape import other_multipliers
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._oracle.multipliers import Multipliers
from pyomo_maximin._oracle.solutions import Solutions
from pyomo_maximin._program.arrays import Array, Blocks, row_peaks
from pyomo_maximin._program.point import Point

#: A bound or a row that is this close, in units of x, is active.
_ACTIVE = 1e-8
#: The most LPs in the heuristic's last stage.
_ROUNDS = 10


class Ascent(NamedTuple):
    """H lambda + p, less the part that leads out of X, and the point with that lambda."""

    vector: Array
    point: Point

    @property
    def slope(self) -> float:
        """The rate at which Phi rises along it."""
        return float(np.linalg.norm(self.vector))


def steepest_ascent(domain: Domain, point: Point, ties: float | None = None) -> Ascent:
    """The longest `allowed_gradient` over all optimal multipliers.

    That is the maximum of a convex function over Lambda, so it lies at a vertex. Where there are
    too many to list, the valley test's samples stand in for them, and the best is improved by
    maximising along its own gradient until that gains no more.
    """
    multipliers = Multipliers(point, domain.clock, ties or 0.0)

    def with_duals(duals: Array) -> Ascent:
        return allowed_gradient(domain, replace(point, duals=duals), ties)

    if not multipliers.may_vary:
        return allowed_gradient(domain, point, ties)
    vertices = multipliers.vertices()
    listed = vertices or [point.duals, *(other.duals for other in other_multipliers(domain, point))]
    best = max(map(with_duals, listed), key=lambda ascent: ascent.slope)
    for _ in range(_ROUNDS * (not vertices and len(listed) > 1)):
        duals = multipliers.steepest_along(best.vector)
        if duals is None or (further := with_duals(duals)).slope <= (1 + 1e-9) * best.slope:
            break
        best = further
    return best


def allowed_gradient(domain: Domain, point: Point, ties: float | None = None) -> Ascent:
    """The gradient of the Lagrangian, projected onto the directions that X allows.

    The thesis takes y to be unique. Given a tolerance for ``ties``, this is instead the shortest such
    vector over all optimal y (Theorem 2.2), and it also keeps the inner LP feasible.
    """
    outer, gradient, n = domain.program.outer, point.gradient, len(point.x)
    near = max(ties or 0.0, _ACTIVE)
    walls = _normal_cone((point.x - outer.lower) / outer.unit, (outer.upper - point.x) / outer.unit, near)
    rows = domain.linearise(point.terms, outer.unit)
    active = np.flatnonzero(np.minimum(-rows.lower, rows.upper) <= near)
    if not n or (ties is None and not len(active)):
        return Ascent(gradient - np.clip(gradient, *walls), point)

    # Minimise |v|, where v = gradient - (normals of X and of the domain) + (the change with y).
    normals = domain.rows[active] @ point.terms.jacobian
    normals = normals.T * (1 / np.maximum(row_peaks(normals), 1e-300))
    blocks: Blocks = [(0, 0, np.ones(n)), (0, n, np.ones(n)), (0, 2 * n, normals)]
    bounds = [(np.full(n, -np.inf), np.full(n, np.inf)), walls]
    bounds.append(_normal_cone(-rows.lower[active], rows.upper[active], near))
    size = float(np.abs(gradient).max()) or 1.0
    sides = [(gradient / size, gradient / size)]
    if ties is not None:
        omega, left = Solutions(point, ties), 2 * n + len(active)
        tilt = point.inner.reduced_cost_map(point.y, point.duals)[omega.columns] @ point.terms.jacobian
        blocks += [(0, left, tilt.T / -size), (n, left, omega.matrix)]
        bounds.append(omega.bounds)
        sides.append(omega.row_bounds)
        if (multipliers := Multipliers(point, domain.clock, ties)).may_vary:
            # A ray of Lambda is a normal of the region in which the inner LP is feasible.
            left += len(omega.columns)
            rays, matrix, ray_sides = multipliers.rays()
            blocks += [(0, left, -multipliers.slopes.T), (n + len(point.duals), left, matrix)]
            bounds.append(rays)
            sides.append(ray_sides)
    low, high = map(np.concatenate, zip(*bounds, strict=True))
    least, most = map(np.concatenate, zip(*sides, strict=True))
    # The weight on |v|^2 makes the solver's absolute gap a small error in v itself.
    squares: Blocks = [(0, 0, np.full(n, 1e4))]
    solution = solve_qp(squares, np.zeros(len(low)), (low, high), blocks, (least, most), clock=domain.clock)
    return Ascent(gradient if solution is None else size * solution.values[:n], point)


def _normal_cone(below: Array, above: Array, near: float) -> tuple[Array, Array]:
    return np.where(below <= near, -np.inf, 0.0), np.where(above <= near, np.inf, 0.0)
