"""Send a problem to the search that suits it and the options."""

from typing import Any

from pyomo_maximin._errors import ModelError
from pyomo_maximin._log import Log
from pyomo_maximin._methods.driver import Watcher
from pyomo_maximin._methods.protocol import Outcome
from pyomo_maximin._options import method_settings
from pyomo_maximin._oracle.meter import Meter
from pyomo_maximin._program.program import Program
from pyomo_maximin._search.entry import contradiction
from pyomo_maximin._search.local import climb
from pyomo_maximin._search.single_lp import is_single_lp, solve_single_lp


def search(program: Program, options: Any, meter: Meter, log: Log, watch: Watcher) -> Outcome:
    """Solve the problem as the options ask."""
    if stop := contradiction(program):
        return Outcome(*stop)
    for name, integer in zip(program.outer.names, program.outer.integer, strict=True):
        if integer:
            raise ModelError(f"{name} is an integer variable. Give it a continuous domain, or fix it.")
    settings = method_settings(options)
    if settings.method == "trust_region" and is_single_lp(program):
        outcome = solve_single_lp(program, meter)
        if outcome:
            return outcome
    return climb(program, settings, meter, watch)
