"""An integer follower, by rounds of a master problem over both players' rows and the follower's known replies.

Theorem. Let each continuous x that enters the follower's rows enter only rows that a slack can always meet. Then each
disjunction of `free_sets.master` holds at every allowed point, so the master bounds the leader's value. A solution
whose y is not optimal is cut off by the follower's reply to it. With bounded integers there are finitely many of those.
"""

from collections.abc import Generator
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, heed_limits, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import load
from pyomo_maximin._engines.report import Request
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._program.recourse import continuous_rows, unprotected_sides
from pyomo_maximin._program.tolerances import HIGHS, SCIP, TIGHT
from pyomo_maximin._proofs.free_sets.master import Master
from pyomo_maximin._proofs.free_sets.trials import Trials, suits_game
from pyomo_maximin._proofs.masters import grow_master
from pyomo_maximin._run.status import Status
from pyomo_maximin._single_level.forms import capped
from pyomo_maximin._single_level.linearisation import relax_products

#: The most solutions of one report that are put to the follower.
_MOST_TRIALS = 4
#: The most nodes in a turn of SCIP.
_TURN = 500
#: With more parts than this, the tree would have to combine the splits of them all.
_FEW_PARTS = 4


class _Care(NamedTuple):
    """How a master is solved. The next is taken when a round teaches nothing."""

    tolerance: float
    #: Whether a disjunction may be written with a big-M, which is faster than a pair but less exact.
    big_m: bool = True
    #: Whether products of continuous variables are only bounded by their envelopes. Strong duality may make that exact.
    relaxed: bool = True


_CARES = _Care(HIGHS), _Care(TIGHT), _Care(SCIP, relaxed=False), _Care(TIGHT, big_m=False, relaxed=False)


@serves(Kind.INTEGER_BILEVEL | Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to a bilevel problem that meets the condition, and to a game that `suits_game`."""
    program, continuous = keeper.program, continuous_rows(keeper.program)
    if program.leader is None and (continuous.any() or not keeper.shared(suits_game)):
        return None
    if continuous.any() and np.isfinite(unprotected_sides(program.inner))[:, continuous].any():
        return None
    trials = keeper.shared(Trials)
    return Plan("rounds of a master over the follower's known replies", _work(trials), _seconds(trials))


def _seconds(trials: Trials) -> float:
    """A rough time for the rounds.

    They win with many parts, or where the MILP is hard in itself and few replies are needed, as with binaries. Each
    pays for a MILP's presolve and cuts, which on a large form can take longer than the whole tree.
    """
    if sum(len(part.rows) > 0 for part in trials.followers.parts) > _FEW_PARTS:
        return 0.2
    form = trials.form
    start = min(3e-7 * sum(rows.matrix.nnz for rows in form.rows) ** 2, 60.0)
    all_binary = (form.integer & (form.upper - form.lower <= 1))[1:].all()
    return start + (0.05 if all_binary else 2.0)


def _work(trials: Trials) -> Work:
    master = Master(trials)
    yield from master.sample()
    return (yield from trials.under_ceilings(partial(_rounds, trials, master)))


def _rounds(trials: Trials, master: Master, ceiling: float) -> Work:
    """Solve masters until one teaches nothing, and then again with more care."""
    keeper = trials.keeper
    for care in _CARES:
        learnt = True
        while learnt and not keeper.stop:
            form = master.form(big_m=care.big_m)
            if care.relaxed and not form.terms.levels:
                relax_products(form)
            if ceiling < np.inf:
                form = capped(form, ceiling)
            learnt = yield from _round(trials, master, form, care.tolerance, ceiling)
    return "a solution of the master could be neither verified nor cut off"


def _round(
    trials: Trials, master: Master, form: Formulation, tolerance: float, ceiling: float
) -> Generator[None, None, bool]:
    """Solve one master, and put its solutions to the follower. Returns whether the master has changed."""
    keeper, learnt = trials.keeper, False
    request = Request(keeper.gap, nodes=_TURN, heuristics=False)
    with closing(grow_master(keeper, form, tolerance, request)) as reports:
        for report in reports:
            keeper.nodes += report.nodes
            for solution in report.solutions[:_MOST_TRIALS]:
                columns = _polished(form, solution, keeper)
                trial = trials.conduct(form.x(columns), columns[trials.high_point.y], "master problem")
                learnt |= master.learn(trial)
            if report.status not in (Status.FAILED, Status.UNBOUNDED):
                trials.claim(report.bound, ceiling, "No x does better against the follower's known replies.")
            heed_limits(keeper, report)
            yield None
    return learnt


def _polished(form: Formulation, solution: Array, keeper: Keeper) -> Array:
    """The LP's optimum with the solution's integers held, and the smaller column of each pair at 0.

    It meets a tie of the follower exactly, where the engine's solution does only within a tolerance.
    """
    if not form.only_pairs or form.integer[form.lower < form.upper].all():
        return solution
    zeros = form.pairs[np.arange(len(form.pairs)), np.abs(solution[form.pairs]).argmin(axis=1)]
    held = np.union1d(np.flatnonzero(form.integer), zeros)
    values = np.where(np.isin(held, zeros), 0.0, solution[held].round())
    lp = load(form, form.gain, keeper.run.clock, relaxed=True)
    lp.change_bounds(held, values, values)
    polished = lp.solve()
    return polished.values if polished.state is State.OPTIMAL else solution
