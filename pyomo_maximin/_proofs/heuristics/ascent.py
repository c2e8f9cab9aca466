"""Local ascent from the user's start, and then from others."""

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._local.driver import climb
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._local.geometry.starts import place, sampled_box, spread
from pyomo_maximin._local.geometry.vertices import Vertices, stress
from pyomo_maximin._program.convexity import is_convex
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.status import Status

#: The starts that are tried, and the most iterations from each but the first.
_STARTS, _SHORT_RUN = 40, 30


@serves(Kind.GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to every game."""
    return Plan("local ascent", _work(keeper))


def _work(keeper: Keeper) -> Work:
    """Offer the user's start, or climb from it if no x is an integer. Then try other starts for the continuous x."""
    program, run = keeper.program, keeper.run
    outer = program.outer
    if program.inner.integer is not None:
        keeper.offer(first_guess(program), "start")
        return
    if outer.integer.any():
        keeper.offer(first_guess(program), "start", polish=keeper.evaluator.mixed and not program.linear)
    else:
        outcome = climb(program, run)
        keeper.adopt(outcome)
        if outcome.point is None and outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            keeper.dual_bound = None
            keeper.end(outcome.stop)
    yield None
    if convex := is_convex(program):
        yield from _among_vertices(keeper)
    if keeper.evaluator.mixed and (outer.integer.any() or not convex):
        yield from search_further(keeper)


def _among_vertices(keeper: Keeper) -> Work:
    """Climb from vertex to vertex of X, with one LP for each move, since a convex Phi peaks at a vertex."""
    program, clock, domain = keeper.program, keeper.run.clock, keeper.evaluator.domain
    box = sampled_box(program, clock)
    vertices = Vertices(domain, box, whole=True)
    pulls = [stress(program, keeper.best)] if keeper.best else []
    for pull in pulls + [start.pull for start in spread(program, _STARTS, 0, clock, box) if start.pull is not None]:
        for point in vertices.ascent(pull):
            if point.value > keeper.threshold:
                keeper.accept(Step(point, note="vertex"))
            yield None


def search_further(keeper: Keeper) -> Work:
    """Offer the ends of short runs from other starts."""
    program, run = keeper.program, keeper.run
    starts = spread(program, _STARTS, 0, run.clock)
    for start in starts if program.outer.integer.any() else starts[1:]:  # the user's own has then had its run
        yield from [None] * _SHORT_RUN  # a run counts as so many solves
        x = place(program, start, run.clock)
        outcome = climb(keeper.evaluator.holding(x), run.within(_SHORT_RUN), keeper.evaluator.whole(x))
        if (point := outcome.point) and point.value > keeper.threshold:
            keeper.offer(point.x, "another start")
        keeper.adopt(outcome)
