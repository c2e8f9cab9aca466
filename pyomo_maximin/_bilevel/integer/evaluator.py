"""The leader's value at an x, where the follower is a MILP."""

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.best_reply import LeaderEvaluator
from pyomo_maximin._bilevel.integer.parts import Followers
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, row_peaks, scaled
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.terms import TermValues
from pyomo_maximin._program.tolerances import FEASIBLE, VERIFIED
from pyomo_maximin._run.clock import Clock


class IntegerEvaluator(LeaderEvaluator):
    """Solves the follower for its optimal cost, and then a second MILP for the leader's best y of that cost."""

    def __init__(self, program: Program, clock: Clock) -> None:
        super().__init__(program, clock)
        self.followers = Followers(program.inner, clock)
        self.exact = not (program.terms.degrees(self.dependent) > 1).any()
        width, (k, j) = len(program.inner.lower), self.leader.copies.T
        #: The map from y to its copies.
        self._copies = sparse.csr_array((program.column_scale[j], (k, j)), (program.terms.n, width))

    def objective_scale(self, point: Point | None) -> float:
        weights = np.abs(self.leader.objective[1:])
        return float(weights[weights > 0].min()) if weights.any() else 1.0

    def follower(self, x: Array) -> Point:
        inner, terms = self.decisions.inner, self.decisions.terms.at(x)
        state, y = self._optimum(self.program.terms.at(x)) if terms.defined else (State.UNDEFINED, x)
        if state is not State.OPTIMAL:
            return Point(inner, x, state, terms)
        value = float(inner.offset @ terms.t + y @ (inner.cost @ terms.t))
        return Point(inner, x, state, terms, value, y, np.zeros(len(inner.row_lower)))

    def solve(self, x: Array) -> Point:
        reply = self.follower(x)
        if not reply.solved:
            return self.unsolved(x, State.UNDEFINED if reply.state is State.UNDEFINED else State.INFEASIBLE)
        own = self.verified(x, reply.y, self.coupling)
        if not self.dependent.any():
            return own or self.unsolved(x, State.UNDEFINED)
        state, y = self.best_tie(x, reply.y, self.leader.objective, self.coupling)
        best = self.verified(x, y, self.coupling) if state is State.OPTIMAL else None
        if not self.exact:
            best = max(filter(None, (best, own)), key=lambda point: point.value, default=None)
        none = self.exact and state is State.INFEASIBLE and own is None
        return best or self.unsolved(x, State.INFEASIBLE if none else State.UNDEFINED)

    def verified(self, x: Array, y: Array, rows: Array | bool = True) -> Point | None:
        """The point, if y meets those outer rows, and is optimal for each part by a solve of its own."""
        program, inner = self.program, self.program.inner
        y = self.followers.whole(y)
        x = self.with_reply(self.whole(x), y)
        terms = program.terms.at(x)
        if not terms.defined:
            return None
        value = float(self.leader.objective @ terms.t)
        point = Point(inner, x, State.OPTIMAL, terms, value, y, np.zeros(len(inner.row_lower)))
        if not self._meets_rows(point, rows):
            return None
        state, best = self._optimum(terms)
        return point if state is State.OPTIMAL and not self.followers.regrets(terms.t, y, best).any() else None

    def best_tie(self, x: Array, reply: Array, weights: Array, rows: Array) -> tuple[State, Array]:
        """The y that maximises ``weights @ t`` among those that cost no more than the reply and meet these outer rows.

        A function that is not linear in y is replaced by its tangent at the reply.
        """
        program, inner = self.program, self.program.inner
        terms = program.terms.at(self.with_reply(x, reply))
        if not terms.defined:
            return State.UNDEFINED, reply
        outer, shift, costs = (
            program.outer.only(rows),
            inner.shift @ terms.t,
            self.followers.cost_rows(self.followers.costs(terms.t)[0]),
        )
        tangents = sparse.csr_array(outer.rows @ terms.jacobian @ self._copies)
        rest = outer.rows @ terms.t - tangents @ reply
        norms = np.where(row_peaks(tangents) > 0, np.minimum(row_peaks(tangents), 1.0), 1.0)
        matrix = sparse.vstack([inner.matrix(terms.t), scaled(tangents, 1 / norms), costs], format="csc")
        low = np.concatenate([inner.row_lower - shift, (outer.row_lower - rest) / norms, costs @ reply - np.inf])
        high = np.concatenate([inner.row_upper - shift, (outer.row_upper - rest) / norms, costs @ reply])
        gain, milp = terms.gradient(weights) @ self._copies, Highs(self.clock)
        milp.load(-gain, (inner.lower, inner.upper), matrix, (low, high), inner.integer)
        solution = milp.solve()
        return solution.state, solution.values

    def _optimum(self, terms: TermValues) -> tuple[State, Array]:
        return self.followers.joined(self.followers.replies(terms.t))

    def _meets_rows(self, point: Point, rows: Array | bool) -> bool:
        inner, outer, t = point.inner, self.program.outer, point.terms.t
        body = point.matrix @ point.y + inner.shift @ t
        size = 0.1 + abs(point.matrix) @ np.abs(point.y) + abs(inner.shift) @ np.abs(t)
        if (np.maximum(inner.row_lower - body, body - inner.row_upper) > 2 * FEASIBLE * size + FEASIBLE).any():
            return False
        sizes, own = np.abs(t), slice(1, len(point.x) + 1)
        sizes[own] = np.maximum(sizes[own], 0.01 * outer.unit * ~outer.integer)
        return not (rows * self.domain.excess(point.terms) > VERIFIED * (abs(outer.rows) @ sizes)).any()
