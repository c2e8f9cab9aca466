"""Bound a form from below, over all x in X and all y that meet the inner rows. Convexity rests on such signs."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Bounds, Sparse, as_upper_limits
from pyomo_maximin._program.intervals import product, term_ranges
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._reading.atoms import FIRST_ATOM, is_abs
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.rows import Row
from pyomo_maximin._reading.term_table import STRIDE, Form, flatten, is_constant, key_of_column
from pyomo_maximin._reading.variables import read_bounds


class Signs:
    """Bounds a form by interval arithmetic, and where that is not enough by an LP over both players' rows.

    That LP is a relaxation: each nonlinear term of x is a variable within its range, integrality is dropped, and rows
    in which x multiplies y are left out. So each bound holds, though it need not be attained.
    """

    def __init__(self, reader: ExpressionReader, rows: list[Row], added_x: list[int]) -> None:
        """``added_x`` are the terms' numbers of the outer variables that are not the user's."""
        self._reader, self._rows, self._added_x = reader, rows, added_x
        self._y_bounds = read_bounds(reader.variables.y)
        self._t_bounds: Bounds = np.zeros(0), np.zeros(0)
        self._lp: dict[str, Any] | None = None

    def is_nonnegative(self, form: Form) -> bool:
        """Whether the form is shown not to be negative. False proves nothing."""
        if is_constant(form):
            return form.get(0, 0.0) >= 0
        noise = ROUNDING * max(map(abs, form.values()))
        return self._interval(form)[0] >= -noise or self.least(form) >= -noise

    def least(self, form: Form) -> float:
        """A lower bound on the form, which may be infinite."""
        from scipy.optimize import linprog  # slow to import

        self._reader.check_time()
        least = self._interval(form)[0]
        if self._rows and _is_linear(form):
            solution = linprog(self._matrix([form]).toarray()[0], **self._relaxation())
            least = max(least, solution.fun) if solution.success else least
        return least

    def _interval(self, form: Form) -> tuple[float, float]:
        """The range of the sum of ``value * t[term] * y[column]``, by interval arithmetic."""
        _, column, term, value = flatten([form])
        t_low, t_high = self._term_bounds()
        y_low, y_high = np.array([self._column_range(j) for j in column.tolist()]).reshape(-1, 2).T
        coefficients = product((value, value), (t_low[term], t_high[term]))
        low, high = product(coefficients, (y_low, y_high))
        return float(low.sum()), float(high.sum())

    def _column_range(self, j: int) -> tuple[float, float]:
        """The range of a y or an atom, by its column as `flatten` gives it. Column -1 stands for the factor 1."""
        if j < 0:
            return 1.0, 1.0
        if (key := key_of_column(j)) < FIRST_ATOM:
            return self._y_bounds[0][j], self._y_bounds[1][j]
        atom = self._reader.atoms.known[key]
        if atom.name != "max":
            return -math.inf, math.inf
        lows, highs = zip(*map(self._interval, atom.arguments), strict=True)
        return max(*lows, 0.0 if is_abs(atom) else -math.inf), max(highs)

    def _term_bounds(self) -> Bounds:
        """The range of each term, by its number in the table. Terms may have been added since the last call."""
        table, x = self._reader.table, self._reader.variables.x
        if len(self._t_bounds[0]) < len(table):
            terms = table.finish([*x, *self._added_x])
            lower, upper = read_bounds(list(x.values()))
            unbounded = np.full(len(self._added_x), np.inf)
            low, high = term_ranges(terms, np.append(lower, -unbounded), np.append(upper, unbounded)).values
            self._t_bounds = low[table.position], high[table.position]
            self._lp = None
        return self._t_bounds

    def _matrix(self, forms: list[Form]) -> Sparse:
        """Linear forms as rows on the LP's variables: the terms, and then y."""
        row, column, term, value = flatten(forms)
        terms, columns = len(self._t_bounds[0]), len(self._y_bounds[0])
        variable = np.where(column < 0, term, terms + column)
        return sparse.csr_array((value, (row, variable)), shape=(len(forms), terms + columns))

    def _relaxation(self) -> dict[str, Any]:
        """The LP's constraints, as arguments of ``linprog``."""
        if self._lp is None:
            rows = [row for row in self._rows if _is_linear(row.form)] or [Row({}, -math.inf, 0.0)]
            forms, lower, upper = zip(*rows, strict=True)
            matrix, limits = as_upper_limits(self._matrix(list(forms)), np.array(lower), np.array(upper))
            bounds = np.column_stack([np.append(t, y) for t, y in zip(self._t_bounds, self._y_bounds, strict=True)])
            self._lp = {"A_ub": matrix, "b_ub": limits, "bounds": bounds}
        return self._lp


def _is_linear(form: Form) -> bool:
    """Whether a form holds no atom, and no product of x and y."""
    return all(key < STRIDE or (key < FIRST_ATOM and not key % STRIDE) for key in form)
