"""How an LP's solution moves with x while its basis stays the same."""

from collections.abc import Callable

import numpy as np

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.tolerances import VERIFIED


class Basis:
    """The square system that an optimal basis makes of a matrix: its active rows and basic columns."""

    def __init__(self, basis: Array, matrix: Sparse) -> None:
        self.columns = basis[basis >= 0]
        self.rows = np.ones(matrix.shape[0], bool)
        self.rows[-1 - basis[basis < 0]] = False
        self._matrix = matrix

    def solver(self) -> Callable[[Array, bool], Array] | None:
        """Solves the system, or its transpose if the flag is set. None if it is empty or singular."""
        if not len(self.columns):
            return None
        try:
            if np.prod(self._matrix.shape) <= 10_000:
                inverse = np.linalg.inv(self._matrix.toarray()[np.ix_(self.rows, self.columns)])
                return lambda sides, transposed: (inverse.T if transposed else inverse) @ sides
            from scipy.sparse import csc_matrix, linalg

            factors = linalg.splu(csc_matrix(self._matrix[:, self.columns][self.rows]))
        except (np.linalg.LinAlgError, RuntimeError):
            return None
        return lambda sides, transposed: factors.solve(sides, "T" if transposed else "N")


def follow(origin: Point, target: Point) -> Point | None:
    """The solution of the origin's LP and basis at the target's x. It need be neither feasible nor optimal."""
    if origin.basis is None:
        return None
    inner, t = origin.inner, target.terms.t
    matrix, cost = inner.matrix(t), inner.cost @ t
    basis = Basis(origin.basis, matrix)
    if (solve := basis.solver()) is None:
        return None
    drift = matrix @ origin.y - origin.matrix @ origin.y + inner.shift @ (t - origin.terms.t)
    y, duals = origin.y.copy(), np.zeros(len(origin.duals))
    y[basis.columns] -= solve(drift[basis.rows], False)
    duals[basis.rows] = solve(cost[basis.columns], True)
    value = float(inner.offset @ t + cost @ y)
    return Point(inner, target.x, State.OPTIMAL, target.terms, value, y, duals, origin.basis)


def primal_feasible(moved: Point) -> bool:
    """Whether a followed solution meets its bounds and rows. Its value is then at least the optimum."""
    inner, y = moved.inner, moved.y
    body = moved.matrix @ y + inner.shift @ moved.terms.t
    excess = np.concatenate([inner.lower - y, y - inner.upper, inner.row_lower - body, body - inner.row_upper])
    return bool(excess.max() <= VERIFIED)


def dual_feasible(moved: Point, origin: Point) -> bool:
    """Whether its multipliers keep the signs that the origin's bounds allow. Its value is then at most the optimum."""
    pairs = (moved.duals, origin.row_slacks), (moved.reduced, origin.column_slacks)
    return not any(((m > VERIFIED) & (below > 0) | (m < -VERIFIED) & (above > 0)).any() for m, (below, above) in pairs)
