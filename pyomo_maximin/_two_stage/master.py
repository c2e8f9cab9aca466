"""Solve the master problem: the plan that meets the robust rows, and whose worst known scenario is best."""

import heapq
import itertools
from collections.abc import Callable
from contextlib import closing
from copy import copy
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import has_ray, load
from pyomo_maximin._engines.mip import engine_for, grow_milp, solve_milp, tree_for
from pyomo_maximin._engines.report import Gap, Report, Request
from pyomo_maximin._errors import import_extra
from pyomo_maximin._program.arrays import Array, Bounds, row_peaks
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import HIGHS, INTEGRAL, ROUNDING, TIGHT
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status
from pyomo_maximin._two_stage.master_form import MasterForm
from pyomo_maximin._two_stage.plan_search import PlanSearch
from pyomo_maximin._two_stage.stages import Scenario, Stages
from pyomo_maximin._two_stage.worst_case import GAP_SHARE

#: A master in which a smaller share of the columns is integer spends its time in LPs.
_FEW_INTEGERS = 0.05
#: From a good start, each integer is tried this often by strong branching.
_STRONG_BRANCHES = 2

#: Sees the level of the best plan so far and the bound, now and then, and says whether to stop there.
GiveWay: TypeAlias = Callable[[float, float], bool]


class MasterResult(NamedTuple):
    """What became of the master."""

    status: Status
    plan: Array | None = None
    #: The plan's value in its worst known scenarios, and a lower bound on that of every plan.
    level: float = -np.inf
    bound: float = -np.inf
    #: Each game's part of the level.
    levels: Array = np.zeros(0)
    #: The scenarios without which the plan would still be the best that has its integer values.
    idle: tuple[Scenario, ...] = ()


