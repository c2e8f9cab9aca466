"""Bound Phi by a rule for the follower, after Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004).

If y(x) = Y[:, 0] + sum over k of Y[:, k] t[k](x) is feasible at every x in X, then the follower can do no worse, and
Phi is at most the rule's greatest cost over X. The conditions are that
1. each inner row, and each bound of a y that moves, holds all over X, which `RobustRows.met` checks;
2. no integer y moves, and each is whole;
3. no y moves that x multiplies, or that has a convex cost, so that the rows and the cost stay linear in t.
"""

from contextlib import suppress

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.mip import solve_milp
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._local.geometry.starts import tight_box
from pyomo_maximin._program.arrays import Array, Sparse, scaled
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.terms import Terms
from pyomo_maximin._program.tolerances import TIGHT
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._single_level.conditions import outer_form
from pyomo_maximin._single_level.robust_rows import Bilinear, Region, RobustRows

#: With integer y, the rule is the best within this gap.
REQUEST = Request(Gap(0.01, 0.0))


def rule_bound(program: Program, clock: Clock, reach: int = 0, seconds: float = np.inf) -> float:
    """An upper bound on Phi over X, which is infinite unless a rule of this `reach` is found in so many seconds.

    A finite one also shows that the follower is feasible all over X.
    """
    rule, solutions = Rule(program, followers_of(program, reach), clock), []
    with suppress(OutOfTime):
        solutions = solve_milp(rule.form, TIGHT, REQUEST, clock.spawn(min(seconds, clock.remaining))).solutions
    clock.check()
    return min(map(rule.bound, solutions), default=np.inf)


def movable(inner: Inner) -> Array:
    """Which y may follow x, by conditions 2 and 3."""
    free = (inner.lower < inner.upper) & ~inner.curved & (np.diff(inner.cost[:, 1:].indptr) == 0)
    free[inner.entry_column[inner.varying]] = False
    return free if inner.integer is None else free & ~inner.integer


def followers_of(program: Program, reach: int) -> Sparse:
    """Which y follow which terms, as a CSR matrix of ones: those within ``reach`` rows of where the term enters.

    With a reach of 0 none does, and the rule is one y.
    """
    inner = program.inner
    height, width, count = len(inner.row_lower), len(inner.lower), len(inner.entry_row)
    links = sparse.csr_array(
        (1.0 * movable(inner)[inner.entry_column], (inner.entry_row, inner.entry_column)), (height, width)
    )
    of_row = sparse.csr_array((np.ones(count), (inner.entry_row, np.arange(count))), (height, count))
    rows = scaled(abs(inner.shift) + of_row @ abs(inner.entries), columns=1.0 * (np.arange(program.terms.size) > 0))
    pattern = sparse.csr_array((width, program.terms.size))
    for _ in range(reach):
        pattern = sparse.csr_array(1.0 * (links.T @ rows > 0))
        rows = links @ pattern
    return pattern


