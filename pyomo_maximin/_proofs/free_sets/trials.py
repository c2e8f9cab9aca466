"""What the tree and the rounds share: the relaxation, the trial of its solutions by the follower, and the verdicts.

Where the relaxation has a ray, they maximise min(objective, ceiling) in its place. A bound on that which lies clearly
below the ceiling is one on the objective too.
"""

from collections.abc import Callable
from contextlib import closing
from typing import NamedTuple

import numpy as np

from pyomo_maximin._bilevel.integer.evaluator import IntegerEvaluator
from pyomo_maximin._bilevel.integer.high_point import HighPoint
from pyomo_maximin._bilevel.integer.parts import Followers, Reply
from pyomo_maximin._bilevel.integer.rays import is_endless
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Work
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._engines.highs.relaxation import has_ray
from pyomo_maximin._engines.mip import solve_milp
from pyomo_maximin._engines.report import Request
from pyomo_maximin._local.geometry.relaxation import EMPTY, NEVER_BOUNDED, NEVER_FEASIBLE
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import HIGHS, INTEGRAL
from pyomo_maximin._proofs.free_sets.grids import grid_steps
from pyomo_maximin._proofs.leader_forms import NO_REPLY, end_unbounded
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.status import SEEMS_UNBOUNDED, Status
from pyomo_maximin._single_level.conditions import outer_form
from pyomo_maximin._single_level.forms import without_objective

#: A ceiling lies so many times above the objective's unit, or above the incumbent.
_HEADROOM = 200.0
#: A value that outgrows so many ceilings, with no ray to prove it, is taken to grow without limit.
_MOST_CEILINGS = 4
#: A bound is clear of a ceiling below this share of its height.
_CLEAR = 0.9
#: Of the step between two values: by how much a bound must stay below the next value to rule it out.
_STEP_MARGIN = INTEGRAL**0.5


class Trial(NamedTuple):
    """The follower's answer to a solution of the relaxation."""

    x: Array
    y: Array
    replies: list[Reply]
    #: The whole follower's state, its optimal y, and which parts do better there than in the solution.
    state: State
    best: Array
    regrets: Array


def suits_game(keeper: Keeper) -> bool:
    """Whether a zero-sum game is worth the relaxation: it is linear, and some x may leave the follower no move.

    A master over the follower's replies alone must then rule out such x one by one.
    """
    program, inner = keeper.program, keeper.program.inner
    if not program.linear or inner.costs_vary or len(inner.varying) or program.measures_violation:
        return False
    # One y serves every x if it meets each side at that side's worst x.
    least, most = image(inner.shift[:, 1:], (program.outer.lower, program.outer.upper))
    with np.errstate(invalid="ignore"):
        low = np.where(np.isfinite(inner.row_lower), inner.row_lower - least, -np.inf)
        high = np.where(np.isfinite(inner.row_upper), inner.row_upper - most, np.inf)
    if (low > high).any() or (low == np.inf).any() or (high == -np.inf).any():
        return True
    lp, matrix = Highs(keeper.run.clock), inner.matrix(np.eye(1, len(inner.offset))[0])
    lp.load(np.zeros(len(inner.lower)), (inner.lower, inner.upper), matrix, (low, high))
    return lp.solve().state is State.INFEASIBLE


