"""Spatial branch and bound on SCIP.

No one form is always the fastest. SCIP alternates between the dual and the KKT reformulations, and gives more nodes
to the one with the better bound.
"""

from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.milp import has_ray
from pyomo_maximin._engines.report import Report, objective
from pyomo_maximin._proofs.heuristics.ascent import climb_from_elsewhere, climb_from_start
from pyomo_maximin._proofs.keeper import Keeper
from pyomo_maximin._proofs.plugin import Plan, Work
from pyomo_maximin._proofs.reformulations import SCIP, TIGHT, Reformulations
from pyomo_maximin._run.status import Status, Stop
from pyomo_maximin._single_level.forms import capped

#: The cap on an objective, as a multiple of its scale and of the incumbent.
_HEADROOM = 1e3
#: An objective that reaches its cap after so many lifts is taken to grow without limit.
_MOST_LIFTS = 2
#: In nodes.
_FIRST_TURN = 200


@dataclass(eq=False)
class _Attempt:
    """One form on SCIP."""

    form: Formulation
    tolerance: float
    #: How often the cap on its objective has been lifted, and that cap.
    lifts: int = 0
    ceiling: float = np.inf
    tree: Any = None
    bound: float = np.inf


def plan(keeper: Keeper) -> Plan | None:
    """It applies to every model, given SCIP."""
    shared = keeper.shared(Reformulations)
    if shared.forms.may_be_linear and shared.forms.dual.linear:
        return Plan("SCIP", _work(keeper)) if find_spec("pyscipopt") else None
    shared.require_scip()
    return Plan("SCIP", _work(keeper))


def _work(keeper: Keeper) -> Work:
    shared, forms = keeper.shared(Reformulations), None
    if shared.forms.may_be_linear and not shared.forms.dual.linear:
        climb_from_start(keeper)
        yield
    while forms is not shared.forms:
        forms = shared.forms
        for _ in _alternate(keeper, shared):
            yield
            if forms is not shared.forms:
                break


def _alternate(keeper: Keeper, shared: Reformulations) -> Work:
    attempts = [_Attempt(form, SCIP) for form in shared.forms.for_scip()]
    turn, outer = _FIRST_TURN, keeper.program.outer
    finite = outer.integer.all() and np.isfinite(outer.upper - outer.lower).all()
    while attempts:
        for rank, attempt in enumerate(attempts.copy()):
            alone = len(attempts) == 1 and turn > _FIRST_TURN
            report = _take_turn(keeper, shared, attempt, None if alone else max(turn // 2**rank, _FIRST_TURN))
            yield
            outgrown = keeper.value > attempt.ceiling / 2
            if report.status is Status.ITERATION_LIMIT and not outgrown:
                continue
            attempts.remove(attempt)
            if outgrown and attempt.lifts == _MOST_LIFTS and not finite:
                keeper.end(Stop(Status.UNBOUNDED, "The objective seems to improve without limit."))
                return
            if outgrown:
                attempts.append(_Attempt(attempt.form, attempt.tolerance, attempt.lifts + 1))
            elif attempt.form is shared.forms.dual:
                attempts.append(_Attempt(shared.forms.feasible_dual, attempt.tolerance, attempt.lifts))
            elif attempt.tolerance > TIGHT:
                attempts.append(_Attempt(attempt.form, TIGHT, attempt.lifts))
        if turn == _FIRST_TURN and not outer.integer.any():
            climb_from_elsewhere(keeper)
            yield
        attempts.sort(key=lambda attempt: attempt.bound)
        turn *= 2


def _take_turn(keeper: Keeper, shared: Reformulations, attempt: _Attempt, nodes: int | None) -> Report:
    """Run SCIP on this form for up to ``nodes`` nodes.

    The objective is capped, because SCIP can loop at a node whose LP is unbounded, or drop it.
    """
    form, clock = attempt.form, keeper.run.clock
    if attempt.tree is None:
        if has_ray(form, clock):
            attempt.ceiling = _HEADROOM * max(objective(form)[1], abs(keeper.value) if keeper.best else 0.0)
            form = capped(form, attempt.ceiling)
        attempt.tree = shared.require_scip().Tree(form, attempt.tolerance, clock)
    report = attempt.tree.grow(replace(shared.request("SCIP", form, attempt.tolerance), nodes=nodes))
    if doubt := attempt.tree.doubt:
        for x in report.points:
            keeper.offer(x, "SCIP")
        shared.heed_limits(report)
        climb_from_elsewhere(keeper)
        status = Status.NO_POINT if keeper.best is None else Status.STALLED
        keeper.end(Stop(status, f"The proof is withheld: {doubt}. Bound the variables more closely."))
    attempt.bound = report.bound if report.bound < attempt.ceiling / 2 else np.inf
    shared.check(replace(report, bound=attempt.bound), "SCIP")
    return report
