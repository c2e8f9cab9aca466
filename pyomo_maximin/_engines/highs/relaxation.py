"""LPs over a Formulation's rows and bounds, on HiGHS."""

from collections.abc import Iterator

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, cone
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import FEASIBLE, INTEGRAL, NEGLIGIBLE
from pyomo_maximin._run.clock import Clock

#: `supply_bounds` gives up once the failures in a row, times the form's columns, pass this.
_WASTED_WORK = 20_000
#: A ray's gain must be so many times what its errors could have bought.
_SAFETY = 1e3
#: Of a row's terms: the rounding error of its body.
_BODY_ERROR = 1e-15
#: Of a ray's largest entry: a smaller one may be noise.
_RAY_NOISE = 1e-6


def load(form: Formulation, gain: Array, clock: Clock, *, relaxed: bool = False) -> Highs:
    """An instance that maximises ``gain`` over the rows and bounds."""
    highs = Highs(clock)
    matrix, sides = form.stacked()
    highs.load(-gain, (form.lower, form.upper), matrix, sides, None if relaxed else form.integer)
    return highs


def has_ray(form: Formulation, clock: Clock) -> bool:
    """Whether the objective clearly grows along a ray of the rows and bounds.

    HiGHS can call an ill-conditioned LP unbounded when it is not. So this maximises ``gain @ d`` over the rays d with
    entries in [-1, 1]. That LP has an optimum, whose value can be held against the errors of its rows.
    """
    matrix, (low, high) = form.stacked()
    box = -1.0 * np.isinf(form.lower), 1.0 * np.isinf(form.upper)
    highs = Highs(clock)
    highs.load(-form.gain, box, matrix, cone(low, high))
    ray = highs.solve()
    if ray.state is not State.OPTIMAL:
        return False
    body, size = matrix @ ray.values, abs(matrix) @ np.abs(ray.values)
    excess = np.maximum(-body * np.isfinite(low), body * np.isfinite(high)) + _BODY_ERROR * size
    bought = np.abs(ray.duals) @ excess  # the gain that those errors could account for
    return bool(form.gain @ ray.values > _SAFETY * bought + FEASIBLE * np.abs(form.gain) @ np.abs(ray.values))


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
    """Minimise and maximise these columns over the LP relaxation, and write the results into the form's bounds.

    It yields each column once that is done, and ends early if the LP is infeasible. Only missing bounds are sought,
    unless ``every`` asks for all. Each is moved outward by a margin for the LP's error.
    """
    wanted = form.lower < form.upper if every else np.isinf(form.upper - form.lower)
    if not len(columns := columns[wanted[columns]]):
        return
    highs, width = load(form, 0 * form.gain, clock, relaxed=True), len(form.gain)
    # Which lower and upper bounds cannot be improved: those that a solution has reached, and those that a ray passes.
    settled = np.zeros((2, width), bool)
    for j in columns.tolist():
        for end, sign, bounds in (0, -1, form.lower), (1, 1, form.upper):
            if settled[end, j] or not (every or np.isinf(bounds[j])):
                continue
            highs.change_costs(-sign * np.eye(1, width, j)[0], stay_feasible=True)
            solution = highs.solve()
            if solution.state is State.INFEASIBLE:
                return
            if solution.state is State.OPTIMAL:
                settled |= np.array([solution.values <= form.lower, solution.values >= form.upper])
                reach = sign * solution.values[j]
                margin = NEGLIGIBLE * (1 + abs(reach)) if every else FEASIBLE * abs(reach)
                limit = np.floor(reach + INTEGRAL) if form.integer[j] else reach + margin
                bounds[j] = sign * min(limit, sign * bounds[j])
            elif solution.state is State.UNBOUNDED and (ray := highs.primal_ray()) is not None:
                settled |= np.array([-ray, ray]) > _RAY_NOISE * np.abs(ray).max()
        yield j
