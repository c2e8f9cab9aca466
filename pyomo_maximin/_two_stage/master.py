"""Solve the master problem: the plan that meets the robust rows, and whose worst known scenario is best.

`master_form` states it. Its *level* at a plan is the plan's value in its worst known scenarios. Whatever engine finds
a plan, it is returned only once it breaks no robust row, and a linear master's plan has been found again by an LP with
its integers held.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator
from contextlib import closing
from copy import copy
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import has_ray, load
from pyomo_maximin._engines.mip import engine_for, grow_milp, solve_milp, tree_for
from pyomo_maximin._engines.report import Gap, Report, Request
from pyomo_maximin._errors import missing_extra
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
#: The share of the whole search's gap by which the robust objective may pass the master's value for it.
_ROBUST_SHARE = GAP_SHARE / 2

#: Sees the level of the best plan so far and the bound, now and then, and says whether to stop there.
GiveWay: TypeAlias = Callable[[float, float], bool]


class MasterResult(NamedTuple):
    """What became of the master."""

    status: Status
    plan: Array | None = None
    #: The plan's level, and a lower bound on that of every plan.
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
        self._gap, self._clock = gap, clock
        self._outer, self._robust = stages.alone.outer, stages.robust
        self._built = MasterForm(stages, floor, in_use, clock)
        self._form = self._built.form
        self.nodes = 0

    @property
    def size(self) -> int:
        """Its rows times its integers, with which the work of branch and bound grows."""
        return self._built.height * int(self._form.integer.sum())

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
        form = self._form
        if near_best:
            request = Request(gap, start=start, heuristics=False, strong_branches=_STRONG_BRANCHES)
        else:
            request = Request(gap, start=start, few_integers=bool(form.integer.mean() < _FEW_INTEGERS))
        if not form.linear:
            return self._solve_nonlinear(request)
        # For a MILP, the relaxation gathers most of the robust rows' cuts at little cost.
        if not form.integer.any() or (self._robust is not None and not self._robust.exact):
            relaxed = self._solve_lp((form.lower, form.upper))
            if relaxed.plan is not None and not form.integer.any():
                return relaxed._replace(bound=relaxed.level)
        return self._solve_milp(request, give_way)

    def refit(self, plan: Array) -> MasterResult | None:
        """The best plan with the same integer values, where that takes only an LP. It proves no bound."""
        if not self.is_lp_in_the_plan or self._outer.integer.all():
            return None
        return result if (result := self._held(self._columns(plan))).plan is not None else None

    def search(self, plan: Array | None) -> MasterResult | None:
        """A good plan near this one, or from a dive if there is none. It proves no bound."""
        search = PlanSearch(self._form, self._clock)
        values = search.dive() if plan is None else search.descend(self._columns(plan))
        return result if values is not None and (result := self._held(values)).plan is not None else None

    def relaxed_plan(self) -> Array | None:
        """The best plan if its integers need not be whole."""
        solution = load(self._form, self._form.gain, self._clock, relaxed=True).solve()
        solved = solution.state is State.OPTIMAL
        return np.clip(self._form.x(solution.values), self._outer.lower, self._outer.upper) if solved else None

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
            cuts = self._form.rows[-1]
            lp.add_rows(cuts.matrix, cuts.lower, cuts.upper)
        return MasterResult(Status.INFEASIBLE if solution.state is State.INFEASIBLE else Status.FAILED)

    def _held(self, values: Array) -> MasterResult:
        """Solve the LP in which every integer column is held at its rounded value."""
        form, whole = self._form, np.round(values)
        return self._solve_lp((np.where(form.integer, whole, form.lower), np.where(form.integer, whole, form.upper)))

    def _solve_milp(self, request: Request, give_way: GiveWay | None) -> MasterResult:
        """Solve by an engine, whose plan meets the rows only to its tolerance, and find that plan again by `_held`.

        If that LP is worse, the engine lacked a robust row's cut. Or else it multiplied a nearly whole integer by a
        big-M, and cannot be trusted with this master at any tolerance.
        """
        last = np.zeros(0)
        while True:
            form = copy(self._form)
            report = self._run_engine(form, request, give_way)
            self.nodes += report.nodes
            status, bound = report.status, -report.bound
            if status is Status.FAILED:
                return self._solve_strictly(request.gap)
            if report.solutions and status is Status.TIME_LIMIT:
                held = MasterResult(status)
                with self._clock.last_steps():
                    held = self._held(report.solutions[0])
                return held._replace(status=status, bound=bound)
            if not report.solutions or status not in (Status.OPTIMAL, Status.ITERATION_LIMIT):
                return MasterResult(status, bound=bound)
            values = report.solutions[0]
            rough, held = self._result(status, values), self._held(values)
            agrees = held.plan is not None and held.level <= rough.level + request.gap.at(rough.level) / 2
            if agrees or status is Status.ITERATION_LIMIT:
                return held._replace(status=status, bound=bound)
            has_new_cuts = len(self._form.rows) > len(form.rows)
            if np.array_equal(values, last) or not (has_new_cuts or self._cut_off(values)):
                return self._solve_strictly(request.gap)
            last, request = values, replace(request, start=rough.plan)

    def _run_engine(self, form: Formulation, request: Request, give_way: GiveWay | None) -> Report:
        """Run branch and bound to its end, or until it is to give way."""
        if give_way is None:
            return solve_milp(form, HIGHS, request, self._clock)
        solutions, nodes = list[Array](), 0
        with closing(grow_milp(form, HIGHS, request, self._clock)) as reports:
            for report in reports:
                solutions = report.solutions[:1] or solutions
                nodes += report.nodes
                level = self._level(solutions[0]) if solutions else np.inf
                if report.status is not Status.ITERATION_LIMIT or give_way(level, -report.bound):
                    break
        return replace(report, solutions=solutions, nodes=nodes)

    def _solve_strictly(self, gap: Gap) -> MasterResult:
        """Best-first branch and bound on the LP, in which an integer is whole only once `_held` has agreed."""
        form, best = self._form, MasterResult(Status.INFEASIBLE, level=np.inf)
        lp, integers = load(form, form.gain, self._clock, relaxed=True), np.flatnonzero(form.integer)
        largest_entries = row_peaks(form.stacked()[0].T)[integers]
        ranks = itertools.count(0, -1)  # of equal bounds, the latest comes first
        nodes = [(-np.inf, next(ranks), form.lower[integers], form.upper[integers])]
        closed = np.inf  # the least bound of a node that was left without being branched
        while nodes and nodes[0][0] < best.level - gap.at(best.level):
            _, _, lower, upper = heapq.heappop(nodes)
            self.nodes += 1
            lp.change_bounds(integers, lower, upper)
            if (solution := lp.solve()).state is State.INFEASIBLE:
                continue
            if solution.state is not State.OPTIMAL:
                return MasterResult(Status.FAILED)
            level, values = self._level(solution.values), solution.values[integers]
            held = MasterResult(Status.FAILED)
            if np.abs(values - np.round(values)).max(initial=0.0) <= INTEGRAL:
                held = self._held(solution.values)
                best = held if held.plan is not None and held.level < best.level else best
            if (lower == upper).all():
                # Only the robust rows' cuts can make `_held` differ from this LP. Otherwise the lesser value counts.
                is_settled = self._robust is not None and held.status is not Status.FAILED
                closed = closed if is_settled else min(closed, level)
            elif level >= best.level - gap.at(best.level):
                closed = min(closed, level)
            else:
                for box in _branches((lower, upper), values, largest_entries):
                    heapq.heappush(nodes, (level, next(ranks), box[0], box[1]))
        if best.plan is None:
            return MasterResult(Status.INFEASIBLE if np.isinf(closed) else Status.FAILED)
        return best._replace(bound=min(closed, best.level, nodes[0][0] if nodes else np.inf))

    def _solve_nonlinear(self, request: Request) -> MasterResult:
        """Solve by a global engine, and again after each round of the robust rows' cuts."""
        if engine_for(self._form, self._clock) is None:
            needs = "A two-stage model whose master problem is not linear in the plan and y"
            raise missing_extra("pyscipopt", "global", needs)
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
        spare = _ROBUST_SHARE * self._gap.at(self._level(values))
        cuts = self._robust.refine(self._built.robust_values(values), spare)
        if cuts.shape[0]:
            self._built.add_robust_rows(cuts, np.zeros(cuts.shape[0], bool))
        return bool(cuts.shape[0])

    def _columns(self, plan: Array) -> Array:
        """Columns in which the plan's integers have their values. Those have the unit 1."""
        values = np.zeros(len(self._form.lower))
        values[self._form.columns["x"]] = plan
        return values

    def _level(self, values: Array) -> float:
        return float(self._form.objective_scale * values[self._built.total[0]])

    def _result(self, status: Status, values: Array) -> MasterResult:
        outer, plan = self._outer, self._form.x(values)
        plan = np.clip(np.where(outer.integer, np.round(plan), plan), outer.lower, outer.upper) + 0.0
        levels = self._form.objective_scale * values[self._built.values]
        return MasterResult(status, plan, level=self._level(values), levels=levels)


def _branches(box: Bounds, values: Array, weights: Array) -> Iterator[Bounds]:
    """Split the range of the integer whose rounding matters most. A whole one is split if all are whole."""
    lower, upper = box
    k = int(np.argmax((lower < upper) * weights * (np.abs(values - np.round(values)) + ROUNDING)))
    at, down = np.arange(len(values)) == k, np.clip(np.floor(values[k]), lower[k], upper[k] - 1)
    yield lower, np.where(at, down, upper)
    yield np.where(at, down + 1, lower), upper
