"""Test the user's ``dual_bound`` at the points that a search meets."""

import numpy as np

from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.derived import penalty_lp
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import VERIFIED
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.log import describe_x
from pyomo_maximin._run.status import Status, Stop
from pyomo_maximin._single_level.multiplier_bounds.derive import assumed_bounds


def refute_dual_bound(program: Program, point: Point, dual_bound: float, clock: Clock) -> Stop | None:
    """The failure to report if no optimal multipliers at this point lie within the bound. Otherwise None.

    Some do exactly if the inner value stays the same when rows may be violated at that price.
    """
    prices = assumed_bounds(program, dual_bound)
    if (np.abs(point.duals) <= prices).all():
        return None
    with clock.overtime():
        elastic = Oracle(program.terms, penalty_lp(program.inner, prices), clock).at(point.x)
    noise = VERIFIED * (abs(point.value) + np.abs(point.cost) @ (1 + np.abs(point.y)))
    violating_pays = elastic.state is State.UNBOUNDED or (elastic.solved and elastic.value < point.value - noise)
    if not violating_pays:
        return None
    held = np.isfinite(prices) & (program.row_weight != 0)
    seen = np.abs(point.duals[held] * program.row_scale[held] / program.row_weight[held]).max()
    return Stop(
        Status.FAILED,
        f"dual_bound={dual_bound:g} is wrong: at {describe_x(program, point.x)} no optimal multipliers lie "
        f"within it, and those found reach {seen:g}. Raise dual_bound, or leave it out.",
    )
