"""What the plugins that solve a single-level form share: the forms, and the check of an engine's report."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Work, announce, heed_limits
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.mip import engine_for, grow_milp, solve_milp, tree_for
from pyomo_maximin._engines.report import Gap, Report, Request
from pyomo_maximin._errors import missing_extra
from pyomo_maximin._local.geometry.relaxation import EMPTY, NEVER_BOUNDED, NEVER_FEASIBLE
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.derived import recession_lp
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.tolerances import HIGHS, SCIP
from pyomo_maximin._proofs.scip_turns import linking_engine
from pyomo_maximin._run.status import Status
from pyomo_maximin._single_level.conditions import outer_form
from pyomo_maximin._single_level.forms import Forms, without_objective

#: A form is built again when the costs in use fall by this factor, for the engine's tolerances could then hide a
#: better x.
SCALE_FALL = 64
#: And when they rise by this one. That does not matter to the truth of a bound, so it is heeded only so many times.
_SCALE_RISE, _MOST_RISES = 1e3, 2


class Reformulations:
    """The single-level forms of the keeper's problem, on the scale of the incumbent's costs.

    Any plugin may replace `forms`. So after each pause, a plugin must drop a search of forms that are no longer these.
    """

    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper
        self._rescalings = 0
        self._scaled_for: Point | None = None
        self.forms = Forms(keeper.program, keeper.run.clock, keeper.dual_bound)

    def rescale(self) -> bool:
        """Replace `forms` if the costs in use have changed their size. Returns whether they have."""
        keeper = self._keeper
        if self._rescalings and keeper.best is self._scaled_for:
            return False
        self._scaled_for = keeper.best
        in_use = cost_in_use(keeper.program, keeper.best)
        new, old = (outer_form(keeper.program, in_use=size).objective_scale for size in (in_use, self.forms.in_use))
        fallen = new <= old / SCALE_FALL
        risen = new >= _SCALE_RISE * old and self._rescalings <= _MOST_RISES
        if self._rescalings and not (fallen or risen):
            return False
        self._rescalings += 1
        self.forms = Forms(keeper.program, keeper.run.clock, keeper.dual_bound, in_use=in_use)
        return True

    def on_highs(self, form: Formulation, tolerance: float, floor: float = -np.inf) -> Generator[None, None, Report]:
        """Solve a linear form in turns, check each report, and return the last.

        The form may leave out x whose value is at most ``floor``. The search ends early if the forms are rescaled.
        """
        forms, keeper = self.forms, self._keeper
        engine = engine_for(form, keeper.run.clock) or "HiGHS"
        announce(keeper, engine, form, tolerance)
        request = Request(keeper.gap, start=None if keeper.best is None else keeper.best.x)
        with closing(grow_milp(form, tolerance, request, keeper.run.clock)) as reports:
            for report in reports:
                self.check(replace(report, bound=max(report.bound, floor)), engine)
                yield None
                if forms is not self.forms:
                    break
        return report

    def check(self, report: Report, engine: str) -> None:
        """Offer an engine's points, and then its bound if the form was on the right scale."""
        keeper = self._keeper
        keeper.nodes += report.nodes
        for rank, x in enumerate(report.points):  # the others matter only if the best has failed to meet a final bound
            if not rank or (report.status is Status.OPTIMAL and report.bound > keeper.value + keeper.slack):
                keeper.offer(x, engine)
        rescaled = self.rescale()
        keeper.claim(np.inf if rescaled else report.bound, f"The inner LP's value meets the bound from {engine}.")
        heed_limits(keeper, report)

    def tighten(self) -> Work:
        """Derive bounds on the multipliers, and narrow them to those that could match the incumbent."""
        self.rescale()
        yield from self.forms.tighten(self._keeper.best)

    def find_point(self, form: Formulation) -> Report:
        """Ask an engine whether a form has any solution."""
        form, clock = without_objective(form), self._keeper.run.clock
        request = Request(Gap(0.0, 0.0))
        if form.linear:
            report = solve_milp(form, HIGHS, request, clock)
        elif self.scip():
            tree = tree_for(form, SCIP, clock)
            report = tree.trusted(tree.grow(request))
        else:
            report = Report(Status.FAILED)
        heed_limits(self._keeper, report)
        return report

    def scip(self) -> str | None:
        """The name of SCIP, or of the engine in its place. Without one, the keeper is told why the proof needs it."""
        if (engine := linking_engine(self._keeper)) is None:
            self._keeper.missing = missing_extra("pyscipopt", "global", self.forms.why_scip())
        return engine

    def explain_infeasibility(self) -> None:
        """End the search with the cause, after an engine has found no x that gives the inner LP an optimum.

        X is empty, or no x leaves a feasible y, or the inner LP is unbounded. The last needs a ray from the oracle.
        """
        keeper = self._keeper
        if keeper.best is not None or keeper.stop:
            return
        report = self.find_point(self.forms.domain)
        if report.status is Status.INFEASIBLE:
            keeper.dual_bound = None
            keeper.end(EMPTY if self.find_point(self.forms.outer).status is Status.INFEASIBLE else NEVER_FEASIBLE)
        elif report.points:
            x = keeper.evaluator.whole(report.points[0])
            keeper.offer(x, "feasible")
            ray = Oracle(keeper.program.terms, recession_lp(keeper.program.inner), keeper.run.clock).at(x)
            if keeper.best is None and ray.solved and ray.value < 0:
                keeper.end(NEVER_BOUNDED)
