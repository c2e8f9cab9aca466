"""Send a problem to the search that suits it and the options."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._log import Log
from pyomo_maximin._methods.driver import Watcher
from pyomo_maximin._methods.protocol import Outcome, Settings, Status
from pyomo_maximin._options import CONFIG, is_given, method_settings
from pyomo_maximin._oracle.meter import Meter
from pyomo_maximin._program.convexity import is_concave
from pyomo_maximin._program.program import Program
from pyomo_maximin._search.entry import contradiction
from pyomo_maximin._search.exact import prove
from pyomo_maximin._search.local import climb
from pyomo_maximin._search.multistart import multistart
from pyomo_maximin._search.restarts import restart
from pyomo_maximin._search.single_lp import is_single_lp, solve_single_lp
from pyomo_maximin._search.starts import implied_box
from pyomo_maximin._search.win import look_for_infeasible_x, win_or_optimise


def search(program: Program, options: Any, meter: Meter, log: Log, watch: Watcher) -> Outcome:
    """Solve the problem as the options ask."""
    exact = options.search == "global" or (options.search == "local" and bool(program.outer.integer.any()))
    _check_options(options, exact)
    settings = method_settings(options)
    if stop := contradiction(program):
        return Outcome(*stop)
    if settings.method == "cutting_plane":
        program = _boxed(program, meter)
    optimise = partial(_optimise, program, options, settings, meter, log, watch, exact)
    if options.inner_infeasible == "forbidden":
        return optimise()
    return win_or_optimise(program, options, settings, meter, log, exact, optimise)


def _optimise(
    program: Program, options: Any, settings: Settings, meter: Meter, log: Log, watch: Watcher, exact: bool
) -> Outcome:
    if options.search == "multistart":
        return multistart(program, settings, options, meter, log, watch)
    whole = (exact or settings.method == "trust_region") and is_single_lp(program)
    if whole and (outcome := solve_single_lp(program, meter, watch)):
        return outcome
    if exact:
        outcome = prove(program, settings, meter, log, watch, options.gap, options.dual_bound)
        unasked = outcome.infeasible_x is None and not is_given(options, "inner_infeasible")
        if unasked and outcome.status is Status.OPTIMAL and program.inner.rows_vary:
            outcome.infeasible_x = look_for_infeasible_x(program, settings, meter)
        return outcome
    outcome = climb(program, settings, meter, watch)
    chosen = is_given(options, "search") or is_given(options, "method")
    if outcome.status is Status.LOCAL and not chosen and not is_concave(program):
        return restart(program, settings, meter, watch, outcome)
    return outcome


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
