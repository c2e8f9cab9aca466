"""The inner problem's solution at one x."""

from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import numpy as np

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.terms import TermValues
from pyomo_maximin._program.tolerances import FEASIBLE

#: Stands in for an infinite second derivative, as of y**1.5 at 0.
_STIFF = 1e30


class State(Enum):
    """What became of an LP."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    #: Its data is not finite or is beyond HiGHS's range, or HiGHS could not decide.
    UNDEFINED = "undefined"


@dataclass(frozen=True, eq=False)
class Point:
    """The inner LP at one x. All but x, state and terms is meaningful only when it is `solved`."""

    inner: Inner
    x: Array
    state: State
    terms: TermValues
    #: Phi(x); -inf without an optimum.
    value: float = -np.inf
    y: Array = field(default_factory=lambda: np.zeros(0))
    #: One for each row, positive at its lower bound and negative at its upper bound.
    duals: Array = field(default_factory=lambda: np.zeros(0))
    #: As `Highs.basic_variables` gives it, where x enters the rows. A convex follower has none.
    basis: Array | None = None

    @property
    def solved(self) -> bool:
        """Whether the inner LP has an optimum here."""
        return self.state is State.OPTIMAL

    @cached_property
    def cost(self) -> Array:
        """The objective's gradient in y: c(x) for a linear follower."""
        cost = self.inner.cost @ self.terms.t
        if (terms := self.inner.curvature) is None:
            return cost
        slopes = np.nan_to_num(terms.slopes(self.y[terms.column]), posinf=0.0, neginf=0.0)
        return cost + np.bincount(terms.column, terms.weight @ self.terms.t * slopes, len(cost))

    @cached_property
    def bends(self) -> Array:
        """The objective's second derivative in each y."""
        if (terms := self.inner.curvature) is None:
            return np.zeros(len(self.y))
        bends = np.minimum(terms.bends(self.y[terms.column]), _STIFF)
        return np.bincount(terms.column, np.maximum(terms.weight @ self.terms.t, 0.0) * bends, len(self.y))

    @cached_property
    def pinned(self) -> Array:
        """The columns in which the objective is strictly convex here, so that all optimal y agree in them."""
        return self.inner.strictly_convex(self.terms.t)

    @cached_property
    def gross(self) -> Array:
        """For each term of x, the sum of the sizes of its coefficients in the objective at y."""
        gross = np.abs(self.inner.offset) + np.abs(self.y) @ abs(self.inner.cost)
        if (terms := self.inner.curvature) is not None:
            gross += np.abs(np.nan_to_num(terms.values(self.y[terms.column]), posinf=0.0)) @ abs(terms.weight)
        return gross

    @cached_property
    def size(self) -> float:
        """The sum of the sizes of the objective's terms, to which its rounding error is proportional."""
        return float(self.gross @ np.abs(self.terms.t))

    @cached_property
    def matrix(self) -> Sparse:
        """A(x)."""
        return self.inner.matrix(self.terms.t)

    @cached_property
    def reduced(self) -> Array:
        """The reduced costs: the multipliers of y's bounds."""
        return self.cost - self.duals @ self.matrix

    @cached_property
    def weights(self) -> Array:
        """The Lagrangian's weights on t."""
        return self.inner.lagrangian(self.y, self.duals)

    @cached_property
    def gradient(self) -> Array:
        """The gradient of the Lagrangian in x: H lambda + p in the thesis."""
        return self.terms.gradient(self.weights)

    @cached_property
    def column_slacks(self) -> tuple[Array, Array]:
        """How far each y is from its lower and upper bound; exactly 0 where the bound is active."""
        return _slacks(self.y, self.inner.lower, self.inner.upper, np.abs(self.y))

    @cached_property
    def row_slacks(self) -> tuple[Array, Array]:
        """How far each row's body is from its lower and upper side; exactly 0 where the side is active."""
        shift = self.inner.shift @ self.terms.t
        size = abs(self.matrix) @ np.abs(self.y) + np.abs(shift)
        return _slacks(self.matrix @ self.y + shift, self.inner.row_lower, self.inner.row_upper, size)


def _slacks(body: Array, lower: Array, upper: Array, size: Array) -> tuple[Array, Array]:
    """The distances to both sides, with 0 for one that is within the tolerance for terms of this size."""
    tolerance = FEASIBLE * (2 + 0.01 * size)
    below, above = body - lower, upper - body
    return np.where(below > tolerance, below, 0.0), np.where(above > tolerance, above, 0.0)
