"""Solve the inner LP at x, and read its duals as Lagrange multipliers."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_maximin._oracle.highs import TOLERANCE, Highs, Solution, State
from pyomo_maximin._oracle.meter import Meter
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.terms import Terms, TermValues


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
    #: As `Highs.basic_variables` gives it, where x enters the rows.
    basis: Array | None = None

    @property
    def solved(self) -> bool:
        """Whether the inner LP has an optimum here."""
        return self.state is State.OPTIMAL

    @cached_property
    def cost(self) -> Array:
        """c(x)."""
        return self.inner.cost @ self.terms.t

    @cached_property
    def size(self) -> float:
        """The sum of the sizes of the objective's terms, to which its rounding error is proportional."""
        t = np.abs(self.terms.t)
        return float(np.abs(self.inner.offset) @ t + np.abs(self.y) @ (abs(self.inner.cost) @ t))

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
        """The same for the rows."""
        shift = self.inner.shift @ self.terms.t
        size = abs(self.matrix) @ np.abs(self.y) + np.abs(shift)
        return _slacks(self.matrix @ self.y + shift, self.inner.row_lower, self.inner.row_upper, size)


def _slacks(body: Array, lower: Array, upper: Array, size: Array) -> tuple[Array, Array]:
    tolerance = TOLERANCE * (2 + 0.01 * size)
    below, above = body - lower, upper - body
    return np.where(below > tolerance, below, 0.0), np.where(above > tolerance, above, 0.0)


class Oracle:
    """Evaluates one parametric LP, updating a warm HiGHS instance in arrays."""

    def __init__(self, terms: Terms, inner: Inner, meter: Meter) -> None:
        self.terms, self.inner, self.meter = terms, inner, meter
        self._highs = Highs(meter)
        self._held: TermValues | None = None

    def at(self, x: Array) -> Point:
        """Solve the LP at x."""
        inner = self.inner
        with self.meter.timing("evaluating"), np.errstate(all="ignore"):
            terms = self.terms.at(x)
            if not terms.defined:
                return Point(inner, x, State.UNDEFINED, terms)
            cost = inner.cost @ terms.t
        solution = self._solve(terms, cost)
        if solution.state is not State.OPTIMAL:
            return Point(inner, x, solution.state, terms)
        y = np.clip(solution.values, inner.lower, inner.upper)
        with np.errstate(all="ignore"):
            value = float(inner.offset @ terms.t + cost @ y)
        if not abs(value) < 1e150:  # derivatives are squared, and must not overflow
            return Point(inner, x, State.UNDEFINED, terms)
        basis = self._highs.basic_variables() if inner.rows_vary else None
        return Point(inner, x, State.OPTIMAL, terms, value, y, solution.duals, basis)

    @property
    def pivots(self) -> int:
        """The simplex iterations of the last solve."""
        return int(self._highs.engine.getInfo().simplex_iteration_count)

    def respond(self, point: Point, cost: Array) -> tuple[State, Array | None]:
        """Minimise other costs over the point's feasible set: the optimal y, or a ray if unbounded."""
        solution = self._solve(point.terms, cost)
        if solution.state is State.UNBOUNDED:
            return solution.state, self._highs.primal_ray()
        return solution.state, solution.values if solution.state is State.OPTIMAL else None

    def _solve(self, terms: TermValues, cost: Array) -> Solution:
        inner, highs = self.inner, self._highs
        with self.meter.timing("evaluating"), np.errstate(all="ignore"):
            shift = inner.shift @ terms.t
            if not np.abs(shift).max(initial=0.0) < 1e19:  # HiGHS would take the side as infinite
                return Solution(State.UNDEFINED)
            sides = inner.row_lower - shift, inner.row_upper - shift
            if not highs.loaded or (len(inner.varying) and terms is not self._held):
                highs.load(cost, (inner.lower, inner.upper), inner.matrix(terms.t), sides)
            else:
                highs.change_row_bounds(*sides)
                highs.change_costs(cost)
            self._held = terms
        return highs.solve()
