"""Rank the best points by proving the best, excluding its integer values, and proving again.

Once the n best are excluded, a bound on the rest that meets the last of them proves the ranking, provided that
1. every integer of the outer player's own has bounds, so that it can be written in binaries, and
2. each excluded point is in the keeper's ranking, or is no better than the last there.
"""

from dataclasses import replace

import numpy as np

from pyomo_maximin._bilevel.evaluators import evaluator_for
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Plugin, Work, serves
from pyomo_maximin._core.schedule import delegate
from pyomo_maximin._engines.report import Gap
from pyomo_maximin._errors import ModelError
from pyomo_maximin._local.geometry.relaxation import EMPTY
from pyomo_maximin._local.geometry.starts import tight_box
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.substitution import in_binaries, with_rows
from pyomo_maximin._proofs.methods.dual_milp import milp_seconds
from pyomo_maximin._run.status import Outcome, Status, Stop

_PROVED = "Each point of the ranking was proved the best of those that were left."


@serves(Kind.ANY)
def plan(keeper: Keeper, plugins: list[Plugin]) -> Plan | None:
    """It applies wherever one of the other ``plugins`` does."""
    seconds = keeper.run.options.keep * milp_seconds(keeper.program)
    return Plan("one proof for each point of the ranking", _work(keeper, plugins), seconds)


def _work(keeper: Keeper, plugins: list[Plugin]) -> Work:
    box = _integer_box(keeper)
    if (box[0] > box[1]).any():
        return keeper.end(EMPTY)
    change = in_binaries(keeper.program, box, keeper.evaluator.decisions.outer.integer)
    rest = change.program
    for excluded in range(keeper.run.options.keep + 1):
        child = _child(keeper, rest, is_extra=excluded == keeper.run.options.keep)
        for _ in delegate(keeper, child, change.back, plugins):
            keeper.claim(max(child.bound, keeper.cutoff), _PROVED)
            yield None
        best = child.best
        if best is not None and rest.leader is not None:
            _take_with_its_reply(keeper, best, change.back(best.x))
        keeper.note_infeasible(None if child.infeasible_x is None else change.back(child.infeasible_x))
        if child.stop is None:
            keeper.missing, keeper.obstacle = child.missing, child.obstacle
            return "one point of the ranking could not be proved"
        if best is None or child.stop.status is not Status.OPTIMAL:
            return _end_early(keeper, child.stop, none_left=best is None and excluded > 0)
        if not _is_ranked(keeper, best.value, change.back(best.x)):
            return "one point of the ranking failed its check"
        keeper.claim(max(child.bound, keeper.cutoff), _PROVED)
        if keeper.stop:
            return None
        if keeper.evaluator.mixed:  # the gap may hide better continuous values beside these integers
            keeper.ranked_bound = max(keeper.ranked_bound, child.bound)
        rest = _without(rest, best.x, child.evaluator.decisions.outer.integer)
    return "the bound on the other points does not meet the ranking"


def _child(keeper: Keeper, rest: Program, *, is_extra: bool) -> Keeper:
    """The keeper of one round.

    A round's gap is relative to its own value, but the ranking is held to the least gap of any of its points. If the
    last round's bound is too loose for that, an extra round has the ranking's own gap.
    """
    evaluator = evaluator_for(rest, keeper.run)
    if not is_extra:
        return keeper.child(rest, evaluator)
    child = Keeper(rest, keeper.run.aside(keep=1), Gap(relative=0.0, absolute=keeper.slack), evaluator)
    child.derived = True
    return child


def _integer_box(keeper: Keeper) -> Bounds:
    """The bounds of x, tightened for the outer player's own variables. Raises a ModelError if condition 1 fails."""
    program, outer, decisions = keeper.program, keeper.program.outer, keeper.evaluator.decisions
    lower, upper = tight_box(decisions, keeper.run.clock)
    if program.leader is not None:
        dependent = program.leader.dependent(program.terms.n)
        lower, upper = np.where(dependent, outer.lower, lower), np.where(dependent, outer.upper, upper)
    if (endless := decisions.outer.integer & np.isinf(upper - lower)).any():
        name = outer.names[endless.argmax()]
        raise ModelError(f"keep= needs bounded integer variables, and {name} is not. Give it bounds.")
    return lower, upper


def _end_early(keeper: Keeper, stop: Stop, *, none_left: bool) -> None:
    """End the search after a round with no optimum. ``none_left`` says that it is a later round, and found no point."""
    if none_left and stop.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        keeper.exhaust(_PROVED)
        return
    if keeper.program.leader is not None and stop.status is Status.UNBOUNDED:
        keeper.best, keeper.ranking = None, []
    keeper.end(stop)


def _is_ranked(keeper: Keeper, value: float, x: Array) -> bool:
    """Whether a point meets condition 2."""
    integer = keeper.evaluator.decisions.outer.integer
    ranked = any(np.array_equal(point.x[integer], x[integer]) for point in keeper.ranking)
    return ranked or value <= keeper.cutoff + keeper.slack


def _without(program: Program, z: Array, binary: Array) -> Program:
    """The problem with the no-good cut that at least one of the ``binary`` variables differs from z's."""
    away = np.where(z > 0.5, -1.0, 1.0) * binary
    return with_rows(program, away[None], np.full(1, 1 + away @ z), np.full(1, np.inf))


def _take_with_its_reply(keeper: Keeper, point: Point, x: Array) -> None:
    """Give the keeper a child's point at the keeper's own x, without solving the follower again.

    A leader's best x often lies where the follower has a tie, which a new solve at x could round away.
    """
    if point.value > keeper.cutoff:
        program = keeper.program
        keeper.adopt(Outcome(Status.LOCAL, "", replace(point, inner=program.inner, x=x, terms=program.terms.at(x))))
