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
    outer = keeper.evaluator.decisions.outer
    applies = keeper.evaluator.exact and (outer.lower == outer.upper).all()
    return Plan("the only x", _work(keeper), 0.0) if applies else None


def _work(keeper: Keeper) -> Work:
    decisions = keeper.evaluator.decisions
    x = decisions.outer.lower
    keeper.dual_bound = None  # the answer does not rest on it
    terms = decisions.terms.at(x)
    if not terms.defined:
        return "an expression is undefined there"
    states = set()
    if Domain(decisions, keeper.run.clock).contains(terms, FEASIBLE):
        point = keeper.evaluator.solve(x)
        states.add(point.state)
        if point.solved:
            keeper.accept(Step(point, note="start"))
    conclude(keeper, states, "No x is free, so the inner optimum is the answer.")
    yield None
