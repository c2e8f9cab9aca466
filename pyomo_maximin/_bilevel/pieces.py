"""Evaluate and improve bilevel points.

Choosing which of each slack and its multiplier is 0 leaves a piece of the feasible set, on which the problem is
smooth: an LP if the data is linear, and convex if only the leader's objective is not, but is concave.
A candidate is optimised over its piece, and then verified.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.best_reply import LeaderEvaluator, OptimalFace
from pyomo_maximin._bilevel.concave import ConcaveForm
from pyomo_maximin._bilevel.kkt import KKT
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._engines.highs.relaxation import has_ray
from pyomo_maximin._local.driver import iterate
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.geometry.entry import enter_from
from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import NEGLIGIBLE, ROUNDING, VERIFIED
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Status

#: In the form's units, a slack or a multiplier up to this counts as 0.
_ZERO = VERIFIED
#: A value of 0 has the rounding errors of one that is this share of its unit.
_SMALL = 1e-2
#: The most iterations on a curved piece.
_SHORT_RUN = 100


class Pieces(LeaderEvaluator):
    """The evaluator of a bilevel problem. It takes an x, or the columns of the KKT form."""

    def __init__(self, program: Program, run: Run) -> None:
        super().__init__(program, run.clock)
        self.kkt, self._run = KKT(program, run.clock), run
        #: Whether some piece has been proved to have no bound, and whether a run on one has diverged.
        self.unbounded = self.diverged = False
        self._lp: Highs | None = None
        self._runs: dict[bytes, list[tuple[Array, Array | None]]] = {}
        #: After an LP, what freeing each column would gain.
        self.gains: Array | None = None
        # The leader's choice among the replies is an LP where, with x given, the KKT form's data is linear in them.
        bent = self.kkt.program.terms.degrees(self._undecided()) > 1
        self.exact = not (bent.any() or (self.dependent & program.outer.integer).any())
        plain = not (len(self.leader.prices) or (program.terms.degrees(self._undecided()) > 1).any())
        self._face = OptimalFace(self) if plain else None

    def _undecided(self) -> Array:
        """The outer variables in which optimal replies can differ: not the copy of a y that is always curved."""
        undecided, (k, j) = self.dependent.copy(), self.leader.copies.T
        if (terms := self.program.inner.curvature) is not None:
            outer = self.program.outer
            steady = image(terms.weight, term_ranges(self.program.terms, outer.lower, outer.upper).values)[0] > 0
            undecided[k[np.isin(j, terms.column[steady])]] = False
        return undecided

    def solve(self, x: Array) -> Point:
        reply = self.follower(x)
        if not reply.solved:
            return self.unsolved(x, State.UNDEFINED if reply.state is State.UNDEFINED else State.INFEASIBLE)
        if self._face is not None and (point := self._face.best(reply)).state is not State.UNBOUNDED:
            return point
        columns = self.kkt.columns_at(reply)
        if self.exact:
            state, columns = self._best_tie(columns)
            if state is not State.OPTIMAL:
                return self.unsolved(x, State.INFEASIBLE if state is State.INFEASIBLE else State.UNDEFINED)
        elif (climbed := self.optimise(self.ties(columns), columns, hold_x=True)) is not None:
            columns = climbed
        return self.verified(columns, self.coupling) or self.unsolved(x, State.UNDEFINED)

    def _best_tie(self, columns: Array) -> tuple[State, Array]:
        """Among the optimal y and multipliers at these columns' x, the leader's best. With x held, it is an LP."""
        flat, z = self.kkt.flat, columns[self.kkt.plain]
        outer = flat.outer.only(
            np.pad(self.coupling, (0, len(flat.outer.row_lower) - len(self.coupling)), constant_values=True)
        )
        terms, lp = flat.terms.at(z), Highs(self.clock)
        if not terms.defined:  # either the leader's own terms, or an infinite slope of the follower
            allowed = self.program.terms.at(self.kkt.form.x(columns)).defined
            return State.UNDEFINED if allowed else State.INFEASIBLE, columns
        matrix, box = sparse.csc_array(outer.rows @ terms.jacobian), self.box(self.ties(columns), columns, hold_x=True)
        rest = outer.rows @ terms.t - matrix @ z
        gain, sides = terms.gradient(flat.inner.offset), (outer.row_lower - rest, outer.row_upper - rest)
        lp.load(-gain, box, matrix, sides)
        solution, best = lp.solve(), np.zeros(len(columns))
        if (state := solution.state) is State.UNBOUNDED:
            lp.change_costs(0 * gain)
            solution = lp.solve()
        if solution.state is State.OPTIMAL:
            best[self.kkt.plain] = np.clip(solution.values, *box)
            if state is State.UNBOUNDED and self.verified(best) is not None:
                ties = Formulation.of_milp(
                    gain=gain, bounds=box, matrix=matrix, sides=sides, integer=flat.outer.integer
                )
                self.unbounded |= has_ray(ties, self.clock)
        return state, best

    def objective_scale(self, point: Point | None) -> float:
        """The mean coefficient of the leader's terms that are not 0 at the point, and at least the least of all."""
        weights = np.abs(self.leader.objective[1:])
        if not weights.any():
            return 1.0
        least, used = (
            weights[weights > 0].min(),
            0 * weights if point is None else np.abs(point.terms.t[1:]) * (weights > 0),
        )
        return float(max(least, weights @ used / used.sum()) if used.any() else least)

    def near(self, solution: Array) -> Point | None:
        """The best verified point of a piece that a form's solution lies on, or next to."""
        columns = solution[: len(self.kkt.form.lower)]
        slack, multiplier = np.abs(columns[self.kkt.form.pairs.T])
        tried = set()
        for slack_is_zero in slack <= multiplier, slack <= 100 * _ZERO, multiplier > 100 * _ZERO:
            if slack_is_zero.tobytes() not in tried:
                tried.add(slack_is_zero.tobytes())
                if point := self.on_piece(slack_is_zero, columns):
                    return point
        point = self.verified(columns)
        # Where a convex term is nearly flat, a y that meets the conditions to a tolerance may be far from the reply.
        return point if point or self.program.inner.curvature is None else self.at(self.kkt.form.x(columns))

    def on_piece(self, slack_is_zero: Array, start: Array) -> Point | None:
        """The best verified point of one piece, with the start's integer values."""
        pairs = self.kkt.form.pairs
        columns = self.optimise(np.where(slack_is_zero, pairs[:, 0], pairs[:, 1]), start, is_piece=True)
        return None if columns is None else self.verified(columns)

    def reply(self, x: Array) -> Array | None:
        """The columns of some optimal reply to x. They need not meet the leader's rows."""
        point = self.follower(x)
        return self.kkt.columns_at(point) if point.solved else None

    def ties(self, columns: Array) -> Array:
        """The columns that are 0 in every optimal reply to this x: those paired with one that is not."""
        pairs = self.kkt.form.pairs
        return pairs[:, ::-1][np.abs(columns[pairs]) > _ZERO]

    def box(self, zeros: Array, start: Array, *, hold_x: bool = False) -> Bounds:
        """Bounds on the plain columns that hold these at 0, and the integer x or all x as in the start."""
        form, inner = self.kkt.form, self.program.inner
        lower, upper, x = form.lower.copy(), form.upper.copy(), form.columns["x"]
        held = x[~self.dependent] if hold_x else x[form.integer[x]]
        if hold_x and inner.curvature is not None:  # all optimal replies agree where the objective is strictly convex
            terms = self.decisions.terms.at(form.x(start))
            pinned, (k, j) = self.decisions.inner.strictly_convex(terms.t), self.leader.copies.T
            held = np.concatenate([held, self.kkt.y[pinned], x[k[pinned[j]]]])
        lower[held] = upper[held] = np.clip(
            np.where(form.integer[held], np.round(start[held]), start[held]), lower[held], upper[held]
        )
        lower[zeros] = upper[zeros] = 0.0
        return lower[self.kkt.plain], upper[self.kkt.plain]

    def optimise(
        self, zeros: Array, start: Array, *, hold_x: bool = False, is_piece: bool = False, cost: Array | None = None
    ) -> Array | None:
        """The best columns within that box. ``cost`` replaces the objective of a linear problem."""
        flat, plain = self.kkt.flat, self.kkt.plain
        lower, upper = self.box(zeros, start, hold_x=hold_x)
        columns, self.gains = np.zeros(len(start)), None
        if self._concave is not None:
            bounds = self._concave.lower.copy(), self._concave.upper.copy()
            bounds[0][plain], bounds[1][plain] = lower, upper
            solution = self._concave.solve(*bounds)
            self.unbounded |= is_piece and solution.state is State.UNBOUNDED and self._concave.has_rays
            if solution.state is not State.OPTIMAL:
                return None
            self.gains = self._concave.gains(solution)[: len(start)]
            return solution.values[: len(start)]
        if not flat.linear:
            if (z := self._climb(np.clip(start[plain], lower, upper), (lower, upper), is_piece)) is None:
                return None
            columns[plain] = z
            return columns
        matrix, gain = self._matrix, flat.inner.offset[1:]
        if self._lp is None:
            self._lp = Highs(self.clock)
            self._lp.load(-gain, (lower, upper), matrix, (flat.outer.row_lower, flat.outer.row_upper))
        self._lp.change_bounds(np.arange(len(lower)), lower, upper)
        self._lp.change_costs(-gain if cost is None else cost[plain])
        solution = self._lp.solve()
        if solution.state is State.UNBOUNDED and is_piece:
            form = self.kkt.copy("piece")
            form.lower[plain], form.upper[plain] = lower, upper
            self.unbounded |= has_ray(form, self.clock) and self.optimise(zeros, start, cost=0 * start) is not None
        if solution.state is not State.OPTIMAL:
            return None
        self.gains = np.zeros(len(start))
        columns[plain], self.gains[plain] = np.clip(solution.values, lower, upper), gain + solution.duals @ matrix
        return columns

    def _climb(self, z: Array, box: Bounds, is_piece: bool) -> Array | None:
        """The end of a local run within a box. One from where an earlier run began or ended is not repeated."""
        flat, runs = self.kkt.flat, self._runs.setdefault(np.array(box).tobytes(), [])
        for ends in runs:
            if any(end is not None and np.allclose(end, z, rtol=1e-6, atol=1e-6) for end in ends):
                return ends[1]
        outer = replace(flat.outer, lower=box[0], upper=box[1], unit=np.maximum(np.abs(z), 1.0))
        domain = Domain(replace(flat, outer=outer), self.clock)
        if (point := enter_from(domain, z)) is not None and outer.free.any():
            end = iterate(domain, point, self._run.within(_SHORT_RUN))
            if end.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            self.diverged |= is_piece and end.status is Status.UNBOUNDED
            point = point if end.point is None or end.status is Status.UNBOUNDED else end.point
        runs.append((z, None if point is None else point.x))
        return runs[-1][1]

    @cached_property
    def _concave(self) -> ConcaveForm | None:
        return ConcaveForm.of(self.kkt.form, self.clock)

    @cached_property
    def _matrix(self) -> Sparse:
        return self.kkt.flat.outer.rows[:, 1:].tocsc()

    def verified(self, columns: Array, rows: Array | bool = True) -> Point | None:
        """The point, if its y is optimal for each follower by a solve of its own, and meets those outer rows."""
        program, inner, duals = self.program, self.program.inner, self.kkt.duals(columns)
        y = np.clip(columns[self.kkt.y], inner.lower, inner.upper)
        x = self.with_reply(self.whole(self.kkt.form.x(columns)), y)
        terms = program.terms.at(x)
        if not terms.defined or not self._prices_fit(x, duals):
            return None
        point = Point(inner, x, State.OPTIMAL, terms, float(self.leader.objective @ terms.t), y, duals)
        units = np.concatenate([[1.0], program.outer.unit, np.ones(program.terms.size - len(x) - 1)])
        sizes = np.maximum(np.abs(terms.t), _SMALL * units)
        if (rows * self.domain.excess(terms) > VERIFIED * (abs(program.outer.rows) @ sizes)).any():
            return None
        gross = abs(inner.cost) @ sizes + np.abs(point.cost - inner.cost @ terms.t)
        fits = _meets_rows(point) and self._has_no_regret(point, gross) and self._multipliers_fit(point, gross)
        return point if fits else None

    def _has_no_regret(self, point: Point, gross: Array) -> bool:
        """Whether no follower pays more than at its optimum. ``gross`` is the size of the terms of each cost.

        Only a column in which the two replies differ can excuse anything, and by no more than that difference costs.
        So a penalty that both leave idle, or that both pay, excuses nothing.
        """
        inner, y, follower = point.inner, point.y, self.leader.follower
        if inner.curvature is None:
            # At a tie, a cost that cancels must not be left as a rounding error, which could make the LP unbounded.
            cost, lp = np.where(np.abs(point.cost) > 10 * ROUNDING * gross, point.cost, 0.0), Highs(self.clock)
            shift = inner.shift @ point.terms.t
            lp.load(cost, (inner.lower, inner.upper), point.matrix, (inner.row_lower - shift, inner.row_upper - shift))
            if (solution := lp.solve()).state is not State.OPTIMAL:
                return False
            best = solution.values
        else:  # the optimal y are those that agree with one in the curved columns, and cost no more at its slopes
            reply = self.follower(point.x)
            if not reply.solved or (np.abs(y - reply.y) > NEGLIGIBLE * (np.abs(y) + 1))[reply.pinned].any():
                return False
            cost, best = reply.cost, reply.y
        error = np.minimum(np.abs(y - best), VERIFIED * (np.abs(y) + np.abs(best) + _SMALL))
        if inner.curvature is not None:
            error = np.where(reply.pinned, np.abs(y - best), error)
        regret = np.bincount(follower, cost * (y - best))
        return bool(
            (np.abs(regret) <= np.bincount(follower, (1 + VERIFIED) * np.maximum(gross, np.abs(cost)) * error)).all()
        )

    def _prices_fit(self, x: Array, duals: Array) -> bool:
        """Whether each multiplier that the leader uses, now within the leader's limits on it, is still the dual."""
        program, (k, i) = self.program, self.leader.prices.T
        prices = np.bincount(k, (duals * program.row_scale * program.row_weight)[i], len(x))[k]
        return bool((np.abs(prices - x[k]) <= VERIFIED * (np.abs(prices) + program.outer.unit[k])).all())

    def _multipliers_fit(self, point: Point, gross: Array) -> bool:
        """Whether the multipliers are optimal too: each that is not 0 has its side active."""
        columns, form = self.kkt.columns_at(point), self.kkt.form
        sides, scale = self.kkt.bounds, self.kkt.form.objective_scale
        unexplained = point.reduced - scale * np.bincount(sides.owner, columns[sides.multiplier], len(point.y))
        size = (
            gross + np.abs(point.duals) @ abs(point.matrix) + _SMALL * scale + point.bends * (np.abs(point.y) + _SMALL)
        )
        gap, in_use = scale * np.abs(columns[form.pairs].prod(axis=1)).sum(), np.abs(point.y) + (point.y != 0)
        return bool((np.abs(unexplained) <= NEGLIGIBLE * size).all() and gap <= NEGLIGIBLE * (size @ in_use + scale))


def _meets_rows(point: Point) -> bool:
    """Whether y meets the inner rows, relative to their terms."""
    inner, shift = point.inner, point.inner.shift @ point.terms.t
    body, size = point.matrix @ point.y + shift, 1 + abs(point.matrix) @ np.abs(point.y) + np.abs(shift)
    return bool((np.maximum(inner.row_lower - body, body - inner.row_upper) <= VERIFIED * size).all())
