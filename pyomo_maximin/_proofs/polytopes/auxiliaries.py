"""Rewrite a polyhedral X without the auxiliary variables with which an uncertainty set is often written.

Each step is an affine change of variables. Every new point stands for a point of X, and every point of X has a new
point with the same Phi. So the maximum is kept, and so is the convexity of Phi.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._local.geometry.starts import tight_box
from pyomo_maximin._presolve.propagation import IntervalRows
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, as_upper_limits, row_peaks
from pyomo_maximin._program.convexity import is_convex
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Outer, Program
from pyomo_maximin._program.substitution import Substitution, fix, substitute, with_rows
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, NEGLIGIBLE, ROUNDING
from pyomo_maximin._run.clock import Clock


def plain_polytope(keeper: Keeper) -> Substitution | None:
    """The keeper's problem on a finite box, without fixed or defined variables, absolute values or implied rows.

    None unless Phi is convex in the continuous x, and X is a bounded polyhedron.
    """
    program, n = keeper.program, keeper.program.terms.n
    if not is_convex(program):
        return None
    box = _finite_box(program, keeper.run.clock)
    change = substitute(program, np.zeros(n), sparse.eye_array(n, format="csr"), box, program.outer.integer)
    for step in _without_fixed, _without_definitions, _without_absolute_values:
        if (later := step(change.program)) is not None:
            change = change.then(later)
    outer = change.program.outer
    if not (np.isfinite(outer.upper - outer.lower).all() and outer.free.all() and len(outer.lower)):
        return None
    return _with_outer(change, _without_implied_sides(outer))


def _finite_box(program: Program, clock: Clock) -> Bounds:
    """The box, with each missing bound from propagation, which is exact, unless an LP gives a far better one."""
    outer, n = program.outer, program.terms.n
    by_lp = np.array(tight_box(program, clock))
    movable = np.pad(np.isinf(outer.upper - outer.lower), (1, program.terms.size - n - 1))
    exact = np.array(IntervalRows.outer(program).tightened(movable).box)[:, 1 : n + 1]
    lower, upper = np.where(np.isclose(exact, by_lp, rtol=NEGLIGIBLE, atol=0.0), exact, by_lp)
    return lower, upper


def _without_fixed(program: Program) -> Substitution | None:
    """Replace each variable with equal bounds by its value. None if there is no such variable."""
    fixed = program.outer.lower == program.outer.upper
    return fix(program, fixed, program.outer.lower) if fixed.any() else None


def _without_definitions(program: Program) -> Substitution | None:
    """Solve equations a @ x = b for one variable each: x_j = (b - the other terms) / a_j. None if none can be.

    x_j must be continuous, and the others' bounds must imply its own. No definition may hold a defined variable.
    Of those that qualify, the variable in the fewest rows is taken.
    """
    outer, n = program.outer, program.terms.n
    rows, low, high = outer.linear_rows()
    uses = np.bincount(rows.indices, minlength=n)
    origin, matrix = np.zeros(n), sparse.eye_array(n, format="lil")
    defined, in_a_definition = np.zeros((2, n), bool)
    for i in np.flatnonzero(low == high).tolist():
        span = slice(rows.indptr[i], rows.indptr[i + 1])
        columns, values = rows.indices[span], rows.data[span]
        if defined[columns].any():
            continue
        ranges = np.sort([values * outer.lower[columns], values * outer.upper[columns]], axis=0)
        for k in np.argsort(uses[columns], kind="stable").tolist():
            j = columns[k]
            if not (outer.integer[j] or in_a_definition[j]) and _range_is_implied(k, ranges, low[i]):
                origin[j] = low[i] / values[k]
                matrix[j, columns] = np.where(columns == j, 0.0, -values / values[k])
                defined[j] = in_a_definition[columns] = True
                break
    if not defined.any():
        return None
    box = outer.lower[~defined], outer.upper[~defined]
    return _cleaned(substitute(program, origin, matrix.tocsc()[:, ~defined], box, outer.integer[~defined]), program)


def _range_is_implied(k: int, ranges: Array, total: float) -> bool:
    """Whether term k of a sum with this total stays in its range, whatever the other terms are in theirs."""
    others = np.delete(ranges, k, axis=1)
    most, least = total - others.sum(axis=1)
    noise_above, noise_below = FEASIBLE * (abs(total) + np.abs(np.where(np.isinf(others), 0.0, others)).sum(axis=1))
    return bool(ranges[0, k] - noise_below <= least and most <= ranges[1, k] + noise_above)


class _Kink(NamedTuple):
    """Two rows that say ``s >= rise * (x_j - centre)`` and ``s >= fall * (centre - x_j)``, with positive slopes."""

    j: int
    centre: float
    rise: float
    fall: float


def _without_absolute_values(program: Program) -> Substitution | None:
    """Split each x_j whose distance from a centre is measured by a variable s. None if there is no such pair.

    Suppose that s is not in the inner problem, that it may fall to 0, and that only the two rows of a `_Kink` hold it
    up. Then s may be lowered until one of them is active, and Phi stays the same. Each such point is

        x_j = centre + up - down,   s = rise * up + fall * down,   up, down >= 0,   up / U + down / D <= 1,

    where U and D are the longest steps that the bounds of x_j and s allow. up takes the column of x_j, and down that
    of s.
    """
    outer, inner, n = program.outer, program.inner, program.terms.n
    if not program.linear:
        return None
    may_fall = ~outer.integer & (outer.lower <= 0) & (outer.upper > 0) & (inner.offset[1:] == 0)
    may_fall[inner.shift.indices - 1] = False  # `is_convex` has kept continuous x out of the costs and the matrix
    rows, limits = as_upper_limits(*outer.linear_rows())
    by_column = rows.tocsc()
    origin, matrix = np.zeros(n), sparse.eye_array(n, format="lil")
    lower, upper = outer.lower.copy(), outer.upper.copy()
    paired: list[int] = []
    for s in np.flatnonzero(may_fall).tolist():
        span = slice(by_column.indptr[s], by_column.indptr[s + 1])
        holding = by_column.indices[span][by_column.data[span] < 0]
        kink = _kink(s, rows[holding], limits[holding], outer) if len(holding) == 2 else None
        if kink is None or s in paired or kink.j in paired:
            continue
        j, centre, rise, fall = kink
        origin[j] = centre
        matrix[j, s] = -1.0
        matrix[s, j], matrix[s, s] = rise, fall
        upper[j] = min(outer.upper[j] - centre, outer.upper[s] / rise)
        upper[s] = min(centre - outer.lower[j], outer.upper[s] / fall)
        lower[[j, s]] = 0.0
        paired += j, s
    if not paired or not np.isfinite(upper).all():
        return None
    change = _cleaned(substitute(program, origin, matrix.tocsr(), (lower, upper), outer.integer), program)
    count = len(paired) // 2
    shares = sparse.csr_array((1 / upper[paired], (np.arange(count).repeat(2), paired)), shape=(count, n))
    return replace(change, program=with_rows(change.program, shares, np.full(count, -np.inf), np.ones(count)))


def _kink(s: int, rows: Sparse, limits: Array, outer: Outer) -> _Kink | None:
    """The two rows ``rows @ x <= limits`` as a kink in a continuous x_j, strictly within its bounds. Else None."""
    others = np.setdiff1d(rows.indices, [s])
    if len(others) != 1 or outer.integer[j := int(others[0])]:
        return None
    on_s, on_j = rows[:, [s, j]].toarray().T
    slopes, levels = on_j / -on_s, limits / -on_s  # s >= slopes * x_j - levels
    if slopes[0] * slopes[1] >= 0:
        return None
    centre = (levels[0] - levels[1]) / (slopes[0] - slopes[1])
    meet_at_zero = abs(slopes[0] * centre - levels[0]) <= FEASIBLE * abs(levels[0])
    if not (meet_at_zero and outer.lower[j] < centre < outer.upper[j]):
        return None
    return _Kink(j, centre, rise=slopes.max(), fall=-slopes.min())


def _without_implied_sides(outer: Outer) -> Outer:
    """X without the sides of rows that hold all over its box."""
    matrix, low, high = outer.linear_rows()
    least, most = image(matrix, (outer.lower, outer.upper))
    noise = ROUNDING * (most - least + np.abs(most))
    low, high = np.where(least >= low - noise, -np.inf, low), np.where(most <= high + noise, np.inf, high)
    return replace(outer, row_lower=low, row_upper=high).only(np.isfinite(low) | np.isfinite(high))


def _cleaned(change: Substitution, before: Program) -> Substitution:
    """The change, without the rounding errors that cancellation has left in the entries and sides of X's rows."""
    outer = change.program.outer
    gross = abs(before.outer.rows[:, 1 : before.terms.n + 1])
    entry_sizes, side_sizes = row_peaks(gross @ abs(change.matrix)), gross @ np.abs(change.origin)
    rows = outer.rows.copy()
    rows.data[np.abs(rows.data) <= CANCELLED * np.repeat(entry_sizes, np.diff(rows.indptr))] = 0.0
    rows.eliminate_zeros()
    low, high = (np.where(np.abs(s) <= CANCELLED * side_sizes, 0.0, s) for s in (outer.row_lower, outer.row_upper))
    return _with_outer(change, replace(outer, rows=rows, row_lower=low, row_upper=high))


def _with_outer(change: Substitution, outer: Outer) -> Substitution:
    return replace(change, program=replace(change.program, outer=outer))
