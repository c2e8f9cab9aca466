"""Each block's value as a small decision tree on the moves.

A node is a set of moves that are made, with the block's optimum there. Its children each add one move, and bar the
moves of their elder siblings. They are, in this order: every move that may help the follower, and then moves that its
reply may not survive, until it survives all the others together.

So from the root, always taking the eldest child whose move is in x, one ends at a node whose set differs from x only
by moves that hurt, and whose reply survives those. That node's value is the block's value at x. If that node has no
feasible y, nor has x. `moves` defines *hurts* and *survives*.

The conditions for a block: only binary x enter it, it is never unbounded at a node, and its tree stays small.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._proofs.structure.batch import Batch
from pyomo_maximin._proofs.structure.blocks import Blocks, Copies, Runs
from pyomo_maximin._proofs.structure.moves import Moves
from pyomo_maximin._proofs.structure.survival import Exposure, Reply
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
        """The nodes with these numbers. ``links`` are those of the blocks."""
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
        #: The most nodes in one tree. A chain is always allowed.
        self._allowed = max(min(_MOST_NODES, *shares), moves.most + 1)

    def grow(self) -> Iterator[None]:
        """Grow the trees level by level, yielding after each LP."""
        waiting = deque([(0, self._roots())])
        while waiting:
            depth, nodes = waiting.popleft()
            for chosen in self._batches(nodes.block):
                if children := self._expand(nodes.only(chosen, self.blocks.links), self.moves.most - depth):
                    waiting.append((depth + 1, _Nodes._make(map(np.concatenate, zip(*children, strict=True)))))
                yield None

    def _roots(self) -> _Nodes:
        block = np.flatnonzero(self.has_tree)
        return _Nodes(
            block=block,
            parent=np.full(len(block), -1),
            move=np.full(len(block), -1),
            above=np.zeros(len(block)),
            room=np.tile(self.moves.budgets[1], (len(block), 1)),
            state=np.full(self.blocks.links.lengths[block].sum(), _FREE, np.int8),
        )

    def _batches(self, block: Array) -> list[Array]:
        """The numbers of the nodes whose ``block`` still has a tree, in groups that each make one LP."""
        alive = np.flatnonzero(self.has_tree[block])
        batch = np.cumsum(self.blocks.sizes[block[alive]]) // _BATCH
        return np.split(alive, 1 + np.flatnonzero(np.diff(batch))) if len(alive) else []

    def made(self, node: int) -> list[int]:
        """The moves that lead to a node."""
        moves = []
        while self.parent[node] >= 0:
            moves.append(int(self.move[node]))
            node = self.parent[node]
        return moves

    def _expand(self, nodes: _Nodes, left: int) -> list[_Nodes]:
        """Solve these nodes, which may take ``left`` more moves.

        Returns the eldest child of each, then the second eldest of each, and so on.
        """
        copies, first = self.blocks.copies(nodes.block), len(self.block)
        links, t = copies.links, np.append(1.0, nodes.state == _MADE)
        batch = Batch(copies, t, self._clock)
        batch.solve()
        self.has_tree[nodes.block[batch.failed]] = False
        value = self._record(nodes, copies, batch)

        reply, feasible = Exposure(copies.inner).of(t, batch.y), ~batch.infeasible[links.owner]
        free = self._affordable(nodes, copies) & (left > 0)
        choices, children = links.sums(free), list[_Nodes]()
        while len(link := self._next_links(nodes, copies, reply, feasible, free, left)):
            parent, move = links.owner[link], copies.move[link]
            state = np.where(free | (nodes.state == _MADE), nodes.state, _BARRED).astype(np.int8)
            state[link] = _MADE
            free[link] = False  # for the younger siblings
            siblings = _Nodes(
                block=nodes.block[parent],
                parent=first + parent,
                move=move,
                above=value[parent],
                room=nodes.room[parent] - self.moves.budgets[0][move],
                state=state[links.pick(parent)[1]],
            )
            children.append(siblings)
            self._drop_large(siblings.block, len(children), choices[parent], left)
        return children

    def _affordable(self, nodes: _Nodes, copies: Copies) -> Array:
        """Which links are free, and fit in the room that their node has left in X's budgets."""
        use, free = self.moves.budgets[0], nodes.state == _FREE
        for row in range(use.shape[1]):
            free &= use[copies.move, row] <= nodes.room[copies.links.owner, row]
        return free

    def _next_links(
        self, nodes: _Nodes, copies: Copies, reply: Reply, feasible: Array, free: Array, left: int
    ) -> Array:
        """The link of the next child of each node that needs one.

        That is a ``free`` move that may help, or else one that the reply may not survive, if the node is ``feasible``.
        """
        owner, helps = copies.links.owner, ~self.moves.hurts[copies.move]
        matters = free & (helps | (feasible & ((reply.dearer > 0) | reply.breaking(free, left))))
        wanted = np.flatnonzero(matters & self.has_tree[nodes.block[owner]])
        wanted = wanted[np.argsort(~helps[wanted], kind="stable")]
        return wanted[np.unique(owner[wanted], return_index=True)[1]]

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
        """Give up each tree in which a node has so many ``children`` that its subtree is expected to be too large.

        If each node below had as many, the subtree would have C(children + left, left) nodes. Fewer ``choices`` of a
        move cut that down.
        """
        for count in np.unique(choices).astype(int).tolist():
            if math.comb(min(children + left, count), min(children, left, count // 2)) > self._allowed:
                self.has_tree[block[choices == count]] = False
