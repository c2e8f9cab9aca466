"""Cut a big-M to what the bounds need, by coefficient tightening.

Take a row ``sum of a v <= b`` whose body exceeds b by at most e > 0 over a box. Let v be an integer with a constant
coefficient of size |a| > e, and w the bound of v at which the body is largest. One step from w meets the row whatever
the others do. So ``a (v - w)`` may be replaced by ``sign(a) e (v - w)``: the row is the same at v = w, and elsewhere it
is tighter but still holds all over the box. Rows with two sides are left alone.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._presolve.propagation import IntervalRows, free_moves
from pyomo_maximin._presolve.reduction import Reduction, watched_columns
from pyomo_maximin._program.arrays import Array, scaled, without_noise
from pyomo_maximin._program.program import Program

#: A coefficient is cut if it is this many times what is needed.
_BIG = 8.0
#: The share by which an inner row that is switched off stays slack, so that it has no multiplier.
_MARGIN = 0.01
#: What is left of a coefficient is at least this share of the row's other terms, or it would spoil the scale.
_LEAST_SHARE = 0.01


def reduce(program: Program) -> Reduction | None:
    """Cut the coefficients of integer x and y in the inner rows, over a box that holds an optimal y at every x.

    The row only gets tighter, and it stays slack at that y wherever it has changed. So the value is the same, and so
    are the optimal multipliers. The box holds every optimal value of a y that a leader uses.
    """
    inner, rows = program.inner, IntervalRows.inner(program)
    if not _switches(rows).any():
        return None
    is_y = np.arange(len(rows.integer)) >= program.terms.size
    rows = rows.tightened(is_y & ~rows.integer, *free_moves(program, rows, ties=~watched_columns(program)))
    values, lower, upper = cut_coefficients(rows, _MARGIN)
    if not (cut := values != rows.least).any():
        return None
    of_x, of_y = slice(inner.shift.nnz), slice(inner.shift.nnz, None)
    ratios = np.divide(values, rows.least, out=np.ones(len(values)), where=cut)
    tighter = replace(
        inner,
        shift=sparse.csr_array((values[of_x], (rows.row[of_x], rows.column[of_x])), shape=inner.shift.shape),
        entries=scaled(inner.entries, ratios[of_y]),
        row_lower=lower,
        row_upper=upper,
    )
    return Reduction(replace(program, inner=tighter), int(cut.sum()), "big-M coefficients")


def cut_coefficients(rows: IntervalRows, margin: float) -> tuple[Array, Array, Array]:
    """The new entries, lower sides and upper sides. A row that is switched off stays slack by the share ``margin``."""
    switches = _switches(rows)
    excess = np.maximum(np.maximum(*rows.violations()), _LEAST_SHARE * rows.sizes(~switches))
    if margin:
        excess = np.where(excess >= 1, np.floor(excess * (1 + margin)) + 1, excess * (1 + margin))
    cut = np.flatnonzero(switches & (excess[rows.row] > 0) & (np.abs(rows.least) > _BIG * excess[rows.row]))
    row, column, old = rows.row[cut], rows.column[cut], rows.least[cut]
    values = rows.least.copy()
    values[cut] = np.sign(old) * excess[row]

    # b becomes b - a w + (new a) w. The old terms go first, because they cancel most of b.
    is_upper = np.isfinite(rows.upper)
    side = np.where(is_upper, rows.upper, rows.lower)
    worst = np.where(is_upper[row] == (old > 0), rows.box[1][column], rows.box[0][column])
    left = without_noise(side - np.bincount(row, old * worst, len(side)), side)
    side = left + np.bincount(row, values[cut] * worst, len(side))
    changed = np.bincount(row, minlength=len(side)) > 0
    return values, np.where(changed & ~is_upper, side, rows.lower), np.where(changed & is_upper, side, rows.upper)


def _switches(rows: IntervalRows) -> Array:
    """The constant entries of integers in rows with one side."""
    one_sided = np.isfinite(rows.lower) != np.isfinite(rows.upper)
    return rows.integer[rows.column] & one_sided[rows.row] & (rows.least == rows.most)
