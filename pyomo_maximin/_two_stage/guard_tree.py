"""Branch on the guards of a pool of attacks, after Scaparra and Church (2008).

It applies where the plan enters only X's rows, its own linear rows, and a linear cost of its own. An attack then has
one value for every plan. A node holds the plans with some guards fixed. Its bound is the cost of its cheapest plan,
plus the value of an attack that is open to all its plans.

To branch, take a worse attack that is open to that cheapest plan. Each plan of the node either changes one of the
attack's closers, which gives a child for each, or leaves them all as they are. That last child has the attack's value,
and is dropped if the attack leaves no y. Any attack will do, so only the node with the least bound ever needs a proof.
"""

import heapq
import itertools
import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import finite_size
from pyomo_maximin._program.tolerances import FEASIBLE, ROUNDING
from pyomo_maximin._proofs.table import prove
from pyomo_maximin._run.log import Log
from pyomo_maximin._run.status import Status
from pyomo_maximin._two_stage.attack_pool import AttackPool
from pyomo_maximin._two_stage.judge import Trial, judge, note_trial
from pyomo_maximin._two_stage.ledger import NO_PLAN, Case, Ledger
from pyomo_maximin._two_stage.opponent import Attack, attack
from pyomo_maximin._two_stage.reserve import Reserve, deadline
from pyomo_maximin._two_stage.stages import Stages
from pyomo_maximin._two_stage.worst_case import GAP_SHARE

#: With more nodes than this to expect, a master MILP is the better search.
_MOST_NODES = 20_000
#: Proofs are tried in place of an ascent that takes this many seconds, until so many in a row have been slower.
_SLOW_ASCENT, _SLOW_PROOFS = 0.15, 2


class _Undecided(Exception):
    """The plan's own problem has no optimum that HiGHS can vouch for."""


@dataclass(order=True)
class _Node:
    bound: float
    #: Of equal bounds the latest comes first, so that the first sweep dives.
    rank: int
    box: Bounds = field(compare=False)
    #: Its cheapest plan, and the value of an attack that is open to all its plans.
    plan: Array = field(compare=False)
    worst: float = field(compare=False)
    #: The attack on which its parent was branched.
    parent_attack: int | None = field(compare=False)


