"""Branch and cut on a warm HiGHS LP, for what HiGHS's own search cannot take: lazy rows, and complementary pairs.

Each integer and each pair is a disjunction with two sides. An integer at a fractional value v is at most floor(v) on
side 0, and at least ceil(v) on side 1. On side s of a pair, its column s is 0. Disjunctions are numbered with the
integers first.

A node is dropped only if its LP is infeasible, or its bound is at most the referee's cutoff. Any other node that cannot
be split stays in the reported bound. The search dives, and then goes on from the waiting node with the best bound.
"""

import heapq
import itertools
from collections.abc import Generator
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
#: A cut is old once it has had no multiplier in so many solves. Old cuts are dropped once they are more than so many.
_OLDEST, _MOST_OLD = 100, 10
#: The most nodes, and the most seconds, between two pauses.
_TURN, _LONGEST_TURN = 100, 0.3
#: The mean of all pseudocosts counts as so many measurements of each.
_PRIOR = 0.1
#: In a score, the lesser side counts as at least this share of the greatest, so that ties at 0 are broken.
_LEAST_SHARE = 1e-6


class _Node(NamedTuple):
    """Nodes sort by their bounds, the best first, and then by their ages, the youngest first."""

    negated_bound: float
    negated_number: int
    #: The bounds of the columns that can be branched on.
    lower: Array
    upper: Array
    #: The branching that made the node: which disjunction, which side, and how far that moved the solution.
    choice: int = -1
    side: int = 0
    distance: float = 0.0

    @property
    def bound(self) -> float:
        """The value of the parent's LP."""
        return -self.negated_bound


def branch_and_cut(form: Formulation, referee: Referee, clock: Clock) -> Generator[Report, None, None]:
    """Search a form whose only links are pairs. Each report but the last is ITERATION_LIMIT.

    The last is UNBOUNDED, or else OPTIMAL with a bound on the solutions that were neither cut off nor below the cutoff.
    """
    yield from _Tree(form, referee, clock).grow()


def solve_with_pairs(form: Formulation, gap: Gap, clock: Clock) -> Generator[Report, None, None]:
    """`branch_and_cut` for a form that needs no lazy rows. It reports as `grow_milp` does."""
    best = _BestSolution(form, gap)
    for report in branch_and_cut(form, best, clock):
        bound, solutions = max(report.bound, best.cutoff), best.fresh[::-1]
        best.fresh = []
        status = Status.INFEASIBLE if report.status is Status.OPTIMAL and bound == -np.inf else report.status
        yield Report.of_solutions(form, status, bound, solutions, report.nodes)


class _BestSolution:
    """A referee that accepts every complete solution."""

    def __init__(self, form: Formulation, gap: Gap) -> None:
        self._form, self._gap = form, gap
        self.cutoff = -np.inf
        #: The solutions since the last report, the best last.
        self.fresh: list[Array] = []

    def cuts(self, values: Array, complete: bool) -> None:
        if complete:
            value = self._form.objective_scale * float(self._form.gain @ values)
            self.cutoff = value + self._gap.at(value) / 4
            self.fresh.append(values)


class _Pseudocosts:
    """For each side of each disjunction, the mean loss of bound per unit by which branching moved the solution."""

    def __init__(self, disjunctions: int) -> None:
        self._losses, self._counts = np.zeros((2, 2, disjunctions))

    def record(self, node: _Node, bound: float) -> None:
        """Learn from the bound of a node's first LP."""
        if node.distance and node.bound < np.inf:
            self._losses[node.side, node.choice] += max(node.bound - bound, 0.0) / node.distance
            self._counts[node.side, node.choice] += 1

    def choose(self, distances: Array, eligible: Array) -> tuple[int, int]:
        """The eligible disjunction with the largest product of expected losses, and its side that loses less."""
        mean = (self._losses.sum() + 1e-9) / max(self._counts.sum(), 1.0)  # above 0, so that distances decide at first
        losses = distances * (self._losses + _PRIOR * mean) / (self._counts + _PRIOR)
        scores = np.maximum(losses, _LEAST_SHARE * losses.max()).prod(axis=0)
        choice = int(np.where(eligible, scores, -1.0).argmax())
        return choice, int(losses[0, choice] > losses[1, choice])


