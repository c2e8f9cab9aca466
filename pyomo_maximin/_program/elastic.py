"""Parametric LPs in which the inner rows may give way."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.program import Inner

#: Rows with more room than this, in scaled units, are not close to a conflict.
_ROOMY = 1e6


def penalty_lp(inner: Inner, prices: Array) -> Inner:
    """Each row may be violated at its price. The value is the dual's, with multipliers bounded by the prices."""
    rows = np.flatnonzero(np.isfinite(prices))
    count = 2 * len(rows)
    costs = np.tile(prices[rows], 2)
    return _widened(inner, costs, 0.0, np.tile(rows, 2), np.arange(count), np.repeat([1.0, -1.0], len(rows)))


def margin_lp(inner: Inner) -> Inner:
    """The least s by which all one-sided rows must be relaxed. Unlike their violation, it is not flat where s < 0."""
    signs = np.isfinite(inner.row_lower).astype(float) - np.isfinite(inner.row_upper)
    rows = np.flatnonzero(signs)
    costless = replace(inner, offset=0 * inner.offset, cost=sparse.csr_array(inner.cost.shape))
    return _widened(costless, np.ones(1), -_ROOMY, rows, 0 * rows, signs[rows])


def _widened(inner: Inner, costs: Array, lower: float, rows: Array, columns: Array, entries: Array) -> Inner:
    def below(matrix: Sparse, constants: Array) -> Sparse:
        where = np.arange(len(constants)), np.zeros(len(constants), int)
        more = sparse.csr_array((constants, where), shape=(len(constants), len(inner.offset)))
        return sparse.vstack([matrix, more], format="csr")

    return replace(
        inner,
        cost=below(inner.cost, costs),
        lower=np.append(inner.lower, np.full(len(costs), lower)),
        upper=np.append(inner.upper, np.full(len(costs), np.inf)),
        entry_row=np.append(inner.entry_row, rows),
        entry_column=np.append(inner.entry_column, len(inner.lower) + columns),
        entries=below(inner.entries, entries),
    )
