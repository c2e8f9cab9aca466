"""Add rows to an inner problem."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.program import Inner


def with_inner_rows(
    inner: Inner, *, row: Array, column: Array, entries: Sparse, shift: Sparse, lower: Array, upper: Array
) -> Inner:
    """The inner problem with ``lower <= A(t) @ y + shift @ t <= upper`` below its own rows.

    A(t) holds ``entries @ t`` at ``(row, column)``, where the new rows count from 0. ``shift`` has no constant part.
    """
    columns = np.append(inner.entry_column, column)
    by_column = np.argsort(columns, kind="stable")
    return replace(
        inner,
        entry_row=np.append(inner.entry_row, len(inner.row_lower) + row)[by_column],
        entry_column=columns[by_column],
        entries=sparse.vstack([inner.entries, entries], format="csr")[by_column],
        shift=sparse.vstack([inner.shift, shift], format="csr"),
        row_lower=np.append(inner.row_lower, lower),
        row_upper=np.append(inner.row_upper, upper),
    )
