"""The polyhedron Lambda of optimal multipliers at a point, which is more than one vector in a valley."""

import math
from functools import cached_property
from itertools import combinations

import numpy as np

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, Matrix, Sparse, cone
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._run.clock import Clock

#: The most entries in a dense array, when Lambda is examined exactly.
_LARGEST_DENSE = 250_000


class Multipliers:
    """The duals that are complementary to the point's y, as an LP in their change from its duals."""

    def __init__(self, point: Point, clock: Clock, within: float = 0.0) -> None:
        """A row or bound whose slack is at most ``within`` counts as active."""
        self._point, self._clock = point, clock
        self._row_slacks = [np.where(slack > within, slack, 0.0) for slack in point.row_slacks]
        self._column_slacks = [np.where(slack > within, slack, 0.0) for slack in point.column_slacks]
        #: The rows that are active; the others have no multiplier.
        self.rows = np.flatnonzero(np.minimum(*self._row_slacks) == 0)

    @cached_property
    def may_vary(self) -> bool:
        """False when Lambda is certain to give only one gradient."""
        point = self._point
        if not point.inner.rows_vary:
            return False
        # A vertex at which no basic variable sits on a bound has one set of multipliers.
        if point.basis is None:
            return bool(len(self.rows))
        columns, rows = point.basis[point.basis >= 0], -1 - point.basis[point.basis < 0]
        slacks = np.minimum(*self._column_slacks)[columns], np.minimum(*self._row_slacks)[rows]
        return any((slack == 0).any() for slack in slacks)

    @cached_property
    def slopes(self) -> Matrix:
        """The active rows' gradients in x. The Lagrangian's gradient holds ``-duals[rows] @ slopes``."""
        point = self._point
        return point.inner.activity_map(point.y)[self.rows] @ point.terms.jacobian

    @cached_property
    def _unit(self) -> float:
        return float(np.abs(self._point.cost).max(initial=0.0)) or 1.0

    @cached_property
    def _polyhedron(self) -> tuple[Bounds, Sparse, Bounds]:
        """Bounds on the change in the active rows' duals, its map to the reduced costs, and bounds on those."""
        point, rows = self._point, self.rows

        def room(multiplier: Array, below: Array, above: Array) -> Bounds:
            # A multiplier may be negative only at an upper bound, and positive only at a lower one.
            multiplier = multiplier / self._unit
            fall = np.where(above == 0, -np.inf, -np.maximum(multiplier, 0) * (below == 0))
            return fall, np.where(below == 0, np.inf, -np.minimum(multiplier, 0) * (above == 0))

        bounds = room(point.duals[rows], self._row_slacks[0][rows], self._row_slacks[1][rows])
        return bounds, -point.matrix.tocsr()[rows].T, room(point.reduced, *self._column_slacks)

    @cached_property
    def _lp(self) -> Highs:
        lp = Highs(self._clock)
        lp.load(np.zeros(len(self.rows)), *self._polyhedron)
        return lp

    def rays(self) -> tuple[Bounds, Sparse, Bounds]:
        """The cone of directions in which Lambda has no end."""
        bounds, matrix, sides = self._polyhedron
        return cone(*bounds), matrix, cone(*sides)

    @property
    def tangent_cone(self) -> tuple[Bounds, Bounds]:
        """The changes that the active sides allow in y, and in the bodies of the active rows."""
        pairs = self._column_slacks, [slack[self.rows] for slack in self._row_slacks]
        columns, rows = ((np.where(below, -np.inf, 0.0), np.where(above, np.inf, 0.0)) for below, above in pairs)
        return columns, rows

    @property
    def regular(self) -> bool:
        """Whether the gradients in y of the active rows and bounds are linearly independent."""
        free = np.flatnonzero(np.minimum(*self._column_slacks) > 0)
        if not 0 < len(self.rows) <= len(free):
            return not len(self.rows)
        if len(self.rows) * len(free) > _LARGEST_DENSE:
            return True  # at a vertex the active gradients span the space, so counting them is enough
        return bool(np.linalg.matrix_rank(self._point.matrix[:, free][self.rows].toarray()) == len(self.rows))

    def vertices(self) -> list[Array]:
        """The duals at the vertices of Lambda, one for each gradient. Empty if there are too many to list.

        Lambda is written as ``faces @ w <= limits``, in coordinates w of the space that its equations leave. Each
        choice of as many independent faces as there are coordinates gives a corner, which is a vertex if feasible.
        """
        from scipy.linalg import null_space, orth

        bounds, matrix, sides = self._polyhedron
        if not 0 < len(self.rows) * (len(self.rows) + matrix.shape[0]) <= _LARGEST_DENSE:
            return []
        normals = np.vstack([np.eye(len(self.rows)), matrix.toarray()])
        low, high = np.append(bounds[0], sides[0]), np.append(bounds[1], sides[1])
        limited = (low < high) & (np.isfinite(low) | np.isfinite(high))
        space = null_space(normals[low == high]) if (low == high).any() else np.eye(len(self.rows))
        faces = (normals * np.where(np.isfinite(high), 1.0, -1.0)[:, None])[limited] @ space
        limits = np.where(np.isfinite(high), high, -low)[limited]
        felt = np.abs(faces).max(axis=1, initial=0.0) > 1e-10
        if not felt.any():
            return [self._point.duals]
        across = orth(faces[felt].T, 1e-10)  # leaves out the lines in Lambda
        faces, limits, space = faces[felt] @ across, limits[felt], space @ across
        if math.comb(*faces.shape) * faces.shape[1] ** 2 > _LARGEST_DENSE:
            return []
        chosen = np.array(list(combinations(range(len(faces)), faces.shape[1])))
        chosen = chosen[np.linalg.matrix_rank(faces[chosen], 1e-10) == faces.shape[1]]
        corners = np.linalg.solve(faces[chosen], limits[chosen][..., None])[..., 0]
        changes = corners[(corners @ faces.T <= limits + 1e-9).all(axis=1)] @ space.T
        distinct = np.unique(np.round(changes @ self.slopes, 12) + 0.0, axis=0, return_index=True)[1]
        return [self._changed(change) for change in changes[distinct]]

    def _changed(self, change: Array) -> Array:
        duals = self._point.duals.copy()
        duals[self.rows] += self._unit * change
        return duals

    def steepest_along(self, direction: Array) -> Array | None:
        """The duals in Lambda whose gradient is largest along a direction.

        None if there is no largest: then the direction leaves the region where the inner LP is feasible.
        """
        if not self.may_vary:
            return self._point.duals
        cost = self.slopes @ direction
        cost[np.abs(cost) <= 1e-9 * (abs(self.slopes) @ np.abs(direction))] = 0.0
        self._lp.change_costs(cost)
        solution = self._lp.solve()
        return self._changed(solution.values) if solution.state is State.OPTIMAL else None
