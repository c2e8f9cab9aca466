"""What the follower's ties can cost the leader at the answer: its worst value, and a row that another reply breaks."""

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.integer.evaluator import IntegerEvaluator
from pyomo_maximin._bilevel.pieces import Pieces
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import VERIFIED
from pyomo_maximin._run.run import Run

#: For a function that is not linear in the reply: the random starts, and the most steps along a tangent from each.
_STARTS, _STEPS = 12, 5
#: The most rows of the leader that are examined.
_MOST_ROWS = 50
#: A change counts if it is this share of the value, or of 1.
_MATTERS = 1e-6


def describe_ties(program: Program, run: Run, point: Point) -> tuple[float | None, str]:
    """The leader's value under the worst optimal reply, if that is lower, and a remark on the ties that matter."""
    leader = program.leader
    assert leader is not None
    if not leader.dependent(program.terms.n).any():
        return None, ""
    replies = (_Replies if program.inner.integer is None else _IntegerReplies)(program, run, point)
    worst, remark = None, ""
    if _is_clearly_below(least := replies.least(leader.objective), point.value):
        found = " that was found" if replies.evaluator.nonlinear_terms[leader.objective != 0].any() else ""
        worst = least
        remark = f" Under the worst tie of the follower{found}, the leader's value is {program.sign * worst + 0.0:.9g}."
    outer = program.outer
    for i in np.flatnonzero(replies.evaluator.coupling)[:_MOST_ROWS]:
        row = outer.rows[[i]].toarray()[0]
        for sign, side in (1.0, outer.row_lower[i]), (-1.0, outer.row_upper[i]):
            if np.isfinite(side) and _is_clearly_below(replies.least(sign * row), sign * side):
                return worst, f"{remark} Another optimal reply would break {outer.row_names[i]}."
    return worst, remark


def _is_clearly_below(value: float, reference: float) -> bool:
    return value < reference - _MATTERS * max(abs(reference), 1.0)


class _Replies:
    """The polyhedron of optimal y and multipliers at the point's x, whatever the leader's rows say.

    Its LP is in the move from the point, over the KKT form's plain columns, of which the first are the outer variables.
    The sides are widened so that the move 0 is feasible in spite of rounding.
    """

    def __init__(self, program: Program, run: Run, point: Point) -> None:
        self.evaluator = pieces = Pieces(program, run)
        self._point = point
        flat, columns = pieces.kkt.flat, pieces.kkt.columns_at(point)
        here = columns[pieces.kkt.plain]
        lower, upper = pieces.box(pieces.zeros_of_ties(columns), columns, hold_x=True)
        prices = pieces.leader.prices[:, 0]
        lower[prices], upper[prices] = -np.inf, np.inf  # a limit on a price is the leader's, and binds no follower
        conditions = flat.outer.only(np.arange(len(flat.outer.row_lower)) >= len(program.outer.row_lower))
        terms = flat.terms.at(here)
        matrix = sparse.csc_array(conditions.rows @ terms.jacobian)  # exact, because x is held
        body = conditions.rows @ terms.t
        sides = np.minimum(conditions.row_lower - body, 0), np.maximum(conditions.row_upper - body, 0)
        self._lp, self._width = Highs(run.clock), len(here)
        self._lp.load(0 * here, (np.minimum(lower - here, 0), np.maximum(upper - here, 0)), matrix, sides)

    def least(self, weights: Array) -> float:
        """The least ``weights @ t``: exactly if it is linear in the reply, and otherwise among the vertices met."""
        terms, point = self.evaluator.program.terms, self._point
        linear = not self.evaluator.nonlinear_terms[weights != 0].any()
        unit = self.evaluator.kkt.form.unit[1 : terms.n + 1]
        least = float(weights @ point.terms.t)
        random_slopes = np.random.default_rng(0).normal(size=(0 if linear else _STARTS, terms.n))
        for slope in [point.terms.gradient(weights), *random_slopes]:
            for _ in range(1 if linear else _STEPS):
                self._lp.change_costs(np.pad(slope * unit, (0, self._width - terms.n)))
                move = self._lp.solve()
                if move.state is State.UNBOUNDED and linear:
                    return -np.inf
                if move.state is not State.OPTIMAL:
                    break
                if not (there := terms.at(point.x + unit * move.values[: terms.n])).defined:
                    break
                least = min(least, float(weights @ there.t))
                slope = there.gradient(weights)
        return least


class _IntegerReplies:
    """The y that are optimal for an integer follower at the point's x, whatever the leader's rows say."""

    def __init__(self, program: Program, run: Run, point: Point) -> None:
        self.evaluator = IntegerEvaluator(program, run.clock)
        self._point = point
        self._no_rows = np.zeros_like(self.evaluator.coupling)
        self._unique = self._is_the_only_reply()

    def _is_the_only_reply(self) -> bool:
        """Whether the point's y is both the least and the greatest reply in a random direction."""
        evaluator, point, program = self.evaluator, self._point, self.evaluator.program
        sizes = np.where(program.outer.integer, 1.0, program.outer.unit)
        direction = np.zeros(program.terms.size)
        direction[1 : 1 + len(sizes)] = evaluator.dependent * np.random.default_rng(0).uniform(1, 2, len(sizes)) / sizes
        ends = (evaluator.best_tie(point.x, point.y, sign * direction, self._no_rows) for sign in (1, -1))
        return all(state is State.OPTIMAL and np.allclose(y, point.y, VERIFIED, VERIFIED) for state, y in ends)

    def least(self, weights: Array) -> float:
        """The least ``weights @ t``: exactly if it is linear in the reply, and otherwise among the replies met."""
        evaluator, point = self.evaluator, self._point
        least, y = float(weights @ point.terms.t), point.y
        if self._unique:
            return least
        linear = not evaluator.nonlinear_terms[weights != 0].any()
        for _ in range(1 if linear else _STEPS):
            state, y = evaluator.best_tie(point.x, y, -weights, self._no_rows)
            if state is State.UNBOUNDED and linear:
                return -np.inf
            if state is not State.OPTIMAL or (other := evaluator.verified(point.x, y, self._no_rows)) is None:
                break
            least = min(least, float(weights @ other.terms.t))
        return least
