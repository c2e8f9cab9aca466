"""Parametric LPs derived from the inner one, whose values say how far it is from having an optimum."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, cone, constant_map
from pyomo_maximin._program.program import Inner, Program

#: Rows with more room than this, in scaled units, are not close to a conflict.
_ROOMY = 1e6


def violation_lp(inner: Inner, elastic: Array | bool = True) -> Inner:
    """The least total violation of the rows: positive exactly where the inner LP is infeasible.

    Its duals are a Farkas ray, scaled to at most 1 in each row. Rows that are not ``elastic`` must hold.
    """
    below = np.flatnonzero(np.isfinite(inner.row_lower) & elastic)
    above = np.flatnonzero(np.isfinite(inner.row_upper) & elastic)
    rows, signs = np.append(below, above), np.repeat([1.0, -1.0], [len(below), len(above)])
    return _with_slacks(costless(inner), rows, signs, costs=np.ones(len(rows)))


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
    """The LP in which each row may be violated at its price, which bounds its multiplier in the dual."""
    rows = np.flatnonzero(np.isfinite(prices))
    return _with_slacks(inner, np.tile(rows, 2), np.repeat([1.0, -1.0], len(rows)), costs=np.tile(prices[rows], 2))


def margin_lp(inner: Inner) -> Inner:
    """The least s by which all one-sided rows must be relaxed. Unlike their violation, it is not flat where s < 0."""
    signs = np.isfinite(inner.row_lower).astype(float) - np.isfinite(inner.row_upper)
    rows = np.flatnonzero(signs)
    return _with_slacks(costless(inner), rows, signs[rows], costs=np.ones(1), slack=0 * rows, lower=-_ROOMY)


def costless(inner: Inner) -> Inner:
    """The inner problem with an objective of 0."""
    return replace(inner, offset=0 * inner.offset, cost=sparse.csr_array(inner.cost.shape), curvature=None)


def _with_slacks(
    inner: Inner, rows: Array, signs: Array, *, costs: Array, slack: Array | None = None, lower: float = 0.0
) -> Inner:
    """The problem with a new column for each cost. Entry k puts ``signs[k]`` times ``slack[k]`` in ``rows[k]``.

    By default each entry has a slack of its own.
    """
    size, count = len(inner.offset), len(costs)
    return replace(
        inner,
        integer=None if inner.integer is None else np.pad(inner.integer, (0, count)),
        cost=sparse.vstack([inner.cost, constant_map(costs, size)], format="csr"),
        lower=np.append(inner.lower, np.full(count, lower)),
        upper=np.append(inner.upper, np.full(count, np.inf)),
        entry_row=np.append(inner.entry_row, rows),
        entry_column=np.append(inner.entry_column, len(inner.lower) + (np.arange(count) if slack is None else slack)),
        entries=sparse.vstack([inner.entries, constant_map(signs, size)], format="csr"),
    )


def with_inner(program: Program, inner: Inner) -> Program:
    """The problem of maximising a derived LP's value over the same X."""
    column_scale = np.pad(program.column_scale, (0, len(inner.lower) - len(program.inner.lower)), constant_values=1)
    return replace(program, inner=inner, sign=1.0, column_scale=column_scale)
