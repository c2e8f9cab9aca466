"""Alternate between a master problem over the follower's known replies, and the follower at the master's x."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from typing import Protocol

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Work, heed_limits
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.branch_and_cut import solve_with_pairs
from pyomo_maximin._engines.mip import engine_for, grow_milp, tree_for
from pyomo_maximin._engines.report import Gap, Report, Request
from pyomo_maximin._engines.search import Search
from pyomo_maximin._errors import missing_extra
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.substitution import Substitution
from pyomo_maximin._program.tolerances import HIGHS, SCIP, TIGHT
from pyomo_maximin._proofs.methods.enumeration import conclude
from pyomo_maximin._proofs.scip_turns import withheld
from pyomo_maximin._run.status import SEEMS_UNBOUNDED, Status, Stop

#: The value is taken to grow without limit once it is this many times its first size.
RUNAWAY = 1e10


class Pool(Protocol):
    """The follower's known replies."""

    def add(self, point: Point) -> bool:
        """Learn from the follower at a point. Returns False if there was nothing new."""

    def master(self, ceiling: float, in_use: float) -> Formulation | None:
        """The form that bounds Phi by those replies, or by the ceiling if that is less."""


def alternate(keeper: Keeper, change: Substitution, pool: Pool) -> Work:
    """Run until the master's bound meets the incumbent."""
    evaluator, states = Evaluator(change.program, keeper.run.clock), set[State]()
    first_size, tolerance = 0.0, HIGHS
    while not keeper.stop:
        in_use = cost_in_use(keeper.program, keeper.best)
        known = keeper.value if keeper.best else 0.0
        size = max(abs(known), in_use if np.isfinite(in_use) else 1.0, 2 * keeper.slack)
        first_size = first_size or size * (keeper.best is not None)
        if known > RUNAWAY * first_size > 0 and np.isinf(keeper.program.outer.upper - keeper.program.outer.lower).any():
            keeper.end(SEEMS_UNBOUNDED)
            return
        if (form := pool.master(known + 2 * size, in_use)) is None:
            keeper.obstacle = Stop(
                Status.STALLED, "With x in the rows too, each x in the costs needs bounds for a proof."
            )
            return "some x in the costs has no bounds"
        report = yield from solve_master(keeper, form, tolerance, keeper.gap)
        if report.status is Status.INFEASIBLE and keeper.best is None:
            conclude(keeper, states, "")
        learnt, threshold = False, keeper.threshold
        for x in report.points[:3]:
            point = evaluator.at(x) or evaluator.domain.at(evaluator.whole(x))
            states.add(point.state)
            if point.state is State.INFEASIBLE:
                keeper.note_infeasible(change.back(point.x))
            if point.value > keeper.value:
                keeper.offer(change.back(point.x), "master problem")
            learnt |= pool.add(point)
        learnt |= keeper.value > threshold  # a better incumbent lifts the ceiling, so the next master differs
        if report.bound < known + size and cost_in_use(keeper.program, keeper.best) > in_use / 64:
            keeper.claim(report.bound, "No x does better against the follower's known replies.")
        heed_limits(keeper, report)
        if not learnt and tolerance == TIGHT:
            return "its master finds no new reply, and its bound does not meet the best point"
        tolerance = tolerance if learnt else TIGHT
        yield None


def _turns(tree: Search, request: Request) -> Generator[Report, None, None]:
    with closing(tree):
        while True:
            yield tree.grow(request)


def solve_master(keeper: Keeper, form: Formulation, tolerance: float, gap: Gap) -> Generator[None, None, Report]:
    """The master's last report, with the points of all of its turns."""
    clock, points = keeper.run.clock, list[Array]()
    request = Request(gap, nodes=500, few_integers=True)
    if form.linear:
        reports = grow_milp(form, tolerance, request, clock)
    elif engine_for(form, clock) is None and not (form.terms.levels or len(form.products)):
        reports = solve_with_pairs(form, gap, clock)
    elif engine_for(form, clock) is None:
        keeper.missing = missing_extra("pyscipopt", "global", "A proof for an integer follower with these terms in x")
        return Report(Status.FAILED)
    else:
        tree = tree_for(form, min(tolerance, SCIP), clock)
        if tree.doubt:
            keeper.obstacle = withheld(keeper, tree.doubt)
            tree.close()
            return Report(Status.FAILED)
        reports = _turns(tree, request)
    with closing(reports):
        for report in reports:
            keeper.nodes, points = keeper.nodes + report.nodes, report.points + points
            if report.status is not Status.ITERATION_LIMIT:
                break
            yield None
    return replace(report, points=points)
