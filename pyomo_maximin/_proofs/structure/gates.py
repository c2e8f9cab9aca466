"""Split the rows that only switch their y on and off, such as ``sum(use[:, j]) <= towns * open[j]``.

Such a gate ties blocks together in form alone. The conditions: the row has one side, constant entries, and one binary
x. Every term is at least 0, and at one value of x the limit is 0, so that all its y are 0. At the other value, the
bounds that the other rows imply for those y already meet it. It then says the same as one row for each y.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, scaled
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.tolerances import CANCELLED, ROUNDING


def with_gates_split(program: Program) -> Program:
    """The same game, whose data must be affine in x, with ``y <= most * open`` for each y of each gate."""
    inner, outer, height = program.inner, program.outer, len(program.inner.row_lower)
    row, column = inner.entry_row, inner.entry_column
    # Each row as  sum of size * y + slope * x <= limit,  where x is the first that it holds.
    sign = np.where(np.isfinite(inner.row_upper), 1.0, -1.0)
    limit = np.where(sign > 0, inner.row_upper, -inner.row_lower)
    size = sign[row] * (inner.entries @ np.eye(1, len(inner.offset))[0])
    odd = (size <= 0) | (inner.lower[column] != 0) | np.isin(np.arange(len(row)), inner.varying)
    plain = np.bincount(row, odd, height) == 0
    one_side = np.isfinite(inner.row_lower) != np.isfinite(inner.row_upper)
    gate = plain & one_side & (np.diff(inner.shift.indptr) == 1) & (np.bincount(row, minlength=height) > 1)
    if not gate.any():
        return program
    first = inner.shift.indptr[:-1] * gate
    k, slope = inner.shift.indices[first] - 1, sign * inner.shift.data[first]
    gate &= outer.integer[k] & (outer.upper[k] - outer.lower[k] == 1)
    shut = np.where(gate, np.where(slope > 0, outer.upper[k], outer.lower[k]), 0.0)
    gate &= np.abs(limit - slope * shut) <= CANCELLED * np.abs(slope * shut)
    most = _implied_upper_bounds(program, ~gate)
    gate &= np.bincount(row, np.where(gate[row], size, 1.0) * most[column], height) <= np.abs(slope) * (1 + ROUNDING)
    if not gate.any():
        return program
    # The new row of an entry is  y + most * (x - shut) * sign of slope <= 0.
    split = gate[row]
    slopes = (most[column] * np.sign(slope[row]))[split]
    shift = sparse.csr_array((slopes, (np.arange(len(slopes)), 1 + k[row[split]])), (len(slopes), len(inner.offset)))
    return replace(
        program,
        inner=_with_own_rows(inner, gate, size * sign[row], shift, slopes * shut[row[split]]),
        row_scale=np.append(program.row_scale[~gate], 1 / program.column_scale[column[split]]),
        row_weight=np.append(program.row_weight[~gate], program.row_weight[row[split]]),
    )


def _implied_upper_bounds(program: Program, rows: Array) -> Array:
    """Upper bounds on y at every x, from its own and from those of these rows whose terms all have one sign."""
    inner, outer, most = program.inner, program.outer, program.inner.upper.copy()
    row, column, box = inner.entry_row, inner.entry_column, (np.append(1, outer.lower), np.append(1, outer.upper))
    entries, shifts = image(inner.entries, box), image(inner.shift, box)
    terms = product(entries, (inner.lower[column], inner.upper[column]))
    for least_entry, least_term, side, least_shift in (
        (entries[0], terms[0], inner.row_upper, shifts[0]),
        (-entries[1], -terms[1], -inner.row_lower, -shifts[1]),
    ):
        usable = rows & np.isfinite(side) & (np.bincount(row, least_term < 0, len(rows)) == 0)
        held = usable[row] & (least_entry > 0)
        np.minimum.at(most, column[held], (side[row[held]] - least_shift[row[held]]) / least_entry[held])
    return np.maximum(most, 0.0)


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
