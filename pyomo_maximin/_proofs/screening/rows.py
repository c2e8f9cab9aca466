"""The inner LP's rows, split into what each term of x changes."""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.program import Inner


class ParametricRows:
    """The inner LP's rows and its objective, split by the term of x that multiplies each part.

    A change is a pair of a row and a term that alters the row's entries. The objective is the last row. When t moves
    by dt, the rows' bodies at y move by

        sum over changes c of  (dt @ of_term)[c] * (entries[c] @ y + constant[c])  in row[c],
        and  pure_shift @ dt[shifting].
    """

    def __init__(self, inner: Inner) -> None:
        self.inner = inner
        height, width, size = len(inner.row_lower), len(inner.lower), len(inner.offset)
        entries, costs = inner.entries.tocoo(), inner.cost.tocoo()
        row = np.append(inner.entry_row[entries.row], np.full(costs.nnz, height)).astype(np.int64)
        column, term = np.append(inner.entry_column[entries.row], costs.row), np.append(entries.col, costs.col)
        value, moving = np.append(entries.data, costs.data), term > 0
        keys, change = np.unique(row[moving] * size + term[moving], return_inverse=True)
        #: Each change's row, its entries on y, and its constant.
        self.row = keys // size
        self.entries = sparse.csr_array((value[moving], (change, column[moving])), shape=(len(keys), width))
        self.shift = sparse.vstack([inner.shift, sparse.csr_array(inner.offset[None])], format="csr")
        self.constant = np.asarray(self.shift[self.row, keys % size]).ravel() if len(keys) else np.zeros(0)
        self.of_term = sparse.csr_array(
            (np.ones(len(keys)), (keys % size, np.arange(len(keys)))), shape=(size, len(keys))
        )
        rest = self.shift - sparse.csr_array((self.constant, (self.row, keys % size)), shape=self.shift.shape)
        rest.data[rest.indices == 0] = 0.0
        rest.eliminate_zeros()
        #: The terms that also move right-hand sides alone, and how.
        self.shifting = np.unique(rest.indices)
        self.pure_shift = rest[:, self.shifting]
        #: Whether certificates can serve: they need a continuous y and a linear cost.
        self.fits = inner.integer is None and inner.curvature is None
