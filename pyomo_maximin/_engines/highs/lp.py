"""One HiGHS instance, fed in arrays, with every return status checked."""

from dataclasses import dataclass, field
from typing import Any

import highspy
import numpy as np

from pyomo_maximin._engines.choice import adapter
from pyomo_maximin._engines.highs.export import as_form
from pyomo_maximin._engines.highs.workers import own_workers
from pyomo_maximin._engines.job import Job
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import FEASIBLE, NEGLIGIBLE
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._run.status import Status

_Model = highspy.HighsModelStatus
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4
_CHOOSE, _DEVEX = -1, 1
#: HiGHS may see costs up to 2 to this power, when that is what it takes for those in use to be of size 1.
_LARGEST_COST = 45
#: HiGHS rejects a matrix with an entry of this size.
_LARGEST_ENTRY = 1e15
#: With at most so many columns, a MILP is solved sooner by branching alone.
_SMALL_MILP = 300
#: Ctrl-C cannot reach a run on the calling thread, so one that takes more seconds than this goes on as a job.
_BRIEF = 0.6
#: A run is a job from its start if the last took more seconds than this, or if it has no basis and so many nonzeros.
_SLOW, _LARGE = 0.1, 20_000

_STATES = {
    _Model.kOptimal: State.OPTIMAL,
    _Model.kInfeasible: State.INFEASIBLE,
    _Model.kUnbounded: State.UNBOUNDED,
}
#: The work that `Highs.attempt` allows. An LP that needs more is in numerical trouble.
_INTERIOR_STEPS, _CLEANING_PIVOTS = 150, 1000


@dataclass(frozen=True)
class Solution:
    """An LP's state and, if it is optimal, its solution. Duals are d(objective)/d(active bound)."""

    state: State
    values: Array = field(default_factory=lambda: np.zeros(0))
    duals: Array = field(default_factory=lambda: np.zeros(0))


