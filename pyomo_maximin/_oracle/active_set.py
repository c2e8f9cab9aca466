"""Newton's method on a guess at the active rows and bounds of a convex problem, and the test of its answer.

With the columns F free and the rows R active, a step solves

    [ H[F]    A[R, F]' ] [  step  ]   [ -gradient[F]       ]
    [ A[R, F]    0     ] [ -duals ] = [ sides - A[R] @ y   ],

which is exact for squares. Small entries on the diagonal make the system regular where rows depend on one another or
the optimum is not unique, and further steps remove their effect.

A guess is never trusted: an answer counts only if it meets all the KKT conditions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Matrix, dense
from pyomo_maximin._program.convex_terms import ConvexTerms
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, ROUNDING

#: The most Newton steps on one guess. At a flat minimum, as of y**4, each gains only a constant factor.
_MOST_STEPS, _MOST_FOR_SQUARES = 80, 8
#: The size of those small entries, relative to the second derivatives.
_DAMPING = 1e-7
#: A dual's terms count up to this multiple of the slopes in use.
_LARGEST_DUAL = 1e3
#: Beyond this, a curved column counts as infinite.
RUNAWAY = 1e13
#: A step goes at most this share of the way to a pole.
_TO_POLE = 0.99
#: Up to this size, a dense system is solved sooner than a sparse one.
_DENSE_SYSTEM = 120


@dataclass(frozen=True)
class Separable:
    """min cost @ y + weights @ f(y), with the functions of ``terms``, within bounds on y and on ``matrix @ y``."""

    cost: Array
    terms: ConvexTerms
    weights: Array
    bounds: Bounds
    matrix: Matrix
    sides: Bounds

    def weighted(self, values: Array) -> Array:
        """Each term's value times its weight. Without weight, even an infinite one gives 0."""
        return self.weights * np.where(self.weights > 0, values, 0.0)

    def by_column(self, values: Array) -> Array:
        """The weighted sum of the terms' values in each column."""
        return np.bincount(self.terms.column, self.weighted(values), len(self.cost))

    def has_run_away(self, y: Array) -> bool:
        """Whether a function that falls for ever, as -log does, has led y so far that there is no optimum."""
        return not self.terms.quadratic and bool(np.abs(y[self.terms.column]).max() > RUNAWAY)

    def value(self, y: Array) -> float:
        """The objective."""
        return float(self.cost @ y + self.weighted(self.terms.values(y[self.terms.column])).sum())


class Guess(NamedTuple):
    """A y and duals, the columns that may leave their values, and each row's active side: 1 lower, -1 upper, 0 none."""

    y: Array
    duals: Array
    free: Array
    side: Array


def finish(problem: Separable, guess: Guess, corrections: int, *, feasible: bool = False) -> Guess | None:
    """The optimum, a y that has run away, or None. The guess is corrected at most so many times.

    All that breaks a condition changes sides at once. But from a ``feasible`` y, a step stops at the first bound or row
    in its way, which is slower and surer.
    """
    magnitudes, first = abs(problem.matrix), guess.duals
    with np.errstate(all="ignore"):
        for _ in range(corrections + 1):
            if (found := _newton(problem, magnitudes, guess, feasible)) is None:
                return None
            if feasible and problem.has_run_away(found.y) and problem.value(found.y) < problem.value(guess.y):
                return found
            if _same_sides(found, guess):
                found, optimal = _judge(problem, magnitudes, found)
                if optimal or _same_sides(found, guess):
                    return found if optimal else None
            guess = found._replace(duals=first)  # those of a wrong guess may be huge
    return None


def _same_sides(one: Guess, other: Guess) -> bool:
    return np.array_equal(one.free, other.free) and np.array_equal(one.side, other.side)


def newton_system(bends: Array, matrix: Matrix) -> Callable[[Array], Array] | None:
    """A solver of the system above, given H[F] and A[R, F]. None if it cannot be factorised."""
    from scipy.linalg import lapack
    from scipy.sparse.linalg import splu

    (height, width), positive = matrix.shape, bends[bends > 0]
    if not width + height:
        return lambda sides: sides
    least, most = (positive.min(), positive.max()) if len(positive) else (1.0, 1.0)
    squares = (matrix * matrix).sum(axis=1)
    diagonal = np.append(np.maximum(bends, _DAMPING * least), -_DAMPING / most * np.where(squares > 0, squares, 1.0))
    if height + width <= _DENSE_SYSTEM:
        system = np.diag(diagonal)
        system[width:, :width] = dense(matrix)
        system[:width, width:] = system[width:, :width].T
        factors, pivots, singular = lapack.dgetrf(system)
        return None if singular else lambda sides: lapack.dgetrs(factors, pivots, sides)[0]
    entries, every = sparse.coo_array(matrix), np.arange(width + height)
    rows, columns = width + entries.row, entries.col
    places = np.concatenate([every, rows, columns]), np.concatenate([every, columns, rows])
    system = sparse.csc_matrix((np.concatenate([diagonal, entries.data, entries.data]), places), (len(every),) * 2)
    try:
        return splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
    except RuntimeError:
        return None


