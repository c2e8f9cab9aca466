"""Branch and bound over the high-point relaxation, splitting nodes on integers and on sets that hold no optimal y.

In the terms of `space`, a node is its limits. Each goes through these steps:

1. Propagate the limits, and solve the LP. Close the node if it has no point above the cutoff.
2. Find the known sets that hold the solution. If there are none and x is whole, solve the follower and learn some.
3. Each such set and each fractional integer is a disjunction. Drop its children that cannot beat the cutoff. If none is
   left, close the node. If one is left, narrow the node to it and go back to step 1.
4. Otherwise split the node on the best disjunction.

A whole solution that lies in no set, even after step 2, is left to `Tree._fix_x`.
"""

import heapq
from collections.abc import Generator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pyomo_maximin._engines.highs.node_lp import NodeLP
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import INTEGRAL
from pyomo_maximin._proofs.free_sets.choice import Candidates, Chooser, Split
from pyomo_maximin._proofs.free_sets.penalties import rates
from pyomo_maximin._proofs.free_sets.pools import FreeSets
from pyomo_maximin._proofs.free_sets.propagation import Propagator
from pyomo_maximin._proofs.free_sets.space import Space
from pyomo_maximin._proofs.free_sets.trials import Trial, Trials

#: The seconds between two pauses.
_TURN = 0.05
#: With at most so many x in the rows for each integer y, they are made whole first, so that the follower can be solved.
_FEW_X = 0.25
#: A node that has been narrowed so often goes on as its own child, so that the search can be paused.
_MOST_NARROWINGS = 30
#: Once the waiting nodes hold so many numbers, the search goes depth first, which adds few.
_MEMORY = 5e7


class _Node(NamedTuple):
    """It sorts by its bound, the best first, and then by its age, the youngest first."""

    negated_bound: float
    negated_number: int
    #: Its parent's limits and value, and which child of which split it is.
    limits: Array
    value: float = np.inf
    split: Split | None = None
    child: int = 0


class _Root(NamedTuple):
    """The first node's last solution, its value and its rates, and its limits."""

    s: Array
    value: float
    rates: Array
    limits: Array


class _Fate(Enum):
    """What becomes of a node that is not split."""

    CLOSED = auto()
    NARROWED = auto()


