"""List the points of an integer X, each as the few moves that lead to it from a corner of the box.

A *move* sets one variable to one value other than the corner's. Moves are numbered by variable, and each point is
one increasing sequence of them, so the points form a tree. With X's linear rows written as  rows @ x <= sides,

    use[m]    = what move m adds to each row,
    room      = sides - rows @ corner,
    relief[m] = the sum, over the variables with a move from m on, of the most that one of its moves takes off each row.

A point meets the rows if its moves use no more than the room. So a node with room r left has a child for move m only
if  use[m] + relief[the first move of the next variable] <= r.  Relief is never positive.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._local.geometry.starts import tight_box
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, as_upper_limits, row_peaks
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import FEASIBLE

#: The most entries of any array that the enumeration holds.
_BLOCK = 2_000_000
#: X is not enumerated with more moves than this.
_MOST_MOVES = 100_000
#: A tree that is deeper than this, or has more nodes than the next, counts as infinite.
_DEEPEST, MOST_COUNTED = 200, 1e15
#: The nodes of each level from which the size of the next is estimated.
_SAMPLE = 200
#: A row's tolerance is relative to its terms, and to this share of its largest entry in case they are 0.
_PEAK_SHARE = 0.01


class Candidates:
    """The points of X within a whole box. A batch of points is an array with a row of moves for each.

    The rows of a batch are padded with `none`, a last move that changes nothing.
    """

    def __init__(self, program: Program, lower: Array, upper: Array) -> None:
        self.program = program
        matrix, row_lower, row_upper = program.outer.linear_rows()
        rows, sides, tightness = _binding_rows(*as_upper_limits(matrix, row_lower, row_upper), (lower, upper))
        # The corner is the one that the tightest rows pull toward, so that under a budget every point has few moves.
        from_above = (tightness * np.diff(rows.indptr)) @ rows.sign() < 0
        self.corner = np.where(from_above, upper, lower)

        counts = (upper - lower).astype(int)
        ends = np.cumsum(counts)
        variable = np.repeat(np.arange(len(counts)), counts)
        distance = 1.0 + np.arange(len(variable)) - (ends - counts)[variable]
        step = np.where(from_above[variable], -distance, distance)
        self.none = len(variable)
        #: Each move's variable, and its change to that variable. Both include `none`.
        self.variable, self.step = np.append(variable, 0), np.append(step, 0.0)
        #: For each move, the first move of the next variable.
        self._after = ends[variable]

        # The longest rows prune the tree. Unless they are all the rows, `changes` tests each point again.
        chosen = np.argsort(-np.diff(rows.indptr), kind="stable")[: max(_BLOCK // (8 * self.none + 8), 1)]
        self._pruned_exactly = len(chosen) == len(sides) and len(row_lower) == len(program.outer.row_lower)
        rows, sides = rows[chosen].toarray(), sides[chosen]
        self.use = rows[:, variable].T * step[:, None]
        self.room = sides - rows @ self.corner + FEASIBLE * (np.abs(sides) + _PEAK_SHARE * row_peaks(rows))

        longest_moves = ends[counts > 0] - 1
        own_relief = np.zeros((self.none + 1, len(sides)))
        own_relief[longest_moves] = np.minimum(self.use[longest_moves], 0)
        self.relief = np.cumsum(own_relief[::-1], axis=0)[::-1]
        #: The room that each move needs, and the least that any move from it on needs.
        self._need = self.use + self.relief[self._after]
        self._least_need = np.minimum.accumulate(np.vstack([np.full(len(sides), np.inf), self._need[::-1]]))[::-1]

    @cached_property
    def count(self) -> float:
        """The nodes of the tree, exactly if it is small, and otherwise estimated by sampling (Knuth, 1975)."""
        random = np.random.default_rng(0)
        sample = int(np.clip(_BLOCK // max(self.use.size, self.none, 1), 1, _SAMPLE))
        starts, room = np.zeros(1, int), self.room[None]
        total = weight = 1.0  # each sampled node stands for `weight` nodes of its level
        for _ in range(_DEEPEST):
            parent, move = self._children(starts, room)
            if not len(move):
                return total
            total += weight * len(move)
            if total > MOST_COUNTED:
                break
            kept = random.choice(len(move), sample, replace=False) if len(move) > sample else np.arange(len(move))
            weight *= len(move) / len(kept)
            starts, room = self._after[move[kept]], room[parent[kept]] - self.use[move[kept]]
        return np.inf

    def batches(self, size: int) -> Iterator[tuple[Array, int]]:
        """Every point that meets the pruning rows, in batches of about this size, each with the nodes that it took."""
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
        """For a batch, t(point) - t(base) as a CSR row for each point, and which of the points lie in X.

        ``base`` is a row of moves, all of which every point must hold.
        """
        terms = self.program.terms
        own = np.where(np.isin(moves, base), self.none, moves) if len(base) else moves
        starts = np.arange(len(moves) + 1) * moves.shape[1]
        places = self.variable[own].ravel() + 1  # t[0] is the constant
        steps = sparse.csr_array((self.step[own].ravel(), places, starts), (len(moves), terms.n + 1))
        steps.eliminate_zeros()
        if self.program.linear and self._pruned_exactly:
            return steps, np.ones(len(moves), bool)

        x = self.x(base)
        at_base = np.nan_to_num(terms.at(x).t, posinf=0.0, neginf=0.0)
        height = max(_BLOCK // (terms.size + len(self.program.outer.row_lower)), 1)
        parts, inside = [], []
        for first in range(0, len(moves), height):
            t = terms.at_many(x + steps[first : first + height, 1:].toarray())
            inside.append(self._inside(t))
            t[~inside[-1]] = at_base
            parts.append(sparse.csr_array(t - at_base))
        return sparse.vstack(parts, format="csr"), np.concatenate(inside)

    def _inside(self, t: Array) -> Array:
        """For each row of t, whether it is defined and meets X's rows, relative to their terms."""
        outer = self.program.outer
        defined = np.asarray(np.isfinite(t).all(axis=1))
        t = np.where(defined[:, None], t, 0.0)
        body = t @ outer.rows.T
        size = np.abs(t) @ abs(outer.rows).T + _PEAK_SHARE * row_peaks(outer.rows)
        met = np.maximum(outer.row_lower - body, body - outer.row_upper) <= FEASIBLE * size
        return defined & met.all(axis=1)

    def _children(self, starts: Array, room: Array) -> tuple[Array, Array]:
        """The children of some nodes, as each one's parent and last move.

        A node is given by the first move that it may add, and by the room that it leaves.
        """
        first = int(starts.min(initial=self.none))
        allowed = np.arange(first, self.none) >= starts[:, None]
        for row in range(room.shape[1]):
            allowed &= self._need[first:, row] <= room[:, row, None]
        parent, move = np.nonzero(allowed)
        return parent, move + first

    def _subtrees(self, moves: Array, starts: Array, room: Array, size: int) -> Iterator[tuple[Array, int]]:
        """Walk depth first from these nodes, a block at a time. Yields its points in X and its number of nodes."""
        yield moves[(room >= 0).all(axis=1)], len(moves)
        open_nodes = np.flatnonzero((starts < self.none) & (self._least_need[starts] <= room).all(axis=1))
        most_children = min(size, _BLOCK // (room.shape[1] + moves.shape[1] + 1))
        height = max(most_children // max(self.none, 1), 1)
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


def _binding_rows(rows: Sparse, sides: Array, box: Bounds) -> tuple[Sparse, Array, Array]:
    """The rows that some point of the box breaks, their sides, and the share of each one's range that is cut off."""
    least, most = image(rows, box)
    binding = most > sides
    tightness = (most - sides)[binding] / np.maximum((most - least)[binding], 1e-300)
    return rows[binding], sides[binding], tightness


def candidates_of(keeper: Keeper) -> Candidates | None:
    """The points of the keeper's X, if every free x of the outer player's own is a bounded integer."""
    program = keeper.evaluator.decisions
    outer = program.outer
    if (outer.free & ~outer.integer).any() or not outer.free.any():
        return None
    lower, upper = tight_box(program, keeper.run.clock)
    if (lower <= upper).all() and (upper - lower).sum() <= _MOST_MOVES:
        return Candidates(program, lower, upper)
    return None
