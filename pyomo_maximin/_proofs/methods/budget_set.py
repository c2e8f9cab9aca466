"""Where Phi is convex and X is a budget set, search its vertices as binary points.

A convex function on a polytope has its maximum at a vertex, and `polytopes.budgets` writes the vertices in binaries.
Other plugins then search that problem. If one meets a vertex with no feasible y, the optimum may lie on the edge of
Phi's domain, and this plugin gives up.

Their bounds hold until then. Enumeration decides every vertex. The dual MILP bounds the multipliers, which extends Phi
to a convex function on all of X, so its maximum over the vertices bounds Phi wherever Phi is defined.
"""

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._core.schedule import delegate
from pyomo_maximin._engines.mip import solve_milp
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._program.arrays import Array, row_peaks
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.substitution import Substitution
from pyomo_maximin._program.tolerances import HIGHS
from pyomo_maximin._proofs.heuristics import beam
from pyomo_maximin._proofs.methods import dual_milp, enumeration
from pyomo_maximin._proofs.polytopes.budgets import in_vertices
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import outer_form

#: The plugins that search the binary problem.
_PLUGINS = beam.plan, enumeration.plan, dual_milp.plan
#: The vertex nearest to the incumbent is only a start, so it is found roughly.
_ROUGHLY = Request(Gap(relative=0.5, absolute=1e-3))


@serves(Kind.LP_GAME | Kind.CONVEX_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where continuous x enter only the right-hand sides, and range over a budget set."""
    if (change := keeper.shared(in_vertices)) is None:
        return None
    description = "the vertices of a budget set: Phi is convex, because x is in the right-hand sides alone"
    if keeper.program.kind is Kind.LP_GAME:
        return Plan(description, _work(keeper, change), dual_milp.milp_seconds(keeper.program) / 4)
    listing = enumeration.plan(keeper.child(change.program))  # a convex follower has no dual MILP
    return None if listing is None else Plan(description, _work(keeper, change), listing.seconds)


def _work(keeper: Keeper, change: Substitution) -> Work:
    child = keeper.child(change.program)
    if keeper.best is not None and (start := _nearest(change, keeper.best.x, keeper.run.clock)) is not None:
        child.offer(start, "start")
    for share in delegate(keeper, child, change.back, _PLUGINS):
        if child.infeasible_x is not None:
            keeper.note_infeasible(change.back(child.infeasible_x))
            return "the inner LP is infeasible at a vertex"
        keeper.always_feasible = child.always_feasible
        keeper.claim(child.bound, "Phi is convex, and no vertex of X is better.")
        yield share


def _nearest(change: Substitution, x: Array, clock: Clock) -> Array | None:
    """The binary point z nearest to x, or None if a MILP finds none.

    It minimises the sum of ``distance >= |origin + matrix @ z - x| / size``, where size is each x's longest step.
    """
    form, matrix = outer_form(change.program), change.matrix.tocoo()
    size = np.maximum(row_peaks(change.matrix), 1e-300)  # a fixed x has no step
    each, unlimited = np.arange(len(x)), np.full(len(x), np.inf)
    distance = form.add_columns("distance", np.zeros(len(x)), unlimited)
    for sign in 1.0, -1.0:
        steps = matrix.row, form.columns["x"][matrix.col], sign * matrix.data / size[matrix.row]
        form.add_rows("distance", sign * (x - change.origin) / size, unlimited, (each, distance, 1.0), steps)
    form.gain[distance] = -1.0
    report = solve_milp(form, HIGHS, _ROUGHLY, clock)
    return report.points[0] if report.points else None
