"""The KKT form on SCIP or Gurobi, with each pair as an SOS1 constraint.

The follower is convex and its rows are linear in y, so y is optimal exactly where it meets the KKT conditions. The
engine's bound on that form is then one on the leader's objective. `check_report` withholds it where an optimal y may
have no multipliers.
"""

from contextlib import closing
from functools import partial

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import LAST, Plan, Work, serves
from pyomo_maximin._engines.beside import beside
from pyomo_maximin._engines.highs.relaxation import has_ray
from pyomo_maximin._errors import missing_extra
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.leader_forms import check_report, heed_rays, kkt_form, kkt_seconds, pieces_of
from pyomo_maximin._proofs.scip_turns import linking_engine, take_turns, why_unproved

#: How many times slower than plain branching SCIP is taken to be, where both apply.
_SLOWER = 8


@serves(Kind.LP_BILEVEL | Kind.CONVEX_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to every bilevel problem, given SCIP."""
    engine = linking_engine(keeper)
    seconds = _SLOWER * kkt_seconds(keeper) if engine else np.inf
    return Plan(f"the follower's optimality conditions on {engine or 'SCIP'}", _work(keeper), seconds)


def _work(keeper: Keeper) -> Work:
    form, clock = keeper.shared(kkt_form), keeper.run.clock
    if (engine := linking_engine(keeper, form)) is None:
        heed_rays(keeper)  # a ray that is already proved needs no engine
        if not form.only_pairs:  # pairs alone can be branched on with HiGHS
            purpose = "A proof for a bilevel model that is not linear (search='multistart' gives an answer without one)"
            keeper.missing = missing_extra("pyscipopt", "global", purpose)
        return "SCIP is not installed"
    if form.only_pairs and (yield from beside(clock, partial(has_ray, form))):
        yield LAST  # only branching on the pairs can prove what an unbounded relaxation means
    forms = [form]
    if len(form.products):  # strong duality is redundant, but tightens the products' relaxation
        kkt = pieces_of(keeper).kkt
        forms.append(kkt.finished(kkt.tied(), clock))
    with closing(take_turns(keeper, forms)) as reports:
        for report in reports:
            check_report(keeper, report, engine)
            yield None
    return why_unproved(keeper)
