"""Prove a game with a convex follower through games with an LP follower, in which chords replace each convex term.

Theorem. Suppose that
1. every convex term's weight is nonnegative on X, which the reader of the model has checked, and
2. the chords span a box that holds a feasible y at each x in X that has one at all.

Then the LP's value is at least Phi on X, and equal to it wherever the chords pass through an optimal y. So any bound
for the LP game is one for this game. Without 2, an x could be infeasible for the chords alone, and so be lost.

The steps are:
1. Lay chords through the incumbent's y.
2. Unless the box is implied by the rows and bounds, prove that no x needs a y beyond it. That is an LP game too.
3. Run the whole table of plugins on the chords. The oracle evaluates each point that they find.
4. If the chords overrate their best x, add its y to them, and go to 3.
"""

import itertools
from collections.abc import Generator
from contextlib import closing
from dataclasses import replace

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import LAST, Plan, Plugin, Work, serves, solve_seconds
from pyomo_maximin._core.schedule import schedule
from pyomo_maximin._engines.highs.relaxation import narrow_bounds
from pyomo_maximin._engines.report import Gap
from pyomo_maximin._local.geometry.relaxation import NEVER_BOUNDED
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.derived import violation_lp
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.piecewise import Grid
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import NEGLIGIBLE
from pyomo_maximin._run.status import Status, Stop
from pyomo_maximin._single_level.conditions import add_feasibility, outer_form

#: The most rounds, and the most of them that may only widen the box.
_MOST_ROUNDS, _MOST_WIDENINGS = 200, 12
#: The expected work, in inner solves. Each of its few rounds is a whole search.
_SOLVES = 700
#: Any x that clearly needs a wider box will do, and one that does so only by rounding is covered by a margin.
_REACH_GAP = Gap(9.0, 9 * NEGLIGIBLE)
#: A round whose best x is overrated goes on for so many times its steps so far, in case it meets a better one.
_PATIENCE = 1

_PROVED = "The inner optimum meets a bound that was proved for chords, which lie above the convex terms."
_POLE = Stop(
    Status.STALLED,
    "The proof is withheld: at some x the inner objective has no finite value at any feasible y, as where a "
    "logarithm's argument must be 0. Keep such arguments away from 0.",
)

_Search = Generator[float | None, None, Keeper]


@serves(Kind.CONVEX_GAME)
def plan(keeper: Keeper, plugins: list[Plugin]) -> Plan | None:
    """It applies to every convex follower, wherever one of the ``plugins`` applies to an LP with the same rows."""
    work = _Chords(keeper, plugins).work()
    return Plan("LP games with chords for the convex terms", work, _SOLVES * solve_seconds(keeper.program.inner))


