"""One run of a method, from the user's start."""

from pyomo_maximin._methods import driver
from pyomo_maximin._methods.domain import Domain
from pyomo_maximin._methods.protocol import Outcome, Settings, Status, Stop
from pyomo_maximin._oracle.meter import Meter, OutOfTime
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._search.entry import find_entry, first_guess


def climb(
    program: Program, settings: Settings, meter: Meter, watch: driver.Watcher, start: Array | None = None
) -> Outcome:
    """Enter the domain and run the method. Every x is treated as continuous."""
    domain = Domain(program, meter)
    try:
        entry = find_entry(domain, first_guess(program) if start is None else start)
    except OutOfTime:
        entry = driver.TIME_LIMIT
    except KeyboardInterrupt:
        entry = driver.INTERRUPTED
    if isinstance(entry, Stop):
        return Outcome(*entry, infeasible_x=domain.infeasible_x)
    if (program.outer.lower == program.outer.upper).all():
        return Outcome(Status.OPTIMAL, "No x is free, so the inner LP's optimum is the answer.", entry, entry.value)
    return driver.run(domain, entry, settings, watch)
