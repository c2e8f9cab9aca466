"""The polyhedron omega of optimal y at a point, which is more than one vector on a ridge."""

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._oracle.multipliers import Multipliers
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._run.clock import Clock


class Solutions:
    """The changes to the point's y that keep it feasible and complementary to its multipliers."""

    def __init__(self, point: Point, within: float) -> None:
        """A multiplier up to ``within`` times the size of the costs counts as 0."""
        self._point = point
        tie = within * (abs(point.inner.cost_map(point.y)) @ np.abs(point.terms.t)).max(initial=0.0)
        self._duals = np.where(np.abs(point.duals) > tie, point.duals, 0.0)
        self._reduced = np.where(
            (np.abs(point.reduced) > tie) & (np.minimum(*point.column_slacks) == 0), point.reduced, 0.0
        )
        low, high = _room(self._reduced, *point.column_slacks)
        #: The columns that may move, and by how much. One in which the objective is strictly convex may not.
        self.columns = np.flatnonzero((low < high) & ~point.pinned)
        self.bounds = low[self.columns], high[self.columns]
        #: The rows on those columns, and by how much they may change.
        self.matrix = point.matrix[:, self.columns]
        self.row_bounds = _room(self._duals, *point.row_slacks)

    def derivative(self, direction: Array, multipliers: Multipliers, clock: Clock) -> float:
        """Formula (2.3): the min over omega of the max over Lambda of grad_x L . direction.

        The max is replaced by its dual, in a velocity of y, which makes the whole one LP. The
        result is -inf if the inner LP loses its optimum along the direction.
        """
        point, inner, rows = self._point, self._point.inner, multipliers.rows
        speed = point.terms.jacobian @ direction
        price_speed, matrix_speed = inner.cost_map(point.y) @ speed, inner.matrix(speed)
        drift = (matrix_speed @ point.y + inner.shift @ speed)[rows]
        (low, high), (least, most) = multipliers.tangent_cone
        cost = np.concatenate([price_speed[self.columns], self._duals @ point.matrix + self._reduced])
        blocks = [[self.matrix, None], [matrix_speed[:, self.columns][rows], point.matrix[rows]]]
        lp = Highs(clock)
        lp.load(
            cost,
            (np.append(self.bounds[0], low), np.append(self.bounds[1], high)),
            sparse.block_array(blocks, format="csc"),
            (np.append(self.row_bounds[0], least - drift), np.append(self.row_bounds[1], most - drift)),
        )
        solution = lp.solve()
        if solution.state is not State.OPTIMAL:
            return np.nan if solution.state is State.UNDEFINED else -np.inf
        return float(inner.objective_weights(point.y) @ speed + cost @ solution.values)


def _room(multiplier: Array, below: Array, above: Array) -> tuple[Array, Array]:
    return np.where(multiplier == 0, -below, 0.0), np.where(multiplier == 0, above, 0.0)
