"""The plugins in their order, and the loop that runs them."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace

from pyomo_maximin._engines.report import Gap
from pyomo_maximin._program.program import Program
from pyomo_maximin._proofs.heuristics import ascent
from pyomo_maximin._proofs.keeper import Keeper
from pyomo_maximin._proofs.methods import dual_milp, fixed_x, single_lp, spatial
from pyomo_maximin._proofs.plugin import Plugin
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import INTERRUPTED, TIME_LIMIT, Outcome, Status, Stop

PLUGINS: list[Plugin] = [fixed_x.plan, single_lp.plan, ascent.plan, dual_milp.plan, spatial.plan]

_UNCONFIRMED = (
    "The engine's answer failed its check by the inner LP, at every tolerance. The model may be badly "
    "scaled, or Phi may jump or have no maximum. Bound the variables closely, or allow a larger gap."
)


def prove(program: Program, run: Run, gap: Gap | None = None) -> Outcome:
    """The global optimum within the gap, or the best point and the best bound."""
    keeper = Keeper(program, run, gap)
    _run(keeper, PLUGINS)
    keeper.end(Stop(Status.NO_POINT if keeper.best is None else Status.STALLED, _UNCONFIRMED))
    return keeper.outcome()


def prove_at_once(program: Program, run: Run) -> Outcome | None:
    """The proved answer where it takes one LP, which is no more than a local run would."""
    keeper = Keeper(program, run)
    _run(keeper, [fixed_x.plan, single_lp.plan] if run.options.settings.method == "trust_region" else [fixed_x.plan])
    return replace(keeper.outcome(), exact=False) if keeper.stop else None


def _run(keeper: Keeper, plugins: Iterable[Plugin]) -> None:
    try:
        for plugin in plugins:
            if not keeper.stop and (plan := plugin(keeper)):
                with closing(plan.work):
                    any(keeper.stop for _ in plan.work)
    except OutOfTime:
        keeper.end(TIME_LIMIT)
    except KeyboardInterrupt:
        keeper.end(INTERRUPTED)
