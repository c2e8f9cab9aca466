"""The outer variables as a plan p and an x: join the two, and expand bilinear terms into products of one of each."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.terms import Terms


class Coefficients(NamedTuple):
    """Bilinear rows. Each is the sum of ``value * (1, p)[plan] * (1, x)[chosen]`` over its entries."""

    row: Array
    plan: Array
    chosen: Array
    value: Array

    def only(self, kept: Array) -> "Coefficients":
        """The entries in this mask."""
        return Coefficients(*(part[kept] for part in self))


class Monomials(NamedTuple):
    """``t = matrix @ ((1, p)[plan] * (1, x)[chosen])``, in the terms that are `expanded`."""

    expanded: Array
    matrix: Sparse
    plan: Array
    chosen: Array

    def covers(self, rows: Sparse) -> Array:
        """Which rows of ``rows @ t`` hold expanded terms alone."""
        return abs(rows) @ ~self.expanded == 0

    def coefficients(self, rows: Sparse) -> Coefficients:
        """The nonzero coefficients of ``rows @ t``. They are complete for the rows that are covered."""
        found = sparse.coo_array(rows @ self.matrix)
        every = Coefficients(row=found.row, plan=self.plan[found.col], chosen=self.chosen[found.col], value=found.data)
        return every.only(found.data != 0)


def monomials(terms: Terms, is_plan: Array) -> Monomials:
    """Expand 1, each variable, and each term of the first level that is an affine function of p times one of x."""
    expanded = (terms.degrees(is_plan) <= 1) & (terms.degrees(~is_plan) <= 1)
    # A monomial's key is stride * (place in p) + (place in x), so the key of a product is the sum of the keys.
    stride = np.int64((~is_plan).sum() + 1)
    key = np.append(0, np.where(is_plan, np.cumsum(is_plan) * stride, np.cumsum(~is_plan)))
    term, keys, values = np.arange(terms.n + 1), key, np.ones(terms.n + 1)
    if terms.levels:
        level = terms.levels[0]
        expanded[level.stop :] = False
        products = np.flatnonzero(expanded[level.start : level.stop])
        left = level.first[products].tocoo()
        right = level.second[products[left.row]].tocoo()  # for each entry of a first factor, the whole second factor
        term = np.append(term, level.start + products[left.row[right.row]])
        keys = np.append(keys, key[left.col[right.row]] + key[right.col])
        values = np.append(values, left.data[right.row] * right.data)
    distinct, column = np.unique(keys, return_inverse=True)
    matrix = sparse.csr_array((values, (term, column)), shape=(terms.size, len(distinct)))
    return Monomials(expanded, matrix, plan=distinct // stride, chosen=distinct % stride)


def join(is_plan: Array, plan: Array, x: Array | float) -> Array:
    """The plan and x as one vector of outer variables."""
    both = np.empty(len(is_plan))
    both[is_plan], both[~is_plan] = plan, x
    return both
