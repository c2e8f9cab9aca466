"""A quick proof that no x makes the inner problem infeasible: one y that meets the rows all over the box of x.

Each term t[k] of x lies within ``radius[k]`` of ``middle[k]``. Let u[i, k](y), which is affine in y, be the coefficient
of t[k] in row i. All over the box, that row's body is then within::

    body at the middle  +-  sum over k of radius[k] |u[i, k](y)|

So y will do if both ends lie within the row's sides, and u[i, k](y) = 0 for each term that has no finite range
(Soyster, 1973). A side that a slack can always meet is left out. One LP seeks such a y, or a MILP for integers.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, row_peaks, scaled
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.recourse import unprotected_sides
from pyomo_maximin._program.tolerances import NEGLIGIBLE, ROUNDING
from pyomo_maximin._run.clock import Clock


class _Swings(NamedTuple):
    """``radius[k] u[i, k](y) = slopes @ y + constant``, for each row i and each term k of x in it.

    Where the term has no finite range, u is scaled to a largest coefficient of 1 instead.
    """

    slopes: Sparse
    constant: Array
    #: Whether the term has a finite range, and the matrix that adds up the swings of each row.
    bounded: Array
    by_row: Sparse


def is_always_feasible(program: Program, clock: Clock) -> bool:
    """Whether such a y was found. False proves nothing."""
    inner, outer = program.inner, program.outer
    low, high = term_ranges(program.terms, outer.lower, outer.upper).values
    bounded = np.isfinite(high - low)
    middle = (np.where(bounded, low, 0.0) + np.where(bounded, high, 0.0)) / 2
    lower, upper = unprotected_sides(inner)
    swings = _swings(inner, (high - low) / 2, limited=np.isfinite(lower) | np.isfinite(upper))
    matrix, shift = inner.matrix(middle), inner.shift @ middle
    sides = lower - shift, upper - shift
    y = _steady_y(inner, matrix, sides, swings, clock)
    return y is not None and _holds(y, matrix, sides, swings)


def _swings(inner: Inner, radius: Array, limited: Array) -> _Swings:
    """The swings of the ``limited`` rows, which have a finite side."""
    width, size = len(inner.lower), len(radius)
    # Each coefficient's row, term and column. Those of the shift multiply no y, and get the column after the last.
    entries, shifts = inner.entries.tocoo(), inner.shift.tocoo()
    row = np.append(inner.entry_row[entries.row], shifts.row).astype(np.int64)
    term = np.append(entries.col, shifts.col)
    column = np.append(inner.entry_column[entries.row], np.full(shifts.nnz, width))
    value = np.append(entries.data, shifts.data)

    moving = (term > 0) & limited[row]
    pairs, pair = np.unique(row[moving] * size + term[moving], return_inverse=True)
    pair_row, pair_term = np.divmod(pairs, size)
    u = sparse.csr_array((value[moving], (pair, column[moving])), shape=(len(pairs), width + 1))
    bounded, peaks = np.isfinite(radius[pair_term]), row_peaks(u)
    u = scaled(u, np.where(bounded, radius[pair_term], 1 / np.where(peaks > 0, peaks, 1.0)))
    by_row = sparse.csr_array((1.0 * bounded, (pair_row, np.arange(len(pairs)))), shape=(len(limited), len(pairs)))
    return _Swings(slopes=u[:, :width], constant=u[:, [width]].toarray().ravel(), bounded=bounded, by_row=by_row)


def _steady_y(inner: Inner, matrix: Sparse, sides: Bounds, swings: _Swings, clock: Clock) -> Array | None:
    """Seek y and sizes s >= |swings| with ``lower + by_row @ s <= matrix @ y <= upper - by_row @ s``."""
    width, count = len(inner.lower), len(swings.constant)
    identity = sparse.eye_array(count)
    no_side, no_limit = np.full(matrix.shape[0], np.inf), np.full(count, np.inf)
    groups: list[tuple[list[Sparse], Array, Array]] = [
        ([matrix, -swings.by_row], sides[0], no_side),
        ([matrix, swings.by_row], -no_side, sides[1]),
        ([swings.slopes, identity], -swings.constant, no_limit),
        ([-swings.slopes, identity], swings.constant, no_limit),
    ]
    blocks, lower, upper = zip(*groups, strict=True)
    lp = Highs(clock)
    lp.load(
        cost=np.zeros(width + count),
        bounds=(np.append(inner.lower, np.zeros(count)), np.append(inner.upper, np.where(swings.bounded, np.inf, 0.0))),
        matrix=sparse.block_array(list(blocks), format="csc"),
        row_bounds=(np.concatenate(lower), np.concatenate(upper)),
        integer=None if inner.integer is None else np.pad(inner.integer, (0, count)),
    )
    if (solution := lp.solve()).state is not State.OPTIMAL:
        return None
    y = solution.values[:width]
    return y if inner.integer is None else np.where(inner.integer, np.round(y), y)


def _holds(y: Array, matrix: Sparse, sides: Bounds, swings: _Swings) -> bool:
    """Check the engine's y, whose integers are now whole, against the module's formula."""
    sizes = np.abs(swings.slopes @ y + swings.constant)
    noise = ROUNDING * (abs(swings.slopes) @ np.abs(y) + np.abs(swings.constant))
    body, spread = matrix @ y, swings.by_row @ sizes
    missed = np.maximum(sides[0] - (body - spread), body + spread - sides[1])
    allowed = NEGLIGIBLE + ROUNDING * (abs(matrix) @ np.abs(y)) + swings.by_row @ noise
    return bool((missed <= allowed).all() and (sizes <= noise)[~swings.bounded].all())
