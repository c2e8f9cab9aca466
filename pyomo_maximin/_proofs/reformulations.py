"""What the plugins that solve a single-level form share: the forms, and the check of an engine's report."""

from types import ModuleType

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.milp import solve_milp
from pyomo_maximin._engines.report import Gap, Report, Request
from pyomo_maximin._errors import import_extra
from pyomo_maximin._local.geometry.relaxation import EMPTY, NEVER_BOUNDED, NEVER_FEASIBLE
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.derived import recession_lp
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._proofs.keeper import Keeper
from pyomo_maximin._run.status import INTERRUPTED, TIME_LIMIT, Status
from pyomo_maximin._single_level.conditions import outer_form
from pyomo_maximin._single_level.forms import Forms, without_objective

#: The engines' tolerances, at first and once an answer has failed its check.
HIGHS, SCIP, TIGHT = 1e-6, 1e-7, 1e-9
#: The forms are built again when the objective's scale should fall or rise by these factors. Only a fall matters
#: to the truth of a bound, so rises are heeded only so many times.
_FALL, _RISE, _MOST_RISES = 64, 1e3, 2


class Reformulations:
    """The single-level forms of the keeper's problem, on the scale of the incumbent's costs."""

    def __init__(self, keeper: Keeper) -> None:
        self._keeper, self._rescalings = keeper, 0
        self.forms = Forms(keeper.program, keeper.run.clock, keeper.dual_bound)

    def rescale(self) -> bool:
        """Replace `forms` if the costs in use have changed their size. Returns whether they have."""
        keeper = self._keeper
        in_use = cost_in_use(keeper.program, keeper.best)
        new, old = (outer_form(keeper.program, in_use=size).objective_scale for size in (in_use, self.forms.in_use))
        if self._rescalings and new > old / _FALL and (new < _RISE * old or self._rescalings > _MOST_RISES):
            return False
        self._rescalings += 1
        self.forms = Forms(keeper.program, keeper.run.clock, keeper.dual_bound, in_use=in_use)
        return True

    def request(self, engine: str, form: Formulation, tolerance: float) -> Request:
        """Announce an engine's run in the log, and say what it must reach."""
        keeper = self._keeper
        size = f"{len(form.lower)} variables and {sum(len(rows.lower) for rows in form.rows)} rows"
        keeper.run.log.engine(f"{engine} on the {form.name}: {size}, tolerance {tolerance:g}")
        return Request(keeper.gap, keeper.value, self._progress if keeper.run.log.enabled else None)

    def check(self, report: Report, engine: str) -> None:
        """Offer an engine's points, and then its bound if the form was on the right scale."""
        keeper = self._keeper
        keeper.nodes += report.nodes
        for rank, x in enumerate(report.points):
            if not rank or (report.status is Status.OPTIMAL and report.bound > keeper.value + keeper.slack):
                keeper.offer(x, engine)
        rescaled = self.rescale()
        keeper.claim(np.inf if rescaled else report.bound, f"The inner LP's value meets the bound from {engine}.")
        self._progress(keeper.nodes, keeper.value, keeper.bound, final=True)
        self.heed_limits(report)
        if report.status is Status.INFEASIBLE and keeper.best is None and not (rescaled or keeper.stop):
            self._explain_infeasibility()

    def find_point(self, form: Formulation) -> Report:
        """Ask an engine whether a form has any solution."""
        form, request, clock = without_objective(form), Request(Gap(0.0, 0.0)), self._keeper.run.clock
        if form.linear:
            report = solve_milp(form, HIGHS, request, clock)
        else:
            report = self.require_scip().Tree(form, SCIP, clock).grow(request)
        self.heed_limits(report)
        return report

    def heed_limits(self, report: Report) -> None:
        """End the search if the engine met the time limit or Ctrl-C."""
        for stop in TIME_LIMIT, INTERRUPTED:
            if report.status is stop.status:
                self._keeper.end(stop)

    def require_scip(self) -> ModuleType:
        """SCIP's adapter. Raises an ImportError that says why the proof needs it."""
        import_extra("pyscipopt", "global", self.forms.why_scip())
        from pyomo_maximin._engines.scip import tree

        return tree

    def _progress(self, nodes: int, value: float, bound: float, *, final: bool = False) -> None:
        keeper = self._keeper
        value, bound = (keeper.program.sign * v + 0.0 for v in (max(value, keeper.value), min(bound, keeper.bound)))
        keeper.run.log.progress(nodes, value, bound, keeper.run.clock.elapsed, final=final)

    def _explain_infeasibility(self) -> None:
        """No x gives the inner LP an optimum. Say why, if the oracle agrees."""
        keeper = self._keeper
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
