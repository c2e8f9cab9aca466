"""Find good plans for a master that branch and bound is slow to solve, on one warm LP. Nothing here is a bound."""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import load
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import INTEGRAL
from pyomo_maximin._run.clock import Clock

#: A step must gain this share of the value. One search takes at most so many LPs for each integer.
_LEAST_GAIN, _LPS_PER_INTEGER = 1e-5, 1


class _Solved(NamedTuple):
    #: The cost, which is infinite if there is no solution, and its slope in each integer.
    cost: float
    values: Array = np.zeros(0)
    slopes: Array = np.zeros(0)


class PlanSearch:
    """Each search returns the values of all the form's columns, with whole integers, or None."""

    def __init__(self, form: Formulation, clock: Clock) -> None:
        self._form, self._integers = form, np.flatnonzero(form.integer)
        self._lp, self._matrix = load(form, form.gain, clock, relaxed=True), form.stacked()[0][:, self._integers]
        self._box = form.lower[self._integers], form.upper[self._integers]

    def dive(self) -> Array | None:
        """From the relaxation, round the integer with the largest fraction the cheaper way, and solve again."""
        lower, upper = (side.copy() for side in self._box)
        solved = self._solve(lower, upper)
        while solved.cost < np.inf:
            values = solved.values[self._integers]
            fractions = (values - np.floor(values)) * (np.abs(values - np.round(values)) > INTEGRAL)
            if not fractions.any():
                return self.descend(solved.values)
            at, before = np.arange(len(values)) == fractions.argmax(), solved.cost
            boxes = [(np.where(at, np.ceil(values), lower), upper), (lower, np.where(at, np.floor(values), upper))]
            (lower, upper), solved = boxes[0], self._solve(*boxes[0])
            if (
                solved.cost > before + 10 * _LEAST_GAIN * abs(before)
                and (down := self._solve(*boxes[1])).cost < solved.cost
            ):
                (lower, upper), solved = boxes[1], down
        return None

    def descend(self, start: Array) -> Array | None:
        """Step one integer at a time while that gains. The LP's value is convex, so its slopes rule out most steps."""
        whole = np.round(start[self._integers])
        best, failed = self._solve(whole, whole), np.zeros(len(whole), bool)
        if best.cost == np.inf:
            return None
        for _ in range(_LPS_PER_INTEGER * len(whole)):
            steps = np.clip(whole - np.sign(best.slopes), *self._box) - whole
            promise = -best.slopes * steps * ~failed
            if promise.max() <= _LEAST_GAIN * abs(best.cost):
                break
            k = int(promise.argmax())
            moved = whole + steps * (np.arange(len(whole)) == k)
            failed[k] = True
            if (solved := self._solve(moved, moved)).cost < best.cost - _LEAST_GAIN * abs(best.cost):
                # The integers that share a row with this one may now be worth moving.
                failed &= abs(self._matrix[:, [k]]).sum(axis=1) @ abs(self._matrix) == 0
                whole, best, failed[k] = moved, solved, True
        return best.values

    def _solve(self, lower: Array, upper: Array) -> _Solved:
        self._lp.change_bounds(self._integers, lower, upper)
        solution = self._lp.solve()
        if solution.state is not State.OPTIMAL:
            return _Solved(np.inf)
        slopes = -self._form.gain[self._integers] - solution.duals @ self._matrix
        return _Solved(float(-self._form.gain @ solution.values), solution.values, slopes)
