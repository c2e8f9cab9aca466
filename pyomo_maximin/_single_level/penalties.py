"""Turn a row that x shuts, such as ``flow <= size * (1 - lost)``, into a penalty in the costs.

Let a row say  a @ y <= size * (1 - z),  for z a binary x or its complement, where each a[j] > 0 has a y[j] >= 0 or each
a[j] < 0 a y[j] <= 0. If M bounds its multiplier, then  a @ y <= size  with the cost  M z a @ y  gives the same value
wherever the inner LP is feasible. The dual then needs no product of z with that multiplier, and no envelope.

No y needs a larger penalty than the most that it could earn, at any multipliers within their bounds, above its cost.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, scaled
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._single_level.shut_rows import shut_rows


def penalised(program: Program, limits: Bounds, ranges: Bounds, largest: float) -> tuple[Inner, Array]:
    """The inner LP with penalties for the rows whose multipliers' ``limits`` are within ``largest``, and those rows.

    ``ranges`` are those of the terms.
    """
    inner, found, sizes = program.inner, shut_rows(program), np.maximum(-limits[0], limits[1])
    chosen = found.rows & (sizes <= largest)
    if not chosen.any():
        return inner, chosen
    # z = 1 - direction * (shut - x), which is 1 where x is at the value that shuts the row.
    entry = np.flatnonzero(chosen[inner.entry_row])
    row, column = inner.entry_row[entry], inner.entry_column[entry]
    least, most = _earnings(inner, limits, ranges)
    price = np.clip(sizes[row] * found.entries[entry], least[column], most[column])
    direction = np.sign(found.slope[row])
    values = np.append(price * (1 - direction * found.shut[row]), price * direction)
    places = np.tile(column, 2), np.append(0 * row, 1 + found.variable[row])
    shift, opened = scaled(inner.shift, 1.0 * ~chosen), found.sign * np.abs(found.slope)
    shift.eliminate_zeros()
    penalties = replace(
        inner,
        cost=inner.cost + sparse.csr_array((values, places), shape=inner.cost.shape),
        shift=shift,
        row_lower=np.where(chosen & (found.sign < 0), opened, inner.row_lower),
        row_upper=np.where(chosen & (found.sign > 0), opened, inner.row_upper),
    )
    return penalties, chosen


def _earnings(inner: Inner, limits: Bounds, ranges: Bounds) -> Bounds:
    """The range, widened to hold 0, of each column's  a' multipliers - cost,  where any multiplier may be 0 too."""
    multipliers = np.minimum(limits[0], 0)[inner.entry_row], np.maximum(limits[1], 0)[inner.entry_row]
    earned, costs = product(image(inner.entries, ranges), multipliers), image(inner.cost, ranges)
    least, most = (np.bincount(inner.entry_column, end, len(inner.lower)) for end in earned)
    return np.minimum(least - costs[1], 0), np.maximum(most - costs[0], 0)
