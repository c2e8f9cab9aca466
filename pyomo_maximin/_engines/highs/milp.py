"""A Formulation on HiGHS. Its links are left out, so only a linear one is solved exactly."""

from typing import Any

import highspy
import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._engines.interrupts import deferred_interrupt
from pyomo_maximin._engines.report import Report, Request, objective
from pyomo_maximin._program.arrays import Array, cone
from pyomo_maximin._program.point import State
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status

_Model = highspy.HighsModelStatus
_STATUSES = {
    _Model.kOptimal: Status.OPTIMAL,
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
    _Model.kUnboundedOrInfeasible: Status.UNBOUNDED,
    _Model.kTimeLimit: Status.TIME_LIMIT,
    _Model.kInterrupt: Status.INTERRUPTED,
}


def load(form: Formulation, gain: Array, clock: Clock, *, relaxed: bool = False) -> Highs:
    """An instance that maximises ``gain`` over the rows and bounds."""
    highs = Highs(clock)
    matrix, sides = form.stacked()
    highs.load(-gain, (form.lower, form.upper), matrix, sides, None if relaxed else form.integer)
    return highs


def solve_milp(form: Formulation, tolerance: float, request: Request, clock: Clock) -> Report:
    """Branch and bound. UNBOUNDED means only that the relaxation is: there may be no solution at all."""
    gain, scale = objective(form)
    highs = load(form, gain, clock)
    if not highs.loaded:
        return Report(Status.FAILED)
    engine, scale = highs.engine, scale / highs.cost_scale
    highs.set(
        mip_rel_gap=request.gap.relative / 2,
        mip_abs_gap=request.gap.absolute / 2 / scale,
        mip_feasibility_tolerance=tolerance,
        primal_feasibility_tolerance=tolerance,
        dual_feasibility_tolerance=1e-7,
    )
    with deferred_interrupt() as interrupted:

        def look_in(event: Any) -> None:
            if interrupted.is_set():
                event.interrupt()
            elif request.progress:
                seen = event.data_out
                request.progress(seen.mip_node_count, -scale * seen.mip_primal_bound, -scale * seen.mip_dual_bound)

        engine.cbMipInterrupt.subscribe(look_in)
        status = _STATUSES.get(highs.run(), Status.FAILED)
        if status is Status.INFEASIBLE:  # presolve can mistake an unbounded problem for an infeasible one
            highs.set(presolve="off")
            engine.clearSolver()
            status = _STATUSES.get(highs.run(), Status.FAILED)
    if status is Status.UNBOUNDED and not has_ray(form, clock):
        # Either it is infeasible, or HiGHS has erred.
        empty = load(form, 0 * gain, clock, relaxed=True).solve().state is State.INFEASIBLE
        return Report(Status.INFEASIBLE, -np.inf) if empty else Report(Status.FAILED)
    info = engine.getInfo()
    found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    points = [form.x(np.array(engine.getSolution().col_value))] if found else []
    bound = -np.inf if status is Status.INFEASIBLE else np.inf
    if not form.integer.any():
        bound = -scale * info.objective_function_value if status is Status.OPTIMAL else bound
    elif status in (Status.OPTIMAL, Status.TIME_LIMIT, Status.INTERRUPTED) and info.valid and info.mip_node_count >= 0:
        bound = -scale * info.mip_dual_bound if np.isfinite(info.mip_dual_bound) else np.inf
    return Report(Status.INTERRUPTED if interrupted.is_set() else status, bound, points, max(info.mip_node_count, 0))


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
        form.gain @ ray.values > 1e3 * np.abs(ray.duals) @ excess + 1e-9 * np.abs(form.gain) @ np.abs(ray.values)
    )


def supply_bounds(form: Formulation, columns: Array, clock: Clock) -> None:
    """Give these columns the bounds that they lack, where the LP relaxation implies them."""
    lacking = [
        (j, sign, side) for sign, side in ((-1, form.lower), (1, form.upper)) for j in columns if np.isinf(side[j])
    ]
    if not lacking:
        return
    highs, width = load(form, 0 * form.gain, clock, relaxed=True), len(form.gain)
    # One ray settles every column that grows along it, which saves most of the LPs that would fail.
    endless = np.zeros((2, width), bool)
    for j, sign, side in lacking:
        if endless[int(sign > 0), j]:
            continue
        highs.change_costs(-sign * np.eye(1, width, j)[0])
        solution = highs.solve()
        if solution.state is State.INFEASIBLE:
            return
        if solution.state is State.OPTIMAL:
            reach = sign * solution.values[j]
            side[j] = sign * (np.floor(reach + 1e-6) if form.integer[j] else reach + 1e-9 * abs(reach))
        elif solution.state is State.UNBOUNDED and (ray := highs.primal_ray()) is not None:
            endless |= np.array([-ray, ray]) > 1e-6 * np.abs(ray).max()
