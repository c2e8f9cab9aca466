"""The table of plugins, and the searches that run them."""

from collections import deque
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial

from pyomo_maximin._bilevel.evaluators import evaluator_for
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Plugin
from pyomo_maximin._core.schedule import schedule
from pyomo_maximin._engines.report import Gap
from pyomo_maximin._program.program import Program
from pyomo_maximin._proofs.bounds import first_bound, leader_relaxation
from pyomo_maximin._proofs.heuristics import (
    ascent,
    beam,
    crossover,
    guessed_dual,
    guessed_kkt,
    near_incumbent,
    piece_search,
    planes,
    relaxed_follower,
)
from pyomo_maximin._proofs.methods import (
    block_trees,
    budget_set,
    chords,
    concave_branching,
    dual_milp,
    enumeration,
    exclusion,
    fixed_x,
    hard_recourse,
    high_point_rounds,
    high_point_tree,
    hitting_sets,
    independent_parts,
    interdiction_cuts,
    kkt_branching,
    kkt_milp,
    kkt_scip,
    mixed_recourse,
    pair_branching,
    plane_branching,
    polytope_milp,
    reply_cuts,
    single_lp,
    spatial,
    support_branching,
    vertex_list,
    whole_flows,
)
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import INTERRUPTED, TIME_LIMIT, Outcome, Status, Stop


def in_parts(keeper: Keeper) -> Plan | None:
    """Solve each independent part by all the other plugins."""
    return independent_parts.plan(keeper, [plugin for plugin in PLUGINS if plugin is not in_parts])


def by_chords(keeper: Keeper) -> Plan | None:
    """Bound a convex follower by LP games, and solve those by the whole table."""
    return chords.plan(keeper, plugins=PLUGINS)


#: Estimated work decides which runs. The order breaks ties.
PLUGINS: list[Plugin] = [
    ascent.plan,
    planes.plan,
    relaxed_follower.plan,
    beam.plan,
    piece_search.plan,
    crossover.plan,
    first_bound.plan,
    guessed_dual.plan,
    leader_relaxation.plan,
    guessed_kkt.plan,
    near_incumbent.plan,
    fixed_x.plan,
    single_lp.plan,
    in_parts,
    by_chords,
    enumeration.plan,
    vertex_list.plan,
    block_trees.plan,
    hitting_sets.plan,
    plane_branching.plan,
    support_branching.plan,
    budget_set.plan,
    polytope_milp.plan,
    dual_milp.plan,
    kkt_branching.plan,
    spatial.plan,
    interdiction_cuts.plan,
    reply_cuts.plan,
    mixed_recourse.plan,
    high_point_tree.plan,
    high_point_rounds.plan,
    hard_recourse.plan,
    whole_flows.plan,
    pair_branching.plan,
    concave_branching.plan,
    kkt_scip.plan,
    kkt_milp.plan,
]
#: Those that can prove a ranking of several points. `exclusion` does so by running the others again and again.
_RANKING = planes.plan, beam.plan, first_bound.plan, leader_relaxation.plan, enumeration.plan

_UNCONFIRMED = (
    "The engine's answer failed its check by the inner problem, at every tolerance. The model may be badly "
    "scaled, or Phi may jump or have no maximum. Bound the variables closely, or allow a larger gap."
)


def prove(program: Program, run: Run, gap: Gap | None = None) -> Outcome:
    """The global optimum within the gap, or the best point and the best bound.

    Raises an ImportError if only SCIP could have proved it, and is missing.
    """
    keeper, plugins = Keeper(program, run, gap, evaluator_for(program, run)), PLUGINS
    if run.options.keep > 1:
        others = [plugin for plugin in PLUGINS if plugin is not enumeration.plan]
        plugins = [*(plugin for plugin in PLUGINS if plugin in _RANKING), partial(exclusion.plan, plugins=others)]
    return settle(keeper, plugins)


def settle(keeper: Keeper, plugins: Iterable[Plugin]) -> Outcome:
    """Run these plugins to the end, and return the keeper's verdict."""
    _finish(keeper, plugins)
    if not keeper.stop and keeper.missing:
        raise keeper.missing
    keeper.end(keeper.obstacle or Stop(Status.NO_POINT if keeper.best is None else Status.STALLED, _UNCONFIRMED))
    if keeper.nodes:
        keeper.report(final=True)
    return keeper.outcome()


def prove_at_once(program: Program, run: Run) -> Outcome | None:
    """The proved answer where it takes one LP, which is no more than a local run would."""
    keeper = Keeper(program, run)
    _finish(keeper, [fixed_x.plan, single_lp.plan] if run.options.settings.method == "trust_region" else [fixed_x.plan])
    return replace(keeper.outcome(), exact=False) if keeper.stop else None


def _finish(keeper: Keeper, plugins: Iterable[Plugin]) -> None:
    try:
        with closing(schedule(keeper, plugins)) as work:
            deque(work, maxlen=0)
    except OutOfTime:
        keeper.end(TIME_LIMIT)
    except KeyboardInterrupt:
        keeper.end(INTERRUPTED)
