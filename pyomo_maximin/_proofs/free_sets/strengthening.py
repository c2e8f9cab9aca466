"""What makes a master tight from the start, where the follower has many small parts or x sets its prices."""

import numpy as np

from pyomo_maximin._bilevel.integer.high_point import HighPoint, times_columns
from pyomo_maximin._bilevel.integer.parts import Part
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array, scaled
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.tolerances import VERIFIED
from pyomo_maximin._proofs.free_sets.alternatives import Alternative

#: The most x whose corners are sampled, and the number of random points.
_MOST_CORNERS, _RANDOM_POINTS = 50, 10


def sampled_x(program: Program) -> Array:
    """The box's lowest and highest corner, those next to them that change the follower's data, and points within."""
    outer, inner, n = program.outer, program.inner, program.terms.n
    centre = np.clip(0.0, outer.lower, outer.upper)
    low = np.where(np.isfinite(outer.lower), outer.lower, centre - outer.unit)
    high = np.where(np.isfinite(outer.upper), outer.upper, centre + outer.unit)
    points = [high[None], low[None], np.random.default_rng(0).uniform(low, high, (_RANDOM_POINTS, n))]
    # One low price shows what buys that good, and one open gate what passes it.
    for data, one, others in (inner.cost, low, high), (inner.shift, high, low):
        moved = np.flatnonzero(np.isin(1 + np.arange(n), data.indices))[:_MOST_CORNERS]
        points.append(np.where(moved[:, None] == np.arange(n), one, others))
    return np.where(outer.integer, np.vstack(points).round(), np.vstack(points))


def add_free_steps(form: Formulation, high_point: HighPoint, units: Array) -> None:
    """Add c_j(x) (y_j - b) <= 0 for each y_j that can go to a bound b and break no row on its way.

    An optimal y cannot gain by that step. ``units`` are those of each column's cost.
    """
    inner, y = high_point.program.inner, high_point.y
    entries = inner.constant_entries.copy()
    entries[inner.varying] = np.nan  # such an entry may push either way
    capped, floored = np.isfinite(inner.row_upper)[inner.entry_row], np.isfinite(inner.row_lower)[inner.entry_row]
    for push, bound in (-entries, inner.lower), (entries, inner.upper):
        breaks = (~(push <= 0) & capped) | (~(push >= 0) & floored)
        free = np.flatnonzero((np.bincount(inner.entry_column, breaks, len(y)) == 0) & np.isfinite(bound))
        cost = scaled(inner.cost[free], 1 / units[free])
        parts = times_columns(form, cost, y[free]), form.on_terms(scaled(cost, -bound[free]))
        form.add_rows("free step", np.full(len(free), -np.inf), np.zeros(len(free)), *parts)


def picks_one(inner: Inner, part: Part) -> bool:
    """Whether the part's columns are binaries with constant costs, of which a row without x lets at most one be 1.

    That row has an entry of more than half its side in every column.
    """
    assert inner.integer is not None
    binary = inner.integer & (inner.lower == 0) & (inner.upper <= 1)
    if not binary[part.columns].all() or inner.cost[part.columns].indices.any():
        return False
    rows = inner.entry_row[part.entries]
    for sign, sides in (1.0, inner.row_upper), (-1.0, inner.row_lower):
        entries, side = sign * inner.constant_entries[part.entries], sign * sides[rows]
        large = (entries > 0) & (2 * entries > side * (1 + VERIFIED)) & ~inner.entered[rows]
        if (np.bincount(rows, large) == len(part.columns)).any():
            return True
    return False


def as_choice(high_point: HighPoint, part: Part, y: Array) -> Alternative | None:
    """For a part that `picks_one`, "it costs no more than y" without a big-M: it picks a column that is no dearer.

    None if picking nothing is no dearer either, and meets the rows without x.
    """
    inner, columns = high_point.program.inner, part.columns
    cost = inner.cost[columns] @ np.eye(1, len(inner.offset))[0]
    paid, rows = cost @ y[columns], part.rows[~inner.entered[part.rows]]
    if paid >= 0 and ((inner.row_lower[rows] <= VERIFIED) & (inner.row_upper[rows] >= -VERIFIED)).all():
        return None
    cheap = columns[cost <= paid + VERIFIED * abs(paid)]
    return Alternative(high_point.y[cheap], np.ones(len(cheap)), 1.0)
