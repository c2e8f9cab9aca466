"""How the plan limits x: which guards close a scenario, and which only spare one of its targets.

A guard is a binary of the plan in a row of X. Those rows are linear in the plan, and must leave some x for every plan
that is allowed. An x that is *open* to one plan, which means that it lies in that plan's X, need not be open to
another. Its *closers* are guards such that it stays open to every allowed plan that leaves them as they are.

Let a tie (see `ties`) join one x to one guard. When that guard changes, the scenario can *spare* that target: move it
into the range that is left, and keep the other x. This x(p) is affine in the plan. It bounds the worst case of each
plan for which it lies in X, or is no worse for the planner than a point that does. Any guard for which that is in
doubt closes the scenario instead.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, as_upper_limits, entry_rows, scaled
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Outer, Program
from pyomo_maximin._program.pruning import with_arguments
from pyomo_maximin._program.tolerances import FEASIBLE, LARGEST, ROUNDING
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._two_stage.ties import ties_of
from pyomo_maximin._two_stage.variables import join


class Sides(NamedTuple):
    """X's sides at a plan and an x: how far each is from breaking, and its body's derivatives."""

    room: Array
    on_plan: Sparse
    on_x: Sparse


class Guards:
    """The rows of a game's X, as sides ``rows @ t <= limits``. ``planner`` has the plan's own bounds and rows."""

    def __init__(self, program: Program, planner: Outer, clock: Clock) -> None:
        outer, n = program.outer, program.terms.n
        assert outer.first_stage is not None
        self._program, self._planner, self._clock = program, planner, clock
        self._is_plan = outer.first_stage
        self._rows, self._limits = as_upper_limits(outer.rows, outer.row_lower, outer.row_upper)
        self._linear = not (self._rows.indices > n).any()
        self._linear_parts = self._split(self._rows[:, 1 : n + 1])
        self.ties = ties_of(program, (outer.lower, outer.upper))
        used = with_arguments(program.terms, np.bincount(self._rows.indices, minlength=program.terms.size) > 0)
        #: Which of the plan's variables the rows use.
        self.is_guard = used[1 : n + 1][self._is_plan]
        self._maxima: dict[bytes, float] = {}

    def sides(self, plan: Array, x: Array) -> Sides:
        """Evaluate the sides. The room includes a tolerance on the terms in x alone, so that no big-M widens it."""
        terms = self._program.terms.at(join(self._is_plan, plan, x))
        on_plan, on_x = (
            self._linear_parts if self._linear else self._split(sparse.csr_array(self._rows @ terms.jacobian))
        )
        return Sides(self._limits - self._rows @ terms.t + FEASIBLE * (abs(on_x) @ np.abs(x)), on_plan, on_x)

    def is_open(self, plan: Array, x: Array) -> bool:
        """Whether x meets X's rows at this plan."""
        return bool((self.sides(plan, x).room >= 0).all())

    def closers(self, plan: Array, x: Array, moves: Sparse | None = None) -> Array:
        """The closers of an x that is open to this plan: the guards that tighten a side which may then break.

        A side may break if the guards that tighten it can together take more than its room, under the planner's own
        rows. With ``moves`` the scenario is ``x + moves @ (p - plan)``, and may miss the sides that can be filled.
        """
        room, on_plan, on_x = self.sides(plan, x)
        if moves is not None:
            on_plan = sparse.csr_array(on_plan + on_x @ moves)
            room = np.where(self._can_be_filled, np.inf, room)
        side, guard = entry_rows(on_plan), on_plan.indices
        tightening = np.maximum(on_plan.data * (1 - 2 * plan[guard]), 0.0)  # a guard can only change by 1 - 2 p
        breakable = np.bincount(side, tightening, len(room)) > room
        for i in np.flatnonzero(breakable & (np.diff(on_plan.indptr) > 1)).tolist():
            weights = on_plan[[i]].toarray()[0]
            breakable[i] = self._maximum(weights) - weights @ plan > room[i]
        return np.unique(guard[breakable[side] & (tightening > 0)])

    def sparing(self, plan: Array, x: Array) -> tuple[Sparse, Array]:
        """The matrix with ``x(p) = x + moves @ (p - plan)``, and the guards that close this scenario all the same.

        Each target follows at most one tie, and none follows a guard that is a closer.
        """
        ties, every = self.ties, np.arange(len(self.ties.rows))
        changed = 1 - plan[ties.guard].astype(int)
        step = np.clip(x[ties.target], ties.lower[every, changed], ties.upper[every, changed]) - x[ties.target]
        slope = step * (2 * changed - 1)
        followed = np.flatnonzero((step != 0) & self._can_move[ties.target])
        followed = followed[np.unique(ties.target[followed], return_index=True)[1]]
        while True:
            places = ties.target[followed], ties.guard[followed]
            moves = sparse.csr_array((slope[followed], places), shape=(len(x), len(plan)))
            closers = self.closers(plan, x, moves)
            if not (closing := np.isin(ties.guard[followed], closers)).any():
                return moves, closers
            followed = followed[~closing]

    def is_always_open(self, plan: Array, x: Array) -> bool:
        """Whether every plan leaves the opponent this x, or one that is no milder. ``plan`` is any of them."""
        met = (self.sides(plan, x).room >= 0) | self._can_be_filled
        return bool(met.all()) and not len(self.closers(plan, x, sparse.csr_array((len(x), len(plan)))))

    def box(self, plan: Array) -> Bounds:
        """The bounds that the ties put on x at this plan."""
        outer, ties = self._program.outer, self.ties
        lower, upper = outer.lower[~self._is_plan], outer.upper[~self._is_plan]
        in_force = np.arange(len(ties.rows)), plan[ties.guard].astype(int)
        np.maximum.at(lower, ties.target, ties.lower[in_force])
        np.minimum.at(upper, ties.target, ties.upper[in_force])
        return lower, upper

    def _split(self, slopes: Sparse) -> tuple[Sparse, Sparse]:
        """The columns of the plan, and those of x."""
        return slopes[:, np.flatnonzero(self._is_plan)], slopes[:, np.flatnonzero(~self._is_plan)]

    @cached_property
    def _in_nonlinear_term(self) -> Array:
        """Which x are in some nonlinear term."""
        terms = self._program.terms
        return with_arguments(terms, np.arange(terms.size) > terms.n)[1 : terms.n + 1][~self._is_plan]

    @cached_property
    def _can_move(self) -> Array:
        """The x that leave the master linear when they follow a guard: each y that they multiply has bounds."""
        inner, n = self._program.inner, self._program.terms.n
        loose = np.maximum(-inner.lower, inner.upper) > LARGEST
        multiplies_loose = (loose @ abs(inner.cost) + loose[inner.entry_column] @ abs(inner.entries))[1 : n + 1] > 0
        return ~multiplies_loose[~self._is_plan] & ~self._in_nonlinear_term & (inner.curvature is None)

    @cached_property
    def _can_be_filled(self) -> Array:
        """The sides that an x may miss, since moving on to meet them never lowers Phi, as with ``sum(hit) >= 5``.

        X's rows must be linear, and the side must hold several x and no guard. Move its x toward it, within the range
        that their bounds and single-x sides leave. They reach it, because X has a point. That point lies in X and is
        no milder, if:

        1. each of those x only harms the follower on its way;
        2. any other side that the move tightens is opposite to this one, and holds no guard;
        3. the x are all continuous, or all integers with equal weights, and so cannot step over the range between.
        """
        on_plan, on_x = self._linear_parts
        filled = np.zeros(len(self._limits), bool)
        if not self._linear:
            return filled
        integer = self._program.outer.integer[~self._is_plan]
        unguarded, single = np.diff(on_plan.indptr) == 0, np.diff(on_x.indptr) == 1
        for i in np.flatnonzero(unguarded & ~single).tolist():
            weights = on_x[[i]].toarray()[0]
            k, toward = np.flatnonzero(weights), -np.sign(weights)
            even_steps = not integer[k].any() or (integer[k].all() and np.ptp(np.abs(weights[k])) == 0)
            if not (even_steps and self._only_harms(toward)[k].all()):
                continue
            tightened = np.flatnonzero((scaled(on_x, columns=toward).maximum(0).sum(axis=1) > 0) & ~single)
            others = on_x[tightened].toarray()
            multiples = others[:, k[:1]] / weights[k[0]] * weights
            filled[i] = unguarded[tightened].all() and (np.abs(others - multiples) <= ROUNDING * np.abs(others)).all()
        return filled

    def _only_harms(self, direction: Array) -> Array:
        """Which x, as they move in this direction, only tighten the follower's rows and raise its cost, at every y."""
        inner, columns = self._program.inner, 1 + np.flatnonzero(~self._is_plan)
        # NaN stands for a change of unknown sign.
        sign_of_y = np.where(inner.lower >= 0, 1.0, np.where(inner.upper <= 0, -1.0, np.nan))
        entries = scaled(inner.entries[:, columns], sign_of_y[inner.entry_column])
        harms = [
            as_upper_limits(inner.shift[:, columns], inner.row_lower, inner.row_upper)[0],
            as_upper_limits(entries, inner.row_lower[inner.entry_row], inner.row_upper[inner.entry_row])[0],
            scaled(inner.cost[:, columns], sign_of_y),
            sparse.csr_array(inner.offset[None, columns]),
            *([] if inner.curvature is None else [inner.curvature.weight[:, columns] * np.nan]),
        ]
        harm = scaled(sparse.vstack(harms, format="csr"), columns=direction)
        may_help = np.bincount(harm.indices, ~(harm.data >= 0), len(columns)) > 0
        return ~may_help & ~self._in_nonlinear_term

    def _maximum(self, weights: Array) -> float:
        """An upper bound on ``weights @ plan``, from the LP relaxation of the planner's own linear rows."""
        if (key := weights.tobytes()) not in self._maxima:
            outer, lp = self._planner, Highs(self._clock)
            matrix, low, high = outer.linear_rows()
            lp.load(-weights, (outer.lower, outer.upper), matrix.tocsc(), (low, high))
            solution = lp.solve()
            self._maxima[key] = float(weights @ solution.values) if solution.state is State.OPTIMAL else np.inf
        return self._maxima[key]
