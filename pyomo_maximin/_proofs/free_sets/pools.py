"""Sets in which the follower's y is not optimal. Each is a box ``s[keys] < thresholds``, in the terms of `space`.

So every allowed point reaches one of a set's thresholds, and a node splits into a child for each. Write each finite
side of the follower's rows as ``usage @ y + x part <= side``. There are two kinds of set.

Reply (Xu and Wang, 2014). Let y' be a y of one part that meets its bounds and its rows without x. Where y' is feasible,
an optimal y costs no more. So no allowed point has

    x part <= side - usage @ y'  in each of the part's rows,  and  cost(y) > cost(y').

Step (Fischetti, Ljubic, Monaci and Sinnl, 2017). Let w lower the cost, and be whole where y is. Where y + w is
feasible, y is not optimal. So no allowed point has

    usage @ y + x part <= side - usage @ w  in each row that w raises,  and  y + w within its bounds.

`Space.beyond` turns each "<= limit" into "< threshold".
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
#: However long its sets are, a pool holds so many.
_FEWEST_SETS = 50
#: The most integers that one of the first steps moves.
_LONGEST_SEED = 3


class Pool:
    """Sets on the same keys, each with its thresholds. When full, it forgets the least recently used."""

    def __init__(self, space: Space, keys: Array) -> None:
        self.keys, self._margin = keys, space.margin[keys]
        self.capacity = max(_CAPACITY // max(len(keys), 1), _FEWEST_SETS)
        self._thresholds = np.zeros((len(keys), self.capacity))
        self._last_used = np.zeros(self.capacity)
        self._count = self._now = 0

    def add(self, thresholds: Array) -> None:
        """Keep these sets, one in each row."""
        for row in thresholds:
            place = self._count if self._count < self.capacity else int(self._last_used.argmin())
            self._thresholds[:, place] = row
            self._count = min(self._count + 1, self.capacity)
            self.use(place)

    def use(self, place: int) -> None:
        """Note that a set was of use."""
        self._now += 1
        self._last_used[place] = self._now

    def holding(self, s: Array) -> tuple[Array, Array]:
        """The places and the thresholds of the sets that hold the point well inside."""
        below = self._thresholds[:, : self._count] > (s[self.keys] + self._margin)[:, None]
        places = np.flatnonzero(below.all(axis=0))
        return places, self._thresholds[:, places].T


class FreeSets:
    """The pool of replies and the pool of steps."""

    def __init__(self, space: Space, followers: Followers) -> None:
        inner = followers.inner
        self._space, self._followers = space, followers
        # The finite sides: the upper ones, and then the lower ones negated.
        above, below = np.flatnonzero(np.isfinite(inner.row_upper)), np.flatnonzero(np.isfinite(inner.row_lower))
        row, side = np.append(above, below), np.append(inner.row_upper[above], -inner.row_lower[below])
        negated = np.repeat([0, 1], [len(above), len(below)])
        sign = 1 - 2 * negated
        self._usage = sign[:, None] * space.usage[row]

        # A reply's keys are the x part of each side that x enters, and minus the cost of each part.
        entered = space.of_x_part[row] >= 0
        x_parts = space.of_x_part[row[entered]]
        self._entered_rows, self._entered_usage = row[entered], self._usage[entered]
        self._entered_sides = side[entered] - sign[entered] * space.base[x_parts - space.width]
        self.replies = Pool(space, np.append(x_parts + space.size * negated[entered], space.of_cost + space.size))

        # A step's keys are the whole body of each side, and y and -y for each y that is not fixed.
        self._free_y = np.flatnonzero(space.of_y >= 0)
        bodies, y = space.of_row[row], space.of_y[self._free_y]
        row_sides = side - sign * space.base[bodies - space.width]
        self._step_sides = np.concatenate([row_sides, inner.upper[self._free_y], -inner.lower[self._free_y]])
        self.steps = Pool(space, np.concatenate([bodies + space.size * negated, y, y + space.size]))

        self.pools = self.replies, self.steps
        self._known_replies: set[tuple[int, bytes]] = set()

    def add_reply(self, number: int, y: Array) -> None:
        """Learn the set of a reply y' of the part with this number."""
        space, part = self._space, self._followers.parts[number]
        if len(self._known_replies) == self.replies.capacity:  # the pool has begun to forget too
            self._known_replies.clear()
        if (number, y.tobytes()) in self._known_replies:
            return
        self._known_replies.add((number, y.tobytes()))
        count = len(self._entered_sides)
        room = self._entered_sides - self._entered_usage[:, part.columns] @ y
        thresholds = np.full(len(self.replies.keys), np.inf)
        thresholds[:count] = np.where(
            np.isin(self._entered_rows, part.rows), space.beyond(room, self.replies.keys[:count]), np.inf
        )
        # Like every threshold, this must lie on its key's grid, because the other children start a step below it.
        key = space.of_cost[[number]]
        cost = self.cost_row(number, y) + space.margin[key] / 2 * (space.step[key] > 0)
        thresholds[count + number] = -space.rounded_down(cost, key)[0]
        self.replies.add(thresholds[None])

    def cost_row(self, number: int, y: Array) -> float:
        """The entry of v that holds a part's cost, at this y of the part."""
        space, columns = self._space, self._followers.parts[number].columns
        return float(space.cost_rows[number, columns] @ y - space.base[space.of_cost[number] - space.width])

    def add_steps(self, steps: Array) -> None:
        """Learn the sets of these steps w, one in each row."""
        self.steps.add(self._step_thresholds(steps))

    def _step_thresholds(self, steps: Array) -> Array:
        """The thresholds of those steps that clearly lower the cost, and keep each fixed y within its own bounds."""
        space, inner = self._space, self._followers.inner
        fixed = space.of_y < 0
        ends = space.point(np.zeros(space.width))[1][fixed] + steps[:, fixed]
        within = ((ends >= inner.lower[fixed]) & (ends <= inner.upper[fixed])).all(axis=1)
        steps = steps[within & (steps @ space.cost < -VERIFIED * np.abs(steps) @ np.abs(space.cost))]
        rise = np.hstack([steps @ self._usage.T, steps[:, self._free_y], -steps[:, self._free_y]])
        noise = np.pad(ROUNDING * np.abs(steps) @ np.abs(self._usage).T, ((0, 0), (0, 2 * len(self._free_y))))
        return np.where(rise > noise, space.beyond(self._step_sides - rise, self.steps.keys), np.inf)

    def seed(self, limits: Array) -> None:
        """Start with the steps of 1 in one integer, and then in two and three of one part, while they are few."""
        space = self._space
        room = _AT_FIRST // max(len(self.steps.keys), 1)
        least = -limits[space.opposite(self.steps.keys)]
        integers = np.flatnonzero(self._followers.integer).tolist()
        for count in range(1, min(len(integers), _LONGEST_SEED) + 1):
            if count > 1 and comb(len(integers), count) * 2 ** (count - 1) > room:
                return
            thresholds = self._step_thresholds(_unit_steps(integers, count, self._followers.part_of))
            thresholds = thresholds[(thresholds > least).all(axis=1)]  # the others hold no point of the root
            self.steps.add(thresholds)
            room -= len(thresholds)


def _unit_steps(integers: list[int], count: int, part_of: Array) -> Array:
    """Every step of 1 or -1 in each of ``count`` integers of one part, one step in each row."""
    chosen = np.array(list(itertools.combinations(integers, count)))
    chosen = chosen[(part_of[chosen] == part_of[chosen[:, :1]]).all(axis=1)]
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
    steps = np.zeros((len(chosen) * len(signs), len(part_of)))
    np.put_along_axis(steps, np.repeat(chosen, len(signs), axis=0), np.tile(signs, (len(chosen), 1)), axis=1)
    return steps