class Master:
    """The master for the active scenarios. Its value is held above ``floor``, which a guard needs to be finite.

    ``gap`` is that of the whole search, of which the objective's robust row may take a share.
    """

    def __init__(self, stages: Stages, floor: float, in_use: float, gap: Gap, clock: Clock) -> None:
        self._gap = gap
        self._built = MasterForm(stages, floor, in_use, clock)
        self._form, self._outer, self._robust, self._clock = self._built.form, stages.alone.outer, stages.robust, clock
        self.nodes = 0
        self._give_way: GiveWay | None = None

    @property
    def size(self) -> int:
        """Its rows times its integers, with which the work of branch and bound grows."""
        return sum(len(rows.lower) for rows in self._form.rows) * int(self._form.integer.sum())

    @property
    def is_lp_in_the_plan(self) -> bool:
        """Whether it is an LP once the plan's integers are held, of which there are some."""
        return self._form.linear and 0 < self._form.integer.sum() == self._outer.integer.sum()

    def solve(
        self, gap: Gap, start: Array | None, give_way: GiveWay | None = None, *, near_best: bool = False
    ) -> MasterResult:
        """The best plan. A MILP that gives way ends with ITERATION_LIMIT, its bound, and its plan if it has one.

        From a start that is ``near_best``, strong branching fixes many integers, and heuristics are wasted.
        """
        form, self._give_way = self._form, give_way
        few_integers = bool(form.integer.mean() < _FEW_INTEGERS) and not near_best
        request = Request(gap, start=start, heuristics=not near_best, few_integers=few_integers)
        request = replace(request, strong_branches=_STRONG_BRANCHES) if near_best else request
        if not form.linear:
            return self._solve_nonlinear(request)
        if not form.integer.any() or (self._robust is not None and not self._robust.exact):
            relaxed = self._solve_lp((form.lower, form.upper))
            if relaxed.plan is not None and not form.integer.any():
                return relaxed._replace(bound=relaxed.level)
        return self._solve_milp(request)

    def refit(self, plan: Array) -> MasterResult | None:
        """The best plan with the same integer values, where that takes only an LP. It proves no bound."""
        return self._held(self._columns(plan)) if self.is_lp_in_the_plan and not self._outer.integer.all() else None

    def search(self, plan: Array | None) -> MasterResult | None:
        """A good plan near this one, or from a dive if there is none. It proves no bound."""
        search = PlanSearch(self._form, self._clock)
        values = search.dive() if plan is None else search.descend(self._columns(plan))
        return None if values is None else self._held(values)

    def relaxed_plan(self) -> Array | None:
        """The best plan if its integers need not be whole."""
        solution = load(self._form, self._form.gain, self._clock, relaxed=True).solve()
        solved = solution.state is State.OPTIMAL
        return np.clip(self._form.x(solution.values), self._outer.lower, self._outer.upper) if solved else None

    def _columns(self, plan: Array) -> Array:
        values = np.zeros(len(self._form.lower))
        values[self._form.columns["x"]] = plan
        return values

    def _held(self, values: Array) -> MasterResult | None:
        result = self._solve_lp(self._holding(values))
        return None if result.plan is None else result

    def _branch_and_bound(self, form: Formulation, request: Request) -> Report:
        if self._give_way is None:
            return solve_milp(form, HIGHS, request, self._clock)
        solutions, nodes = list[Array](), 0
        with closing(grow_milp(form, HIGHS, request, self._clock)) as reports:
            for report in reports:
                solutions, nodes = report.solutions[:1] or solutions, nodes + report.nodes
                level = self._result(report.status, solutions[0]).level if solutions else np.inf
                if report.status is not Status.ITERATION_LIMIT or self._give_way(level, -report.bound):
                    break
        return replace(report, solutions=solutions, nodes=nodes)

    def _holding(self, values: Array) -> Bounds:
        form, whole = self._form, np.round(values)
        return np.where(form.integer, whole, form.lower), np.where(form.integer, whole, form.upper)

    def _solve_lp(self, box: Bounds) -> MasterResult:
        """Solve the relaxation within a box, and cut it until its plan meets the robust rows."""
        form = copy(self._form)
        form.lower, form.upper = box
        lp, last = load(form, form.gain, self._clock, relaxed=True), np.zeros(0)
        while (solution := lp.solve()).state is State.OPTIMAL and not np.array_equal(solution.values, last):
            if not self._cut_off(last := solution.values):
                rows_of = self._built.rows_of
                idle = tuple(scenario for scenario, rows in rows_of.items() if not solution.duals[rows].any())
                return self._result(Status.OPTIMAL, solution.values)._replace(idle=idle)
            lp.add_rows(*self._form.rows[-1][1:])
        return MasterResult(Status.FAILED)

    def _solve_milp(self, request: Request) -> MasterResult:
        """An engine's plan meets the rows only to its tolerance, so an LP finds it again with whole integers.

        If that LP is worse, the engine lacked a robust row's cut. Or else it multiplied a nearly whole integer by a
        big-M, and cannot be trusted with this master at any tolerance.
        """
        last = np.zeros(0)
        while True:
            form = copy(self._form)
            report = self._branch_and_bound(form, request)
            self.nodes += report.nodes
            if report.status is Status.FAILED:
                return self._solve_strictly(request.gap)
            if report.solutions and report.status is Status.TIME_LIMIT:
                found = MasterResult(report.status)
                with self._clock.last_steps():
                    found = self._solve_lp(self._holding(report.solutions[0]))
                return found._replace(status=report.status, bound=-report.bound)
            if not report.solutions or report.status not in (Status.OPTIMAL, Status.ITERATION_LIMIT):
                return MasterResult(report.status, bound=-report.bound)
            values = report.solutions[0]
            rough, exact = self._result(report.status, values), self._solve_lp(self._holding(values))
            agrees = exact.plan is not None and exact.level <= rough.level + request.gap.at(rough.level) / 2
            if agrees or report.status is Status.ITERATION_LIMIT:
                return exact._replace(status=report.status, bound=-report.bound)
            if np.array_equal(values, last) or not (len(self._form.rows) > len(form.rows) or self._cut_off(values)):
                return self._solve_strictly(request.gap)
            last, request = values, replace(request, start=rough.plan)

    def _solve_strictly(self, gap: Gap) -> MasterResult:
        """Branch and bound on the LP, in which an integer is whole only once an LP with it held has agreed."""
        form, best, count = self._form, MasterResult(Status.INFEASIBLE, level=np.inf), itertools.count(0, -1)
        lp, integers = load(form, form.gain, self._clock, relaxed=True), np.flatnonzero(form.integer)
        weights, closed = row_peaks(form.stacked()[0].T)[integers], np.inf
        nodes = [(-np.inf, next(count), form.lower[integers], form.upper[integers])]
        while nodes and nodes[0][0] < best.level - gap.at(best.level):
            _, _, lower, upper = heapq.heappop(nodes)
            self.nodes += 1
            lp.change_bounds(integers, lower, upper)
            if (solution := lp.solve()).state is State.INFEASIBLE:
                continue
            if solution.state is not State.OPTIMAL:
                return MasterResult(Status.FAILED)
            level, values = self._result(Status.OPTIMAL, solution.values).level, solution.values[integers]
            off, free = np.abs(values - np.round(values)), lower < upper
            if off.max(initial=0.0) <= INTEGRAL and (held := self._held(solution.values)) and held.level < best.level:
                best = held
            if free.any() and level >= best.level - gap.at(best.level):
                closed = min(closed, level)
            elif free.any():
                k = int(np.argmax(free * weights * (off + ROUNDING)))
                at, down = np.arange(len(free)) == k, np.clip(np.floor(values[k]), lower[k], upper[k] - 1)
                for box in (lower, np.where(at, down, upper)), (np.where(at, down + 1, lower), upper):
                    heapq.heappush(nodes, (level, next(count), box[0], box[1]))
            elif self._robust is None:  # the LP that holds these integers may have disagreed with this one
                closed = min(closed, level)
        if best.plan is None:
            return MasterResult(Status.INFEASIBLE if np.isinf(closed) else Status.FAILED)
        return best._replace(bound=min(closed, best.level, nodes[0][0] if nodes else np.inf))

    def _solve_nonlinear(self, request: Request) -> MasterResult:
        if engine_for(self._form, self._clock) is None:
            import_extra(
                "pyscipopt", "global", "A two-stage model whose master problem is not linear in the plan and y"
            )
        last = np.zeros(0)
        while True:
            if has_ray(self._form, self._clock):
                return MasterResult(Status.UNBOUNDED)
            with closing(tree_for(self._form, TIGHT, self._clock)) as tree:
                report = Report(Status.FAILED) if tree.doubt else tree.grow(request)
            self.nodes += report.nodes
            if not report.points or report.status is not Status.OPTIMAL:
                return MasterResult(report.status, bound=-report.bound)
            if np.array_equal(report.solutions[0], last):
                return MasterResult(Status.FAILED, bound=-report.bound)
            if not self._cut_off(last := report.solutions[0]):
                return self._result(report.status, last)._replace(bound=-report.bound)

    def _cut_off(self, values: Array) -> bool:
        """Add the cuts of the robust rows that a solution breaks. Returns whether there were any."""
        if self._robust is None:
            return False
        spare = GAP_SHARE / 2 * self._gap.at(self._result(Status.OPTIMAL, values).level)
        cuts = self._robust.refine(self._built.robust_values(values), spare)
        if cuts.shape[0]:
            self._built.add_robust_rows(cuts, np.zeros(cuts.shape[0], bool))
        return bool(cuts.shape[0])

    def _result(self, status: Status, values: Array) -> MasterResult:
        outer, plan, scale = self._outer, self._form.x(values), self._form.objective_scale
        plan = np.clip(np.where(outer.integer, np.round(plan), plan), outer.lower, outer.upper) + 0.0
        level, levels = (scale * values[columns] for columns in (self._built.total, self._built.values))
        return MasterResult(status, plan, float(level[0]), levels=levels)
