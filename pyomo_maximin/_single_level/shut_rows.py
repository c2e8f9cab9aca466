"""Recognise the inner rows that one binary x shuts, so that every y in them must be 0.

An example is  flow <= size * (1 - lost).  The conditions on a row:
1. it has one side, and constant entries;
2. with that side taken as an upper one, each term  a[j] y[j]  has the least value 0 within the bounds of y;
3. one x enters it, an integer with two values, and the limit on  a @ y  is 0 at one of them and positive at the other.
"""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import CANCELLED


class ShutRows(NamedTuple):
    """Times ``sign``, each of the ``rows`` says  entries @ y <= slope * (shut - x[variable]).

    So the limit is 0 where x is at the value ``shut``, and ``abs(slope)`` at its other value. ``rows`` is a mask. The
    other arrays have an item for every row or entry, which means nothing outside that mask.
    """

    rows: Array
    sign: Array
    entries: Array
    variable: Array
    slope: Array
    shut: Array


def shut_rows(program: Program) -> ShutRows:
    """Find the rows that meet the three conditions."""
    inner, outer, height = program.inner, program.outer, len(program.inner.row_lower)
    one_sided = np.isfinite(inner.row_lower) != np.isfinite(inner.row_upper)
    sign = np.where(np.isfinite(inner.row_upper), 1.0, -1.0)
    entries = sign[inner.entry_row] * inner.constant_entries
    y_at_least_term = np.where(entries > 0, inner.lower[inner.entry_column], inner.upper[inner.entry_column])
    unfit = (y_at_least_term != 0) | (entries == 0)
    unfit[inner.varying] = True
    rows = one_sided & (np.bincount(inner.entry_row, unfit, height) == 0) & (np.diff(inner.shift.indptr) == 1)

    variable, slope, shut = np.zeros(height, int), np.zeros(height), np.zeros(height)
    only_term = inner.shift.indptr[:-1][rows]
    variable[rows] = inner.shift.indices[only_term] - 1
    slope[rows] = sign[rows] * inner.shift.data[only_term]
    rows &= np.isin(variable, np.flatnonzero(outer.integer & (outer.upper - outer.lower == 1)))
    shut[rows] = outer.lower[variable[rows]] + (slope[rows] > 0)
    side = np.where(sign > 0, inner.row_upper, -inner.row_lower)
    rows &= np.abs(side - slope * shut) <= CANCELLED * np.abs(slope * shut)
    return ShutRows(rows=rows, sign=sign, entries=entries, variable=variable, slope=slope, shut=shut)
