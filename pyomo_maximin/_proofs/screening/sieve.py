"""Find the points of a batch that pass a threshold: screen them, screen the rest around a nearer base, then solve."""

import itertools
from collections.abc import Generator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._proofs.integer.clearing import Clearing
from pyomo_maximin._proofs.screening.bands import with_bands_as_equations
from pyomo_maximin._proofs.screening.candidates import Candidates
from pyomo_maximin._proofs.screening.certificates import Certificates
from pyomo_maximin._proofs.screening.cover import Cover
from pyomo_maximin._proofs.screening.rows import ParametricRows
from pyomo_maximin._run.clock import Clock

#: A new base costs about as much as so many solves, and one for every so many of its steps, two for each point.
_SOLVES_PER_BASE, _VECTORS_PER_SOLVE = 40, 12
#: Of the points that a screen leaves, the most suspect and some spread evenly are solved first: they may
#: raise the threshold. Fewer are spread once all have been screened, since the suspects are then better.
_SUSPECTS, _SPREAD = 8, 16
#: The points that are screened between two pauses, and the most last moves among them times the LP's size.
_FIRST_SLICE, _LARGEST_SLICE, _SLICE_WORK = 300, 8000, 5e6
#: A threshold is poor if screening would leave more than this share and so many points, or else most of them.
_POOR, _MANY = 0.02, 1000
#: For an integer follower, so many points that LPs have not cleared are worth a MILP at the worst of them.
_PATIENCE = 8
#: Values this close, relative to their terms, are tied.
_TIE = 10 * ROUNDING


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
    #: An upper bound on every point that was discarded. The threshold includes a gap, so this may exceed the incumbent.
    bound: float = -np.inf

    def discard(self, bound: float, cleared: int = 0) -> None:
        """Record that points of at most this value are left out, of which ``cleared`` were not solved."""
        self.bound = max(self.bound, bound)
        self.cleared += cleared


