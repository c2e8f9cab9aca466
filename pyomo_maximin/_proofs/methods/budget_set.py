"""Where Phi is convex and X is a budget set, search its vertices as binary points."""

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

_PLUGINS = beam.plan, enumeration.plan, dual_milp.plan


@serves(Kind.LP_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where continuous x enter only the right-hand sides, and range over a budget set."""
    if (change := keeper.shared(in_vertices)) is None:
        return None
    description = "the vertices of a budget set: Phi is convex, because x is in the right-hand sides alone"
    return Plan(description, _work(keeper, change), dual_milp.milp_seconds(keeper.program) / 4)


def _work(keeper: Keeper, change: Substitution) -> Work:
    child = keeper.child(change.program)
    if keeper.best is not None and (start := _nearest(change, keeper.best.x, keeper.run.clock)) is not None:
        child.offer(start, "start")
    for share in delegate(keeper, child, change.back, _PLUGINS):
        if child.infeasible_x is not None:  # the optimum may then lie on the domain's edge, and at no vertex of X
            keeper.note_infeasible(change.back(child.infeasible_x))
            return "the inner LP is infeasible at a vertex"
        keeper.always_feasible = child.always_feasible
        keeper.claim(child.bound, "Phi is convex, and no vertex of X is better.")
        yield share


def _nearest(change: Substitution, x: Array, clock: Clock) -> Array | None:
    """The binary point that stands for the vertex nearest to x."""
    form, matrix = outer_form(change.program), change.matrix.tocoo()
    size, row, free = np.maximum(row_peaks(change.matrix), 1e-300), np.arange(len(x)), np.full(len(x), np.inf)
    distance = form.add_columns("distance", 0 * x, free)
    for sign in 1.0, -1.0:
        steps = matrix.row, matrix.col + 1, sign * matrix.data / size[matrix.row]
        form.add_rows("distance", sign * (x - change.origin) / size, free, (row, distance, 1.0), steps)
    form.gain[distance] = -1.0
    report = solve_milp(form, HIGHS, Request(Gap(0.5, 1e-3)), clock)
    return report.points[0] if report.points else None
