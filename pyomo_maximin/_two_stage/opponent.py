"""Find bad x for a plan quickly, by ascent. Any x of X that is bad enough makes a useful scenario.

Nothing here is a bound. The kind of ascent depends on X:

- a beam search, where that applies to integer x;
- from vertex to vertex, where Phi is convex on a polytope for any values of the integer x;
- from one furthest point to the next, where Phi is convex on a set with ellipsoids;
- otherwise short local runs, or for an integer follower just their starts.
"""

import heapq
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._local.geometry.starts import place, sampled_box, spread
from pyomo_maximin._local.geometry.vertices import Vertices
from pyomo_maximin._local.neighbourhood import ascend, neighbours
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.convexity import is_convex
from pyomo_maximin._program.derived import margin_lp, violation_lp, with_inner
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.pruning import pruned
from pyomo_maximin._program.tolerances import NEGLIGIBLE, ROUNDING
from pyomo_maximin._proofs.heuristics import beam
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Status
from pyomo_maximin._search.feasibility import is_always_feasible
from pyomo_maximin._two_stage.robust.furthest import NoFurthestPoint
from pyomo_maximin._two_stage.robust.uncertainty import Uncertainty
from pyomo_maximin._two_stage.worst_case import SCENARIOS_PER_ROUND

#: The random starts of one ascent, and those from which a violation is deepened.
_STARTS, _DEEPENING_STARTS = 6, 2
#: How many times more starts are tried before a proof is paid for, and the spread of the noise on their gradients.
_PERSISTENCE, _SHAKE = 8, 0.4
#: The inner solves that a beam search may take for each start, and the iterations of a local run.
_BEAM_STEPS, _SHORT_RUN = 15, 30
#: The most neighbours of a point that are tried.
_NEIGHBOURS = 100
#: Two x are distinct if they differ in so many decimals of their units.
_DECIMALS = 6


class Attack(NamedTuple):
    """What ascent found."""

    #: Distinct points, the worst for the planner first.
    points: list[Point]
    #: Distinct x that leave no feasible y.
    infeasible: list[Array]

    @property
    def worst(self) -> Point | None:
        """The first of the points, if there is one."""
        return self.points[0] if self.points else None


def attack(
    game: Program, run: Run, known: list[Array], *, seed: int, level: float = -np.inf, resting: Sequence[Array] = ()
) -> Attack:
    """Ascend from the latest ``known`` scenarios, the worst of the ``resting`` ones, and random starts.

    If that finds nothing above the ``level``, try many more starts, and climb toward infeasibility too.
    """
    starts = run.options.starts if run.options.search == "multistart" else _STARTS
    points, infeasible_x = _ascend(game, run, known, seed, starts, resting)
    if infeasible_x is None and not (points and points[0].value > level):
        known = [*resting, *known]
        if is_convex(game):
            points, infeasible_x = _ascend(game, run, known + [p.x for p in points], seed, _PERSISTENCE * starts)
        if infeasible_x is None and game.inner.rows_vary and not is_always_feasible(game, run.clock):
            tightest, infeasible_x = _ascend(with_inner(game, margin_lp(game.inner)), run, known, seed, starts)
            infeasible_x = tightest[0].x if tightest and tightest[0].value > NEGLIGIBLE else infeasible_x
    if infeasible_x is None:
        return Attack(points, [])
    # The deepest violation rules out the most plans.
    deepest, _ = _ascend(with_inner(game, violation_lp(game.inner)), run, [infeasible_x], seed, _DEEPENING_STARTS)
    return Attack(points, [point.x for point in deepest if point.value > NEGLIGIBLE])


def _ascend(
    game: Program, run: Run, known: list[Array], seed: int, starts: int, resting: Sequence[Array] = ()
) -> tuple[list[Point], Array | None]:
    """The best few distinct points that are found, and an x with no feasible y if one is met."""
    keeper, few = Keeper(game, run.aside(keep=SCENARIOS_PER_ROUND, dual_bound=None)), SCENARIOS_PER_ROUND
    rested = sorted(filter(None, map(keeper.evaluator.exactly_at, resting)), key=lambda point: point.value)
    points = [*rested[-few:], *filter(None, map(keeper.evaluator.exactly_at, [*known[-few:], first_guess(game)]))]
    if game.outer.free.any():
        points += _from_points(keeper, run, points, seed, starts)
    distinct = {(np.round(point.x / game.outer.unit, _DECIMALS) + 0.0).tobytes(): point for point in points}
    return sorted(distinct.values(), key=lambda point: -point.value)[:few], keeper.infeasible_x


