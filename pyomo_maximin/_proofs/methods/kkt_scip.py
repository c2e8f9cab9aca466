"""The KKT form on SCIP, with each pair as an SOS1 constraint."""

from importlib.util import find_spec

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import LAST, Plan, Work, serves
from pyomo_maximin._engines.highs.milp import has_ray
from pyomo_maximin._errors import missing_extra
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.leader_forms import check_report, kkt_form, kkt_seconds, pieces_of
from pyomo_maximin._proofs.scip_turns import take_turns

#: How many times slower than plain branching SCIP is taken to be, where both apply.
_SLOWER = 8


@serves(Kind.LP_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to every bilevel problem, given SCIP."""
    seconds = _SLOWER * kkt_seconds(keeper) if find_spec("pyscipopt") else np.inf
    return Plan("the follower's optimality conditions on SCIP", _work(keeper), seconds)


def _work(keeper: Keeper) -> Work:
    kkt, form, clock = pieces_of(keeper).kkt, keeper.shared(kkt_form), keeper.run.clock
    if find_spec("pyscipopt") is None:
        purpose = "A proof for a bilevel model that is not linear (search='multistart' gives an answer without one)"
        keeper.missing = (
            missing_extra("pyscipopt", "global", purpose) if form.terms.levels or len(form.products) else None
        )
        return
    if not (form.terms.levels or len(form.products)) and has_ray(form, clock):
        yield LAST  # only branching on the pairs can prove what an unbounded relaxation means
    forms = [form, kkt.finished(kkt.tied(), clock)] if len(form.products) else [form]
    for report in take_turns(keeper, forms):
        check_report(keeper, report, "SCIP")
        yield None
