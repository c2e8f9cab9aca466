"""What the follower's ties can cost the leader at the answer."""

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.integer.evaluator import IntegerEvaluator
from pyomo_maximin._bilevel.integer.ties import IntegerReplies
from pyomo_maximin._bilevel.pieces import Pieces
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._run.run import Run

#: For a function that is not linear in the reply: the random starts, and the steps from vertex to vertex from each.
_STARTS, _STEPS = 12, 5
#: The most rows of the leader that are examined.
_MOST_ROWS = 50
#: A change counts if it is this share of the value, or of 1.
_MATTERS = 1e-6


def describe_ties(program: Program, run: Run, point: Point) -> tuple[float | None, str]:
    """The leader's value under the worst optimal reply, if that is lower, and a remark on the ties that matter."""
    leader, remark = program.leader, ""
    assert leader is not None
    if not leader.dependent(program.terms.n).any():
        return None, ""
    replies: _Replies | IntegerReplies
    if program.inner.integer is None:
        replies = _Replies(Pieces(program, run), point)
    else:
        replies = IntegerReplies(IntegerEvaluator(program, run.clock), point)
    worst: float | None = replies.least(leader.objective)
    if worst is not None and worst < point.value - _MATTERS * max(abs(point.value), 1.0):
        found = "" if replies.is_linear(leader.objective) else " that was found"
        remark = f" Under the worst tie of the follower{found}, the leader's value is {program.sign * worst + 0.0:.9g}."
    else:
        worst = None
    outer = program.outer
    for i in np.flatnonzero(rows_using(outer.rows, program.terms, leader.dependent(program.terms.n)))[:_MOST_ROWS]:
        row = outer.rows[[i]].toarray()[0]
        for sign, side in (1.0, outer.row_lower[i]), (-1.0, outer.row_upper[i]):
            if np.isfinite(side) and replies.least(sign * row) < sign * side - _MATTERS * max(abs(side), 1.0):
                return worst, f"{remark} Another optimal reply would break {outer.row_names[i]}."
    return worst, remark


class _Replies:
    """The polyhedron of optimal y and multipliers at the point's x, whatever the leader's rows say."""

    def __init__(self, pieces: Pieces, point: Point) -> None:
        self._pieces, self._point = pieces, point
        kkt, columns = pieces.kkt, pieces.kkt.columns_at(point)
        outer, own = kkt.flat.outer, slice(len(pieces.program.outer.row_lower), None)
        self._z = columns[kkt.plain]
        terms, (lower, upper) = kkt.flat.terms.at(self._z), pieces.box(pieces.ties(columns), columns, hold_x=True)
        assert pieces.program.leader is not None
        prices = pieces.program.leader.prices[:, 0]
        lower[prices], upper[prices] = -np.inf, np.inf  # a limit on a price is the leader's, and binds no follower
        matrix = sparse.csc_array(outer.rows[own] @ terms.jacobian)  # exact, because x is held
        body = outer.rows[own] @ terms.t
        sides = np.minimum(outer.row_lower[own] - body, 0), np.maximum(outer.row_upper[own] - body, 0)
        self._lp = Highs(pieces.clock)
        self._lp.load(0 * self._z, (np.minimum(lower - self._z, 0), np.maximum(upper - self._z, 0)), matrix, sides)

    def is_linear(self, weights: Array) -> bool:
        program = self._pieces.program
        assert program.leader is not None
        return not (program.terms.degrees(program.leader.dependent(program.terms.n))[weights != 0] > 1).any()

    def least(self, weights: Array) -> float:
        """The least ``weights @ t``: exactly if it is linear in the reply, and otherwise among the vertices met."""
        terms, point, linear = self._pieces.program.terms, self._point, self.is_linear(weights)
        unit, least = self._pieces.kkt.form.unit[1 : terms.n + 1], float(weights @ point.terms.t)
        starts = np.random.default_rng(0).normal(size=(0 if linear else _STARTS, terms.n))
        for slope in [point.terms.gradient(weights), *starts]:
            for _ in range(1 if linear else _STEPS):
                self._lp.change_costs(np.pad(slope * unit, (0, len(self._z) - terms.n)))
                solution = self._lp.solve()
                if solution.state is State.UNBOUNDED and linear:
                    return -np.inf
                if (
                    solution.state is not State.OPTIMAL
                    or not (there := terms.at(point.x + unit * solution.values[: terms.n])).defined
                ):
                    break
                least, slope = min(least, float(weights @ there.t)), there.gradient(weights)
        return least
