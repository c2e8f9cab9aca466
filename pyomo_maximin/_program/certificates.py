"""Parametric LPs whose value says whether, and by how much, the inner LP has no optimum."""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.program import Inner


def violation_lp(inner: Inner) -> Inner:
    """The least total violation of the rows: positive exactly where the inner LP is infeasible.

    Its duals are a Farkas ray, scaled to at most 1 in each row.
    """
    size, columns = len(inner.offset), len(inner.lower)
    below, above = np.flatnonzero(np.isfinite(inner.row_lower)), np.flatnonzero(np.isfinite(inner.row_upper))
    slacks = len(below) + len(above)
    signs = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
    return Inner(
        offset=np.zeros(size),
        cost=_constants(np.concatenate([np.zeros(columns), np.ones(slacks)]), size),
        lower=np.concatenate([inner.lower, np.zeros(slacks)]),
        upper=np.concatenate([inner.upper, np.full(slacks, np.inf)]),
        entry_row=np.concatenate([inner.entry_row, below, above]),
        entry_column=np.concatenate([inner.entry_column, columns + np.arange(slacks)]),
        entries=sparse.vstack([inner.entries, _constants(signs, size)], format="csr"),
        shift=inner.shift,
        row_lower=inner.row_lower,
        row_upper=inner.row_upper,
    )


def recession_lp(inner: Inner) -> Inner:
    """The cheapest ray in the unit box: negative exactly where a feasible inner LP is unbounded."""
    return Inner(
        offset=np.zeros(len(inner.offset)),
        cost=inner.cost,
        lower=np.where(np.isfinite(inner.lower), 0.0, -1.0),
        upper=np.where(np.isfinite(inner.upper), 0.0, 1.0),
        entry_row=inner.entry_row,
        entry_column=inner.entry_column,
        entries=inner.entries,
        shift=sparse.csr_array(inner.shift.shape),
        row_lower=np.where(np.isfinite(inner.row_lower), 0.0, -np.inf),
        row_upper=np.where(np.isfinite(inner.row_upper), 0.0, np.inf),
    )


def _constants(values: Array, size: int) -> Sparse:
    count = len(values)
    return sparse.csr_array((values, np.zeros(count, int), np.arange(count + 1)), shape=(count, size))
