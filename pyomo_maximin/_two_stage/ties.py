"""Ties: the rows of X that hold just one x, the *target*, and one binary of the plan, the *guard*.

However it is written, a tie only gives its target one range while the guard is 0 and another while it is 1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._local.geometry.starts import implied_box
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, rounded_inward
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.pruning import pruned
from pyomo_maximin._program.substitution import with_rows
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._two_stage.variables import monomials


class Ties(NamedTuple):
    """For each tie: its row of X, its target's place among the x, and its guard's place in the plan."""

    rows: Array
    target: Array
    guard: Array
    #: ``lower[k, g]`` and ``upper[k, g]`` bound the target of tie k while its guard is g.
    lower: Array
    upper: Array


def ties_of(program: Program, box: Bounds) -> Ties:
    """The rows ``low <= (a + b g) x + c g <= high`` that leave x a finite range within the box, whatever g is."""
    outer, is_plan = program.outer, program.outer.first_stage
    assert is_plan is not None
    expansion, height = monomials(program.terms, is_plan), len(outer.row_lower)
    row, plan, chosen, value = expansion.coefficients(outer.rows)
    # Each row's last place in (1, p) and in (1, x). A tie holds no other but 0.
    guard, target = np.zeros((2, height), int)
    np.maximum.at(guard, row, plan)
    np.maximum.at(target, row, chosen)
    is_other = ((plan > 0) & (plan != guard[row])) | ((chosen > 0) & (chosen != target[row]))
    has_no_other = np.bincount(row, is_other, height) == 0
    rows = np.flatnonzero(expansion.covers(outer.rows) & (guard > 0) & (target > 0) & has_no_other)
    target, guard = target[rows] - 1, guard[rows] - 1

    has_g, has_x, g = plan > 0, chosen > 0, np.arange(2)
    a, b, c = (
        np.bincount(row, value * kind, height)[rows, None] for kind in (has_x & ~has_g, has_x & has_g, has_g & ~has_x)
    )
    least, most = _solved_for_x(a + b * g, outer.row_lower[rows, None] - c * g, outer.row_upper[rows, None] - c * g)
    lower, upper, integer = (array[~is_plan][target, None] for array in (*box, outer.integer))
    least, most = rounded_inward(np.maximum(least, lower), np.minimum(most, upper), integer)
    usable = (np.isfinite(least) & np.isfinite(most) & (least <= most)).all(axis=1)
    return Ties(rows[usable], target[usable], guard[usable], lower=least[usable] + 0.0, upper=most[usable] + 0.0)


def with_plain_guards(program: Program, clock: Clock) -> Program:
    """The same problem, with each tie written as ``x <= upper[0] + (upper[1] - upper[0]) g``, and likewise below.

    That says the same at g = 0 and g = 1, and has no big-M or product. A side that only repeats a bound is left out.
    """
    outer, terms, is_plan = program.outer, program.terms, program.outer.first_stage
    assert is_plan is not None
    if not (rows_using(outer.rows, terms, is_plan) & rows_using(outer.rows, terms, ~is_plan)).any():
        return program
    box = implied_box(program, clock)
    ties = ties_of(program, box)
    target, guard = np.flatnonzero(~is_plan)[ties.target], np.flatnonzero(is_plan)[ties.guard]
    lower, upper = outer.lower.copy(), outer.upper.copy()
    lower[target], upper[target] = box[0][target], box[1][target]
    others = outer.only(~np.isin(np.arange(len(outer.row_lower)), ties.rows))
    program = replace(program, outer=replace(others, lower=lower, upper=upper))

    def lines(ends: Array, bound: Array) -> tuple[Sparse, Array]:
        """The bodies ``x + (ends[0] - ends[1]) g`` and the sides ``ends[0]``, where some end is not the bound."""
        k = np.flatnonzero((ends != bound[target, None]).any(axis=1))
        places = np.tile(np.arange(len(k)), 2), np.append(target[k], guard[k])
        rows = sparse.csr_array((np.append(np.ones(len(k)), ends[k, 0] - ends[k, 1]), places), shape=(len(k), terms.n))
        rows.eliminate_zeros()
        return rows, ends[k, 0]

    rows, sides = lines(ties.lower, lower)
    program = with_rows(program, rows, sides, np.full(len(sides), np.inf))
    rows, sides = lines(ties.upper, upper)
    return pruned(with_rows(program, rows, np.full(len(sides), -np.inf), sides))


def _solved_for_x(slope: Array, low: Array, high: Array) -> Bounds:
    """The range of x in ``low <= slope * x <= high``. If no x meets that, its lower end is +inf."""
    with np.errstate(divide="ignore", invalid="ignore"):
        least, most = np.where(slope > 0, low, high) / slope, np.where(slope > 0, high, low) / slope
    without_x = np.where((low <= 0) & (high >= 0), -np.inf, np.inf)
    return np.where(slope == 0, without_x, least), np.where(slope == 0, np.inf, most)
