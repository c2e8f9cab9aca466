"""Examine a batch of points against an integer follower, by covering them with its replies.

A y bounds Phi by its cost at every x that leaves it feasible, wherever it was found. So one that is found after more
moves than X allows, and is still cheap, clears every point among those moves at once, as in group testing. Such y come
from LPs in which the integers are held. Only the points with the highest bounds get a MILP.
"""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, entry_rows, scaled
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.integer.clearing import Clearing
from pyomo_maximin._proofs.screening.batch import BatchSearch, Progress
from pyomo_maximin._proofs.screening.candidates import Candidates
from pyomo_maximin._run.clock import Clock

#: A group is chosen to cover the most of so many points.
_SAMPLE = 3000
#: The moves by which groups grow after one that cleared its point, and shrink after one that did not.
_GROWTH, _SHRINKAGE = 0.4, 1.0
#: So many points that LPs have not cleared are worth a MILP at the worst of them.
_PATIENCE = 8


class CoverSearch(BatchSearch):
    """Tries an LP for each point that no known y clears, and a MILP once all have been tried.

    A MILP comes early too, after a number of failed LPs. That number grows while the MILPs leave the threshold alone.
    """

    def __init__(self, candidates: Candidates, keep: int, clock: Clock) -> None:
        super().__init__(candidates, keep)
        self._clearing = Clearing(candidates.program, clock)
        self._patience = _PATIENCE

    def _settle(self, moves: Array, numbers: Array, changes: Sparse) -> Progress:
        cover, failures = Cover(self._candidates, moves, numbers, changes), 0
        while len(cover.left):
            threshold = self._threshold
            if threshold == -np.inf or cover.tried.all() or (failures >= self._patience and cover.tried.any()):
                self._settle_highest(moves, cover)
                self._patience = _PATIENCE if self._threshold > threshold else 2 * min(self._patience, len(moves))
                failures = 0
            elif not self._try_next(cover):
                failures += 1
            kept = self._may_rank(cover.bounds, cover.left)
            self._found.discard(cover.bounds[~kept].max(initial=-np.inf), cleared=int((~kept).sum()))
            cover.keep(kept)
            yield self._found

    def _settle_highest(self, moves: Array, cover: "Cover") -> None:
        """Clear or solve the tried point with the highest bound, by a MILP if need be."""
        number = int(cover.left[np.where(cover.tried, cover.bounds, -np.inf).argmax()])
        reply = self._clearing.at(self._candidates.x(moves[number]), self._threshold)
        if reply.solved and reply.value <= self._threshold:
            self._found.discard(reply.value, cleared=1)
        else:
            self._take(reply, number)
        cover.keep(cover.left != number)
        if reply.solved:
            cover.add(reply.y)

    def _try_next(self, cover: "Cover") -> bool:
        """Solve one LP for the first untried point, or for a group that holds it. False if its own LP has failed."""
        chosen = int(cover.tried.argmin())
        group = cover.group(chosen)
        if (reply := self._clearing.by_lps(self._candidates.x(group), self._threshold, tries=1)) is not None:
            cover.add(reply.y)
        cleared = bool(cover.bounds[chosen] <= self._threshold)
        cover.note(chosen, group, cleared)
        return cleared or not cover.tried[chosen]


class _RowUse(NamedTuple):
    """What x takes from the room of the rows that it enters, while y stays still."""

    #: A CSR matrix of terms by rows, and a COO matrix of rows by moves, which holds only what is linear in x.
    by_term: Sparse
    by_move: Sparse
    #: The most room that all the moves together can give each row. It is infinite if there are nonlinear terms.
    relief: Array


