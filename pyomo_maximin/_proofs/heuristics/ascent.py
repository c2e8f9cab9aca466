"""Local ascent from the user's start, and from a few others."""

from dataclasses import replace

from pyomo_maximin._local.driver import climb
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._local.geometry.starts import Start, place, spread
from pyomo_maximin._local.neighbourhood import ascend
from pyomo_maximin._proofs.keeper import Keeper
from pyomo_maximin._proofs.plugin import Plan, Work
from pyomo_maximin._proofs.reformulations import Reformulations
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status, Stop

_MORE_STARTS, _SHORT_RUN = 6, 30


def plan(keeper: Keeper) -> Plan | None:
    """It always applies."""
    return Plan("local ascent", _work(keeper))


def _work(keeper: Keeper) -> Work:
    shared = keeper.shared(Reformulations)
    if shared.forms.may_be_linear:
        keeper.offer(first_guess(keeper.program), "start", polish=False)
    else:
        shared.require_scip()
        climb_from_start(keeper)
    shared.rescale()
    yield


def climb_from_start(keeper: Keeper) -> None:
    """Offer the end of one local run from the user's start."""
    program, run = keeper.program, keeper.run
    if program.outer.integer.any():
        # Scanning every neighbour can take longer than the proof, so the walk gets a share of the time.
        clock = Clock(min(run.clock.remaining / 4, 10.0))
        outcome = ascend(program, replace(run, clock=clock), place(program, Start(first_guess(program)), run.clock))
        run.clock.lp_solves += clock.lp_solves
    else:
        outcome = climb(program, run)
    keeper.adopt(outcome)
    if outcome.point is None and outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        keeper.dual_bound = None
        keeper.end(Stop(outcome.status, outcome.message))


def climb_from_elsewhere(keeper: Keeper) -> None:
    """Offer the ends of a few short runs from other starts."""
    program, run = keeper.program, keeper.run
    for start in spread(program, _MORE_STARTS + 1, 0, run.clock)[1:]:
        outcome = climb(program, run.within(_SHORT_RUN), place(program, start, run.clock))
        if (point := outcome.point) and point.value > keeper.value + keeper.slack:
            keeper.offer(point.x, "another start")
        keeper.adopt(outcome)
