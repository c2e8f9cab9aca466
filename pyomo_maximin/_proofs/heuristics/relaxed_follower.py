"""Search the game against an integer follower's LP relaxation, and offer its best x, which is usually very good."""

from contextlib import closing
from dataclasses import replace

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._core.schedule import schedule
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.heuristics import beam, planes
from pyomo_maximin._proofs.integer.packing import packing_of
from pyomo_maximin._proofs.methods import dual_milp, single_lp
from pyomo_maximin._run.log import Log
from pyomo_maximin._run.status import Status

#: The relaxed game is solved only to this relative gap.
_GAP = 1e-3
#: A step here counts as an inner MILP, which takes as long as so many of the child's. It ends after so many seconds.
_STEPS, _LONGEST_STEP = 100, 0.2


@serves(Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to an integer follower."""
    return Plan("the relaxed follower", _work(keeper))


def _work(keeper: Keeper) -> Work:
    program = keeper.program
    relaxed = replace(program, inner=replace(program.inner, integer=None), measures_violation=False)
    child = Keeper(relaxed, replace(keeper.run.aside(keep=1, gap=_GAP), log=Log()))
    plugins = [beam.plan, single_lp.plan, dual_milp.plan]
    if not keeper.shared(packing_of):
        plugins.insert(0, planes.plan)
    clock, seen = keeper.run.clock, None
    with closing(schedule(child, plugins)) as work:
        while True:
            pause = clock.elapsed + _LONGEST_STEP
            finished = not any(steps == _STEPS or clock.elapsed > pause for steps, _ in enumerate(work, 1))
            if child.stop and child.stop.status is Status.INTERRUPTED:
                keeper.end(child.stop)
            if child.best is not None and child.best is not seen:
                seen = child.best
                keeper.offer(seen.x, "relaxed follower")
            if finished:
                return
            yield None
