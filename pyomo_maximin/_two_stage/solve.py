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
from pyomo_maximin._two_stage.implied_guards import with_implied_guards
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
        if not (exact and _by_guard_tree(ledger)):
            Rounds(ledger).play()
    except NoFurthestPoint as error:
        ledger.keeper.end(_NO_WORST_X[error.state])
    except OutOfTime:
        ledger.keeper.end(TIME_LIMIT)
    except KeyboardInterrupt:
        ledger.keeper.end(INTERRUPTED)
    return ledger.outcome()


def _by_guard_tree(ledger: Ledger) -> bool:
    """Search by the tree over the guards, as they are written or implied. Returns False if the rounds must take over.

    Guards are implied only in a model that is one game, since they would undo its split. And they would take x from
    the ranking that ``keep`` asks for.
    """
    stages, clock = ledger.stages, ledger.run.clock
    one_game = stages.robust is None and len(stages.games) == 1
    if one_game and ledger.run.options.keep == 1 and (guarded := with_implied_guards(stages.program, clock)):
        ledger.stages = Stages(guarded, clock, as_read=ledger.program)
    if GuardTree.applies(ledger.stages) and GuardTree(ledger).play():
        return True
    ledger.stages = stages  # what the ledger knows of plans holds for both
    return False
