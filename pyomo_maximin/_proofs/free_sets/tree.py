"""Branch and bound over the high-point relaxation, splitting nodes on integers and on sets that hold no optimal y."""

import heapq
from collections.abc import Generator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pyomo_maximin._engines.highs.node_lp import NodeLP
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import INTEGRAL
from pyomo_maximin._proofs.free_sets.choice import Chooser, Options, Split
from pyomo_maximin._proofs.free_sets.penalties import rates
from pyomo_maximin._proofs.free_sets.pools import FreeSets
from pyomo_maximin._proofs.free_sets.propagation import Propagator
from pyomo_maximin._proofs.free_sets.space import Space
from pyomo_maximin._proofs.free_sets.trials import Trial, Trials

#: The seconds between two pauses.
_TURN = 0.05
#: With at most so many x in the rows for each integer y, they are made whole first, which lets the follower speak.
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
    """The search. The follower is solved only at a whole solution that lies in no known set."""

    def __init__(self, trials: Trials, space: Space) -> None:
        self._trials, self._space, self._clock = trials, space, trials.keeper.run.clock
        self._sets, self._chooser = FreeSets(space, trials.followers), Chooser(space.size)
        self._lp = NodeLP(
            space.gain, space.matrix, -space.limits[space.size :], space.limits[: space.size], self._clock
        )
        self._propagator = Propagator(space)
        self._integers = np.flatnonzero(space.integer)
        self._integer_keys = np.append(self._integers, self._integers + space.size)
        self._is_linking, self._asked = np.isin(np.arange(space.width), space.linking), set[int]()
        self._x_first = len(space.linking) <= _FEW_X * space.integer[space.of_y[space.of_y >= 0]].sum()
        self._root: _Root | None = None
        self.nodes, self._made, self._cutoff = 0, 0, trials.cutoff
        #: The best bound of the nodes that could be neither closed nor split.
        self._unresolved = -np.inf

    def grow(self) -> Generator[float, None, None]:
        """Search, and at each pause yield a bound on the points that matter. The last is final."""
        keeper, clock, limits = self._trials.keeper, self._clock, self._space.limits.copy()
        waiting: list[_Node] = []
        stack = [_Node(-np.inf, 0, limits)] if self._propagator.narrow(limits) is not None else []
        self._sets.seed(limits)
        while (stack or waiting) and not keeper.stop:
            self._cutoff, pause = self._trials.cutoff, clock.elapsed + _TURN
            while (stack or waiting) and clock.elapsed < pause:
                node = stack.pop() if stack else heapq.heappop(waiting)
                if -node.negated_bound > self._cutoff:
                    keeper.nodes, self.nodes = keeper.nodes + 1, self.nodes + 1
                    children, crowded = self._expand(node), len(waiting) * len(limits) > _MEMORY
                    stack += children[::-1] if crowded else children[:1]
                    for child in () if crowded else children[1:]:
                        heapq.heappush(waiting, child)
                if self.nodes == 1:  # the root's bound is stated at once
                    break
            if stack or waiting:
                yield max(self._unresolved, self._cutoff, *(-node.negated_bound for node in stack + waiting[:1]))
        yield max(self._unresolved, self._cutoff)

    def box(self) -> Bounds:
        """Bounds on the columns that hold at every point that matters, by the root's rates and the present cutoff."""
        space, keys, root = self._space, self._integer_keys, self._root
        limits = (space.limits if root is None else root.limits).copy()
        if root is not None and root.value > self._cutoff:
            reach = root.s[keys] + (root.value - self._cutoff) * root.rates[keys]
            limits[keys] = np.minimum(limits[keys], np.floor(reach + INTEGRAL))
        return -limits[space.size : space.size + space.width], limits[: space.width]

    def _expand(self, node: _Node) -> list[_Node]:
        """Solve a node, again for as long as it can be narrowed, and return its children."""
        space, limits, split = self._space, self._limits_of(node), node.split
        for _ in range(_MOST_NARROWINGS):
            state, v = State.INFEASIBLE, limits
            if (reach := self._propagator.narrow(limits)) is not None:
                lower = -limits[space.size :]
                state, v = self._lp.solve(lower, np.maximum(limits[: space.size], lower))
            value = float(space.gain @ v[: space.width]) + space.offset if state is State.OPTIMAL else -np.inf
            if split and split.distances[node.child] and (loss := node.value - max(value, self._cutoff)) < np.inf:
                self._chooser.learn(split.keys[node.child], split.distances[node.child], loss)
            if state not in (State.OPTIMAL, State.INFEASIBLE):
                self._unresolved = max(self._unresolved, -node.negated_bound)
            fate = _Fate.CLOSED if reach is None or value <= self._cutoff else self._examine(v, value, limits, reach)
            if fate is _Fate.CLOSED:
                return []
            if isinstance(fate, Split):
                self._made += len(fate.keys)
                penalties = enumerate(fate.penalties.tolist())
                return [_Node(penalty - value, k - self._made, limits, value, fate, k) for k, penalty in penalties]
            split = None
        self._made += 1
        return [_Node(-value, -self._made, limits)]

    def _limits_of(self, node: _Node) -> Array:
        space, limits = self._space, node.limits.copy()
        if node.split is not None:
            keys, thresholds, k = node.split.keys, node.split.thresholds, node.child
            opposite = keys[k] - space.size  # a negative index counts from the end
            limits[opposite] = min(limits[opposite], -thresholds[k])
            if k:
                limits[keys[:k]] = np.minimum(limits[keys[:k]], thresholds[:k] - space.step[keys[:k]])
        return limits

    def _examine(self, v: Array, value: float, limits: Array, reach: Array) -> Split | _Fate:
        """Decide the fate of a node whose solution v beats the cutoff. Its limits may be narrowed in place."""
        space = self._space
        s, whole = np.concatenate([v, -v]), v[self._integers]
        rate = rates(space, self._lp.nonbasic(), s, limits, value - self._cutoff)
        if not self._made:
            self._root = _Root(s, value, rate, limits)
        fractional = self._integers[np.abs(whole - whole.round()) > INTEGRAL]
        fractional_x, options = fractional[self._is_linking[fractional]], self._sets_holding(s)
        if not (len(fractional_x) or options) and (self._is_new(v) or not len(fractional)):
            trial = self._ask_follower(v[: space.width])
            if value <= self._cutoff or self._trials.keeper.stop:
                return _Fate.CLOSED
            if not (options := self._sets_holding(s)) and not len(fractional):
                return self._hold_x(trial, s, value, limits)
        if len(fractional):
            chosen = fractional_x if len(fractional_x) and self._x_first else fractional
            keys = np.array([chosen, chosen + space.size]).T
            options.append(Options(keys, np.ceil(s[keys])))
        return self._decide(options, s, rate, value - self._cutoff, limits, reach)

    def _is_new(self, v: Array) -> bool:
        """Whether the follower has yet to be asked about this x. It is taken to be asked now."""
        count = len(self._asked)
        self._asked.add(hash(v[self._space.linking].round().astype(int).tobytes()))
        return len(self._asked) > count

    def _sets_holding(self, s: Array) -> list[Options]:
        found = ((pool, *pool.holding(s)) for pool in self._sets.pools)
        return [Options(pool.keys, thresholds, pool, places) for pool, places, thresholds in found if len(places)]

    def _decide(
        self, options: list[Options], s: Array, rate: Array, gap: float, limits: Array, reach: Array
    ) -> Split | _Fate:
        """Close the node if a split has no child that matters, narrow it by those with one, or else split it."""
        space, keys = self._space, self._integer_keys
        reach = np.minimum(reach, s + gap * rate)
        limits[keys] = np.minimum(
            limits[keys], np.maximum(np.floor(reach[keys] + INTEGRAL), np.ceil(s[keys] - INTEGRAL))
        )
        reach = np.minimum(reach, limits) + space.margin
        open_, narrowed = [], False
        for option in options:
            alive = option.thresholds <= np.minimum(reach[option.keys], np.finfo(float).max)
            counts = alive.sum(axis=1)
            if (fewest := counts.min()) == 0:
                return _Fate.CLOSED
            if fewest == 1:
                i, j = (alive & (counts == 1)[:, None]).nonzero()
                forced = option.keys[j] if option.pool else option.keys[i, j]
                np.minimum.at(limits, forced - space.size, -option.thresholds[i, j])
                narrowed = True
            open_.append((option, alive))
        if narrowed:
            return _Fate.NARROWED
        # Before there is an incumbent, the gap is guessed from the value's size.
        return self._chooser.choose(
            open_,
            s,
            rate,
            gap if gap < np.inf else float(np.abs(space.gain) @ np.abs(s[: space.width])) + space.form.objective_scale,
        )

    def _ask_follower(self, z: Array) -> Trial:
        """Solve the follower at a whole solution, and learn its reply and the step that leads there."""
        trials = self._trials
        trial = trials.conduct(*self._space.point(z), "branching")
        if trial.state is State.UNBOUNDED:  # its rays do not depend on x
            trials.end_without_point()
        elif trial.state is State.OPTIMAL:
            for number, reply in enumerate(trial.replies):
                self._sets.add_reply(number, reply.y)
            in_part = trials.followers.part_of == np.flatnonzero(trial.regrets)[:, None]
            self._sets.add_steps(in_part * (trial.best - trial.y))
        self._cutoff = trials.cutoff
        return trial

    def _hold_x(self, trial: Trial, s: Array, value: float, limits: Array) -> Split | _Fate:
        """Where no set holds the solution, as on the edge of one, branch until the x in the follower's rows is fixed.

        The follower's optimal cost is then a limit for the whole node.
        """
        space, size = self._space, self._space.size
        keys = np.append(space.linking, space.linking + size)
        if not (limits[keys] > s[keys] + 0.5).any():
            if trial.state is State.OPTIMAL:
                costs = np.array([self._sets.cost_row(number, reply.y) for number, reply in enumerate(trial.replies)])
                if (costs < limits[space.of_cost]).any():
                    limits[space.of_cost] = np.minimum(limits[space.of_cost], costs)
                    return _Fate.NARROWED
            keys = self._integer_keys  # a large entry can make an integer's rounding error count
        keys = keys[limits[keys] > s[keys] + 0.5]
        if not len(keys):
            if trial.state is not State.INFEASIBLE:
                self._trials.keeper.offer(trial.x, "branching")
                self._unresolved = max(self._unresolved, value)
            return _Fate.CLOSED
        # The furthest from a whole number, or else one that is not at its other limit.
        key = keys[(np.abs(s[keys] - s[keys].round()) + INTEGRAL**2 * (limits[keys - size] > 0.5 - s[keys])).argmax()]
        here = np.round(s[key])
        return Split(np.array([space.opposite(key), key]), np.array([-here, here + 1]), np.zeros(2), np.zeros(2))
