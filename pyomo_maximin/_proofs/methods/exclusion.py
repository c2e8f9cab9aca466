"""Rank the worst points by proving the best, excluding its integer values, and proving again.

Once the n best are excluded, a bound on the rest that meets the last of them proves the ranking. Each excluded point
must be in the keeper's ranking, and every integer of the outer player's own needs bounds, to be written in binaries.
"""

from dataclasses import replace

import numpy as np

from pyomo_maximin._bilevel.evaluators import evaluator_for
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Plugin, Work, serves
from pyomo_maximin._core.schedule import delegate
from pyomo_maximin._errors import ModelError
from pyomo_maximin._local.geometry.relaxation import EMPTY
from pyomo_maximin._local.geometry.starts import tight_box
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.substitution import in_binaries, with_rows
from pyomo_maximin._proofs.methods.dual_milp import milp_seconds
from pyomo_maximin._run.status import Outcome, Status


@serves(Kind.ANY)
def plan(keeper: Keeper, plugins: list[Plugin]) -> Plan | None:
    """It applies wherever one of the other ``plugins`` does."""
    seconds = keeper.run.options.keep * milp_seconds(keeper.program)
    return Plan("one proof for each point of the ranking", _work(keeper, plugins), seconds)


def _work(keeper: Keeper, plugins: list[Plugin]) -> Work:
    program, integer = keeper.program, keeper.evaluator.decisions.outer.integer
    own = tight_box(keeper.evaluator.decisions, keeper.run.clock)
    dependent = program.leader is not None and program.leader.dependent(program.terms.n)
    box = np.where(dependent, program.outer.lower, own[0]), np.where(dependent, program.outer.upper, own[1])
    for k in np.flatnonzero(integer & np.isinf(box[1] - box[0])):
        raise ModelError(f"keep= needs bounded integer variables, and {program.outer.names[k]} is not. Give it bounds.")
    if (box[0] > box[1]).any():
        keeper.end(EMPTY)
        return
    change = in_binaries(program, box, integer)
    rest, reason = change.program, "Each point of the ranking was proved the best of those that were left."
    for _ in range(keeper.run.options.keep):
        child = keeper.child(rest, evaluator_for(rest, keeper.run))
        for _ in delegate(keeper, child, change.back, plugins):
            keeper.claim(max(child.bound, keeper.cutoff), reason)
            yield None
        if child.best is not None and program.leader is not None:
            _take_with_its_reply(keeper, child.best, change.back(child.best.x))
        keeper.note_infeasible(None if child.infeasible_x is None else change.back(child.infeasible_x))
        if child.stop is None:
            keeper.missing, keeper.obstacle = child.missing, child.obstacle
            return "one point of the ranking could not be proved"
        if child.best is None or child.stop.status is not Status.OPTIMAL:
            none_left = child.best is None and child.stop.status in (Status.INFEASIBLE, Status.UNBOUNDED)
            if none_left and rest is not change.program:
                keeper.exhaust(reason)
            elif program.leader is not None and child.stop.status is Status.UNBOUNDED:
                keeper.best, keeper.ranking = None, []
            keeper.end(child.stop)
            return
        if keeper.evaluator.mixed:  # the gap may hide better continuous values beside these integers
            keeper.ranked_bound = max(keeper.ranked_bound, child.bound)
        away = np.where(child.best.x > 0.5, -1.0, 1.0) * child.evaluator.decisions.outer.integer
        rest = with_rows(rest, away[None], np.full(1, 1 + away @ child.best.x), np.full(1, np.inf))
    keeper.claim(max(child.bound, keeper.cutoff), reason)


def _take_with_its_reply(keeper: Keeper, point: Point, x: Array) -> None:
    """A leader's best x often lies where the follower has a tie, which a new solve at x could round away."""
    if point.value > keeper.cutoff:
        program = keeper.program
        keeper.adopt(Outcome(Status.LOCAL, "", replace(point, inner=program.inner, x=x, terms=program.terms.at(x))))
