"""Sets in which the follower's y is not optimal. Each is a box, s < thresholds, so a node splits on its sides.

Reply: if y' is feasible at x, an optimal y costs no more (Xu and Wang, 2014). So the x part of some row passes what y'
leaves it, or the cost is at most that of y'.

Step: let w lower the cost, and be whole where y is. If y + w is feasible, y is not optimal (Fischetti, Ljubic, Monaci
and Sinnl, 2017). So y + w breaks a row or a bound.
"""

import itertools
from math import comb

import numpy as np

from pyomo_maximin._bilevel.integer.parts import Followers
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import ROUNDING, VERIFIED
from pyomo_maximin._proofs.free_sets.space import Space

#: The most thresholds in a pool, and the most among the steps that it starts with.
_CAPACITY, _AT_FIRST = 300_000, 60_000


class Pool:
    """A row of thresholds for each set, on the same keys. When full, it forgets the least recently used."""

    def __init__(self, space: Space, keys: Array) -> None:
        self.keys, self._margin = keys, space.margin[keys]
        self.capacity = max(_CAPACITY // max(len(keys), 1), 50)
        self._thresholds, self._used = np.zeros((len(keys), self.capacity)), np.zeros(self.capacity)
        self._count = self._now = 0

    def add(self, thresholds: Array) -> None:
        """Keep these sets, one in each row."""
        for row in thresholds:
            place = self._count if self._count < self.capacity else int(self._used.argmin())
            self._thresholds[:, place], self._count = row, min(self._count + 1, self.capacity)
            self.use(place)

    def use(self, place: int) -> None:
        """Note that a set was of use."""
        self._now += 1
        self._used[place] = self._now

    def holding(self, s: Array) -> tuple[Array, Array]:
        """The places and the thresholds of the sets that hold the point well inside."""
        inside = np.flatnonzero(
            (self._thresholds[:, : self._count] > (s[self.keys] + self._margin)[:, None]).all(axis=0)
        )
        return inside, self._thresholds[:, inside].T


class FreeSets:
    """The pools of replies and of steps."""

    def __init__(self, space: Space, followers: Followers) -> None:
        self._space, self._followers, inner = space, followers, followers.inner
        above, below = np.flatnonzero(np.isfinite(inner.row_upper)), np.flatnonzero(np.isfinite(inner.row_lower))
        #: Each finite side, as ``usage @ y + x part <= side``, with its row.
        self._row, negated = np.append(above, below), np.repeat([0, 1], [len(above), len(below)])
        sign = 1 - 2 * negated
        self._usage, side = (
            sign[:, None] * space.usage[self._row],
            np.append(inner.row_upper[above], -inner.row_lower[below]),
        )
        self._entered = space.of_x_part[self._row] >= 0
        whole, x_part = space.of_row[self._row], space.of_x_part[self._row][self._entered]
        self._row_sides = side - sign * space.base[whole - space.width]
        self._x_sides = side[self._entered] - sign[self._entered] * space.base[x_part - space.width]
        self._free = np.flatnonzero(space.of_y >= 0)
        y_keys = space.of_y[self._free]
        self.replies = Pool(space, np.append(x_part + space.size * negated[self._entered], space.of_cost + space.size))
        self.steps = Pool(space, np.concatenate([whole + space.size * negated, y_keys, y_keys + space.size]))
        self._y_sides = np.append(inner.upper[self._free], -inner.lower[self._free])
        self.pools = self.replies, self.steps
        self._met: set[tuple[int, bytes]] = set()

    def add_reply(self, number: int, y: Array) -> None:
        """Learn a y of one part that meets its bounds, and the rows without x."""
        space, part = self._space, self._followers.parts[number]
        if len(self._met) == self.replies.capacity:  # the pool has begun to forget too
            self._met.clear()
        if (number, y.tobytes()) in self._met:
            return
        self._met.add((number, y.tobytes()))
        count, usage = len(self._x_sides), self._usage[self._entered][:, part.columns]
        thresholds = np.full(len(self.replies.keys), np.inf)
        left = space.beyond(self._x_sides - usage @ y, self.replies.keys[:count])
        thresholds[:count] = np.where(np.isin(self._row[self._entered], part.rows), left, np.inf)
        # Like every threshold, this must lie on its key's grid, because the other children start a step below it.
        key, cost = space.of_cost[[number]], self.cost_row(number, y)
        thresholds[count + number] = -space.rounded_down(cost + space.margin[key] / 2 * (space.step[key] > 0), key)[0]
        self.replies.add(thresholds[None])

    def cost_row(self, number: int, y: Array) -> float:
        """The value of a part's cost row at its y."""
        space, columns = self._space, self._followers.parts[number].columns
        return float(space.cost_rows[number, columns] @ y - space.base[space.of_cost[number] - space.width])

    def add_steps(self, steps: Array) -> None:
        """Learn those of these steps, one in each row, that clearly lower the cost."""
        self.steps.add(self._step_thresholds(steps))

    def _step_thresholds(self, steps: Array) -> Array:
        space = self._space
        inner, held = self._followers.inner, space.of_y < 0
        ends = space.point(np.zeros(space.width))[1][held] + steps[:, held]
        within = ((ends >= inner.lower[held]) & (ends <= inner.upper[held])).all(axis=1)
        steps = steps[within & (steps @ space.cost < -VERIFIED * np.abs(steps) @ np.abs(space.cost))]
        rise = np.hstack([steps @ self._usage.T, steps[:, self._free], -steps[:, self._free]])
        noise = np.pad(ROUNDING * np.abs(steps) @ np.abs(self._usage).T, ((0, 0), (0, len(self._y_sides))))
        sides = np.append(self._row_sides, self._y_sides)
        return np.where(rise > noise, space.beyond(sides - rise, self.steps.keys), np.inf)

    def seed(self, limits: Array) -> None:
        """Start with the steps of 1 in one integer, and then in two and three of one part, while they are few."""
        space, part_of = self._space, self._followers.part_of
        room, least = _AT_FIRST // max(len(self.steps.keys), 1), -limits[space.opposite(self.steps.keys)]
        movable = np.flatnonzero(self._followers.integer).tolist()
        for count in range(1, min(len(movable), 3) + 1):
            if count > 1 and comb(len(movable), count) * 2 ** (count - 1) > room:
                return
            where = np.array(list(itertools.combinations(movable, count)))
            where = where[(part_of[where] == part_of[where[:, :1]]).all(axis=1)]
            signs = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
            steps = np.zeros((len(where) * len(signs), len(part_of)))
            np.put_along_axis(steps, np.repeat(where, len(signs), axis=0), np.tile(signs, (len(where), 1)), axis=1)
            thresholds = self._step_thresholds(steps)
            thresholds = thresholds[(thresholds > least).all(axis=1)]  # the others hold no point of the root
            self.steps.add(thresholds)
            room -= len(thresholds)
