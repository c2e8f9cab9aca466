"""How the plan limits x: which guards close a scenario, and which only spare one of its targets.

Let a row tie one x to one guard. When that guard changes, the scenario can move that x into the range that is left,
and keep the others. This x(p) is affine in the plan. It bounds the worst case of each plan for which it lies in X, or
is no worse for the planner than a point that does. Any guard for which that is in doubt closes the scenario instead.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._local.geometry.starts import implied_box
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, as_upper_limits, rounded_inward, scaled
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Outer, Program
from pyomo_maximin._program.pruning import pruned, with_arguments
from pyomo_maximin._program.substitution import with_rows
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._program.tolerances import FEASIBLE, LARGEST, ROUNDING
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._two_stage.monomials import monomials


class Ties(NamedTuple):
    """The rows in one x and one guard. ``lower[k, g]`` and ``upper[k, g]`` bound that x while the guard is g."""

    rows: Array
    target: Array
    guard: Array
    lower: Array
    upper: Array


def ties_of(program: Program, box: Bounds) -> Ties:
    """The rows ``low <= (a + b g) x + c g <= high`` that leave x a finite range within the box, whatever g is."""
    outer, is_plan = program.outer, program.outer.first_stage
    assert is_plan is not None
    expansion, height = monomials(program.terms, is_plan), len(outer.row_lower)
    row, plan, chosen, value = expansion.coefficients(outer.rows)
    guard, target = np.zeros((2, height), int)
    np.maximum.at(guard, row, plan)
    np.maximum.at(target, row, chosen)
    others = ((plan > 0) & (plan != guard[row])) | ((chosen > 0) & (chosen != target[row]))
    rows = np.flatnonzero(
        expansion.covers(outer.rows) & (guard > 0) & (target > 0) & (np.bincount(row, others, height) == 0)
    )
    _, c, a, b = (np.bincount(row, value * ((plan > 0) + 2 * (chosen > 0) == k), height)[rows, None] for k in range(4))
    target, guard, g = target[rows] - 1, guard[rows] - 1, np.arange(2)
    slope, low, high = a + b * g, outer.row_lower[rows, None] - c * g, outer.row_upper[rows, None] - c * g
    with np.errstate(divide="ignore", invalid="ignore"):
        least = np.where(
            slope == 0, np.where((low <= 0) & (high >= 0), -np.inf, np.inf), np.where(slope > 0, low, high) / slope
        )
        most = np.where(slope == 0, np.inf, np.where(slope > 0, high, low) / slope)
    lower, upper, integer = (array[~is_plan][target, None] for array in (*box, outer.integer))
    least, most = rounded_inward(np.maximum(least, lower), np.minimum(most, upper), integer)
    usable = (np.isfinite(least) & np.isfinite(most) & (least <= most)).all(axis=1)
    return Ties(*(part[usable] for part in (rows, target, guard, least + 0.0, most + 0.0)))


def with_plain_guards(program: Program, clock: Clock) -> Program:
    """The same problem, with each tie written as the line through its two bounds. It then has no big-M or product."""
    outer, terms, is_plan = program.outer, program.terms, program.outer.first_stage
    assert is_plan is not None
    if not (rows_using(outer.rows, terms, is_plan) & rows_using(outer.rows, terms, ~is_plan)).any():
        return program
    ties = ties_of(program, box := implied_box(program, clock))
    target, guard = np.flatnonzero(~is_plan)[ties.target], np.flatnonzero(is_plan)[ties.guard]
    lower, upper = outer.lower.copy(), outer.upper.copy()
    lower[target], upper[target] = box[0][target], box[1][target]
    kept = outer.only(~np.isin(np.arange(len(outer.row_lower)), ties.rows))
    program = replace(program, outer=replace(kept, lower=lower, upper=upper))
    for ends, own, is_upper in (ties.lower, lower, False), (ties.upper, upper, True):
        k = np.flatnonzero((ends != own[target, None]).any(axis=1))
        where = np.tile(np.arange(len(k)), 2), np.append(target[k], guard[k])
        rows = sparse.csr_array((np.append(np.ones(len(k)), ends[k, 0] - ends[k, 1]), where), shape=(len(k), terms.n))
        rows.eliminate_zeros()
        none = np.full(len(k), np.inf)
        program = with_rows(program, rows, *((-none, ends[k, 0]) if is_upper else (ends[k, 0], none)))
    return pruned(program)


class Guards:
    """The rows of a game's X, as ``rows @ t <= sides``. ``planner`` has the plan's own bounds and rows."""

    def __init__(self, program: Program, planner: Outer, clock: Clock) -> None:
        outer = program.outer
        assert outer.first_stage is not None
        self._program, self._planner, self._clock, self._is_plan = program, planner, clock, outer.first_stage
        self._rows, self._sides = as_upper_limits(outer.rows, outer.row_lower, outer.row_upper)
        self._linear = not (self._rows.indices > program.terms.n).any()
        self._slopes = self._split(self._rows[:, 1 : program.terms.n + 1])
        self.ties = ties_of(program, (outer.lower, outer.upper))
        #: Which of the plan's variables the rows use.
        used = with_arguments(program.terms, np.bincount(self._rows.indices, minlength=program.terms.size) > 0)
        self.is_guard = used[1 : program.terms.n + 1][self._is_plan]
        self._reaches: dict[bytes, float] = {}

    def slopes(self, plan: Array, x: Array) -> tuple[Array, Sparse, Sparse]:
        """Each side's room, with a tolerance on the terms in x alone, and its derivatives in the plan and in x."""
        both = np.empty(len(self._is_plan))
        both[self._is_plan], both[~self._is_plan] = plan, x
        terms = self._program.terms.at(both)
        on_plan, on_x = self._slopes if self._linear else self._split(sparse.csr_array(self._rows @ terms.jacobian))
        return self._sides - self._rows @ terms.t + FEASIBLE * (abs(on_x) @ np.abs(x)), on_plan, on_x

    def closers(self, plan: Array, x: Array, moves: Sparse | None = None) -> Array:
        """The guards whose change could close a scenario: those that tighten a side which may then break."""
        room, on_plan, on_x = self.slopes(plan, x)
        if moves is not None:
            on_plan, room = sparse.csr_array(on_plan + on_x @ moves), np.where(self._can_be_filled, np.inf, room)
        row = np.repeat(np.arange(len(room)), np.diff(on_plan.indptr))
        tightening = np.maximum(on_plan.data * (1 - 2 * plan[on_plan.indices]), 0.0)
        breakable = np.bincount(row, tightening, len(room)) > room
        for i in np.flatnonzero(breakable & (np.diff(on_plan.indptr) > 1)).tolist():
            weights = on_plan[[i]].toarray()[0]
            breakable[i] = self._reach(weights) - weights @ plan > room[i]
        return np.unique(on_plan.indices[breakable[row] & (tightening > 0)])

    def sparing(self, plan: Array, x: Array) -> tuple[Sparse, Array]:
        """The matrix with ``x(p) = x + moves @ (p - plan)``, and the guards that close this scenario all the same."""
        ties, every = self.ties, np.arange(len(self.ties.rows))
        after = 1 - plan[ties.guard].astype(int)
        step = np.clip(x[ties.target], ties.lower[every, after], ties.upper[every, after]) - x[ties.target]
        spared = np.flatnonzero((step != 0) & self._can_move[ties.target])
        spared = spared[np.unique(ties.target[spared], return_index=True)[1]]
        while True:
            where = ties.target[spared], ties.guard[spared]
            moves = sparse.csr_array(((step * (2 * after - 1))[spared], where), shape=(len(x), len(plan)))
            closers = self.closers(plan, x, moves)
            if not (closing := np.isin(ties.guard[spared], closers)).any():
                return moves, closers
            spared = spared[~closing]

    def is_always_open(self, plan: Array, x: Array) -> bool:
        """Whether every plan leaves the opponent this x, or one that is no milder. ``plan`` is any of them."""
        met = (self.slopes(plan, x)[0] >= 0) | self._can_be_filled
        return bool(met.all()) and not len(self.closers(plan, x, sparse.csr_array((len(x), len(plan)))))

    def box(self, plan: Array) -> Bounds:
        """The bounds that the ties put on x."""
        outer, ties = self._program.outer, self.ties
        lower, upper = outer.lower[~self._is_plan], outer.upper[~self._is_plan]
        where = np.arange(len(ties.rows)), plan[ties.guard].astype(int)
        np.maximum.at(lower, ties.target, ties.lower[where])
        np.minimum.at(upper, ties.target, ties.upper[where])
        return lower, upper

    def _split(self, slopes: Sparse) -> tuple[Sparse, Sparse]:
        return slopes[:, np.flatnonzero(self._is_plan)], slopes[:, np.flatnonzero(~self._is_plan)]

    @cached_property
    def _in_nonlinear_term(self) -> Array:
        terms = self._program.terms
        return with_arguments(terms, np.arange(terms.size) > terms.n)[1 : terms.n + 1]

    @cached_property
    def _can_move(self) -> Array:
        """The x that leave the master linear when they follow a guard: each y that they multiply has bounds."""
        inner, n = self._program.inner, self._program.terms.n
        loose = np.maximum(-inner.lower, inner.upper) > LARGEST
        multiplies = (loose @ abs(inner.cost) + loose[inner.entry_column] @ abs(inner.entries))[1 : n + 1] > 0
        return ~(multiplies | self._in_nonlinear_term)[~self._is_plan] & (inner.curvature is None)

    @cached_property
    def _can_be_filled(self) -> Array:
        """The sides that an x may miss, since moving on to meet them never lowers Phi, as with ``sum(hit) == 5``.

        Such a side holds no plan. Each of its x harms the follower as it moves toward the side, and breaks nothing
        on the way but its ties and sides that are opposite to this one. The x are all continuous, or all integers
        with equal weights, so they cannot step over the range between those sides. They reach it, as X has a point.
        """
        (on_plan, on_x), outer = self._slopes, self._program.outer
        integer, alone = outer.integer[~self._is_plan], np.diff(on_plan.indptr) == 0
        tie = (np.diff(on_x.indptr) == 1) & (np.diff(self._rows[:, self._program.terms.n + 1 :].indptr) == 0)
        filled = np.zeros(len(self._sides), bool)
        for i in np.flatnonzero(alone & ~tie & self._linear).tolist():
            weights = on_x[[i]].toarray()[0]
            k, toward = np.flatnonzero(weights), -np.sign(weights)
            even = not integer[k].any() or (integer[k].all() and np.ptp(np.abs(weights[k])) == 0)
            if not (even and self._harms(toward)[k].all()):
                continue
            others = np.flatnonzero((scaled(on_x, columns=toward).maximum(0).sum(axis=1) > 0) & ~tie)
            ratios = on_x[others].toarray()
            opposite = np.abs(ratios - ratios[:, k[:1]] / weights[k[0]] * weights) <= ROUNDING * np.abs(ratios)
            filled[i] = alone[others].all() and opposite.all()
        return filled

    def _harms(self, direction: Array) -> Array:
        """Which x only take room from the follower and raise its costs, as they move in this direction."""
        inner, columns = self._program.inner, 1 + np.flatnonzero(~self._is_plan)
        sign = np.where(inner.lower >= 0, 1.0, np.where(inner.upper <= 0, -1.0, np.nan))
        entries = scaled(inner.entries[:, columns], sign[inner.entry_column])
        changes = [
            as_upper_limits(inner.shift[:, columns], inner.row_lower, inner.row_upper)[0],
            as_upper_limits(entries, inner.row_lower[inner.entry_row], inner.row_upper[inner.entry_row])[0],
            scaled(inner.cost[:, columns], sign),
            sparse.csr_array(inner.offset[None, columns]),
            *([] if inner.curvature is None else [inner.curvature.weight[:, columns] * np.nan]),
        ]
        change = scaled(sparse.vstack(changes, format="csr"), columns=direction)
        helps = np.bincount(change.indices, ~(change.data >= 0), len(columns)) > 0
        return ~helps & ~self._in_nonlinear_term[~self._is_plan]

    def _reach(self, weights: Array) -> float:
        """A bound on ``weights @ plan`` under the planner's own rows."""
        if weights.tobytes() not in self._reaches:
            outer, lp = self._planner, Highs(self._clock)
            matrix, low, high = outer.linear_rows()
            lp.load(-weights, (outer.lower, outer.upper), matrix.tocsc(), (low, high))
            solution = lp.solve()
            solved = solution.state is State.OPTIMAL
            self._reaches[weights.tobytes()] = float(weights @ solution.values) if solved else np.inf
        return self._reaches[weights.tobytes()]
