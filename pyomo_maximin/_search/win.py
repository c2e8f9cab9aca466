"""Look for an x in X at which the inner LP is infeasible."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_maximin._log import Log
from pyomo_maximin._methods.domain import Domain
from pyomo_maximin._methods.driver import unwatched
from pyomo_maximin._methods.protocol import Outcome, Settings, Status
from pyomo_maximin._methods.vertices import Vertices
from pyomo_maximin._oracle.meter import Meter, OutOfTime
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.derived import margin_lp, violation_lp
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._search.conflict import NEGLIGIBLE, win_at
from pyomo_maximin._search.exact import prove
from pyomo_maximin._search.integer_ascent import Lattice, ascend
from pyomo_maximin._search.starts import Start, place, sampled_box, spread
from pyomo_maximin._single_level.engine import Gap

#: Any clear violation will do, so the search for the largest may stop far from its bound. If the best
#: one is negligible, this gap still brings the bound down to ten times that.
_GAP = Gap(9.0, 9 * NEGLIGIBLE)
#: The starts, half of them vertices, from which a finished proof looks for an infeasible x.
_LOOKS = 8


def win_or_optimise(
    program: Program,
    options: Any,
    settings: Settings,
    meter: Meter,
    log: Log,
    exact: bool,
    optimise: Callable[[], Outcome],
) -> Outcome:
    """A win if one is found, or else the ordinary optimum. That is proved only if a win has been ruled out."""
    if exact:
        ruling = _settle(program, settings, meter, log)
        if ruling.status is Status.UNBOUNDED and ruling.point is not None and not ruling.point.solved:
            return ruling
        if ruling.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            return _undecided(program, ruling, meter)
        ruled_out = ruling.status in (Status.OPTIMAL, Status.INFEASIBLE)
    else:
        count = options.starts if program.inner.rows_vary else 1
        climbs = (count if options.search == "multistart" else 1) * program.inner.rows_vary
        if win := _hunt(program, settings, meter, spread(program, count, options.seed, meter), climbs):
            return win
        ruled_out = False

    outcome = optimise()
    if win := _won(program, outcome.infeasible_x, meter):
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


def look_for_infeasible_x(program: Program, settings: Settings, meter: Meter) -> Array | None:
    """Try a few vertices of X for an infeasible inner LP, which a proof need not meet. None proves nothing."""
    if (program.outer.lower == program.outer.upper).all():
        return None
    with suppress(OutOfTime):
        domain = Domain(_with(program, margin_lp(program.inner)), meter)
        box = sampled_box(program, meter)
        vertices, check = Vertices(domain, box), Lattice(_with(program, violation_lp(program.inner)), settings, meter)
        for start in spread(program, _LOOKS, 0, meter, box):
            for point in vertices.ascent(start.pull) if start.pull is not None else ():
                if point.value > NEGLIGIBLE and (found := check.at(point.x)) and found.value > NEGLIGIBLE:
                    return found.x
            if domain.infeasible_x is not None:  # the equations conflict, which no margin can mend
                found = check.at(domain.infeasible_x)
                return found.x if found and found.value > NEGLIGIBLE else None
    return None


def _undecided(program: Program, ruling: Outcome, meter: Meter) -> Outcome:
    """A limit came while a win was being sought. The point that was reached is still an answer."""
    point = None
    if ruling.point is not None:
        with meter.overtime():
            point = Oracle(program.terms, program.inner, meter).at(ruling.point.x)
    message = f"{ruling.message} It is not known whether some x makes the inner LP infeasible."
    return Outcome(ruling.status, message, point if point and point.solved else None)


def _won(program: Program, x: Array | None, meter: Meter) -> Outcome | None:
    """The outcome of a win at x, if it is one."""
    win = None if x is None else win_at(program, x, meter)
    if win is None:
        return None
    return Outcome(Status.UNBOUNDED, "The outer player wins outright, so the value is infinite.", win, infeasible_x=x)


def _settle(program: Program, settings: Settings, meter: Meter, log: Log) -> Outcome:
    """Maximise the rows' least violation. OPTIMAL, or INFEASIBLE for an empty X, proves that there is no win."""
    log.say("\nSearching for an x at which the inner LP is infeasible. The value is the rows' least violation.")
    outcome = prove(_with(program, violation_lp(program.inner)), settings, meter, log, unwatched, _GAP)
    x = None if outcome.point is None else outcome.point.x
    return _won(program, x, meter) or replace(outcome, bound=np.inf, history=[])


def _hunt(program: Program, settings: Settings, meter: Meter, starts: list[Start], climbs: int) -> Outcome | None:
    """Try every start, and from the first few climb toward the least margin. None proves nothing."""
    violation = Lattice(_with(program, violation_lp(program.inner)), settings, meter)
    guesses = []
    for start in starts:
        point = violation.at(place(program, start, meter, feasible=False))
        if point is not None:
            if point.value > NEGLIGIBLE and (outcome := _won(program, point.x, meter)):
                return outcome
            guesses.append(point.x)
    margin = _with(program, margin_lp(program.inner))
    for x in guesses[:climbs]:
        run = ascend(margin, settings, meter, lambda record: record.value > 1e3 * NEGLIGIBLE, x)
        for end in None if run.point is None else run.point.x, run.infeasible_x:
            if outcome := _won(program, end, meter):
                return outcome
        if run.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        meter.check()
    return None


def _with(program: Program, inner: Inner) -> Program:
    column_scale = np.pad(program.column_scale, (0, len(inner.lower) - len(program.inner.lower)), constant_values=1)
    return replace(program, inner=inner, sign=1.0, column_scale=column_scale)
