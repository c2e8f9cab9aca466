"""Branch on the guards of a pool of attacks, after Scaparra and Church (2008).

It applies where the plan enters only X's rows, its own linear rows, and a linear cost of its own. An attack then has
one value for every plan. A node holds the plans with some guards fixed, and an attack that is open to them all bounds
it. Take one that is open to the node's cheapest plan. A plan that does better changes one of the guards that could
close it, which gives a child each, and a last child holds those guards as they are and has the attack's value. Any
attack will do for that, so only the node with the least bound ever needs a proof.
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
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import finite_size
from pyomo_maximin._program.tolerances import FEASIBLE, ROUNDING
from pyomo_maximin._proofs.table import prove
from pyomo_maximin._run.log import Log
from pyomo_maximin._run.status import Status, Stop
from pyomo_maximin._two_stage.attack_pool import AttackPool
from pyomo_maximin._two_stage.judge import Reserve, Trial, deadline, judge, note_trial
from pyomo_maximin._two_stage.ledger import Case, Ledger
from pyomo_maximin._two_stage.opponent import Attack, attack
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
    age: int
    box: Bounds = field(compare=False)
    #: Its cheapest plan, the value of an attack that is open to all its plans, and the attack that made it.
    plan: Array = field(compare=False)
    worst: float = field(compare=False)
    parent: int | None = field(compare=False)


class GuardTree:
    """A best-first search over the guards."""

    @staticmethod
    def applies(stages: Stages) -> bool:
        """Whether the plan leaves the inner problem alone, apart from a linear cost of its own."""
        if not (stages.has_guards and stages.alone.linear):
            return False
        game = stages.games[0]
        inner, moves = game.program.inner, game.program.terms.degrees(game.is_plan) > 0
        maps = [inner.cost, inner.entries, inner.shift, *([inner.curvature.weight] if inner.curvature else [])]
        curved = (inner.offset != 0)[game.program.terms.n + 1 :] & moves[game.program.terms.n + 1 :]
        return not (curved.any() or any(moves[matrix.indices].any() for matrix in maps))

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._game, self._clock = ledger, ledger.stages.games[0], ledger.run.clock
        self._own = outer = ledger.stages.alone.outer
        self._cost = self._game.program.inner.offset[1 : len(self._game.is_plan) + 1][self._game.is_plan]
        self._pool = AttackPool(self._game, self._cost)
        self._rows, self._low, self._high = outer.linear_rows()
        self._milp = Highs(self._clock)
        self._heap: list[_Node] = []
        self._ages = itertools.count(0, -1)
        #: The least value that ascent has found for a plan. An attack that reaches it is good enough to branch on.
        self._estimate = np.inf
        self._mildest = self._pool.mildest()
        self._ascent_seconds, self._slow_proofs = 0.0, 0
        self._attacked: dict[bytes, Trial] = {}

    def play(self) -> bool:
        """Run until the keeper stops. Returns False, and leaves the search to the rounds, if it cannot."""
        keeper, reserve = self._ledger.keeper, Reserve(self._ledger)
        try:
            self._push((self._own.lower, self._own.upper), None, self._mildest, None)
            if not self._heap or not self._is_small(self._heap[0].plan):
                return False
            while self._heap and not keeper.stop:
                self._ledger.claim(min(self._heap[0].bound, -keeper.value))
                node = self._heap[0]
                if keeper.stop or not reserve.run(partial(self._look_for_attack, node)):
                    continue
                if not self._branch(node):
                    self._prove(node)
                    if not (keeper.stop or self._branch(node)):
                        return False
        except _Undecided:
            return False
        if keeper.best is None:
            keeper.end(Stop(Status.INFEASIBLE, "No plan meets its own rows and leaves a feasible y at every x."))
        self._ledger.claim(-keeper.value)
        return True

    def _is_small(self, plan: Array) -> bool:
        """With q guards against attacks on r targets, the tree has about (q + r) choose r nodes."""
        self._attack(plan, None)
        if (first := self._pool.worst_open(plan)) is None:
            return False
        targets, away = len(self._pool.closers(first)), self._pool.is_guard * (1 - 2 * plan)
        self._milp.load(-away, (self._own.lower, self._own.upper), self._rows.tocsc(), (self._low, self._high))
        if (most := self._milp.solve()).state is not State.OPTIMAL:
            return False
        return math.comb(round(away @ (most.values - plan)) + targets, targets) <= _MOST_NODES

    def _look_for_attack(self, node: _Node) -> None:
        """Fill the pool until an attack on the node's plan is good enough, by ever dearer means short of a proof."""
        pool, plan, cost = self._pool, node.plan, float(self._cost @ node.plan)
        self._ledger.keeper.nodes += 1
        self._clock.check()
        rivals = min((other.bound for other in self._heap[1:3]), default=np.inf)
        fresh = node.worst == self._mildest
        target = (self._estimate if fresh else max(rivals, node.bound + self._spare(node))) - cost
        if pool.value(pool.worst_open(plan)) <= target and node.parent is not None:
            pool.mend(plan, node.parent, target)
        reached = pool.value(pool.worst_open(plan))
        needed = target if fresh else node.worst + self._spare(node)
        if reached < np.inf and (reached < needed or reached == -np.inf) and plan.tobytes() not in self._attacked:
            self._attack(plan, pool.worst_open(plan))
        self._ledger.report(f"{self._ledger.keeper.nodes} nodes, {len(self._heap)} open")

    def _attack(self, plan: Array, known: int | None) -> None:
        ledger, pool, program = self._ledger, self._pool, self._game.at(plan)
        found = self._quick_proof(program)
        if found is None:
            start = self._clock.elapsed
            found = attack(program, ledger.run, [] if known is None else [pool.xs[known]], len(self._attacked))
            self._ascent_seconds = self._clock.elapsed - start
        for x in found.infeasible:
            pool.add(plan, x, np.inf)
        for point in found.points:
            pool.add(plan, point.x, point.value - self._cost @ plan)
        trial = Trial(plan, [program], [found.points[0] if found.points else None])
        self._attacked[plan.tobytes()] = trial._replace(games=[])
        case = None if found.infeasible else note_trial(ledger, trial)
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
        ledger, plan = self._ledger, node.plan
        known = self._attacked.get(plan.tobytes(), Trial(plan, [], [None]))
        trial = Trial(plan, [self._game.at(plan)], known.points)
        (proof,) = judge(ledger, trial, np.full(1, node.bound + self._spare(node)), node.bound)
        for x in proof.worse:
            self._pool.add(plan, x, np.inf if proof.infeasible else None)
        if proof.point is not None:
            self._pool.add(plan, proof.point.x, proof.point.value - self._cost @ plan)
        self._record(plan, ledger.cases[-1] if proof.point is not None and ledger.cases else None, "proof")

    def _record(self, plan: Array, case: Case | None, source: str) -> None:
        x = case.x if case else self._pool.xs[-1] if len(self._pool) else np.full(self._game.own.sum(), np.nan)
        if case is not None:  # for the results, and for the rounds if they take over
            self._ledger.stages.add(self._game, plan, case.x)
        self._ledger.record(plan, x, case.value if case else np.inf, f"{source}; {len(self._pool)} attacks in the pool")

    def _spare(self, node: _Node) -> float:
        """By how much an attack must pass the node's own to count."""
        return 2 * GAP_SHARE * self._ledger.keeper.gap.at(node.bound)

    def _branch(self, node: _Node) -> bool:
        """Replace the node by its children, if the pool has an attack on its plan that is worse than its own."""
        pool, plan = self._pool, node.plan
        k = pool.worst_open(plan)
        if k is None or pool.value(k) <= node.worst + self._spare(node):
            return False
        heapq.heappop(self._heap)
        lower, upper = (side.copy() for side in node.box)
        boxes = []
        for guard in pool.by_promise(k):
            if lower[guard] < upper[guard]:
                lower[guard] = upper[guard] = 1 - plan[guard]
                boxes.append((lower.copy(), upper.copy()))
                lower[guard] = upper[guard] = plan[guard]
        if pool.value(k) < np.inf:
            self._push((lower, upper), plan, pool.value(k), k)
        for box in reversed(boxes):
            self._push(box, None, node.worst, k)
        return True

    def _push(self, box: Bounds, plan: Array | None, worst: float, parent: int | None) -> None:
        if (plan := self._cheapest(box) if plan is None else plan) is not None:
            bound = worst + float(self._cost @ plan)
            heapq.heappush(self._heap, _Node(bound, next(self._ages), box, plan, worst, parent))

    def _cheapest(self, box: Bounds) -> Array | None:
        """The plan of least cost in a box, or None if there is none. Most take no MILP."""
        plan = np.where(self._cost > 0, box[0], np.where(self._cost < 0, box[1], np.clip(0.0, *box)))
        if np.isfinite(plan).all():
            body, rounding = self._rows @ plan, ROUNDING * (abs(self._rows) @ np.abs(plan))
            if ((self._low <= body + rounding) & (body - rounding <= self._high)).all():
                return plan + 0.0
        least, most = image(self._rows, box)
        sizes = FEASIBLE * (1 + finite_size(least, most))
        if ((least > self._high + sizes) | (most < self._low - sizes)).any():
            return None
        self._milp.load(self._cost, box, self._rows.tocsc(), (self._low, self._high), self._own.integer)
        solution = self._milp.solve()
        if solution.state is State.INFEASIBLE:
            return None
        if solution.state is not State.OPTIMAL:
            raise _Undecided
        return np.clip(np.where(self._own.integer, np.round(solution.values), solution.values), *box) + 0.0
