"""The attacks that have been evaluated, in a game whose inner problem the plan does not enter.

An attack is an x. Its value is Phi without the plan's cost, which is the same for every plan, and is +inf if it leaves
no y. It is known to be open to each plan that agrees, on its closers, with the plan against which it was found.
"""

import numpy as np

from pyomo_maximin._program.arrays import Array, scaled
from pyomo_maximin._program.point import State
from pyomo_maximin._two_stage.stages import Game

#: The targets that are tried in the place of one that a guard has taken away.
_TRIES = 8
#: Guards are ranked by how many of this number of the worst attacks they could close.
_RANKING_ATTACKS = 50
#: The arrays grow to twice their size, and this many more.
_GROWTH = 16


class AttackPool:
    """The attacks, numbered in the order in which they were added."""

    def __init__(self, game: Game) -> None:
        assert game.guards is not None
        self._game, self._guards = game, game.guards
        self.xs: list[Array] = []
        self._values = np.zeros(0)
        #: ``flips[k] @ plan + ones[k]`` counts the closers of attack k at which a plan differs from the attack's own.
        self._flips, self._ones = np.zeros((0, game.is_plan.sum()), np.float32), np.zeros(0)
        self._numbers: dict[bytes, int] = {}
        self._solved: dict[bytes, tuple[float, Array]] = {}

        outer, ties = game.program.outer, self._guards.ties
        lower, upper, integer = (array[~game.is_plan] for array in (outer.lower, outer.upper, outer.integer))
        self._can_repair = bool((integer & (upper - lower <= 1)).all()) and len(ties.rows) > 0
        guards_raise_x = (ties.lower.max(axis=1) > lower[ties.target]).sum() > len(ties.rows) / 2
        #: Each x at rest, which is the bound where most guards put their targets, and the step that strikes it.
        self._rest, self._strike = (upper, lower - upper) if guards_raise_x else (lower, upper - lower)
        #: For each x, the value of the worst attack that has struck it.
        self._record = np.full(len(lower), -np.inf)

    def __len__(self) -> int:
        return len(self.xs)

    def value(self, k: int | None) -> float:
        """The value of an attack, or -inf for none."""
        return -np.inf if k is None else float(self._values[k])

    def closers(self, k: int) -> list[int]:
        """The guards whose change could close an attack, with those first that could close most of the worst ones."""
        worst = np.argsort(-self._values[: len(self)], kind="stable")[:_RANKING_ATTACKS]
        closers = np.flatnonzero(self._flips[k])
        return closers[np.argsort(-np.abs(self._flips[worst][:, closers]).sum(axis=0), kind="stable")].tolist()

    def worst_open(self, plan: Array) -> int | None:
        """The worst attack that is known to be open to a plan."""
        count, guards = len(self), (plan * self._guards.is_guard).astype(np.float32)
        candidates = np.flatnonzero(self._flips[:count] @ guards + self._ones[:count] == 0)
        return int(candidates[self._values[candidates].argmax()]) if len(candidates) else None

    def add(self, plan: Array, x: Array, value: float | None) -> None:
        """Keep an attack that is open to this plan. If no value is given, the inner problem is solved for one."""
        value = self._solve(x)[0] if value is None else value
        closers = self._guards.closers(plan, x)
        key, k = x.tobytes() + closers.tobytes() + plan[closers].tobytes(), len(self)
        if key in self._numbers:
            self._values[self._numbers[key]] = max(self._values[self._numbers[key]], value)
            return
        if k == len(self._values):
            more = 0, k + _GROWTH
            self._values, self._ones = np.pad(self._values, more), np.pad(self._ones, more)
            self._flips = np.pad(self._flips, (more, (0, 0)))
        self.xs.append(x)
        self._numbers[key] = k
        self._values[k] = value
        self._flips[k, closers], self._ones[k] = 1 - 2 * plan[closers], plan[closers].sum()
        self._record = np.where(x != self._rest, np.maximum(self._record, value), self._record)

    def repair(self, plan: Array, k: int, target: float) -> None:
        """Add attacks on this plan that are made from attack k, if x is binary.

        Its guarded targets are spared, and others are struck greedily until it is open and its value passes ``target``.
        """
        x = np.clip(self.xs[k], *self._guards.box(plan)) if self._can_repair else None
        while x is not None and (self._try(plan, x) <= target or not self._guards.is_open(plan, x)):
            x = self._with_another_strike(plan, x, target)

    def mildest(self) -> float:
        """A value that every plan's worst case reaches: that of leaving each x at rest, if no guard can forbid it."""
        outer = self._game.program.outer
        plan = np.clip(0.0, outer.lower, outer.upper)[self._game.is_plan]
        if not (np.isfinite(self._rest).all() and self._guards.is_always_open(plan, self._rest)):
            return -np.inf
        return value if (value := self._solve(self._rest)[0]) < np.inf else -np.inf

    def _with_another_strike(self, plan: Array, x: Array, target: float) -> Array | None:
        """The worst of a few ways to strike one more x, or the first that passes the target. None if there is none."""
        room, _, on_x = self._guards.sides(plan, x)
        use = scaled(on_x, columns=self._strike).tocoo()
        blocked = np.bincount(use.col, use.data > np.maximum(room, 0)[use.row], len(x)) > 0
        free = np.flatnonzero((x == self._rest) & (self._strike != 0) & ~blocked)
        slopes, records = (self._solve(x)[1] * self._strike)[free], self._record[free]
        by_record, by_slope = free[np.lexsort((-slopes, -records))], free[np.lexsort((-records, -slopes))]
        alternating = dict.fromkeys(np.column_stack([by_record, by_slope]).ravel().tolist())
        best, most = None, -np.inf
        for j in list(alternating)[:_TRIES]:
            struck = x + self._strike * (np.arange(len(x)) == j)
            if (value := self._try(plan, struck)) > most:
                best, most = struck, value
            if most > target:
                break
        return best

    def _try(self, plan: Array, x: Array) -> float:
        """The value of an x, which is added if it is open to the plan."""
        value = self._solve(x)[0]
        if value > -np.inf and self._guards.is_open(plan, x):
            self.add(plan, x, value)
        return value

    def _solve(self, x: Array) -> tuple[float, Array]:
        """Phi without the plan's cost, and its gradient in x."""
        if (key := (x + 0.0).tobytes()) not in self._solved:
            is_plan = self._game.is_plan
            point = self._game.solve(np.zeros(is_plan.sum()), x)
            value = np.inf if point.state is State.INFEASIBLE else point.value
            self._solved[key] = value, point.gradient[~is_plan] if point.solved else 0 * x
        return self._solved[key]
