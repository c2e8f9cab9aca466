"""One HiGHS instance, fed in arrays, with every input and every return status checked.

HiGHS accepts NaN, and after a rejected change it solves the stale model. Here either one leaves the instance not
`loaded` until the next `load`.
"""

from typing import Any

import highspy
import numpy as np

from pyomo_maximin._engines.highs.workers import own_workers
from pyomo_maximin._engines.job import Job
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._run.clock import Clock

#: Values of HiGHS's option simplex_dual_edge_weight_strategy.
_CHOOSE, _DEVEX = -1, 1
#: HiGHS rejects a matrix with an entry of this size.
_LARGEST_ENTRY = 1e15
#: As powers of two: the least size of the largest cost that HiGHS sees, and its greatest in an LP and in a MILP.
_LEAST_TOP, _LP_TOP, _MILP_TOP = 7, 20, 30
#: As a power of two, a factor on the costs that does not overflow.
LARGEST_SCALE = 900
#: The primal simplex method is the faster while the costs have changed by no more than this share.
_SMALL_CHANGE = 0.1
#: Ctrl-C cannot reach a run on the calling thread, so one that takes more seconds than this goes on as a job.
_BRIEF = 0.6
#: A run is a job from its start if the last took more seconds than this, or if it has no basis and so many nonzeros.
_SLOW, _LARGE = 0.1, 20_000


class Instance:
    """Holds min cost @ y subject to row bounds on matrix @ y and bounds on y, and runs HiGHS on it."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._open()
        self._cost = np.zeros(0)
        self._row_bounds = np.zeros(0), np.zeros(0)
        #: Whether some column is an integer.
        self._integer = False
        #: Whether the last optimum is still feasible and nearly optimal, so that the primal simplex method suits.
        self._prefer_primal = False
        #: Whether the next run is expected to take long.
        self._slow = False
        #: HiGHS sees the costs times this.
        self.cost_scale = 1.0

    def _open(self) -> None:
        self.engine = highspy.Highs()
        self.set(output_flag=False, small_matrix_value=1e-12)
        self._tolerate(FEASIBLE)
        self._accepted = False
        #: Whether there is a basis to start from.
        self._warm = False

    def set(self, **options: Any) -> None:
        """Set HiGHS options."""
        for name, setting in options.items():
            if self.engine.setOptionValue(name, setting) != highspy.HighsStatus.kOk:
                raise RuntimeError(f"HiGHS rejected the option {name}={setting!r}.")

    def for_many_short_solves(self) -> None:
        """Set the options for a tree's nodes: no presolve, and edge weights that cost nothing to set up."""
        self.set(presolve="off", simplex_dual_edge_weight_strategy=_DEVEX)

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
            if self._prefer_primal and not stay_feasible:
                self._prefer_primal = bool(np.abs(cost - self._cost).sum() <= _SMALL_CHANGE * np.abs(cost).sum())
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
        """Remember the costs, choose `cost_scale`, and return the costs for HiGHS.

        Its tolerances are absolute, so tiny costs would let any vertex pass as optimal. The scale is the power of two
        that brings the typical cost to 1, as far as the largest then lies between the limits on the top cost.
        """
        self._cost, self.cost_scale = cost, 1.0
        if len(logs := np.log2(np.abs(cost[cost != 0]))):
            # A MILP is not solved again on the scale of the costs in use, so there the least cost must count.
            typical, most = (logs.min(), _MILP_TOP) if self._integer else (logs.mean(), _LP_TOP)
            top = logs.max()
            self.cost_scale = 2.0 ** min(round(min(max(-typical, _LEAST_TOP - top), most - top)), LARGEST_SCALE)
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
            as_job = engine.getModelStatus() == highspy.HighsModelStatus.kTimeLimit and seconds > _BRIEF
        if as_job:
            clock.check()
            self._allow(start + seconds - clock.elapsed)
            self._run_as_job()
        self._warm = not self._integer
        self._slow = clock.elapsed - start > _SLOW or (self._slow and self._integer)
        return engine.getModelStatus()

    def _allow(self, seconds: float) -> None:
        """Set the next run's time limit. It counts all the LP runs of an instance, but a MILP run starts at 0."""
        self.set(time_limit=max(seconds, 0.0) + (0.0 if self._integer else self.engine.getRunTime()))

    def _run_as_job(self) -> None:
        """Run on another thread, so that Ctrl-C and the time limit work whatever HiGHS is doing."""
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

    def use_sub_mips(self, wanted: bool) -> None:
        """Switch the heuristics that take most of the time of a short MILP run."""
        for name in "rins", "rens", "root_reduced_cost", "feasibility_jump":
            self.engine.setOptionValue(f"mip_heuristic_run_{name}", wanted)  # an older HiGHS lacks some
