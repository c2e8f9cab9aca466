"""Solve the inner problem at x, and read its duals as Lagrange multipliers."""

from weakref import WeakKeyDictionary

import numpy as np

from pyomo_maximin._engines.highs.lp import Highs, Solution
from pyomo_maximin._oracle.active_set import Separable
from pyomo_maximin._oracle.separable import SeparableSolver
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.terms import Terms, TermValues
from pyomo_maximin._program.tolerances import FEASIBLE, HUGE, NEGLIGIBLE, ROUNDING
from pyomo_maximin._run.clock import Clock

#: Up to so many entries are changed one by one. For more, loading the whole matrix is faster.
_FEW_ENTRIES = 40
#: A MILP is dear, and several plugins ask about the same x. So the oracles on one clock share its last optima.
_KNOWN: WeakKeyDictionary[Clock, dict[tuple[int, int, bytes], Point]] = WeakKeyDictionary()
_MOST_KNOWN = 200
#: A larger value counts as undefined, because derivatives are squared and must not overflow.
_LARGEST_VALUE = 1e150


class Oracle:
    """Evaluates one parametric LP or convex problem, updating a warm HiGHS instance in arrays."""

    def __init__(self, terms: Terms, inner: Inner, clock: Clock) -> None:
        self.terms, self.inner, self.clock = terms, inner, clock
        self._convex = None if inner.curvature is None else SeparableSolver(inner.curvature, clock)
        self._highs = Highs(clock) if self._convex is None else self._convex.highs
        #: The entries that depend on x, as HiGHS holds them.
        self._held = np.zeros(len(inner.varying))

    def at(self, x: Array, target: float = -np.inf) -> Point:
        """Solve the inner problem at x.

        An integer follower stops at the first y whose value is at most ``target``. Only a point above the target is
        then sure to be optimal.
        """
        if self.inner.integer is None:
            return self._evaluate(x, target)
        # A point holds its problem and terms, so their ids stay theirs while it is kept.
        known, key = _KNOWN.setdefault(self.clock, {}), (id(self.inner), id(self.terms), np.asarray(x, float).tobytes())
        if (point := known.get(key)) is None:
            point = self._evaluate(x.copy(), target)
            if _may_have_stopped(point, target):
                point = self._evaluate(point.x, -np.inf)
            if point.state is not State.UNDEFINED and not (point.solved and point.value <= target):
                known[key] = point
                if len(known) > _MOST_KNOWN:
                    del known[next(iter(known))]
        return point

    def _evaluate(self, x: Array, target: float) -> Point:
        inner = self.inner
        with self.clock.timing("evaluating"), np.errstate(all="ignore"):
            terms = self.terms.at(x)
            if not terms.defined:
                return Point(inner, x, State.UNDEFINED, terms)
            cost = inner.cost @ terms.t
        solution = self._solve(terms, cost, target - float(inner.offset @ terms.t))
        if solution.state is not State.OPTIMAL:
            return Point(inner, x, solution.state, terms)
        y = np.clip(solution.values, inner.lower, inner.upper)
        if inner.integer is not None:
            y = np.where(inner.integer, np.round(y), y)
        with np.errstate(all="ignore"):
            value = float(inner.offset @ terms.t + cost @ y) + inner.convex_cost(terms.t, y)
        if not abs(value) < _LARGEST_VALUE:
            return Point(inner, x, State.UNDEFINED, terms)
        has_basis = inner.rows_vary and inner.integer is None and self._convex is None
        basis = self._highs.basic_variables() if has_basis else None
        return Point(inner, x, State.OPTIMAL, terms, value, y, solution.duals, basis)

    @property
    def pivots(self) -> int:
        """The simplex iterations of the last solve."""
        return self._highs.pivots

    def respond(self, point: Point, cost: Array) -> tuple[State, Array | None]:
        """Minimise with this in place of the point's gradient in y: the optimal y, or an LP's ray if unbounded."""
        if self._convex is not None:
            cost = cost - point.cost + self.inner.cost @ point.terms.t
        solution = self._solve(point.terms, cost)
        if solution.state is State.UNBOUNDED and self._convex is None:
            return solution.state, self._highs.primal_ray()
        return solution.state, solution.values if solution.state is State.OPTIMAL else None

    def _solve(self, terms: TermValues, cost: Array, target: float = -np.inf) -> Solution:
        """Give the engine the data at these terms, with these linear costs, and solve."""
        inner, highs = self.inner, self._highs
        with self.clock.timing("evaluating"), np.errstate(all="ignore"):
            shift = inner.shift @ terms.t
            if not np.abs(shift).max(initial=0.0) < HUGE:  # HiGHS would take the side as infinite
                return Solution(State.UNDEFINED)
            sides = inner.row_lower - shift, inner.row_upper - shift
        if self._convex is not None:
            return self._solve_convex(terms, cost, sides)
        with self.clock.timing("evaluating"), np.errstate(all="ignore"):
            entries = inner.varying_values(terms.t)
            changed = np.flatnonzero(entries != self._held)
            if not highs.loaded or len(changed) > min(_FEW_ENTRIES, len(entries) // 4):
                highs.load(cost, (inner.lower, inner.upper), inner.matrix(terms.t), sides, inner.integer)
            else:
                places = inner.varying[changed]
                highs.change_entries(inner.entry_row[places], inner.entry_column[places], entries[changed])
                highs.change_row_bounds(*sides)
                highs.change_costs(cost)
            self._held = entries
        return highs.solve(target)

    def _solve_convex(self, terms: TermValues, cost: Array, sides: Bounds) -> Solution:
        inner, convex = self.inner, self.inner.curvature
        assert self._convex is not None and convex is not None
        weights = convex.weight @ terms.t
        # Outside X a weight may be negative, and the problem is then not known to be convex.
        if weights.min() < 0 and (weights < -NEGLIGIBLE * (abs(convex.weight) @ np.maximum(np.abs(terms.t), 1))).any():
            return Solution(State.UNDEFINED)
        bounds, matrix = (inner.lower, inner.upper), inner.matrix(terms.t)
        return self._convex.solve(Separable(cost, convex, np.maximum(weights, 0.0), bounds, matrix, sides))


def _may_have_stopped(point: Point, target: float) -> bool:
    """Whether a point lies so little above the target that the engine, before y was rounded, may have put it below."""
    if not (point.solved and point.value > target):
        return False
    return bool(point.value - target <= 2 * FEASIBLE * np.abs(point.cost).sum() + ROUNDING * point.size)
