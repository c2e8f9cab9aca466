"""An LP relaxation of Phi's domain, in which each nonlinear term is a variable within its range.

If it is infeasible, so is the problem. If not, its x is a start, and an exact one for linear data.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs, Solution
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.arrays import Array, row_norms, scaled
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.point import State
from pyomo_maximin._run.status import Reason, Status, Stop

EMPTY = Stop(Status.INFEASIBLE, "No x meets the outer bounds and constraints.", Reason.EMPTY)
NEVER_FEASIBLE = Stop(
    Status.INFEASIBLE, "The inner LP is infeasible at every x that the outer constraints allow.", Reason.NEVER_FEASIBLE
)
NEVER_BOUNDED = Stop(
    Status.UNBOUNDED, "The inner LP is unbounded at every allowed x at which it is feasible.", Reason.NEVER_BOUNDED
)


def relax(domain: Domain, fallback: Array) -> Array | Stop:
    """A point of the relaxation, or the proof that the problem has no solution."""
    program, inner, outer = domain.program, domain.program.inner, domain.program.outer
    ranges = term_ranges(program.terms, outer.lower, outer.upper).values
    unit = np.ones(program.terms.size)
    unit[1 : len(fallback) + 1] = outer.unit

    def solve(count: int, with_inner: bool) -> Solution:
        """With the first ``count`` of the domain's rows, and the inner rows whose matrix is constant."""
        kept = np.full(len(inner.row_lower), with_inner)
        kept[inner.entry_row[inner.varying]] = False
        rows = scaled(domain.rows[:count], columns=unit)
        norms = row_norms(rows)
        blocks = [[scaled(rows, 1 / norms), None]]
        blocks.append([scaled(inner.shift[kept], columns=unit), inner.matrix(np.ones(len(unit)))[kept]])
        low = np.concatenate([ranges[0] / unit, inner.lower])
        high = np.concatenate([ranges[1] / unit, inner.upper])
        sides = (
            np.concatenate([domain.row_lower[:count] / norms, inner.row_lower[kept]]),
            np.concatenate([domain.row_upper[:count] / norms, inner.row_upper[kept]]),
        )
        lp = Highs(domain.clock)
        lp.load(np.zeros(len(low)), (low, high), sparse.block_array(blocks, format="csc"), sides)
        return lp.solve()

    # `enter_from` keeps only the cuts that hold everywhere.
    solution = solve(len(domain.row_lower), with_inner=True)
    if solution.state is State.OPTIMAL:
        return solution.values[1 : len(fallback) + 1] * outer.unit
    if solution.state is not State.INFEASIBLE:
        return fallback
    if solve(len(outer.row_lower), with_inner=False).state is State.INFEASIBLE:
        return EMPTY
    unbounded = any(cut.state is State.UNBOUNDED for cut in domain.cuts)
    if not unbounded or solve(len(outer.row_lower), with_inner=True).state is State.INFEASIBLE:
        return NEVER_FEASIBLE
    return NEVER_BOUNDED
