"""Expand the terms that are affine in the plan and affine in x into products of one variable of each."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.terms import Terms


class Monomials(NamedTuple):
    """``t = matrix @ (p[plan] * x[chosen])`` in the `expanded` terms, where p and x each begin with a 1."""

    expanded: Array
    matrix: Sparse
    plan: Array
    chosen: Array

    def covers(self, rows: Sparse) -> Array:
        """Which rows of ``rows @ t`` hold expanded terms alone."""
        return abs(rows) @ ~self.expanded == 0

    def entries(self, rows: Sparse) -> tuple[Array, Array, Array, Array]:
        """Each coefficient of ``rows @ t``: its row, its place in (1, p), its place in (1, x), and its value."""
        found = sparse.coo_array(rows @ self.matrix)
        held = found.data != 0
        return found.row[held], self.plan[found.col[held]], self.chosen[found.col[held]], found.data[held]


def monomials(terms: Terms, is_plan: Array) -> Monomials:
    """A nonlinear term can be expanded if it multiplies a sum of the plan's variables by a sum of x."""
    expanded = (terms.degrees(is_plan) <= 1) & (terms.degrees(~is_plan) <= 1)
    stride = np.int64((~is_plan).sum() + 1)
    # A monomial's key is stride * (place in p) + (place in x), so the key of a product is the sum of the keys.
    key = np.append(0, np.where(is_plan, np.cumsum(is_plan) * stride, np.cumsum(~is_plan)))
    term, keys, values = np.arange(terms.n + 1), key, np.ones(terms.n + 1)
    for level in terms.levels[:1]:
        which = np.flatnonzero(expanded[level.start : level.stop])
        left = level.first[which].tocoo()
        pairs = level.second[which[left.row]].tocoo()
        term = np.append(term, level.start + which[left.row[pairs.row]])
        keys = np.append(keys, key[left.col[pairs.row]] + key[pairs.col])
        values = np.append(values, left.data[pairs.row] * pairs.data)
        expanded[level.stop :] = False
    distinct, column = np.unique(keys, return_inverse=True)
    matrix = sparse.csr_array((values, (term, column)), shape=(terms.size, len(distinct)))
    return Monomials(expanded, matrix, distinct // stride, distinct % stride)
