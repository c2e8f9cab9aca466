"""The high-point relaxation: the leader chooses y too, within both players' rows. Its maximum bounds the leader's."""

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
        inner, outer = program.inner, program.outer
        self.program = program
        copy, column = np.zeros((2, 0), int) if program.leader is None else program.leader.copies.T
        unit = outer.unit.copy()
        unit[copy] = program.column_scale[column]  # so that a copy's column holds the scaled y
        self.form = form = outer_form(replace(program, outer=replace(outer, unit=unit)))
        form.name = "high-point relaxation"
        terms, ranges = form.columns["term"], term_ranges(program.terms, outer.lower, outer.upper).values
        form.lower[terms], form.upper[terms] = ranges[0][terms], ranges[1][terms]

        #: The column of each y.
        self.y = self._add_y(copy, column)
        form.add_rows("follower", inner.row_lower, inner.row_upper, *self.bodies(form, inner))
        self._set_objective()
        #: Whether the terms' columns are defined by rows and products, so that the terms themselves can be left out.
        self._multiplied_out = all(_is_polynomial(level) for level in program.terms.levels)
        if self._multiplied_out:
            for level in program.terms.levels:
                self._multiply_out(level)
        # Products need bounds on their factors: those so far, and those of the follower's cost, which a master adds.
        priced, term, _ = form.on_terms(inner.cost)
        in_costs = np.append(term[term > 0], self.y[priced[term > 0]])
        supply_bounds(form, np.union1d(form.products[:, 1:], in_costs), clock)

    def finished(self, form: Formulation) -> Formulation:
        """Make the products in a copy of the form linear where that is exact, and return it."""
        if len(form.products):
            linearise(form)
        if self._multiplied_out:
            form.terms, form.unit = Terms(form.terms.n, ()), form.unit[: form.terms.n + 1]
        return form

    def bodies(self, form: Formulation, inner: Inner) -> tuple[Entries, Entries]:
        """The entries of A(t) @ y, and those of shift @ t."""
        entry, columns, value = times_columns(form, inner.entries, self.y[inner.entry_column])
        return (inner.entry_row[entry], columns, value), form.on_terms(inner.shift)

    def _add_y(self, copy: Array, column: Array) -> Array:
        """Give each y a column within its bounds: that of its copy, or else a new one. Returns the columns."""
        form, inner = self.form, self.program.inner
        assert inner.integer is not None
        y = np.zeros(len(inner.lower), int)
        y[column] = form.columns["x"][copy]
        others = np.setdiff1d(np.arange(len(y)), column)
        y[others] = form.add_columns("y", inner.lower[others], inner.upper[others], inner.integer[others])
        form.lower[y] = np.maximum(form.lower[y], inner.lower)
        form.upper[y] = np.minimum(form.upper[y], inner.upper)
        return y

    def _set_objective(self) -> None:
        """Maximise the leader's objective, or in a game the follower's."""
        form, inner, leader = self.form, self.program.inner, self.program.leader
        if leader is None:
            _, columns, values = times_columns(form, inner.cost, self.y)
            form.gain += np.bincount(columns, values, len(form.gain))
        form.gain[: len(form.unit)] += form.unit * (inner.offset if leader is None else leader.objective)
        form.objective_scale = typical(form.gain[1:])
        form.gain /= form.objective_scale

    def _multiply_out(self, level: Level) -> None:
        """Define each term (sum of a_i t_i) (sum of b_j t_j) by the row  sum of a_i b_j (t_i t_j) - term = 0."""
        form, count = self.form, level.stop - level.start
        squared = np.zeros(count, bool)
        for operation, part in level.operations:
            squared[part] = operation == "power"
        rows, firsts, seconds, values = [], [], [], []
        for row in range(count):
            i, a = _row(level.first, row)
            j, b = (i, a) if squared[row] else _row(level.second, row)
            rows.append(np.full(len(i) * len(j), row))
            firsts.append(np.repeat(i, len(j)))
            seconds.append(np.tile(j, len(i)))
            values.append(np.outer(a * form.unit[i], b * form.unit[j]).ravel())
        products = times(form, np.concatenate(firsts), np.concatenate(seconds))
        expansions = np.concatenate(rows), products, np.concatenate(values)
        terms = np.arange(count), np.arange(level.start, level.stop), -1.0
        form.add_rows("term", np.zeros(count), np.zeros(count), expansions, terms)


def times(form: Formulation, first: Array, second: Array) -> Array:
    """The columns of these products. The integer with fewer values comes first, because it is the one expanded."""
    span = np.where(form.integer, np.minimum(form.upper - form.lower, np.finfo(float).max), np.inf)
    span[0] = -1.0  # the constant 1
    swap = (span[second] < span[first]) | ((span[second] == span[first]) & (second < first))
    return form.multiply(np.where(swap, second, first), np.where(swap, first, second))


def times_columns(form: Formulation, data: Sparse, columns: Array) -> tuple[Array, Array, Array]:
    """The entries of ``(data @ t) * columns``, in a row for each row of ``data``."""
    row, term, value = form.on_terms(data)
    return row, times(form, term, columns[row]), value


def _row(matrix: Sparse, i: int) -> tuple[Array, Array]:
    """The columns and the values in one row of a CSR matrix."""
    span = slice(matrix.indptr[i], matrix.indptr[i + 1])
    return matrix.indices[span], matrix.data[span]


def _is_polynomial(level: Level) -> bool:
    """Whether the level holds only products and squares."""
    return all(
        name == "product" or (name == "power" and (level.exponents[part] == 2).all()) or part.start == part.stop
        for name, part in level.operations
    )
