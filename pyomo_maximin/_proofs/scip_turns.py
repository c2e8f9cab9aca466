"""Run SCIP on several forms of one problem in turn.

No one form is always the fastest. SCIP alternates between them, and gives more nodes to the one with the better bound.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import announce
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.milp import has_ray
from pyomo_maximin._engines.report import Report, Request, objective
from pyomo_maximin._program.tolerances import SCIP, TIGHT
from pyomo_maximin._run.status import SEEMS_UNBOUNDED, Status, Stop
from pyomo_maximin._single_level.forms import capped

#: The cap on an objective, as a multiple of its scale and of the incumbent.
_HEADROOM = 1e3
#: An objective that reaches its cap after so many lifts is taken to grow without limit.
_MOST_LIFTS = 2
#: In nodes.
_FIRST_TURN = 200
#: In seconds. Turns stop growing at this length, so that other plugins get theirs.
_LONG_ROUND = 1.0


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


def take_turns(
    keeper: Keeper, forms: list[Formulation], stricter: Callable[[Formulation], Formulation | None] = lambda _: None
) -> Generator[Report, None, None]:
    """Yield each turn's report, for the caller to offer. SCIP must be installed.

    A form that ends without a proof is followed by a ``stricter`` one, or else by itself at a tighter tolerance.
    """
    attempts, turn = [_Attempt(form, SCIP) for form in forms], _FIRST_TURN
    outer, clock = keeper.program.outer, keeper.run.clock
    finite = outer.integer.all() and np.isfinite(outer.upper - outer.lower).all()
    while attempts:
        started = clock.elapsed
        for rank, attempt in enumerate(attempts.copy()):
            report = _take_turn(keeper, attempt, max(turn // 2**rank, _FIRST_TURN))
            yield report
            if attempt.tree.doubt:
                keeper.obstacle = withheld(keeper, attempt.tree.doubt)
                return
            outgrown = keeper.value > attempt.ceiling / 2
            if report.status is Status.ITERATION_LIMIT and not outgrown:
                continue
            attempts.remove(attempt)
            if outgrown and attempt.lifts == _MOST_LIFTS and not finite:
                keeper.end(SEEMS_UNBOUNDED)
                return
            if outgrown:
                attempts.append(_Attempt(attempt.form, attempt.tolerance, attempt.lifts + 1))
            elif (following := stricter(attempt.form)) is not None:
                attempts.append(_Attempt(following, attempt.tolerance, attempt.lifts))
            elif attempt.tolerance > TIGHT:
                attempts.append(_Attempt(attempt.form, TIGHT, attempt.lifts))
        attempts.sort(key=lambda attempt: attempt.bound)
        if clock.elapsed - started < _LONG_ROUND:
            turn *= 2


def withheld(keeper: Keeper, doubt: str) -> Stop:
    """The verdict where SCIP's numerics cannot carry a proof."""
    status = Status.NO_POINT if keeper.best is None else Status.STALLED
    return Stop(status, f"The proof is withheld: {doubt}. Bound the variables more closely.")


def _take_turn(keeper: Keeper, attempt: _Attempt, nodes: int) -> Report:
    """Run SCIP on this form for up to ``nodes`` nodes.

    The objective is capped, because SCIP can loop at a node whose LP is unbounded, or drop it.
    """
    from pyomo_maximin._engines.scip.tree import Tree

    form, clock = attempt.form, keeper.run.clock
    if attempt.tree is None:
        if has_ray(form, clock):
            attempt.ceiling = _HEADROOM * max(objective(form)[1], abs(keeper.value) if keeper.best else 0.0)
            form = capped(form, attempt.ceiling)
        announce(keeper, "SCIP", form, attempt.tolerance)
        attempt.tree = Tree(form, attempt.tolerance, clock)
    report = attempt.tree.grow(Request(keeper.gap, keeper.value, nodes))
    attempt.bound = report.bound if report.bound < attempt.ceiling / 2 and not attempt.tree.doubt else np.inf
    doubtful = attempt.tree.doubt and report.status is Status.INFEASIBLE
    return replace(report, bound=attempt.bound, status=Status.FAILED if doubtful else report.status)
