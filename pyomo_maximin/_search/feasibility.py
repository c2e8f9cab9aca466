"""A quick proof that no x makes the inner problem infeasible: one y that meets the rows all over the box."""

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.recourse import unprotected_sides
from pyomo_maximin._run.clock import Clock


def is_always_feasible(program: Program, clock: Clock) -> bool:
    """True if there is such a y, once each side that a column of its own can always meet is left out."""
    inner, outer = program.inner, program.outer
    low, high = term_ranges(program.terms, outer.lower, outer.upper).values
    finite = np.isfinite(high - low)
    middle, radius = (
        (np.where(finite, high, 0.0) + np.where(finite, low, 0.0)) / 2,
        np.where(finite, high - low, 0.0) / 2,
    )
    lower, upper = unprotected_sides(inner)
    (height, width), size = (len(lower), len(inner.lower)), program.terms.size

    # Each term changes each row by its deviation times u, which is affine in y. A new column bounds |u|.
    entries, shifts = inner.entries.tocoo(), inner.shift.tocoo()
    row, term = np.append(inner.entry_row[entries.row], shifts.row).astype(np.int64), np.append(entries.col, shifts.col)
    column, value = (
        np.append(inner.entry_column[entries.row], np.full(shifts.nnz, width)),
        np.append(entries.data, shifts.data),
    )
    moving = (term > 0) & (np.isfinite(lower) | np.isfinite(upper))[row]
    keys, change = np.unique(row[moving] * size + term[moving], return_inverse=True)
    u = sparse.csr_array((value[moving], (change, column[moving])), shape=(len(keys), width + 1))
    spread = sparse.csr_array((radius[keys % size], (keys // size, np.arange(len(keys)))), shape=(height, len(keys)))
    matrix, shift, each = inner.matrix(middle), inner.shift @ middle, sparse.eye_array(len(keys))
    constant, free, none = u[:, [width]].toarray().ravel(), np.full(height, np.inf), np.full(len(keys), np.inf)
    lp = Highs(clock)
    lp.load(
        np.zeros(width + len(keys)),
        (
            np.append(inner.lower, np.zeros(len(keys))),
            np.append(inner.upper, np.where(finite[keys % size], np.inf, 0.0)),
        ),
        sparse.block_array(
            [[matrix, -spread], [matrix, spread], [u[:, :width], each], [-u[:, :width], each]], format="csc"
        ),
        (
            np.concatenate([lower - shift, -free, -constant, constant]),
            np.concatenate([free, upper - shift, none, none]),
        ),
        None if inner.integer is None else np.pad(inner.integer, (0, len(keys))),
    )
    return lp.solve().state is State.OPTIMAL