class Rule:
    """The LP or MILP of the best rule in which y follows the terms as in ``pattern``, as far as it is `movable`."""

    def __init__(self, program: Program, pattern: Sparse, clock: Clock) -> None:
        self._inner = inner = program.inner
        self._ranges = term_ranges(program.terms, *tight_box(program, clock)).values
        pattern = scaled(pattern, 1.0 * movable(inner), 1.0 * (self._ranges[0] < self._ranges[1]))
        pattern.eliminate_zeros()
        self.form = form = Formulation(Terms(0, ()), np.ones(1), outer_form(program).objective_scale)
        form.name, moves = "decision rule", np.diff(pattern.indptr) > 0
        form.add_columns("one", np.ones(1), np.ones(1))
        form.add_columns("x", np.zeros(0), np.zeros(0))
        bounds = np.where(moves, -np.inf, inner.lower), np.where(moves, np.inf, inner.upper)
        self._y = form.add_columns("y", *bounds, False if inner.integer is None else inner.integer)
        slopes = form.add_columns("slope", np.full(pattern.nnz, -np.inf), np.full(pattern.nnz, np.inf))
        self._value = form.add_columns("value", np.full(1, -np.inf), np.full(1, np.inf))
        form.gain[self._value] = -1.0

        rule = sparse.csr_array((slopes, pattern.indices, pattern.indptr), pattern.shape)
        body, lower, upper = self._bodies(rule, np.flatnonzero(moves))
        idle = self._ranges[0] < self._ranges[1]
        idle[body.term[body.row > 0]] = False
        self._rows = RobustRows(form, Region(program.outer, self._ranges), *_one_sided(body, lower, upper), idle)

    def bound(self, solution: Array) -> float:
        """The greatest cost of a solution's rule. It is infinite if the rule fails its check."""
        form, terms = self.form, self._inner.curvature
        columns = np.clip(np.where(form.integer, np.round(solution), solution), form.lower, form.upper)
        columns[self._value] = 0.0
        if not self._rows.met(columns)[1:].all():
            return np.inf
        cost = form.objective_scale * self._rows.overshoot(columns)[0]
        if terms is not None:
            values = terms.values(columns[self._y][terms.column])
            if not np.isfinite(values).all():
                return np.inf
            cost += image(sparse.csr_array((values @ terms.weight)[None]), self._ranges)[1][0]
        return float(cost) if cost < np.inf else np.inf

    def _bodies(self, rule: Sparse, moving: Array) -> tuple[Bilinear, Array, Array]:
        """Under the rule: the cost less its bound, as row 0; the inner rows; and the y that move. Also their sides."""
        inner, scale = self._inner, self.form.objective_scale
        row, term, column, value = _on_y(inner, scale, moving)
        followed = sparse.coo_array(rule[column])  # such an entry is constant, so its term is the rule's
        shift, offset = inner.shift.tocoo(), np.flatnonzero(inner.offset)
        parts = [
            (row, term, self._y[column], value),
            (row[followed.row], followed.col, followed.data, value[followed.row]),
            (1 + shift.row, shift.col, 0 * shift.col, shift.data),
            (0 * offset, offset, 0 * offset, inner.offset[offset] / scale),
            ([0], [0], self._value, [-1.0]),
        ]
        lower = np.concatenate([[-np.inf], inner.row_lower, inner.lower[moving]])
        upper = np.concatenate([[0.0], inner.row_upper, inner.upper[moving]])
        return Bilinear(*(np.concatenate(part) for part in zip(*parts, strict=True))), lower, upper


def _on_y(inner: Inner, scale: float, moving: Array) -> Bilinear:
    """The entries on y of the cost, of the inner rows, and of a row for each y that moves."""
    costs, entries, first = inner.cost.tocoo(), inner.entries.tocoo(), 1 + len(inner.row_lower)
    parts = [
        (0 * costs.row, costs.col, costs.row, costs.data / scale),
        (1 + inner.entry_row[entries.row], entries.col, inner.entry_column[entries.row], entries.data),
        (first + np.arange(len(moving)), 0 * moving, moving, np.ones(len(moving))),
    ]
    return Bilinear(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def _one_sided(body: Bilinear, lower: Array, upper: Array) -> tuple[Bilinear, Array, Array]:
    """The finite upper sides, then the lower sides negated, with their limits and which of them are equations."""
    above, below = np.isfinite(upper), np.isfinite(lower) & (lower < upper)
    parts = []
    for kept, sign, first in (above, 1.0, 0), (below, -1.0, above.sum()):
        row, term, column, value = (part[kept[body.row]] for part in body)
        parts.append((first + np.cumsum(kept)[row] - 1, term, column, sign * value))
    equal = np.append((lower == upper)[above], np.zeros(below.sum(), bool))
    return Bilinear(*map(np.concatenate, zip(*parts, strict=True))), np.append(upper[above], -lower[below]), equal
