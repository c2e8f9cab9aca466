"""A two-stage problem seen from each side: the games at one plan, and the planner's problem at their scenarios.

A plan's worst case is the sum of its own cost, the worst case of the robust rows' objective, and that of each game.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._presolve.presolve import rescaled
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.ellipsoids import within_ellipsoids
from pyomo_maximin._program.piecewise import Grid
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Inner, Outer, Program
from pyomo_maximin._program.pruning import pruned
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.substitution import fix, on_longer_terms, relinked, substitute_terms
from pyomo_maximin._program.terms import rows_using, widened
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._two_stage.guards import Guards
from pyomo_maximin._two_stage.parts import take_apart, without, without_follower
from pyomo_maximin._two_stage.robust.counterpart import Counterpart
from pyomo_maximin._two_stage.switches import with_switched_sides
from pyomo_maximin._two_stage.ties import with_plain_guards
from pyomo_maximin._two_stage.variables import join

#: In units of x: two scenarios this close are the same.
_SAME_X = 10 * ROUNDING


@dataclass(eq=False, kw_only=True)
class Scenario:
    """An x, as the planner sees it. Where a guard spares one of its targets, it follows the plan."""

    x: Array
    #: The map from the planner's terms, as many as there were when it was added, to the game's.
    link: Sparse
    #: It is open to every plan that has these values on these guards. It may be open to others.
    closers: Array
    closer_values: Array
    #: The inner optimum without its y-free term, where that is the same for every plan, and otherwise NaN.
    recourse: float
    #: Where the master's copy of a convex follower has its tangents.
    grid: Grid
    #: Whether the master holds it, and whether it has ever been set aside.
    active: bool = True
    has_rested: bool = False
    #: The masters in a row that would have had the same answer without it.
    idle: int = 0

    def counts_for(self, plan: Array) -> bool:
        """Whether the plan leaves its closers as they were."""
        return np.array_equal(plan[self.closers], self.closer_values)

    def set_aside(self) -> None:
        """Take it out of the master, until a plan fails on it."""
        self.active, self.has_rested = False, True


class Game:
    """A max-min problem in some of the x, with the plan among its outer variables, and its scenarios."""

    def __init__(self, program: Program, own: Array, planner: Outer, clock: Clock) -> None:
        outer = program.outer
        assert outer.first_stage is not None
        self.program, self._clock = program, clock
        #: Which of the program's outer variables are the plan, and which of the whole problem's x are the others.
        self.is_plan, self.own = outer.first_stage, own
        guarded = rows_using(outer.rows, program.terms, self.is_plan).any()
        self.guards = Guards(program, planner, clock) if guarded else None
        self.scenarios: list[Scenario] = []

    def at(self, plan: Array) -> Program:
        """The max-min problem that a plan leaves, scaled afresh so that no big-M of the plan hides a shortfall."""
        return rescaled(fix(self.program, self.is_plan, join(self.is_plan, plan, 0.0)).program).program

    def solve(self, plan: Array, x: Array) -> Point:
        """The inner problem at a plan and an x, on one warm LP."""
        return self._oracle.at(join(self.is_plan, plan, x))

    def cost_in_use(self, at_plan: Program, point: Point | None) -> float:
        """The size of the costs that are paid at a point of ``self.at(plan)``, with y in the master's units."""
        ratio = self.program.column_scale / at_plan.column_scale
        inner = at_plan.inner.rescaled(np.ones(len(at_plan.row_scale)), ratio)
        return cost_in_use(replace(at_plan, inner=inner), point and replace(point, inner=inner, y=point.y / ratio))

    def add_tangents(self, plan: Array) -> bool:
        """Add tangents to a convex follower's terms at its y in each scenario. Returns whether any is new."""
        if self.program.inner.curvature is None:
            return False
        points = ((s, self.solve(plan, s.x)) for s in self.scenarios if s.active)
        return sum(s.grid.refine(point.y) for s, point in points if point.solved and np.isnan(s.recourse)) > 0

    def known(self, plan: Array, x: Array) -> Scenario | None:
        """The scenario at this x that counts for the plan, if there is one."""
        near = _SAME_X * self.program.outer.unit[~self.is_plan]
        return next((s for s in self.scenarios if (np.abs(s.x - x) <= near).all() and s.counts_for(plan)), None)

    def constant_recourse(self, plan: Array, x: Array, link: Sparse) -> float:
        """The inner optimum without its y-free term, at a scenario whose link leaves the plan out of it. Else NaN."""
        inner = relinked(self.program.inner, link)
        if inner.rows_vary or inner.costs_vary or not (point := self.solve(plan, x)).solved:
            return np.nan
        return float(point.value - self.program.inner.offset @ point.terms.t)

    @cached_property
    def for_master(self) -> Inner:
        """The inner problem as the master's copies have it."""
        return with_switched_sides(self.program)

    @cached_property
    def _oracle(self) -> Oracle:
        return Oracle(self.program.terms, self.program.inner, self._clock)