class _Tree:
    def __init__(self, form: Formulation, referee: Referee, clock: Clock) -> None:
        self._form, self._referee, self._clock = form, referee, clock
        self._lp = load(form, form.gain, clock, relaxed=True)
        self._lp.for_many_short_solves()
        integers = np.flatnonzero(form.integer)
        self._integers = len(integers)
        #: For each side of each disjunction, its column.
        sides = np.hstack([np.tile(integers, (2, 1)), form.pairs.T])
        #: The columns that can be branched on, and for each side of each disjunction, its place among them.
        self._columns = np.unique(sides)
        self._place = np.searchsorted(self._columns, sides)
        self._tolerance = np.repeat([_WHOLE, _ZERO], [len(integers), len(form.pairs)])
        self._pseudocosts = _Pseudocosts(sides.shape[1])
        #: Those columns' bounds in the LP.
        self._held = form.lower[self._columns], form.upper[self._columns]
        #: The cuts follow the form's own rows in the LP. A cut's age is the solves since it had a multiplier.
        self._own_rows = form.height
        self._ages = np.zeros(0, int)
        #: The best bound of the nodes that could be neither dropped nor split.
        self._unresolved = -np.inf
        self._unbounded = False
        self._numbers = itertools.count(1)

    def grow(self) -> Generator[Report, None, None]:
        waiting = [_Node(-np.inf, 0, *self._held)]
        node: _Node | None = None
        nodes, pause_at = 0, self._clock.elapsed + _LONGEST_TURN
        while node or waiting:
            node = node or heapq.heappop(waiting)
            children = self._expand(node) if node.bound > self._referee.cutoff else []
            if self._unbounded:
                yield Report(Status.UNBOUNDED, nodes=nodes)
                return
            for child in children[1:]:
                heapq.heappush(waiting, child)
            node = children[0] if children else None
            nodes += 1
            if nodes == _TURN or self._clock.elapsed > pause_at:
                bounds = [other.bound for other in (node, *waiting[:1]) if other]
                yield Report(Status.ITERATION_LIMIT, max(self._unresolved, self._referee.cutoff, *bounds), nodes=nodes)
                nodes, pause_at = 0, self._clock.elapsed + _LONGEST_TURN
        yield Report(Status.OPTIMAL, self._unresolved, nodes=nodes)

    def _expand(self, node: _Node) -> list[_Node]:
        """Solve a node with rounds of cuts, and return its children, the more promising first."""
        self._move_to(node)
        rounds = _NODE_ROUNDS if node.choice >= 0 else _ROOT_ROUNDS
        for done in itertools.count():
            solution = self._lp.solve()
            if solution.state is not State.OPTIMAL:
                return [] if solution.state is State.INFEASIBLE else self._split_blindly(node, solution.state)
            bound = self._form.objective_scale * float(self._form.gain @ solution.values)
            if not done:
                self._pseudocosts.record(node, bound)
            self._ages = np.where(solution.duals[self._own_rows :] == 0, self._ages + 1, 0)
            if bound <= self._referee.cutoff:
                return []
            # Within the node's bounds, so that every disjunction that is broken can be branched on.
            values = np.minimum(np.maximum(solution.values[self._columns], node.lower), node.upper)
            distances = self._distances(values)
            broken = distances.min(axis=0) > self._tolerance
            complete = not broken.any()
            cuts = self._referee.cuts(solution.values, complete) if complete or done < rounds else None
            if cuts is None:
                break
            self._add_cuts(*cuts)
        if bound <= self._referee.cutoff:
            return []
        if complete:  # it passed only within the tolerances
            broken = distances.min(axis=0) > 0
        if not broken.any():
            self._unresolved = max(self._unresolved, bound)
            return []
        choice, first = self._pseudocosts.choose(distances, broken)
        node = self._fixed_by_reduced_costs(node, values, bound)._replace(negated_bound=-bound)
        return self._children(node, choice, first, distances[:, choice], values[self._place[0, choice]])

    def _move_to(self, node: _Node) -> None:
        moved = np.flatnonzero((node.lower != self._held[0]) | (node.upper != self._held[1]))
        self._lp.change_bounds(self._columns[moved], node.lower[moved], node.upper[moved])
        self._held = node.lower, node.upper

    def _distances(self, values: Array) -> Array:
        """How far the solution lies from each side of each disjunction."""
        distances = np.abs(values[self._place])
        distances[0, : self._integers] = values[self._place[0, : self._integers]] % 1
        distances[1, : self._integers] = 1 - distances[0, : self._integers]
        return distances

    def _fixed_by_reduced_costs(self, node: _Node, values: Array, bound: float) -> _Node:
        """The node, without the integers' values at which the bound would fall below the cutoff.

        An integer with reduced cost d loses |d| for each step from its bound, so steps <= (bound - cutoff) / |d|.
        """
        margin = (bound - self._referee.cutoff) / self._form.objective_scale
        if not (self._integers and np.isfinite(margin)):
            return node
        reduced = self._lp.reduced_costs()[self._columns]
        steps = np.floor((margin + NEGLIGIBLE) / np.maximum(np.abs(reduced), FEASIBLE))
        integer = self._form.integer[self._columns]
        at_lower = integer & (reduced > NEGLIGIBLE) & (values == node.lower)
        at_upper = integer & (reduced < -NEGLIGIBLE) & (values == node.upper)
        return node._replace(
            lower=np.where(at_upper, np.maximum(node.lower, node.upper - steps), node.lower),
            upper=np.where(at_lower, np.minimum(node.upper, node.lower + steps), node.upper),
        )

    def _children(self, node: _Node, choice: int, first: int, distances: Array, value: float) -> list[_Node]:
        """The sides of a disjunction that the node's bounds allow. ``value`` is that of the integer, if it is one."""
        children = []
        for side in first, 1 - first:
            lower, upper, k = node.lower.copy(), node.upper.copy(), self._place[side, choice]
            if choice >= self._integers:
                lower[k], upper[k] = max(lower[k], 0.0), min(upper[k], 0.0)
            elif side:
                lower[k] = np.floor(value) + 1
            else:
                upper[k] = np.floor(value)
            if lower[k] <= upper[k]:
                number = next(self._numbers)
                children.append(_Node(node.negated_bound, -number, lower, upper, choice, side, distances[side]))
        return children

    def _split_blindly(self, node: _Node, state: State) -> list[_Node]:
        """The children of a node whose LP is unbounded or undecided: those of the open pair that its ray moves most."""
        is_open = ((node.lower != 0) | (node.upper != 0))[self._place[:, self._integers :]].all(axis=0)
        if not is_open.any():
            self._settle_leaf(node)
            return []
        pairs = self._form.pairs
        ray = self._lp.primal_ray() if state is State.UNBOUNDED else None
        moves = np.ones(pairs.shape) if ray is None else np.abs(ray[pairs])
        scores = moves.min(axis=1) + _LEAST_SHARE * moves.max(axis=1)
        choice = self._integers + int(np.where(is_open, scores, -1.0).argmax())
        return self._children(node, choice, first=0, distances=np.zeros(2), value=0.0)

    def _settle_leaf(self, node: _Node) -> None:
        """With every pair decided, the node is a MILP. One that has a solution and a ray, and no cuts, is unbounded."""
        form = self._form.copy()
        form.lower[self._columns], form.upper[self._columns] = node.lower, node.upper
        state = load(form, 0 * form.gain, self._clock).solve().state
        if state is State.OPTIMAL and not len(self._ages) and has_ray(form, self._clock):
            self._unbounded = True
        elif state is not State.INFEASIBLE:
            self._unresolved = max(self._unresolved, node.bound)

    def _add_cuts(self, matrix: Array, limits: Array) -> None:
        if (old := np.flatnonzero(self._ages > _OLDEST)).size > _MOST_OLD:
            self._lp.delete_rows(self._own_rows + old)
            self._ages = np.delete(self._ages, old)
        self._lp.add_dense_rows(matrix, limits)
        self._ages = np.append(self._ages, np.zeros(len(limits), int))
