"""Reductions of X: rows in one variable, loose bounds, needless rows and big-Ms.

Each keeps the points of X, at every plan of a two-stage model. They use only the rows without a y or a multiplier.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._presolve.big_m import cut_coefficients
from pyomo_maximin._presolve.implied_rows import needed_sides
from pyomo_maximin._presolve.loose_bounds import by_lps, is_huge, is_loose
from pyomo_maximin._presolve.parallel_rows import find_parallel, merged_sides
from pyomo_maximin._presolve.propagation import IntervalRows
from pyomo_maximin._presolve.reduction import Reduction
from pyomo_maximin._presolve.single_rows import as_bounds, divided
from pyomo_maximin._program.arrays import Array, rounded_inward
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._run.clock import Clock


def as_single_bounds(program: Program) -> Reduction | None:
    """Turn each row that is linear in one variable into a bound."""
    outer, n = program.outer, program.terms.n
    row = np.flatnonzero((np.diff(outer.rows.indptr) == 1) & _own_rows(program))
    term, a = outer.rows.indices[outer.rows.indptr[row]], outer.rows.data[outer.rows.indptr[row]]
    row, k, a = row[term <= n], term[term <= n] - 1, a[term <= n]
    ends = divided(outer.row_lower[row], outer.row_upper[row], a)
    (lower, upper), met = as_bounds((outer.lower, outer.upper), outer.integer, k, ends)
    if not met.any():
        return None
    bounded = replace(outer, lower=lower, upper=upper).only(~np.isin(np.arange(len(outer.row_lower)), row[met]))
    return Reduction(replace(program, outer=bounded), int(met.sum()), "rows in one variable")


def without_loose_bounds(program: Program, clock: Clock) -> Reduction | None:
    """Replace each loose bound of x by the one that the rows imply. Only a plan's own rows may narrow the plan."""
    outer, own = program.outer, _own_rows(program)
    is_plan = np.zeros(program.terms.n, bool) if outer.first_stage is None else outer.first_stage
    of_opponent = rows_using(outer.rows, program.terms, ~is_plan)
    lower, upper = outer.lower, outer.upper
    for chosen, movable in (own & ~of_opponent, is_plan), (own & of_opponent, ~is_plan):
        if chosen.any() and movable.any():
            part = replace(outer, lower=lower, upper=upper).only(chosen)
            lower, upper = _narrowed(replace(program, outer=part), movable, clock)
    lower, upper = rounded_inward(lower, upper, outer.integer)
    if not (count := int((lower != outer.lower).sum() + (upper != outer.upper).sum())):
        return None
    return Reduction(replace(program, outer=replace(outer, lower=lower, upper=upper)), count, "loose bounds")


def _narrowed(program: Program, movable: Array, clock: Clock) -> Array:
    """The lower and upper bounds of x, with the loose ones of the movable x replaced by those that X's rows imply."""
    rows, n = IntervalRows.outer(program), program.terms.n
    movable = np.pad(movable, (1, program.terms.size - n - 1))
    in_rows = np.bincount(rows.column, minlength=len(movable)) > 0
    implied = by_lps(rows.tightened(movable), movable & in_rows & is_huge(rows.box), clock)
    return np.where(is_loose(rows.box, implied), implied, rows.box)[:, 1 : n + 1]


def without_needless_rows(program: Program) -> Reduction | None:
    """Merge the rows that are multiples of one another, and drop those that the bounds imply."""
    outer, own = program.outer, _own_rows(program)
    if not own.any():
        return None
    first, factor = find_parallel(outer.rows.copy(), own)
    ends = divided(outer.row_lower, outer.row_upper, factor)
    (lower, upper), met = merged_sides((outer.row_lower, outer.row_upper), first, ends)
    needed = needed_sides(replace(IntervalRows.outer(program), lower=lower, upper=upper))
    # A row with a nonlinear term stays, because the term's being defined may be all that it says.
    plain = own & (np.diff(outer.rows[:, program.terms.n + 1 :].indptr) == 0)
    merged = met & (first != np.arange(len(first)))
    kept = ~merged & (np.isfinite(needed).any(axis=0) | ~plain)
    if kept.all():
        return None
    fewer = replace(outer, row_lower=lower, row_upper=upper).only(kept)
    return Reduction(replace(program, outer=fewer), int((~kept).sum()), "implied rows")


def with_small_m(program: Program) -> Reduction | None:
    """Cut each big-M in the outer player's own rows, as in a guard ``x <= 1e9 * (1 - guard)``."""
    outer, rows, own = program.outer, IntervalRows.outer(program), _own_rows(program)
    own_sides = replace(rows, lower=np.where(own, rows.lower, -np.inf), upper=np.where(own, rows.upper, np.inf))
    values, lower, upper = cut_coefficients(own_sides, margin=0.0)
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
