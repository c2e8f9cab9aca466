"""Solve a master problem, with all of its links, on whichever engine can."""

from collections.abc import Generator
from contextlib import closing

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.branch_and_cut import solve_with_pairs
from pyomo_maximin._engines.mip import engine_for, grow_milp, tree_for
from pyomo_maximin._engines.report import Report, Request
from pyomo_maximin._errors import missing_extra
from pyomo_maximin._program.tolerances import SCIP
from pyomo_maximin._proofs.scip_turns import withheld
from pyomo_maximin._run.status import Status


def grow_master(keeper: Keeper, form: Formulation, tolerance: float, request: Request) -> Generator[Report, None, None]:
    """Yield a report for each turn of ``request.nodes`` nodes. Each but the last is ITERATION_LIMIT.

    Where no engine can give a proof, the only report is FAILED, and the keeper is told why.
    """
    clock = keeper.run.clock
    if form.linear:
        yield from grow_milp(form, tolerance, request, clock)
    elif engine_for(form, clock) is not None:
        with closing(tree_for(form, min(tolerance, SCIP), clock)) as tree:
            if tree.doubt:
                keeper.obstacle = withheld(keeper, tree.doubt)
                yield Report(Status.FAILED)
                return
            while (report := tree.grow(request)).status is Status.ITERATION_LIMIT:
                yield report
            yield report
    elif form.only_pairs:
        yield from solve_with_pairs(form, request.gap, clock)
    else:
        keeper.missing = missing_extra("pyscipopt", "global", "A proof for an integer follower with these terms in x")
        yield Report(Status.FAILED)
