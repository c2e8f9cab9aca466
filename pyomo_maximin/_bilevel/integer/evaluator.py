"""The leader's value at an x, where the follower is a MILP."""

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.best_reply import LeaderEvaluator
from pyomo_maximin._bilevel.integer.parts import Followers
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, row_peaks, scaled
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import FEASIBLE, VERIFIED
from pyomo_maximin._run.clock import Clock

#: A continuous x at 0 has the rounding errors of one that is this share of its unit.
_SMALL = 1e-2


class IntegerEvaluator(LeaderEvaluator):
    """Solves the follower for its optimal cost, and then a second MILP for the leader's best y of that cost.

    That is exact if the leader's objective and rows are linear in y once x is given.
    """

    def __init__(self, program: Program, clock: Clock) -> None:
        super().__init__(program, clock)
        self.followers = Followers(program.inner, clock)
        self.exact = not self.nonlinear_terms.any()

    def objective_scale(self, point: Point | None) -> float:
        weights = np.abs(self.leader.objective[1:])
        return float(weights[weights > 0].min()) if weights.any() else 1.0

    def follower(self, x: Array) -> Point:
        inner, terms = self.decisions.inner, self.decisions.terms.at(x)
        if not terms.defined:
            return Point(inner, x, State.UNDEFINED, terms)
        state, y = self.followers.optimum(self.program.terms.at(x).t)
        if state is not State.OPTIMAL:
            return Point(inner, x, state, terms)
        value = float(inner.offset @ terms.t + y @ (inner.cost @ terms.t))
        return Point(inner, x, state, terms, value=value, y=y, duals=np.zeros(len(inner.row_lower)))

    def solve(self, x: Array) -> Point:
        """The leader's best point at x. Unless the evaluator is `exact`, it is the better of two optimal replies."""
        reply = self.follower(x)
        if not reply.solved:
            return self.without_optimum(reply)
        own = self.verified(x, reply.y, self.coupling)
        if not self.dependent.any():
            return own or self.unsolved(x, State.UNDEFINED)
        state, y = self.best_tie(x, reply.y, self.leader.objective, self.coupling)
        best = self.verified(x, y, self.coupling) if state is State.OPTIMAL else None
        if not self.exact:
            best = max(filter(None, (best, own)), key=lambda point: point.value, default=None)
        none_allowed = self.exact and state is State.INFEASIBLE and own is None
        return best or self.unsolved(x, State.INFEASIBLE if none_allowed else State.UNDEFINED)

    def verified(self, x: Array, y: Array, rows: Array | bool = True) -> Point | None:
        """The point, if y meets the follower's rows and these outer rows, and a separate solve finds it optimal."""
        program, inner = self.program, self.program.inner
        y = self.followers.whole(y)
        x = self.with_reply(self.whole(x), y)
        terms = program.terms.at(x)
        if not terms.defined:
            return None
        value = float(self.leader.objective @ terms.t)
        point = Point(inner, x, State.OPTIMAL, terms, value=value, y=y, duals=np.zeros(len(inner.row_lower)))
        if not (_meets_inner_rows(point) and self._meets_outer_rows(point, rows)):
            return None
        state, best = self.followers.optimum(terms.t)
        return point if state is State.OPTIMAL and not self.followers.regrets(terms.t, y, best).any() else None

    def best_tie(self, x: Array, reply: Array, weights: Array, rows: Array) -> tuple[State, Array]:
        """The state and the y of the MILP

            max weights @ t  subject to the follower's rows, these outer rows, and each part's cost <= the reply's.

        A function that is not linear in y is replaced by its tangent at the reply.
        """
        inner, outer = self.program.inner, self.program.outer.only(rows)
        terms = self.program.terms.at(self.with_reply(x, reply))
        if not terms.defined:
            return State.UNDEFINED, reply
        shift = inner.shift @ terms.t
        tangents = sparse.csr_array(outer.rows @ terms.jacobian @ self.copy_map)
        without_y = outer.rows @ terms.t - tangents @ reply
        norms = np.where(row_peaks(tangents) > 0, np.minimum(row_peaks(tangents), 1.0), 1.0)
        costs = self.followers.cost_rows(self.followers.costs(terms.t)[0])
        paid = costs @ reply

        matrix = sparse.vstack([inner.matrix(terms.t), scaled(tangents, 1 / norms), costs], format="csc")
        low = np.concatenate([inner.row_lower - shift, (outer.row_lower - without_y) / norms, paid - np.inf])
        high = np.concatenate([inner.row_upper - shift, (outer.row_upper - without_y) / norms, paid])
        gain, milp = terms.gradient(weights) @ self.copy_map, Highs(self.clock)
        milp.load(-gain, (inner.lower, inner.upper), matrix, (low, high), inner.integer)
        solution = milp.solve()
        return solution.state, solution.values

    def _meets_outer_rows(self, point: Point, rows: Array | bool) -> bool:
        outer, sizes, of_x = self.program.outer, np.abs(point.terms.t), slice(1, len(point.x) + 1)
        sizes[of_x] = np.maximum(sizes[of_x], _SMALL * outer.unit * ~outer.integer)
        return not (rows * self.domain.excess(point.terms) > VERIFIED * (abs(outer.rows) @ sizes)).any()


def _meets_inner_rows(point: Point) -> bool:
    """Whether y meets the follower's rows about as closely as the follower's own solve would.

    A looser test would pass a y that the follower rejects, and that may cost less than its optimum.
    """
    inner, t = point.inner, point.terms.t
    body = point.matrix @ point.y + inner.shift @ t
    size = abs(point.matrix) @ np.abs(point.y) + abs(inner.shift) @ np.abs(t)
    return not (np.maximum(inner.row_lower - body, body - inner.row_upper) > FEASIBLE * (1.2 + 2 * size)).any()
