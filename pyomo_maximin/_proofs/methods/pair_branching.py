"""Branch on each slack and its multiplier over HiGHS's LP, as Bard and Moore (1990) do. It needs no bounds."""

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
from pyomo_maximin._proofs.leader_forms import check_report, heed_rays, kkt_form, kkt_seconds, offer_columns, pieces_of
from pyomo_maximin._run.status import Status

#: Tightening, and starting again, cost as much as so many nodes, and so many more for each factor.
_RESTART_NODES, _NODES_PER_FACTOR = 400, 3
#: Another round of tightening follows one that leaves less than this share of the gap.
_CLOSING, _MOST_ROUNDS = 0.8, 10
#: The tree with the better bound gets this many nodes for each of the other's.
_BEHIND = 6


@serves(Kind.LP_BILEVEL | Kind.CONVEX_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where the KKT form is linear but for its pairs."""
    form = keeper.shared(kkt_form)
    if form.terms.levels or len(form.products):
        return None
    return Plan(
        "branching on the follower's optimality conditions, which are linear", _work(keeper, form), kkt_seconds(keeper)
    )


def _work(keeper: Keeper, form: Formulation) -> Work:
    """Grow the plain tree until it has cost as much as tightening would. Then a tightened one grows beside it."""
    rows = DualityRows(pieces_of(keeper).kkt, form)
    patience = _RESTART_NODES + _NODES_PER_FACTOR * len(rows.factors) if len(rows.factors) else np.inf
    with ExitStack() as stack:
        trees, floor = [_Tree(keeper, form, stack)], np.nan
        while trees:
            grown = sum(tree.nodes for tree in trees)
            if grown >= patience and not floor >= keeper.value:
                floor, patience = keeper.value, 4 * grown + patience
                tightened = yield from _tightened(keeper, rows, form)
                trees = [min(trees, key=lambda tree: tree.bound), _Tree(keeper, tightened, stack)]
            least = min(tree.bound for tree in trees)
            tree = min(reversed(trees), key=lambda tree: tree.nodes * (1 if tree.bound == least else _BEHIND))
            if not tree.grow():
                trees.remove(tree)
            yield None
    return "some solutions hold only within the LP's tolerances"


def _tightened(keeper: Keeper, rows: DualityRows, plain: Formulation) -> Generator[None, None, Formulation]:
    """Narrow the factors for as long as each round closes a good part of the gap."""
    clock, bound = keeper.run.clock, relaxed_bound(plain, keeper.run.clock)
    for _ in range(_MOST_ROUNDS):
        yield from rows.narrow(keeper.value, clock)
        form, gap = rows.form(), bound - keeper.value
        bound = relaxed_bound(form, clock)
        if not keeper.slack < bound - keeper.value < _CLOSING * gap:
            break
    return form


class _Tree:
    """Branch and bound on one form, which may leave out the points below the incumbent."""

    def __init__(self, keeper: Keeper, form: Formulation, stack: ExitStack) -> None:
        self._keeper, self.nodes, self.bound = keeper, 0, np.inf
        self._reports = stack.enter_context(closing(branch_and_cut(form, _Referee(keeper), keeper.run.clock)))

    def grow(self) -> bool:
        """Take a turn. False once the tree has ended."""
        keeper = self._keeper
        if (report := next(self._reports, None)) is None:
            return False
        self.nodes, self.bound = self.nodes + max(report.nodes, 1), max(report.bound, keeper.threshold)
        heed_rays(keeper, report.status is Status.UNBOUNDED)
        empty = report.status is Status.OPTIMAL and report.bound == -np.inf
        check_report(
            keeper, replace(report, status=Status.INFEASIBLE if empty else report.status, bound=self.bound), "branching"
        )
        return True


class _Referee:
    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper

    @property
    def cutoff(self) -> float:
        return self._keeper.threshold

    def cuts(self, values: Array, complete: bool) -> None:
        if complete:
            offer_columns(self._keeper, values, "branching")
