"""The high-point relaxation: the leader chooses y too, within both players' rows."""

from copy import copy
from dataclasses import replace

import numpy as np

from pyomo_maximin._engines.formulation import Entries, Formulation, typical
from pyomo_maximin._engines.highs.relaxation import supply_bounds
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.terms import Level, Terms
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import outer_form
from pyomo_maximin._single_level.linearisation import linearise


class HighPoint:
    """The relaxation as a form. A y and its copy are one column, and so is a product that both players use.

    Terms that are all products are multiplied out, so that those with a bounded integer can be made linear.
    """

    def __init__(self, program: Program, clock: Clock) -> None:
        inner, outer, leader = program.inner, program.outer, program.leader
        assert inner.integer is not None
        self.program, (k, j) = program, np.zeros((2, 0), int) if leader is None else leader.copies.T
        unit = outer.unit.copy()
        unit[k] = program.column_scale[j]
        self.form = form = outer_form(replace(program, outer=replace(outer, unit=unit)))
        form.name = "high-point relaxation"
        terms, ranges = form.columns["term"], term_ranges(program.terms, outer.lower, outer.upper).values
        form.lower[terms], form.upper[terms] = ranges[0][terms], ranges[1][terms]

        #: The column of each y.
        self.y = np.zeros(len(inner.lower), int)
        own = np.setdiff1d(np.arange(len(self.y)), j)
        self.y[j], self.y[own] = 1 + k, form.add_columns("y", inner.lower[own], inner.upper[own], inner.integer[own])
        form.lower[self.y] = np.maximum(form.lower[self.y], inner.lower)
        form.upper[self.y] = np.minimum(form.upper[self.y], inner.upper)
        form.add_rows("follower", inner.row_lower, inner.row_upper, *self.bodies(form, inner))
        self._set_objective()
        #: Whether the terms' columns are defined by rows and products, so that the terms themselves can be left out.
        self._multiplied_out = all(_is_polynomial(level) for level in program.terms.levels)
        for level in program.terms.levels if self._multiplied_out else ():
            self._multiply_out(level)
        column, term, _ = form.on_terms(inner.cost)
        factors = np.union1d(form.products[:, 1:], np.append(term[term > 0], self.y[column[term > 0]]))
        supply_bounds(form, factors, clock)

    def copy(self, name: str, source: Formulation | None = None) -> Formulation:
        """The form, or one that was made from it, to be changed."""
        form = copy(source or self.form)
        form.name, form.lower, form.upper, form.gain = name, form.lower.copy(), form.upper.copy(), form.gain.copy()
        return form

    def finished(self, form: Formulation) -> Formulation:
        """A changed copy, with each product made linear where that is exact."""
        if len(form.products):
            linearise(form)
        if self._multiplied_out:
            form.terms, form.unit = Terms(form.terms.n, ()), form.unit[: form.terms.n + 1]
        return form

    def costs(self, form: Formulation, cost: Sparse, y: Array) -> tuple[Array, Array, Array]:
        """The entries of ``(cost @ t) * y``, by inner column."""
        column, term, value = form.on_terms(cost)
        return column, times(form, term, y[column]), value

    def _set_objective(self) -> None:
        """The leader's own, or in a game the follower's."""
        form, inner, leader = self.form, self.program.inner, self.program.leader
        if leader is None:
            _, columns, values = self.costs(form, inner.cost, self.y)
            form.gain += np.bincount(columns, values, len(form.gain))
        form.gain[: len(form.unit)] += form.unit * (inner.offset if leader is None else leader.objective)
        form.objective_scale = typical(form.gain[1:])
        form.gain /= form.objective_scale

    def bodies(self, form: Formulation, inner: Inner) -> tuple[Entries, Entries]:
        """The entries of A(t) @ y, and those of shift @ t."""
        entry, columns, value = self.costs(form, inner.entries, self.y[inner.entry_column])
        return (inner.entry_row[entry], columns, value), form.on_terms(inner.shift)

    def _multiply_out(self, level: Level) -> None:
        """(sum of a_i t_i) (sum of b_j t_j) = sum of a_i b_j t_i t_j, as a row for each term."""
        form, count = self.form, level.stop - level.start
        squared = np.zeros(count, bool)
        for operation, part in level.operations:
            squared[part] = operation == "power"
        rows, firsts, seconds, values = [], [], [], []
        for i in range(count):
            (j, a), (k, b) = (_row(side, i) for side in (level.first, level.first if squared[i] else level.second))
            rows.append(np.full(len(j) * len(k), i))
            firsts.append(np.repeat(j, len(k)))
            seconds.append(np.tile(k, len(j)))
            values.append(np.outer(a * form.unit[j], b * form.unit[k]).ravel())
        products = times(form, np.concatenate(firsts), np.concatenate(seconds))
        own = np.arange(count), np.arange(level.start, level.stop), -1.0
        form.add_rows(
            "term", np.zeros(count), np.zeros(count), (np.concatenate(rows), products, np.concatenate(values)), own
        )


def times(form: Formulation, first: Array, second: Array) -> Array:
    """The columns of these products. The integer with fewer values comes first, because it is the one expanded."""
    span = np.where(form.integer, np.minimum(form.upper - form.lower, 1e300), np.inf)
    span[0] = -1.0  # the constant 1
    swap = (span[second] < span[first]) | ((span[second] == span[first]) & (second < first))
    return form.multiply(np.where(swap, second, first), np.where(swap, first, second))


def _row(matrix: Sparse, i: int) -> tuple[Array, Array]:
    span = slice(matrix.indptr[i], matrix.indptr[i + 1])
    return matrix.indices[span], matrix.data[span]


def _is_polynomial(level: Level) -> bool:
    return all(
        name == "product" or (name == "power" and (level.exponents[part] == 2).all()) or part.start == part.stop
        for name, part in level.operations
    )
