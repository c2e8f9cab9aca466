"""The dual of the inner LP, with its products made linear, as one MILP.

By LP duality its value at x is Phi(x) wherever the inner LP has an optimum. The conditions: the data is affine in x,
only bounded integers enter the rows, and some optimal multipliers of those rows lie within known bounds. An x with no
feasible y is overrated, so if one comes out best, a copy of y is added to rule those out.
"""

from contextlib import closing
from copy import copy

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._local.geometry.starts import implied_box
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import HIGHS, TIGHT
from pyomo_maximin._proofs.reformulations import Reformulations
from pyomo_maximin._run.status import Status, Stop


@serves(Kind.LP_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """Apply where the data is affine in x, and only integers enter the rows. The work seeks the multipliers' bounds."""
    if not keeper.shared(Reformulations).forms.may_be_linear:
        return None
    description = "the dual as a MILP: x is linear, and integer where it enters rows"
    return Plan(description, _work(keeper), milp_seconds(keeper.program))


def milp_seconds(program: Program) -> float:
    """An optimistic time for a MILP on the inner LP's dual. Products with multipliers weaken its relaxation."""
    return 0.1 + 2e-6 * (program.inner.size + program.terms.n) ** 1.5 * (1 + 2 * program.inner.rows_vary)


def _work(keeper: Keeper) -> Work:
    """Bound the multipliers and solve the MILP. Start again whenever the forms are rescaled."""
    shared, forms = keeper.shared(Reformulations), None
    while forms is not shared.forms:
        yield from shared.tighten()
        forms = shared.forms
        if forms.unbounded or not forms.dual.linear:
            return "no usable bound on the multipliers was found"
        yield from until_rescaled(shared, _attempts(keeper, shared))


def until_rescaled(shared: Reformulations, work: Work) -> Work:
    """Do the work, but drop it once the forms have been replaced by ones on another scale."""
    forms = shared.forms
    with closing(work):
        for _ in work:
            yield None
            if forms is not shared.forms:
                break


def _attempts(keeper: Keeper, shared: Reformulations) -> Work:
    """Solve the dual alone, which is a smaller relaxation and usually enough, and then with a feasible y if need be."""
    form, evaluator = shared.forms.dual, keeper.evaluator
    report = yield from shared.on_highs(form, HIGHS)
    states = (evaluator.domain.at(evaluator.whole(x)).state for x in report.points[:1])
    if report.status is Status.UNBOUNDED or State.INFEASIBLE in states:
        form = shared.forms.feasible_dual
        if not form.linear:
            return
        report = yield from shared.on_highs(form, HIGHS)
    if report.status is Status.UNBOUNDED and _gains_without_limit(keeper, shared, form):
        keeper.best = keeper.dual_bound = None
        keeper.end(Stop(Status.UNBOUNDED, "The problem is one MILP, and the outer player gains without limit."))
    if report.status in (Status.UNBOUNDED, Status.INFEASIBLE):
        shared.explain_infeasibility()
    yield None
    yield from close_gap(keeper, shared, form)


def _gains_without_limit(keeper: Keeper, shared: Reformulations, form: Formulation) -> bool:
    """Whether the ray of an unbounded dual with a feasible y can be the outer player's.

    An inner LP that is infeasible by less than the engine's tolerance gives the multipliers a ray too. So some x must
    lack a bound, and the evaluator must solve a point of the form.
    """
    lower, upper = implied_box(keeper.program, keeper.run.clock)
    if np.isfinite(upper - lower).all():
        return False
    return any(keeper.evaluator.at(x) is not None for x in shared.find_point(form).points[:1])


def close_gap(keeper: Keeper, shared: Reformulations, form: Formulation) -> Work:
    """Solve again, at a tight tolerance, a MILP whose bound stayed above its best point's true value.

    Where every x has at most two values, a best point that is still overrated has been evaluated, so it is cut off.
    """
    evaluator, outer = keeper.evaluator, keeper.program.outer
    report = yield from shared.on_highs(form, TIGHT)
    if evaluator.mixed or not (outer.upper - outer.lower <= 1).all():
        return
    form = copy(form)
    while report.points:
        x = evaluator.whole(report.points[0])
        point = evaluator.solve(x)
        if point.state is State.UNDEFINED or point.value > report.bound + keeper.slack:
            return  # x may be better than the incumbent, or the form underrates it and may underrate others
        _exclude(form, x)
        report = yield from shared.on_highs(form, TIGHT, floor=keeper.value)


def _exclude(form: Formulation, x: Array) -> None:
    """Cut off one point, where every x has at most two values: at least one of them must move away from it."""
    columns = form.columns["x"]
    away = np.where(x > form.lower[columns], -1.0, 1.0) * form.integer[columns]
    form.add_rows("excluded", np.full(1, 1 + away @ x), np.full(1, np.inf), (0 * columns, columns, away))
