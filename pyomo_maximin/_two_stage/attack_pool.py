"""The attacks that have been evaluated, in a game whose inner problem the plan does not enter."""

import numpy as np

from pyomo_maximin._program.arrays import Array, scaled
from pyomo_maximin._program.point import State
from pyomo_maximin._two_stage.stages import Game, join

#: The targets that are tried in the place of one that a guard has taken away.
_TRIES = 8


class AttackPool:
    """Each attack has its value without the plan's cost, which is infinite if it leaves no y, and its guards."""

    def __init__(self, game: Game, cost: Array) -> None:
        assert game.guards is not None
        self._game, self._guards, self._cost = game, game.guards, cost
        self.xs: list[Array] = []
        self._values, self._solved = np.zeros(0), dict[bytes, tuple[float, Array]]()
        #: ``changes @ plan + unchanged`` counts the guards that differ from those at which each attack is open.
        self._changes, self._unchanged = np.zeros((0, len(cost)), np.float32), np.zeros(0)
        self._numbers: dict[bytes, int] = {}
        outer, ties = game.program.outer, self._guards.ties
        self.is_guard = self._guards.is_guard
        lower, upper, integer = (array[~game.is_plan] for array in (outer.lower, outer.upper, outer.integer))
        self._binary = bool((integer & (upper - lower <= 1)).all()) and len(ties.rows) > 0
        #: Each x where it does no harm, which is where most guards put it, and the step to its other value.
        raised = (ties.lower.max(axis=1) > lower[ties.target]).sum() > len(ties.rows) / 2
        self._rest, self._step = (upper, lower - upper) if raised else (lower, upper - lower)
        #: For each x, the value of the worst attack that has moved it.
        self._record = np.full(len(lower), -np.inf)

    def __len__(self) -> int:
        return len(self.xs)

    def value(self, k: int | None) -> float:
        """The value of an attack, or -inf for none."""
        return -np.inf if k is None else float(self._values[k])

    def closers(self, k: int) -> Array:
        """The guards whose change could close an attack."""
        return np.flatnonzero(self._changes[k])

    def by_promise(self, k: int) -> list[int]:
        """The same, with those first that could close the most of the worst attacks."""
        worst = np.argsort(-self._values[: len(self)], kind="stable")[:50]
        closers = self.closers(k)
        return closers[np.argsort(-np.abs(self._changes[worst][:, closers]).sum(axis=0), kind="stable")].tolist()

    def worst_open(self, plan: Array) -> int | None:
        """The worst attack that is known to be open to a plan."""
        count, guards = len(self), (plan * self.is_guard).astype(np.float32)
        candidates = np.flatnonzero(self._changes[:count] @ guards + self._unchanged[:count] == 0)
        return int(candidates[self._values[candidates].argmax()]) if len(candidates) else None

    def add(self, plan: Array, x: Array, value: float | None) -> None:
        """Keep an attack that is open to this plan. Without a value it is solved."""
        value = self._solve(x)[0] if value is None else value
        closers = self._guards.closers(plan, x)
        key, count = x.tobytes() + closers.tobytes() + plan[closers].tobytes(), len(self)
        if key in self._numbers:
            self._values[self._numbers[key]] = max(self._values[self._numbers[key]], value)
            return
        if count == len(self._values):
            self._values, self._unchanged = (
                np.pad(array, (0, count + 16)) for array in (self._values, self._unchanged)
            )
            self._changes = np.pad(self._changes, ((0, count + 16), (0, 0)))
        self._numbers[key], self._values[count], self._unchanged[count] = count, value, plan[closers].sum()
        self._changes[count, closers] = 1 - 2 * plan[closers]
        self._record = np.where(x != self._rest, np.maximum(self._record, value), self._record)
        self.xs.append(x)

    def mend(self, plan: Array, k: int, target: float) -> None:
        """Spare the guarded targets of an attack in binary x, and strike others until its value passes the target."""
        if not self._binary:
            return
        lower, upper = self._guards.box(plan)
        x = np.clip(self.xs[k], lower, upper)
        while self._try(plan, x) <= target or not self._is_allowed(plan, x):
            room, _, on_x = self._guards.slopes(plan, x)
            use = scaled(on_x, columns=self._step).tocoo()
            blocked = np.bincount(use.col, use.data > np.maximum(room, 0)[use.row], len(x)) > 0
            free = np.flatnonzero((x == self._rest) & (self._step != 0) & ~blocked)
            slopes = (self._solve(x)[1] * self._step)[free]
            orders = free[np.lexsort((-slopes, -self._record[free]))], free[np.lexsort((-self._record[free], -slopes))]
            best, most = None, -np.inf
            for j in list(dict.fromkeys(np.column_stack(orders).ravel().tolist()))[:_TRIES]:
                moved = x + self._step * (np.arange(len(x)) == j)
                if (value := self._try(plan, moved)) > most:
                    best, most = moved, value
                if most > target:
                    break
            if best is None:
                return
            x = best

    def mildest(self) -> float:
        """A value that every plan's worst case reaches: that of leaving each x at rest, if no guard can forbid it."""
        outer = self._game.program.outer
        plan = np.clip(0.0, outer.lower, outer.upper)[self._game.is_plan]
        if not (np.isfinite(self._rest).all() and self._guards.is_always_open(plan, self._rest)):
            return -np.inf
        return value if (value := self._solve(self._rest)[0]) < np.inf else -np.inf

    def _is_allowed(self, plan: Array, x: Array) -> bool:
        return bool((self._guards.slopes(plan, x)[0] >= 0).all())

    def _try(self, plan: Array, x: Array) -> float:
        value = self._solve(x)[0]
        if value > -np.inf and self._is_allowed(plan, x):
            self.add(plan, x, value)
        return value

    def _solve(self, x: Array) -> tuple[float, Array]:
        """Phi without the plan's cost, and its gradient."""
        if (key := (x + 0.0).tobytes()) not in self._solved:
            point = self._game.oracle.at(join(self._game.is_plan, 0 * self._cost, x))
            value = np.inf if point.state is State.INFEASIBLE else point.value
            self._solved[key] = value, point.gradient[~self._game.is_plan] if point.solved else 0 * x
        return self._solved[key]