class Stages:
    """Splits the variables and rows between the planner, the robust rows and the games.

    ``as_read`` is the problem whose points are returned, if this one was made from it and has its variables.
    """

    def __init__(
        self, program: Program, clock: Clock, *, keep_multipliers: bool = False, as_read: Program | None = None
    ) -> None:
        assert program.outer.first_stage is not None
        self.is_plan = program.outer.first_stage
        self._clock, self._as_read = clock, as_read or program
        self.program = program = with_plain_guards(within_ellipsoids(program), clock)
        self._rows_of_x = rows_using(program.outer.rows, program.terms, ~self.is_plan)
        parts = take_apart(program, clock, keep_multipliers=keep_multipliers)
        planner = without_follower(replace(program, outer=program.outer.only(~self._rows_of_x)), parts.own)
        #: The plan's own variables and rows. Its y-free term is the cost that no game holds.
        self.alone = without(pruned(planner), ~self.is_plan)
        self.games = [Game(game, own, self.alone.outer, clock) for game, own in parts.games]
        #: If so, there is one game and there are no robust rows.
        self.has_guards = any(game.guards for game in self.games)
        self.robust = None if parts.robust is None else Counterpart(parts.robust)
        self._loosened = parts.loosened
        #: The planner's terms. Each scenario may add some.
        self._terms = self.alone.terms

    @property
    def scenarios(self) -> list[Scenario]:
        """The scenarios of all the games."""
        return [scenario for game in self.games for scenario in game.scenarios]

    def outside_games(self, plan: Array) -> tuple[float, Array]:
        """The worst case of all that no game holds, and an x that reaches it once each game has put in its own."""
        own_cost = float(self.alone.inner.offset @ self.alone.terms.at(plan).t)
        in_no_game = np.ones((~self.is_plan).sum(), bool)
        if self.robust is None:
            return own_cost, np.zeros(len(in_no_game))
        for game in self.games:
            in_no_game &= ~game.own
        worst, x = self.robust.rows.worst_objective(plan, in_no_game)
        return own_cost + worst, x

    def whole_game(self, plan: Array) -> Program:
        """The max-min problem in all the x that a plan leaves, if it meets the robust rows."""
        whole = replace(self.program, outer=self.program.outer.only(self._rows_of_x), inner=self._loosened)
        return fix(whole, self.is_plan, join(self.is_plan, plan, 0.0)).program

    def point(self, plan: Array, x: Array) -> Point:
        """The inner problem as it was read, solved at a plan that meets the robust rows and at an x."""
        read, both = self._as_read, join(self.is_plan, plan, x)
        at_point = replace(read.outer, lower=both, upper=both, start=both)
        scaling = rescaled(replace(read, outer=at_point))
        point = Oracle(read.terms, scaling.program.inner, self._clock).at(both)
        if point.solved:
            return scaling.undo(point)
        # The plan meets the rows to a tolerance on their common scale, and the robust rows to a looser one.
        loose = Oracle(self.program.terms, self._loosened, self._clock).at(both)
        y = np.clip(loose.y, read.inner.lower, read.inner.upper) if loose.solved else loose.y
        return replace(loose, inner=read.inner, terms=point.terms, y=y)

    def add(self, game: Game, plan: Array, x: Array) -> bool:
        """Give the master an x that is open to this plan. Returns whether it lacked it."""
        if (known := game.known(plan, x)) is not None:
            lacked = not known.active
            known.active, known.idle = True, 0
            return lacked
        moves, closers = sparse.csr_array((len(x), len(plan))), np.zeros(0, int)
        if game.guards is not None:
            moves, closers = game.guards.sparing(plan, x)
        # The game's outer variables as origin + slopes @ p: the plan is p itself, and x is x + moves @ (p - plan).
        game_order = np.argsort(np.argsort(~game.is_plan, kind="stable"))
        slopes = sparse.vstack([sparse.eye_array(len(plan)), moves], format="csr")[game_order]
        origin = join(game.is_plan, 0 * plan, x - moves @ plan)
        self._terms, link = substitute_terms(game.program.terms, origin, slopes, self._terms)
        scenario = Scenario(
            x=x,
            link=link,
            closers=closers,
            closer_values=plan[closers],
            recourse=game.constant_recourse(plan, x, link),
            grid=Grid(game.for_master),
        )
        game.scenarios.append(scenario)
        return True

    def planner(self) -> tuple[Program, list[list[tuple[Scenario, Inner]]]]:
        """The plan's own problem on all the scenarios' terms, and each game's inner problem at its active ones."""
        alone, size = self.alone, self._terms.size
        copies = [
            [(s, relinked(s.grid.tangents(), widened(s.link, size))) for s in game.scenarios if s.active]
            for game in self.games
        ]
        return on_longer_terms(alone, self._terms), copies