def _from_points(keeper: Keeper, run: Run, points: list[Point], seed: int, starts: int) -> list[Point]:
    """Where the ascent that suits X ends, from these points and from random starts."""
    game, clock = keeper.program, run.clock
    if search := beam.plan(keeper):
        deque(islice(search.work, starts * (_BEAM_STEPS if game.inner.integer is None else 1)), maxlen=0)
        return keeper.ranking
    if is_convex(game):
        return _vertex_ascents(keeper, points, seed, starts)
    if (uncertainty := _round_set(game, clock)) is not None:
        pulls = [point.gradient * uncertainty.unit for point in points]
        pulls += list(np.random.default_rng(seed).normal(size=(starts, game.terms.n)))
        return list(filter(None, (_furthest_ascent(keeper.evaluator.domain, uncertainty, pull) for pull in pulls)))
    if game.inner.integer is not None:
        guesses = [place(game, start, clock, feasible=False) for start in spread(game, _STARTS, seed, clock)]
        return list(filter(None, map(keeper.evaluator.at, guesses)))
    guesses = [place(game, start, clock, feasible=False) for start in spread(game, starts // 2 + 1, seed, clock)[1:]]
    return _local_runs(keeper, run, [point.x for point in points[-2:]] + guesses)


def _vertex_ascents(keeper: Keeper, points: list[Point], seed: int, starts: int) -> list[Point]:
    """The last vertex of each ascent. With many starts, the best vertices' gradients are shaken and followed too."""
    game, clock, ends = keeper.program, keeper.run.clock, list[Point]()
    box = sampled_box(game, clock)
    vertices, pulls = Vertices(keeper.evaluator.domain, box, whole=True), [point.gradient for point in points]
    pulls += [start.pull for start in spread(game, 2 * starts, seed, clock, box) if start.pull is not None]
    for pull in pulls:
        ends += deque(vertices.ascent(pull), maxlen=1)
    random = np.random.default_rng(seed)
    for _ in range(starts if (points or ends) and starts > _STARTS else 0):
        good = heapq.nlargest(1 + int(random.integers(_STARTS)), points + ends, key=lambda point: point.value)[-1]
        ends += deque(vertices.ascent(good.gradient * random.lognormal(0, _SHAKE, len(good.x))), maxlen=1)
    if game.outer.integer.any():
        best = heapq.nlargest(SCENARIOS_PER_ROUND, points + ends, key=lambda point: point.value)
        ends += [_with_whole_steps(keeper, vertices, point) for point in best]
    return ends


def _with_whole_steps(keeper: Keeper, vertices: Vertices, point: Point) -> Point:
    """Alternate between a step to a better neighbour in the integer x, and ascent among the vertices.

    The gradient cannot see such a step where it first uses up a slack, as the loss of a depot with spare stock does.
    """
    for _ in range(_SHORT_RUN):
        steps = islice(neighbours(keeper.program.outer, point.x, point.gradient), _NEIGHBOURS)
        nearby = filter(None, map(keeper.evaluator.exactly_at, [point.x + step for step in steps]))
        enough = point.value + NEGLIGIBLE * point.size
        if (better := next((other for other in nearby if other.value > enough), None)) is None:
            break
        point = max([better, *vertices.ascent(better.gradient)], key=lambda point: point.value)
    return point


def _local_runs(keeper: Keeper, run: Run, guesses: list[Array]) -> list[Point]:
    """The end of a short local run from each guess."""
    ends = []
    for x in guesses:
        end = ascend(keeper.program, run.within(_SHORT_RUN), x)
        if end.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        keeper.note_infeasible(end.infeasible_x)
        if end.point and end.status is not Status.UNBOUNDED:
            ends.append(end.point)
    return ends


def _round_set(game: Program, clock: Clock) -> Uncertainty | None:
    """X, if it is made of ellipsoids and linear rows within a box, and Phi is convex on it."""
    outer = game.outer
    on_the_box = pruned(replace(game, outer=outer.only(np.zeros(len(outer.row_lower), bool))))
    if outer.integer.any() or np.isinf(outer.upper - outer.lower).any() or not is_convex(on_the_box):
        return None
    uncertainty = Uncertainty(game, clock)
    return uncertainty if uncertainty.known.all() else None


def _furthest_ascent(domain: Domain, uncertainty: Uncertainty, pull: Array) -> Point | None:
    """Go to the point of X that lies furthest along the gradient, for as long as Phi rises. Returns the last."""
    best: Point | None = None
    for _ in range(_SHORT_RUN):
        try:
            point = domain.at(uncertainty.x(uncertainty.furthest(pull, np.ones(len(pull), bool))))
        except NoFurthestPoint:  # X may be empty for a first plan that is not allowed, which proves nothing
            break
        if not point.solved or (best and point.value <= best.value + ROUNDING * point.size):
            break
        best, pull = point, point.gradient * uncertainty.unit
    return best
