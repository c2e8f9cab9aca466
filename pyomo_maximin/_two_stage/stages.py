"""A two-stage problem seen from each side: the games at one plan, and the planner's problem at their scenarios."""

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
from pyomo_maximin._program.substitution import fix, relinked, substitute_terms
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._two_stage.guards import Guards, with_plain_guards
from pyomo_maximin._two_stage.parts import take_apart, without, without_follower
from pyomo_maximin._two_stage.robust.counterpart import Counterpart
from pyomo_maximin._two_stage.switches import with_switched_sides


@dataclass(eq=False)
class Scenario:
    """An x, as the planner sees it. Where a guard spares one of its targets, it follows the plan."""

    x: Array
    #: The map from the planner's terms, as many as there were when it was added, to the game's.
    link: Sparse
    #: It is open to every plan that has these values on these guards. It may be open to others.
    guards: Array
    values: Array
    #: The inner optimum without its y-free term, where that is the same for every plan, and otherwise NaN.
    recourse: float
    #: Where the master's copy of a convex follower has its tangents.
    grid: Grid
    #: Whether the master holds it, and how often it has been set aside.
    active: bool = True
    rests: int = 0
    #: The masters in a row that would have had the same answer without it.
    idle: int = 0


class Game:
    """A max-min problem in some of the x, with the plan among its outer variables, and its scenarios."""

    def __init__(self, program: Program, own: Array, planner: Outer, clock: Clock) -> None:
        outer = program.outer
        assert outer.first_stage is not None
        self.program, self.is_plan, self._clock = program, outer.first_stage, clock
        #: Which of all the x are this game's.
        self.own = own
        guarded = rows_using(outer.rows, program.terms, self.is_plan).any()
        self.guards = Guards(program, planner, clock) if guarded else None
        self.scenarios: list[Scenario] = []

    def at(self, plan: Array) -> Program:
        """The max-min problem that a plan leaves, scaled afresh so that no big-M of the plan hides a shortfall."""
        return rescaled(fix(self.program, self.is_plan, join(self.is_plan, plan, 0.0)).program).program

    def cost_in_use(self, at_plan: Program, point: Point | None) -> float:
        """The size of the costs that are paid at a point of such a problem, with y in the master's units."""
        ratio = self.program.column_scale / at_plan.column_scale
        inner = at_plan.inner.rescaled(np.ones(len(at_plan.row_scale)), ratio)
        return cost_in_use(replace(at_plan, inner=inner), point and replace(point, inner=inner, y=point.y / ratio))

    def refine(self, plan: Array) -> bool:
        """Add tangents to a convex follower's terms at its y in each scenario. Returns whether any is new."""
        if self.program.inner.curvature is None:
            return False
        points = ((s, self.oracle.at(join(self.is_plan, plan, s.x))) for s in self.scenarios if s.active)
        return sum(s.grid.refine(point.y) for s, point in points if point.solved and np.isnan(s.recourse)) > 0

    @cached_property
    def oracle(self) -> Oracle:
        """Solves the inner problem at a plan and an x together."""
        return Oracle(self.program.terms, self.program.inner, self._clock)

    @cached_property
    def for_master(self) -> Inner:
        """The inner problem as the master's copies have it."""
        return with_switched_sides(self.program)

    def known(self, plan: Array, x: Array) -> Scenario | None:
        """The scenario at this x that is open to the plan, if there is one."""
        near = 10 * ROUNDING * self.program.outer.unit[~self.is_plan]
        same = (scenario for scenario in self.scenarios if (np.abs(scenario.x - x) <= near).all())
        return next((scenario for scenario in same if np.array_equal(plan[scenario.guards], scenario.values)), None)


class Stages:
    """Splits the variables and rows between the planner and the games."""

    def __init__(self, program: Program, clock: Clock, *, keep_multipliers: bool = False) -> None:
        assert program.outer.first_stage is not None
        self.is_plan, self._clock, self._as_read = program.outer.first_stage, clock, program
        self.program = program = with_plain_guards(within_ellipsoids(program), clock)
        self._of_x = rows_using(program.outer.rows, program.terms, ~self.is_plan)
        parts = take_apart(program, clock, keep_multipliers=keep_multipliers)
        planner = without_follower(replace(program, outer=program.outer.only(~self._of_x)), parts.own)
        #: The plan's own variables and rows. Its y-free term is the cost that no game holds.
        self.alone = without(pruned(planner), ~self.is_plan)
        self.games = [Game(game, own, self.alone.outer, clock) for game, own in parts.games]
        self.has_guards = any(game.guards for game in self.games)
        self.robust = None if parts.robust is None else Counterpart(parts.robust)
        self._loosened, self._terms = parts.loosened, self.alone.terms

    @property
    def scenarios(self) -> list[Scenario]:
        """Those of all the games."""
        return [scenario for game in self.games for scenario in game.scenarios]

    def outside_games(self, plan: Array) -> tuple[float, Array]:
        """The worst case of all that no game holds, and an x that reaches it once each game has put in its own."""
        own, unplayed = self.alone.inner.offset @ self.alone.terms.at(plan).t, np.ones((~self.is_plan).sum(), bool)
        for game in self.games:
            unplayed &= ~game.own
        worst, x = (0.0, 0.0 * unplayed) if self.robust is None else self.robust.rows.worst_objective(plan, unplayed)
        return float(own + worst), x

    def whole_game(self, plan: Array) -> Program:
        """The max-min problem in all the x that a plan leaves, if it meets the robust rows."""
        chosen = replace(self.program, outer=self.program.outer.only(self._of_x), inner=self._loosened)
        return fix(chosen, self.is_plan, join(self.is_plan, plan, 0.0)).program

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
            lacked, known.active, known.idle = not known.active, True, 0
            return lacked
        moves, guards = sparse.csr_array((len(x), len(plan))), np.zeros(0, int)
        if game.guards is not None:
            moves, guards = game.guards.sparing(plan, x)
        order = np.argsort(np.argsort(~game.is_plan, kind="stable"))
        slopes = sparse.vstack([sparse.eye_array(len(plan)), moves], format="csr")[order]
        origin = join(game.is_plan, 0 * plan, x - moves @ plan)
        self._terms, link = substitute_terms(game.program.terms, origin, slopes, self._terms)
        inner, recourse = relinked(game.program.inner, link), np.nan
        if not (inner.rows_vary or inner.costs_vary) and (point := game.oracle.at(join(game.is_plan, plan, x))).solved:
            recourse = float(point.value - game.program.inner.offset @ point.terms.t)
        game.scenarios.append(Scenario(x, link, guards, plan[guards], recourse, Grid(game.for_master)))
        return True

    def planner(self) -> tuple[Program, list[list[tuple[Scenario, Inner]]]]:
        """The plan's own problem on all the scenarios' terms, and each game's inner problem at its active ones."""

        def widened(link: Sparse) -> Sparse:
            return sparse.csr_array((link.data, link.indices, link.indptr), shape=(link.shape[0], self._terms.size))

        copies = [
            [(s, relinked(s.grid.tangents(), widened(s.link))) for s in game.scenarios if s.active]
            for game in self.games
        ]
        link = widened(sparse.eye_array(self.alone.terms.size, format="csr"))
        outer = replace(self.alone.outer, rows=self.alone.outer.rows @ link)
        return replace(self.alone, terms=self._terms, outer=outer, inner=relinked(self.alone.inner, link)), copies


def join(is_plan: Array, plan: Array, x: Array | float) -> Array:
    """The plan and x as one vector."""
    both = np.empty(len(is_plan))
    both[is_plan], both[~is_plan] = plan, x
    return both
