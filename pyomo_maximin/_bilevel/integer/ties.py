"""The leader's functions over an integer follower's optimal replies."""

import numpy as np

from pyomo_maximin._bilevel.integer.evaluator import IntegerEvaluator
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.tolerances import VERIFIED

#: For a function that is not linear in the reply: the most steps from one reply to the best along its tangent.
_STEPS = 5


class IntegerReplies:
    """The y that are optimal at a point's x, whatever the leader's rows say."""

    def __init__(self, evaluator: IntegerEvaluator, point: Point) -> None:
        self._evaluator, self._point = evaluator, point
        outer, self._no_rows = evaluator.program.outer, np.zeros_like(evaluator.coupling)
        self._bent = evaluator.program.terms.degrees(evaluator.dependent) > 1
        # If the reply is both the least and the most in a random direction, it is the only one.
        sizes = np.where(outer.integer, 1.0, outer.unit)
        direction = evaluator.dependent * np.random.default_rng(0).uniform(1, 2, len(sizes)) / sizes
        direction = np.pad(direction, (1, len(self._bent) - len(sizes) - 1))
        ends = (evaluator.best_tie(point.x, point.y, sign * direction, self._no_rows) for sign in (1, -1))
        self._unique = all(state is State.OPTIMAL and np.allclose(y, point.y, VERIFIED, VERIFIED) for state, y in ends)

    def is_linear(self, weights: Array) -> bool:
        """Whether ``weights @ t`` is linear in the reply."""
        return not self._bent[weights != 0].any()

    def least(self, weights: Array) -> float:
        """The least ``weights @ t``: exactly if it is linear in the reply, and otherwise among the replies met."""
        evaluator, point, linear = self._evaluator, self._point, self.is_linear(weights)
        least, y = float(weights @ point.terms.t), point.y
        for _ in range(0 if self._unique else 1 if linear else _STEPS):
            state, y = evaluator.best_tie(point.x, y, -weights, self._no_rows)
            if state is State.UNBOUNDED and linear:
                return -np.inf
            if state is not State.OPTIMAL or (other := evaluator.verified(point.x, y, False)) is None:
                break
            least = min(least, float(weights @ other.terms.t))
        return least