class GuardTree:
    """A best-first search over the guards."""

    @staticmethod
    def applies(stages: Stages) -> bool:
        """Whether there are guards, and the plan leaves the inner problem alone apart from a linear cost of its own."""
        if not (stages.has_guards and stages.alone.linear):
            return False
        game = stages.games[0]
        terms, inner = game.program.terms, game.program.inner
        holds_plan = terms.degrees(game.is_plan) > 0
        in_nonlinear_cost = (holds_plan & (inner.offset != 0))[terms.n + 1 :].any()
        maps = [inner.cost, inner.entries, inner.shift, *([inner.curvature.weight] if inner.curvature else [])]
        return not (in_nonlinear_cost or any(holds_plan[matrix.indices].any() for matrix in maps))

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._clock = ledger, ledger.run.clock
        self._game = game = ledger.stages.games[0]
        #: The plan's own problem: its variables, its cost and its rows.
        self._own = ledger.stages.alone.outer
        self._cost = game.program.inner.offset[1 : len(game.is_plan) + 1][game.is_plan]
        self._rows, self._low, self._high = self._own.linear_rows()
        self._milp = Highs(self._clock)

        self._pool = AttackPool(game)
        self._mildest = self._pool.mildest()
        self._heap: list[_Node] = []
        self._ranks = itertools.count(0, -1)
        #: The least value that ascent has found for a plan. An attack that reaches it is good enough to branch on.
        self._estimate = np.inf
        #: The worst point found for each plan that has been attacked.
        self._attacked: dict[bytes, Point | None] = {}
        self._ascent_seconds, self._slow_proofs = 0.0, 0

    def play(self) -> bool:
        """Run until the keeper stops. Returns False, and leaves the search to the rounds, if it cannot."""
        keeper, reserve = self._ledger.keeper, Reserve(self._ledger)
        try:
            self._push((self._own.lower, self._own.upper), self._mildest, None)
            if not self._heap or not self._is_small(self._heap[0].plan):
                return False
            while self._heap and not keeper.stop:
                node = self._heap[0]
                self._ledger.claim(min(node.bound, self._ledger.highest))
                if keeper.stop or not reserve.run(partial(self._look_for_attack, node)):
                    continue
                if not self._branch(node):
                    self._prove(node)
                    if not (keeper.stop or self._branch(node)):
                        return False
        except _Undecided:
            return False
        if keeper.best is None:
            keeper.end(NO_PLAN)
        self._ledger.claim(self._ledger.highest)
        return True

    def _is_small(self, plan: Array) -> bool:
        """Whether few nodes are to be expected: (q + r) choose r, with q guards against attacks on r targets."""
        self._attack(plan, None)
        if (first := self._pool.worst_open(plan)) is None:
            return False
        assert self._game.guards is not None
        change = self._game.guards.is_guard * (1 - 2 * plan)
        self._milp.load(-change, (self._own.lower, self._own.upper), self._rows.tocsc(), (self._low, self._high))
        if (most := self._milp.solve()).state is not State.OPTIMAL:
            return False
        q, r = round(change @ (most.values - plan)), len(self._pool.closers(first))
        return math.comb(q + r, r) <= _MOST_NODES

    def _look_for_attack(self, node: _Node) -> None:
        """Fill the pool until an attack on the node's plan is good enough: first by repair, and then by ascent.

        A node that has no attack of its own yet needs one that reaches the estimate. For any other, repair aims to lift
        it above the next best node, but ascent is paid for only if there is nothing to branch on.
        """
        pool, plan, cost = self._pool, node.plan, float(self._cost @ node.plan)
        self._ledger.keeper.nodes += 1
        self._clock.check()
        if node.worst == self._mildest:
            wanted = needed = self._estimate - cost
        else:
            next_best = min((other.bound for other in self._heap[1:3]), default=np.inf)  # the heap root's children
            wanted, needed = max(next_best, node.bound + self._spare(node)) - cost, node.worst + self._spare(node)
        if pool.value(pool.worst_open(plan)) <= wanted and node.parent_attack is not None:
            pool.repair(plan, node.parent_attack, wanted)
        reached = pool.value(worst := pool.worst_open(plan))
        if (reached < needed or reached == -np.inf) and plan.tobytes() not in self._attacked:
            self._attack(plan, worst)
        self._ledger.report(f"{self._ledger.keeper.nodes} nodes, {len(self._heap)} open")

    def _attack(self, plan: Array, known: int | None) -> None:
        """Add to the pool what ascent finds against a plan, starting from a known attack."""
        ledger, pool, program = self._ledger, self._pool, self._game.at(plan)
        found = self._quick_proof(program)
        if found is None:
            start = self._clock.elapsed
            found = attack(program, ledger.run, [] if known is None else [pool.xs[known]], seed=len(self._attacked))
            self._ascent_seconds = self._clock.elapsed - start
        for x in found.infeasible:
            pool.add(plan, x, np.inf)
        for point in found.points:
            pool.add(plan, point.x, point.value - self._cost @ plan)
        self._attacked[plan.tobytes()] = found.worst
        case = None if found.infeasible else note_trial(ledger, Trial(plan, [program], [found.worst]))
        self._estimate = min(self._estimate, case.value if case else np.inf)
        self._record(plan, case, "ascent")

    def _quick_proof(self, program: Program) -> Attack | None:
        """The worst x that has a y, for as long as proofs find that in about the time that ascent takes."""
        if self._ascent_seconds < _SLOW_ASCENT or self._slow_proofs >= _SLOW_PROOFS:
            return None
        run = replace(self._ledger.run.aside(keep=1, dual_bound=None), log=Log())
        with deadline(self._clock, self._clock.elapsed + self._ascent_seconds):
            outcome = prove(program, run)
        if outcome.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if outcome.status is not Status.OPTIMAL or outcome.point is None:
            self._slow_proofs += 1
            return None
        self._slow_proofs = 0
        return Attack([outcome.point], [] if outcome.infeasible_x is None else [outcome.infeasible_x])

    def _prove(self, node: _Node) -> None:
        """Bound the worst case of the node's plan, or add an attack to the pool that is worse than the node's own."""
        ledger, plan = self._ledger, node.plan
        trial = Trial(plan, [self._game.at(plan)], [self._attacked.get(plan.tobytes())])
        (proof,) = judge(ledger, trial, levels=np.full(1, node.bound + self._spare(node)), total=node.bound)
        if plan.tobytes() in self._attacked:
            self._attacked[plan.tobytes()] = proof.point
        for x in proof.worse:
            self._pool.add(plan, x, np.inf if proof.infeasible else None)
        if proof.point is not None:
            self._pool.add(plan, proof.point.x, proof.point.value - self._cost @ plan)
        self._record(plan, ledger.cases[-1] if proof.point is not None and ledger.cases else None, "proof")

    def _record(self, plan: Array, case: Case | None, source: str) -> None:
        """Add a round to the history."""
        if case is not None:  # for the results, and for the rounds if they take over
            self._ledger.stages.add(self._game, plan, case.x)
            x, value = case.x, case.value
        else:
            x, value = self._pool.xs[-1] if len(self._pool) else np.full(self._game.own.sum(), np.nan), np.inf
        self._ledger.record(plan, x, value, f"{source}; {len(self._pool)} attacks in the pool")

    def _spare(self, node: _Node) -> float:
        """By how much an attack must pass the node's own to count. With no master, it has the master's share too."""
        return 2 * GAP_SHARE * self._ledger.keeper.gap.at(node.bound)

    def _branch(self, node: _Node) -> bool:
        """Replace the best node by its children, if the pool has an attack on its plan that is worse than its own."""
        pool, plan = self._pool, node.plan
        k = pool.worst_open(plan)
        if k is None or pool.value(k) <= node.worst + self._spare(node):
            return False
        heapq.heappop(self._heap)
        # Each child changes one closer and keeps the earlier ones, so no plan is in two of them.
        lower, upper = (side.copy() for side in node.box)
        boxes = []
        for guard in pool.closers(k):
            if lower[guard] < upper[guard]:
                lower[guard] = upper[guard] = 1 - plan[guard]
                boxes.append((lower.copy(), upper.copy()))
                lower[guard] = upper[guard] = plan[guard]
        if pool.value(k) < np.inf:
            self._push((lower, upper), pool.value(k), k, cheapest=plan)
        for box in reversed(boxes):
            self._push(box, node.worst, k)
        return True

    def _push(self, box: Bounds, worst: float, parent_attack: int | None, cheapest: Array | None = None) -> None:
        """Add a node, unless its box holds no plan."""
        if (plan := self._cheapest(box) if cheapest is None else cheapest) is not None:
            bound = worst + float(self._cost @ plan)
            node = _Node(bound, next(self._ranks), box=box, plan=plan, worst=worst, parent_attack=parent_attack)
            heapq.heappush(self._heap, node)

    def _cheapest(self, box: Bounds) -> Array | None:
        """The plan of least cost in a box, or None if there is none.

        Most take no MILP: either the box's cheapest corner meets the rows, or no point of the box meets one of them.
        """
        corner = np.where(self._cost > 0, box[0], np.where(self._cost < 0, box[1], np.clip(0.0, *box)))
        if np.isfinite(corner).all():
            body, rounding = self._rows @ corner, ROUNDING * (abs(self._rows) @ np.abs(corner))
            if ((self._low <= body + rounding) & (body - rounding <= self._high)).all():
                return corner + 0.0
        least, most = image(self._rows, box)
        tolerance = FEASIBLE * (1 + finite_size(least, most))
        if ((least > self._high + tolerance) | (most < self._low - tolerance)).any():
            return None
        self._milp.load(self._cost, box, self._rows.tocsc(), (self._low, self._high), self._own.integer)
        solution = self._milp.solve()
        if solution.state is State.INFEASIBLE:
            return None
        if solution.state is not State.OPTIMAL:
            raise _Undecided
        return np.clip(np.where(self._own.integer, np.round(solution.values), solution.values), *box) + 0.0
