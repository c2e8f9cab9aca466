"""Bounds that some optimal multipliers meet, at every x where the inner LP has an optimum.

The network, gain and commodity bounds each hold for some optimal multipliers, but perhaps not for the same ones. So
they may not be intersected, and the narrowest is chosen. The slack bounds hold for all optimal multipliers, and the
breakpoints narrow any bounds, so both of those can be added to that choice.
"""

from functools import partial

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.multiplier_bounds.breakpoints import narrowed
from pyomo_maximin._single_level.multiplier_bounds.commodities import commodity_bounds
from pyomo_maximin._single_level.multiplier_bounds.gains import gain_bounds
from pyomo_maximin._single_level.multiplier_bounds.networks import network_bounds
from pyomo_maximin._single_level.multiplier_bounds.slack import slack_bounds

#: Bounds beyond this multiple of the costs in use are worth an LP that may find smaller ones.
_LOOSE = 1e5
#: Seconds that a method which can do without bounds waits for them.
PATIENCE = 1.0


def assumed_bounds(program: Program, dual_bound: float) -> Array:
    """The user's bound in the Program's units, on the rows that x enters. The others need none."""
    return np.where(program.inner.entered, dual_bound * np.abs(program.row_weight) / program.row_scale, np.inf)


def multiplier_bounds(
    program: Program,
    ranges: Bounds,
    clock: Clock,
    dual_bound: float | None = None,
    in_use: float = np.inf,
    patience: float = PATIENCE,
) -> Bounds:
    """The least and greatest multiplier of each row, given the range of each term. Either may be infinite.

    ``in_use`` is the size of the costs that are paid. The slack bounds are given up after ``patience`` seconds.
    """
    inner = program.inner
    costs, shifts = image(inner.cost, ranges), image(inner.shift, ranges)
    # An entry that cancels but for rounding must not look as if it kept its sign.
    least, most = (np.where(np.abs(end) <= ROUNDING, 0.0, end) for end in image(inner.entries, ranges))
    entries = least, most
    narrow = partial(narrowed, inner, costs, entries)
    if dual_bound is not None:
        size = assumed_bounds(program, dual_bound)
        return narrow((-size, size))

    def widths(bounds: Bounds) -> Array:
        return (bounds[1] - bounds[0])[inner.entered]

    def looseness(bounds: Bounds) -> tuple[int, float]:
        """How many of the rows that x enters have no bound, and then the total width of the others."""
        finite = np.isfinite(widths(bounds))
        return int((~finite).sum()), float(widths(bounds)[finite].sum())

    best = min(
        narrow(network_bounds(program, costs)), narrow(gain_bounds(inner, costs, entries, shifts)), key=looseness
    )
    if np.isinf(widths(best)).any():
        best = min(best, narrow(commodity_bounds(program, costs, shifts, clock)), key=looseness)
    if widths(best).max(initial=0.0) < _LOOSE * in_use:
        return best
    size = slack_bounds(program, ranges, clock, patience)
    return narrow((np.maximum(best[0], -size), np.minimum(best[1], size)))
