"""The inner LP's rows, split into what each term of x changes."""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.program import Inner


class ParametricRows:
    """The rows of an LP follower, with its objective as the last, split by the term of x that multiplies each part.

    A *change* is a pair of a row and a term that alters the row's entries. When t moves by dt and y stays still,

        each change c adds   (dt @ of_term)[c] * (entries[c] @ y + constant[c])   to the body of row[c],

    and the terms that move only a row's constant add ``pure_shift @ dt[shifting]`` to the bodies.
    """

    def __init__(self, inner: Inner) -> None:
        self.inner = inner
        height, width, size = len(inner.row_lower), len(inner.lower), len(inner.offset)
        #: The part of each row that is free of y, as a map of t.
        self.shift = sparse.vstack([inner.shift, sparse.csr_array(inner.offset[None])], format="csr")

        # Each coefficient of the matrix and the costs, as value * t[term] * y[column] in a row. Term 0 never moves.
        entries, costs = inner.entries.tocoo(), inner.cost.tocoo()
        row = np.append(inner.entry_row[entries.row], np.full(costs.nnz, height)).astype(np.int64)
        column = np.append(inner.entry_column[entries.row], costs.row)
        term = np.append(entries.col, costs.col)
        value = np.append(entries.data, costs.data)
        moving = term > 0

        pairs, change = np.unique(row[moving] * size + term[moving], return_inverse=True)
        count = len(pairs)
        self.row, change_term = np.divmod(pairs, size)
        self.entries = sparse.csr_array((value[moving], (change, column[moving])), shape=(count, width))
        self.constant = np.asarray(self.shift[self.row, change_term]).ravel() if count else np.zeros(0)
        self.of_term = sparse.csr_array((np.ones(count), (change_term, np.arange(count))), shape=(size, count))

        rest = self.shift - sparse.csr_array((self.constant, (self.row, change_term)), shape=self.shift.shape)
        rest.data[rest.indices == 0] = 0.0
        rest.eliminate_zeros()
        self.shifting = np.unique(rest.indices)
        self.pure_shift = rest[:, self.shifting]
