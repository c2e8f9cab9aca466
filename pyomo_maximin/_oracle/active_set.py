"""Newton's method on a guess at the active rows and bounds of a convex problem, and the test of its answer.

A guess is never trusted: an answer counts only if it meets all the KKT conditions, which suffice in a convex problem.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_maximin._oracle.newton_system import newton_system
from pyomo_maximin._program.arrays import Array, Bounds, Matrix, Sparse
from pyomo_maximin._program.convex_terms import ConvexTerms
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, ROUNDING

#: The most Newton steps on one guess. At a flat minimum, as of y**4, each gains only a constant factor.
_MOST_STEPS, _MOST_FOR_SQUARES = 80, 8
#: A dual's terms count up to this multiple of the slopes in use.
_LARGEST_DUAL = 1e3
#: Beyond this, a curved column counts as infinite.
RUNAWAY = 1e13
#: A step goes at most this share of the way to a pole.
_TO_POLE = 0.99
#: A matrix with at most so many places is held dense.
_DENSE = 20_000


@dataclass(frozen=True)
class Separable:
    """min cost @ y + weights @ f(y), with the functions of ``terms``, within bounds on y and on ``matrix @ y``."""

    cost: Array
    terms: ConvexTerms
    weights: Array
    bounds: Bounds
    matrix: Sparse
    sides: Bounds

    def weighted(self, values: Array) -> Array:
        """Each term's value times its weight. Without weight, even an infinite one gives 0."""
        return self.weights * np.where(self.weights > 0, values, 0.0)

    def by_column(self, values: Array) -> Array:
        """The weighted sum of the terms' values in each column."""
        return np.bincount(self.terms.column, self.weighted(values), len(self.cost))

    def gradient(self, y: Array) -> Array:
        """The objective's gradient."""
        return self.cost + self.by_column(self.terms.slopes(y[self.terms.column]))

    def has_run_away(self, y: Array) -> bool:
        """Whether a function that falls for ever, as -log does, has led y so far that there is no optimum."""
        return not self.terms.quadratic and bool(np.abs(y[self.terms.column]).max() > RUNAWAY)

    def value(self, y: Array) -> float:
        """The objective."""
        return float(self.cost @ y + self.weighted(self.terms.values(y[self.terms.column])).sum())


class Rows:
    """A problem's matrix A, in the forms in which Newton's method uses it most quickly."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix: Matrix = matrix.toarray() if np.prod(matrix.shape) <= _DENSE else matrix.tocsr()
        self.transposed = self.matrix.T

    @cached_property
    def magnitudes(self) -> Matrix:
        """|A|."""
        return abs(self.matrix)

    @cached_property
    def transposed_magnitudes(self) -> Matrix:
        """|A|'."""
        return self.magnitudes.T


class Guess(NamedTuple):
    """A y and duals, the columns that may leave their values, and each row's active side: 1 lower, -1 upper, 0 none."""

    y: Array
    duals: Array
    free: Array
    side: Array


def finish(problem: Separable, rows: Rows, guess: Guess, corrections: int, *, feasible: bool = False) -> Guess | None:
    """The optimum, a y that has run away, or None. The guess is corrected at most so many times.

    Every row and bound that breaks a KKT condition changes sides at once. But from a ``feasible`` y, a step stops at
    the first bound or row in its way, which is slower and surer.
    """
    first_duals = guess.duals
    with np.errstate(all="ignore"):
        for _ in range(corrections + 1):
            if (found := _newton(problem, rows, guess, feasible)) is None:
                return None
            if feasible and problem.has_run_away(found.y) and problem.value(found.y) < problem.value(guess.y):
                return found
            if _same_sides(found, guess):
                found, optimal = _check_kkt(problem, rows, found)
                if optimal or _same_sides(found, guess):
                    return found if optimal else None
            guess = found._replace(duals=first_duals)  # those of a wrong guess may be huge
    return None


def _same_sides(one: Guess, other: Guess) -> bool:
    return np.array_equal(one.free, other.free) and np.array_equal(one.side, other.side)


def _newton(problem: Separable, rows: Rows, guess: Guess, feasible: bool) -> Guess | None:
    """The stationary point of the guess, or the first iterate that leaves the bounds, or that is stopped by one."""
    terms, (lower, upper) = problem.terms, problem.bounds
    free, active = np.flatnonzero(guess.free), np.flatnonzero(guess.side)
    y, duals = np.clip(guess.y, lower, upper), guess.duals * (guess.side != 0)
    sides = np.where(guess.side > 0, *problem.sides)[active]
    block, solve = rows.matrix[active][:, free], None
    for step_number in range(_MOST_FOR_SQUARES if terms.quadratic else _MOST_STEPS):
        reduced = (problem.gradient(y) - rows.transposed @ duals)[free]
        missed = sides - (rows.matrix @ y)[active]
        if step_number > 1 and (np.abs(missed) <= ROUNDING * (1 + np.abs(sides))).all():
            size = _gradient_size(problem, rows, y, duals)[free]
            if (np.abs(reduced) <= ROUNDING * size + CANCELLED * size.max(initial=0.0)).all():
                break
        if solve is None or not terms.quadratic:
            bends = problem.by_column(terms.bends(y[terms.column]))[free]
            if not np.isfinite(bends).all() or (solve := newton_system(bends, block)) is None:
                return None
        change = solve(np.concatenate([-reduced, missed]))
        if not np.isfinite(change).all():
            return None
        step = np.zeros(len(y))
        step[free] = change[: len(free)]
        step = _short_of_poles(problem, y, step)
        if feasible and (stopped := _stopped(problem, rows, guess._replace(y=y), step)) is not None:
            return stopped
        y = y + step
        duals[active] -= change[len(free) :]
        stalled = step_number > 2 and (np.abs(step) <= CANCELLED * np.abs(y).max()).all()
        if stalled or ((y < lower - FEASIBLE) | (y > upper + FEASIBLE)).any():
            break
    return guess._replace(y=y, duals=duals)


