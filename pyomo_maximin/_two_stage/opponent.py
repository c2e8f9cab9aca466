"""Find bad x for a plan quickly, by ascent. Any x that is bad enough makes a useful scenario."""

import heapq
from collections import deque
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._local.geometry.starts import place, sampled_box, spread
from pyomo_maximin._local.geometry.vertices import Vertices
from pyomo_maximin._local.neighbourhood import ascend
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

#: The most scenarios that one round adds, and the random starts that it tries.
_PER_ROUND, _STARTS = 3, 6
#: How many times more starts are tried before a proof is paid for, and the spread of the noise on their gradients.
_PERSISTENCE, _SHAKE = 8, 0.4
#: The inner solves that a beam search may take for each start, and the iterations of a local run.
_BEAM_STEPS, _SHORT_RUN = 15, 30


class Attack(NamedTuple):
    """What ascent found."""

    #: Distinct points, the worst for the planner first.
    points: list[Point]
    #: Distinct x that leave no feasible y.
    infeasible: list[Array]


def attack(game: Program, run: Run, known: list[Array], seed: int, level: float = -np.inf, resting: int = 0) -> Attack:
    """Ascend from the latest ``known`` scenarios and from random starts.

    The master does not hold the first ``resting`` of them, so each of those is tried.
    If that finds nothing above the ``level``, try many more starts, and climb toward infeasibility too.
    """
    starts = run.options.starts if run.options.search == "multistart" else _STARTS
    points, infeasible_x = _ascend(game, run, known, seed, starts, resting)
    thorough = infeasible_x is None and not (points and points[0].value > level)
    if thorough and not game.outer.integer.any() and is_convex(game):
        points, infeasible_x = _ascend(game, run, known + [point.x for point in points], seed, _PERSISTENCE * starts)
    if infeasible_x is None and (not thorough or not game.inner.rows_vary or is_always_feasible(game, run.clock)):
        return Attack(points, [])
    if infeasible_x is None:
        tightest, infeasible_x = _ascend(with_inner(game, margin_lp(game.inner)), run, known, seed, starts)
        infeasible_x = tightest[0].x if tightest and tightest[0].value > NEGLIGIBLE else infeasible_x
    if infeasible_x is None:
        return Attack(points, [])
    # The deepest violation rules out the most plans.
    violation = with_inner(game, violation_lp(game.inner))
    found = _ascend(violation, run, [infeasible_x], seed, 2)[0]
    return Attack(points, [point.x for point in found if point.value > NEGLIGIBLE])


def _ascend(
    game: Program, run: Run, known: list[Array], seed: int, starts: int, resting: int = 0
) -> tuple[list[Point], Array | None]:
    """The best few points that are found, and an x with no feasible y if one is met."""
    keeper, clock = Keeper(game, run.aside(keep=_PER_ROUND, dual_bound=None)), run.clock
    rested = sorted(filter(None, map(keeper.evaluator.exactly_at, known[:resting])), key=lambda point: point.value)
    recent = filter(None, map(keeper.evaluator.exactly_at, [*known[resting:][-_PER_ROUND:], first_guess(game)]))
    points = [*rested[-_PER_ROUND:], *recent]
    if not game.outer.free.any():
        pass
    elif search := beam.plan(keeper):
        deque(islice(search.work, starts * (_BEAM_STEPS if game.inner.integer is None else 1)), maxlen=0)
        points += keeper.ranking
    elif is_convex(game) and not game.outer.integer.any():
        box = sampled_box(game, clock)
        vertices, pulls = Vertices(keeper.evaluator.domain, box), [point.gradient for point in points]
        pulls += [start.pull for start in spread(game, 2 * starts, seed, clock, box) if start.pull is not None]
        random = np.random.default_rng(seed)
        for pull in pulls:
            points += deque(vertices.ascent(pull), maxlen=1)
        for _ in range(starts if points and starts > _STARTS else 0):  # the best vertices' neighbours
            good = heapq.nlargest(1 + int(random.integers(_STARTS)), points, key=lambda point: point.value)[-1]
            points += deque(vertices.ascent(good.gradient * random.lognormal(0, _SHAKE, len(good.x))), maxlen=1)
    elif (uncertainty := _round_set(game, clock)) is not None:
        pulls = [point.gradient * uncertainty.unit for point in points]
        for pull in [*pulls, *np.random.default_rng(seed).normal(size=(starts, game.terms.n))]:
            points += _furthest_ascent(keeper.evaluator.domain, uncertainty, pull)
    elif game.inner.integer is not None:
        guesses = [place(game, start, clock, feasible=False) for start in spread(game, _STARTS, seed, clock)]
        points += filter(None, map(keeper.evaluator.at, guesses))
    else:
        guesses = [point.x for point in points[-2:]]
        for x in guesses + [
            place(game, start, clock, feasible=False) for start in spread(game, starts // 2 + 1, seed, clock)[1:]
        ]:
            end = ascend(game, run.within(_SHORT_RUN), x)
            if end.status is Status.INTERRUPTED:
                raise KeyboardInterrupt
            keeper.note_infeasible(end.infeasible_x)
            points += [end.point] if end.point and end.status is not Status.UNBOUNDED else []
    distinct = {(np.round(point.x / game.outer.unit, 6) + 0.0).tobytes(): point for point in points}
    return sorted(distinct.values(), key=lambda point: -point.value)[:_PER_ROUND], keeper.infeasible_x


def _round_set(game: Program, clock: Clock) -> Uncertainty | None:
    """X, if it is made of ellipsoids and linear rows within a box, and Phi is convex on it."""
    outer = game.outer
    flat = pruned(replace(game, outer=outer.only(np.zeros(len(outer.row_lower), bool))))
    if outer.integer.any() or np.isinf(outer.upper - outer.lower).any() or not is_convex(flat):
        return None
    uncertainty = Uncertainty(game, clock)
    return uncertainty if uncertainty.known.all() else None


def _furthest_ascent(domain: Domain, uncertainty: Uncertainty, pull: Array) -> list[Point]:
    """Go to the point of X that lies furthest along the gradient, while Phi rises. Returns the last, if any."""
    best, everywhere = list[Point](), np.ones(len(pull), bool)
    for _ in range(_SHORT_RUN):
        try:
            point = domain.at(uncertainty.x(uncertainty.furthest(pull, everywhere)))
        except NoFurthestPoint:  # X may be empty for a first plan that is not allowed, which proves nothing
            break
        if not point.solved or (best and point.value <= best[0].value + ROUNDING * point.size):
            break
        best, pull = [point], point.gradient * uncertainty.unit
    return best
