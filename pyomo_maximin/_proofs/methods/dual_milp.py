"""The dual of the inner LP, with its products made linear, as one MILP on HiGHS."""

from copy import copy
from dataclasses import replace

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.milp import solve_milp
from pyomo_maximin._engines.report import Report
from pyomo_maximin._program.point import State
from pyomo_maximin._proofs.keeper import Keeper
from pyomo_maximin._proofs.plugin import Plan, Work
from pyomo_maximin._proofs.reformulations import HIGHS, TIGHT, Reformulations
from pyomo_maximin._run.status import Status, Stop
from pyomo_maximin._single_level.forms import exclude


def plan(keeper: Keeper) -> Plan | None:
    """It applies where the data is affine in x, and only integers multiply multipliers, which have bounds."""
    forms = keeper.shared(Reformulations).forms
    return Plan("the dual MILP", _work(keeper)) if forms.may_be_linear and forms.dual.linear else None


def _work(keeper: Keeper) -> Work:
    shared, forms = keeper.shared(Reformulations), None
    while forms is not shared.forms and shared.forms.dual.linear:
        forms = shared.forms
        for _ in _attempts(keeper, shared):
            yield
            if forms is not shared.forms:
                break


def _attempts(keeper: Keeper, shared: Reformulations) -> Work:
    # Without a feasible copy of y the dual is a relaxation, smaller, and usually enough.
    form, relaxed, evaluator = shared.forms.dual, True, keeper.evaluator
    report = _solve(keeper, form, HIGHS, relaxed=True)
    yield
    states = (evaluator.domain.at(evaluator.whole(x)).state for x in report.points)
    if report.status is Status.UNBOUNDED or State.INFEASIBLE in states:
        form, relaxed = shared.forms.feasible_dual, False
        if not form.linear:
            shared.require_scip()
            return
        _solve(keeper, form, HIGHS)
        yield
    report, form = _solve(keeper, form, TIGHT, relaxed=relaxed), copy(form)
    yield
    # A point that passes only within the tolerances has now been evaluated, so it may be cut off.
    outer = keeper.program.outer
    while report.points and not evaluator.mixed and (outer.upper - outer.lower <= 1).all():
        exclude(form, evaluator.whole(report.points[0]))
        report = _solve(keeper, form, TIGHT, relaxed=True, partial=True)
        yield


def _solve(
    keeper: Keeper, form: Formulation, tolerance: float, *, relaxed: bool = False, partial: bool = False
) -> Report:
    """Run HiGHS. A ``relaxed`` form admits x whose inner LP is infeasible. A ``partial`` one omits evaluated points."""
    shared = keeper.shared(Reformulations)
    report = solve_milp(form, tolerance, shared.request("HiGHS", form, tolerance), keeper.run.clock)
    if partial:
        report = replace(report, bound=max(report.bound, keeper.value))
    if report.status is Status.UNBOUNDED and not relaxed:
        if shared.find_point(form).status is Status.OPTIMAL:
            keeper.best = keeper.dual_bound = None
            keeper.end(Stop(Status.UNBOUNDED, "The problem is one MILP, and the outer player gains without limit."))
        report = Report(Status.INFEASIBLE)
    shared.check(report, "HiGHS")
    return report
