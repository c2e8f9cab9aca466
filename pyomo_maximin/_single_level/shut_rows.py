"""Recognise the inner rows that one binary x shuts, so that every y in them must be 0."""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import CANCELLED


class ShutRows(NamedTuple):
    """Times ``sign``, each of the ``rows`` says  entries @ y <= slope * (shut - x[variable]).

    Its entries are constant, each term is at least 0 within the bounds of y, and the limit is ``abs(slope)`` at the
    other value of x. The arrays have an item for every row or entry, which means nothing in the other rows.
    """

    rows: Array
    sign: Array
    entries: Array
    variable: Array
    slope: Array
    shut: Array


def shut_rows(program: Program) -> ShutRows:
    """The shut rows of a problem."""
    inner, outer, height = program.inner, program.outer, len(program.inner.row_lower)
    row, column = inner.entry_row, inner.entry_column
    sign = np.where(np.isfinite(inner.row_upper), 1.0, -1.0)
    entries = sign[row] * (inner.entries @ np.eye(1, len(inner.offset))[0])
    unfit = np.where(entries > 0, inner.lower[column], inner.upper[column]) != 0
    unfit[inner.varying] = True
    rows = (np.isfinite(inner.row_lower) != np.isfinite(inner.row_upper)) & (np.diff(inner.shift.indptr) == 1)
    rows &= np.bincount(row, unfit | (entries == 0), height) == 0
    variable, slope, shut = np.zeros(height, int), np.zeros(height), np.zeros(height)
    first = inner.shift.indptr[:-1][rows]
    variable[rows], slope[rows] = inner.shift.indices[first] - 1, sign[rows] * inner.shift.data[first]
    rows &= np.isin(variable, np.flatnonzero(outer.integer & (outer.upper - outer.lower == 1)))
    shut[rows] = outer.lower[variable[rows]] + (slope[rows] > 0)
    limit = np.where(sign > 0, inner.row_upper, -inner.row_lower)
    rows &= np.abs(limit - slope * shut) <= CANCELLED * np.abs(slope * shut)
    return ShutRows(rows, sign, entries, variable, slope, shut)
