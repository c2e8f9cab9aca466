"""Turn a row that x shuts, such as ``flow <= size * (1 - lost)``, into a penalty in the costs.

Let a row say  a @ y <= size * (1 - z),  for z a binary x or its complement, under the conditions of `shut_rows`. If M
bounds its multiplier, then  a @ y <= size  with the cost  M z a @ y  gives the same value wherever the inner LP is
feasible. The dual then needs no product of z with that multiplier, and no envelope.

The penalty M a[j] is cut down to the most that y[j] could earn above its cost, at any multipliers within their bounds.
That is enough to give its reduced cost the sign that keeps it at 0.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Sparse, scaled
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._single_level.shut_rows import ShutRows, shut_rows


def penalised(program: Program, limits: Bounds, ranges: Bounds, largest: float) -> tuple[Inner, Array]:
    """Replace by penalties the shut rows whose multipliers' ``limits`` are within ``largest``.

    Returns the new inner LP, and a mask of those rows. ``ranges`` are those of the terms.
    """
    inner, found = program.inner, shut_rows(program)
    most_multiplier = np.maximum(-limits[0], limits[1])
    chosen = found.rows & (most_multiplier <= largest)
    if not chosen.any():
        return inner, chosen
    penalties = _penalties(inner, found._replace(rows=chosen), most_multiplier, _earnings(inner, limits, ranges))
    shift = scaled(inner.shift, 1.0 * ~chosen)
    shift.eliminate_zeros()
    open_side = found.sign * np.abs(found.slope)
    always_open = replace(
        inner,
        cost=inner.cost + penalties,
        shift=shift,
        row_lower=np.where(chosen & (found.sign < 0), open_side, inner.row_lower),
        row_upper=np.where(chosen & (found.sign > 0), open_side, inner.row_upper),
    )
    return always_open, chosen


def _penalties(inner: Inner, found: ShutRows, most_multiplier: Array, earnings: Bounds) -> Sparse:
    """The map from t to the added costs: for each entry of a shut row, its price times z.

    With d the sign of the row's slope,  z = 1 - d * shut + d * x,  which is 1 where x shuts the row and 0 otherwise.
    """
    entry = np.flatnonzero(found.rows[inner.entry_row])
    row, column = inner.entry_row[entry], inner.entry_column[entry]
    price = np.clip(most_multiplier[row] * found.entries[entry], earnings[0][column], earnings[1][column])
    direction = np.sign(found.slope[row])
    values = np.append(price * (1 - direction * found.shut[row]), price * direction)
    terms = np.append(np.zeros_like(row), 1 + found.variable[row])
    return sparse.csr_array((values, (np.tile(column, 2), terms)), shape=inner.cost.shape)


def _earnings(inner: Inner, limits: Bounds, ranges: Bounds) -> Bounds:
    """The range, widened to hold 0, of each column's  a' multipliers - cost,  where any multiplier may be 0 too."""
    multipliers = np.minimum(limits[0], 0)[inner.entry_row], np.maximum(limits[1], 0)[inner.entry_row]
    earned, costs = product(image(inner.entries, ranges), multipliers), image(inner.cost, ranges)
    least, most = (np.bincount(inner.entry_column, end, len(inner.lower)) for end in earned)
    return np.minimum(least - costs[1], 0), np.maximum(most - costs[0], 0)
