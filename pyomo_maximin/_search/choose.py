"""Send a problem to the search that suits it and the options."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._log import Log
from pyomo_maximin._methods.driver import Watcher
from pyomo_maximin._methods.protocol import Outcome, Record, Status
from pyomo_maximin._options import CONFIG, method_settings
from pyomo_maximin._oracle.meter import Meter
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.program import Program
from pyomo_maximin._search.entry import contradiction
from pyomo_maximin._search.exact import prove
from pyomo_maximin._search.local import climb
from pyomo_maximin._search.multistart import multistart
from pyomo_maximin._search.single_lp import is_single_lp, solve_single_lp
from pyomo_maximin._search.starts import implied_box, spread
from pyomo_maximin._search.win import hunt, settle, won


def search(program: Program, options: Any, meter: Meter, log: Log, watch: Watcher) -> Outcome:
    """Solve the problem as the options ask."""
    exact = options.search == "global" or (options.search == "local" and bool(program.outer.integer.any()))
    _check_options(options, exact)
    settings = method_settings(options)
    if stop := contradiction(program):
        return Outcome(*stop)
    if settings.method == "cutting_plane":
        program = _boxed(program, meter)
    if options.inner_infeasible == "forbidden":
        return _optimise(program, options, meter, log, watch, exact)

    if exact:
        ruling = settle(program, settings, meter, log)
        if ruling.status is Status.UNBOUNDED and ruling.point is not None and not ruling.point.solved:
            return ruling
        if ruling.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            return _undecided(program, ruling, meter)
        ruled_out = ruling.status in (Status.OPTIMAL, Status.INFEASIBLE)
    else:
        count = options.starts if program.inner.rows_vary else 1
        climbs = (count if options.search == "multistart" else 1) * program.inner.rows_vary
        if win := hunt(program, settings, meter, spread(program, count, options.seed, meter), climbs):
            return win
        ruled_out = False

    outcome = _optimise(program, options, meter, log, watch, exact)
    if win := won(program, outcome.infeasible_x, meter):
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


def _undecided(program: Program, ruling: Outcome, meter: Meter) -> Outcome:
    """A limit came while a win was being sought. The point that was reached is still an answer."""
    point = None
    if ruling.point is not None:
        with meter.overtime():
            point = Oracle(program.terms, program.inner, meter).at(ruling.point.x)
    message = f"{ruling.message} It is not known whether some x makes the inner LP infeasible."
    return Outcome(ruling.status, message, point if point and point.solved else None)


def _optimise(program: Program, options: Any, meter: Meter, log: Log, watch: Watcher, exact: bool) -> Outcome:
    settings = method_settings(options)
    if options.search == "multistart":
        return multistart(program, settings, options, meter, log, watch)
    if (exact or settings.method == "trust_region") and is_single_lp(program):
        outcome = solve_single_lp(program, meter)
        if outcome and (point := outcome.point):
            outcome.history = [Record(0, point.x, point.value, np.nan, 0.0, meter.lp_solves, meter.elapsed, "one LP")]
            watch(outcome.history[0])
        if outcome:
            return outcome
    if exact:
        return prove(program, settings, meter, log, watch, options.gap, options.dual_bound)
    return climb(program, settings, meter, watch)


def _check_options(options: Any, exact: bool) -> None:
    """An option that this search would ignore is an error."""
    uses = [
        (("starts", "seed", "executor"), options.search == "multistart", "search='multistart'"),
        (("gap", "dual_bound"), exact, "search='global', or to integer variables with the default search"),
    ]
    for names, used, where in uses:
        for name in names:
            if not used and options[name] != CONFIG[name]:
                raise ValueError(
                    f"The option {name} has no effect with search={options.search!r} on this model. "
                    f"It applies to {where}. Change the search, or leave {name} out."
                )


def _boxed(program: Program, meter: Meter) -> Program:
    """Cutting planes need a box. The linear rows of X may imply one."""
    outer = program.outer
    lower, upper = implied_box(program, meter)
    for k in np.flatnonzero(np.isinf(upper - lower)):
        raise ModelError(
            f"method='cutting_plane' needs every outer variable to be bounded, and {outer.names[k]} has no "
            f"{'lower' if np.isinf(lower[k]) else 'upper'} bound. Give it one, or use method='bundle'."
        )
    return replace(program, outer=replace(outer, lower=lower, upper=upper))
