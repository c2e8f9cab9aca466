"""Spatial branch and bound on SCIP or Gurobi, over the dual and the KKT reformulations.

Each form of `_single_level` is exact or a relaxation, and needs no bound on the multipliers. So the engine's bound on
any of them is a bound on Phi, unless its numerics are in doubt. `scip_turns` shares the time among the forms.
"""

from contextlib import closing
from functools import partial

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import LAST, Plan, Work, serves
from pyomo_maximin._engines.beside import beside
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.convexity import is_convex
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.heuristics.ascent import search_further
from pyomo_maximin._proofs.methods.dual_milp import milp_seconds
from pyomo_maximin._proofs.reformulations import Reformulations
from pyomo_maximin._proofs.scip_turns import linking_engine, take_turns, why_unproved
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status
from pyomo_maximin._single_level.forms import Forms

#: How many times slower than HiGHS it is taken to be, on a model whose structure another plugin uses.
_LAST_RESORT = 100


@serves(Kind.LP_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies to every LP follower, given SCIP. Where there is another way, that is usually faster."""
    program = keeper.program
    structured = keeper.shared(Reformulations).forms.may_be_linear or is_convex(program)
    engine = linking_engine(keeper)
    seconds = milp_seconds(program) * (_LAST_RESORT if structured else 1) if engine else np.inf
    return Plan(f"spatial branch and bound on {engine or 'SCIP'}, which takes any model", _work(keeper), seconds)


def _work(keeper: Keeper) -> Work:
    shared, clock = keeper.shared(Reformulations), keeper.run.clock
    shared.rescale()
    if not (engine := shared.scip()):
        return "SCIP is not installed"
    if shared.forms.may_be_linear and not shared.forms.unbounded and shared.forms.dual.linear:
        yield LAST  # SCIP would only solve the same MILP as HiGHS
    forms = None
    while forms is not shared.forms and not keeper.obstacle:  # again whenever the forms have been rescaled
        forms = shared.forms
        built, chosen = yield from beside(clock, partial(_build, forms))
        if forms is not shared.forms:
            continue
        with closing(take_turns(keeper, chosen, partial(_stricter, built.on_clock(clock)))) as reports:
            for report in reports:
                shared.check(report, engine)
                if report.status is Status.INFEASIBLE:
                    shared.explain_infeasibility()
                yield None
                if forms is not shared.forms:
                    break
    if keeper.obstacle:  # there will be no proof, so the point should at least be a good one
        yield from search_further(keeper)
    return why_unproved(keeper)


def _build(forms: Forms, clock: Clock) -> tuple[Forms, list[Formulation]]:
    """The forms to try, from a copy that no other plugin uses. Bounding their factors takes LPs, which may be long."""
    own = forms.on_clock(clock)
    return own, own.for_scip()


def _stricter(forms: Forms, form: Formulation) -> Formulation | None:
    """The dual alone overrates an x with no feasible y, so the dual with a feasible y follows it."""
    return forms.feasible_dual if form is forms.dual else None
