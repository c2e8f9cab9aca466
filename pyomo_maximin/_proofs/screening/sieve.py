"""Examine a batch of points of an LP game, by clearing most of them with certificates and solving the rest.

1. Screen the points around a base, at first the corner. Solve the most suspect of those left, and a sample.
2. If that has raised the threshold, screen again.
3. If many of the points that are left share a move, add it to the base, and settle those points in the same way.
4. Solve the others.
"""

import itertools
from collections.abc import Generator
from functools import cached_property

import numpy as np

from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._proofs.screening.bands import with_bands_as_equations
from pyomo_maximin._proofs.screening.batch import BatchSearch, Findings, Progress
from pyomo_maximin._proofs.screening.candidates import Candidates
from pyomo_maximin._proofs.screening.certificates import Certificates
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
#: The solves between two pauses, and the least share of the points left that is solved before the next screen.
_SOLVES_PER_PAUSE, _SOLVED_SHARE = 20, 0.05


class Sieve(BatchSearch):
    """Keeps its oracle, and the certificates at the corner, from one batch to the next."""

    def __init__(self, candidates: Candidates, keep: int, clock: Clock) -> None:
        super().__init__(candidates, keep)
        self._program, self._clock = candidates.program, clock
        self._oracle = Oracle(self._program.terms, self._program.inner, clock)
        #: The certificates at the corner, and the threshold for which they were sought.
        self._at_corner: Certificates | None = None
        self._corner_threshold = -np.inf
        #: The bases in a row that have had no certificates.
        self._failures = 0

    @cached_property
    def _rows(self) -> ParametricRows:
        return ParametricRows(with_bands_as_equations(self._program))

    def _settle(self, moves: Array, numbers: Array, changes: Sparse) -> Progress:
        return self._settle_around(np.zeros(0, int), moves, numbers)

    def _settle_around(self, base: Array, moves: Array, left: Array) -> Progress:
        """Settle the points numbered ``left``, all of which hold the moves ``base``."""
        # The thresholds of the last screen that took in every point, and of the last that was begun.
        screened_at = tried_at = -np.inf
        while len(left):
            is_due = self._threshold > screened_at or self._threshold == -np.inf  # then only the sample is solved
            if is_due and self._worth_a_base(len(left), base):
                # Screening under a poor threshold is slow and clears little, so a sample gets a chance to raise it.
                is_pilot = tried_at < self._threshold
                tried_at = self._threshold
                left, screened = yield from self._screen(moves, left, base, is_pilot)
                if screened == len(left):
                    screened_at = tried_at
                chosen = _suspects(len(left), screened)
                yield from self._solve(moves, left[chosen])
            elif (nearer := self._nearer_base(moves[left], base)) is not None:
                chosen = (moves[left] == nearer[-1]).any(axis=1)
                yield from self._settle_around(nearer, moves, left[chosen])
            else:
                left = np.sort(left)  # neighbours share most of a basis
                chosen = np.arange(len(left)) < max(_SOLVES_PER_BASE, int(_SOLVED_SHARE * len(left)))
                yield from self._solve(moves, left[chosen])
            left = left[~chosen]

    def _screen(
        self, moves: Array, left: Array, base: Array, is_pilot: bool
    ) -> Generator[Findings, None, tuple[Array, int]]:
        """Returns the points that are not cleared, the most suspect first, and how many of them were screened.

        A pilot stops after its first slice if that leaves too many. The points that it has not screened come last.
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
            if is_pilot and start == 0 and (part > 0).mean() > np.clip(_MANY / len(left), _POOR, 0.5):
                break
        order = np.argsort(-excess, kind="stable")
        return left[order[excess[order] != 0]], int((excess > 0).sum())

    def _in_slices(self, moves: Array, left: Array) -> tuple[Array, list[int]]:
        """The points in the order of their screening, and where each slice ends.

        The first is a random sample. Then points with the same last move come together, since they share its steps.
        """
        sample, rest = np.split(np.random.default_rng(0).permutation(left), [_FIRST_SLICE])
        last_move = np.where(moves[rest] == self._candidates.none, -1, moves[rest]).max(axis=1)
        order = np.argsort(last_move, kind="stable")
        run_starts = np.flatnonzero(np.diff(last_move[order], prepend=-2))
        runs_per_slice = int(_SLICE_WORK / self._program.inner.size) + 1
        starts = np.union1d(run_starts[::runs_per_slice], np.arange(0, len(rest), _LARGEST_SLICE))
        return np.append(sample, rest[order]), [*(len(sample) + starts).tolist(), len(left)]

    def _nearer_base(self, moves: Array, base: Array) -> Array | None:
        """The base with the commonest other move added, if enough points hold that move."""
        counts = np.bincount(moves.ravel(), minlength=self._candidates.none + 1)
        counts[base] = counts[self._candidates.none] = 0
        nearer = np.append(base, counts.argmax())
        # Each base that has failed makes another less likely to pay.
        return nearer if self._worth_a_base(counts.max() * 0.5**self._failures, nearer) else None

    def _worth_a_base(self, count: float, base: Array) -> bool:
        """Whether certificates around this base would take less time than solving so many points."""
        if not len(base) and self._at_corner is not None and self._corner_threshold == self._threshold:
            return True
        return count > _SOLVES_PER_BASE + 2 * count / _VECTORS_PER_SOLVE

    def _certificates(self, base: Array) -> Certificates | None:
        """The certificates around a base for the present threshold, if there are any."""
        if not len(base) and self._corner_threshold == self._threshold:
            return self._at_corner
        terms = self._program.terms.at(self._candidates.x(base))
        usable = terms.defined and np.isfinite(self._threshold)
        built = Certificates.around(self._rows, terms.t, self._threshold, self._clock) if usable else None
        self._failures = self._failures + 1 if built is None and usable and len(base) else 0
        if not len(base):
            self._at_corner, self._corner_threshold = built, self._threshold
        return built

    def _solve(self, moves: Array, numbers: Array) -> Progress:
        for number in numbers.tolist():
            self._take(self._oracle.at(self._candidates.x(moves[number])), number)
            if self._found.solved % _SOLVES_PER_PAUSE == 0:
                yield self._found
        yield self._found


def _suspects(count: int, screened: int) -> Array:
    """Which of so many points to solve after a screen: the first few, and a spread of the ``screened`` that lead."""
    spread = _SPREAD // 4 + 1 if screened == count else _SPREAD
    chosen = np.zeros(count, bool)
    chosen[:_SUSPECTS] = chosen[: screened : max(screened // spread, 1)] = True
    return chosen