class Sieve:
    """Examines batches of one problem, keeping the oracle and the certificates at the corner between them."""

    def __init__(self, candidates: Candidates, keep: int, clock: Clock) -> None:
        self._candidates, self._keep, self._clock = candidates, keep, clock
        self._program = program = candidates.program
        self._oracle = Oracle(program.terms, program.inner, clock)
        self._corner: tuple[float, Certificates | None] = -np.inf, None
        self._threshold, self._found, self._failures = -np.inf, Findings(), 0
        self._patience = _PATIENCE
        self._best: list[tuple[float, int, Point]] = []

    @cached_property
    def _rows(self) -> ParametricRows:
        return ParametricRows(with_bands_as_equations(self._program))

    @cached_property
    def _clearing(self) -> Clearing:
        return Clearing(self._program, self._clock)

    def sift(self, moves: Array, threshold: float) -> Generator[Findings, None, None]:
        """Examine a batch. It yields the findings so far wherever it can be paused, and the last are complete."""
        self._threshold, self._found, self._best, base = threshold, Findings(), [], np.zeros(0, int)
        if len(moves):
            changes, inside = self._candidates.changes(moves, base)
            if self._program.inner.integer is None:
                yield from self._sift(moves, np.flatnonzero(inside), base)
            else:
                yield from self._sift_by_replies(moves, Cover(self._candidates, moves, np.flatnonzero(inside), changes))
        yield self._found

    def raise_threshold(self, threshold: float) -> None:
        """Take a better value that was found elsewhere during a pause."""
        self._threshold = max(self._threshold, threshold)

    def _sift(self, moves: Array, left: Array, base: Array) -> Generator[Findings, None, None]:
        """Settle the points ``left``, all of which hold the moves ``base``."""
        screened_at = tried_at = -np.inf
        while len(left):
            if not screened_at >= self._threshold > -np.inf and self._worth_a_base(len(left), base):
                # Screening under a poor threshold is slow and clears little, so a sample gets a chance to raise it.
                pilot, tried_at = tried_at < self._threshold, self._threshold
                left, screened = yield from self._screen(moves, left, base, pilot)
                screened_at = tried_at if screened == len(left) else screened_at
                chosen, spread = np.zeros(len(left), bool), _SPREAD // 4 + 1 if screened == len(left) else _SPREAD
                chosen[:_SUSPECTS] = chosen[: screened : max(screened // spread, 1)] = True
                yield from self._solve(moves, left[chosen])
            elif (nearer := self._nearer_base(moves[left], base)) is not None:
                chosen = (moves[left] == nearer[-1]).any(axis=1)
                yield from self._sift(moves, left[chosen], nearer)
            else:
                left = np.sort(left)  # neighbours share most of a basis
                chosen = np.arange(len(left)) < max(_SOLVES_PER_BASE, len(left) // 20)
                yield from self._solve(moves, left[chosen])
            left = left[~chosen]

    def _sift_by_replies(self, moves: Array, cover: Cover) -> Generator[Findings, None, None]:
        """For an integer follower, bound every point by a cheap y from an LP. Only the highest bounds get a MILP.

        A MILP comes early too, after a number of failed LPs. That number grows while it leaves the threshold alone.
        """
        failures = 0
        while len(cover.left):
            if self._threshold == -np.inf or cover.tried.all() or (failures >= self._patience and cover.tried.any()):
                before, failures = self._threshold, 0
                self._settle_highest(moves, cover)
                self._patience = _PATIENCE if self._threshold > before else 2 * min(self._patience, len(moves))
            else:
                failures += not self._try_next(cover)
            kept = cover.bounds > self._threshold
            if len(self._best) == self._keep:  # a point that can at most tie with an earlier one is not needed
                value, number, last = self._best[-1]
                kept &= (cover.bounds > value + _TIE * last.size) | (cover.left < number)
            self._found.discard(cover.bounds[~kept].max(initial=-np.inf), cleared=int((~kept).sum()))
            cover.keep(kept)
            yield self._found

    def _settle_highest(self, moves: Array, cover: Cover) -> None:
        chosen = int(np.where(cover.tried, cover.bounds, -np.inf).argmax())
        number = int(cover.left[chosen])
        reply = self._clearing.at(self._candidates.x(moves[number]), self._threshold)
        if reply.solved and reply.value <= self._threshold:
            self._found.discard(reply.value, cleared=1)
        else:
            self._take(reply, number)
        cover.keep(cover.left != number)
        if reply.solved:
            cover.add(reply.y)

    def _try_next(self, cover: Cover) -> bool:
        """Solve one LP for the first untried point, or for a group that holds it. False if its own LP has failed."""
        chosen = int(cover.tried.argmin())
        group = cover.group(chosen)
        if (reply := self._clearing.by_lps(self._candidates.x(group), self._threshold, tries=1)) is not None:
            cover.add(reply.y)
        cover.note(chosen, group, cleared := bool(cover.bounds[chosen] <= self._threshold))
        return cleared or not cover.tried[chosen]

    def _screen(
        self, moves: Array, left: Array, base: Array, pilot: bool
    ) -> Generator[Findings, None, tuple[Array, int]]:
        """The points that are not cleared, the most suspect first, and how many of them were screened.

        A ``pilot`` stops after its first slice if that leaves too many.
        """
        if (certificates := self._certificates(base)) is None:
            return left, len(left)
        threshold = self._threshold  # that of the certificates: it may rise during a pause
        left, ends = self._in_slices(moves, left)
        excess = np.full(len(left), -1.0)
        for start, stop in itertools.pairwise([0, *ends]):
            part = excess[start:stop] = certificates.excess(self._candidates.changes(moves[left[start:stop]], base)[0])
            if cleared := int((part == 0).sum()):
                self._found.discard(threshold, cleared)
            yield self._found
            if pilot and not start and (part > 0).mean() > np.clip(_MANY / len(left), _POOR, 0.5):
                break
        order = np.argsort(-excess, kind="stable")
        return left[order[excess[order] != 0]], int((excess > 0).sum())

    def _in_slices(self, moves: Array, left: Array) -> tuple[Array, list[int]]:
        """The points in the order of their screening, and where each slice ends.

        The first is a random sample. Then points with the same last move come together, since they share its steps.
        """
        sample, rest = np.split(np.random.default_rng(0).permutation(left), [_FIRST_SLICE])
        last = np.where(moves[rest] == self._candidates.none, -1, moves[rest]).max(axis=1)
        order = np.argsort(last, kind="stable")
        starts = np.flatnonzero(np.diff(last[order], prepend=-2))[:: int(_SLICE_WORK / self._program.inner.size) + 1]
        starts = np.union1d(starts, np.arange(0, len(rest), _LARGEST_SLICE))
        return np.append(sample, rest[order]), [*(len(sample) + starts).tolist(), len(left)]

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
        return count > _SOLVES_PER_BASE + 2 * count / _VECTORS_PER_SOLVE and self._rows.fits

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
            self._take(self._oracle.at(self._candidates.x(moves[number])), number)
            if not found.solved % 20:
                yield found
        yield found

    def _take(self, point: Point, number: int) -> None:
        """Record the follower's outcome at a point. Its y must be optimal if its value is above the threshold."""
        found = self._found
        found.solved += 1
        found.states.add(point.state)
        if point.state is State.INFEASIBLE and found.infeasible_x is None:
            found.infeasible_x = point.x
        if point.value > self._threshold:
            self._rank(point, number)
        else:
            found.discard(point.value)

    def _rank(self, point: Point, number: int) -> None:
        """Keep the best points. The threshold stays just below them, so that the order of the work breaks no tie."""
        tie = _TIE * point.size + 1e-300
        value = next((other for other, _, _ in self._best if abs(other - point.value) <= tie), point.value)
        self._best = sorted([*self._best, (value, number, point)], key=lambda kept: (-kept[0], kept[1]))[: self._keep]
        self._found.points = [(kept.value, kept.x) for _, _, kept in self._best]
        if len(self._best) == self._keep:
            value, _, last = self._best[-1]
            self._threshold = max(self._threshold, value - 2 * _TIE * last.size)
