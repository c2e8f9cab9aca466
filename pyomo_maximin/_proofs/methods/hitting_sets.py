"""Search for a set of moves that hits every good reply, where binary x only take room from the follower.

A reply that costs no more than the incumbent's value rules out every x that it survives. Its *support* is the set of
moves that it may not survive. So a better x must hit the support of every such reply in the pool. The tree
branches on the smallest support that is not yet hit, and solves the inner problem only where all are.

The conditions: every x is binary and only hurts the follower, the inner data is affine in x, and no move lowers the
part of the objective that has no y. A reply is then feasible, at no greater cost, after any subset of the moves made.
`structure/moves.py` defines *move*, *hurts* and *survives*.
"""

import math

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves, solve_seconds
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._proofs.integer.clearing import Clearing
from pyomo_maximin._proofs.structure.findings import NEARLY_DONE, TreeFindings
from pyomo_maximin._proofs.structure.folding import FoldedLP
from pyomo_maximin._proofs.structure.move_sets import Budgets, Room, bits, members
from pyomo_maximin._proofs.structure.moves import Moves, moves_of
from pyomo_maximin._proofs.structure.survival import Exposure

#: The tree is not tried where a point may need more moves than this.
_DEEPEST = 30
#: So many of the newest replies are compared for the smallest support.
_COMPARED = 600
#: With two moves left the subtrees are small, so only so many are.
_COMPARED_NEAR_LEAVES = 60
#: An estimate counts at most so many sets of moves.
_MOST_SETS = 1e15
#: For each set of moves from the first support: the seconds of the tree, and the inner solves if it holds every move.
_SECONDS, _SOLVES = 3e-6, 0.1
#: The factors on the size of a group of moves once one is cleared, and once one is not, and its gain while it is 1.
_BOLDER, _WARIER, _RECOVERY = 1.08, 0.8, 0.03
#: The nodes between two pauses.
_TURN = 1000


@serves(Kind.GAME)
def plan(keeper: Keeper) -> Plan | None:
    """Apply under the conditions above, where x enters the rows and the corner leaves a feasible y."""
    program, moves = keeper.program, keeper.shared(moves_of)
    if moves is None or not (program.inner.rows_vary and moves.binary.all() and moves.hurts.all()):
        return None
    if program.inner.offset[program.terms.n + 1 :].any() or (moves.inner.offset[1:] < 0).any():
        return None
    if moves.most > _DEEPEST or not (first := keeper.evaluator.follower(moves.corner)).solved:
        return None
    tree = _Tree(keeper, moves)
    support = tree.support(first.y).bit_count()
    description = f"hitting every good reply: {support} of the x touch the first, and at most {moves.most} change"
    return Plan(description, tree.work(), _seconds(moves, support))


