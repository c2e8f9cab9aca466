"""Where no x is free, the inner problem's optimum is the answer."""

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._local.driver import climb
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.methods.enumeration import conclude
from pyomo_maximin._run.status import Status


@serves(Kind.LP_GAME | Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where each x has equal bounds, or there is none."""
    outer = keeper.program.outer
    return Plan("the only x", _work(keeper), 0.0) if (outer.lower == outer.upper).all() else None


def _work(keeper: Keeper) -> Work:
    if keeper.program.inner.integer is not None:
        domain, x = keeper.evaluator.domain, keeper.program.outer.lower
        terms = keeper.program.terms.at(x)
        allowed = terms.defined and domain.contains(terms, 1e-9)
        point = keeper.offer(x, "start")
        conclude(
            keeper,
            {(point or domain.at(x)).state} if allowed else set(),
            "No x is free, so the inner optimum is the answer.",
        )
        return
    outcome = climb(keeper.program, keeper.run)
    if outcome.status is Status.NO_POINT:
        return
    keeper.dual_bound = None
    keeper.adopt(outcome)
    if outcome.point is None:
        keeper.end(outcome.stop)
    keeper.claim(keeper.value, outcome.message)
    yield None
