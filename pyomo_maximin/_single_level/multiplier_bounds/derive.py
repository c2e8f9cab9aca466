"""Bounds that some optimal multipliers meet, at every x where the inner LP has an optimum."""

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Program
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

    The dearest derivation is given up after ``patience`` seconds.
    """
    inner = program.inner
    costs, entries = image(inner.cost, ranges), image(inner.entries, ranges)
    if dual_bound is not None:
        return narrowed(
            inner, costs, entries, (-assumed_bounds(program, dual_bound), assumed_bounds(program, dual_bound))
        )

    def width(bounds: Bounds) -> tuple[int, float]:
        spans = (bounds[1] - bounds[0])[inner.entered]
        return int(np.isinf(spans).sum()), float(spans[np.isfinite(spans)].sum())

    # Each of these holds for some optimal multipliers, but perhaps not for the same ones.
    shifts = image(inner.shift, ranges)
    either = network_bounds(program, costs), gain_bounds(inner, costs, entries, shifts)
    low, high = min((narrowed(inner, costs, entries, bounds) for bounds in either), key=width)
    if width((low, high))[0]:
        shared = narrowed(inner, costs, entries, commodity_bounds(program, costs, shifts, clock))
        low, high = min((low, high), shared, key=width)
    if (high - low)[inner.entered].max(initial=0.0) < _LOOSE * in_use:
        return low, high
    size = slack_bounds(program, ranges, clock, patience)  # this holds for all of them
    return narrowed(inner, costs, entries, (np.maximum(low, -size), np.minimum(high, size)))
