"""Solve a two-stage problem by the search that suits it."""

from pyomo_maximin._local.geometry.entry import contradiction
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Program
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import INTERRUPTED, TIME_LIMIT, Outcome, Status, Stop
from pyomo_maximin._search.choose import check_options
from pyomo_maximin._two_stage.generation import Rounds
from pyomo_maximin._two_stage.guard_tree import GuardTree
from pyomo_maximin._two_stage.ledger import Ledger
from pyomo_maximin._two_stage.robust.furthest import NoFurthestPoint
from pyomo_maximin._two_stage.stages import Stages
from pyomo_maximin._two_stage.worst_case import NO_LIMIT, NO_X

_NO_WORST_X = {
    State.INFEASIBLE: NO_X,
    State.UNBOUNDED: NO_LIMIT,
    State.UNDEFINED: Stop(Status.STALLED, "The engine could not find a robust row's worst x. X may be badly scaled."),
}


def plan_against_worst_case(program: Program, run: Run) -> Outcome:
    """The plan whose worst case is best, with that worst x. It is proved unless a local search was asked for."""
    options = run.options
    if options.inner_infeasible == "forbidden" and "inner_infeasible" in options.given:
        raise ValueError(
            "The option inner_infeasible='forbidden' has no effect on a model with a first stage: a plan must be "
            "feasible at every x. Leave it out, or write the limit on x as a constraint."
        )
    exact = options.search == "global" or "search" not in options.given
    assert program.outer.first_stage is not None
    check_options(options, exact, (program.outer.integer & ~program.outer.first_stage).any())
    if stop := contradiction(program):
        return Outcome.of(stop)
    try:
        stages = Stages(program, run.clock, keep_multipliers=options.dual_bound is not None)
        ledger = Ledger(program, stages, run, exact)
    except NoFurthestPoint as error:
        return Outcome.of(_NO_WORST_X[error.state])
    try:
        if not (exact and GuardTree.applies(ledger.stages) and GuardTree(ledger).play()):
            Rounds(ledger).play()
    except NoFurthestPoint as error:
        ledger.keeper.end(_NO_WORST_X[error.state])
    except OutOfTime:
        ledger.keeper.end(TIME_LIMIT)
    except KeyboardInterrupt:
        ledger.keeper.end(INTERRUPTED)
    return ledger.outcome()
