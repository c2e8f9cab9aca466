"""Show that a form is not negative anywhere in X, at any y that meets the inner rows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Bounds, Sparse, as_upper_limits
from pyomo_maximin._program.intervals import product, term_ranges
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._reading.atoms import FIRST_ATOM, is_abs
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.rows import Rows, read_bounds
from pyomo_maximin._reading.term_table import STRIDE, Form, flatten


class Signs:
    """Bounds a form by interval arithmetic, and where that is not enough by an LP over both players' rows.

    In that LP each nonlinear term of x is a variable within its range, and rows in which x multiplies y are left out.
    So each bound holds, though it need not be attained.
    """

    def __init__(
        self, reader: ExpressionReader, rows: list[Rows], added: list[int], check_time: Callable[[], None]
    ) -> None:
        """``added`` are the numbers of the outer variables that are not the user's."""
        self._reader, self._added, self._check_time = reader, added, check_time
        self._y = read_bounds(reader, reader.y)
        self._rows = [row for part in rows for row in zip(part.forms, part.lower, part.upper, strict=True)]
        self._t: Bounds = np.zeros(0), np.zeros(0)
        self._lp: dict[str, Any] | None = None

    def is_nonnegative(self, form: Form) -> bool:
        """Whether it is shown not to be negative."""
        if not any(form):
            return form.get(0, 0.0) >= 0
        noise = ROUNDING * max(map(abs, form.values()))
        return self._interval(form)[0] >= -noise or self.least(form) >= -noise

    def least(self, form: Form) -> float:
        """A lower bound, which may be infinite."""
        from scipy.optimize import linprog

        self._check_time()
        least = self._interval(form)[0]
        if self._rows and _is_linear(form):
            lp = self._relaxation()
            solution = linprog(self._matrix([form]).toarray()[0], **lp)
            least = max(least, solution.fun) if solution.status == 0 else least
        return least

    def _interval(self, form: Form) -> tuple[float, float]:
        _, column, term, value = flatten([form])
        t, factors = self._terms(), np.array([self._of_column(j) for j in column.tolist()]).reshape(-1, 2).T
        low, high = product(product((value, value), (t[0][term], t[1][term])), (factors[0], factors[1]))
        return float(low.sum()), float(high.sum())

    def _of_column(self, j: int) -> tuple[float, float]:
        if (key := (j + 1) * STRIDE) < FIRST_ATOM:
            return (1.0, 1.0) if j < 0 else (self._y[0][j], self._y[1][j])
        atom = self._reader.atoms.known[key]
        if atom.name != "max":
            return -math.inf, math.inf
        lows, highs = zip(*map(self._interval, atom.arguments), strict=True)
        return max(*lows, 0.0 if is_abs(atom) else -math.inf), max(highs)

    def _terms(self) -> Bounds:
        """The range of each term, by its number in the table. Reading may have added some since the last call."""
        reader = self._reader
        if len(self._t[0]) < len(reader.table):
            terms = reader.table.finish([number for _, number in reader.x] + self._added)
            free, (lower, upper) = np.full(len(self._added), np.inf), read_bounds(reader, [v for v, _ in reader.x])
            low, high = term_ranges(terms, np.append(lower, -free), np.append(upper, free)).values
            self._t, self._lp = (low[reader.table.position], high[reader.table.position]), None
        return self._t

    def _matrix(self, forms: list[Form]) -> Sparse:
        """Linear forms on the terms and then y."""
        (row, column, term, value), size = flatten(forms), len(self._t[0])
        where = row, np.where(column < 0, term, size + column)
        return sparse.csr_array((value, where), shape=(len(forms), size + len(self._y[0])))

    def _relaxation(self) -> dict[str, Any]:
        if self._lp is None:
            rows = [row for row in self._rows if _is_linear(row[0])] or [({}, -math.inf, 0.0)]
            forms, lower, upper = zip(*rows, strict=True)
            matrix, limits = as_upper_limits(self._matrix(list(forms)), np.array(lower), np.array(upper))
            bounds = np.column_stack([np.append(t, y) for t, y in zip(self._t, self._y, strict=True)])
            self._lp = {"A_ub": matrix, "b_ub": limits, "bounds": bounds}
        return self._lp


def _is_linear(form: Form) -> bool:
    return all(key < STRIDE or (key < FIRST_ATOM and not key % STRIDE) for key in form)
