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
from pyomo_maximin._program.convexity import is_convex
from pyomo_maximin._proofs.heuristics.ascent import search_further
from pyomo_maximin._proofs.keeper import Keeper
from pyomo_maximin._proofs.methods.dual_milp import milp_seconds
from pyomo_maximin._proofs.plugin import LAST, Plan, Work
from pyomo_maximin._proofs.reformulations import SCIP, TIGHT, Reformulations
from pyomo_maximin._run.status import Status, Stop
from pyomo_maximin._single_level.forms import capped

#: The cap on an objective, as a multiple of its scale and of the incumbent.
_HEADROOM = 1e3
#: An objective that reaches its cap after so many lifts is taken to grow without limit.
_MOST_LIFTS = 2
#: In nodes.
_FIRST_TURN = 200
#: In seconds. Turns stop growing at this length, so that other plugins get theirs.
_LONG_ROUND = 1.0
#: How many times slower than HiGHS it is taken to be, on a model whose structure another plugin uses.
_LAST_RESORT = 100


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
    """It applies to every LP follower, given SCIP. Where there is another way, that is usually faster."""
    program = keeper.program
    if program.inner.integer is not None:
        return None
    structured = keeper.shared(Reformulations).forms.may_be_linear or is_convex(program)
    seconds = milp_seconds(program) * (_LAST_RESORT if structured else 1) if find_spec("pyscipopt") else np.inf
    return Plan("spatial branch and bound on SCIP, which takes any model", _work(keeper), seconds)


def _work(keeper: Keeper) -> Work:
    shared, forms = keeper.shared(Reformulations), None
    shared.rescale()
    if not shared.scip():
        return
    if shared.forms.may_be_linear and not shared.forms.unbounded and shared.forms.dual.linear:
        yield LAST  # SCIP would only solve the same MILP as HiGHS
    while forms is not shared.forms:
        forms = shared.forms
        for _ in _alternate(keeper, shared):
            yield None
            if forms is not shared.forms:
                break


def _alternate(keeper: Keeper, shared: Reformulations) -> Work:
    attempts = [_Attempt(form, SCIP) for form in shared.forms.for_scip()]
    turn, outer = _FIRST_TURN, keeper.program.outer
    finite = outer.integer.all() and np.isfinite(outer.upper - outer.lower).all()
    while attempts:
        started = keeper.run.clock.elapsed
        for rank, attempt in enumerate(attempts.copy()):
            report = _take_turn(keeper, shared, attempt, turn, rank)
            yield None
            if keeper.obstacle:
                return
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
        attempts.sort(key=lambda attempt: attempt.bound)
        if keeper.run.clock.elapsed - started < _LONG_ROUND:
            turn *= 2


def _take_turn(keeper: Keeper, shared: Reformulations, attempt: _Attempt, nodes: int, rank: int) -> Report:
    """Run SCIP on this form for up to ``nodes`` nodes, halved for each form that has a better bound.

    The objective is capped, because SCIP can loop at a node whose LP is unbounded, or drop it.
    """
    form, clock = attempt.form, keeper.run.clock
    fresh = attempt.tree is None
    if fresh and (scip := shared.scip()):
        if has_ray(form, clock):
            attempt.ceiling = _HEADROOM * max(objective(form)[1], abs(keeper.value) if keeper.best else 0.0)
            form = capped(form, attempt.ceiling)
        attempt.tree = scip.Tree(form, attempt.tolerance, clock)
    request = shared.request("SCIP", form, attempt.tolerance, announce=fresh)
    report = attempt.tree.grow(replace(request, nodes=max(nodes // 2**rank, _FIRST_TURN)))
    attempt.bound = report.bound if report.bound < attempt.ceiling / 2 and not attempt.tree.doubt else np.inf
    shared.check(replace(report, bound=attempt.bound), "SCIP")
    if attempt.tree.doubt:
        for _ in search_further(keeper):
            clock.check()
        status = Status.NO_POINT if keeper.best is None else Status.STALLED
        keeper.obstacle = Stop(
            status, f"The proof is withheld: {attempt.tree.doubt}. Bound the variables more closely."
        )
    elif report.status is Status.INFEASIBLE:
        shared.explain_infeasibility()
    return report
