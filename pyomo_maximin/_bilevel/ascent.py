"""Local search for a bilevel problem: find a piece, and move to better neighbouring pieces.

Pieces are found from the follower's reply, from the relaxation in which the leader chooses y too, and by the penalty
alternating direction method of Kleinert and Schmidt (2021).
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from pyomo_maximin._bilevel.pieces import Pieces
from pyomo_maximin._engines.formulation import typical
from pyomo_maximin._local.neighbourhood import neighbours
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import FEASIBLE, NEGLIGIBLE
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import (
    CALLED_OFF,
    DIVERGED,
    INTERRUPTED,
    ITERATION_LIMIT,
    TIME_LIMIT,
    Outcome,
    Status,
    Stop,
)

#: The most neighbouring pieces, and whole steps of x, that are tried from one point.
_MOST_NEIGHBOURS, _MOST_STEPS = 30, 200
#: The penalty on the duality gap starts at this share of the objective's coefficients, and doubles so many times.
_FIRST_PENALTY, _DOUBLINGS = 1 / 64, 24
#: The most LPs at one penalty.
_ALTERNATIONS = 6
#: A column's partner counts as at least this large, so that a pair at (0, 0) is not free of charge.
_LEAST_PARTNER = 1e-6
#: With more pairs than this, the penalty method's iterates are evaluated too.
_MANY_PAIRS = 1000
#: A gain counts if it is this share of the value, whose size is taken to be at least that.
_GAIN, _LEAST_SIZE = 1e-9, 1e-3
_NO_ZEROS = np.zeros(0, int)

UNBOUNDED_PIECE = Stop(Status.UNBOUNDED, "The leader gains without limit, along a ray of optimal replies.")


def climb_pieces(program: Program, run: Run, start: Array) -> Outcome:
    """Run the local search from one start, and return its best verified point."""
    pieces = Pieces(program, run)
    best, iterations = None, -1
    stop = Stop(Status.LOCAL, "No neighbouring choice of the follower's active rows that was tried gains.")
    try:
        for point in filter(None, improvements(pieces, start)):
            best, iterations = point, iterations + 1
            if run.record(Step(point, note="" if iterations else "start")):
                stop = CALLED_OFF
                break
            if iterations >= run.options.settings.max_iter:
                stop = ITERATION_LIMIT
                break
    except OutOfTime:
        stop = TIME_LIMIT
    except KeyboardInterrupt:
        stop = INTERRUPTED
    if pieces.unbounded:
        return Outcome.of(UNBOUNDED_PIECE)
    if best is None and stop.status is Status.LOCAL:
        stop = Stop(
            Status.NO_POINT, "No point was found. That does not prove that there is none: search='global' can tell."
        )
    return Outcome.of((DIVERGED if pieces.diverged else stop), best, iterations=max(iterations, 0))


def improvements(pieces: Pieces, start: Array) -> Iterator[Point | None]:
    """Ever better verified points from a start. None marks a pause."""
    best: Point | None = None
    for candidate in _first_points(pieces, pieces.whole(start)):
        if _beats(candidate, best):
            best = candidate
        yield candidate if candidate is best else None
    while best is not None and not pieces.unbounded:
        for candidate in _neighbours(pieces, best):
            if _beats(candidate, best):
                best = candidate
                yield best
                break
            yield None
        else:
            return


def _beats(point: Point | None, other: Point | None) -> bool:
    if point is None or other is None:
        return point is not None
    return point.value > other.value + _GAIN * max(abs(other.value), _LEAST_SIZE)


def _first_points(pieces: Pieces, x: Array) -> Iterator[Point | None]:
    """Points from the follower's reply to x, from the relaxation without the pairs, and from the penalty method."""
    form = pieces.kkt.form
    if (start := pieces.reply(x)) is not None:
        yield (first := _from_reply(pieces, start))
        if first is not None and pieces.kkt.has_curved_slopes:
            return  # without its pairs such a form is slow to climb, and says little
    else:
        start = np.zeros(len(form.lower))
        start[form.columns["x"]] = x / form.unit[form.columns["x"]]
    if (relaxed := pieces.optimise(_NO_ZEROS, start)) is not None:
        yield pieces.near(relaxed)
        if (reply := pieces.reply(form.x(relaxed))) is not None:
            yield _from_reply(pieces, reply)
    if pieces.kkt.flat.linear and len(form.pairs):
        yield from _penalty_method(pieces, start)


