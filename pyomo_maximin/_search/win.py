"""Look for a win: an x in X at which the inner problem is infeasible, where the user counts that as Phi = +inf.

The best finite value is the optimum only once a win has been ruled out. Any one of these does that:

1. One y meets the rows all over the box of x. See `feasibility`.
2. The rows' least violation is proved to be negligible all over X. That is a game too, which any proof can take.
3. x does not enter the rows, or X is one point, and the inner problem has been solved at some x.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_maximin._engines.report import Gap
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._local.geometry.starts import place, sampled_box, spread
from pyomo_maximin._local.geometry.vertices import Vertices
from pyomo_maximin._local.neighbourhood import ascend
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.derived import margin_lp, violation_lp, with_inner
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import NEGLIGIBLE
from pyomo_maximin._proofs.table import prove
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Status
from pyomo_maximin._search.conflict import outright_win
from pyomo_maximin._search.feasibility import is_always_feasible

#: Any clear violation will do, so the search for the largest may stop far from its bound. If the best
#: one is negligible, this gap still brings the bound down to ten times that.
_GAP = Gap(9.0, 9 * NEGLIGIBLE)
#: A worst violation above this rules nothing out, even if no win can be confirmed at its x.
_UNCLEAR = 10 * NEGLIGIBLE
#: A climb toward a win stops once the rows are missed by this much.
_CLEAR = 1e3 * NEGLIGIBLE
#: The starts, half of them vertices, from which a finished proof looks for an infeasible x.
_LOOKS = 8


def win_or_optimise(program: Program, run: Run, exact: bool, optimise: Callable[[], Outcome]) -> Outcome:
    """A win if one is found, or else the outcome of ``optimise``. That keeps its proof only if a win is ruled out."""
    clock = run.clock
    ruled_out = exact and is_always_feasible(program, clock)
    if not exact:
        if win := _search_locally(program, run):
            return win
    elif not ruled_out:
        worst = _worst_violation(program, run)
        if worst.point is not None and (win := outright_win(program, worst.point.x, clock)):
            return win
        if worst.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            return _undecided(program, worst, clock)
        is_negligible = worst.point is not None and worst.point.value <= _UNCLEAR
        ruled_out = worst.status is Status.INFEASIBLE or (worst.status is Status.OPTIMAL and is_negligible)

    outcome = optimise()
    if win := outright_win(program, outcome.infeasible_x, clock):
        run.history.clear()
        return win
    if ruled_out or (outcome.point is not None and not program.inner.rows_vary):
        return replace(outcome, message=f"{outcome.message} No x in X makes the inner LP infeasible.")
    if not program.outer.free.any() or outcome.status is Status.INFEASIBLE:
        return outcome
    return _in_doubt(outcome, advice="" if exact else " search='global' can tell.")


def look_for_infeasible_x(program: Program, clock: Clock) -> Array | None:
    """Try a few vertices of X for an infeasible inner LP, which a proof need not meet. None proves nothing."""
    if not program.outer.free.any():
        return None
    with suppress(OutOfTime):
        if is_always_feasible(program, clock):
            return None
        domain = Domain(with_inner(program, margin_lp(program.inner)), clock)
        box = sampled_box(program, clock)
        vertices = Vertices(domain, box)
        check = Evaluator(with_inner(program, violation_lp(program.inner)), clock)
        for start in spread(program, _LOOKS, 0, clock, box):
            for point in vertices.ascent(start.pull) if start.pull is not None else ():
                if point.value > NEGLIGIBLE and (found := check.at(point.x)) and found.value > NEGLIGIBLE:
                    return found.x
            if domain.infeasible_x is not None:  # the equations conflict, which no margin can mend
                found = check.at(domain.infeasible_x)
                return found.x if found and found.value > NEGLIGIBLE else None
    return None


def _in_doubt(outcome: Outcome, advice: str) -> Outcome:
    """The outcome without its proof and its bound, because there may be a win."""
    status = outcome.status
    if status is Status.OPTIMAL:
        status = Status.LOCAL
    elif status is Status.UNBOUNDED and outcome.point is None:
        status = Status.NO_POINT
    message = f"{outcome.message} No x was found that makes the inner LP infeasible, but there may be one.{advice}"
    return replace(outcome, status=status, message=message, bound=np.inf)


def _undecided(program: Program, worst: Outcome, clock: Clock) -> Outcome:
    """The outcome where a limit came while a win was being sought. The x that was reached is still an answer."""
    point = None
    if worst.point is not None:
        with clock.last_steps():
            point = Oracle(program.terms, program.inner, clock).at(worst.point.x)
    message = f"{worst.message} It is not known whether some x makes the inner LP infeasible."
    return Outcome(worst.status, message, point if point and point.solved else None)


def _worst_violation(program: Program, run: Run) -> Outcome:
    """Maximise the rows' least violation over X, by a proof. The outcome is INFEASIBLE if X is empty."""
    run.log.say("\nSearching for an x at which the inner LP is infeasible. The value is the rows' least violation.")
    inner = program.inner
    # The rows that x does not enter can be met at every x or at none. Where they can, they may not be violated.
    others_hold = Oracle(program.terms, violation_lp(inner, inner.entered), run.clock).at(first_guess(program)).solved
    violation = with_inner(program, violation_lp(inner, inner.entered | (not others_hold)))
    return prove(replace(violation, measures_violation=others_hold), run.aside(dual_bound=None, keep=1), _GAP)


def _search_locally(program: Program, run: Run) -> Outcome | None:
    """Try every start for a win, and then climb toward the least margin: from the first, or in a multistart from all.

    None proves nothing.
    """
    options, clock, rows_vary = run.options, run.clock, program.inner.rows_vary
    violation = Evaluator(with_inner(program, violation_lp(program.inner)), clock)
    guesses = []
    for start in spread(program, options.starts if rows_vary else 1, options.seed, clock):
        if (point := violation.at(place(program, start, clock, feasible=False))) is not None:
            if point.value > NEGLIGIBLE and (win := outright_win(program, point.x, clock)):
                return win
            guesses.append(point.x)
    if not rows_vary:
        return None
    margin = with_inner(program, margin_lp(program.inner))
    for x in guesses if options.search == "multistart" else guesses[:1]:
        climbed = ascend(margin, run.aside(lambda record: record.value > _CLEAR), x)
        for end in None if climbed.point is None else climbed.point.x, climbed.infeasible_x:
            if win := outright_win(program, end, clock):
                return win
        if climbed.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        clock.check()
    return None
