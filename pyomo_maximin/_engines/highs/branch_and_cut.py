"""Branch and cut on a warm HiGHS LP, for what HiGHS's own search cannot take: lazy rows, and complementary pairs."""

import heapq
import itertools
from collections.abc import Generator
from copy import copy
from typing import NamedTuple

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import has_ray, load
from pyomo_maximin._engines.report import Gap, Referee, Report
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import FEASIBLE, INTEGRAL, NEGLIGIBLE, VERIFIED
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status

#: A value this close to a whole number, or to 0 in a pair, is one. If that leaves a bound too high, it is branched on.
_WHOLE, _ZERO = INTEGRAL, VERIFIED
#: The rounds of cuts at a fractional solution, at the root and below it.
_ROOT_ROUNDS, _NODE_ROUNDS = 200, 2
#: A cut is dropped once it has had no multiplier in so many solves.
_OLDEST = 100
#: The most nodes, and the most seconds, between two pauses.
_TURN, _LONGEST_TURN = 100, 0.3


class _Node(NamedTuple):
    """It sorts by its bound, the best first, and then by its age, the youngest first."""

    negated_bound: float
    negated_number: int
    lower: Array
    upper: Array
    #: The branching that made it: which integer or pair, which side, and how far that moved the solution.
    choice: int = -1
    side: int = 0
    distance: float = 0.0


def branch_and_cut(form: Formulation, referee: Referee, clock: Clock) -> Generator[Report, None, None]:
    """Search a form whose only links are pairs. Each report but the last is ITERATION_LIMIT.

    The last is UNBOUNDED, or else OPTIMAL with a bound on the solutions that were neither cut off nor below the cutoff.
    """
    yield from _Tree(form, referee, clock).grow()


def solve_with_pairs(form: Formulation, gap: Gap, clock: Clock) -> Generator[Report, None, None]:
    """The same for a form that needs no lazy rows, reporting as `grow_milp` does."""
    best = _BestSolution(form, gap)
    for report in branch_and_cut(form, best, clock):
        status = (
            Status.INFEASIBLE
            if report.status is Status.OPTIMAL and report.bound == best.cutoff == -np.inf
            else report.status
        )
        solutions, best.fresh = best.fresh[::-1], []
        yield Report(status, max(report.bound, best.cutoff), list(map(form.x, solutions)), report.nodes, solutions)


class _BestSolution:
    def __init__(self, form: Formulation, gap: Gap) -> None:
        self._form, self._gap, self.cutoff = form, gap, -np.inf
        self.fresh: list[Array] = []

    def cuts(self, values: Array, complete: bool) -> None:
        if complete:
            value = self._form.objective_scale * float(self._form.gain @ values)
            self.cutoff = value + self._gap.at(value) / 4
            self.fresh.append(values)


