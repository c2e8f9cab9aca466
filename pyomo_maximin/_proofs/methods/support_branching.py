"""Branch on the support of the follower's reply, for any leader and any follower.

Let y be an optimal reply to a set of moves. Add moves that only hurt the follower, and that y survives at its cost.
Then y stays optimal, and every optimal reply was one before. So the leader gains nothing, under ties too, unless a move
pays by itself. A better x must therefore add a move of the *support*: one that y may not survive, that may help the
follower, or that pays.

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
from pyomo_maximin._proofs.structure.findings import TreeFindings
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


@serves(Kind.ANY)
def plan(keeper: Keeper) -> Plan | None:
    """It applies under the conditions above, where some move only hurts."""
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
    """Sets of moves are the bits of integers."""

    def __init__(self, keeper: Keeper, moves: Moves) -> None:
        self._keeper, self._moves, self._exposure = keeper, moves, Exposure(moves.inner)
        self._helping, self._always = bits(~moves.hurts), ~moves.hurts | paying(keeper.program, moves)
        self._every, self._made = (1 << len(moves.variable)) - 1, np.zeros(len(moves.variable), bool)
        self._budgets = Budgets(moves)
        #: The keeper's threshold as of the last solve. It only rises, so an old one is safe.
        self._threshold = -np.inf
        self._verdicts: dict[int, _Verdict] = {}
        self._tilted: Tilted | None = None
        self._high_point: HighPoint | None = None
        self._findings, self._done = TreeFindings(keeper), 0.0

    def seconds(self) -> float:
        """An estimate, from the support of the first reply if that is quick to find."""
        keeper, most, count = self._keeper, self._moves.most, len(self._made)
        support, game = count, keeper.program.leader is None
        if keeper.program.inner.integer is None and (first := keeper.evaluator.follower(self._moves.corner)).solved:
            support = self._support(first.y).bit_count()
        sets = sum(math.comb(min(support + k, count), k) for k in range(most + 1))
        return min(sets, 1e15) * (_SOLVED_IN_A_GAME if game else _SOLVED) * solve_seconds(keeper.program.inner)

    def work(self) -> Work:
        keeper, moves, clock = self._keeper, self._moves, self._keeper.run.clock
        program, evaluator = keeper.program, keeper.evaluator
        if program.leader is not None:
            self._high_point = HighPoint(program, moves, clock)
            keeper.claim(self._high_point.bound(self._made), "The leader could do no better if it chose y too.")
            if program.kind is Kind.LP_BILEVEL and not program.leader.objective[program.terms.n + 1 :].any():
                first = evaluator.follower(moves.corner)
                self._tilted = Tilted(program, moves, first, clock) if first.solved and len(first.y) else None
        yield from self._visit(0, self._every, self._budgets.room, 1.0)
        return self._findings.conclude(
            "Every x in X was solved, or leaves open a reply that serves the leader no better."
        )

    def _visit(self, made: int, free: int, room: Room, share: float) -> Work:
        """Search the points that add ``free`` moves to those ``made``. They are this share of the work."""
        keeper, left = self._keeper, self._moves.most - made.bit_count()
        keeper.nodes += 1
        if (verdict := self._inherited(made)) is None:
            verdict = self._judge(left)
            yield self._done
            self._threshold = keeper.threshold
        if not left:
            self._done = min(self._done + share, 0.999)
            return
        if len(self._verdicts) < _MEMORY:
            self._verdicts[made] = verdict
        free = self._budgets.affordable(room, free)
        # A child bars its elder siblings. The youngest goes first, so that subsets are judged before their sets.
        others = free & ~verdict.support if verdict.bound > self._threshold else 0
        children = [*members(free & verdict.support), *members(others)]
        free &= ~verdict.support & ~others
        sizes = np.arange(1, len(children) + 1) ** (min(left - 1, 20) / 8)  # roughly: verdicts thin the later subtrees
        end = self._done + share
        for move, size in zip(reversed(children), (share * sizes / sizes.sum()).tolist(), strict=True):
            if self._findings.undecided:
                return
            if not verdict.support >> move & 1 and verdict.bound <= self._threshold:
                self._findings.pass_over(verdict.bound)
            else:
                self._made[move] = True
                yield from self._visit(made | 1 << move, free, self._budgets.after(room, move), size)
                self._made[move] = False
            below = self._verdicts.get(made | 1 << move)
            if below is None or below.support or below.bound > self._threshold:  # else no x with this move matters
                free |= 1 << move
        self._done = min(end, 0.999)

    def _inherited(self, made: int) -> _Verdict | None:
        """The verdict on this set less one move, if that settles this set too."""
        for move in members(made):
            verdict = self._verdicts.get(made ^ 1 << move)
            if verdict is not None and not verdict.support >> move & 1 and verdict.bound <= self._threshold:
                self._findings.pass_over(verdict.bound)
                return verdict
        return None

    def _judge(self, left: int) -> _Verdict:
        """Solve at the moves that are made, by the quickest way that settles them, and offer a better point."""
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
        exposed, free = self._exposure.of(np.append(1.0, self._made), y), ~self._made
        left = self._moves.most - np.count_nonzero(self._made)
        return bits(free & (self._always | (exposed.dearer > 0) | exposed.breaking(free, int(left))))
