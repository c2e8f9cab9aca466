"""Parametric LPs derived from the inner one, whose values say how far it is from having an optimum."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse, cone
from pyomo_maximin._program.program import Inner, Program

#: Rows with more room than this, in scaled units, are not close to a conflict.
_ROOMY = 1e6


def violation_lp(inner: Inner, elastic: Array | bool = True) -> Inner:
    """The least total violation of the rows: positive exactly where the inner LP is infeasible.

    Its duals are a Farkas ray, scaled to at most 1 in each row. Rows that are not ``elastic`` must hold.
    """
    below, above = (
        np.flatnonzero(np.isfinite(inner.row_lower) & elastic),
        np.flatnonzero(np.isfinite(inner.row_upper) & elastic),
    )
    rows, signs = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
    return _widened(_costless(inner), np.ones(len(rows)), 0.0, rows, np.arange(len(rows)), signs)


def recession_lp(inner: Inner) -> Inner:
    """The cheapest ray in the unit box: negative exactly where a feasible inner LP is unbounded.

    For a convex follower it is negative only there, but may miss a ray that no linear cost pays for.
    """
    row_lower, row_upper = cone(inner.row_lower, inner.row_upper)
    lower, upper = np.where(np.isfinite(inner.lower), 0.0, -1.0), np.where(np.isfinite(inner.upper), 0.0, 1.0)
    if (terms := inner.curvature) is not None:
        lower, upper = terms.ray_bounds(lower, upper, np.ones(len(terms.column), bool))
    return replace(
        inner,
        integer=None,
        offset=np.zeros(len(inner.offset)),
        curvature=None,
        lower=lower,
        upper=upper,
        shift=sparse.csr_array(inner.shift.shape),
        row_lower=row_lower,
        row_upper=row_upper,
    )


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
    return _widened(_costless(inner), np.ones(1), -_ROOMY, rows, 0 * rows, signs[rows])


def _costless(inner: Inner) -> Inner:
    return replace(inner, offset=0 * inner.offset, cost=sparse.csr_array(inner.cost.shape), curvature=None)


def _widened(inner: Inner, costs: Array, lower: float, rows: Array, columns: Array, entries: Array) -> Inner:
    def below(matrix: Sparse, constants: Array) -> Sparse:
        where = np.arange(len(constants)), np.zeros(len(constants), int)
        more = sparse.csr_array((constants, where), shape=(len(constants), len(inner.offset)))
        return sparse.vstack([matrix, more], format="csr")

    return replace(
        inner,
        integer=None if inner.integer is None else np.pad(inner.integer, (0, len(costs))),
        cost=below(inner.cost, costs),
        lower=np.append(inner.lower, np.full(len(costs), lower)),
        upper=np.append(inner.upper, np.full(len(costs), np.inf)),
        entry_row=np.append(inner.entry_row, rows),
        entry_column=np.append(inner.entry_column, len(inner.lower) + columns),
        entries=below(inner.entries, entries),
    )


def with_inner(program: Program, inner: Inner) -> Program:
    """The problem of maximising a derived LP's value over the same X."""
    column_scale = np.pad(program.column_scale, (0, len(inner.lower) - len(program.inner.lower)), constant_values=1)
    return replace(program, inner=inner, sign=1.0, column_scale=column_scale)
