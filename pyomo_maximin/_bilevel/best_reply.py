"""The leader's value at an x: of the follower's optimal replies, the one that suits the leader best."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, row_peaks, scaled
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Leader, Program
from pyomo_maximin._program.pruning import pruned
from pyomo_maximin._program.terms import TermValues, rows_using
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, VERIFIED
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Status


class LeaderEvaluator(Evaluator):
    """What the evaluators of all bilevel problems share. Each supplies `solve` and `exact`."""

    def __init__(self, program: Program, clock: Clock) -> None:
        super().__init__(program, clock)
        assert program.leader is not None
        self.leader: Leader = program.leader
        outer, dependent = program.outer, program.leader.dependent(program.terms.n)
        #: Which outer variables stand for a y or a multiplier, and which of the leader's rows use them.
        self.dependent, self.coupling = dependent, rows_using(outer.rows, program.terms, dependent)
        held = np.clip(0.0, outer.lower, outer.upper)
        own = replace(
            outer.only(~self.coupling),
            lower=np.where(dependent, held, outer.lower),
            upper=np.where(dependent, held, outer.upper),
            integer=outer.integer & ~dependent,
        )
        self.decisions = pruned(replace(program, outer=own, leader=None))
        self.mixed = bool((own.free & ~own.integer).any())

    @cached_property
    def _own_domain(self) -> Domain:
        return Domain(self.decisions, self.clock)

    @cached_property
    def _follower(self) -> Oracle:
        return Oracle(self.decisions.terms, self.decisions.inner, self.clock)

    def follower(self, x: Array) -> Point:
        return self._follower.at(x)

    def at(self, x: Array) -> Point | None:
        return self.exactly_at(x)

    def exactly_at(self, x: Array) -> Point | None:
        x = self.whole(x)
        terms = self.decisions.terms.at(x)
        if terms.defined and self._own_domain.contains(terms, FEASIBLE) and (point := self.solve(x)).solved:
            return point
        return None

    def polish(self, point: Point, run: Run) -> Outcome:
        return Outcome(Status.LOCAL, "", point)

    def with_reply(self, x: Array, y: Array) -> Array:
        """x with its copies of y set."""
        x, (k, j) = x.copy(), self.leader.copies.T
        x[k] = (y * self.program.column_scale)[j]
        return x

    def unsolved(self, x: Array, state: State) -> Point:
        """The verdict on an x with no allowed reply, INFEASIBLE, or with none that could be decided, UNDEFINED."""
        return Point(self.program.inner, x, state, self.program.terms.at(x))


class OptimalFace:
    """The best optimal y of an LP follower, for a leader who is linear in y once x is given and uses no multiplier.

    By complementary slackness the optimal y are the feasible ones at which every side with a multiplier is active.
    So it is one more LP, over the follower's rows and the leader's.
    """

    def __init__(self, evaluator: LeaderEvaluator) -> None:
        self._evaluator, program = evaluator, evaluator.program
        self._outer, self._lp = program.outer.only(evaluator.coupling), Highs(evaluator.clock)
        k, j = evaluator.leader.copies.T
        #: The map from y to its copies.
        self._copies = sparse.csr_array((program.column_scale[j], (k, j)), (program.terms.n, len(program.inner.lower)))
        self._steady = not (len(program.inner.varying) or (self._outer.rows.indices > program.terms.n).any())
        self._rows = self._norms = self._magnitudes = np.zeros(0)

    def best(self, reply: Point) -> Point:
        """The leader's point, from the follower's own optimum. UNBOUNDED if the LP finds no best tie."""
        evaluator, program, lp = self._evaluator, self._evaluator.program, self._lp
        duals = reply.duals
        if reply.inner.curvature is not None and not (reply := self._with_curved_columns_held(reply)).solved:
            return evaluator.unsolved(reply.x, State.UNDEFINED)
        terms = program.terms.at(evaluator.with_reply(reply.x, reply.y))
        if not terms.defined:
            return evaluator.unsolved(reply.x, State.INFEASIBLE)
        if fresh := not (self._steady and lp.loaded):
            self._linearise(reply, terms)
        bounds, sides = self._face(reply, terms)
        objective = evaluator.leader.objective
        cost = -(objective[1:] if program.linear else terms.gradient(objective)) @ self._copies
        if fresh:
            lp.load(cost, bounds, sparse.vstack([reply.matrix, self._rows], format="csc"), sides)
        else:
            lp.change_bounds(np.arange(len(cost)), *bounds)
            lp.change_row_bounds(*sides)
            lp.change_costs(cost)
        solution = lp.solve()
        if solution.state is not State.OPTIMAL:
            return evaluator.unsolved(reply.x, solution.state)
        y = np.clip(solution.values, *bounds)
        follower, sizes = evaluator.leader.follower, np.abs(reply.inner.cost) @ np.abs(reply.terms.t)
        regret = np.bincount(follower, reply.cost * (y - reply.y))
        if (regret > VERIFIED * np.bincount(follower, sizes * (np.abs(y) + np.abs(reply.y)))).any():
            return evaluator.unsolved(reply.x, State.UNDEFINED)
        x = evaluator.with_reply(reply.x, y)
        terms = program.terms.at(x)
        return Point(program.inner, x, State.OPTIMAL, terms, float(objective @ terms.t), y, duals)

    def _with_curved_columns_held(self, reply: Point) -> Point:
        """An optimum of the LP that is left of a convex follower once its strictly convex columns are held.

        That LP has the same optimal y. It has multipliers even where the follower has none, as for a root at 0.
        Its sides are widened to hold the reply, which may miss them by a rounding error.
        """
        inner, body = reply.inner, reply.matrix @ reply.y + reply.inner.shift @ reply.terms.t
        lp = replace(
            inner,
            curvature=None,
            lower=np.where(reply.pinned, reply.y, inner.lower),
            upper=np.where(reply.pinned, reply.y, inner.upper),
            row_lower=np.minimum(inner.row_lower, body),
            row_upper=np.maximum(inner.row_upper, body),
        )
        return Oracle(reply.terms.terms, lp, self._evaluator.clock).at(reply.x)

    def _linearise(self, reply: Point, terms: TermValues) -> None:
        """The leader's rows on y at this x, each divided by its largest entry."""
        rows = sparse.csr_array(self._outer.rows @ terms.jacobian @ self._copies)
        self._norms = np.where(row_peaks(rows) > 0, row_peaks(rows), 1.0)
        self._rows, self._magnitudes = scaled(rows, 1 / self._norms), abs(reply.matrix)

    def _face(self, reply: Point, terms: TermValues) -> tuple[Bounds, Bounds]:
        """The bounds on y and the sides of all rows, with each side that has a multiplier made active."""
        inner, outer = reply.inner, self._outer
        reduced, duals = significant_multipliers(reply, self._magnitudes)
        shift = inner.shift @ reply.terms.t
        low, high = _activated(inner.row_lower - shift, inner.row_upper - shift, duals)
        rest = outer.rows @ terms.t / self._norms - self._rows @ reply.y
        sides = (
            np.append(low, outer.row_lower / self._norms - rest),
            np.append(high, outer.row_upper / self._norms - rest),
        )
        return _activated(inner.lower, inner.upper, reduced), sides


def significant_multipliers(point: Point, magnitudes: Sparse) -> Bounds:
    """The reduced costs and the duals, with 0 for each that is only a rounding error.

    A reduced cost is measured by its own terms, and a dual by its share in those of its row's columns. ``magnitudes``
    are those of the matrix's entries, in CSC form.
    """
    inner, duals = point.inner, np.abs(point.duals)
    terms = np.abs(inner.cost) @ np.abs(point.terms.t) + duals @ magnitudes
    noise = FEASIBLE * terms + 10 * CANCELLED * terms[point.y != 0].max(initial=0.0)
    felt = duals[magnitudes.indices] * magnitudes.data > np.repeat(noise, np.diff(magnitudes.indptr))
    counted = np.bincount(magnitudes.indices, felt, len(duals)) > 0
    return np.where(np.abs(point.reduced) > noise, point.reduced, 0.0), np.where(counted, point.duals, 0.0)


def _activated(lower: Array, upper: Array, multipliers: Array) -> Bounds:
    at_lower, at_upper = (multipliers > 0) & np.isfinite(lower), (multipliers < 0) & np.isfinite(upper)
    return np.where(at_upper, upper, lower), np.where(at_lower, lower, upper)
