"""Each block's value as a small decision tree on the moves.

A node is a set of moves that are made, with the block's optimum there. Its children each add one move, and bar the
moves of their elder siblings. They are, in this order: every move that may help the follower, and then moves that its
reply may not survive at its cost, until it survives all the others together.

So from the root, always taking the eldest child whose move is in x, one ends at a node whose reply is open at x at the
same cost, and whose set differs from x only by moves that hurt. That node's value is the block's value at x.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._proofs.structure.batch import Batch
from pyomo_maximin._proofs.structure.blocks import Blocks, Copies, Runs
from pyomo_maximin._proofs.structure.moves import Moves
from pyomo_maximin._proofs.structure.survival import Exposure
from pyomo_maximin._run.clock import Clock

_FREE, _MADE, _BARRED = 0, 1, 2
#: The rows, columns and entries of one LP.
_BATCH = 30_000
#: A block gets no tree if that is expected to have more nodes than this, or more than its share of the nodes of all
#: trees, or of their work in nodes times size.
_MOST_NODES, _ALL_NODES, _ALL_WORK = 3000, 100_000, 3e7


class _Nodes(NamedTuple):
    """Nodes of one depth that are yet to be solved."""

    block: Array
    parent: Array
    move: Array
    #: The parent's value, and the room that is left in X's budgets.
    above: Array
    room: Array
    #: For each link of each node in turn: free, made or barred.
    state: Array

    def only(self, chosen: Array, links: Runs) -> "_Nodes":
        states = Runs(links.lengths[self.block]).pick(chosen)[1]
        return _Nodes._make([*(part[chosen] for part in self[:-1]), self.state[states]])


class Forest:
    """The trees of the blocks that have small ones. Parents come before their children, and elder siblings first."""

    def __init__(self, moves: Moves, blocks: Blocks, clock: Clock) -> None:
        self.moves, self.blocks, self._clock = moves, blocks, clock
        #: Which blocks have a tree, or may yet get one.
        self.has_tree = blocks.links.sums(~moves.binary[blocks.move]) == 0
        #: Each node's block, its parent (-1 for a root), its move, and its value less its parent's.
        self.block, self.parent, self.move = np.zeros((3, 0), int)
        self.gain = np.zeros(0)
        #: The nodes at which the block has no feasible y. They keep their parent's value.
        self.infeasible = np.zeros(0, bool)
        linked = blocks.links.lengths > 0
        shares = _ALL_NODES / max(linked.sum(), 1), _ALL_WORK / max(blocks.sizes[linked].sum(), 1)
        self._allowed = max(min(_MOST_NODES, *shares), moves.most + 1)

    def grow(self) -> Iterator[None]:
        """Grow the trees level by level, yielding after each LP."""
        roots, links, room = np.flatnonzero(self.has_tree), self.blocks.links, self.moves.budgets[1]
        none, free = np.full(len(roots), -1), np.full(links.lengths[roots].sum(), _FREE, np.int8)
        waiting = deque([(0, _Nodes(roots, none, none, np.zeros(len(roots)), np.tile(room, (len(roots), 1)), free))])
        while waiting:
            depth, nodes = waiting.popleft()
            alive = np.flatnonzero(self.has_tree[nodes.block])
            batch = np.cumsum(self.blocks.sizes[nodes.block[alive]]) // _BATCH
            for chosen in np.split(alive, 1 + np.flatnonzero(np.diff(batch))) if len(alive) else ():
                if broods := self._expand(nodes.only(chosen, links), self.moves.most - depth):
                    waiting.append((depth + 1, _Nodes._make(map(np.concatenate, zip(*broods, strict=True)))))
                yield None

    def made(self, node: int) -> list[int]:
        """The moves that lead to a node."""
        moves = []
        while self.parent[node] >= 0:
            moves.append(int(self.move[node]))
            node = self.parent[node]
        return moves

    def _expand(self, nodes: _Nodes, left: int) -> list[_Nodes]:
        """Solve these nodes, and return their eldest children, then the second eldest, and so on."""
        copies, first = self.blocks.copies(nodes.block), len(self.block)
        links, t = copies.links, np.append(1.0, nodes.state == _MADE)
        batch = Batch(copies, t, self._clock)
        batch.solve()
        self.has_tree[nodes.block[batch.failed]] = False
        value = self._record(nodes, copies, batch)

        use, reply = self.moves.budgets[0], Exposure(copies.inner).of(t, batch.y)
        free = (nodes.state == _FREE) & (left > 0)
        for row in range(use.shape[1]):
            free &= use[copies.move, row] <= nodes.room[links.owner, row]
        helps, choices = ~self.moves.hurts[copies.move], links.sums(free)
        solved = ~batch.infeasible[links.owner]
        broods: list[_Nodes] = []
        while True:
            matters = free & (helps | (solved & ((reply.dearer > 0) | reply.breaking(free, left))))
            wanted = np.flatnonzero(matters & self.has_tree[nodes.block[links.owner]])
            if not len(wanted):
                return broods
            wanted = wanted[np.argsort(~helps[wanted], kind="stable")]
            parents, eldest = np.unique(links.owner[wanted], return_index=True)
            link, state = wanted[eldest], np.where(free | (nodes.state == _MADE), nodes.state, _BARRED).astype(np.int8)
            state[link], free[link], move = _MADE, False, copies.move[link]
            room, inherited = nodes.room[parents] - use[move], state[links.pick(parents)[1]]
            broods.append(_Nodes(nodes.block[parents], first + parents, move, value[parents], room, inherited))
            self._drop_large(nodes.block[parents], len(broods), choices[parents], left)

    def _record(self, nodes: _Nodes, copies: Copies, batch: Batch) -> Array:
        """Add solved nodes to the forest, and return their values."""
        paid = batch.cost * batch.y
        gain = copies.columns.sums(paid) - nodes.above
        gain[batch.infeasible | (np.abs(gain) <= ROUNDING * copies.columns.sums(np.abs(paid)))] = 0.0
        self.block, self.parent = np.append(self.block, nodes.block), np.append(self.parent, nodes.parent)
        self.move, self.gain = np.append(self.move, nodes.move), np.append(self.gain, gain)
        self.infeasible = np.append(self.infeasible, batch.infeasible)
        self.has_tree &= np.bincount(self.block, minlength=self.blocks.count) <= self._allowed
        return nodes.above + gain

    def _drop_large(self, block: Array, children: int, choices: Array, left: int) -> None:
        """If each node below had as many children, a subtree would have C(children + depth, depth) nodes."""
        expected = comb(np.minimum(children + left, choices), np.minimum(children, np.minimum(left, choices // 2)))
        self.has_tree[block[expected > self._allowed]] = False
