"""What makes a master tight from the start, where the follower has many small parts or x sets its prices."""

import numpy as np

from pyomo_maximin._bilevel.integer.high_point import HighPoint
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
    low, high = (np.where(np.isfinite(e), e, centre + np.sign(e) * outer.unit) for e in (outer.lower, outer.upper))
    points = [high[None], low[None], np.random.default_rng(0).uniform(low, high, (_RANDOM_POINTS, n))]
    # One low price shows what buys that good, and one open gate what passes it.
    for data, (one, others) in (inner.cost, (low, high)), (inner.shift, (high, low)):
        moved = np.flatnonzero(np.isin(1 + np.arange(n), data.indices))[:_MOST_CORNERS]
        points.append(np.where(moved[:, None] == np.arange(n), one, others))
    return np.where(outer.integer, np.vstack(points).round(), np.vstack(points))


def add_free_steps(form: Formulation, high_point: HighPoint, units: Array) -> None:
    """If y_j can go to a bound b and break no row, an optimal y gains nothing by that: c_j(x) (y_j - b) <= 0."""
    inner, y = high_point.program.inner, high_point.y
    entry = inner.entries @ np.eye(1, len(inner.offset))[0]
    entry[inner.varying] = np.nan  # such an entry may push either way
    capped, floored = np.isfinite(inner.row_upper)[inner.entry_row], np.isfinite(inner.row_lower)[inner.entry_row]
    for push, bound in (-entry, inner.lower), (entry, inner.upper):
        breaks = (~(push <= 0) & capped) | (~(push >= 0) & floored)
        j = np.flatnonzero((np.bincount(inner.entry_column, breaks, len(y)) == 0) & np.isfinite(bound))
        cost = scaled(inner.cost[j], 1 / units[j])
        entries = high_point.costs(form, cost, y[j]), form.on_terms(scaled(cost, -bound[j]))
        form.add_rows("free step", np.full(len(j), -np.inf), np.zeros(len(j)), *entries)


def picks_one(inner: Inner, part: Part) -> bool:
    """Whether the part's columns are binaries with constant costs, of which a row lets at most one be 1."""
    columns, rows = part.columns, inner.entry_row[part.entries]
    assert inner.integer is not None
    if (
        not (inner.integer & (inner.lower == 0) & (inner.upper <= 1))[columns].all()
        or inner.cost[columns].indices.any()
    ):
        return False
    entry = inner.entries[part.entries] @ np.eye(1, len(inner.offset))[0]
    for sign, side in (1.0, inner.row_upper), (-1.0, inner.row_lower):
        # No two entries of more than half the side fit.
        large = (sign * entry > 0) & (2 * sign * entry > sign * side[rows] * (1 + VERIFIED)) & ~inner.entered[rows]
        if (np.bincount(rows, large) == len(columns)).any():
            return True
    return False


def as_choice(high_point: HighPoint, part: Part, y: Array) -> Alternative | None:
    """For a part that `picks_one`, the alternative that its pick is no dearer than y. That needs no big-M.

    None if picking nothing is no dearer either, and may be feasible.
    """
    inner, columns = high_point.program.inner, part.columns
    constant = np.eye(1, len(inner.offset))[0]
    cost, rows = inner.cost[columns] @ constant, part.rows[~inner.entered[part.rows]]
    paid = cost @ y[columns]
    if paid >= 0 and ((inner.row_lower[rows] <= VERIFIED) & (inner.row_upper[rows] >= -VERIFIED)).all():
        return None
    cheap = columns[cost <= paid + VERIFIED * abs(paid)]
    return Alternative(high_point.y[cheap], np.ones(len(cheap)), 1.0)
