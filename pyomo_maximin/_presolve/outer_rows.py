"""The same reductions for X, whose rows have no multipliers to keep."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._presolve.big_m import cut_coefficients
from pyomo_maximin._presolve.implied_rows import needed_sides
from pyomo_maximin._presolve.loose_bounds import by_lps, is_huge, is_loose
from pyomo_maximin._presolve.parallel_rows import find_parallel, merged_sides
from pyomo_maximin._presolve.propagation import IntervalRows
from pyomo_maximin._presolve.reduction import Reduction
from pyomo_maximin._presolve.single_rows import as_bounds
from pyomo_maximin._program.arrays import Array, rounded_inward
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._run.clock import Clock


def as_single_bounds(program: Program) -> Reduction | None:
    """A row in one of the outer player's own variables is a bound."""
    outer, n = program.outer, program.terms.n
    row = np.flatnonzero((np.diff(outer.rows.indptr) == 1) & _own_rows(program))
    term, a = outer.rows.indices[outer.rows.indptr[row]], outer.rows.data[outer.rows.indptr[row]]
    row, k, a = row[term <= n], term[term <= n] - 1, a[term <= n]
    ends = np.sort([outer.row_lower[row] / a, outer.row_upper[row] / a], axis=0)
    (lower, upper), met = as_bounds((outer.lower, outer.upper), outer.integer, k, ends)
    if not met.any():
        return None
    bounded = replace(outer, lower=lower, upper=upper).only(~np.isin(np.arange(len(outer.row_lower)), row[met]))
    return Reduction(replace(program, outer=bounded), int(met.sum()), "rows in one variable")


def without_loose_bounds(program: Program, clock: Clock) -> Reduction | None:
    """A loose bound of x is replaced by the one that the rows imply. Only a plan's own rows may narrow the plan."""
    outer, n = program.outer, program.terms.n
    own, plan = _own_rows(program), np.zeros(n, bool) if outer.first_stage is None else outer.first_stage
    of_x, box = rows_using(outer.rows, program.terms, ~plan), np.array([outer.lower, outer.upper])
    for chosen, movable in (own & ~of_x, plan), (own & of_x, ~plan):
        if chosen.any() and movable.any():
            part = replace(outer, lower=box[0], upper=box[1]).only(chosen)
            rows, movable = (
                IntervalRows.outer(replace(program, outer=part)),
                np.pad(movable, (1, program.terms.size - n - 1)),
            )
            used = movable & (np.bincount(rows.column, minlength=len(movable)) > 0)
            implied = by_lps(rows.tightened(movable), used & is_huge(rows.box), clock)
            box = np.where(is_loose(rows.box, implied), implied, rows.box)[:, 1 : n + 1]
    lower, upper = rounded_inward(box[0], box[1], outer.integer)
    count = int((lower != outer.lower).sum() + (upper != outer.upper).sum())
    return (
        Reduction(replace(program, outer=replace(outer, lower=lower, upper=upper)), count, "loose bounds")
        if count
        else None
    )


def without_needless_rows(program: Program) -> Reduction | None:
    """Merge the rows that are multiples of one another, and drop those that the bounds imply."""
    outer, own = program.outer, _own_rows(program)
    if not own.any():
        return None
    first, factor = find_parallel(outer.rows.copy(), own)
    ends = np.sort([outer.row_lower / factor, outer.row_upper / factor], axis=0)
    (lower, upper), met = merged_sides((outer.row_lower, outer.row_upper), first, ends)
    needed = needed_sides(replace(IntervalRows.outer(program), lower=lower, upper=upper))
    # A row with a nonlinear term stays, because the term's being defined may be all that it says.
    plain = own & (np.diff(outer.rows[:, program.terms.n + 1 :].indptr) == 0)
    kept = ~(met & (first != np.arange(len(first)))) & (np.isfinite(needed).any(axis=0) | ~plain)
    if kept.all():
        return None
    fewer = replace(outer, row_lower=lower, row_upper=upper).only(kept)
    return Reduction(replace(program, outer=fewer), int((~kept).sum()), "implied rows")


def with_small_m(program: Program) -> Reduction | None:
    """Cut each big-M in the outer player's own rows, as in a guard ``x <= 1e9 * (1 - guard)``."""
    outer, rows, own = program.outer, IntervalRows.outer(program), _own_rows(program)
    sides = np.where(own, rows.lower, -np.inf), np.where(own, rows.upper, np.inf)
    values, lower, upper = cut_coefficients(replace(rows, lower=sides[0], upper=sides[1]), 0.0)
    if not (count := int((values != rows.least).sum())):
        return None
    cut = replace(
        outer,
        rows=sparse.csr_array((values, (rows.row, rows.column)), shape=outer.rows.shape),
        row_lower=np.where(own, lower, rows.lower),
        row_upper=np.where(own, upper, rows.upper),
    )
    return Reduction(replace(program, outer=cut), count, "big-M coefficients")


def _own_rows(program: Program) -> Array:
    """The rows that use no y and no multiplier."""
    outer, leader = program.outer, program.leader
    if leader is None:
        return np.ones(len(outer.row_lower), bool)
    return ~rows_using(outer.rows, program.terms, leader.dependent(program.terms.n))
