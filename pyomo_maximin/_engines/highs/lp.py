"""Solve an LP or a small MILP on HiGHS, and settle the statuses that it leaves in doubt."""

from dataclasses import dataclass, field
from typing import Any

import highspy
import numpy as np

from pyomo_maximin._engines.choice import adapter
from pyomo_maximin._engines.highs.export import as_form
from pyomo_maximin._engines.highs.instance import LARGEST_SCALE, Instance
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import FEASIBLE, NEGLIGIBLE
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.status import Status

_Model = highspy.HighsModelStatus
#: Values of HiGHS's option simplex_strategy.
_DUAL_SIMPLEX, _PRIMAL_SIMPLEX = 1, 4
#: Costs that span more than this factor may hide the small ones from HiGHS's test of optimality.
_WIDE = 1e3
#: As powers of two: the size that a second solve gives the costs in use, and the largest cost that it may have.
_COST_IN_USE, _LARGEST_COST = 4, 45
#: A second solve must raise the scale by more than this factor.
_WORTH_RESCALING = 16
#: With at most so many columns, a MILP is solved sooner by branching alone.
_SMALL_MILP = 300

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


class Highs(Instance):
    """An instance that is solved again and again, each time from the last basis."""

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
        The instance keeps that method and these limits.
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
        if status == _Model.kUnboundedOrInfeasible and self._cost.any():  # it is unbounded if it has any solution
            cost = self._cost
            self.change_costs(0 * cost)
            if (status := self.run()) == _Model.kOptimal:
                status = _Model.kUnbounded
            self.change_costs(cost)
        if status == _Model.kTimeLimit:
            raise OutOfTime
        if status not in (_Model.kOptimal, _Model.kObjectiveTarget):
            return Solution(_STATES.get(status, State.UNDEFINED))
        values = np.array(self.engine.getSolution().col_value)
        return Solution(State.OPTIMAL, values, duals=np.zeros(self.engine.getNumRow()))

    def _solution(self) -> Solution:
        solution = self.engine.getSolution()
        return Solution(State.OPTIMAL, np.array(solution.col_value), np.array(solution.row_dual) / self.cost_scale)

    def _refined(self, solution: Solution) -> Solution:
        """Solve again on the scale of the costs in use, if far larger ones that are not have blunted the test."""
        if not self.engine.getInfoValue("max_dual_infeasibility")[1] > 0:
            return solution
        sizes = np.abs(self._cost)
        least = sizes[sizes > 0].min(initial=np.inf)
        if sizes.max() <= _WIDE * least:
            return solution
        in_use = max(sizes[solution.values != 0].max(initial=0.0), least)
        power = min(_COST_IN_USE - np.log2(in_use), _LARGEST_COST - np.log2(sizes.max()), LARGEST_SCALE)
        if (scale := 2.0 ** np.floor(power)) <= _WORTH_RESCALING * self.cost_scale:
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

    def reduced_costs(self) -> Array:
        """After an optimal solve of an LP, each column's reduced cost."""
        return np.array(self.engine.getSolution().col_dual) / self.cost_scale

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
