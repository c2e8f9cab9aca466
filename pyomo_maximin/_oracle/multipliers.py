"""The polyhedron Lambda of optimal multipliers at a point, which is more than one vector in a valley."""

from functools import cached_property

import numpy as np

from pyomo_maximin._oracle.highs import Highs, State
from pyomo_maximin._oracle.meter import Meter
from pyomo_maximin._oracle.oracle import Point
from pyomo_maximin._program.arrays import Array, Matrix


class Multipliers:
    """The duals that are complementary to the point's y, as an LP in their change from its duals."""

    def __init__(self, point: Point, meter: Meter, within: float = 0.0) -> None:
        """A row or bound whose slack is at most ``within`` counts as active."""
        self._point, self._meter = point, meter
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
    def _lp(self) -> Highs:
        point, rows = self._point, self.rows

        def room(multiplier: Array, below: Array, above: Array) -> tuple[Array, Array]:
            # A multiplier may be negative only at an upper bound, and positive only at a lower one.
            multiplier = multiplier / self._unit
            fall = np.where(above == 0, -np.inf, -np.maximum(multiplier, 0) * (below == 0))
            return fall, np.where(below == 0, np.inf, -np.minimum(multiplier, 0) * (above == 0))

        lp = Highs(self._meter)
        bounds = room(point.duals[rows], self._row_slacks[0][rows], self._row_slacks[1][rows])
        change_of_reduced = -point.matrix.tocsr()[rows].T
        lp.load(np.zeros(len(rows)), bounds, change_of_reduced, room(point.reduced, *self._column_slacks))
        return lp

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
        if solution.state is not State.OPTIMAL:
            return None
        duals = self._point.duals.copy()
        duals[self.rows] += self._unit * solution.values
        return duals
