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
_FIRST_PENALTY, _DOUBLINGS, _ALTERNATIONS = 1 / 64, 24, 6
#: With more pairs than this, the penalty method's iterates are evaluated too.
_MANY_PAIRS = 1000
#: A gain counts if it is this share of the value.
_GAIN = 1e-9

UNBOUNDED_PIECE = Stop(Status.UNBOUNDED, "The leader gains without limit, along a ray of optimal replies.")


def climb_pieces(program: Program, run: Run, start: Array) -> Outcome:
    """One local run."""
    pieces, best, iterations = Pieces(program, run), None, -1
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
    return point is not None and (other is None or point.value > other.value + _GAIN * max(abs(other.value), 1e-3))


def _first_points(pieces: Pieces, x: Array) -> Iterator[Point | None]:
    form, none = pieces.kkt.form, np.zeros(0, int)
    if (reply := pieces.reply(x)) is not None:
        yield (first := _from_reply(pieces, reply))
        if first is not None and pieces.kkt.has_curved_slopes:
            return  # without its pairs such a form is slow to climb, and says little
    else:
        reply = np.zeros(len(form.lower))
        reply[form.columns["x"]] = x / form.unit[form.columns["x"]]
    if (relaxed := pieces.optimise(none, reply)) is not None:
        yield pieces.near(relaxed)
        if (answer := pieces.reply(form.x(relaxed))) is not None:
            yield _from_reply(pieces, answer)
    if pieces.kkt.flat.linear and len(form.pairs):
        yield from _alternate(pieces, reply)


def _from_reply(pieces: Pieces, reply: Array) -> Point | None:
    """The best point on the piece of the reply that suits the leader best."""
    optimistic = pieces.optimise(pieces.ties(reply), reply, hold_x=True)
    return pieces.near(reply if optimistic is None else optimistic)


def _alternate(pieces: Pieces, columns: Array) -> Iterator[Point | None]:
    """Charge ever more for the duality gap, the sum of each slack times its multiplier, linearised in turn."""
    form, none = pieces.kkt.form, np.zeros(0, int)
    signs = np.where(form.upper[form.pairs] > 0, 1.0, -1.0)
    penalty = _FIRST_PENALTY * typical(form.gain[1:])
    for doubling in range(_DOUBLINGS):
        for _ in range(_ALTERNATIONS):
            cost = -form.gain
            cost[form.pairs] += penalty * signs * (np.abs(columns[form.pairs[:, ::-1]]) + 1e-6)
            following = pieces.optimise(none, columns, cost=cost)
            yield None
            if following is None or np.allclose(following, columns):
                break
            columns = following
        if following is not None and np.abs(columns[form.pairs].prod(axis=1)).max() < 1e-9:
            break
        # A large problem may run out of time first, or cycle, and the x of an iterate is often as good as the last.
        if doubling % 2 and len(form.pairs) > _MANY_PAIRS and (reply := pieces.reply(form.x(columns))) is not None:
            yield _from_reply(pieces, reply)
        penalty *= 2
    yield pieces.near(columns)


def _neighbours(pieces: Pieces, point: Point) -> Iterator[Point | None]:
    """The pieces that meet at a point, where a slack and its multiplier are both 0, and then whole steps of x."""
    form, columns = pieces.kkt.form, pieces.kkt.columns_at(point)
    slack, multiplier = np.abs(columns[form.pairs.T])
    both = np.maximum(slack, multiplier) <= 1e-7
    for side in (slack <= multiplier) & ~both, (slack <= multiplier) | both:
        yield pieces.on_piece(side, columns)
        open_pairs = np.flatnonzero(both)
        if pieces.gains is not None:  # only a column that the LP would like to free can help
            held = np.where(side, *form.pairs.T)[open_pairs]
            gains = pieces.gains[held] * np.where(form.upper[held] > 0, 1, -1)
            open_pairs = open_pairs[np.argsort(-gains)][: np.count_nonzero(gains > 0)]
        flips = [open_pairs] * (len(open_pairs) > 1) + list(open_pairs[:_MOST_NEIGHBOURS, None])
        for flipped in flips if both.any() else ():
            yield pieces.on_piece(side ^ np.isin(np.arange(len(side)), flipped), columns)
        if not both.any():
            break
    outer, leader = pieces.program.outer, pieces.program.leader
    assert leader is not None
    for step in islice(neighbours(outer, point.x, point.terms.gradient(leader.objective)), _MOST_STEPS):
        yield None if (reply := pieces.reply(point.x + step)) is None else _from_reply(pieces, reply)
