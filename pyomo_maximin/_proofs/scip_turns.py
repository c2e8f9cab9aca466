"""Run SCIP, or Gurobi in its place, on several forms of one problem in turn.

No one form is always the fastest. SCIP alternates between them, and gives more nodes to the one with the better bound.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import announce
from pyomo_maximin._engines.beside import beside
from pyomo_maximin._engines.choice import ENGINES, adapter, for_links
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import has_ray
from pyomo_maximin._engines.report import Report, Request, objective
from pyomo_maximin._engines.search import Search
from pyomo_maximin._program.tolerances import SCIP, TIGHT
from pyomo_maximin._run.status import SEEMS_UNBOUNDED, Status, Stop
from pyomo_maximin._single_level.forms import capped

#: The cap on an objective, as a multiple of its scale and of the incumbent.
_HEADROOM = 1e3
#: An objective that reaches its cap after so many lifts is taken to grow without limit.
_MOST_LIFTS = 2
#: In nodes.
_FIRST_TURN = 200
#: In seconds: turns stop growing at the first, and a form whose nodes are slow gives way after the second.
_LONG_ROUND, _LONGEST_ROUND = 1.0, 2.0


@dataclass(eq=False)
class _Attempt:
    """One form on SCIP."""

    form: Formulation
    tolerance: float
    #: How often the cap on its objective has been lifted, and that cap.
    lifts: int = 0
    ceiling: float = np.inf
    tree: Search | None = None
    bound: float = np.inf


def take_turns(
    keeper: Keeper, forms: list[Formulation], stricter: Callable[[Formulation], Formulation | None] = lambda _: None
) -> Generator[Report, None, None]:
    """Yield each turn's report, for the caller to offer. `linking_engine` must have found an engine.

    A form that ends without a proof is followed by a ``stricter`` one, or else by itself at a tighter tolerance.
    """
    attempts = [_Attempt(form, SCIP) for form in forms]
    try:
        yield from _rounds(keeper, attempts, stricter)
    finally:
        for attempt in attempts:
            if attempt.tree is not None:
                attempt.tree.close()


def linking_engine(keeper: Keeper, form: Formulation | None = None) -> str | None:
    """The name of the engine for the keeper's forms with pairs or products. None if that is SCIP, and it is missing."""
    return ENGINES.get(for_links((form or keeper.program).terms, keeper.run.clock) or "")


def _rounds(
    keeper: Keeper, attempts: list[_Attempt], stricter: Callable[[Formulation], Formulation | None]
) -> Generator[Report, None, None]:
    turn = _FIRST_TURN
    outer, clock = keeper.program.outer, keeper.run.clock
    finite = outer.integer.all() and np.isfinite(outer.upper - outer.lower).all()
    while attempts:
        started = clock.elapsed
        for rank, attempt in enumerate(attempts.copy()):
            if attempt.tree is None:
                with closing(_prepare(keeper, attempt)) as steps:
                    yield from (Report(Status.ITERATION_LIMIT) for _ in steps)
            nodes = max(turn // 2**rank, _FIRST_TURN)
            while True:  # the engine reports before its nodes are done, so that other plugins get their turns
                report = _take_turn(keeper, attempt, nodes)
                yield report
                nodes -= report.nodes
                assert attempt.tree is not None
                overdue = not attempt.tree.running and clock.elapsed - started > _LONGEST_ROUND * (rank + 1)
                if report.status is not Status.ITERATION_LIMIT or nodes <= 0 or overdue or attempt.tree.doubt:
                    break
            if attempt.tree.doubt:
                attempts.remove(attempt)
                attempt.tree.close()
                if not attempts:
                    keeper.obstacle = withheld(keeper, attempt.tree.doubt)
                continue
            outgrown = keeper.value > attempt.ceiling / 2
            if report.status is Status.ITERATION_LIMIT and not outgrown:
                continue
            attempts.remove(attempt)
            attempt.tree.close()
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


def why_unproved(keeper: Keeper) -> str:
    """For the log, why the turns have ended without a proof."""
    if keeper.obstacle is None:
        return "its answer failed the check by the inner problem, at every tolerance"
    return keeper.obstacle.message[:1].lower() + keeper.obstacle.message[1:]


def withheld(keeper: Keeper, doubt: str) -> Stop:
    """The verdict where SCIP's numerics cannot carry a proof."""
    status = Status.NO_POINT if keeper.best is None else Status.STALLED
    return Stop(status, f"The proof is withheld: {doubt}. Bound the variables more closely.")


def _prepare(keeper: Keeper, attempt: _Attempt) -> Generator[None, None, None]:
    """Load the form. Its objective is capped, because SCIP can loop at a node whose LP is unbounded, or drop it."""
    form, clock = attempt.form, keeper.run.clock
    if (yield from beside(clock, partial(has_ray, form))):
        attempt.ceiling = _HEADROOM * max(objective(form)[1], abs(keeper.value) if keeper.best else 0.0)
        form = capped(form, attempt.ceiling)
    engine = adapter(for_links(form.terms, clock) or "scip")
    announce(keeper, engine.name, form, attempt.tolerance)
    attempt.tree = engine(form, attempt.tolerance, clock)


def _take_turn(keeper: Keeper, attempt: _Attempt, nodes: int) -> Report:
    """Run the engine on this form for up to ``nodes`` nodes."""
    assert attempt.tree is not None
    report = attempt.tree.grow(Request(keeper.gap, keeper.value, nodes))
    attempt.bound = report.bound if report.bound < attempt.ceiling / 2 and not attempt.tree.doubt else np.inf
    doubtful = attempt.tree.doubt and report.status is Status.INFEASIBLE
    return replace(report, bound=attempt.bound, status=Status.FAILED if doubtful else report.status)
