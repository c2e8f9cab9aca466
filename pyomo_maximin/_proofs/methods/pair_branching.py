"""Branch on each slack and its multiplier over HiGHS's LP, as Bard and Moore (1990) do. It needs no bounds.

Theorem. Let the KKT form be linear but for its pairs. A node holds some of the pairs' columns at 0 and drops the other
pairs, so its LP bounds every bilevel point in it. With a column of every pair at 0, a ray of that LP is the problem's.
A form that `duality_rows` has tightened lacks only points below the incumbent, so a tree on it proves as much.
"""

from collections.abc import Generator
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.branch_and_cut import branch_and_cut
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.duality_rows import DualityRows, relaxed_bound
from pyomo_maximin._proofs.leader_forms import (
    check_report,
    end_unbounded,
    kkt_form,
    kkt_seconds,
    offer_columns,
    pieces_of,
)
from pyomo_maximin._run.status import Status

#: Tightening, and starting again, cost as much as so many nodes, and so many more for each factor.
_RESTART_NODES, _NODES_PER_FACTOR = 400, 3
#: The next tightening waits for so many times the nodes so far.
_GROWTH = 4
#: Another round of tightening follows one that leaves less than this share of the gap.
_CLOSING, _MOST_ROUNDS = 0.8, 10
#: The tree with the better bound gets this many nodes for each of the other's.
_BEHIND = 6


@serves(Kind.LP_BILEVEL | Kind.CONVEX_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where the KKT form is linear but for its pairs."""
    form = keeper.shared(kkt_form)
    if not form.only_pairs:
        return None
    description = "branching on the follower's optimality conditions, which are linear"
    return Plan(description, _work(keeper, form), kkt_seconds(keeper))


def _work(keeper: Keeper, form: Formulation) -> Work:
    """Grow the plain tree until it has cost as much as tightening would. Then a tightened one grows beside it.

    After ever more nodes, and if the incumbent has improved, a tighter one takes the place of the weaker of the two.
    """
    rows = DualityRows(pieces_of(keeper).kkt, form)
    patience = _RESTART_NODES + _NODES_PER_FACTOR * len(rows.factors) if len(rows.factors) else np.inf
    floor: float | None = None
    with ExitStack() as stack:
        trees = [_Tree(keeper, form, stack)]
        while trees:
            grown = sum(tree.nodes for tree in trees)
            if grown >= patience and (floor is None or floor < keeper.value):
                floor = keeper.value
                patience += _GROWTH * grown
                tightened = yield from _tightened(keeper, rows, form)
                trees = [min(trees, key=lambda tree: tree.bound), _Tree(keeper, tightened, stack)]
            least = min(tree.bound for tree in trees)
            tree = min(reversed(trees), key=lambda tree: tree.nodes * (1 if tree.bound == least else _BEHIND))
            if not tree.grow():
                trees.remove(tree)
            yield None
    return "some solutions hold only within the LP's tolerances"


def _tightened(keeper: Keeper, rows: DualityRows, plain: Formulation) -> Generator[None, None, Formulation]:
    """Narrow the factors for as long as each round closes a good part of the gap, and return the form."""
    clock = keeper.run.clock
    bound = relaxed_bound(plain, clock)
    for _ in range(_MOST_ROUNDS):
        yield from rows.narrow(keeper.value, clock)
        form = rows.form()
        before, bound = bound, relaxed_bound(form, clock)
        if not keeper.slack < bound - keeper.value < _CLOSING * (before - keeper.value):
            break
    return form


class _Tree:
    """Branch and bound on one form, which may leave out the points below the incumbent."""

    def __init__(self, keeper: Keeper, form: Formulation, stack: ExitStack) -> None:
        self._keeper = keeper
        self.nodes, self.bound = 0, np.inf
        self._reports = stack.enter_context(closing(branch_and_cut(form, _Referee(keeper), keeper.run.clock)))

    def grow(self) -> bool:
        """Take a turn. False once the tree has ended."""
        keeper = self._keeper
        if (report := next(self._reports, None)) is None:
            return False
        self.nodes += max(report.nodes, 1)
        self.bound = max(report.bound, keeper.threshold)
        if report.status is Status.UNBOUNDED:
            end_unbounded(keeper)
        empty = report.status is Status.OPTIMAL and report.bound == -np.inf
        status = Status.INFEASIBLE if empty else report.status
        check_report(keeper, replace(report, status=status, bound=self.bound), "branching")
        return True


class _Referee:
    """Offers the keeper each solution that meets every pair. It adds no cuts."""

    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper

    @property
    def cutoff(self) -> float:
        return self._keeper.threshold

    def cuts(self, values: Array, complete: bool) -> None:
        if complete:
            offer_columns(self._keeper, values, "branching")
