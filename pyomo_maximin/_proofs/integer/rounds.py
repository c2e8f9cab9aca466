"""Alternate between a master problem over the follower's known replies, and the follower at the master's x.

The master's value is capped by a ceiling above the incumbent, so that it is bounded and has finite big-Ms. It
relaxes min(Phi, ceiling), so its bound is one on Phi only where it lies clearly below the ceiling.
"""

from collections.abc import Generator
from contextlib import closing
from dataclasses import replace
from typing import Protocol

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Work, heed_limits
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.report import Gap, Report, Request
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.substitution import Substitution
from pyomo_maximin._program.tolerances import HIGHS, TIGHT
from pyomo_maximin._proofs.masters import grow_master
from pyomo_maximin._proofs.methods.enumeration import conclude
from pyomo_maximin._proofs.reformulations import SCALE_FALL
from pyomo_maximin._run.status import SEEMS_UNBOUNDED, Status, Stop

#: The value is taken to grow without limit once it is this many times its first size.
RUNAWAY = 1e10
#: The master's best points at which the follower is solved, and the master's nodes in one turn.
_POINTS, _NODES = 3, 500

_NEEDS_BOUNDS = Stop(Status.STALLED, "With x in the rows too, each x in the costs needs bounds for a proof.")


class Pool(Protocol):
    """The follower's known replies."""

    def add(self, point: Point) -> bool:
        """Learn from the follower at a point. Returns False if there was nothing new."""

    def master(self, ceiling: float, in_use: float) -> Formulation | None:
        """The form that bounds Phi by those replies, or by the ceiling if that is less. None if x lacks bounds."""


def alternate(keeper: Keeper, change: Substitution, pool: Pool) -> Work:
    """Run until the master's bound meets the incumbent. The pool's problem is that of ``change``."""
    program, outer = keeper.program, keeper.program.outer
    evaluator = Evaluator(change.program, keeper.run.clock)
    states: set[State] = set()
    first_size, tolerance = 0.0, HIGHS
    while not keeper.stop:
        in_use = cost_in_use(program, keeper.best)
        known = keeper.value if keeper.best else 0.0
        size = max(abs(known), in_use if np.isfinite(in_use) else 1.0, 2 * keeper.slack)
        if keeper.best and not first_size:
            first_size = size
        if known > RUNAWAY * first_size > 0 and np.isinf(outer.upper - outer.lower).any():
            return keeper.end(SEEMS_UNBOUNDED)
        if (form := pool.master(known + 2 * size, in_use)) is None:
            keeper.obstacle = _NEEDS_BOUNDS
            return "some x in the costs has no bounds"
        report = yield from solve_master(keeper, form, tolerance, keeper.gap)
        if report.status is Status.INFEASIBLE and keeper.best is None:
            conclude(keeper, states, "")

        learnt, threshold = False, keeper.threshold
        for x in report.points[:_POINTS]:
            point = _evaluate(keeper, change, evaluator, x)
            states.add(point.state)
            learnt |= pool.add(point)
        learnt |= keeper.value > threshold  # a better incumbent lifts the ceiling, so the next master differs
        well_scaled = cost_in_use(program, keeper.best) > in_use / SCALE_FALL
        if report.bound < known + size and well_scaled:
            keeper.claim(report.bound, "No x does better against the follower's known replies.")
        heed_limits(keeper, report)
        if not learnt:
            if tolerance == TIGHT:
                return "its master finds no new reply, and its bound does not meet the best point"
            tolerance = TIGHT
        yield None
    return None


def _evaluate(keeper: Keeper, change: Substitution, evaluator: Evaluator, x: Array) -> Point:
    """Solve the follower at a master's x, and tell the keeper if that x is better or has no feasible y."""
    point = evaluator.at(x) or evaluator.domain.at(evaluator.whole(x))
    if point.state is State.INFEASIBLE:
        keeper.note_infeasible(change.back(point.x))
    if point.value > keeper.value:
        keeper.offer(change.back(point.x), "master problem")
    return point


def solve_master(keeper: Keeper, form: Formulation, tolerance: float, gap: Gap) -> Generator[None, None, Report]:
    """Solve a master in turns. Returns its last report, with the points of all the turns."""
    points: list[Array] = []
    with closing(grow_master(keeper, form, tolerance, Request(gap, nodes=_NODES, few_integers=True))) as reports:
        for report in reports:
            keeper.nodes += report.nodes
            points = report.points + points
            if report.status is not Status.ITERATION_LIMIT:
                break
            yield None
    return replace(report, points=points)
