"""A Formulation on HiGHS. Its links are left out, so only a linear one is solved exactly."""

import atexit
import threading
from collections.abc import Generator, Iterator
from typing import Any

import highspy
import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._engines.interrupts import PAUSED_THREAD, deferred_interrupt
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
#: In seconds: a turn, and how long a run that has a start goes without HiGHS's own heuristics.
_TURN, _WITHOUT_HEURISTICS = 0.2, 1.5
#: In failed bounds times the form's columns.
_WASTED_WORK = 20_000


def load(form: Formulation, gain: Array, clock: Clock, *, relaxed: bool = False) -> Highs:
    """An instance that maximises ``gain`` over the rows and bounds."""
    highs = Highs(clock)
    matrix, sides = form.stacked()
    highs.load(-gain, (form.lower, form.upper), matrix, sides, None if relaxed else form.integer)
    return highs


def solve_milp(form: Formulation, tolerance: float, request: Request, clock: Clock) -> Report:
    """Run branch and bound to its end. UNBOUNDED means only that the relaxation is: there may be no solution at all."""
    search = _Search(form, tolerance, request, clock)
    with deferred_interrupt() as pressed, clock.timing("lp"):
        search.stopped = pressed
        search.run()
    return search.final_report()


def grow_milp(form: Formulation, tolerance: float, request: Request, clock: Clock) -> Generator[Report, None, None]:
    """The same in turns, each but the last of which reports ITERATION_LIMIT. Close the generator to give up.

    HiGHS cannot resume a run. So it runs on a thread, which waits inside a callback between its turns.
    Callbacks can be seconds apart. Nobody waits for those: the thread pauses, or ends, when it reaches the next.
    """
    search = _Search(form, tolerance, request, clock)
    thread = threading.Thread(target=search.run_in_turns, name=PAUSED_THREAD, daemon=True)
    try:
        while not search.finished:
            with deferred_interrupt() as pressed, clock.timing("lp"):
                search.pause_at = clock.elapsed + _TURN
                search.paused.clear()
                search.resumed.set() if thread.ident else thread.start()
                if not search.finished:
                    search.paused.wait(2 * _TURN)
            if search.finished:
                break
            if pressed.is_set() or not clock.remaining:
                yield search.report(Status.INTERRUPTED if pressed.is_set() else Status.TIME_LIMIT)
                return
            yield search.report(Status.ITERATION_LIMIT)
        search.stopped = pressed
        yield search.final_report()
    finally:
        search.stopped.set()
        search.resumed.set()
        if thread.ident:
            thread.join(_TURN)
            if thread.is_alive():
                atexit.register(thread.join)