class Highs:
    """min cost @ y subject to row bounds on matrix @ y and bounds on y. Each solve starts from the last basis."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._open()
        self._cost = np.zeros(0)
        self._row_bounds = np.zeros(0), np.zeros(0)
        self._prefer_primal = self._integer = self._wide = self._slow = False
        #: HiGHS sees the costs times this.
        self.cost_scale = 1.0

    def _open(self) -> None:
        self.engine = highspy.Highs()
        self.set(output_flag=False, small_matrix_value=1e-12)
        self._tolerate(FEASIBLE)
        self._accepted = self._warm = False

    def set(self, **options: Any) -> None:
        """Set HiGHS options."""
        for name, setting in options.items():
            if self.engine.setOptionValue(name, setting) != highspy.HighsStatus.kOk:
                raise RuntimeError(f"HiGHS rejected the option {name}={setting!r}.")

    def _tolerate(self, tolerance: float) -> None:
        self.set(primal_feasibility_tolerance=tolerance, dual_feasibility_tolerance=tolerance)

    def load(
        self,
        cost: Array,
        bounds: tuple[Array, Array],
        matrix: Sparse,
        row_bounds: tuple[Array, Array],
        integer: Array | None = None,
    ) -> None:
        """Replace the whole problem, keeping the basis if the shape is the same. ``matrix`` is CSC."""
        rows, columns = matrix.shape
        same = (self.engine.getNumRow(), self.engine.getNumCol()) == (rows, columns)
        basis = self.engine.getBasis() if same else None
        self._row_bounds, self._prefer_primal = row_bounds, False
        self.set(simplex_dual_edge_weight_strategy=_CHOOSE)
        # HiGHS accepts NaN, and after a rejected change it solves the stale model.
        self._accepted = bool(np.isfinite(cost).all() and np.isfinite(matrix.data).all())
        self._accepted &= not any(np.isnan(side).any() for side in (*bounds, *row_bounds))
        if not self._accepted:
            return
        kinds = np.zeros(columns, np.int32) if integer is None else integer.astype(np.int32)
        self._integer = bool(kinds.any())
        structure = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        by_column, minimise, offset = 1, 1, 0.0
        self._check(
            self.engine.passModel(
                *(columns, rows, matrix.nnz, by_column, minimise, offset, self._scale(cost)),
                *(*bounds, *row_bounds, *structure, kinds),
            )
        )
        self._warm = self._accepted and basis is not None and basis.valid
        if self._warm:
            self.engine.setBasis(basis)

    @property
    def loaded(self) -> bool:
        """Whether HiGHS holds the problem last given to it."""
        return self._accepted

    def change_costs(self, cost: Array, *, stay_feasible: bool = False) -> None:
        """Replace the costs. With ``stay_feasible``, the primal simplex method goes on from the last solution."""
        if np.array_equal(cost, self._cost):
            return
        self._accepted &= bool(np.isfinite(cost).all())
        if self._accepted:
            # The primal simplex method is the faster only while the old basis is nearly optimal.
            self._prefer_primal &= stay_feasible or bool(np.abs(cost - self._cost).sum() <= 0.1 * np.abs(cost).sum())
            every = np.arange(len(cost), dtype=np.int32)
            self._check(self.engine.changeColsCost(len(cost), every, self._scale(cost)))

    def change_row_bounds(self, lower: Array, upper: Array) -> None:
        """Replace the row bounds."""
        moved = np.flatnonzero((lower != self._row_bounds[0]) | (upper != self._row_bounds[1])).astype(np.int32)
        if len(moved):
            self._row_bounds, self._prefer_primal = (lower, upper), False
            self._check(self.engine.changeRowsBounds(len(moved), moved, lower[moved], upper[moved]))

    def change_entries(self, rows: Array, columns: Array, values: Array) -> None:
        """Replace a few entries of the matrix. For many, `load` is faster."""
        self._accepted &= bool((np.abs(values) < _LARGEST_ENTRY).all())
        if len(values):
            # HiGHS would compute its steepest-edge weights afresh, which takes longer than the few pivots ahead.
            self._prefer_primal = False
            self.set(simplex_dual_edge_weight_strategy=_DEVEX)
        for entry in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True) if self._accepted else ():
            self._check(self.engine.changeCoeff(*entry))

    def change_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        """Replace the bounds of some columns."""
        if len(columns):
            self._prefer_primal = False
            self._check(self.engine.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper))

    def add_rows(self, matrix: Sparse, lower: Array, upper: Array) -> None:
        """Append rows. ``matrix`` is CSR."""
        if len(lower):
            self._row_bounds = np.append(self._row_bounds[0], lower), np.append(self._row_bounds[1], upper)
            self._prefer_primal = False
            structure = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
            self._accepted &= bool(np.isfinite(matrix.data).all())
            self._check(self.engine.addRows(len(lower), lower, upper, matrix.nnz, *structure))

    def add_dense_rows(self, matrix: Array, limits: Array) -> None:
        """Append a few rows ``matrix @ y <= limits``, without the cost of building a sparse matrix."""
        self._row_bounds = np.append(self._row_bounds[0], limits - np.inf), np.append(self._row_bounds[1], limits)
        self._prefer_primal = False
        for row, limit in zip(matrix, limits.tolist(), strict=True):
            columns = np.flatnonzero(row).astype(np.int32)
            self._check(self.engine.addRow(-np.inf, limit, len(columns), columns, row[columns]))

    def delete_rows(self, rows: Array) -> None:
        """Remove rows. The later ones move up."""
        self._row_bounds = np.delete(self._row_bounds[0], rows), np.delete(self._row_bounds[1], rows)
        self._check(self.engine.deleteRows(len(rows), rows.astype(np.int32)))

    def fix(self, column: int, value: float) -> None:
        """Set both bounds of a column."""
        self._prefer_primal = False
        self._check(self.engine.changeColBounds(column, value, value))

    def _check(self, status: Any) -> None:
        self._accepted &= status != highspy.HighsStatus.kError

    def _scale(self, cost: Array) -> Array:
        """HiGHS's tolerances are absolute, so tiny costs would let any vertex pass as optimal.

        The largest cost goes to about 100, or up to 1e6 where that would leave the typical one below 1.
        """
        self._cost = cost
        sizes = np.abs(cost[cost != 0])
        self.cost_scale = 1.0
        self._wide = bool(len(sizes)) and sizes.max() > 1e3 * sizes.min()
        if len(sizes):
            top, typical, room = np.log2(sizes.max()), np.log2(sizes).mean(), 20
            if self._integer:  # a MILP is not solved again on the scale of the costs in use, so the least must count
                typical, room = np.log2(sizes.min()), 30
            self.cost_scale = 2.0 ** min(round(np.clip(-typical, 7 - top, room - top)), 900)
        return cost * self.cost_scale

    def run(self, seconds: float = np.inf) -> Any:
        """Run HiGHS within those seconds and the time that is left, and return its model status."""
        clock, engine = self._clock, self.engine
        clock.check()
        start = clock.elapsed
        seconds = min(seconds, clock.time_limit - start)
        as_job = self._slow or (not self._warm and engine.getNumNz() > _LARGE)
        if not as_job:
            self._allow(min(seconds, _BRIEF))
            with clock.timing("lp"):
                engine.run()
            # An LP goes on from its basis, but a MILP has to start again.
            as_job = engine.getModelStatus() == _Model.kTimeLimit and seconds > _BRIEF
        if as_job:
            clock.check()
            self._allow(start + seconds - clock.elapsed)
            self._run_as_job()
        self._warm = not self._integer
        self._slow = clock.elapsed - start > _SLOW or (self._slow and self._integer)
        return engine.getModelStatus()

    def _allow(self, seconds: float) -> None:
        """HiGHS's limit counts all the LP runs of an instance together, but each MILP run starts its own clock."""
        self.set(time_limit=max(seconds, 0.0) + (0.0 if self._integer else self.engine.getRunTime()))

    def _run_as_job(self) -> None:
        clock, engine = self._clock, self.engine

        def call() -> None:
            with own_workers(clock):
                engine.run()

        job = Job(clock, call, lambda: engine.setOptionValue("time_limit", 0.0))
        try:
            job.finish()
        finally:
            if not job.done:  # the instance stays with the job
                self._open()
        if job.error is not None:
            raise job.error

    def solve(self, target: float = -np.inf) -> Solution:
        """Solve the LP or MILP. Raise OutOfTime if the time limit passes first.

        A MILP may stop at the first solution that costs at most ``target``. That one need not be optimal.
        """
        if not self._accepted:
            return Solution(State.UNDEFINED)
        self._clock.lp_solves += 1
        if not self.engine.getNumCol():  # HiGHS calls this "empty" without looking at the rows
            lower, upper = self._row_bounds
            met = (lower <= FEASIBLE).all() and (upper >= -FEASIBLE).all()
            return Solution(State.OPTIMAL if met else State.INFEASIBLE, np.zeros(0), np.zeros(len(lower)))
        if self._integer:
            return self._solve_elsewhere(target) or self._solve_exactly(target)
        self.set(simplex_strategy=_PRIMAL_SIMPLEX if self._prefer_primal else _DUAL_SIMPLEX)
        status = self.run()
        self._clock.most_pivots = max(self._clock.most_pivots, self.pivots)
        if status not in (_Model.kOptimal, _Model.kTimeLimit):
            status = self._second_opinion()
        if status == _Model.kTimeLimit:
            raise OutOfTime
        self._prefer_primal = status == _Model.kOptimal
        if status != _Model.kOptimal:
            return Solution(_STATES.get(status, State.UNDEFINED))
        return self._refined(self._solution())

    def attempt(self, seconds: float) -> Solution:
        """Make one try at an LP that can be done without. Its state is UNDEFINED unless that ends at an optimum.

        The interior-point method soon sees that an LP is infeasible, where the simplex method can wander for minutes.
        """
        if not self._accepted:
            return Solution(State.UNDEFINED)
        self._clock.lp_solves += 1
        self.set(solver="ipm", ipm_iteration_limit=_INTERIOR_STEPS, simplex_iteration_limit=_CLEANING_PIVOTS)
        status = self.run(seconds)
        self._clock.check()
        return self._solution() if status == _Model.kOptimal else Solution(State.UNDEFINED)

    def _solve_elsewhere(self, target: float) -> Solution | None:
        """Solve the MILP on the engine that the user has chosen. None leaves it to HiGHS, as does any doubt."""
        clock = self._clock
        if clock.mip_solver in (None, "highs"):
            return None
        request = Request(Gap(0.0, FEASIBLE), enough=-target * self.cost_scale)
        report = adapter(clock.mip_solver)(as_form(self.engine), FEASIBLE, clock).grow(request)
        if report.status is Status.TIME_LIMIT:
            raise OutOfTime
        if report.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if report.status is Status.OPTIMAL and report.solutions:
            return Solution(State.OPTIMAL, report.solutions[0][1:], np.zeros(self.engine.getNumRow()))
        return Solution(State.INFEASIBLE) if report.status is Status.INFEASIBLE else None

    def _solve_exactly(self, target: float) -> Solution:
        """Solve a MILP with no gap. It has no duals, so they are 0."""
        self.set(mip_rel_gap=0.0, mip_abs_gap=FEASIBLE, objective_target=target * self.cost_scale)
        self.set(mip_feasibility_tolerance=FEASIBLE, dual_feasibility_tolerance=NEGLIGIBLE)
        self.use_sub_mips(self.engine.getNumCol() > _SMALL_MILP)
        self.engine.clearSolver()
        if (status := self.run()) not in (_Model.kOptimal, _Model.kObjectiveTarget, _Model.kTimeLimit):
            self.set(objective_target=-np.inf)
            status = self._second_opinion()
        if status == _Model.kUnboundedOrInfeasible and self._cost.any():
            cost = self._cost
            self.change_costs(0 * cost)
            status = _Model.kUnbounded if (status := self.run()) == _Model.kOptimal else status
            self.change_costs(cost)
        if status == _Model.kTimeLimit:
            raise OutOfTime
        if status not in (_Model.kOptimal, _Model.kObjectiveTarget):
            return Solution(_STATES.get(status, State.UNDEFINED))
        return Solution(
            State.OPTIMAL, np.array(self.engine.getSolution().col_value), np.zeros(len(self._row_bounds[0]))
        )

    def use_sub_mips(self, wanted: bool) -> None:
        """Switch the heuristics that take most of the time of a short MILP run."""
        for name in "rins", "rens", "root_reduced_cost", "feasibility_jump":
            self.engine.setOptionValue(f"mip_heuristic_run_{name}", wanted)  # an older HiGHS lacks some

    def _solution(self) -> Solution:
        solution = self.engine.getSolution()
        return Solution(State.OPTIMAL, np.array(solution.col_value), np.array(solution.row_dual) / self.cost_scale)

    def _refined(self, solution: Solution) -> Solution:
        """Solve again on the scale of the costs in use, if far larger ones that are not have blunted the test."""
        if not self._wide or not self.engine.getInfoValue("max_dual_infeasibility")[1] > 0:
            return solution
        sizes = np.abs(self._cost)
        used = max(sizes[solution.values != 0].max(initial=0.0), sizes[sizes > 0].min())
        scale = 2.0 ** np.floor(min(4 - np.log2(used), _LARGEST_COST - np.log2(sizes.max()), 900))
        if scale <= 16 * self.cost_scale:
            return solution
        self.cost_scale = scale
        self.engine.changeColsCost(len(sizes), np.arange(len(sizes), dtype=np.int32), self._cost * scale)
        return self._solution() if self.run() == _Model.kOptimal else solution

    def _second_opinion(self) -> Any:
        """Settle a doubtful status without presolve, which can mistake unbounded for infeasible.

        A warm run has no presolve, so its verdict stands. If HiGHS cannot decide, it starts again
        from no basis, and then with its default tolerances.
        """
        presolve = self.engine.getOptionValue("presolve")[1]
        self.set(presolve="off", simplex_strategy=_DUAL_SIMPLEX)
        try:
            status = self.engine.getModelStatus()
            if status in _STATES and self.engine.getBasis().valid:
                return status
            for tolerance in FEASIBLE, NEGLIGIBLE:
                self._tolerate(tolerance)
                self.engine.clearSolver()
                if (status := self.run()) in (*_STATES, _Model.kTimeLimit):
                    break
            return status
        finally:
            self.set(presolve=presolve)
            self._tolerate(FEASIBLE)

    @property
    def pivots(self) -> int:
        """The simplex iterations of the last solve."""
        return int(self.engine.getInfoValue("simplex_iteration_count")[1])

    def primal_ray(self) -> Array | None:
        """After an unbounded solve, a direction of unbounded descent."""
        _, found, ray = self.engine.getPrimalRay()
        return np.asarray(ray) if found else None

    def basic_variables(self) -> Array | None:
        """After an optimal solve, the basis: j for a column and -1 - i for a row."""
        if not (self.engine.getNumNz() and self.engine.getBasis().valid):
            return None
        status, basic = self.engine.getBasicVariables()
        return np.asarray(basic) if status == highspy.HighsStatus.kOk else None