class Trials:
    """Holds the relaxation of the keeper's problem, and offers the keeper what its solutions lead to."""

    def __init__(self, keeper: Keeper) -> None:
        program, clock = keeper.program, keeper.run.clock
        self.keeper = keeper
        #: None in a zero-sum game.
        self._leader = keeper.evaluator if isinstance(keeper.evaluator, IntegerEvaluator) else None
        self.followers = self._leader.followers if self._leader else Followers(program.inner, clock)
        self.high_point = HighPoint(program, clock)
        self.form = form = self.high_point.finished(self.high_point.form.copy())
        #: A number of which the differences between all values are multiples, or 0.
        self._value_step = form.objective_scale * grid_steps(form.gain[None, 1:], form.integer[1:])[0]

    @property
    def cutoff(self) -> float:
        """A bound up to this leaves no point that matters."""
        return max(self.keeper.threshold, self._below_next_value)

    @property
    def _below_next_value(self) -> float:
        """Where the values lie on a grid, none is between the incumbent's and this."""
        return self.keeper.cutoff + self._value_step * (1 - _STEP_MARGIN) - self.keeper.slack

    def conduct(self, x: Array, y: Array, source: str) -> Trial:
        """Solve the follower at a solution's x, and offer the keeper the points that this gives.

        For a leader they are the solution with each part that is not optimal replaced, and the follower's own y.
        """
        keeper, followers = self.keeper, self.followers
        x, y = keeper.evaluator.whole(x), followers.whole(y)
        terms = keeper.program.terms.at(x)
        no_regrets = np.zeros(len(followers.parts), bool)
        if not terms.defined:
            return Trial(x, y, replies=[], state=State.UNDEFINED, best=y, regrets=no_regrets)
        replies = followers.replies(terms.t)
        state, best = followers.joined(replies)
        if state is not State.OPTIMAL:
            return Trial(x, y, replies, state, best, no_regrets)
        regrets = followers.regrets(terms.t, y, best)
        if self._leader is None:
            if keeper.program.inner.offset @ terms.t + followers.costs(terms.t)[0] @ best > keeper.cutoff:
                keeper.offer(x, source)
        else:
            for reply in np.where(regrets[followers.part_of], best, y), best:
                self._offer(self._leader, x, reply, source)
        return Trial(x, y, replies, state, best, regrets)

    def _offer(self, leader: IntegerEvaluator, x: Array, y: Array, source: str) -> None:
        keeper = self.keeper
        terms = keeper.program.terms.at(leader.with_reply(x, y))
        if terms.defined and leader.leader.objective @ terms.t > keeper.cutoff and (point := leader.verified(x, y)):
            keeper.accept(Step(point, note=source))

    def claim(self, bound: float, ceiling: float, reason: str) -> None:
        """State a bound that was found under a ceiling, if it is clear of that. -inf says that no point is left."""
        if bound == -np.inf and self.keeper.best is None:
            self.end_without_point()
        elif bound < np.inf and self._height(max(bound, self.cutoff)) < _CLEAR * self._height(ceiling):
            no_value_between = self.keeper.cutoff <= bound <= self._below_next_value
            self.keeper.claim(self.keeper.cutoff if no_value_between else bound, reason)

    def end_without_point(self) -> None:
        """End a search that has shown that no x has an allowed reply.

        A game says why: the follower is unbounded if both players' rows have a point, and infeasible if only X has.
        """
        keeper, clock = self.keeper, self.keeper.run.clock
        if self._leader is not None:
            keeper.end(NO_REPLY)
            return
        for form, stop in (self.form, NEVER_BOUNDED), (outer_form(keeper.program), NEVER_FEASIBLE):
            report = solve_milp(without_objective(form), HIGHS, Request(keeper.gap), clock)
            if report.status is not Status.INFEASIBLE:
                if report.points:
                    keeper.end(stop)
                return
        keeper.end(EMPTY)

    def under_ceilings(self, search: Callable[[float], Work]) -> Work:
        """Run ``search(ceiling)``, with no ceiling if the relaxation has no ray.

        Otherwise run it under ever higher ones, each until the incumbent is half as high.
        """
        keeper = self.keeper
        if not has_ray(self.form, keeper.run.clock):
            return (yield from search(np.inf))
        for _ in range(_MOST_CEILINGS):
            height = _HEADROOM * max(self.form.objective_scale, abs(self._height(keeper.value)) if keeper.best else 0.0)
            with closing(search(height - self._height(0.0))) as work:
                for share in work:
                    if self._height(keeper.value) > height / 2:
                        break
                    yield share
            if self._height(keeper.value) <= height / 2:
                return
            if keeper.best is not None and is_endless(keeper.program, keeper.best, keeper.run.clock):
                end_unbounded(keeper)
                return
        keeper.end(SEEMS_UNBOUNDED)

    def _height(self, value: float) -> float:
        """How far a value lies above the objective's constant."""
        return value - self.form.objective_scale * float(self.form.gain[0])
