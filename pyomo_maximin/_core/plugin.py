"""What a heuristic or a way to prove must provide."""

from collections.abc import Callable, Generator
from functools import wraps
from typing import Any, NamedTuple, TypeAlias, TypeVar

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._engines.choice import ENGINES, for_milps
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.report import Report
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.program import Inner
from pyomo_maximin._run.status import INTERRUPTED, TIME_LIMIT

#: The work itself. It offers points and bounds to the keeper, and yields wherever it can be paused: the share of
#: the work that is done, or None if it cannot tell. To give up it returns, with the reason as a clause for the log.
Work: TypeAlias = Generator[float | None, None, Any]
#: Yielded in place of a share, to wait until every other way to prove has given up.
LAST = -1.0


class Plan(NamedTuple):
    """A plugin's answer where it applies."""

    #: What it is and why it applies, for the log.
    description: str
    work: Work
    #: For a way to prove, its estimated seconds. They come from sizes alone, so that the first choice is always
    #: the same. A heuristic has none, and yields about once for each inner solve.
    seconds: float | None = None
    #: A heuristic with this waits until the search has lasted so many seconds, or a tenth of the time limit, and
    #: then has its first turn at once. So small problems never pay for it.
    after: float = 0.0


#: Looks at the keeper's problem, quickly, and returns None where it does not apply.
Plugin: TypeAlias = Callable[[Keeper], Plan | None]
_Planner = TypeVar("_Planner", bound=Callable[..., Plan | None])


def serves(kinds: Kind) -> Callable[[_Planner], _Planner]:
    """Declare the classes of problem for which a plugin's theorem holds. It is not asked about others."""

    def restrict(plugin: Any) -> Any:
        @wraps(plugin)
        def plan(keeper: Keeper, **arguments: Any) -> Plan | None:
            return plugin(keeper, **arguments) if keeper.program.kind in kinds else None

        return plan

    return restrict


def solve_seconds(inner: Inner) -> float:
    """A rough time for one warm solve of the inner problem: a fixed cost, and one in proportion to its size."""
    harder = (1 if inner.integer is None else 30) * (1 if inner.curvature is None else 5)
    return (1.5e-4 + 2.5e-7 * inner.size) * harder


def heed_limits(keeper: Keeper, report: Report) -> None:
    """End the search if the engine met the time limit or Ctrl-C."""
    for stop in TIME_LIMIT, INTERRUPTED:
        if report.status is stop.status:
            keeper.end(stop)


def announce(keeper: Keeper, engine: str, form: Formulation, tolerance: float) -> None:
    """Say in the log what an engine is about to solve."""
    if engine == "HiGHS":  # the user's engine for MILPs takes its place
        engine = ENGINES[for_milps(keeper.run.clock)]
    size = f"{len(form.lower)} variables and {form.height} rows"
    keeper.run.log.say(f"{engine} on the {form.name}: {size}, tolerance {tolerance:g}")
