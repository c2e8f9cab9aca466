"""Split the rows that only switch their y on and off, such as ``sum(use[:, j]) <= towns * open[j]``.

Such a *gate* ties blocks together in form alone. The conditions:
1. a binary x shuts the row, as `shut_rows` defines it, and its y are at least 0;
2. at every x, with the gates left open, some optimal y has each y[j] <= most[j];
3. y = most meets the row while it is open.

The gate then has the same effect on Phi as one row  y[j] <= most[j] * open  for each of its y.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, scaled
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._single_level.shut_rows import ShutRows, shut_rows


def with_gates_split(program: Program) -> Program:
    """The same game, whose data must be affine in x, with ``y <= most * open`` for each y of each gate."""
    inner, outer, height = program.inner, program.outer, len(program.inner.row_lower)
    row, column, found = inner.entry_row, inner.entry_column, shut_rows(program)
    several_y, nonnegative = np.bincount(row, minlength=height) > 1, np.bincount(row, found.entries < 0, height) == 0
    gate = found.rows & several_y & nonnegative
    if not gate.any() or not np.isfinite(outer.upper - outer.lower)[inner.shift.indices - 1].all():
        return program
    most = _implied_upper_bounds(program, ~gate)
    fullest = np.bincount(row, np.where(gate[row], found.entries, 1.0) * most[column], height)
    gate &= fullest <= np.abs(found.slope) * (1 + ROUNDING)
    if not gate.any():
        return program
    split = gate[row]
    return replace(
        program,
        inner=_with_a_row_for_each_entry(inner, found._replace(rows=gate), most),
        row_scale=np.append(program.row_scale[~gate], 1 / program.column_scale[column[split]]),
        row_weight=np.append(program.row_weight[~gate], program.row_weight[row[split]]),
    )


def _implied_upper_bounds(program: Program, rows: Array) -> Array:
    """Upper bounds that some optimal y meets at every x, for the y whose lower bound is 0.

    Take a row, or its negative, as  near <= a @ y <= far  with no term below 0. Then y[j] <= far / a[j], which is used
    only in these ``rows``. And y[j] = near / a[j] meets the near side alone. So a y that costs something can be lowered
    to the largest such value, over all the near sides that it helps to meet.
    """
    inner, outer = program.inner, program.outer
    row, column = inner.entry_row, inner.entry_column
    box = np.append(1, outer.lower), np.append(1, outer.upper)
    entries, shifts = image(inner.entries, box), image(inner.shift, box)
    terms = product(entries, (inner.lower[column], inner.upper[column]))
    most, enough = inner.upper.copy(), np.where(image(inner.cost, box)[0] >= 0, 0.0, np.inf)
    # Each side is taken at its highest over the box of x.
    as_written = *entries, terms[0], inner.row_lower - shifts[0], inner.row_upper - shifts[0]
    negated = -entries[1], -entries[0], -terms[1], shifts[1] - inner.row_upper, shifts[1] - inner.row_lower
    for least_entry, most_entry, least_term, near, far in as_written, negated:
        usable = (np.bincount(row, least_term < 0, len(rows)) == 0)[row] & (least_entry > ROUNDING)
        caps = usable & rows[row]
        np.minimum.at(most, column[caps], far[row[caps]] / least_entry[caps])
        helps = (most_entry > 0) & (near[row] > -np.inf)
        needed = np.divide(near[row], least_entry, out=np.full(len(row), np.inf), where=usable)
        np.maximum.at(enough, column[helps], needed[helps])
    if inner.integer is not None:
        enough = np.where(inner.integer, np.ceil(enough), enough)
    return np.maximum(np.minimum(most, enough), 0.0)


def _with_a_row_for_each_entry(inner: Inner, gates: ShutRows, most: Array) -> Inner:
    """Replace the gates by a row for each of their entries. The new rows come last.

    With d the sign of the gate's slope,  open = d * (shut - x).  So the row is  y + most * d * x <= most * d * shut.
    """
    kept, split = ~gates.rows, gates.rows[inner.entry_row]
    gate = inner.entry_row[split]
    slope = most[inner.entry_column[split]] * np.sign(gates.slope[gate])
    shift = sparse.csr_array((slope, (np.arange(len(gate)), 1 + gates.variable[gate])), (len(gate), len(inner.offset)))
    shift.eliminate_zeros()
    return replace(
        inner,
        entry_row=np.where(split, kept.sum() + np.cumsum(split) - 1, (np.cumsum(kept) - 1)[inner.entry_row]),
        entries=scaled(inner.entries, 1 / np.where(split, inner.constant_entries, 1.0)),
        shift=sparse.vstack([inner.shift[kept], shift], format="csr"),
        row_lower=np.append(inner.row_lower[kept], np.full(len(gate), -np.inf)),
        row_upper=np.append(inner.row_upper[kept], slope * gates.shut[gate]),
    )