class _Chords:
    """The module's steps. Each LP game is searched under a keeper of its own, a child."""

    def __init__(self, keeper: Keeper, plugins: list[Plugin]) -> None:
        self._keeper, self._plugins = keeper, plugins
        self._program = keeper.program
        self._continuous = bool((keeper.program.outer.free & ~keeper.program.outer.integer).any())
        self._widenings = 0

    def work(self) -> Work:
        """Run steps 1 to 4, until the keeper stops or the chords cannot be improved."""
        keeper = self._keeper
        if keeper.best is None:
            yield from self._find_point()
        if keeper.best is None:
            return "no x was found at which the inner problem has an optimum"
        self._bounded = yield from self._with_implied_bounds()
        self._grid = grid = Grid(self._bounded)
        grid.begin(keeper.best.y)
        if not (yield from self._prove_box()):  # from here on it only grows
            return "no box was shown to hold a feasible y at every x"
        for _ in range(_MOST_ROUNDS):
            grid.add(keeper.best.y, around=self._continuous)
            child = yield from self._bound()
            if keeper.stop:
                return None
            if child.stop is not None and child.stop.status is Status.UNBOUNDED:
                self._widen(keeper.best.y)
            elif child.best is None or not self._learn(child.best.x):
                keeper.missing, keeper.obstacle = child.missing, keeper.obstacle or child.obstacle
                return "no way to prove settles the game of the chords"
            if self._widenings > _MOST_WIDENINGS:
                break
        return "the chords do not close in on the inner problem"

    def _child(self, inner: Inner, gap: Gap, start: Array | None) -> Keeper:
        """The keeper of the game with another inner problem, whose first rows and columns are this one's."""
        program = self._program
        columns = len(inner.lower) - len(program.inner.lower)
        rows = len(inner.row_lower) - len(program.inner.row_lower)
        game = replace(
            program,
            inner=inner,
            outer=program.outer if start is None else replace(program.outer, start=start),
            column_scale=np.pad(program.column_scale, (0, columns), constant_values=1.0),
            row_scale=np.pad(program.row_scale, (0, rows), constant_values=1.0),
            row_weight=np.pad(program.row_weight, (0, rows), constant_values=1.0),
        )
        child = Keeper(game, self._keeper.run.aside(keep=1, dual_bound=None), gap)
        child.derived = True
        if start is not None:
            child.offer(start, "start", polish=False)
        return child

    def _heed(self, child: Keeper) -> None:
        """Take a child's nodes, its limits, and its x without a feasible y, unless only the box is to blame."""
        keeper, x = self._keeper, child.infeasible_x
        keeper.nodes += child.nodes
        child.nodes = 0
        if x is not None and keeper.infeasible_x is None and keeper.evaluator.solve(x).state is State.INFEASIBLE:
            keeper.note_infeasible(x)
        if child.stop and child.stop.status in (Status.TIME_LIMIT, Status.INTERRUPTED, Status.FAILED):
            keeper.end(child.stop)

    def _settle(self, inner: Inner, gap: Gap, start: Array | None) -> _Search:
        """Run the plugins to their end on an auxiliary game, whose values are not Phi's. Returns the child."""
        child = self._child(inner, gap, start)
        with closing(schedule(child, self._plugins)) as work:
            for _ in work:
                yield None
        self._heed(child)
        if child.stop is None and child.missing:
            self._keeper.missing = child.missing
        return child

    def _find_point(self) -> Work:
        """Seek an x with a feasible y, by the LP game without costs, in which any such x is optimal."""
        keeper, inner = self._keeper, self._program.inner
        child = yield from self._settle(violation_lp(inner, elastic=False), Gap(np.inf, np.inf), None)
        if child.best is None:
            if child.stop is not None and child.stop.status is Status.INFEASIBLE:
                keeper.end(child.stop)
        elif keeper.offer(child.best.x, "feasible") is None:
            same_rays = not (inner.costs_vary or len(inner.varying))  # then a ray at one x is a ray at every x
            if same_rays and keeper.evaluator.solve(child.best.x).state is State.UNBOUNDED:
                keeper.end(NEVER_BOUNDED)

    def _with_implied_bounds(self) -> Generator[None, None, Inner]:
        """The inner problem with the bounds that both players' rows imply, where a curved column's own are loose."""
        program, inner, best = self._program, self._program.inner, self._keeper.best
        assert best is not None
        own = Grid(inner)
        own.begin(best.y)
        lower, upper = own.box
        form = outer_form(program)
        y = add_feasibility(form, inner)
        confined = (lower > inner.lower) | (upper < inner.upper)
        for _ in narrow_bounds(form, y[confined], self._keeper.run.clock, every=True):
            yield None
        return replace(inner, lower=form.lower[y], upper=form.upper[y])

    def _prove_box(self) -> Generator[float | None, None, bool]:
        """Widen the box until each x that has a feasible y has one inside it. Returns whether that is proved.

        The child's game maximises over X the least distance from a feasible y to the box.
        """
        keeper, grid = self._keeper, self._grid
        while self._program.inner.rows_vary and (overreach := grid.overreach()) is not None:
            assert keeper.best is not None
            child = yield from self._settle(overreach, _REACH_GAP, keeper.best.x)
            if child.best is None or keeper.stop or self._widenings > _MOST_WIDENINGS:
                return False
            if child.bound <= 2 * _REACH_GAP.absolute:
                return self._add_margin(child.bound)
            if child.best.value <= NEGLIGIBLE:
                return False
            self._learn(child.best.x)
            self._widen(child.best.y)
        return True

    def _add_margin(self, margin: float) -> bool:
        """Widen the box at both ends. Returns whether each end has moved by the margin, or has reached y's bound."""
        lower, upper = self._grid.box
        self._grid.surround(lower)
        self._grid.surround(upper)
        new_lower, new_upper = self._grid.box
        low_enough = new_lower <= np.maximum(lower - margin, self._bounded.lower)
        high_enough = new_upper >= np.minimum(upper + margin, self._bounded.upper)
        return bool((low_enough & high_enough).all())

    def _widen(self, y: Array) -> None:
        """Extend the box around a y, each time twice as far."""
        self._widenings += 1
        self._grid.surround(y, 2.0**self._widenings)

    def _bound(self) -> _Search:
        """Step 3. Returns the child, which is cut short once its best x has long been one that the chords overrate."""
        keeper = self._keeper
        assert keeper.best is not None
        gap = Gap(keeper.gap.relative / 2, max(keeper.gap.absolute, keeper.slack) / 2)
        child = self._child(self._grid.chords(), gap, keeper.best.x)
        seen: Point | None = None
        last_step = np.inf
        with closing(schedule(child, self._plugins)) as work:
            for step, share in enumerate(itertools.chain(work, [None]), 1):
                if (found := child.best) is not None and found is not seen and found.value > keeper.threshold:
                    keeper.offer(found.x, "chords", polish=self._continuous)
                    seen = found
                    overrated = found.value > keeper.value + keeper.slack / 2
                    last_step = min(last_step, (1 + _PATIENCE) * step) if overrated else np.inf
                self._heed(child)
                if child.bound < np.inf:
                    keeper.dual_bound = None  # no bound here rests on it
                    keeper.claim(max(child.bound, keeper.value), _PROVED)
                    keeper.always_feasible |= child.always_feasible
                if keeper.stop or step >= last_step:
                    break
                yield share if last_step == np.inf and share != LAST else None
        return child

    def _learn(self, x: Array) -> bool:
        """Make the chords exact at an x. Returns whether that changes them."""
        point = self._keeper.evaluator.solve(x)
        if point.state is State.UNBOUNDED:  # a wider box lets the chords fall there too
            assert self._keeper.best is not None
            self._widen(self._keeper.best.y)
            return True
        if point.state is State.UNDEFINED:
            self._keeper.obstacle = _POLE
        return point.solved and self._grid.add(point.y, around=self._continuous)
