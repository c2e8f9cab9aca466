"""Cover the points of a batch by an integer follower's replies.

A y bounds Phi by its cost at every x that leaves it feasible, wherever it was found. So one that is found after more
moves than X allows, and is still cheap, clears every point among those moves at once, as in group testing.
"""

import numpy as np

from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, scaled
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.screening.candidates import Candidates

#: A group is chosen to cover the most of so many points.
_SAMPLE = 3000
#: The moves by which groups grow after one that cleared its point, and shrink after one that did not.
_GROWTH, _SHRINKAGE = 0.4, 1.0


class Cover:
    """The points that are left, each with the least bound on its value that is known."""

    def __init__(self, candidates: Candidates, moves: Array, left: Array, changes: Sparse) -> None:
        self._candidates, self._changes, program = candidates, changes, candidates.program
        #: The points' numbers in the batch, their bounds, and which have had a try of their own.
        self.left, self.bounds, self.tried = left, np.full(len(left), np.inf), np.zeros(len(left), bool)
        self._moves = np.ascontiguousarray(moves[left].T)
        self._corner = np.nan_to_num(program.terms.at(candidates.corner).t, posinf=0.0, neginf=0.0)
        inner, self._entered = program.inner, np.flatnonzero(program.inner.entered)
        self._sides = inner.row_lower[self._entered], inner.row_upper[self._entered]
        self._at_corner, self._limits = as_upper_limits(inner.matrix(self._corner).tocsr()[self._entered], *self._sides)
        self._limits -= as_upper_limits(inner.shift[self._entered], *self._sides)[0] @ self._corner
        self._takes: tuple[Sparse, Sparse, Array] | None = None
        self._extra, self._tests, self._passes = 0.0, np.full(candidates.none + 1, 2.0), np.ones(candidates.none + 1)

    def add(self, y: Array) -> None:
        """Lower the bound of each point at which y meets the rows that x enters. It must meet the others."""
        inner, room = self._candidates.program.inner, self._limits - self._at_corner @ y + FEASIBLE
        if self._takes is None or len(inner.varying):
            self._takes = self._takes_from_rows(y)
        by_term, by_move, relief = self._takes
        # Most points hold a move that takes more from some row than all others could give back.
        harmless = np.ones(self._candidates.none + 1, bool)
        harmless[by_move.col[by_move.data > (room + relief)[by_move.row]]] = False
        near = np.flatnonzero(harmless[self._moves[0]])
        for moves in self._moves[1:]:
            near = near[harmless[moves[near]]]
        changes, broken = self._changes[self.left[near]], room < 0
        # A row that no change reaches stays as it is at the corner.
        taken = changes @ by_term
        turned = (taken.data > room[taken.indices]) - 1.0 * broken[taken.indices]
        owner = np.repeat(np.arange(len(near)), np.diff(taken.indptr))
        feasible = np.bincount(owner, turned, len(near)) + broken.sum() == 0
        weights = inner.offset + y @ inner.cost
        costs = np.where(feasible, weights @ self._corner + changes @ weights, np.inf)
        self.bounds[near] = np.minimum(self.bounds[near], costs)

    def _takes_from_rows(self, y: Array) -> tuple[Sparse, Sparse, Array]:
        """What each term and each move takes from the rows, and the most that the moves can give each row."""
        candidates, program = self._candidates, self._candidates.program
        rows = as_upper_limits(program.inner.activity_map(y)[self._entered], *self._sides)[0]
        by_move = scaled(rows[:, 1 + candidates.variable], columns=candidates.step).tocoo()
        relief = np.bincount(by_move.row, np.maximum(-by_move.data, 0), rows.shape[0])
        return rows.T.tocsr(), by_move, relief if program.linear else relief + np.inf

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
            outside[group] = outside[-1] = False
            missing = outside[others]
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
        size = len(group) - len(self._moves)
        self.tried[chosen] = not size
        self._extra = min(self._extra + _GROWTH, size + 1) if cleared else max(self._extra - _SHRINKAGE, 0.0)
