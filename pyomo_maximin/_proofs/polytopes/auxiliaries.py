"""Remove the auxiliary variables with which an uncertainty set is often written."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._local.geometry.starts import tight_box
from pyomo_maximin._presolve.propagation import IntervalRows
from pyomo_maximin._program.arrays import Bounds, as_upper_limits, row_peaks
from pyomo_maximin._program.convexity import is_convex
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.substitution import Substitution, fix, substitute, with_rows
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, NEGLIGIBLE, ROUNDING
from pyomo_maximin._run.clock import Clock


def plain_polytope(keeper: Keeper) -> Substitution | None:
    """The keeper's problem on a finite box, without defined variables, absolute values or needless rows.

    None unless Phi is convex in the continuous x, and X is a bounded polyhedron.
    """
    program = keeper.program
    if not is_convex(program):
        return None
    box = _finite_box(program, keeper.run.clock)
    identity = sparse.eye_array(program.terms.n, format="csr")
    change = substitute(program, np.zeros(program.terms.n), identity, box, program.outer.integer)
    for step in _without_fixed, _without_definitions, _without_absolute_values:
        if (later := step(change.program)) is not None:
            change = change.then(later)
    outer = change.program.outer
    if not (np.isfinite(outer.upper - outer.lower).all() and outer.free.all() and len(outer.lower)):
        return None
    matrix, low, high = outer.linear_rows()
    least, most = image(matrix, (outer.lower, outer.upper))
    noise = ROUNDING * (most - least + np.abs(most))
    low, high = np.where(least >= low - noise, -np.inf, low), np.where(most <= high + noise, np.inf, high)
    outer = replace(outer, row_lower=low, row_upper=high).only(np.isfinite(low) | np.isfinite(high))
    return replace(change, program=replace(change.program, outer=outer))


def _finite_box(program: Program, clock: Clock) -> Bounds:
    """The box, with each missing bound from propagation, which is exact, unless an LP gives a far better one."""
    outer, n, by_lp = program.outer, program.terms.n, np.array(tight_box(program, clock))
    movable = np.pad(np.isinf(outer.upper - outer.lower), (1, program.terms.size - n - 1))
    exact = np.array(IntervalRows.outer(program).tightened(movable).box)[:, 1 : n + 1]
    lower, upper = np.where(np.isclose(exact, by_lp, rtol=NEGLIGIBLE, atol=0.0), exact, by_lp)
    return lower, upper


def _without_fixed(program: Program) -> Substitution | None:
    outer = program.outer
    return fix(program, outer.lower == outer.upper, outer.lower) if (outer.lower == outer.upper).any() else None


def _without_definitions(program: Program) -> Substitution | None:
    """Replace each continuous variable that an equation defines, and whose bounds the others then imply."""
    outer, n = program.outer, program.terms.n
    rows, low, high = outer.linear_rows()
    origin, matrix, touched = np.zeros(n), sparse.eye_array(n, format="lil"), np.zeros(n, bool)
    defined, uses = np.zeros(n, bool), np.bincount(rows.indices, minlength=n)
    for i in np.flatnonzero(low == high).tolist():
        columns, values = (part[rows.indptr[i] : rows.indptr[i + 1]] for part in (rows.indices, rows.data))
        ends = np.sort([values * outer.lower[columns], values * outer.upper[columns]], axis=0)
        for k in np.argsort(uses[columns], kind="stable").tolist() if not defined[columns].any() else ():
            others, j = np.arange(len(columns)) != k, columns[k]
            reach = low[i] - ends[:, others].sum(axis=1)[::-1]
            noise = FEASIBLE * np.abs(np.nan_to_num(reach, posinf=0.0, neginf=0.0)).max()
            if (
                not (outer.integer[j] or touched[j])
                and ends[0, k] - noise <= reach[0]
                and reach[1] <= ends[1, k] + noise
            ):
                origin[j], matrix[j, j] = low[i] / values[k], 0.0
                matrix[j, columns[others]] = -values[others] / values[k]
                defined[j] = touched[columns] = True
                break
    if not defined.any():
        return None
    box = outer.lower[~defined], outer.upper[~defined]
    return _cleaned(substitute(program, origin, matrix.tocsc()[:, ~defined], box, outer.integer[~defined]), program)


def _without_absolute_values(program: Program) -> Substitution | None:
    """Write s >= a |x - c| as x = c + up - down and s = a (up + down), where nothing else wants s larger."""
    outer, inner, n = program.outer, program.inner, program.terms.n
    rows, sides = as_upper_limits(*outer.linear_rows())
    idle = ~outer.integer & (outer.lower <= 0) & (inner.offset[1 : n + 1] == 0) & program.linear
    idle[inner.shift.indices[inner.shift.indices <= n] - 1] = False
    by_column = rows.tocsc()
    origin, matrix = np.zeros(n), sparse.eye_array(n, format="lil")
    lower, upper, pairs, taken = outer.lower.copy(), outer.upper.copy(), [], np.zeros(n, bool)
    for s in np.flatnonzero(idle).tolist():
        span = slice(by_column.indptr[s], by_column.indptr[s + 1])
        below = by_column.indices[span][by_column.data[span] < 0]
        if len(below) != 2 or len(columns := np.unique(rows[below].indices)) != 2 or taken[columns].any():
            continue
        j = int(columns[columns != s][0])
        weights = -rows[below][:, [s]].toarray().ravel()
        slopes, levels = rows[below][:, [j]].toarray().ravel() / weights, sides[below] / weights
        if outer.integer[j] or slopes[0] * slopes[1] >= 0:
            continue
        centre, (fall, rise) = (levels[0] - levels[1]) / (slopes[0] - slopes[1]), np.sort(slopes)
        if abs(slopes[0] * centre - levels[0]) > FEASIBLE * abs(levels[0]) or not lower[j] < centre < upper[j]:
            continue
        # From here on, j is the step up and s the step down.
        room = min(upper[j] - centre, upper[s] / rise), min(centre - lower[j], upper[s] / -fall)
        origin[j], matrix[j, s], matrix[s, j], matrix[s, s] = centre, -1.0, rise, -fall
        lower[[j, s]], upper[[j, s]], taken[[j, s]] = 0.0, room, True
        pairs.append((j, s))
    if not pairs or not np.isfinite(upper).all():
        return None
    change = _cleaned(substitute(program, origin, matrix.tocsr(), (lower, upper), outer.integer), program)
    columns = np.ravel(pairs)
    either = sparse.csr_array((1 / upper[columns], (np.arange(len(columns)) // 2, columns)), shape=(len(pairs), n))
    return replace(change, program=with_rows(change.program, either, np.full(len(pairs), -np.inf), np.ones(len(pairs))))


def _cleaned(change: Substitution, before: Program) -> Substitution:
    """Without what cancellation has left of the rows that defined the change."""
    outer = change.program.outer
    rows, n = outer.rows.copy(), before.terms.n
    gross = abs(before.outer.rows[:, 1 : n + 1])
    peaks, size = row_peaks(gross @ abs(change.matrix)), gross @ np.abs(change.origin)
    rows.data[np.abs(rows.data) <= CANCELLED * np.repeat(peaks, np.diff(rows.indptr))] = 0.0
    rows.eliminate_zeros()
    low, high = (np.where(np.abs(side) <= CANCELLED * size, 0.0, side) for side in (outer.row_lower, outer.row_upper))
    return replace(
        change, program=replace(change.program, outer=replace(outer, rows=rows, row_lower=low, row_upper=high))
    )
