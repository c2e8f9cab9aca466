"""A Formulation on HiGHS's branch and bound. Its links are left out, so only a linear one is solved exactly."""

import threading
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import load
from pyomo_maximin._engines.highs.workers import own_workers
from pyomo_maximin._engines.job import Job
from pyomo_maximin._engines.report import Report, Request, objective
from pyomo_maximin._engines.search import Search
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import NEGLIGIBLE
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status

_Model = highspy.HighsModelStatus
_STATUSES = {
    _Model.kOptimal: Status.OPTIMAL,
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
    _Model.kUnboundedOrInfeasible: Status.UNBOUNDED,
    _Model.kTimeLimit: Status.TIME_LIMIT,
}
_LOOK_IN = highspy.cb.HighsCallbackType.kCallbackMipInterrupt
_SOLUTION = highspy.cb.HighsCallbackType.kCallbackMipImprovingSolution
#: The seconds that a run with a start goes without HiGHS's own heuristics.
_WITHOUT_HEURISTICS = 1.5
#: The most nodes, and the most of the time that is left, that may go into completing a start.
_START_NODES, _START_SHARE = 500, 0.2


class Tree(Search):
    """A MILP on HiGHS. It cannot resume a run, so between its turns it waits inside a callback.

    Each callback takes Python's lock, which is slow while the calling thread is busy. So it is switched on only when
    there is something to say, and switches itself off. HiGHS makes none in a root LP or a sub-MIP.
    """

    name = "HiGHS"

    def __init__(self, form: Formulation, tolerance: float, clock: Clock) -> None:
        super().__init__(form, tolerance, clock)
        gain, scale = objective(form)
        self._highs = load(form, gain, clock)
        self._highs.set(
            mip_feasibility_tolerance=tolerance,
            primal_feasibility_tolerance=tolerance,
            dual_feasibility_tolerance=NEGLIGIBLE,
        )
        #: The value in Phi of one unit of HiGHS's objective, which is minimised.
        self._scale = scale / self._highs.cost_scale
        self._status = Status.FAILED
        self._bound = np.inf
        #: The nodes so far, and those of them that have been reported.
        self._nodes = self._reported = 0
        #: The solutions that have not been reported, the best last.
        self._solutions: list[Array] = []
        #: When HiGHS's own heuristics are switched back on.
        self._heuristics_from = np.inf
        #: Cleared to make the next callback wait.
        self._awake = threading.Event()
        self._halted = False
        #: False while a start is being completed, for that search's bound is not the problem's.
        self._on_whole_problem = False

    def _start(self, request: Request) -> Job:
        highs, gap = self._highs, request.gap
        highs.set(mip_rel_gap=gap.relative / 2, mip_abs_gap=gap.absolute / 2 / self._scale)
        columns = self.form.integer_x
        start = None if request.start is None or not len(columns) else request.start[columns - 1]
        if start is not None:  # sub-MIPs take most of a short run, and are wasted on one that starts from the optimum
            highs.use_sub_mips(False)
            self._heuristics_from = self._clock.elapsed + _WITHOUT_HEURISTICS
        if request.few_integers or not request.heuristics:
            highs.use_sub_mips(False)
            self._heuristics_from = np.inf
            highs.set(mip_allow_restart=False)
        if request.few_integers:
            highs.set(mip_pscost_minreliable=0, mip_heuristic_effort=0.0)
        if request.strong_branches is not None:
            highs.set(mip_pscost_minreliable=request.strong_branches, mip_heuristic_effort=0.0)
        if request.interior and not self.form.integer.any():
            highs.set(solver="ipm", run_crossover="off")
        self._awake.set()
        return Job(self._clock, lambda: self._run(columns, start), self._halt)

    def _run(self, columns: Array, start: Array | None) -> None:
        """The job: solve the MILP, from these values of these columns if there are any."""
        highs, engine = self._highs, self._highs.engine
        if not highs.loaded:
            return
        with own_workers(self._clock):
            engine.cbMipInterrupt.subscribe(self._answer)
            if start is not None:
                self._start_from(columns.astype(np.int32), start)
            self._on_whole_problem = True
            engine.cbMipImprovingSolution.subscribe(lambda e: self._solutions.append(np.array(e.data_out.mip_solution)))
            for presolve in "choose", "off":  # presolve can mistake unbounded for infeasible
                highs.set(presolve=presolve)
                self._run_for(self._clock.remaining)
                self._status = _STATUSES.get(engine.getModelStatus(), Status.FAILED)
                if self._status is not Status.INFEASIBLE:
                    break
                engine.clearSolver()
            engine.clearCallbacks()

    def _run_for(self, seconds: float) -> None:
        self._highs.set(time_limit=seconds)
        if self._halted:  # the line above has undone that
            self._halt()
        self._highs.engine.run()

    def _start_from(self, columns: Array, start: Array) -> None:
        """Give HiGHS the integer x, with values for the other integers if a short search finds them.

        Left to itself it would give that search the whole time limit, and show its bounds as the problem's own.
        """
        form, highs, engine = self.form, self._highs, self._highs.engine
        if form.integer.sum() == len(columns) and np.array_equal(start, np.round(start)):
            engine.setSolution(len(columns), columns, start)
            return
        lower, upper = form.lower[columns], form.upper[columns]
        held = np.clip(np.round(start), lower, upper)
        highs.change_bounds(columns, held, held)
        highs.set(mip_max_nodes=_START_NODES)
        self._run_for(_START_SHARE * self._clock.remaining)
        solution = engine.getSolution() if self._has_solution() else None
        highs.change_bounds(columns, lower, upper)
        highs.set(mip_max_nodes=highspy.kHighsIInf)
        engine.clearSolver()
        if solution is not None:
            self._solutions.append(np.array(solution.col_value))
            engine.setSolution(solution)

    def _answer(self, event: Any) -> None:
        """The callback, on the engine's thread: note the progress, and wait here if a pause was asked for."""
        self._highs.engine.stopCallback(_LOOK_IN)  # before the flags are read, so that no request is missed
        if self._on_whole_problem:
            self._nodes, self._bound = event.data_out.mip_node_count, -self._scale * event.data_out.mip_dual_bound
        if self._clock.elapsed > self._heuristics_from:
            self._heuristics_from = np.inf
            self._highs.use_sub_mips(True)
        if not self._awake.is_set() and (job := self._job) is not None:
            job.rest()
            self._awake.wait()
            job.resting.clear()

    def _look_in(self) -> None:
        if not self._halted:
            self._highs.engine.startCallback(_LOOK_IN)

    def _pause(self) -> None:
        if not self._halted:
            self._awake.clear()
            self._look_in()

    def _resume(self) -> None:
        self._awake.set()

    def _halt(self) -> None:
        """End the run by a time limit of 0. It makes no more callbacks, since Python may be gone by then."""
        self._halted = True
        engine = self._highs.engine
        engine.setOptionValue("time_limit", 0.0)
        for callback in _LOOK_IN, _SOLUTION:
            engine.stopCallback(callback)
        self._awake.set()

    def _has_solution(self) -> bool:
        return bool(
            self._highs.engine.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        )

    def _so_far(self) -> Report:
        """What is new since the last report."""
        # The engine's thread may be adding solutions and nodes meanwhile.
        solutions = [self._solutions.pop(0) for _ in range(len(self._solutions))][::-1]
        nodes = max(self._nodes - self._reported, 0)
        self._reported += nodes
        bound = self._bound if self._bound > -np.inf else np.inf
        return Report.of_solutions(self.form, Status.ITERATION_LIMIT, bound, solutions, nodes)

    def _collect(self, job: Job) -> Report:
        if job.error is not None:
            raise job.error
        status, engine = self._status, self._highs.engine
        info = engine.getInfo()
        if self._has_solution():
            self._solutions[-1:] = [np.array(engine.getSolution().col_value)]
        self._nodes = info.mip_node_count
        self._bound = np.inf
        if not self.form.integer.any():
            self._bound = -self._scale * info.objective_function_value if status is Status.OPTIMAL else np.inf
        elif status in (Status.OPTIMAL, Status.TIME_LIMIT) and info.valid and self._nodes >= 0:
            self._bound = -self._scale * info.mip_dual_bound
        report = replace(self._so_far(), status=status)
        return replace(report, bound=-np.inf) if status is Status.INFEASIBLE else report
