"""An integer follower, by rounds of a master problem over both players' rows and the follower's known replies.

Theorem. Let each continuous x that enters the follower's rows enter only rows that a slack can always meet. Then each
alternative of `free_sets.master` holds at every allowed point, so the master bounds the leader's value. A solution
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
from pyomo_maximin._engines.highs.branch_and_cut import solve_with_pairs
from pyomo_maximin._engines.highs.relaxation import load
from pyomo_maximin._engines.mip import engine_for, grow_milp, tree_for
from pyomo_maximin._engines.report import Report, Request
from pyomo_maximin._errors import missing_extra
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._program.recourse import continuous_rows, unprotected_sides
from pyomo_maximin._program.tolerances import HIGHS, SCIP, TIGHT
from pyomo_maximin._proofs.free_sets.master import Master
from pyomo_maximin._proofs.free_sets.trials import Trials, suits_game
from pyomo_maximin._proofs.scip_turns import withheld
from pyomo_maximin._run.status import Status
from pyomo_maximin._single_level.forms import capped
from pyomo_maximin._single_level.linearisation import relax_products

#: The most solutions of one report that are put to the follower.
_MOST_TRIALS = 4
#: With more parts than this, the tree would have to combine the splits of them all.
_FEW_PARTS = 4


class _Care(NamedTuple):
    """How a master is solved. The next is taken when a round teaches nothing."""

    tolerance: float
    big_m: bool = True
    #: Whether products of continuous variables are only bounded by their envelopes. Strong duality may make that exact.
    relaxed: bool = True


_CARES = _Care(HIGHS), _Care(TIGHT), _Care(SCIP, relaxed=False), _Care(TIGHT, big_m=False, relaxed=False)


@serves(Kind.INTEGER_BILEVEL | Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to a bilevel problem that meets the condition, and to a game that `suits_game`."""
    program, priced = keeper.program, continuous_rows(keeper.program)
    if program.leader is None and (priced.any() or not keeper.shared(suits_game)):
        return None
    if priced.any() and np.isfinite(unprotected_sides(program.inner))[:, priced].any():
        return None
    trials = keeper.shared(Trials)
    return Plan("rounds of a master over the follower's known replies", _work(trials), _seconds(trials))


def _seconds(trials: Trials) -> float:
    """The rounds win with many parts, or where the MILP is hard in itself and few replies are needed, as with binaries.

    Each pays for a MILP's presolve and cuts, which on a large form can take longer than the whole tree.
    """
    form, start = trials.form, min(3e-7 * sum(rows.matrix.nnz for rows in trials.form.rows) ** 2, 60.0)
    if sum(len(part.rows) > 0 for part in trials.followers.parts) > _FEW_PARTS:
        return 0.2
    return start + (0.05 if (form.integer & (form.upper - form.lower <= 1))[1:].all() else 2.0)


def _work(trials: Trials) -> Work:
    master = Master(trials)
    yield from master.sample()
    return (yield from trials.under_ceilings(partial(_rounds, trials, master)))


def _rounds(trials: Trials, master: Master, ceiling: float) -> Work:
    keeper = trials.keeper
    for care in _CARES:
        learnt = True
        while learnt and not keeper.stop:
            form = master.form(big_m=care.big_m)
            if care.relaxed and not form.terms.levels:
                relax_products(form)
            learnt = yield from _round(
                trials, master, form if ceiling == np.inf else capped(form, ceiling), care, ceiling
            )
    return "a solution of the master could be neither verified nor cut off"


def _round(
    trials: Trials, master: Master, form: Formulation, care: _Care, ceiling: float
) -> Generator[None, None, bool]:
    """Solve one master, and put its solutions to the follower. Returns whether the master has changed."""
    keeper, learnt = trials.keeper, False
    with closing(_reports(keeper, form, care.tolerance)) as reports:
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
            if report.status is not Status.ITERATION_LIMIT:
                break
    return learnt


def _reports(keeper: Keeper, form: Formulation, tolerance: float) -> Generator[Report, None, None]:
    clock, request = keeper.run.clock, Request(keeper.gap, nodes=500, heuristics=False)
    if form.linear:
        yield from grow_milp(form, tolerance, request, clock)
    elif engine_for(form, clock) is not None:
        with closing(tree_for(form, min(tolerance, SCIP), clock)) as tree:
            report = tree.grow(request)
            while not tree.doubt:
                yield report
                report = tree.grow(request)
            keeper.obstacle = withheld(keeper, tree.doubt)
    elif form.terms.levels or len(form.products):
        keeper.missing = missing_extra("pyscipopt", "global", "A proof for an integer follower with these terms")
    else:
        yield from solve_with_pairs(form, keeper.gap, clock)


def _polished(form: Formulation, solution: Array, keeper: Keeper) -> Array:
    """The LP's optimum with the solution's integers and pairs held, which meets a tie exactly."""
    if form.terms.levels or len(form.products) or form.integer[form.lower < form.upper].all():
        return solution
    zeros = form.pairs[np.arange(len(form.pairs)), np.abs(solution[form.pairs]).argmin(axis=1)]
    held = np.union1d(np.flatnonzero(form.integer), zeros)
    values = np.where(np.isin(held, zeros), 0.0, solution[held].round())
    lp = load(form, form.gain, keeper.run.clock, relaxed=True)
    lp.change_bounds(held, values, values)
    polished = lp.solve()
    return polished.values if polished.state is State.OPTIMAL else solution
