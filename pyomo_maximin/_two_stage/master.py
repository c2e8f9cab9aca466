"""The master problem: the plan whose worst known scenario is best, with a copy of y for each scenario."""

from copy import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Entries
from pyomo_maximin._engines.highs.milp import has_ray, load, solve_milp
from pyomo_maximin._engines.report import Gap, Report, Request
from pyomo_maximin._errors import import_extra
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import HIGHS, TIGHT
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status
from pyomo_maximin._single_level.conditions import add_feasibility, outer_form, row_bodies
from pyomo_maximin._single_level.forms import make_linear
from pyomo_maximin._two_stage.stages import Scenario, Stages

#: A master in which a smaller share of the columns is integer spends its time in LPs.
_FEW_INTEGERS = 0.05


class MasterResult(NamedTuple):
    """What became of the master."""

    status: Status
    plan: Array | None = None
    #: The plan's value in its worst known scenario, and a lower bound on that of every plan.
    level: float = -np.inf
    bound: float = -np.inf
    nodes: int = 0


class Master:
    """The master for the present scenarios. Its value is held above ``floor``, which a guard needs to be finite."""

    def __init__(self, stages: Stages, floor: float, in_use: float, clock: Clock) -> None:
        self._clock = clock
        program, inners = stages.planner()
        self._outer = outer = program.outer
        self._form = form = outer_form(program, in_use=in_use)
        form.name = "master problem"
        self._value = form.add_columns("value", np.full(1, floor / form.objective_scale), np.full(1, np.inf))
        form.gain[self._value] = -1.0
        self._ranges = term_ranges(program.terms, outer.lower, outer.upper).values
        # Each plane is a linear function of the terms that the value is known to lie above.
        one = np.eye(1, program.terms.size)[0]
        planes = [inner.offset + s.recourse * one for s, inner in zip(stages.scenarios, inners, strict=True)]
        below = [floor * one] if np.isfinite(floor) else []
        below += [p for s, p in zip(stages.scenarios, planes, strict=True) if not len(s.guards) and np.isfinite(p[0])]
        for scenario, inner, plane in zip(stages.scenarios, inners, planes, strict=True):
            clock.check()
            if not (np.isfinite(scenario.recourse) and self._add_plane(scenario, plane, below)):
                self._add_guarded_copy(scenario, inner, floor) if len(scenario.guards) else self._add_copy(inner)
        if len(form.products):
            make_linear(form, self._ranges, clock)

    def solve(self, gap: Gap, start: Array | None) -> MasterResult:
        """The best plan, from HiGHS if the master is linear and otherwise from SCIP."""
        form = self._form
        request = Request(gap, start=start, few_integers=bool(form.integer.mean() < _FEW_INTEGERS))
        if form.linear:
            report = solve_milp(form, HIGHS, request, self._clock)
        else:
            import_extra(
                "pyscipopt", "global", "A two-stage model whose master problem is not linear in the plan and y"
            )
            from pyomo_maximin._engines.scip.tree import Tree

            if has_ray(form, self._clock):
                return MasterResult(Status.UNBOUNDED)
            tree = Tree(form, TIGHT, self._clock)
            report = Report(Status.FAILED) if tree.doubt else tree.grow(request)
        if not report.points:
            return MasterResult(report.status, bound=-report.bound, nodes=report.nodes)
        # An engine's plan meets the rows only to its tolerance, which the inner LP would not forgive.
        plan = np.clip(
            np.where(self._outer.integer, np.round(report.points[0]), report.points[0]),
            self._outer.lower,
            self._outer.upper,
        )
        found = MasterResult(report.status, plan + 0.0, -report.bound, -report.bound, report.nodes)
        if form.linear and report.status is Status.OPTIMAL:
            polished = self._with_fixed(form.integer, np.round(report.solutions[0]))
            if polished.plan is not None:
                return found._replace(plan=polished.plan, level=polished.level)
        return found

    def refit(self, plan: Array) -> MasterResult | None:
        """The best plan with the same integer values, where that takes only an LP. It proves no bound."""
        form, columns = self._form, self._form.columns["x"]
        if (
            not form.linear
            or form.integer.sum() > self._outer.integer.sum()
            or self._outer.integer.all()
            or not form.integer.any()
        ):
            return None
        values = np.zeros(len(form.lower))
        values[columns] = plan
        refitted = self._with_fixed(form.integer, values)
        return None if refitted.plan is None else refitted

    def _with_fixed(self, fixed: Array, values: Array) -> MasterResult:
        form = copy(self._form)
        form.lower, form.upper = np.where(fixed, values, form.lower), np.where(fixed, values, form.upper)
        solution = load(form, form.gain, self._clock, relaxed=True).solve()
        if solution.state is not State.OPTIMAL:
            return MasterResult(Status.FAILED)
        plan = np.clip(form.x(solution.values), self._outer.lower, self._outer.upper) + 0.0
        return MasterResult(Status.OPTIMAL, plan, float(form.objective_scale * solution.values[self._value[0]]))

    def _above(self, *parts: Entries, side: float = 0.0) -> None:
        """value >= the parts + side, all in Phi's units."""
        form = self._form
        negated = ((0 * columns, columns, -values / form.objective_scale) for _, columns, values in parts)
        form.add_rows(
            "value",
            np.full(1, side / form.objective_scale),
            np.full(1, np.inf),
            (np.zeros(1, int), self._value, 1.0),
            *negated,
        )

    def _changes(self, scenario: Scenario, weight: float) -> tuple[Entries, float]:
        """The weight times the number of the scenario's guards that differ, as entries and a constant."""
        columns = self._form.columns["x"][scenario.guards]
        return (0 * columns, columns, weight * (1 - 2 * scenario.values)), weight * float(scenario.values.sum())

    def _add_plane(self, scenario: Scenario, plane: Array, below: list[Array]) -> bool:
        """A scenario whose recourse is a number. A guard lowers its row to one that always holds, if there is one."""
        drop = 0.0
        if len(scenario.guards):
            drop = (
                max(image(sparse.csr_array(plane - np.array(below)), self._ranges)[1].min(), 0.0) if below else np.inf
            )
        if np.isfinite(drop):
            entries, constant = self._changes(scenario, -drop)
            self._above(self._form.on_terms(sparse.csr_array(plane[None])), entries, side=constant)
        return bool(np.isfinite(drop))

    def _add_copy(self, inner: Inner) -> None:
        y = add_feasibility(self._form, inner)
        self._above(self._form.on_terms(sparse.csr_array(inner.offset[None])), self._costs(inner, y))

    def _add_guarded_copy(self, scenario: Scenario, inner: Inner, floor: float) -> None:
        """A copy in which every constant is multiplied by a binary. That is 0, and y too, once a guard changes."""
        form = self._form
        is_open = form.add_columns("open", np.zeros(1), np.ones(1), integer=True)
        entries, constant = self._changes(scenario, 1.0)
        form.add_rows("open", np.full(1, 1 - constant), np.full(1, np.inf), entries, (0 * is_open, is_open, 1.0))

        def when_open(rows: Array, terms: Array, values: Array) -> Entries:
            columns = np.repeat(is_open, len(terms))
            columns[terms > 0] = form.multiply(columns[terms > 0], terms[terms > 0].astype(int))
            return rows, columns, values

        y = form.add_columns(
            "y",
            np.minimum(inner.lower, 0),
            np.maximum(inner.upper, 0),
            False if inner.integer is None else inner.integer,
        )
        matrix = row_bodies(form, inner, y)[0]
        shift, bounds = when_open(*form.on_terms(inner.shift)), (np.arange(len(y)), y, 1.0)
        for parts, low, high in (
            ((matrix, shift), inner.row_lower, inner.row_upper),
            ((bounds,), inner.lower, inner.upper),
        ):
            for side, sign in (low, 1.0), (high, -1.0):
                finite, row = np.isfinite(side), np.arange(len(side))
                moved = row, np.repeat(is_open, len(row)), -np.where(finite, side, 0.0)
                limit, free = np.where(finite, 0.0, -sign * np.inf), np.full(len(row), sign * np.inf)
                form.add_rows("feasibility", *((limit, free) if sign > 0 else (free, limit)), *parts, moved)
        offset = when_open(*form.on_terms(sparse.csr_array(inner.offset[None])))
        self._above(offset, self._costs(inner, y), (0 * is_open, is_open, -floor), side=floor)

    def _costs(self, inner: Inner, y: Array) -> Entries:
        column, term, cost = self._form.on_terms(inner.cost)
        return 0 * column, self._form.multiply(term, y[column]), cost
