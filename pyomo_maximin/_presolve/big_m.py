"""A big-M is cut to what the bounds allow."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._presolve.propagation import IntervalRows, free_moves
from pyomo_maximin._presolve.reduction import Reduction, watched_columns
from pyomo_maximin._program.arrays import Array, scaled
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import CANCELLED

#: A coefficient is cut if it is this many times what is needed.
_BIG = 8.0
#: The share by which a row that is switched off stays slack, so that it has no multiplier.
_MARGIN = 0.01


def reduce(program: Program) -> Reduction | None:
    """Cut the coefficients of integer x and y in the inner rows, over a box that holds an optimal y at every x.

    The row only gets tighter, and it stays slack at that y wherever it has changed. So the value is the same, and the
    multipliers that are optimal after are optimal before.
    """
    inner, rows, size = program.inner, IntervalRows.inner(program), program.terms.size
    if not _switches(rows).any():
        return None
    movable = np.arange(len(rows.integer)) >= size
    rows = rows.tightened(movable & ~rows.integer, *free_moves(program, rows, ~watched_columns(program)))
    values, lower, upper = cut_coefficients(rows, _MARGIN)
    if not (count := int((values != rows.least).sum())):
        return None
    shifts, ratios = inner.shift.nnz, np.divide(values, rows.least, np.ones(len(values)), where=values != rows.least)
    shift = sparse.csr_array((values[:shifts], (rows.row[:shifts], rows.column[:shifts])), shape=inner.shift.shape)
    entries = scaled(inner.entries, ratios[shifts:])
    smaller = replace(inner, shift=shift, entries=entries, row_lower=lower, row_upper=upper)
    return Reduction(replace(program, inner=smaller), count, "big-M coefficients")


def cut_coefficients(rows: IntervalRows, margin: float) -> tuple[Array, Array, Array]:
    """The entries and the sides, with each big coefficient of an integer in a one-sided row cut down.

    Let the body exceed its upper side by at most e, over the box. An integer with a coefficient of a > e in size meets
    the row by one step from its worst bound w. So a may shrink to e, with the side moved by as much as the term at w.
    """
    sign = np.where(np.isfinite(rows.upper), 1.0, -1.0)
    side, switches = np.where(sign > 0, rows.upper, rows.lower), _switches(rows)
    excess = np.maximum(*rows.violations())
    # What is left of a coefficient must not be far below the row's other terms, or it would spoil the scale.
    excess = np.maximum(excess, _MARGIN * rows.sizes(~switches))
    if margin:
        excess = np.where(excess >= 1, np.floor(excess * (1 + margin)) + 1, excess * (1 + margin))
    row, a = rows.row, rows.least
    cut = np.flatnonzero(switches & (excess[row] > 0) & (np.abs(a) > _BIG * excess[row]))
    values, i = a.copy(), row[cut]
    values[cut] = np.sign(a[cut]) * excess[i]
    worst = np.where(sign[i] * a[cut] > 0, rows.box[1][rows.column[cut]], rows.box[0][rows.column[cut]])
    # The old terms go first, because they cancel most of the side.
    moved = side - np.bincount(i, a[cut] * worst, len(side))
    with np.errstate(invalid="ignore"):
        side = np.where(np.abs(moved) < CANCELLED * np.abs(side), 0.0, moved) + np.bincount(
            i, values[cut] * worst, len(side)
        )
    changed = np.bincount(i, minlength=len(side)) > 0
    return values, np.where(changed & (sign < 0), side, rows.lower), np.where(changed & (sign > 0), side, rows.upper)


def _switches(rows: IntervalRows) -> Array:
    """The constant entries of integers in rows with one side."""
    one_sided = np.isfinite(rows.lower) != np.isfinite(rows.upper)
    return rows.integer[rows.column] & one_sided[rows.row] & (rows.least == rows.most)