def _newton(problem: Separable, magnitudes: Matrix, guess: Guess, feasible: bool) -> Guess | None:
    """The stationary point of the guess, or the first iterate that leaves the bounds, or that is stopped by one."""
    terms, (lower, upper), free = problem.terms, problem.bounds, guess.free
    rows, y, duals = np.flatnonzero(guess.side), np.clip(guess.y, lower, upper), guess.duals * (guess.side != 0)
    sides, active = np.where(guess.side > 0, *problem.sides)[rows], problem.matrix[rows]
    block, solve = active[:, free], None
    for step_number in range(_MOST_FOR_SQUARES if terms.quadratic else _MOST_STEPS):
        own = y[terms.column]
        reduced = problem.cost + problem.by_column(terms.slopes(own)) - duals[rows] @ active
        missed = sides - active @ y
        if step_number > 1:
            size = _gradient_size(problem, magnitudes, y, duals)[free]
            stationary = (np.abs(reduced[free]) <= ROUNDING * size + CANCELLED * size.max(initial=0.0)).all()
            if stationary and (np.abs(missed) <= ROUNDING * (1 + np.abs(sides))).all():
                break
        if solve is None or not terms.quadratic:
            bends = problem.by_column(terms.bends(own))[free]
            if not np.isfinite(bends).all() or (solve := newton_system(bends, block)) is None:
                return None
        change = solve(np.append(-reduced[free], missed))
        if not np.isfinite(change).all():
            return None
        step = np.zeros(len(y))
        step[free] = change[: block.shape[1]]
        if terms.steep.any():
            fall = (-terms.factor * step[terms.column] / terms.arguments(own))[terms.steep & (problem.weights > 0)]
            step /= max(np.nanmax(fall, initial=0.0) / _TO_POLE, 1.0)
        if feasible and (stopped := _stopped(problem, guess._replace(y=y), step)) is not None:
            return stopped
        y = y + step
        duals[rows] -= change[block.shape[1] :]
        stalled = step_number > 2 and (np.abs(step) <= CANCELLED * np.abs(y).max()).all()
        if stalled or ((y < lower - FEASIBLE) | (y > upper + FEASIBLE)).any():
            break
    return guess._replace(y=y, duals=duals)


def _stopped(problem: Separable, guess: Guess, step: Array) -> Guess | None:
    """The guess at the first bound or inactive row that a step would pass, with that active. None if there is none."""
    here, move = (
        np.append(guess.y, problem.matrix @ guess.y),
        np.append(step, problem.matrix @ step * (guess.side == 0)),
    )
    lower, upper = (np.append(*pair) for pair in zip(problem.bounds, problem.sides, strict=True))
    end = np.where(move > 0, upper, lower)
    passed = (move != 0) & (np.sign(move) * (here + move - end) > FEASIBLE / 2)
    if not passed.any():
        return None
    shares, width = np.where(passed, np.maximum((end - here) / move, 0.0), np.inf), len(step)
    first = shares <= shares.min()
    y = np.where(first[:width], end[:width], guess.y + min(shares.min(), 1.0) * step)
    return Guess(
        y,
        guess.duals,
        guess.free & ~first[:width],
        np.where(first[width:], np.where(move[width:] > 0, -1, 1), guess.side),
    )


def _gradient_size(problem: Separable, magnitudes: Matrix, y: Array, duals: Array) -> Array:
    """The size of the terms of each reduced cost, with those that cancel inside a function's argument."""
    terms = problem.terms
    own = y[terms.column]
    # At a flat minimum all the terms vanish, so there the measure is the distance to it, against 1.
    reach = np.where(terms.steep, 0.0, np.abs(own) + (~terms.squares & (terms.exponent > 2)))
    sizes = np.abs(terms.slopes(own)) + np.where(reach > 0, terms.bends(own) * reach, 0.0)
    size = np.abs(problem.cost) + problem.by_column(np.where(np.isfinite(sizes), sizes, 0.0))
    # Where rows depend on one another, duals of any size may cancel. They must not excuse an error.
    in_use = size[y != 0].max(initial=0.0) or size.max()
    return size + np.minimum(np.abs(duals) @ magnitudes, _LARGEST_DUAL * in_use)


def _judge(problem: Separable, magnitudes: Matrix, guess: Guess) -> tuple[Guess, bool]:
    """The guess and True if it meets the KKT conditions, and otherwise a corrected one."""
    duals = guess.duals
    (lower, upper), (low, high), terms = problem.bounds, problem.sides, problem.terms
    y = np.clip(guess.y, lower, upper)
    outside = np.abs(y - guess.y) > FEASIBLE
    body, room = problem.matrix @ guess.y, np.maximum(FEASIBLE, ROUNDING * (magnitudes @ np.abs(y)))
    below, above = body < low - room, body > high + room
    loose = (guess.side != 0) & (np.abs(body - np.where(guess.side > 0, low, high)) > room)

    # A multiplier of the wrong sign is dropped. If it mattered, a reduced cost shows that.
    wrong = (guess.side * duals < 0) & (low < high)
    kept, gradient = np.where(wrong, 0.0, duals), problem.cost + problem.by_column(terms.slopes(y[terms.column]))
    size = _gradient_size(problem, magnitudes, y, kept)
    allowed = FEASIBLE * size + CANCELLED * size[guess.free].max(initial=0.0)

    def gains(multipliers: Array) -> Array:
        reduced = gradient - multipliers @ problem.matrix
        return ~(reduced <= allowed) & (y > lower) | ~(reduced >= -allowed) & (y < upper)

    if not (outside.any() or (below | above | loose).any() or gains(kept).any()):
        return guess._replace(y=y, duals=kept), True
    side = np.where(below, 1, np.where(above, -1, np.where(wrong, 0, guess.side)))
    return Guess(y, kept, (guess.free | gains(duals)) & ~outside, side), False
