"""Evaluate and improve the points of a bilevel problem whose follower is an LP or is convex.

Choosing which of each slack and its multiplier is 0 leaves a *piece* of the feasible set, on which the problem is
smooth: an LP if the data is linear, and convex if only the leader's objective is not, but is concave.
A candidate is optimised over its piece, and then verified. ``columns`` are always those of the KKT form.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.best_reply import LeaderEvaluator
from pyomo_maximin._bilevel.concave import ConcaveForm
from pyomo_maximin._bilevel.kkt import KKT
from pyomo_maximin._bilevel.optimal_face import OptimalFace
from pyomo_maximin._bilevel.verification import verified_point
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
from pyomo_maximin._program.tolerances import INTEGRAL, VERIFIED
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Status

#: In the form's units, a slack or a multiplier up to this counts as 0: in a reply, and in an engine's solution.
_ZERO, _ENGINE_ZERO = VERIFIED, INTEGRAL
#: The most iterations on a curved piece.
_SHORT_RUN = 100
#: Two starts on a curved piece are the same if they are this close.
_SAME_START = 1e-6


class Pieces(LeaderEvaluator):
    """The evaluator of a bilevel problem. It takes an x, or the columns of the KKT form."""

    def __init__(self, program: Program, run: Run) -> None:
        super().__init__(program, run.clock)
        self.kkt = KKT(program, run.clock)
        #: Whether the leader has been proved to gain without limit, and whether a run on a piece has diverged.
        self.unbounded = self.diverged = False
        #: After `optimise` on a linear or convex piece, what raising each column would gain, per unit.
        self.gains: Array | None = None
        self._run = run
        self._lp: Highs | None = None
        #: For each box, the start and the end of each local run in it.
        self._runs: dict[bytes, list[tuple[Array, Array | None]]] = {}
        # The leader's choice among the replies is an LP where, with x given, the KKT form's data is linear in them.
        varying = self._varying_among_replies()
        linear_in_replies = (self.kkt.program.terms.degrees(varying) <= 1).all()
        self.exact = bool(linear_in_replies and not (self.dependent & program.outer.integer).any())
        face_applies = not len(self.leader.prices) and (program.terms.degrees(varying) <= 1).all()
        self._face = OptimalFace(self) if face_applies else None

    def _varying_among_replies(self) -> Array:
        """The outer variables in which optimal replies can differ: not the copy of a y that is always curved."""
        varying, (copy, column) = self.dependent.copy(), self.leader.copies.T
        if (convex := self.program.inner.curvature) is not None:
            outer = self.program.outer
            least_weights = image(convex.weight, term_ranges(self.program.terms, outer.lower, outer.upper).values)[0]
            varying[copy[np.isin(column, convex.column[least_weights > 0])]] = False
        return varying

    def solve(self, x: Array) -> Point:
        """The leader's best point at x. Unless the evaluator is `exact`, it is the best that a local run finds."""
        reply = self.follower(x)
        if not reply.solved:
            return self.without_optimum(reply)
        if self._face is not None and (point := self._face.best(reply)).state is not State.UNBOUNDED:
            return point
        columns = self.kkt.columns_at(reply)
        if self.exact:
            state, columns = self._best_tie(columns)
            if state is not State.OPTIMAL:
                return self.unsolved(x, State.INFEASIBLE if state is State.INFEASIBLE else State.UNDEFINED)
        elif (climbed := self.optimise(self.zeros_of_ties(columns), columns, hold_x=True)) is not None:
            columns = climbed
        return verified_point(self, self.kkt, columns, self.coupling) or self.unsolved(x, State.UNDEFINED)

    def _best_tie(self, columns: Array) -> tuple[State, Array]:
        """The leader's best among the optimal y and multipliers at these columns' x, by an LP, and that LP's state.

        With x held, the tangents of the optimality conditions and of the coupling rows are exact. A ray of the LP from
        a verified point sets `unbounded`.
        """
        flat, start = self.kkt.flat, columns[self.kkt.plain]
        terms = flat.terms.at(start)
        if not terms.defined:  # either the leader's own terms, or an infinite slope of the follower
            allowed = self.program.terms.at(self.kkt.form.x(columns)).defined
            return State.UNDEFINED if allowed else State.INFEASIBLE, columns
        conditions = np.ones(len(flat.outer.row_lower) - len(self.coupling), bool)
        rows = flat.outer.only(np.append(self.coupling, conditions))
        matrix = sparse.csc_array(rows.rows @ terms.jacobian)
        constants = rows.rows @ terms.t - matrix @ start
        sides = rows.row_lower - constants, rows.row_upper - constants
        box = self.box(self.zeros_of_ties(columns), columns, hold_x=True)
        gain, lp = terms.gradient(flat.inner.offset), Highs(self.clock)
        lp.load(-gain, box, matrix, sides)
        solution = lp.solve()
        if (state := solution.state) is State.UNBOUNDED:
            lp.change_costs(0 * gain)
            solution = lp.solve()
        if solution.state is not State.OPTIMAL:
            return state, columns
        best = self.kkt.from_plain(np.clip(solution.values, *box))
        if state is State.UNBOUNDED and verified_point(self, self.kkt, best) is not None:
            ties = Formulation.of_milp(gain=gain, bounds=box, matrix=matrix, sides=sides, integer=flat.outer.integer)
            self.unbounded |= has_ray(ties, self.clock)
        return state, best

    def objective_scale(self, point: Point | None) -> float:
        """The mean of the leader's coefficients, weighted by their terms at the point, or else the least of them."""
        weights = np.abs(self.leader.objective[1:])
        if not weights.any():
            return 1.0
        least = float(weights[weights > 0].min())
        if point is None or not (used := np.abs(point.terms.t[1:]) * (weights > 0)).any():
            return least
        return max(least, float(weights @ used / used.sum()))

    def near(self, solution: Array) -> Point | None:
        """The best verified point of a piece that a form's solution lies on, or next to."""
        columns = solution[: len(self.kkt.form.lower)]
        slack, multiplier = np.abs(columns[self.kkt.form.pairs.T])
        tried = set()
        for slack_is_zero in slack <= multiplier, slack <= _ENGINE_ZERO, multiplier > _ENGINE_ZERO:
            if slack_is_zero.tobytes() not in tried:
                tried.add(slack_is_zero.tobytes())
                if point := self.on_piece(slack_is_zero, columns):
                    return point
        point = verified_point(self, self.kkt, columns)
        # Where a convex term is nearly flat, a y that meets the conditions to a tolerance may be far from the reply.
        return point if point or self.program.inner.curvature is None else self.at(self.kkt.form.x(columns))

    def on_piece(self, slack_is_zero: Array, start: Array) -> Point | None:
        """The best verified point of one piece, with the start's integer values."""
        slack, multiplier = self.kkt.form.pairs.T
        columns = self.optimise(np.where(slack_is_zero, slack, multiplier), start, is_piece=True)
        return None if columns is None else verified_point(self, self.kkt, columns)

    def reply(self, x: Array) -> Array | None:
        """The columns of some optimal reply to x. They need not meet the leader's rows."""
        point = self.follower(x)
        return self.kkt.columns_at(point) if point.solved else None

    def zeros_of_ties(self, reply: Array) -> Array:
        """The columns that are 0 in every optimal reply to the same x: those whose partner is not 0 in this one."""
        pairs = self.kkt.form.pairs
        return pairs[:, ::-1][np.abs(reply[pairs]) > _ZERO]

    def box(self, zeros: Array, start: Array, *, hold_x: bool = False) -> Bounds:
        """Bounds on the plain columns that hold ``zeros`` at 0, and the integer x, or all x, as in the start."""
        form = self.kkt.form
        lower, upper, x = form.lower.copy(), form.upper.copy(), form.columns["x"]
        held = x[~self.dependent] if hold_x else x[form.integer[x]]
        if hold_x and self.program.inner.curvature is not None:
            # All optimal replies agree where the objective is strictly convex.
            pinned = self.decisions.inner.strictly_convex(self.decisions.terms.at(form.x(start)).t)
            copy, column = self.leader.copies.T
            held = np.concatenate([held, self.kkt.y[pinned], x[copy[pinned[column]]]])
        values = np.where(form.integer[held], np.round(start[held]), start[held])
        lower[held] = upper[held] = np.clip(values, lower[held], upper[held])
        lower[zeros] = upper[zeros] = 0.0
        return lower[self.kkt.plain], upper[self.kkt.plain]

    def optimise(
        self, zeros: Array, start: Array, *, hold_x: bool = False, is_piece: bool = False, cost: Array | None = None
    ) -> Array | None:
        """The best columns within that `box`, with the pairs dropped, or None if none were found.

        ``is_piece`` says that ``zeros`` holds one column of every pair, so that a ray is one of the bilevel problem.
        ``cost`` replaces the objective of a linear problem.
        """
        box = self.box(zeros, start, hold_x=hold_x)
        self.gains = None
        if self._concave is not None:
            return self._maximise_concave(self._concave, box, is_piece)
        if self.kkt.flat.linear:
            return self._solve_lp(box, is_piece, cost)
        end = self._climb(np.clip(start[self.kkt.plain], *box), box, is_piece)
        return None if end is None else self.kkt.from_plain(end)

    def _maximise_concave(self, concave: ConcaveForm, box: Bounds, is_piece: bool) -> Array | None:
        lower, upper = concave.lower.copy(), concave.upper.copy()
        lower[self.kkt.plain], upper[self.kkt.plain] = box
        solution = concave.solve(lower, upper)
        self.unbounded |= is_piece and solution.state is State.UNBOUNDED and concave.has_rays
        if solution.state is not State.OPTIMAL:
            return None
        width = len(self.kkt.form.lower)
        self.gains = concave.gains(solution)[:width]
        return solution.values[:width]

    def _solve_lp(self, box: Bounds, is_piece: bool, cost: Array | None) -> Array | None:
        kkt, flat = self.kkt, self.kkt.flat
        gain = flat.inner.offset[1:]
        if self._lp is None:
            self._lp = Highs(self.clock)
            self._lp.load(-gain, box, self._matrix, (flat.outer.row_lower, flat.outer.row_upper))
        self._lp.change_bounds(np.arange(len(gain)), *box)
        self._lp.change_costs(-gain if cost is None else cost[kkt.plain])
        solution = self._lp.solve()
        if solution.state is State.UNBOUNDED and is_piece:  # confirmed by a ray and a feasible point
            piece = kkt.form.copy("piece")
            piece.lower[kkt.plain], piece.upper[kkt.plain] = box
            self.unbounded |= has_ray(piece, self.clock) and self._solve_lp(box, False, 0 * piece.gain) is not None
        if solution.state is not State.OPTIMAL:
            return None
        self.gains = kkt.from_plain(gain + solution.duals @ self._matrix)
        return kkt.from_plain(np.clip(solution.values, *box))

    def _climb(self, start: Array, box: Bounds, is_piece: bool) -> Array | None:
        """The end of a local run in the plain columns. One from where an earlier run began or ended is not repeated."""
        flat, runs = self.kkt.flat, self._runs.setdefault(np.array(box).tobytes(), [])
        for first, last in runs:
            if any(met is not None and np.allclose(met, start, _SAME_START, _SAME_START) for met in (first, last)):
                return last
        outer = replace(flat.outer, lower=box[0], upper=box[1], unit=np.maximum(np.abs(start), 1.0))
        domain = Domain(replace(flat, outer=outer), self.clock)
        if (point := enter_from(domain, start)) is not None and outer.free.any():
            end = iterate(domain, point, self._run.within(_SHORT_RUN))
            if end.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            self.diverged |= is_piece and end.status is Status.UNBOUNDED
            point = point if end.point is None or end.status is Status.UNBOUNDED else end.point
        runs.append((start, None if point is None else point.x))
        return runs[-1][1]

    @cached_property
    def _concave(self) -> ConcaveForm | None:
        return ConcaveForm.of(self.kkt.form, self.clock)

    @cached_property
    def _matrix(self) -> Sparse:
        return self.kkt.flat.outer.rows[:, 1:].tocsc()
