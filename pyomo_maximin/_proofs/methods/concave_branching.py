"""Branch on each slack and its multiplier, and on the integers, where every node is a convex problem.

Theorem. Let the KKT form's rows be linear and its objective concave, as for a quadratic follower with x only in its
linear terms and sides, under a leader who is concave or is made so by strong duality. A node holds some of the pairs'
columns at 0 and drops the other pairs. Its maximum then bounds every bilevel point in it (Bard and Moore, 1990).
"""

import heapq
import itertools
from typing import NamedTuple

import numpy as np

from pyomo_maximin._bilevel.concave import ConcaveForm
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.report import Report
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import FEASIBLE, INTEGRAL
from pyomo_maximin._proofs.leader_forms import check_report, end_unbounded, kkt_form, offer_columns, pieces_of
from pyomo_maximin._run.status import Status

#: A point is sought near the solutions of nodes at every so many levels.
_DIVE = 8


class _Node(NamedTuple):
    """It sorts by its bound, the best first, and then by its age, the youngest first."""

    negated_bound: float
    negated_number: int
    #: The column and the bounds of each branching on the way to it.
    path: tuple[tuple[int, float, float], ...]


@serves(Kind.LP_BILEVEL | Kind.CONVEX_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where the KKT form is linear but for its pairs and a concave objective."""
    if not pieces_of(keeper).kkt.form.terms.levels:
        return None
    form = keeper.shared(kkt_form)
    if (concave := ConcaveForm.of(form, keeper.run.clock)) is None:
        return None
    description = "branching on the follower's optimality conditions, under a concave objective"
    return Plan(description, _Tree(keeper, form, concave).work(), 0.05 + 5e-4 * len(form.pairs))


class _Tree:
    """Best-first branch and bound."""

    def __init__(self, keeper: Keeper, form: Formulation, concave: ConcaveForm) -> None:
        self._keeper, self._form, self._concave = keeper, form, concave
        self._numbers = itertools.count(1)
        #: The best bound of a node that could be neither solved nor split.
        self._unresolved = -np.inf

    def work(self) -> Work:
        """Search, and state the bound after each node."""
        keeper, waiting = self._keeper, [_Node(-np.inf, 0, ())]
        while waiting and -waiting[0].negated_bound > keeper.threshold:
            for child in self._expand(heapq.heappop(waiting)):
                heapq.heappush(waiting, child)
            bound = max(self._unresolved, keeper.threshold, *(-node.negated_bound for node in waiting[:1]))
            check_report(keeper, Report(Status.ITERATION_LIMIT, bound, nodes=1), "branching")
            yield None
        bound = max(self._unresolved, keeper.threshold)
        check_report(keeper, Report(Status.INFEASIBLE if bound == -np.inf else Status.OPTIMAL, bound), "branching")
        return "a node could not be solved"

    def _expand(self, node: _Node) -> list[_Node]:
        """Solve a node, offer a point near its solution, and return its children."""
        keeper, concave, box = self._keeper, self._concave, self._box(node)
        solution = concave.solve(*box)
        if solution.state is State.INFEASIBLE:
            return []
        at_zero = (box[0] == 0) & (box[1] == 0)
        open_pairs = self._form.pairs[~at_zero[self._form.pairs].any(axis=1)]
        if solution.state is not State.OPTIMAL:
            return self._split_blindly(node, box, open_pairs, solution.state)
        values, bound = solution.values, min(concave.value(solution.values), -node.negated_bound)
        if bound <= keeper.threshold:
            return []
        fraction = np.abs(values - np.round(values))[: len(self._form.integer)] * self._form.integer
        sizes = np.abs(values[open_pairs])
        # A complete solution meets every integrality and every pair, within the tolerances.
        complete = fraction.max() <= INTEGRAL and not (sizes.min(axis=1) > FEASIBLE).any()
        if complete or not len(node.path) % _DIVE:
            offer_columns(keeper, values, "branching")
            if bound <= keeper.threshold:
                return []
        # If even that has not closed the node, branch on what it misses within those tolerances.
        if fraction.max() > (0 if complete else INTEGRAL):
            j = int(fraction.argmax())
            return self._children(node, bound, [(j, -np.inf, np.floor(values[j])), (j, np.ceil(values[j]), np.inf)])
        if sizes.prod(axis=1).any():
            return self._children(node, bound, [(j, 0.0, 0.0) for j in open_pairs[sizes.prod(axis=1).argmax()]])
        self._unresolved = max(self._unresolved, bound)
        return []

    def _box(self, node: _Node) -> Bounds:
        lower, upper = self._concave.lower.copy(), self._concave.upper.copy()
        for j, low, high in node.path:
            lower[j], upper[j] = max(lower[j], low), min(upper[j], high)
        return lower, upper

    def _children(self, node: _Node, bound: float, branches: list[tuple[int, float, float]]) -> list[_Node]:
        return [_Node(-bound, -next(self._numbers), (*node.path, branch)) for branch in branches]

    def _split_blindly(self, node: _Node, box: Bounds, open_pairs: Array, state: State) -> list[_Node]:
        """Without a solution, branch on any pair. With no pair or integer left, a ray is the problem's own."""
        if len(open_pairs):
            return self._children(node, -node.negated_bound, [(j, 0.0, 0.0) for j in open_pairs[0]])
        for j in np.flatnonzero(self._form.integer).tolist():
            if 0 < box[1][j] - box[0][j] < np.inf:
                middle = np.floor((box[0][j] + box[1][j]) / 2)
                return self._children(node, -node.negated_bound, [(j, -np.inf, middle), (j, middle + 1, np.inf)])
        whole = (box[0] == box[1])[: len(self._form.integer)][self._form.integer].all()
        if state is State.UNBOUNDED and self._concave.has_rays and whole:
            end_unbounded(self._keeper)
        self._unresolved = max(self._unresolved, -node.negated_bound)
        return []
