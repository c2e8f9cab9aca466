"""The points of an integer X, each as the few moves that lead to it from a corner of the box."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._local.geometry.starts import tight_box
from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, row_peaks
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import FEASIBLE

#: The most entries of any array that the enumeration holds.
_BLOCK = 2_000_000
#: X is not enumerated with more moves than this, nor if a point may need more of them than the next.
_MOST_MOVES, _DEEPEST = 100_000, 200
#: The nodes of each level from which the size of the next is estimated.
_SAMPLE = 200


class Candidates:
    """A move sets one variable to one value. A batch of points is an array of moves, padded with `none`.

    The corner is the one that the tightest rows pull toward, so that under a budget every point has few moves.
    """

    def __init__(self, program: Program, lower: Array, upper: Array) -> None:
        self.program, outer = program, program.outer
        matrix, low, high = outer.linear_rows()
        rows, sides = as_upper_limits(matrix, low, high)
        least, most = image(rows, (lower, upper))
        binding = most > sides
        rows, sides, least, most = rows[binding], sides[binding], least[binding], most[binding]
        tightness = (most - sides) / np.maximum(most - least, 1e-300)
        from_above = (tightness * np.diff(rows.indptr)) @ rows.sign() < 0
        self.corner = np.where(from_above, upper, lower)
        counts = (upper - lower).astype(int)
        #: Each move's variable, and its change to that variable. The last is `none`.
        self.variable = np.append(np.repeat(np.arange(len(counts)), counts), 0)
        self.none = len(self.variable) - 1
        ends, owner = np.cumsum(counts), self.variable[:-1]
        self.step = np.append((np.arange(self.none) - (ends - counts)[owner] + 1) * (1.0 - 2 * from_above[owner]), 0.0)
        self._after = ends[owner]

        # The longest rows prune the tree. All are tested again on the finished points, unless these are all.
        chosen = np.argsort(-np.diff(rows.indptr), kind="stable")[: max(_BLOCK // (8 * self.none + 8), 1)]
        self._pruned_exactly = len(chosen) == rows.shape[0] and len(low) == len(outer.row_lower)
        rows, sides = rows[chosen].toarray(), sides[chosen]
        size = np.abs(sides) + 0.01 * np.abs(rows).max(axis=1, initial=0.0)
        #: What each move takes from each row, and the room that the rows have at the corner.
        self.use = rows[:, owner].T * self.step[:-1, None]
        self.room = sides - rows @ self.corner + FEASIBLE * size
        relief = np.zeros((self.none + 1, len(sides)))
        last = ends[counts > 0] - 1
        relief[last] = np.minimum(self.use[last], 0)
        #: The least that the moves from each one on can take together.
        self.relief = np.cumsum(relief[::-1], axis=0)[::-1]
        self._need = self.use + self.relief[self._after]
        self._least_need = np.minimum.accumulate(np.vstack([np.full(len(sides), np.inf), self._need[::-1]]))[::-1]

    @cached_property
    def count(self) -> float:
        """The nodes of the tree, exactly if it is small, and otherwise estimated by sampling (Knuth, 1975)."""
        random, total, weight = np.random.default_rng(0), 1.0, 1.0
        starts, room = np.zeros(1, int), self.room[None]
        sample = int(np.clip(_BLOCK // max(self.use.size, self.none, 1), 1, _SAMPLE))
        for _ in range(_DEEPEST):
            parent, move = self._children(starts, room)
            total += weight * len(move)
            if not len(move) or total > 1e15:
                return total if not len(move) else np.inf
            kept = random.choice(len(move), sample, replace=False) if len(move) > sample else np.arange(len(move))
            weight *= len(move) / len(kept)
            starts, room = self._after[move[kept]], room[parent[kept]] - self.use[move[kept]]
        return np.inf

    def batches(self, size: int) -> Iterator[tuple[Array, int]]:
        """Every point that meets the linear rows, in batches of about this size, each with the nodes that it took."""
        held: list[Array] = []
        nodes = 0
        for moves, visited in self._subtrees(np.zeros((1, 0), np.int32), np.zeros(1, int), self.room[None], size):
            held.append(moves)
            nodes += visited
            if nodes >= size:
                yield self._stacked(held), nodes
                held, nodes = [], 0
        if held:
            yield self._stacked(held), nodes

    def x(self, moves: Array) -> Array:
        """The point that one row of moves leads to."""
        return self.corner + np.bincount(self.variable[moves], self.step[moves], len(self.corner))

    def contains(self, x: Array) -> bool:
        """Whether a point of the box lies in X."""
        return bool(self._inside(self.program.terms.at(x).t[None])[0])

    def changes(self, moves: Array, base: Array) -> tuple[Sparse, Array]:
        """How t differs from its value after the moves ``base``, as a CSR row for each point, and which lie in X.

        Every point must hold those moves.
        """
        terms, outer = self.program.terms, self.program.outer
        own = np.where(np.isin(moves, base), self.none, moves) if len(base) else moves
        starts = np.arange(len(moves) + 1) * moves.shape[1]
        steps = sparse.csr_array(
            (self.step[own].ravel(), self.variable[own].ravel() + 1, starts), (len(moves), terms.n + 1)
        )
        steps.eliminate_zeros()
        if self.program.linear and self._pruned_exactly:
            return steps, np.ones(len(moves), bool)
        x = self.x(base)
        centre, parts, inside = np.nan_to_num(terms.at(x).t, posinf=0.0, neginf=0.0), [], []
        for first in range(0, len(moves), height := max(_BLOCK // (terms.size + len(outer.row_lower)), 1)):
            t = terms.at_many(x + steps[first : first + height, 1:].toarray())
            inside.append(self._inside(t))
            t[~inside[-1]] = centre
            parts.append(sparse.csr_array(t - centre))
        return sparse.vstack(parts, format="csr"), np.concatenate(inside)

    def _inside(self, t: Array) -> Array:
        """For each row of t, whether it is defined and meets X's rows, relative to their terms."""
        outer, defined = self.program.outer, np.asarray(np.isfinite(t).all(axis=1))
        t = np.where(defined[:, None], t, 0.0)
        body, size = t @ outer.rows.T, np.abs(t) @ abs(outer.rows).T + 0.01 * row_peaks(outer.rows)
        met = np.maximum(outer.row_lower - body, body - outer.row_upper) <= FEASIBLE * size
        return defined & met.all(axis=1)

    def _children(self, starts: Array, room: Array) -> tuple[Array, Array]:
        """The pairs of a node and a later move after which the rows can still be met."""
        first = int(starts.min(initial=self.none))
        allowed = np.arange(first, self.none) >= starts[:, None]
        for row in range(room.shape[1]):
            allowed &= self._need[first:, row] <= room[:, row, None]
        parent, move = np.nonzero(allowed)
        return parent, move + first

    def _subtrees(self, moves: Array, starts: Array, room: Array, size: int) -> Iterator[tuple[Array, int]]:
        yield moves[(room >= 0).all(axis=1)], len(moves)
        open_nodes = np.flatnonzero((starts < self.none) & (self._least_need[starts] <= room).all(axis=1))
        height = max(min(size, _BLOCK // (room.shape[1] + moves.shape[1] + 1)) // max(self.none, 1), 1)
        for first in range(0, len(open_nodes), height):
            block = open_nodes[first : first + height]
            parent, move = self._children(starts[block], room[block])
            longer = np.column_stack([moves[block[parent]], move.astype(np.int32)])
            yield from self._subtrees(longer, self._after[move], room[block[parent]] - self.use[move], size)

    def _stacked(self, parts: list[Array]) -> Array:
        width = max(1, *(part.shape[1] for part in parts))
        return np.vstack(
            [np.pad(part, ((0, 0), (0, width - part.shape[1])), constant_values=self.none) for part in parts]
        )


def candidates_of(keeper: Keeper) -> Candidates | None:
    """The points of the keeper's X, if every free x of the outer player's own is a bounded integer."""
    program = keeper.evaluator.decisions
    outer = program.outer
    if (outer.free & ~outer.integer).any() or not outer.free.any():
        return None
    lower, upper = tight_box(program, keeper.run.clock)
    return (
        Candidates(program, lower, upper) if (lower <= upper).all() and (upper - lower).sum() <= _MOST_MOVES else None
    )
