"""Look for an x in X at which the inner LP is infeasible."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_maximin._engines.report import Gap
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._local.geometry.starts import Start, place, sampled_box, spread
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
from pyomo_maximin._search.conflict import win_at
from pyomo_maximin._search.feasibility import is_always_feasible

#: Any clear violation will do, so the search for the largest may stop far from its bound. If the best
#: one is negligible, this gap still brings the bound down to ten times that.
_GAP = Gap(9.0, 9 * NEGLIGIBLE)
#: The starts, half of them vertices, from which a finished proof looks for an infeasible x.
_LOOKS = 8


def win_or_optimise(program: Program, run: Run, exact: bool, optimise: Callable[[], Outcome]) -> Outcome:
    """A win if one is found, or else the ordinary optimum. That is proved only if a win has been ruled out."""
    options, clock = run.options, run.clock
    if exact and is_always_feasible(program, clock):
        ruled_out = True
    elif exact:
        ruling = _settle(program, run)
        if ruling.status is Status.UNBOUNDED and ruling.point is not None and not ruling.point.solved:
            return ruling
        if ruling.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            return _undecided(program, ruling, clock)
        ruled_out = ruling.status in (Status.OPTIMAL, Status.INFEASIBLE)
    else:
        count = options.starts if program.inner.rows_vary else 1
        climbs = (count if options.search == "multistart" else 1) * program.inner.rows_vary
        if win := _hunt(program, run, spread(program, count, options.seed, clock), climbs):
            return win
        ruled_out = False

    outcome = optimise()
    if win := _won(program, outcome.infeasible_x, clock):
        run.history.clear()
        return win
    # Where x does not enter the rows, one feasible x stands for all.
    if ruled_out or (outcome.point is not None and not program.inner.rows_vary):
        return replace(outcome, message=f"{outcome.message} No x in X makes the inner LP infeasible.")
    if (program.outer.lower == program.outer.upper).all() or outcome.status is Status.INFEASIBLE:
        return outcome
    advice = "" if exact else " search='global' can tell."
    doubt = f"{outcome.message} No x was found that makes the inner LP infeasible, but there may be one.{advice}"
    status = outcome.status
    if status is Status.OPTIMAL:
        status = Status.LOCAL
    elif status is Status.UNBOUNDED and outcome.point is None:
        status = Status.NO_POINT
    return replace(outcome, status=status, message=doubt, bound=np.inf)


def look_for_infeasible_x(program: Program, clock: Clock) -> Array | None:
    """Try a few vertices of X for an infeasible inner LP, which a proof need not meet. None proves nothing."""
    if (program.outer.lower == program.outer.upper).all():
        return None
    with suppress(OutOfTime):
        if is_always_feasible(program, clock):
            return None
        domain = Domain(with_inner(program, margin_lp(program.inner)), clock)
        box = sampled_box(program, clock)
        vertices, check = Vertices(domain, box), Evaluator(with_inner(program, violation_lp(program.inner)), clock)
        for start in spread(program, _LOOKS, 0, clock, box):
            for point in vertices.ascent(start.pull) if start.pull is not None else ():
                if point.value > NEGLIGIBLE and (found := check.at(point.x)) and found.value > NEGLIGIBLE:
                    return found.x
            if domain.infeasible_x is not None:  # the equations conflict, which no margin can mend
                found = check.at(domain.infeasible_x)
                return found.x if found and found.value > NEGLIGIBLE else None
    return None


def _undecided(program: Program, ruling: Outcome, clock: Clock) -> Outcome:
    """A limit came while a win was being sought. The point that was reached is still an answer."""
    point = None
    if ruling.point is not None:
        with clock.last_steps():
            point = Oracle(program.terms, program.inner, clock).at(ruling.point.x)
    message = f"{ruling.message} It is not known whether some x makes the inner LP infeasible."
    return Outcome(ruling.status, message, point if point and point.solved else None)


def _won(program: Program, x: Array | None, clock: Clock) -> Outcome | None:
    """The outcome of a win at x, if it is one."""
    win = None if x is None else win_at(program, x, clock)
    if win is None:
        return None
    return Outcome(Status.UNBOUNDED, "The outer player wins outright, so the value is infinite.", win, infeasible_x=x)


def _settle(program: Program, run: Run) -> Outcome:
    """Maximise the rows' least violation. OPTIMAL, or INFEASIBLE for an empty X, proves that there is no win."""
    run.log.say("\nSearching for an x at which the inner LP is infeasible. The value is the rows' least violation.")
    inner = program.inner
    # The rows that x does not enter can be met at every x or at none. Where they can, they are held.
    held = Oracle(program.terms, violation_lp(inner, inner.entered), run.clock).at(first_guess(program)).solved
    violation = with_inner(program, violation_lp(inner, inner.entered | (not held)))
    outcome = prove(replace(violation, measures_violation=held), run.aside(dual_bound=None, keep=1), _GAP)
    x = None if outcome.point is None else outcome.point.x
    return _won(program, x, run.clock) or replace(outcome, bound=np.inf)


def _hunt(program: Program, run: Run, starts: list[Start], climbs: int) -> Outcome | None:
    """Try every start, and from the first few climb toward the least margin. None proves nothing."""
    clock = run.clock
    violation = Evaluator(with_inner(program, violation_lp(program.inner)), clock)
    guesses = []
    for start in starts:
        point = violation.at(place(program, start, clock, feasible=False))
        if point is not None:
            if point.value > NEGLIGIBLE and (outcome := _won(program, point.x, clock)):
                return outcome
            guesses.append(point.x)
    margin = with_inner(program, margin_lp(program.inner))
    for x in guesses[:climbs]:
        climbed = ascend(margin, run.aside(lambda record: record.value > 1e3 * NEGLIGIBLE), x)
        for end in None if climbed.point is None else climbed.point.x, climbed.infeasible_x:
            if outcome := _won(program, end, clock):
                return outcome
        if climbed.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        clock.check()
    return None
