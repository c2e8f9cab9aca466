"""Split the rows that only switch their y on and off, such as ``sum(use[:, j]) <= towns * open[j]``.

Such a gate ties blocks together in form alone. The conditions: a binary x shuts the row, its y are at least 0, and
while it is open the bounds that the other rows imply for those y already meet it. It then says the same as one row for
each y.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, scaled
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._single_level.shut_rows import shut_rows


def with_gates_split(program: Program) -> Program:
    """The same game, whose data must be affine in x, with ``y <= most * open`` for each y of each gate."""
    inner, outer, height = program.inner, program.outer, len(program.inner.row_lower)
    row, column = inner.entry_row, inner.entry_column
    gate, sign, size, k, slope, shut = shut_rows(program)
    gate &= (np.bincount(row, minlength=height) > 1) & (np.bincount(row, size < 0, height) == 0)
    if not gate.any() or not np.isfinite(outer.upper - outer.lower)[inner.shift.indices - 1].all():
        return program
    most = _implied_upper_bounds(program, ~gate)
    gate &= np.bincount(row, np.where(gate[row], size, 1.0) * most[column], height) <= np.abs(slope) * (1 + ROUNDING)
    if not gate.any():
        return program
    # The new row of an entry is  y + most * (x - shut) * sign of slope <= 0.
    split = gate[row]
    slopes = most[column[split]] * np.sign(slope[row[split]])
    shift = sparse.csr_array((slopes, (np.arange(len(slopes)), 1 + k[row[split]])), (len(slopes), len(inner.offset)))
    return replace(
        program,
        inner=_with_own_rows(inner, gate, size * sign[row], shift, slopes * shut[row[split]]),
        row_scale=np.append(program.row_scale[~gate], 1 / program.column_scale[column[split]]),
        row_weight=np.append(program.row_weight[~gate], program.row_weight[row[split]]),
    )


def _implied_upper_bounds(program: Program, rows: Array) -> Array:
    """Upper bounds that some optimal y meets at every x, from its own bounds and from these rows.

    In a row whose terms all have one sign, no term can pass the far side. And a y that costs something need never be
    larger than it takes to reach alone the near side of each row that it helps to meet.
    """
    inner, outer, most = program.inner, program.outer, program.inner.upper.copy()
    row, column, box = inner.entry_row, inner.entry_column, (np.append(1, outer.lower), np.append(1, outer.upper))
    entries, shifts = image(inner.entries, box), image(inner.shift, box)
    terms = product(entries, (inner.lower[column], inner.upper[column]))
    enough = np.where(image(inner.cost, box)[0] >= 0, 0.0, np.inf)
    # Each row, and then its negative.
    for (least_entry, most_entry), least_term, near, far in (
        (entries, terms[0], inner.row_lower - shifts[0], inner.row_upper - shifts[0]),
        ((-entries[1], -entries[0]), -terms[1], shifts[1] - inner.row_upper, shifts[1] - inner.row_lower),
    ):
        signed = (np.bincount(row, least_term < 0, len(rows)) == 0)[row] & (least_entry > 0)
        held, helps = signed & rows[row], (most_entry > 0) & (near[row] > -np.inf)
        np.minimum.at(most, column[held], far[row[held]] / least_entry[held])
        needed = np.divide(near[row], least_entry, out=np.full(len(row), np.inf), where=signed)
        np.maximum.at(enough, column[helps], needed[helps])
    whole = np.zeros(len(most), bool) if inner.integer is None else inner.integer
    return np.maximum(np.minimum(most, np.where(whole, np.ceil(enough), enough)), 0.0)


def _with_own_rows(inner: Inner, gate: Array, values: Array, shift: sparse.csr_array, limits: Array) -> Inner:
    """The problem in which each entry of a gate is a 1 in a new row, with this shift and upper limit."""
    split, kept = gate[inner.entry_row], np.count_nonzero(~gate)
    shift.eliminate_zeros()
    return replace(
        inner,
        entry_row=np.where(split, kept + np.cumsum(split) - 1, (np.cumsum(~gate) - 1)[inner.entry_row]),
        entries=scaled(inner.entries, 1 / np.where(split, values, 1.0)),
        shift=sparse.vstack([inner.shift[~gate], shift], format="csr"),
        row_lower=np.append(inner.row_lower[~gate], limits - np.inf),
        row_upper=np.append(inner.row_upper[~gate], limits),
    )
