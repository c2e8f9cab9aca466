"""Bound Phi by a rule for the follower, after Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004).

If  y(x) = y0 + sum over k of Y[:, k] t[k](x)  is feasible at every x in X, then the follower can do no worse, and
Phi is at most the rule's greatest cost over X. A y *moves* if its row of Y is not 0. The conditions are that
1. each inner row, and each bound of a y that moves, holds all over X, which `RobustRows.met` checks;
2. no integer y moves, and each is whole;
3. no y moves that x multiplies, or that has a convex cost, so that the rows and the cost stay linear in t.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._local.geometry.starts import tight_box
from pyomo_maximin._program.arrays import Array, Sparse, scaled
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.terms import Terms
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import outer_form
from pyomo_maximin._single_level.robust_rows import Bilinear, Region, RobustRows


def movable(inner: Inner) -> Array:
    """Which y may follow x, by conditions 2 and 3."""
    free = (inner.lower < inner.upper) & ~inner.curved & (np.diff(inner.cost[:, 1:].indptr) == 0)
    free[inner.entry_column[inner.varying]] = False
    return free if inner.integer is None else free & ~inner.integer


def followers_of(program: Program, reach: int) -> Sparse:
    """Which y follow which terms, as a CSR matrix of ones: those within ``reach`` rows of where the term enters.

    With a reach of 0 none does, and the rule is one y.
    """
    inner, size = program.inner, program.terms.size
    height, width, count = len(inner.row_lower), len(inner.lower), len(inner.entry_row)
    movable_entries = 1.0 * movable(inner)[inner.entry_column]
    links = sparse.csr_array((movable_entries, (inner.entry_row, inner.entry_column)), (height, width))
    of_row = sparse.csr_array((np.ones(count), (inner.entry_row, np.arange(count))), (height, count))
    # Which rows each term has reached. The constant term reaches none.
    reached = scaled(abs(inner.shift) + of_row @ abs(inner.entries), columns=1.0 * (np.arange(size) > 0))
    pattern = sparse.csr_array((width, size))
    for _ in range(reach):
        pattern = sparse.csr_array(1.0 * (links.T @ reached > 0))
        reached = links @ pattern
    return pattern


class Rule:
    """The LP or MILP of the best rule in which y follows the terms as in ``pattern``, as far as it is `movable`.

    Its columns are y0, the slopes Y and a bound on the cost, which it minimises. Robust row 0 holds the cost below that
    bound. The others are the inner rows, and the bounds of each y that moves.
    """

    def __init__(self, program: Program, pattern: Sparse, clock: Clock) -> None:
        self._inner = inner = program.inner
        self._ranges = term_ranges(program.terms, *tight_box(program, clock)).values
        varies = self._ranges[0] < self._ranges[1]
        pattern = scaled(pattern, 1.0 * movable(inner), 1.0 * varies)
        pattern.eliminate_zeros()
        moves = np.diff(pattern.indptr) > 0

        self.form = form = Formulation(Terms(0, ()), np.ones(1), outer_form(program).objective_scale)
        form.name = "decision rule"
        form.add_columns("one", np.ones(1), np.ones(1))
        form.add_columns("x", np.zeros(0), np.zeros(0))
        bounds = np.where(moves, -np.inf, inner.lower), np.where(moves, np.inf, inner.upper)
        self._y = form.add_columns("y", *bounds, False if inner.integer is None else inner.integer)
        slopes = form.add_columns("slope", np.full(pattern.nnz, -np.inf), np.full(pattern.nnz, np.inf))
        self._value = form.add_columns("value", np.full(1, -np.inf), np.full(1, np.inf))
        form.gain[self._value] = -1.0

        slope_columns = sparse.csr_array((slopes, pattern.indices, pattern.indptr), pattern.shape)
        body = self._bodies(slope_columns, np.flatnonzero(moves))
        lower = np.concatenate([[-np.inf], inner.row_lower, inner.lower[moves]])
        upper = np.concatenate([[0.0], inner.row_upper, inner.upper[moves]])
        idle = varies & ~np.isin(np.arange(len(varies)), body.term[body.row > 0])
        self._rows = RobustRows(form, Region(program.outer, self._ranges), *_one_sided(body, lower, upper), idle)

    def bound(self, solution: Array) -> float:
        """The greatest cost of a solution's rule, convex terms included. It is infinite if the rule fails its check."""
        form, convex = self.form, self._inner.curvature
        columns = np.clip(np.where(form.integer, np.round(solution), solution), form.lower, form.upper)
        columns[self._value] = 0.0  # so that row 0's overshoot is the cost itself
        if not self._rows.met(columns)[1:].all():
            return np.inf
        cost = form.objective_scale * self._rows.overshoot(columns)[0]
        if convex is not None:
            values = convex.values(columns[self._y][convex.column])
            if not np.isfinite(values).all():
                return np.inf
            cost += image(sparse.csr_array((values @ convex.weight)[None]), self._ranges)[1][0]
        return float(cost) if cost < np.inf else np.inf

    def _bodies(self, slope_columns: Sparse, moving: Array) -> Bilinear:
        """The robust rows' bodies under the rule. ``slope_columns`` holds the form's column for each entry of Y."""
        inner, scale = self._inner, self.form.objective_scale
        on_y = _entries_on_y(inner, scale, moving)
        followed = sparse.coo_array(slope_columns[on_y.column])  # such an entry is constant, so its term is the rule's
        entry = followed.row
        shift, offset, first = inner.shift.tocoo(), np.flatnonzero(inner.offset), np.zeros(1, int)
        return _joined(
            on_y._replace(column=self._y[on_y.column]),
            Bilinear(row=on_y.row[entry], term=followed.col, column=followed.data, value=on_y.value[entry]),
            Bilinear(row=1 + shift.row, term=shift.col, column=0 * shift.col, value=shift.data),
            Bilinear(row=0 * offset, term=offset, column=0 * offset, value=inner.offset[offset] / scale),
            Bilinear(row=first, term=first, column=self._value, value=-np.ones(1)),
        )


def _entries_on_y(inner: Inner, scale: float, moving: Array) -> Bilinear:
    """The entries of the cost, of the inner rows, and of a row for each y that is ``moving``. The columns are y's."""
    costs, entries = inner.cost.tocoo(), inner.entries.tocoo()
    row, column = 1 + inner.entry_row[entries.row], inner.entry_column[entries.row]
    own_row = 1 + len(inner.row_lower) + np.arange(len(moving))
    return _joined(
        Bilinear(row=0 * costs.row, term=costs.col, column=costs.row, value=costs.data / scale),
        Bilinear(row=row, term=entries.col, column=column, value=entries.data),
        Bilinear(row=own_row, term=0 * moving, column=moving, value=np.ones(len(moving))),
    )


def _one_sided(body: Bilinear, lower: Array, upper: Array) -> tuple[Bilinear, Array, Array]:
    """The finite upper sides, then the lower sides negated, with their limits and which of them are equations."""
    above, below = np.isfinite(upper), np.isfinite(lower) & (lower < upper)
    parts = []
    for kept, sign, first in (above, 1.0, 0), (below, -1.0, above.sum()):
        own = Bilinear(*(part[kept[body.row]] for part in body))
        parts.append(own._replace(row=first + np.cumsum(kept)[own.row] - 1, value=sign * own.value))
    equal = np.append((lower == upper)[above], np.zeros(below.sum(), bool))
    return _joined(*parts), np.append(upper[above], -lower[below]), equal


def _joined(*parts: Bilinear) -> Bilinear:
    return Bilinear(*map(np.concatenate, zip(*parts, strict=True)))