def _seconds(moves: Moves, support: int) -> float:
    """An estimate, as if every reply had a support of this size. The tree then has C(support + most, most) sets."""
    count = len(moves.variable)
    sets = min(math.comb(min(support + moves.most, count), min(moves.most, count // 2)), _MOST_SETS)
    solves = sets**0.5 + _SOLVES * sets * support / count
    return sets * _SECONDS + solves * solve_seconds(moves.program.inner)


class _Tree:
    """The depth-first search and its pool of good replies. Sets of moves and of replies are the bits of integers."""

    def __init__(self, keeper: Keeper, moves: Moves) -> None:
        self._keeper, self._moves = keeper, moves
        self._exposure, self._budgets = Exposure(moves.inner), Budgets(moves)
        self._findings = TreeFindings(keeper)
        #: The set of all the replies, each reply's support, and the replies that each move hits.
        self._pool = 0
        self._supports: list[int] = []
        self._hits = [0] * len(moves.variable)
        #: The moves that lead to the present node, and the share of the work that is done.
        self._made = np.zeros(len(moves.variable), bool)
        self._done = 0.0
        #: How many last moves are tried at once.
        self._group = 2.0
        kind, clock = keeper.program.kind, keeper.run.clock
        self._lp = FoldedLP(moves.inner, clock) if kind is Kind.LP_GAME else None
        self._clearing = Clearing(keeper.program, clock) if kind is Kind.INTEGER_GAME else None

    def support(self, y: Array) -> int:
        """The moves, other than those made, that this reply to them may not survive."""
        moves, free = self._moves, ~self._made
        reply = self._exposure.of(np.append(1.0, self._made), moves.at_rest(y, self._made))
        return bits(free & ((reply.dearer + moves.inner.offset[1:] > 0) | reply.breaking(free, moves.most)))

    def work(self) -> Work:
        """Search from the corner, and end the keeper's search unless some solve was undecided."""
        every = (1 << len(self._made)) - 1
        for done in self._visit(hit=0, free=every, room=self._budgets.room, left=self._moves.most, share=1.0):
            yield done and math.sqrt(done)  # the first subtrees take longest, since they fill the pool for the rest
        return self._findings.conclude("Every x in X was solved, or leaves open a known reply that is good enough.")

    def _visit(self, hit: int, free: int, room: Room, left: int, share: float) -> Work:
        """Search the points that add up to ``left`` of the ``free`` moves to those made, which ``hit`` these replies.

        They are this ``share`` of the work. A reply that is found below survives the moves made here, so ``hit`` stays
        true.
        """
        keeper, end = self._keeper, self._done + share
        keeper.nodes += 1
        if not self._pool & ~hit:
            if not self._solve():
                free = 0
            yield self._done
        elif not keeper.nodes % _TURN:
            yield self._done
        free = self._budgets.affordable(room, free) if left else 0
        if left == 1 and self._pool & ~hit:
            while (suspects := self._last_moves(hit, free)) and not self._findings.undecided:
                if not self._clear_together(suspects):
                    move = suspects.bit_length() - 1
                    free ^= 1 << move
                    self._made[move] = True
                    self._solve()
                    self._made[move] = False
                yield self._done
        elif free:
            children = self._children(self._pool & ~hit, free, left)
            weights = [(len(children) - k) ** ((left - 1) / 2) for k in range(len(children))]  # of their subtrees
            total = sum(weights)
            for move, weight in zip(children, weights, strict=True):
                if self._findings.undecided:
                    return
                free ^= 1 << move  # the younger siblings do without it
                self._made[move] = True
                after = self._budgets.after(room, move)
                yield from self._visit(hit | self._hits[move], free, after, left - 1, share * weight / total)
                self._made[move] = False
        self._done = min(end, NEARLY_DONE)

    def _last_moves(self, hit: int, free: int) -> int:
        """A set of free moves that holds each one which alone hits every reply not yet hit. Its highest is such a move.

        It is empty if there is none. Each round keeps only the support of a reply that the highest move misses.
        """
        unhit = missed = self._pool & ~hit
        while missed and (free := free & self._supports[missed.bit_length() - 1]):
            missed = unhit & ~self._hits[free.bit_length() - 1]
        return free

    def _clear_together(self, suspects: int) -> bool:
        """Make several of the highest suspects at once, and pool the reply if it is good. Returns whether it is.

        Such a reply rules out each of those moves, and many other sets. The group grows while that succeeds.
        """
        group = list(members(suspects))[-int(self._group) :]
        if len(group) == 1:
            self._group += _RECOVERY * (self._group < 2)
            return False
        self._made[group] = True
        state, value, y = self._reply(self._moves.x(self._made))
        if cleared := state is State.OPTIMAL and value <= self._keeper.threshold:
            self._add_to_pool(value, y)
        self._made[group] = False
        self._group = min(self._group, len(group) + 1) * (_BOLDER if cleared else _WARIER)
        return cleared

    def _add_to_pool(self, value: float, y: Array) -> None:
        """Pool a good reply to the moves that are made."""
        reply = 1 << len(self._supports)
        self._findings.pass_over(value)
        self._supports.append(self.support(y))
        self._pool |= reply
        for move in members(self._supports[-1]):
            self._hits[move] |= reply

    def _children(self, unhit: int, free: int, left: int) -> list[int]:
        """The moves to branch on: the free ones of a small support, those that hit most first.

        There are none if ``left`` moves cannot hit all the ``unhit`` replies.
        """
        if not unhit:  # the moves made lie outside X, and any other may lead into it
            return list(members(free))
        smallest = self._smallest_support(unhit, free, _COMPARED_NEAR_LEAVES if left == 2 else _COMPARED)
        if self._needs_more(unhit, free, smallest, left):
            return []
        return sorted(members(smallest), key=lambda move: -(unhit & self._hits[move]).bit_count())

    def _smallest_support(self, replies: int, free: int, compared: int) -> int:
        """The fewest free moves in the support of any of the newest of these replies."""
        smallest = free
        for _ in range(compared):
            if not replies:
                break
            newest = replies.bit_length() - 1
            replies ^= 1 << newest
            if (support := self._supports[newest] & free).bit_count() < smallest.bit_count():
                smallest = support
        return smallest

    def _needs_more(self, replies: int, free: int, support: int, left: int) -> bool:
        """Whether more than ``left`` supports, from this one on, share no free move. Each of those needs a move."""
        for _ in range(left):
            for move in members(support):
                replies &= ~self._hits[move]
            if not replies:
                return False
            support = self._supports[replies.bit_length() - 1] & free
        return True

    def _solve(self) -> bool:
        """Solve at the moves that are made, and pool the reply if it is good. False if no further move matters."""
        keeper, x = self._keeper, self._moves.x(self._made)
        state, value, y = self._reply(x)
        self._findings.note(x, state, value)
        if state is State.OPTIMAL and value <= keeper.threshold:
            self._add_to_pool(value, y)
        # After further moves there is no y either. They are still tried until such an x in X can be reported.
        return state is not State.INFEASIBLE or keeper.infeasible_x is None

    def _reply(self, x: Array) -> tuple[State, float, Array]:
        """The inner problem's state at x, with the cost and the y of a reply that is optimal or good enough."""
        keeper, inner = self._keeper, self._moves.inner
        if self._lp is None:
            point = keeper.evaluator.solve(x) if self._clearing is None else self._clearing.at(x, keeper.threshold)
            return point.state, point.value, point.y
        t = np.append(1.0, self._made)
        solution = self._lp.solve(t, cost := inner.cost @ t)
        if solution.state is not State.OPTIMAL:
            return solution.state, -np.inf, solution.values
        return State.OPTIMAL, float(inner.offset @ t + cost @ solution.values), solution.values