def _from_reply(pieces: Pieces, reply: Array) -> Point | None:
    """The best point on the piece of the reply that suits the leader best."""
    optimistic = pieces.optimise(pieces.zeros_of_ties(reply), reply, hold_x=True)
    return pieces.near(reply if optimistic is None else optimistic)


def _penalty_method(pieces: Pieces, columns: Array) -> Iterator[Point | None]:
    """Drop the pairs, and charge ever more for the duality gap, the sum of |slack * multiplier|.

    Each LP has the gap's tangent at the last solution: a column of a pair costs as much as its partner is large.
    """
    form = pieces.kkt.form
    signs = np.where(form.upper[form.pairs] > 0, 1.0, -1.0)
    penalty = _FIRST_PENALTY * typical(form.gain[1:])
    for doubling in range(_DOUBLINGS):
        for _ in range(_ALTERNATIONS):
            cost = -form.gain
            cost[form.pairs] += penalty * signs * (np.abs(columns[form.pairs[:, ::-1]]) + _LEAST_PARTNER)
            following = pieces.optimise(_NO_ZEROS, columns, cost=cost)
            yield None
            if following is None or np.allclose(following, columns):
                break
            columns = following
        if following is not None and np.abs(columns[form.pairs].prod(axis=1)).max() < FEASIBLE:
            break
        # A large problem may run out of time first, or cycle, and the x of an iterate is often as good as the last.
        if doubling % 2 and len(form.pairs) > _MANY_PAIRS and (reply := pieces.reply(form.x(columns))) is not None:
            yield _from_reply(pieces, reply)
        penalty *= 2
    yield pieces.near(columns)


def _neighbours(pieces: Pieces, point: Point) -> Iterator[Point | None]:
    """The best points of the pieces that meet at this one, and then of those that whole steps of x reach."""
    yield from _on_adjacent_pieces(pieces, pieces.kkt.columns_at(point))
    steps = neighbours(pieces.program.outer, point.x, point.terms.gradient(pieces.leader.objective))
    for step in islice(steps, _MOST_STEPS):
        yield None if (reply := pieces.reply(point.x + step)) is None else _from_reply(pieces, reply)


def _on_adjacent_pieces(pieces: Pieces, columns: Array) -> Iterator[Point | None]:
    """Pieces meet where a pair is degenerate: its slack and its multiplier are both 0.

    From the piece that frees all such slacks, and from the one that frees all such multipliers, the promising pairs are
    flipped together, and then one by one.
    """
    slack, multiplier = np.abs(columns[pieces.kkt.form.pairs.T])
    degenerate = np.maximum(slack, multiplier) <= NEGLIGIBLE
    if not degenerate.any():
        yield pieces.on_piece(slack <= multiplier, columns)
        return
    for slack_is_zero in (slack <= multiplier) & ~degenerate, (slack <= multiplier) | degenerate:
        yield pieces.on_piece(slack_is_zero, columns)
        promising = _worth_flipping(pieces, slack_is_zero, np.flatnonzero(degenerate))
        together = [promising] if len(promising) > 1 else []
        for flipped in *together, *promising[:_MOST_NEIGHBOURS, None]:
            yield pieces.on_piece(slack_is_zero ^ np.isin(np.arange(len(slack)), flipped), columns)


def _worth_flipping(pieces: Pieces, slack_is_zero: Array, pairs: Array) -> Array:
    """Those of the pairs whose held column would gain by leaving 0, the best first. All, if the gains are not known."""
    if pieces.gains is None:
        return pairs
    form = pieces.kkt.form
    held = np.where(slack_is_zero, *form.pairs.T)[pairs]
    gains = pieces.gains[held] * np.where(form.upper[held] > 0, 1, -1)
    return pairs[np.argsort(-gains)][: np.count_nonzero(gains > 0)]