class _Tree:
    def __init__(self, form: Formulation, referee: Referee, clock: Clock) -> None:
        self._form, self._referee, self._clock = form, referee, clock
        self._lp = load(form, form.gain, clock, relaxed=True)
        self._lp.set(presolve="off", simplex_dual_edge_weight_strategy=1)
        self._integers = np.flatnonzero(form.integer)
        self._columns = np.append(self._integers, form.pairs.T.ravel())
        self._distinct, self._place = np.unique(self._columns, return_inverse=True)
        self._held = form.lower[self._distinct], form.upper[self._distinct]
        self._rows, self._ages = sum(len(rows.lower) for rows in form.rows), np.zeros(0, int)
        #: For each integer and pair, the loss per unit of each side so far, and how often it was measured.
        self._losses, self._counts = np.zeros((2, 2, len(self._integers) + len(form.pairs)))
        self._unresolved, self._made, self._unbounded = -np.inf, 0, False

    def grow(self) -> Generator[Report, None, None]:
        waiting, nodes = [_Node(-np.inf, 0, *self._held)], 0
        node: _Node | None = None
        pause = self._clock.elapsed + _LONGEST_TURN
        while node or waiting:
            node = node or heapq.heappop(waiting)
            children = self._expand(node) if -node.negated_bound > self._referee.cutoff else []
            if self._unbounded:
                yield Report(Status.UNBOUNDED, nodes=nodes)
                return
            for child in children[1:]:
                heapq.heappush(waiting, child)
            node, nodes = children[0] if children else None, nodes + 1
            if nodes == _TURN or self._clock.elapsed > pause:
                bounds = [-other.negated_bound for other in (node, *waiting[:1]) if other]
                yield Report(Status.ITERATION_LIMIT, max(self._unresolved, self._referee.cutoff, *bounds), nodes=nodes)
                nodes, pause = 0, self._clock.elapsed + _LONGEST_TURN
        yield Report(Status.OPTIMAL, self._unresolved, nodes=nodes)

    def _expand(self, node: _Node) -> list[_Node]:
        """Solve a node, and return its children, the more promising first."""
        form, lp, count = self._form, self._lp, len(self._integers)
        moved = np.flatnonzero((node.lower != self._held[0]) | (node.upper != self._held[1]))
        lp.change_bounds(self._distinct[moved], node.lower[moved], node.upper[moved])
        self._held, rounds = (node.lower, node.upper), _NODE_ROUNDS if node.choice >= 0 else _ROOT_ROUNDS
        for attempt in itertools.count():
            solution = lp.solve()
            if solution.state is not State.OPTIMAL:
                return [] if solution.state is State.INFEASIBLE else self._split_blindly(node, solution.state)
            values, bound = solution.values, form.objective_scale * float(form.gain @ solution.values)
            if not attempt and node.distance and node.negated_bound > -np.inf:
                self._losses[node.side, node.choice] += max(-node.negated_bound - bound, 0.0) / node.distance
                self._counts[node.side, node.choice] += 1
            self._ages = np.where(solution.duals[self._rows :] == 0, self._ages + 1, 0)
            if bound <= self._referee.cutoff:
                return []
            chosen, distances = values[self._columns], np.empty(self._losses.shape)
            distances[0, :count] = chosen[:count] - np.floor(chosen[:count])
            distances[1, :count], distances[:, count:] = 1 - distances[0, :count], np.abs(chosen[count:]).reshape(2, -1)
            broken = distances.min(axis=0) > np.where(np.arange(len(distances[0])) < count, _WHOLE, _ZERO)
            complete = not broken.any()
            cuts = self._referee.cuts(values, complete) if complete or attempt < rounds else None
            if cuts is not None:
                self._add(*cuts)
            elif bound <= self._referee.cutoff:
                return []
            else:
                break
        if complete:  # it passed only within the tolerances
            broken = (distances.min(axis=0) > 0) & self._open(node, chosen)
            if not broken.any():
                self._unresolved = max(self._unresolved, bound)
                return []
        mean = (self._losses.sum() + 1e-9) / max(self._counts.sum(), 1.0)
        losses = distances * (self._losses + 0.1 * mean) / (self._counts + 0.1)
        choice = int(np.where(broken, np.maximum(losses, 1e-6 * losses.max()).prod(axis=0), -1.0).argmax())
        sides = (0, 1) if losses[0, choice] <= losses[1, choice] else (1, 0)
        node = self._narrowed(node, values, bound)
        return self._children(node, bound, choice, sides, distances[:, choice], chosen[choice])

    def _narrowed(self, node: _Node, values: Array, bound: float) -> _Node:
        """An integer with reduced cost d loses d for each step from its bound. Forbid steps that pass the cutoff."""
        margin = (bound - self._referee.cutoff) / self._form.objective_scale
        if not (len(self._integers) and np.isfinite(margin)):
            return node
        reduced = np.array(self._lp.engine.getSolution().col_dual)[self._distinct] / self._lp.cost_scale
        steps = np.floor((margin + NEGLIGIBLE) / np.maximum(np.abs(reduced), FEASIBLE))
        held = values[self._distinct]
        telling = self._form.integer[self._distinct] & (np.abs(reduced) > NEGLIGIBLE)
        rises, falls = telling & (reduced > 0) & (held == node.lower), telling & (reduced < 0) & (held == node.upper)
        return node._replace(
            lower=np.where(falls, np.maximum(node.lower, node.upper - steps), node.lower),
            upper=np.where(rises, np.minimum(node.upper, node.lower + steps), node.upper),
        )

    def _open(self, node: _Node, chosen: Array | None = None) -> Array:
        """The integers and pairs on which branching would narrow this node."""
        lower, upper, count = node.lower[self._place], node.upper[self._place], len(self._integers)
        integers = lower < upper if chosen is None else (lower < chosen) & (chosen < upper)
        return np.append(integers[:count], ((lower != 0) | (upper != 0))[count:].reshape(2, -1).all(axis=0))

    def _children(
        self, node: _Node, bound: float, choice: int, sides: tuple[int, int], distances: Array, value: float
    ) -> list[_Node]:
        children = []
        for side in sides:
            lower, upper = node.lower.copy(), node.upper.copy()
            if choice < len(self._integers):
                k = self._place[choice]
                (lower if side else upper)[k] = np.floor(value) + side
            else:
                k = self._place[choice + side * len(self._form.pairs)]
                lower[k], upper[k] = max(lower[k], 0.0), min(upper[k], 0.0)
            self._made += 1
            if lower[k] <= upper[k]:
                children.append(_Node(-bound, -self._made, lower, upper, choice, side, distances[side]))
        return children

    def _split_blindly(self, node: _Node, state: State) -> list[_Node]:
        """Without a solution, branch on a pair that the ray moves. With no pair left, the ray is the problem's own."""
        count, form = len(self._integers), copy(self._form)
        pairs = np.flatnonzero(self._open(node)[count:])
        if len(pairs):
            ray = self._lp.primal_ray() if state is State.UNBOUNDED else None
            moves = np.ones(form.pairs.shape) if ray is None else np.abs(ray[form.pairs])
            choice = int(pairs[(moves.min(axis=1) + 1e-6 * moves.max(axis=1))[pairs].argmax()])
            return self._children(node, -node.negated_bound, count + choice, (0, 1), np.zeros(2), 0.0)
        form.lower, form.upper = form.lower.copy(), form.upper.copy()
        form.lower[self._distinct], form.upper[self._distinct] = node.lower, node.upper
        some = load(form, 0 * form.gain, self._clock).solve().state
        if some is State.OPTIMAL and not len(self._ages) and has_ray(form, self._clock):
            self._unbounded = True
        elif some is not State.INFEASIBLE:
            self._unresolved = max(self._unresolved, -node.negated_bound)
        return []

    def _add(self, matrix: Array, limits: Array) -> None:
        if (old := np.flatnonzero(self._ages > _OLDEST)).size > 10:
            self._lp.delete_rows(self._rows + old)
            self._ages = np.delete(self._ages, old)
        self._lp.add_dense_rows(matrix, limits)
        self._ages = np.append(self._ages, np.zeros(len(limits), int))
