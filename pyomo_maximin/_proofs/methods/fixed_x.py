"""Where no x is free, the value at the only x is the answer."""

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.methods.enumeration import conclude
from pyomo_maximin._run.history import Step


@serves(Kind.ANY)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where each of the outer player's own variables has equal bounds, and the evaluator is exact."""
    evaluator, outer = keeper.evaluator, keeper.evaluator.decisions.outer
    return Plan("the only x", _work(keeper), 0.0) if evaluator.exact and (outer.lower == outer.upper).all() else None


def _work(keeper: Keeper) -> Work:
    own, states = keeper.evaluator.decisions, set()
    terms, keeper.dual_bound = own.terms.at(own.outer.lower), None
    if not terms.defined:
        return
    if Domain(own, keeper.run.clock).contains(terms, FEASIBLE):
        point = keeper.evaluator.solve(own.outer.lower)
        states.add(point.state)
        if point.solved:
            keeper.accept(Step(point, note="start"))
    conclude(keeper, states, "No x is free, so the inner optimum is the answer.")
    yield None
