"""Find good plans for a master that branch and bound is slow to solve, on one warm LP. Nothing here is a bound."""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import load
from pyomo_maximin._program.arrays import Array, row_peaks
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import INTEGRAL
from pyomo_maximin._run.clock import Clock

#: A step must gain this share of the value. In a dive, rounding down is tried once rounding up costs this share.
_LEAST_GAIN, _DEAR = 1e-5, 1e-4
#: HiGHS's number for it.
_DUAL_SIMPLEX = 1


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
        """From the relaxation, round one integer the cheaper way, and solve again.

        The one that is most in use goes first, by its fraction times its largest entry, so that small ones can adapt.
        """
        lower, upper = (side.copy() for side in self._box)
        solved, weights = self._solve(lower, upper), np.maximum(row_peaks(self._matrix.T), INTEGRAL)
        while solved.cost < np.inf:
            values = solved.values[self._integers]
            fractions = (values - np.floor(values)) * (np.abs(values - np.round(values)) > INTEGRAL)
            if not fractions.any():
                return self.descend(solved.values)
            at, before = np.arange(len(values)) == (fractions * weights).argmax(), solved.cost
            up = np.where(at, np.ceil(values), lower), upper
            down = lower, np.where(at, np.floor(values), upper)
            (lower, upper), solved = up, self._solve(*up)
            dearer = solved.cost > before + _DEAR * abs(before)
            if dearer and (other := self._solve(*down, solved.cost)).cost < solved.cost:
                (lower, upper), solved = down, other
        return None

    def descend(self, start: Array) -> Array | None:
        """From these integer values, step one integer at a time while that gains, for at most one LP per integer.

        The LP's value is convex in the integers, so a step gains no more than its slope promises.
        """
        whole = np.round(start[self._integers])
        best, failed = self._solve(whole, whole), np.zeros(len(whole), bool)
        if best.cost == np.inf:
            return None
        for _ in range(len(whole)):
            steps = np.clip(whole - np.sign(best.slopes), *self._box) - whole
            promise = -best.slopes * steps * ~failed
            if promise.max() <= _LEAST_GAIN * abs(best.cost):
                break
            k = int(promise.argmax())
            moved = whole + steps * (np.arange(len(whole)) == k)
            failed[k] = True
            if (solved := self._solve(moved, moved, best.cost)).cost < best.cost - _LEAST_GAIN * abs(best.cost):
                # The integers that share a row with this one may now be worth moving.
                failed &= abs(self._matrix[:, [k]]).sum(axis=1) @ abs(self._matrix) == 0
                whole, best, failed[k] = moved, solved, True
        return best.values

    def _solve(self, lower: Array, upper: Array, cutoff: float = np.inf) -> _Solved:
        """Solve the LP with the integers in this box. The dual simplex method gives up once it passes the cutoff."""
        lp = self._lp
        lp.change_bounds(self._integers, lower, upper)
        if cutoff < np.inf:
            lp.set(objective_bound=cutoff * lp.cost_scale, simplex_strategy=_DUAL_SIMPLEX)
            status = lp.run()
            lp.set(objective_bound=np.inf)
            if status.name in ("kObjectiveBound", "kInfeasible"):
                return _Solved(np.inf)
        solution = lp.solve()
        if solution.state is State.UNBOUNDED:  # a warm start can say so of an LP that has an optimum
            lp.engine.clearSolver()
            solution = lp.solve()
        if solution.state is not State.OPTIMAL:
            return _Solved(np.inf)
        slopes = -self._form.gain[self._integers] - solution.duals @ self._matrix
        return _Solved(float(-self._form.gain @ solution.values), solution.values, slopes)