class Cover:
    """The points that are left, each with the least bound on its value that is known."""

    def __init__(self, candidates: Candidates, moves: Array, left: Array, changes: Sparse) -> None:
        self._candidates, self._changes = candidates, changes
        #: The points' numbers in the batch, their bounds, and which have had an LP of their own.
        self.left = left
        self.bounds = np.full(len(left), np.inf)
        self.tried = np.zeros(len(left), bool)
        #: Their moves, with a column for each point.
        self._moves = np.ascontiguousarray(moves[left].T)

        # At the corner, the rows that x enters read  matrix @ y <= limits.
        inner, terms = candidates.program.inner, candidates.program.terms
        self._corner = np.nan_to_num(terms.at(candidates.corner).t, posinf=0.0, neginf=0.0)
        self._entered = np.flatnonzero(inner.entered)
        self._sides = inner.row_lower[self._entered], inner.row_upper[self._entered]
        self._matrix, limits = as_upper_limits(inner.matrix(self._corner).tocsr()[self._entered], *self._sides)
        self._limits = limits - as_upper_limits(inner.shift[self._entered], *self._sides)[0] @ self._corner
        self._use: _RowUse | None = None

        #: The moves that a group has beyond its point's, and how many of each move's groups were tried and cleared.
        self._extra = 0.0
        self._tests, self._passes = np.full(candidates.none + 1, 2.0), np.ones(candidates.none + 1)

    def add(self, y: Array) -> None:
        """Lower the bound of each point at which y meets the rows that x enters. It must meet the other rows."""
        inner = self._candidates.program.inner
        if self._use is None or len(inner.varying):
            self._use = self._row_use(y)
        room = self._limits - self._matrix @ y + FEASIBLE
        near = self._without_fatal_moves(self._use, room)
        changes = self._changes[self.left[near]]
        weights = inner.offset + y @ inner.cost
        feasible = _within(changes @ self._use.by_term, room)
        costs = np.where(feasible, weights @ self._corner + changes @ weights, np.inf)
        self.bounds[near] = np.minimum(self.bounds[near], costs)

    def _row_use(self, y: Array) -> _RowUse:
        candidates, program = self._candidates, self._candidates.program
        rows = as_upper_limits(program.inner.activity_map(y)[self._entered], *self._sides)[0]
        by_move = scaled(rows[:, 1 + candidates.variable], columns=candidates.step).tocoo()
        relief = np.bincount(by_move.row, np.maximum(-by_move.data, 0), rows.shape[0])
        return _RowUse(rows.T.tocsr(), by_move, relief if program.linear else relief + np.inf)

    def _without_fatal_moves(self, use: _RowUse, room: Array) -> Array:
        """The places of the few points in which no one move takes more from a row than all others could give back."""
        harmless = np.ones(self._candidates.none + 1, bool)
        harmless[use.by_move.col[use.by_move.data > (room + use.relief)[use.by_move.row]]] = False
        near = np.flatnonzero(harmless[self._moves[0]])
        for moves in self._moves[1:]:
            near = near[harmless[moves[near]]]
        return near

    def keep(self, kept: Array) -> None:
        """Forget the other points."""
        if not kept.all():
            self.left, self.bounds, self.tried = self.left[kept], self.bounds[kept], self.tried[kept]
            self._moves = self._moves.compress(kept, axis=1)

    def group(self, chosen: int) -> Array:
        """This point's moves and some more, each of which completes many untried points and has done little harm."""
        candidates, group = self._candidates, self._moves[:, chosen]
        others = self._moves[:, np.flatnonzero(~self.tried)[:_SAMPLE]]
        for _ in range(int(self._extra)):
            outside = np.ones(candidates.none + 1, bool)
            outside[group] = outside[candidates.none] = False
            missing = outside[others]
            # For each move, the points of which it is the only move outside the group.
            completed = np.bincount(others[missing & (missing.sum(axis=0) == 1)], minlength=len(outside))
            taken = np.isin(candidates.variable, candidates.variable[group[group != candidates.none]])
            worth = completed * ~taken * (self._passes / self._tests) ** 2
            if not worth.any():
                break
            group = np.append(group, worth.argmax())
        return group

    def note(self, chosen: int, group: Array, cleared: bool) -> None:
        """Learn whether a group cleared its point."""
        self._tests[group] += 1
        self._passes[group] += cleared
        extra = len(group) - len(self._moves)
        self.tried[chosen] = extra == 0
        self._extra = min(self._extra + _GROWTH, extra + 1) if cleared else max(self._extra - _SHRINKAGE, 0.0)


def _within(taken: Sparse, room: Array) -> Array:
    """For each row of a CSR matrix, whether  taken <= room  in every column, those without an entry included."""
    broken_at_zero = room < 0
    turned = 1.0 * (taken.data > room[taken.indices]) - broken_at_zero[taken.indices]
    return np.bincount(entry_rows(taken), turned, taken.shape[0]) + broken_at_zero.sum() == 0
