"""Branch on each slack and its multiplier over HiGHS's LP, as Bard and Moore (1990) do. It needs no bounds."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.branch_and_cut import branch_and_cut
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.leader_forms import check_report, heed_rays, kkt_form, kkt_seconds, offer_columns
from pyomo_maximin._run.status import Status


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
    with closing(branch_and_cut(form, _Referee(keeper), keeper.run.clock)) as reports:
        for report in reports:
            heed_rays(keeper, report.status is Status.UNBOUNDED)
            empty = report.status is Status.OPTIMAL and report.bound == -np.inf
            status = Status.INFEASIBLE if empty else report.status
            check_report(keeper, replace(report, status=status, bound=max(report.bound, keeper.threshold)), "branching")
            yield None


class _Referee:
    def __init__(self, keeper: Keeper) -> None:
        self._keeper = keeper

    @property
    def cutoff(self) -> float:
        return self._keeper.threshold

    def cuts(self, values: Array, complete: bool) -> None:
        if complete:
            offer_columns(self._keeper, values, "branching")
