"""Run SCIP, or Gurobi in its place, on several forms of one problem in turn.

No one form is always the fastest. SCIP alternates between them, and gives more nodes to the one with the better bound.

SCIP can loop at a node whose LP is unbounded, or drop it. So where a form's relaxation has a ray, SCIP maximises the
lesser of the objective and a ceiling. A bound well below the ceiling is then a bound on the objective. The ceiling is
lifted when the incumbent comes near it.
"""

from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import announce
from pyomo_maximin._engines.beside import beside
from pyomo_maximin._engines.choice import ENGINES, adapter, for_links
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import has_ray
from pyomo_maximin._engines.report import Report, Request, objective
from pyomo_maximin._engines.search import Search
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import SCIP, TIGHT
from pyomo_maximin._run.status import SEEMS_UNBOUNDED, Status, Stop
from pyomo_maximin._single_level.forms import capped

#: The ceiling on an objective, as a multiple of its scale and of the incumbent.
_HEADROOM = 1e3
#: An objective that may be unbounded, and reaches its ceiling after so many lifts, is taken to be so.
_MOST_LIFTS = 2
#: The nodes of each form's first turn, and the fewest of any later one.
_FIRST_TURN = 200
#: The turns double in each round, until a round takes so many seconds.
_LONG_ROUND = 1.0
#: A form whose nodes are slow gives way after so many seconds.
_LONGEST_TURN = 2.0

#: Gives the form to try after one that has ended without a proof, or None.
_Stricter: TypeAlias = Callable[[Formulation], Formulation | None]


@dataclass(eq=False)
class _Attempt:
    """One form on SCIP, at one tolerance and under one ceiling."""

    form: Formulation
    tolerance: float
    #: How often the ceiling on its objective has been lifted, and that ceiling.
    lifts: int = 0
    ceiling: float = np.inf
    tree: Search | None = None
    bound: float = np.inf


def take_turns(
    keeper: Keeper, forms: list[Formulation], stricter: _Stricter = lambda _: None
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


def why_unproved(keeper: Keeper) -> str:
    """For the log, why the turns have ended without a proof."""
    if keeper.obstacle is None:
        return "its answer failed the check by the inner problem, at every tolerance"
    return keeper.obstacle.message[:1].lower() + keeper.obstacle.message[1:]


def withheld(keeper: Keeper, doubt: str) -> Stop:
    """The verdict where SCIP's numerics cannot carry a proof."""
    status = Status.NO_POINT if keeper.best is None else Status.STALLED
    return Stop(status, f"The proof is withheld: {doubt}. Bound the variables more closely.")


def _rounds(keeper: Keeper, attempts: list[_Attempt], stricter: _Stricter) -> Generator[Report, None, None]:
    """Give each attempt a turn, the one with the best bound first, and each half the nodes of the one before."""
    clock, nodes = keeper.run.clock, _FIRST_TURN
    while attempts:
        started = clock.elapsed
        for rank, attempt in enumerate(attempts.copy()):
            if attempt.tree is None:
                with closing(_load(keeper, attempt)) as pauses:
                    yield from (Report(Status.ITERATION_LIMIT) for _ in pauses)
            tree = attempt.tree
            assert tree is not None
            until = started + _LONGEST_TURN * (rank + 1)
            status = yield from _turn(keeper, attempt, tree, max(nodes // 2**rank, _FIRST_TURN), until)
            outgrown = keeper.value > attempt.ceiling / 2
            if status is Status.ITERATION_LIMIT and not (outgrown or tree.doubt):
                continue
            attempts.remove(attempt)
            tree.close()
            if tree.doubt:
                if not attempts:
                    keeper.obstacle = withheld(keeper, tree.doubt)
            elif outgrown and attempt.lifts >= _MOST_LIFTS and not _is_bounded(keeper.program):
                keeper.end(SEEMS_UNBOUNDED)
                return
            elif outgrown:
                attempts.append(_Attempt(attempt.form, attempt.tolerance, attempt.lifts + 1))
            elif (following := stricter(attempt.form)) is not None:
                attempts.append(_Attempt(following, attempt.tolerance, attempt.lifts))
            elif attempt.tolerance > TIGHT:
                attempts.append(_Attempt(attempt.form, TIGHT, attempt.lifts))
        attempts.sort(key=lambda attempt: attempt.bound)
        if clock.elapsed - started < _LONG_ROUND:
            nodes *= 2


def _load(keeper: Keeper, attempt: _Attempt) -> Generator[None, None, None]:
    """Start the attempt's search, with a ceiling on the objective if the form's relaxation has a ray."""
    form, clock = attempt.form, keeper.run.clock
    if (yield from beside(clock, partial(has_ray, form))):
        _, scale = objective(form)
        attempt.ceiling = _HEADROOM * max(scale, abs(keeper.value) if keeper.best else 0.0)
        form = capped(form, attempt.ceiling)
    engine = adapter(for_links(form.terms, clock) or "scip")
    announce(keeper, engine.name, form, attempt.tolerance)
    attempt.tree = engine(form, attempt.tolerance, clock)


def _turn(keeper: Keeper, attempt: _Attempt, tree: Search, nodes: int, until: float) -> Generator[Report, None, Status]:
    """Run the engine for so many nodes, or until that time. Returns its last status.

    It reports several times on the way, so that other plugins get their turns.
    """
    while True:
        report = tree.trusted(tree.grow(Request(keeper.gap, incumbent=keeper.value, nodes=nodes)))
        attempt.bound = report.bound if report.bound < attempt.ceiling / 2 else np.inf
        yield replace(report, bound=attempt.bound)
        nodes -= report.nodes
        overdue = not tree.running and keeper.run.clock.elapsed > until
        if report.status is not Status.ITERATION_LIMIT or nodes <= 0 or overdue or tree.doubt:
            return report.status


def _is_bounded(program: Program) -> bool:
    """Whether the objective is sure to be bounded: X is finite, or the data is bounded and the matrix constant."""
    outer = program.outer
    if outer.integer.all() and np.isfinite(outer.upper - outer.lower).all():
        return True
    ranges = term_ranges(program.terms, outer.lower, outer.upper).values
    return bool(np.isfinite(ranges).all()) and not len(program.inner.varying)
