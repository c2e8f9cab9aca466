"""Branch on the KKT form's pairs over HiGHS's LP, for small problems whose multipliers have no bounds.

A y is optimal exactly if it is feasible and complementary to feasible multipliers. The conditions: the follower is an
LP, and x enters only its right-hand sides, linearly, so that the form is linear but for those pairs.
"""

from contextlib import closing

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.highs.branch_and_cut import solve_with_pairs
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.methods.dual_milp import milp_seconds
from pyomo_maximin._proofs.reformulations import Reformulations
from pyomo_maximin._run.status import Status, Stop

#: With more rows and columns than this, it seldom ends.
_LARGEST = 150
#: It is expected to take so many times as long as the dual MILP.
_SLOWER = 30

_UNBOUNDED = Stop(Status.UNBOUNDED, "The outer player gains without limit, along a ray of optimal y.")


@serves(Kind.LP_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """Apply to a small problem in which x enters only the right-hand sides, linearly."""
    program, inner = keeper.program, keeper.program.inner
    if not program.linear or inner.costs_vary or len(inner.varying):
        return None
    if len(inner.lower) + len(inner.row_lower) > _LARGEST:
        return None
    description = "branching on the inner optimality conditions, which are linear"
    return Plan(description, _work(keeper), _SLOWER * milp_seconds(program))


def _work(keeper: Keeper) -> Work:
    """Search the KKT form. Start again whenever the forms are rescaled."""
    shared, forms = keeper.shared(Reformulations), None
    shared.rescale()
    while forms is not shared.forms:
        forms = shared.forms
        with closing(solve_with_pairs(forms.kkt(), keeper.gap, keeper.run.clock)) as reports:
            for report in reports:
                if report.status is Status.UNBOUNDED:
                    keeper.best = keeper.dual_bound = None
                    keeper.end(_UNBOUNDED)
                shared.check(report, "branching")
                if report.status is Status.INFEASIBLE:
                    shared.explain_infeasibility()
                yield None
                if forms is not shared.forms:
                    break
