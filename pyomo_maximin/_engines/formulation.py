"""A single-level problem in arrays, from which HiGHS, SCIP and Pyomo models are all made."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.terms import Terms

#: Coefficients as (rows, columns, values). Those that name the same place add up.
Entries: TypeAlias = tuple[Array, Array, Array | float]


class Rows(NamedTuple):
    """``lower <= matrix @ columns <= upper``. The matrix is CSR, as wide as the problem was when it was added."""

    name: str
    matrix: Sparse
    lower: Array
    upper: Array


class Formulation:
    """Maximise a linear function of the columns, subject to bounds, linear rows and three kinds of link.

    - The first columns are ``t(x) / unit``.
    - Each row (p, k, j) of ``products`` makes column p the product of columns k and j, where k is in t.
    - Of the two columns in each row of ``pairs``, at least one is 0.

    Without the links it is a MILP, and a relaxation. Adding to a shallow copy leaves the original as it was. To
    change bounds or the objective in place, use `copy`.
    """

    def __init__(self, terms: Terms, unit: Array, objective_scale: float) -> None:
        self.name = ""
        self.terms, self.unit = terms, unit
        #: The objective and the multipliers are measured in this unit.
        self.objective_scale = objective_scale
        #: For each column, its bounds and its coefficient in the objective.
        self.lower, self.upper, self.gain = np.zeros((3, 0))
        self.integer = np.zeros(0, bool)
        #: The numbers of the columns in each named group.
        self.columns: dict[str, Array] = {}
        self.rows: tuple[Rows, ...] = ()
        self.products = np.zeros((0, 3), int)
        self.pairs = np.zeros((0, 2), int)

    @classmethod
    def of_milp(
        cls, *, gain: Array, bounds: tuple[Array, Array], matrix: Sparse, sides: tuple[Array, Array], integer: Array
    ) -> "Formulation":
        """A MILP with no x. Its columns follow the constant one."""
        form = cls(Terms(0, ()), unit=np.ones(1), objective_scale=1.0)
        entries = matrix.tocoo()
        form.add_columns("one", np.ones(1), np.ones(1))
        for group in "x", "term":
            form.add_columns(group, np.zeros(0), np.zeros(0))
        columns = form.add_columns("y", *bounds, integer)
        form.gain[columns] = gain
        form.add_rows("feasibility", *sides, (entries.row, columns[entries.col], entries.data))
        return form

    def copy(self, name: str | None = None) -> "Formulation":
        """A copy whose bounds and objective may be changed in place, perhaps under another name."""
        form = copy(self)
        form.name = name or self.name
        form.lower, form.upper, form.gain = self.lower.copy(), self.upper.copy(), self.gain.copy()
        return form

    def without_links(self) -> "Formulation":
        """The MILP in which the terms and products are columns like any other."""
        plain, n = copy(self), self.terms.n
        plain.terms, plain.unit = Terms(n, ()), self.unit[: n + 1]
        plain.products, plain.pairs = self.products[:0], self.pairs[:0]
        plain.columns = self.columns | {"term": np.zeros(0, int)}
        return plain

    @property
    def linear(self) -> bool:
        """Whether it is a MILP as it stands."""
        return self.only_pairs and not len(self.pairs)

    @property
    def only_pairs(self) -> bool:
        """Whether it has no nonlinear term and no product, so that branching on LPs solves it."""
        return not (self.terms.levels or len(self.products))

    @property
    def height(self) -> int:
        """The number of rows."""
        return sum(len(rows.lower) for rows in self.rows)

    @property
    def integer_x(self) -> Array:
        """The columns of the outer variables that are integers. Column j is x[j - 1]."""
        return self.columns["x"][self.integer[self.columns["x"]]]

    def x(self, values: Array) -> Array:
        """The outer variables in a solution."""
        span = slice(1, self.terms.n + 1)
        return values[span] * self.unit[span]

    def add_columns(self, name: str, lower: Array, upper: Array, integer: Array | bool = False) -> Array:
        """Add variables to a named group, and return their numbers."""
        numbers = len(self.lower) + np.arange(len(lower))
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        self.gain = np.append(self.gain, np.zeros(len(numbers)))
        self.integer = np.append(self.integer, np.broadcast_to(integer, numbers.shape))
        self.columns = self.columns | {name: np.append(self.columns.get(name, numbers[:0]), numbers)}
        return numbers

    def add_rows(self, name: str, lower: Array, upper: Array, *parts: Entries) -> None:
        """Add constraints, whose rows are numbered from 0."""
        self.rows = (*self.rows, Rows(name, self.gather(len(lower), *parts), lower, upper))

    def gather(self, height: int, *parts: Entries) -> Sparse:
        """Entries as a CSR matrix over the present columns."""
        rows, columns, values = (
            np.concatenate([np.broadcast_to(part[k], part[1].shape) for part in parts]) for k in range(3)
        )
        matrix = sparse.csr_array((values, (rows, columns)), shape=(height, len(self.lower)), dtype=float)
        matrix.eliminate_zeros()
        return matrix

    def on_terms(self, matrix: Sparse) -> tuple[Array, Array, Array]:
        """The entries of ``matrix @ t``."""
        entries = matrix.tocoo()
        return entries.row, entries.col, entries.data * self.unit[entries.col]

    def multiply(self, terms: Array, columns: Array) -> Array:
        """For each i, the column that holds term ``terms[i]`` times column ``columns[i]``.

        A product gets a new column only the first time that it is asked for. Term 0 is the constant 1, and needs none.
        """
        moving, width = terms > 0, len(self.lower)
        # The product of k and j has the key k * width + j.
        keys = terms[moving].astype(np.int64) * width + columns[moving]
        known = self.products[:, 1] * width + self.products[:, 2]
        fresh = np.setdiff1d(keys, known)
        made = self.add_columns("product", np.full(len(fresh), -np.inf), np.full(len(fresh), np.inf))
        self.products = np.vstack([self.products, np.column_stack([made, fresh // width, fresh % width])])

        known = np.append(known, fresh)
        order = np.argsort(known)
        result = columns.copy()
        result[moving] = self.products[order[np.searchsorted(known[order], keys)], 0]
        return result

    def stacked(self) -> tuple[Sparse, tuple[Array, Array]]:
        """All the rows, as a CSC matrix and its sides."""
        blocks = [
            sparse.csr_array((m.data, m.indices, m.indptr), shape=(m.shape[0], len(self.lower)))
            for m in (rows.matrix for rows in self.rows)
        ]
        sides = np.concatenate([r.lower for r in self.rows]), np.concatenate([r.upper for r in self.rows])
        return sparse.vstack(blocks, format="csr").tocsc(), sides

    def symbolic(self, x: Sequence[Any], variable: Callable[[int], Any], apply: Callable[..., Any]) -> list[Any]:
        """Every column as an expression of a modelling library, given its x.

        ``apply`` builds the nonlinear terms, as in `Terms.symbolic`. ``variable(j)`` gives a column j that is neither
        in t nor a product.
        """
        t = self.terms.symbolic(x, apply)
        items = [term if unit == 1 else term / unit for term, unit in zip(t, self.unit.tolist(), strict=True)]
        factors = {p: (k, j) for p, k, j in self.products.tolist()}
        for column in range(len(t), len(self.lower)):
            k, j = factors.get(column, (0, 0))
            items.append(items[k] * items[j] if k else variable(column))
        return items


def typical(values: Array) -> float:
    """A power of two near the geometric mean of the nonzero magnitudes, and at least 1e-6 of the largest."""
    logs = np.log2(np.abs(values[values != 0]))
    return float(2.0 ** np.round(max(logs.mean(), logs.max() - 20))) if len(logs) else 1.0