def _short_of_poles(problem: Separable, y: Array, step: Array) -> Array:
    """The step, shortened so that no argument reaches the 0 at which its function has an infinite slope."""
    terms = problem.terms
    if not terms.steep.any():
        return step
    share = -terms.factor * step[terms.column] / terms.arguments(y[terms.column])
    return step / max(np.nanmax(share[terms.steep & (problem.weights > 0)], initial=0.0) / _TO_POLE, 1.0)


def _stopped(problem: Separable, rows: Rows, guess: Guess, step: Array) -> Guess | None:
    """The guess at the first bound or inactive row that a step would pass, with that active. None if there is none."""
    # The ratio test runs over the columns and then the rows' bodies.
    here = np.append(guess.y, rows.matrix @ guess.y)
    move = np.append(step, rows.matrix @ step * (guess.side == 0))
    lower, upper = (np.append(*pair) for pair in zip(problem.bounds, problem.sides, strict=True))
    end = np.where(move > 0, upper, lower)
    passed = (move != 0) & (np.sign(move) * (here + move - end) > FEASIBLE / 2)
    if not passed.any():
        return None
    shares, width = np.where(passed, np.maximum((end - here) / move, 0.0), np.inf), len(step)
    first = shares <= shares.min()
    return guess._replace(
        y=np.where(first[:width], end[:width], guess.y + min(shares.min(), 1.0) * step),
        free=guess.free & ~first[:width],
        side=np.where(first[width:], np.where(move[width:] > 0, -1, 1), guess.side),
    )


def _gradient_size(problem: Separable, rows: Rows, y: Array, duals: Array) -> Array:
    """The size of the terms of each reduced cost, with those that cancel inside a function's argument."""
    terms = problem.terms
    own = y[terms.column]
    # At a flat minimum all the terms vanish, so there the measure is the distance to it, against 1.
    reach = np.where(terms.steep, 0.0, np.abs(own) + (~terms.squares & (terms.exponent > 2)))
    sizes = np.abs(terms.slopes(own)) + np.where(reach > 0, terms.bends(own) * reach, 0.0)
    size = np.abs(problem.cost) + problem.by_column(np.where(np.isfinite(sizes), sizes, 0.0))
    # Where rows depend on one another, duals of any size may cancel. They must not excuse an error.
    in_use = size[y != 0].max(initial=0.0) or size.max()
    return size + np.minimum(rows.transposed_magnitudes @ np.abs(duals), _LARGEST_DUAL * in_use)


def _check_kkt(problem: Separable, rows: Rows, guess: Guess) -> tuple[Guess, bool]:
    """The guess and True if it meets the KKT conditions, and otherwise a corrected one and False."""
    (lower, upper), (low, high) = problem.bounds, problem.sides

    # Primal feasibility.
    y = np.clip(guess.y, lower, upper)
    outside = np.abs(y - guess.y) > FEASIBLE
    body = rows.matrix @ guess.y
    room = np.maximum(FEASIBLE, ROUNDING * (rows.magnitudes @ np.abs(y)))
    below, above = body < low - room, body > high + room

    # Complementarity: only active rows have multipliers, so those must be at their sides.
    loose = (guess.side != 0) & (np.abs(body - np.where(guess.side > 0, low, high)) > room)

    # Dual feasibility. A multiplier of the wrong sign is dropped. If it mattered, a reduced cost shows that.
    wrong = (guess.side * guess.duals < 0) & (low < high)
    duals = np.where(wrong, 0.0, guess.duals)
    gradient, size = problem.gradient(y), _gradient_size(problem, rows, y, duals)
    allowed = FEASIBLE * size + CANCELLED * size[guess.free].max(initial=0.0)

    def gains(multipliers: Array) -> Array:
        """The columns that have room to move against their reduced costs. A NaN counts as a gain."""
        reduced = gradient - rows.transposed @ multipliers
        return ~(reduced <= allowed) & (y > lower) | ~(reduced >= -allowed) & (y < upper)

    if not (outside.any() or (below | above | loose).any() or gains(duals).any()):
        return guess._replace(y=y, duals=duals), True
    side = np.where(below, 1, np.where(above, -1, np.where(wrong, 0, guess.side)))
    return Guess(y, duals, free=(guess.free | gains(guess.duals)) & ~outside, side=side), False
