"""A bilevel problem's first bound: the LP relaxation of its KKT form.

The pairs and integrality are dropped, each nonlinear term is free within its range, and each product is replaced by
its envelope. Every allowed x with its reply and multipliers stays feasible, so the LP's optimum is a bound.
"""

from contextlib import closing

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, heed_limits, serves
from pyomo_maximin._engines.mip import grow_milp
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.tolerances import TIGHT
from pyomo_maximin._proofs.bounds.first_bound import AFTER
from pyomo_maximin._proofs.leader_forms import pieces_of
from pyomo_maximin._run.status import Status
from pyomo_maximin._single_level.linearisation import relax_products


@serves(Kind.LP_BILEVEL | Kind.CONVEX_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """Apply unless the KKT form may miss an x, because a convex follower's reply to it has no multipliers."""
    if pieces_of(keeper).kkt.doubt:
        return None
    return Plan("the bound of the KKT form's relaxation", _work(keeper), after=AFTER)


def _work(keeper: Keeper) -> Work:
    kkt = pieces_of(keeper).kkt
    form = kkt.form.copy("KKT form's relaxation")
    terms = form.columns["term"]
    form.lower[terms], form.upper[terms] = kkt.ranges[0][terms], kkt.ranges[1][terms]
    relax_products(form)
    form.integer = form.integer & False
    with closing(grow_milp(form, TIGHT, Request(Gap(0.0, 0.0)), keeper.run.clock)) as reports:
        for report in reports:
            if report.status is Status.OPTIMAL:
                keeper.claim(report.bound, "The leader's value at a verified reply meets the relaxation's bound.")
            heed_limits(keeper, report)
            yield None