class _Search:
    """One run of HiGHS's branch and bound, and what it has found."""

    def __init__(self, form: Formulation, tolerance: float, request: Request, clock: Clock) -> None:
        clock.check()
        self._form, self._clock = form, clock
        gain, scale = objective(form)
        self._highs = highs = load(form, gain, clock)
        self._scale = scale / highs.cost_scale
        self._status, self._bound, self._nodes, self._reported = Status.FAILED, np.inf, 0, 0
        self._solutions: list[Array] = []
        self.stopped, self.paused, self.resumed = threading.Event(), threading.Event(), threading.Event()
        self.pause_at = self._heuristics_from = np.inf
        self.finished = False
        highs.set(
            mip_rel_gap=request.gap.relative / 2,
            mip_abs_gap=request.gap.absolute / 2 / self._scale,
            mip_feasibility_tolerance=tolerance,
            primal_feasibility_tolerance=tolerance,
            dual_feasibility_tolerance=1e-7,
        )
        columns = form.columns["x"][form.integer[form.columns["x"]]]
        if request.start is not None and highs.loaded and len(columns):
            highs.engine.setSolution(len(columns), columns.astype(np.int32), request.start[columns - 1])
            self._use_heuristics(False)
        if request.few_integers or not request.heuristics:
            self._use_heuristics(False)
            self._heuristics_from = np.inf
            highs.set(mip_allow_restart=False)
        if request.few_integers:
            highs.set(mip_pscost_minreliable=0, mip_heuristic_effort=0.0)

    def _use_heuristics(self, wanted: bool) -> None:
        """HiGHS's sub-MIPs take most of a short run, and are wasted on one that starts from the optimum."""
        self._heuristics_from = np.inf if wanted else self._clock.elapsed + _WITHOUT_HEURISTICS
        self._highs.use_sub_mips(wanted)

    def run(self) -> None:
        highs, engine = self._highs, self._highs.engine
        engine.cbMipInterrupt.subscribe(self._look_in)
        engine.cbMipImprovingSolution.subscribe(lambda e: self._solutions.append(np.array(e.data_out.mip_solution)))
        for presolve in ("choose", "off") if highs.loaded else ():  # presolve can mistake unbounded for infeasible
            highs.set(presolve=presolve, time_limit=self._clock.remaining)
            engine.run()
            self._status = _STATUSES.get(engine.getModelStatus(), Status.FAILED)
            if self._status is not Status.INFEASIBLE:
                break
            engine.clearSolver()
        engine.clearCallbacks()

    def run_in_turns(self) -> None:
        try:
            self.run()
            highspy.Highs.resetGlobalScheduler(True)  # its workers belong to this thread
        finally:
            self.finished = True
            self.paused.set()

    def _look_in(self, event: Any) -> None:
        seen = event.data_out
        self._nodes, self._bound = seen.mip_node_count, -self._scale * seen.mip_dual_bound
        if self._clock.elapsed > self._heuristics_from:
            self._use_heuristics(True)
        if self._clock.elapsed > self.pause_at and not self.stopped.is_set():
            self.resumed.clear()
            self.paused.set()
            while not self.resumed.wait(_TURN) and self._clock.elapsed > self.pause_at and not self.stopped.is_set():
                pass
        if self.stopped.is_set():
            event.interrupt()

    def report(self, status: Status) -> Report:
        """What is new since the last report."""
        solutions = [self._solutions.pop(0) for _ in range(len(self._solutions))][::-1]
        nodes, self._reported = max(self._nodes - self._reported, 0), max(self._nodes, self._reported)
        bound = self._bound if status is Status.INFEASIBLE or self._bound > -np.inf else np.inf
        return Report(status, bound, [self._form.x(values) for values in solutions], nodes, solutions)

    def final_report(self) -> Report:
        form, status, engine = self._form, self._status, self._highs.engine
        if status is Status.UNBOUNDED and not has_ray(form, self._clock):
            # Either it is infeasible, or HiGHS has erred.
            empty = load(form, 0 * form.gain, self._clock, relaxed=True).solve().state is State.INFEASIBLE
            return Report(Status.INFEASIBLE, -np.inf) if empty else Report(Status.FAILED)
        info = engine.getInfo()
        if info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible:
            self._solutions[-1:] = [np.array(engine.getSolution().col_value)]
        self._bound, self._nodes = -np.inf if status is Status.INFEASIBLE else np.inf, info.mip_node_count
        if not form.integer.any():
            self._bound = -self._scale * info.objective_function_value if status is Status.OPTIMAL else self._bound
        elif status in (Status.OPTIMAL, Status.TIME_LIMIT, Status.INTERRUPTED) and info.valid and self._nodes >= 0:
            self._bound = -self._scale * info.mip_dual_bound
        return self.report(Status.INTERRUPTED if self.stopped.is_set() else status)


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
                margin = 1e-7 * (1 + abs(reach)) if every else 1e-9 * abs(reach)
                side[j] = sign * min(np.floor(reach + 1e-6) if form.integer[j] else reach + margin, sign * side[j])
            elif solution.state is State.UNBOUNDED and (ray := highs.primal_ray()) is not None:
                settled |= np.array([-ray, ray]) > 1e-6 * np.abs(ray).max()
        yield j
