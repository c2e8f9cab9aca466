"""Look for an x in X at which the inner LP is infeasible."""

from dataclasses import replace

import numpy as np

from pyomo_maximin._log import Log
from pyomo_maximin._methods.protocol import Outcome, Settings, Status
from pyomo_maximin._oracle.meter import Meter
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.certificates import violation_lp
from pyomo_maximin._program.elastic import margin_lp
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._search.conflict import NEGLIGIBLE, win_at
from pyomo_maximin._search.engine import Gap
from pyomo_maximin._search.exact import prove
from pyomo_maximin._search.integer_ascent import Lattice, ascend
from pyomo_maximin._search.local import climb
from pyomo_maximin._search.starts import Start, place

#: Any clear violation will do, so the search for the largest may stop far from its bound. If the best
#: one is negligible, this gap still brings the bound down to ten times that.
_GAP = Gap(9.0, 9 * NEGLIGIBLE)


def won(program: Program, x: Array | None, meter: Meter) -> Outcome | None:
    """The outcome of a win at x, if it is one."""
    win = None if x is None else win_at(program, x, meter)
    if win is None:
        return None
    return Outcome(Status.UNBOUNDED, "The outer player wins outright, so the value is infinite.", win, infeasible_x=x)


def settle(program: Program, settings: Settings, meter: Meter, log: Log) -> Outcome:
    """Maximise the rows' least violation. OPTIMAL, or INFEASIBLE for an empty X, proves that there is no win."""
    log.say("\nSearching for an x at which the inner LP is infeasible. The value is the rows' least violation.")
    outcome = prove(_with(program, violation_lp(program.inner)), settings, meter, log, lambda _: False, _GAP)
    x = None if outcome.point is None else outcome.point.x
    return won(program, x, meter) or replace(outcome, bound=np.inf, history=[])


def hunt(program: Program, settings: Settings, meter: Meter, starts: list[Start], climbs: int) -> Outcome | None:
    """Try every start, and from the first few climb toward the least margin. None proves nothing."""
    violation = Lattice(_with(program, violation_lp(program.inner)), settings, meter)
    guesses = []
    for start in starts:
        point = violation.at(place(program, start, meter, feasible=False))
        if point is not None:
            if point.value > NEGLIGIBLE and (outcome := won(program, point.x, meter)):
                return outcome
            guesses.append(point.x)
    margin, local = _with(program, margin_lp(program.inner)), ascend if program.outer.integer.any() else climb
    for x in guesses[:climbs]:
        run = local(margin, settings, meter, lambda record: record.value > 1e3 * NEGLIGIBLE, x)
        for end in None if run.point is None else run.point.x, run.infeasible_x:
            if outcome := won(program, end, meter):
                return outcome
        if run.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        meter.check()
    return None


def _with(program: Program, inner: Inner) -> Program:
    column_scale = np.pad(program.column_scale, (0, len(inner.lower) - len(program.inner.lower)), constant_values=1)
    return replace(program, inner=inner, sign=1.0, column_scale=column_scale)
