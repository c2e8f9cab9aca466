"""Find the points of a batch that pass a threshold: screen them, screen the rest around a nearer base, then solve."""

import time
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.screening.candidates import Candidates
from pyomo_maximin._proofs.screening.certificates import Certificates, ParametricRows
from pyomo_maximin._run.clock import Clock

#: A new base costs about as much as so many solves, and one for every so many of its stored vectors.
_SOLVES_PER_BASE, _VECTORS_PER_SOLVE = 40, 12
#: Of the points that a screen leaves, the most suspect and some spread evenly are solved first: they may
#: raise the threshold.
_SUSPECTS, _SPREAD = 8, 16
#: The points that are screened between two pauses.
_FIRST_SLICE, _LARGEST_SLICE = 500, 8000
#: A threshold is poor if screening leaves more than this share.
_POOR = 0.02
#: Values this close, relative to their terms, are tied.
_TIE = 1e-11


@dataclass
class Findings:
    """What a batch holds."""

    #: The points above the threshold, as their value and x, best first. Of tied ones, the earliest comes first.
    points: list[tuple[float, Array]] = field(default_factory=list)
    #: The states of the points that were solved, and one whose inner problem is infeasible.
    states: set[State] = field(default_factory=set)
    infeasible_x: Array | None = None
    #: How many points certificates have cleared, and how many were solved.
    cleared: int = 0
    solved: int = 0