class Tree:
    """The search, on one warm LP."""

    def __init__(self, trials: Trials, space: Space) -> None:
        self._trials, self._space = trials, space
        self._sets = FreeSets(space, trials.followers)
        self._chooser = Chooser(space.size)
        self._propagator = Propagator(space)
        lower, upper = -space.limits[space.size :], space.limits[: space.size]
        self._lp = NodeLP(space.gain, space.matrix, lower, upper, trials.keeper.run.clock)
        self._integers = np.flatnonzero(space.integer)
        self._integer_keys = np.append(self._integers, self._integers + space.size)
        self._is_linking = np.isin(np.arange(space.width), space.linking)
        self._x_first = len(space.linking) <= _FEW_X * space.integer[space.of_y[space.of_y >= 0]].sum()
        #: A hash of each x at which the follower has been solved.
        self._asked: set[int] = set()
        self._root: _Root | None = None
        #: How many nodes have been expanded, and how many made.
        self.nodes = self._made = 0
        self._cutoff = trials.cutoff
        #: The best bound of the nodes that could be neither closed nor split.
        self._unresolved = -np.inf

    def grow(self) -> Generator[float, None, None]:
        """Search, and at each pause yield a bound on the points that matter. The last is final.

        It dives from each node into its first child. When a dive ends, it takes the waiting node with the best bound.
        """
        keeper, clock, limits = self._trials.keeper, self._trials.keeper.run.clock, self._space.limits.copy()
        waiting: list[_Node] = []
        dive = [_Node(-np.inf, 0, limits)] if self._propagator.narrow(limits) is not None else []
        self._sets.seed(limits)
        while (dive or waiting) and not keeper.stop:
            self._cutoff = self._trials.cutoff
            pause = clock.elapsed + _TURN
            while (dive or waiting) and clock.elapsed < pause:
                node = dive.pop() if dive else heapq.heappop(waiting)
                if -node.negated_bound > self._cutoff:
                    keeper.nodes += 1
                    self.nodes += 1
                    children = self._expand(node)
                    in_dive = len(children) if len(waiting) * len(limits) > _MEMORY else 1
                    dive += reversed(children[:in_dive])
                    for child in children[in_dive:]:
                        heapq.heappush(waiting, child)
                if self.nodes == 1:  # the root's bound is stated at once
                    break
            if dive or waiting:
                yield max(self._unresolved, self._cutoff, *(-node.negated_bound for node in dive + waiting[:1]))
        yield max(self._unresolved, self._cutoff)

    def box(self) -> Bounds:
        """Bounds on z that hold at every point that matters, by the root's rates and the present cutoff."""
        space, keys, root = self._space, self._integer_keys, self._root
        limits = (space.limits if root is None else root.limits).copy()
        if root is not None and root.value > self._cutoff:
            reach = root.s[keys] + (root.value - self._cutoff) * root.rates[keys]
            limits[keys] = np.minimum(limits[keys], np.floor(reach + INTEGRAL))
        return -limits[space.size : space.size + space.width], limits[: space.width]

    def _expand(self, node: _Node) -> list[_Node]:
        """Solve a node, again for as long as it can be narrowed, and return its children."""
        limits, split = self._limits_of(node), node.split
        for _ in range(_MOST_NARROWINGS):
            reach = self._propagator.narrow(limits)
            value, v = (-np.inf, limits) if reach is None else self._solve(limits, -node.negated_bound)
            if split and split.distances[node.child] and (loss := node.value - max(value, self._cutoff)) < np.inf:
                self._chooser.learn(split.keys[node.child], split.distances[node.child], loss)
            if reach is None or value <= self._cutoff:
                return []
            fate = self._examine(v, value, limits, reach)
            if fate is _Fate.CLOSED:
                return []
            if isinstance(fate, Split):
                self._made += len(fate.keys)
                return [
                    _Node(penalty - value, child - self._made, limits, value, fate, child)
                    for child, penalty in enumerate(fate.penalties.tolist())
                ]
            split = None
        self._made += 1
        return [_Node(-value, -self._made, limits)]

    def _limits_of(self, node: _Node) -> Array:
        """The parent's limits, with the node's own threshold reached and those of its elder siblings missed."""
        space, limits = self._space, node.limits.copy()
        if node.split is not None:
            keys, thresholds, k = node.split.keys, node.split.thresholds, node.child
            opposite = keys[k] - space.size
            limits[opposite] = min(limits[opposite], -thresholds[k])
            if k:
                limits[keys[:k]] = np.minimum(limits[keys[:k]], thresholds[:k] - space.step[keys[:k]])
        return limits

    def _solve(self, limits: Array, bound: float) -> tuple[float, Array]:
        """The LP's value, or -inf, and its v. If HiGHS cannot decide it, the node's ``bound`` stays in the tree's."""
        space = self._space
        lower = -limits[space.size :]
        state, v = self._lp.solve(lower, np.maximum(limits[: space.size], lower))
        if state is State.OPTIMAL:
            return float(space.gain @ v[: space.width]) + space.offset, v
        if state is not State.INFEASIBLE:
            self._unresolved = max(self._unresolved, bound)
        return -np.inf, v

    def _examine(self, v: Array, value: float, limits: Array, reach: Array) -> Split | _Fate:
        """Steps 2 to 4, for a node whose solution v beats the cutoff. Its limits may be narrowed in place.

        ``reach`` is the most that each key can be within the limits.
        """
        space, s = self._space, np.concatenate([v, -v])
        rate = rates(space, self._lp.nonbasic(), s, limits, value - self._cutoff)
        if not self._made:
            self._root = _Root(s, value, rate, limits)
        integers = v[self._integers]
        fractional = self._integers[np.abs(integers - integers.round()) > INTEGRAL]
        fractional_x = fractional[self._is_linking[fractional]]
        options = self._sets_holding(s)
        if not (len(fractional_x) or options) and (self._meets_new_x(v) or not len(fractional)):
            trial = self._ask_follower(v[: space.width])
            if value <= self._cutoff or self._trials.keeper.stop:
                return _Fate.CLOSED
            if not (options := self._sets_holding(s)) and not len(fractional):
                return self._fix_x(trial, s, value, limits)
        if len(fractional):
            chosen = fractional_x if len(fractional_x) and self._x_first else fractional
            keys = np.array([chosen, chosen + space.size]).T
            options.append(Candidates(keys, np.ceil(s[keys])))
        return self._decide(options, s, rate, value - self._cutoff, limits, reach)

    def _meets_new_x(self, v: Array) -> bool:
        """Note the x in the follower's rows, and return whether this is the first solution with it."""
        count = len(self._asked)
        self._asked.add(hash(v[self._space.linking].round().astype(int).tobytes()))
        return len(self._asked) > count

    def _sets_holding(self, s: Array) -> list[Candidates]:
        found = ((pool, *pool.holding(s)) for pool in self._sets.pools)
        return [Candidates(pool.keys, thresholds, pool, places) for pool, places, thresholds in found if len(places)]

    def _decide(
        self, options: list[Candidates], s: Array, rate: Array, gap: float, limits: Array, reach: Array
    ) -> Split | _Fate:
        """Steps 3 and 4. At a point that loses less than the gap, a key is at most s + gap * rate."""
        space, keys = self._space, self._integer_keys
        reach = np.minimum(reach, s + gap * rate)
        whole_reach = np.maximum(np.floor(reach[keys] + INTEGRAL), np.ceil(s[keys] - INTEGRAL))
        limits[keys] = np.minimum(limits[keys], whole_reach)
        # It is kept finite, so that no key reaches an infinite threshold.
        reach = np.minimum(np.minimum(reach, limits) + space.margin, np.finfo(float).max)
        with_masks, narrowed = [], False
        for candidates in options:
            alive = candidates.thresholds <= reach[candidates.keys]
            counts = alive.sum(axis=1)
            if (fewest := counts.min()) == 0:
                return _Fate.CLOSED
            if fewest == 1:
                rows, children = (alive & (counts == 1)[:, None]).nonzero()
                opposites = candidates.keys_at(rows, children) - space.size
                np.minimum.at(limits, opposites, -candidates.thresholds[rows, children])
                narrowed = True
            with_masks.append((candidates, alive))
        if narrowed:
            return _Fate.NARROWED
        if gap == np.inf:  # before there is an incumbent, the gap is guessed from the value's size
            gap = float(np.abs(space.gain) @ np.abs(s[: space.width])) + space.form.objective_scale
        return self._chooser.choose(with_masks, s, rate, gap)

    def _ask_follower(self, z: Array) -> Trial:
        """Solve the follower at a solution's x, and learn its reply and each part's step from the solution to that."""
        trials = self._trials
        trial = trials.conduct(*self._space.point(z), "branching")
        if trial.state is State.UNBOUNDED:  # its rays do not depend on x, so it has an optimum nowhere
            trials.end_without_point()
        elif trial.state is State.OPTIMAL:
            for number, reply in enumerate(trial.replies):
                self._sets.add_reply(number, reply.y)
            in_part = trials.followers.part_of == np.flatnonzero(trial.regrets)[:, None]
            self._sets.add_steps(in_part * (trial.best - trial.y))
        self._cutoff = trials.cutoff
        return trial

    def _fix_x(self, trial: Trial, s: Array, value: float, limits: Array) -> Split | _Fate:
        """Decide a node whose whole solution lies in no set, as on the edge of one.

        Branch until the x in the follower's rows is fixed. The follower's optimal cost is then a limit for the whole
        node. If the solution meets even that, a large entry has made an integer's rounding error count, so branch until
        every integer is fixed. What is then left is offered, and stays in the bound.
        """
        space = self._space
        keys = _able_to_rise(np.append(space.linking, space.linking + space.size), s, limits)
        if not len(keys):
            if trial.state is State.OPTIMAL:
                costs = np.array([self._sets.cost_row(number, reply.y) for number, reply in enumerate(trial.replies)])
                if (costs < limits[space.of_cost]).any():
                    limits[space.of_cost] = np.minimum(limits[space.of_cost], costs)
                    return _Fate.NARROWED
            keys = _able_to_rise(self._integer_keys, s, limits)
        if not len(keys):
            if trial.state is not State.INFEASIBLE:
                self._trials.keeper.offer(trial.x, "branching")
                self._unresolved = max(self._unresolved, value)
            return _Fate.CLOSED
        # Take the key that is furthest from a whole number, or else one that could fall too.
        can_fall = limits[keys - space.size] > 0.5 - s[keys]
        key = keys[(np.abs(s[keys] - s[keys].round()) + INTEGRAL**2 * can_fall).argmax()]
        here = np.round(s[key])
        at_most_or_above = np.array([space.opposite(key), key]), np.array([-here, here + 1])
        return Split(*at_most_or_above, distances=np.zeros(2), penalties=np.zeros(2))


def _able_to_rise(keys: Array, s: Array, limits: Array) -> Array:
    """Those keys of integers whose limits lie above their whole values in s."""
    return keys[limits[keys] > s[keys] + 0.5]
