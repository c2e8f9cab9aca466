"""LPs over a Formulation's rows and bounds, on HiGHS."""

from collections.abc import Iterator

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, cone
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import FEASIBLE, INTEGRAL, NEGLIGIBLE
from pyomo_maximin._run.clock import Clock

#: In failed bounds times the form's columns.
_WASTED_WORK = 20_000


def load(form: Formulation, gain: Array, clock: Clock, *, relaxed: bool = False) -> Highs:
    """An instance that maximises ``gain`` over the rows and bounds."""
    highs = Highs(clock)
    matrix, sides = form.stacked()
    highs.load(-gain, (form.lower, form.upper), matrix, sides, None if relaxed else form.integer)
    return highs


def has_ray(form: Formulation, clock: Clock) -> bool:
    """Whether the objective clearly grows along a ray of the rows and bounds.

    HiGHS can call an ill-conditioned LP unbounded when it is not. This LP is boxed, so its value can be judged.
    """
    matrix, (low, high) = form.stacked()
    box = -1.0 * np.isinf(form.lower), 1.0 * np.isinf(form.upper)
    highs = Highs(clock)
    highs.load(-form.gain, box, matrix, cone(low, high))
    ray = highs.solve()
    if ray.state is not State.OPTIMAL:
        return False
    body, size = matrix @ ray.values, abs(matrix) @ np.abs(ray.values)
    excess = np.maximum(-body * np.isfinite(low), body * np.isfinite(high)) + 1e-15 * size
    # The multipliers say how much of the gain the rows' rounding errors could have bought.
    return bool(
        form.gain @ ray.values > 1e3 * np.abs(ray.duals) @ excess + FEASIBLE * np.abs(form.gain) @ np.abs(ray.values)
    )


def supply_bounds(form: Formulation, columns: Array, clock: Clock) -> None:
    """Give these columns the bounds that they lack, where the LP relaxation implies them.

    In a large form it gives up after several in a row that have none, because the LPs add up.
    """
    misses = 0
    for column in narrow_bounds(form, columns, clock):
        misses = misses + 1 if np.isinf(form.upper[column] - form.lower[column]) else 0
        if misses * len(form.lower) > _WASTED_WORK:
            return


def narrow_bounds(form: Formulation, columns: Array, clock: Clock, *, every: bool = False) -> Iterator[int]:
    """The same, yielding each column once it is done. With ``every``, bounds that it has are narrowed too."""
    columns = columns[(np.isinf(form.upper - form.lower) | (every & (form.lower < form.upper)))[columns]]
    if not len(columns):
        return
    highs, width = load(form, 0 * form.gain, clock, relaxed=True), len(form.gain)
    # A ray settles every column that grows along it, and a solution every column that it puts on a bound.
    settled = np.zeros((2, width), bool)
    for j in columns.tolist():
        for sign, side in (-1, form.lower), (1, form.upper):
            if settled[int(sign > 0), j] or not (every or np.isinf(side[j])):
                continue
            highs.change_costs(-sign * np.eye(1, width, j)[0], stay_feasible=True)
            solution = highs.solve()
            if solution.state is State.INFEASIBLE:
                return
            if solution.state is State.OPTIMAL:
                settled |= np.array([solution.values <= form.lower, solution.values >= form.upper])
                reach = sign * solution.values[j]
                margin = NEGLIGIBLE * (1 + abs(reach)) if every else FEASIBLE * abs(reach)
                side[j] = sign * min(np.floor(reach + INTEGRAL) if form.integer[j] else reach + margin, sign * side[j])
            elif solution.state is State.UNBOUNDED and (ray := highs.primal_ray()) is not None:
                settled |= np.array([-ray, ray]) > 1e-6 * np.abs(ray).max()
        yield j
