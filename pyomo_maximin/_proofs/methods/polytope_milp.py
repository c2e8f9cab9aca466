"""Where Phi is convex and X is any polytope, search its vertices by a MILP on HiGHS.

A vertex with no feasible y leaves a cut on X, and the MILP is solved again.
"""

from contextlib import closing
from dataclasses import replace

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import LAST, Plan, Work, announce, heed_limits, serves
from pyomo_maximin._engines.mip import engine_for, grow_milp
from pyomo_maximin._engines.report import Request
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.substitution import Substitution
from pyomo_maximin._program.tolerances import HIGHS, TIGHT
from pyomo_maximin._proofs.methods.dual_milp import milp_seconds
from pyomo_maximin._proofs.polytopes.auxiliaries import plain_polytope
from pyomo_maximin._proofs.polytopes.budgets import in_vertices
from pyomo_maximin._single_level.forms import Forms
from pyomo_maximin._single_level.vertex_form import vertex_form


@serves(Kind.LP_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where continuous x enter only the right-hand sides, linearly, and the multipliers have bounds."""
    change = keeper.shared(plain_polytope)
    if change is None or change.program.outer.integer.any() or not change.program.linear:
        return None
    description = "a MILP on the vertices of X: Phi is convex, because x is in the right-hand sides alone"
    return Plan(description, _work(keeper, change), 4 * milp_seconds(keeper.program))


def _work(keeper: Keeper, change: Substitution) -> Work:
    program, clock = change.program, keeper.run.clock
    domain, tolerance = Domain(program, clock), HIGHS
    if keeper.shared(in_vertices):
        yield LAST  # binaries describe those vertices far better
    while not keeper.stop:
        sides = {"rows": domain.rows, "row_lower": domain.row_lower, "row_upper": domain.row_upper}
        in_use = cost_in_use(keeper.program, keeper.best)
        forms = Forms(replace(program, outer=replace(program.outer, **sides)), clock, keeper.dual_bound, in_use=in_use)
        yield from forms.tighten(keeper.best, enough=0.0)
        if forms.unbounded or (form := vertex_form(forms.bilinear_dual(), clock)) is None:
            return "the multipliers have no usable bounds"
        cuts, request = len(domain.cuts), Request(keeper.gap)
        announce(keeper, "HiGHS", form, tolerance)
        with closing(grow_milp(form, tolerance, request, clock)) as reports:
            for report in reports:
                keeper.nodes += report.nodes
                for x in report.points[:1]:
                    keeper.offer(change.back(x), engine_for(form, clock) or "HiGHS")
                    if (point := domain.at(x)).state is State.INFEASIBLE:
                        domain.learn(point)
                if rescaled := cost_in_use(keeper.program, keeper.best) < in_use / 64:
                    break
                keeper.claim(
                    report.bound, "Phi is convex, and the inner LP's value meets the MILP's bound on the vertices."
                )
                heed_limits(keeper, report)
                yield None
        if len(domain.cuts) == cuts and not rescaled:
            if tolerance == TIGHT:
                return "its answer failed the check at every tolerance"
            tolerance = TIGHT
