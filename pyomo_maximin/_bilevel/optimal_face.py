"""The leader's best among a continuous follower's optimal y at one x, by one more LP.

Theorem. Take any optimal multipliers of an LP. By complementary slackness its optimal y are the feasible ones at which
every side with a nonzero multiplier is active. If (1) the leader uses no multiplier, and (2) its objective and rows are
linear in y once x is given, then its best y solves an LP over that face and its coupling rows.

A convex follower's optimal y agree in the columns in which its objective is strictly convex. With those held it is an
LP, and condition 2 concerns only the other columns.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.best_reply import LeaderEvaluator
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, row_peaks, scaled
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.terms import TermValues
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, VERIFIED


class OptimalFace:
    """The theorem's LP, kept warm from one x to the next. The caller checks conditions 1 and 2."""

    def __init__(self, evaluator: LeaderEvaluator) -> None:
        program = evaluator.program
        self._evaluator = evaluator
        self._coupling = program.outer.only(evaluator.coupling)
        self._lp = Highs(evaluator.clock)
        #: Whether the LP's matrix is the same at every x.
        self._constant = not (len(program.inner.varying) or (self._coupling.rows.indices > program.terms.n).any())
        #: The coupling rows on y, each divided by its norm, and the sizes of the follower's entries.
        self._rows = self._norms = self._magnitudes = np.zeros(0)

    def best(self, reply: Point) -> Point:
        """The leader's point, given the follower's own optimum. It is UNBOUNDED if the LP is."""
        evaluator, program = self._evaluator, self._evaluator.program
        linear = reply if reply.inner.curvature is None else self._with_curved_columns_held(reply)
        if not linear.solved:
            return evaluator.unsolved(reply.x, State.UNDEFINED)
        terms = program.terms.at(evaluator.with_reply(reply.x, linear.y))
        if not terms.defined:
            return evaluator.unsolved(reply.x, State.INFEASIBLE)
        bounds = self._load(linear, terms)
        solution = self._lp.solve()
        if solution.state is not State.OPTIMAL:
            return evaluator.unsolved(reply.x, solution.state)
        y = np.clip(solution.values, *bounds)
        if self._costs_more(y, linear):
            return evaluator.unsolved(reply.x, State.UNDEFINED)
        x = evaluator.with_reply(reply.x, y)
        terms = program.terms.at(x)
        value = float(evaluator.leader.objective @ terms.t)
        return Point(program.inner, x, State.OPTIMAL, terms, value=value, y=y, duals=reply.duals)

    def _with_curved_columns_held(self, reply: Point) -> Point:
        """An optimum of the LP that is left of a convex follower once its strictly convex columns are held.

        That LP has multipliers even where the follower has none, as for a root at 0. Its sides are widened to hold the
        reply, which may miss them by a rounding error.
        """
        inner = reply.inner
        body = reply.matrix @ reply.y + inner.shift @ reply.terms.t
        lp = replace(
            inner,
            curvature=None,
            lower=np.where(reply.pinned, reply.y, inner.lower),
            upper=np.where(reply.pinned, reply.y, inner.upper),
            row_lower=np.minimum(inner.row_lower, body),
            row_upper=np.maximum(inner.row_upper, body),
        )
        return Oracle(reply.terms.terms, lp, self._evaluator.clock).at(reply.x)

    def _load(self, reply: Point, terms: TermValues) -> Bounds:
        """Give HiGHS the LP at the reply's x, and return its bounds on y."""
        evaluator, lp = self._evaluator, self._lp
        if reload := not (self._constant and lp.loaded):
            rows = sparse.csr_array(self._coupling.rows @ terms.jacobian @ evaluator.copy_map)
            self._norms = np.where(row_peaks(rows) > 0, row_peaks(rows), 1.0)
            self._rows = scaled(rows, 1 / self._norms)
            self._magnitudes = abs(reply.matrix)
        bounds, sides = self._face(reply, terms)
        objective = evaluator.leader.objective
        cost = -(objective[1:] if evaluator.program.linear else terms.gradient(objective)) @ evaluator.copy_map
        if reload:
            lp.load(cost, bounds, sparse.vstack([reply.matrix, self._rows], format="csc"), sides)
        else:
            lp.change_bounds(np.arange(len(cost)), *bounds)
            lp.change_row_bounds(*sides)
            lp.change_costs(cost)
        return bounds

    def _face(self, reply: Point, terms: TermValues) -> tuple[Bounds, Bounds]:
        """The face's bounds on y, and the sides of the follower's rows followed by those of the coupling rows."""
        inner, coupling = reply.inner, self._coupling
        reduced, duals = _significant_multipliers(reply, self._magnitudes)
        shift = inner.shift @ reply.terms.t
        low, high = _activated(inner.row_lower - shift, inner.row_upper - shift, duals)
        without_y = coupling.rows @ terms.t / self._norms - self._rows @ reply.y
        low = np.append(low, coupling.row_lower / self._norms - without_y)
        high = np.append(high, coupling.row_upper / self._norms - without_y)
        return _activated(inner.lower, inner.upper, reduced), (low, high)

    def _costs_more(self, y: Array, reply: Point) -> bool:
        """Whether some follower pays more at y than at its optimum, as when a small multiplier was taken for 0."""
        follower = self._evaluator.leader.follower
        sizes = np.abs(reply.inner.cost) @ np.abs(reply.terms.t)
        regret = np.bincount(follower, reply.cost * (y - reply.y))
        return bool((regret > VERIFIED * np.bincount(follower, sizes * (np.abs(y) + np.abs(reply.y)))).any())


def _significant_multipliers(point: Point, magnitudes: Sparse) -> tuple[Array, Array]:
    """The reduced costs and the duals, with 0 for each that is only a rounding error.

    The noise in column j is relative to its terms, |c[j]| + sum over i of |A[i, j] dual[i]|. A reduced cost counts if
    it is above that noise, and a dual if its term is in some column. ``magnitudes`` is |A|, in CSC form.
    """
    duals = np.abs(point.duals)
    terms = np.abs(point.inner.cost) @ np.abs(point.terms.t) + duals @ magnitudes
    noise = FEASIBLE * terms + 10 * CANCELLED * terms[point.y != 0].max(initial=0.0)
    above_noise = duals[magnitudes.indices] * magnitudes.data > np.repeat(noise, np.diff(magnitudes.indptr))
    counts = np.bincount(magnitudes.indices, above_noise, len(duals)) > 0
    return np.where(np.abs(point.reduced) > noise, point.reduced, 0.0), np.where(counts, point.duals, 0.0)


def _activated(lower: Array, upper: Array, multipliers: Array) -> Bounds:
    """The intervals, each closed to its lower end if its multiplier is positive, and to its upper end if negative."""
    at_lower = (multipliers > 0) & np.isfinite(lower)
    at_upper = (multipliers < 0) & np.isfinite(upper)
    return np.where(at_upper, upper, lower), np.where(at_lower, lower, upper)
