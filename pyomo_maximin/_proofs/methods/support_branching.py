"""Branch on the support of the follower's reply, for any leader and any follower.

Let y be an optimal reply to a set of moves. Add moves that only hurt the follower, and that y survives. Then y stays
optimal, and every optimal reply was one before. So the leader, who picks among those, gains nothing unless a move pays
by itself. A better x must therefore add a move of the *support*: one that y may not survive, that may help the
follower, or that pays. `structure/moves.py` defines *move*, *hurts* and *survives*.

The conditions: every x of the leader's own is binary, the inner data is affine in them, the evaluator is exact, and the
leader uses no multiplier, since a move that y survives can still widen the set of those.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves, solve_seconds
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._proofs.structure.findings import NEARLY_DONE, TreeFindings
from pyomo_maximin._proofs.structure.leader_bounds import HighPoint, Tilted, paying
from pyomo_maximin._proofs.structure.move_sets import Budgets, Room, bits, members
from pyomo_maximin._proofs.structure.moves import Moves, moves_of
from pyomo_maximin._proofs.structure.survival import Exposure

#: The tree is not tried where a point may need more moves than this.
_DEEPEST = 200
#: The share of the sets of the first reply's support that are expected to need a solve, in a game and otherwise.
_SOLVED_IN_A_GAME, _SOLVED = 0.6, 0.01
#: The most verdicts that are remembered.
_MEMORY = 2_000_000
#: An estimate counts at most so many sets of moves.
_MOST_SETS = 1e15


@serves(Kind.ANY)
def plan(keeper: Keeper) -> Plan | None:
    """Apply under the conditions above, where some move only hurts."""
    evaluator, leader = keeper.evaluator, keeper.program.leader
    if evaluator.mixed or not evaluator.exact or (leader is not None and len(leader.prices)):
        return None
    moves = keeper.shared(moves_of)
    if moves is None or not moves.binary.all() or not moves.hurts.any() or moves.most > _DEEPEST:
        return None
    tree = _Tree(keeper, moves)
    return Plan(f"branching on the reply's support, with at most {moves.most} moves", tree.work(), tree.seconds())


class _Verdict(NamedTuple):
    """Every x that holds a set of moves, and adds none of the ``support``, has a value of at most ``bound``."""

    bound: float
    support: int


class _Tree:
    """The depth-first search and its verdicts. Sets of moves are the bits of integers."""

    def __init__(self, keeper: Keeper, moves: Moves) -> None:
        self._keeper, self._moves = keeper, moves
        self._exposure, self._budgets = Exposure(moves.inner), Budgets(moves)
        self._findings = TreeFindings(keeper)
        self._every, self._helping = (1 << len(moves.variable)) - 1, bits(~moves.hurts)
        self._always_in_support = ~moves.hurts | paying(keeper.program, moves)
        #: The moves that lead to the present node, and the share of the work that is done.
        self._made = np.zeros(len(moves.variable), bool)
        self._done = 0.0
        #: The keeper's threshold as of the last solve. It only rises, so an old one is safe.
        self._threshold = -np.inf
        self._verdicts: dict[int, _Verdict] = {}
        self._tilted: Tilted | None = None
        self._high_point: HighPoint | None = None

    def seconds(self) -> float:
        """An estimate, from the support of the first reply if that is quick to find."""
        keeper, most, count = self._keeper, self._moves.most, len(self._made)
        support, game = count, keeper.program.leader is None
        if keeper.program.inner.integer is None and (first := keeper.evaluator.follower(self._moves.corner)).solved:
            support = self._support(first.y).bit_count()
        sets = sum(math.comb(min(support + k, count), k) for k in range(most + 1))
        return min(sets, _MOST_SETS) * (_SOLVED_IN_A_GAME if game else _SOLVED) * solve_seconds(keeper.program.inner)

    def work(self) -> Work:
        """Search from the corner, and end the keeper's search unless some solve was undecided."""
        keeper, moves, clock = self._keeper, self._moves, self._keeper.run.clock
        program, evaluator = keeper.program, keeper.evaluator
        if program.leader is not None:
            self._high_point = HighPoint(program, moves, clock)
            keeper.claim(self._high_point.bound(self._made), "The leader could do no better if it chose y too.")
            if program.kind is Kind.LP_BILEVEL and not program.leader.objective[program.terms.n + 1 :].any():
                first = evaluator.follower(moves.corner)
                self._tilted = Tilted(program, moves, first, clock) if first.solved and len(first.y) else None
        yield from self._visit(made=0, free=self._every, room=self._budgets.room, share=1.0)
        return self._findings.conclude(
            "Every x in X was solved, or leaves open a reply that serves the leader no better."
        )

    def _visit(self, made: int, free: int, room: Room, share: float) -> Work:
        """Search the points that add ``free`` moves to those ``made``. They are this share of the work."""
        keeper, left, end = self._keeper, self._moves.most - made.bit_count(), self._done + share
        keeper.nodes += 1
        if (verdict := self._inherited(made)) is None:
            verdict = self._judge(left)
            yield self._done
            self._threshold = keeper.threshold
        if left:
            if len(self._verdicts) < _MEMORY:
                self._verdicts[made] = verdict
            yield from self._branch(made, verdict, self._budgets.affordable(room, free), room, share)
        self._done = min(end, NEARLY_DONE)

    def _branch(self, made: int, verdict: _Verdict, free: int, room: Room, share: float) -> Work:
        """Visit a child for each free move of the support. Each child may not add the moves of its elder siblings.

        The other free moves are younger children, while the verdict is above the threshold, as it can be outside X. The
        youngest child goes first, so that a set's subsets are judged before it is.
        """
        others = free & ~verdict.support if verdict.bound > self._threshold else 0
        children = [*members(free & verdict.support), *members(others)]
        free &= ~verdict.support & ~others
        shares = _subtree_shares(len(children), self._moves.most - made.bit_count())
        for move, part in zip(reversed(children), shares, strict=True):
            if self._findings.undecided:
                return
            if not verdict.support >> move & 1 and verdict.bound <= self._threshold:
                self._findings.pass_over(verdict.bound)
            else:
                self._made[move] = True
                yield from self._visit(made | 1 << move, free, self._budgets.after(room, move), share * part)
                self._made[move] = False
            below = self._verdicts.get(made | 1 << move)
            if below is None or below.support or below.bound > self._threshold:  # else no x with this move matters
                free |= 1 << move

    def _inherited(self, made: int) -> _Verdict | None:
        """The verdict on this set less one move, if that settles this set too."""
        for move in members(made):
            verdict = self._verdicts.get(made ^ 1 << move)
            if verdict is not None and not verdict.support >> move & 1 and verdict.bound <= self._threshold:
                self._findings.pass_over(verdict.bound)
                return verdict
        return None

    def _judge(self, left: int) -> _Verdict:
        """The verdict on the moves that are made, to which ``left`` may be added. A better point is offered.

        It tries the high-point LP, then the tilted LP, and then the evaluator. Where the follower has no y, only a move
        that may help it matters. Where it has no optimum for another reason, every move does.
        """
        keeper, evaluator = self._keeper, self._keeper.evaluator
        if left and self._high_point is not None and (bound := self._high_point.bound(self._made)) <= keeper.threshold:
            self._findings.pass_over(bound)
            return _Verdict(bound, 0)
        if self._tilted is not None:
            solution, bound = self._tilted.solve(np.append(1.0, self._made))
            if solution.state is State.INFEASIBLE:
                return _Verdict(-np.inf, self._helping)
            if bound <= keeper.threshold:
                self._findings.pass_over(bound)
                return _Verdict(bound, self._support(solution.values) if left else 0)
        x = self._moves.x(self._made)
        point = reply = evaluator.solve(x)
        self._findings.note(x, point.state, point.value)
        if not left:
            return _Verdict(point.value, 0)
        if not point.solved and keeper.program.leader is not None:
            reply = evaluator.follower(x)
        if reply.solved:
            return _Verdict(point.value, self._support(reply.y))
        return _Verdict(-np.inf, self._helping if reply.state is State.INFEASIBLE else self._every)

    def _support(self, y: Array) -> int:
        """The support of a reply to the moves that are made."""
        exposed, free = self._exposure.of(np.append(1.0, self._made), y), ~self._made
        left = self._moves.most - np.count_nonzero(self._made)
        return bits(free & (self._always_in_support | (exposed.dearer > 0) | exposed.breaking(free, int(left))))


def _subtree_shares(children: int, left: int) -> list[float]:
    """A rough share of the work for each child, the youngest first. Verdicts thin the elder ones' larger subtrees."""
    sizes = np.arange(1, children + 1) ** (min(left - 1, 20) / 8)
    return (sizes / sizes.sum()).tolist()