class Sieve:
    """Examines batches of one problem, keeping the oracle and the certificates at the corner between them."""

    def __init__(self, candidates: Candidates, keep: int, clock: Clock) -> None:
        self._candidates, self._keep, self._clock = candidates, keep, clock
        self._program = program = candidates.program
        self._oracle = Oracle(program.terms, program.inner, clock)
        self._corner: tuple[float, Certificates | None] = -np.inf, None
        self._threshold, self._found, self._failures = -np.inf, Findings(), 0
        self._last: Point | None = None
        self._best: list[tuple[float, int, Point]] = []

    @cached_property
    def _rows(self) -> ParametricRows:
        return ParametricRows(self._program.inner)

    def sift(self, moves: Array, threshold: float) -> Generator[Findings, None, None]:
        """Examine a batch. It yields the findings so far wherever it can be paused, and the last are complete."""
        self._threshold, self._found, self._best, base = threshold, Findings(), [], np.zeros(0, int)
        if len(moves):
            changes, inside = self._candidates.changes(moves, base)
            left, whole = np.flatnonzero(inside), self._program.inner.integer is not None
            yield from self._sift_by_replies(moves, left, changes[left]) if whole else self._sift(moves, left, base)
        yield self._found

    def _sift(self, moves: Array, left: Array, base: Array) -> Generator[Findings, None, None]:
        """Settle the points ``left``, all of which hold the moves ``base``."""
        screened_at = tried_at = -np.inf
        while len(left):
            if not screened_at >= self._threshold > -np.inf and self._worth_a_base(len(left), base):
                # Screening under a poor threshold is slow and clears little, so a sample gets a chance to raise it.
                pilot, tried_at = tried_at < self._threshold, self._threshold
                left, screened = yield from self._screen(moves, left, base, pilot)
                screened_at = tried_at if screened == len(left) else screened_at
                chosen = np.zeros(len(left), bool)
                chosen[:_SUSPECTS] = chosen[: screened : max(screened // _SPREAD, 1)] = True
                yield from self._solve(moves, left[chosen])
            elif (nearer := self._nearer_base(moves[left], base)) is not None:
                chosen = (moves[left] == nearer[-1]).any(axis=1)
                yield from self._sift(moves, left[chosen], nearer)
            else:
                left = np.sort(left)  # neighbours share most of a basis
                chosen = np.arange(len(left)) < max(_SOLVES_PER_BASE, len(left) // 20)
                yield from self._solve(moves, left[chosen])
            left = left[~chosen]

    def _sift_by_replies(self, moves: Array, left: Array, changes: Sparse) -> Generator[Findings, None, None]:
        """For an integer follower, each y that is found clears the points at which it is feasible and cheap enough."""
        inner = self._program.inner
        corner = np.nan_to_num(self._program.terms.at(self._candidates.corner).t, posinf=0.0, neginf=0.0)
        bounds = np.full(len(left), np.inf)
        while len(left):
            chosen = int(bounds.argmax())
            yield from self._solve(moves, left[[chosen]])
            if (reply := self._last) is not None and reply.solved:
                body = inner.matrix(corner) @ reply.y + inner.shift @ corner
                rows, room = as_upper_limits(
                    inner.activity_map(reply.y), inner.row_lower - body, inner.row_upper - body
                )
                taken, broken = sparse.csr_array(changes @ rows.T), room < -FEASIBLE
                # A row that no change reaches stays as it is at the corner.
                taken.data = (taken.data > room[taken.indices] + FEASIBLE) - 1.0 * broken[taken.indices]
                costs = reply.weights @ corner + changes @ reply.weights
                bounds = np.where(taken.sum(axis=1) + broken.sum() == 0, np.minimum(bounds, costs), bounds)
            kept = (bounds > self._threshold) & (np.arange(len(left)) != chosen)
            self._found.cleared += len(left) - 1 - int(kept.sum())
            left, changes, bounds = left[kept], changes[kept], bounds[kept]

    def _screen(
        self, moves: Array, left: Array, base: Array, pilot: bool
    ) -> Generator[Findings, None, tuple[Array, int]]:
        """The points that are not cleared, the most suspect first, and how many of them were screened.

        A ``pilot`` stops after its first slice if that leaves too many.
        """
        if (certificates := self._certificates(base)) is None:
            return left, len(left)
        left = np.random.default_rng(0).permutation(left)
        excess, done, step = np.full(len(left), -1.0), 0, _FIRST_SLICE
        while done < len(left) and not (pilot and done == _FIRST_SLICE and (excess > 0).sum() > _POOR * done):
            part = slice(done, done + step)
            excess[part] = certificates.excess(self._candidates.changes(moves[left[part]], base)[0])
            self._found.cleared += int((excess[part] == 0).sum())
            done, step = done + step, min(4 * step, _LARGEST_SLICE)
            yield self._found
        order = np.argsort(-excess, kind="stable")
        return left[order[excess[order] != 0]], int((excess > 0).sum())

    def _nearer_base(self, moves: Array, base: Array) -> Array | None:
        """The base with the commonest other move added, if enough points hold that."""
        counts = np.bincount(moves.ravel(), minlength=self._candidates.none + 1)
        counts[base] = counts[-1] = 0
        nearer = np.append(base, counts.argmax())
        # Each base that has failed makes another less likely to pay.
        return nearer if self._worth_a_base(counts.max() / 2 ** min(self._failures, 20), nearer) else None

    def _worth_a_base(self, count: float, base: Array) -> bool:
        if not len(base) and self._corner[1] is not None and self._corner[0] == self._threshold:
            return True
        return (
            count > _SOLVES_PER_BASE
            and self._rows.fits
            and count > _SOLVES_PER_BASE + self._rows.outputs / _VECTORS_PER_SOLVE
        )

    def _certificates(self, base: Array) -> Certificates | None:
        if not len(base) and self._corner[0] == self._threshold:
            return self._corner[1]
        terms = self._program.terms.at(self._candidates.x(base))
        usable = terms.defined and np.isfinite(self._threshold)
        built = Certificates.around(self._rows, terms.t, self._threshold, self._clock) if usable else None
        self._failures = self._failures + 1 if built is None and usable and len(base) else 0
        if not len(base):
            self._corner = self._threshold, built
        return built

    def _solve(self, moves: Array, chosen: Array) -> Generator[Findings, None, None]:
        found = self._found
        for number in chosen.tolist():
            self._last = point = self._oracle.at(self._candidates.x(moves[number]))
            found.solved += 1
            found.states.add(point.state)
            if point.state is State.INFEASIBLE and found.infeasible_x is None:
                found.infeasible_x = point.x
            if point.value > self._threshold:
                self._rank(point, number)
            if not found.solved % 20:
                yield found
        yield found

    def _rank(self, point: Point, number: int) -> None:
        """Keep the best points. The threshold stays just below them, so that the order of the work breaks no tie."""
        tie = _TIE * point.size + 1e-300
        value = next((other for other, _, _ in self._best if abs(other - point.value) <= tie), point.value)
        self._best = sorted([*self._best, (value, number, point)], key=lambda kept: (-kept[0], kept[1]))[: self._keep]
        self._found.points = [(kept.value, kept.x) for _, _, kept in self._best]
        if len(self._best) == self._keep:
            value, _, last = self._best[-1]
            self._threshold = max(self._threshold, value - 2 * _TIE * last.size)


def sift_remotely(candidates: Candidates, keep: int, moves: Array, threshold: float, deadline: float) -> Findings:
    """A worker's task. The deadline is a time of day, because a task may wait in a queue."""
    sieve = Sieve(candidates, keep, Clock(max(deadline - time.time(), 0.0)))
    return deque(sieve.sift(moves, threshold), maxlen=1)[0]
