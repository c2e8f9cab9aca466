"""Newton's method on a guess at the active rows and bounds of a convex problem, and the test of its answer.

With the columns F free and the rows R active, a step solves

    [ H[F]    A[R, F]' ] [  step  ]   [ -gradient[F]       ]
    [ A[R, F]    0     ] [ -duals ] = [ sides - A[R] @ y   ],

which is exact for squares. A guess is never trusted: an answer counts only if it meets all the KKT conditions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Matrix
from pyomo_maximin._program.convex_terms import ConvexTerms
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, ROUNDING

#: The most Newton steps on one guess. At a flat minimum, as of y**4, each gains only a constant factor.
_MOST_STEPS = 80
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

    def value(self, y: Array) -> float:
        """The objective."""
        return float(self.cost @ y + self.weighted(self.terms.values(y[self.terms.column])).sum())


class Guess(NamedTuple):
    """A y, the columns that may leave their values in it, and each row's active side: 1 lower, -1 upper, 0 none."""

    y: Array
    free: Array
    side: Array


def finish(problem: Separable, guess: Guess, corrections: int) -> tuple[Guess, Array] | None:
    """The optimum and its duals, or None. What breaks a condition changes sides, at most so many times."""
    magnitudes = abs(problem.matrix)
    with np.errstate(all="ignore"):
        for _ in range(corrections + 1):
            if (found := _newton(problem, magnitudes, guess)) is None:
                return None
            corrected, duals = _judge(problem, magnitudes, guess._replace(y=found[0]), found[1])
            if duals is not None:
                return corrected, duals
            if np.array_equal(corrected.free, guess.free) and np.array_equal(corrected.side, guess.side):
                return None
            guess = corrected
    return None


def newton_system(bends: Array, matrix: Matrix) -> Callable[[Array], Array] | None:
    """A solver of the system above, given H[F] and A[R, F]. None if it is singular."""
    from scipy.linalg import lapack
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    height, width = matrix.shape
    if height > width or height + np.count_nonzero(bends) < width:
        return None
    if not width:
        return lambda sides: sides
    if height + width <= _DENSE_SYSTEM:
        system = np.zeros((width + height, width + height))
        system[width:, :width] = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        system[:width, width:], system[np.arange(width), np.arange(width)] = system[width:, :width].T, bends
        factors, pivots, singular = lapack.dgetrf(system)
        return None if singular else lambda sides: lapack.dgetrs(factors, pivots, sides)[0]
    entries, every = sparse.coo_array(matrix), np.arange(width)
    rows, columns = width + entries.row, entries.col
    places = np.concatenate([every, rows, columns]), np.concatenate([every, columns, rows])
    system = sparse.csc_matrix((np.concatenate([bends, entries.data, entries.data]), places), (width + height,) * 2)
    system.eliminate_zeros()
    if structural_rank(system) < width + height:  # SuperLU would write to the console
        return None
    try:
        return splu(system).solve
    except RuntimeError:
        return None


def _newton(problem: Separable, magnitudes: Matrix, guess: Guess) -> tuple[Array, Array] | None:
    """The stationary y on the guess and its duals, or the first iterate that leaves the bounds."""
    terms, (lower, upper), free = problem.terms, problem.bounds, guess.free
    rows, y, duals = np.flatnonzero(guess.side), np.clip(guess.y, lower, upper), np.zeros(len(guess.side))
    sides, active = np.where(guess.side > 0, *problem.sides)[rows], problem.matrix[rows]
    block, curved, solve = active[:, free], problem.by_column(np.ones(len(terms.column)))[free] > 0, None
    for step_number in range(2 if terms.quadratic else _MOST_STEPS):  # for squares, the second refines the first
        own = y[terms.column]
        reduced = problem.cost + problem.by_column(terms.slopes(own)) - duals[rows] @ active
        missed = sides - active @ y
        if solve is None or not terms.quadratic:
            if (
                step_number
                and (np.abs(reduced) <= ROUNDING * _gradient_size(problem, magnitudes, y, duals))[free].all()
            ):
                break
            bends = problem.by_column(terms.bends(own))[free]
            bends[curved & (bends == 0)] = CANCELLED * (bends.max(initial=0.0) or 1.0)  # y**4 is flat at 0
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
        y = y + step
        duals[rows] -= change[block.shape[1] :]
        if ((y < lower - FEASIBLE) | (y > upper + FEASIBLE)).any():
            break
    return y, duals


def _gradient_size(problem: Separable, magnitudes: Matrix, y: Array, duals: Array) -> Array:
    """The size of the terms of each reduced cost, with those that cancel inside a function's argument."""
    terms = problem.terms
    own = y[terms.column]
    # At a flat minimum all the terms vanish, so there the measure is the distance to it, against 1.
    reach = np.where(terms.steep, 0.0, np.abs(own) + (~terms.squares & (terms.exponent > 2)))
    sizes = np.abs(terms.slopes(own)) + np.where(reach > 0, terms.bends(own) * reach, 0.0)
    size = np.abs(problem.cost) + problem.by_column(np.where(np.isfinite(sizes), sizes, 0.0))
    return size + np.abs(duals) @ magnitudes


def _judge(problem: Separable, magnitudes: Matrix, guess: Guess, duals: Array) -> tuple[Guess, Array | None]:
    """The guess and its duals if they meet the KKT conditions, and otherwise a corrected guess."""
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
        return guess._replace(y=y), kept
    side = np.where(below, 1, np.where(above, -1, np.where(wrong, 0, guess.side)))
    return Guess(y, (guess.free | gains(duals)) & ~outside, side), None
