"""The Program: a problem as arrays. It holds X, the parametric inner problem and any objective of the leader's own."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse, scaled
from pyomo_maximin._program.convex_terms import ConvexTerms
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.terms import Terms
from pyomo_maximin._program.tolerances import ROUNDING


@dataclass(frozen=True)
class Outer:
    """X: bounds and integrality of x, and ``row_lower <= rows @ t(x) <= row_upper``."""

    names: tuple[str, ...]
    lower: Array
    upper: Array
    integer: Array
    #: The variables' current values, NaN where they have none.
    start: Array
    #: A typical size of each variable.
    unit: Array
    rows: Sparse
    row_lower: Array
    row_upper: Array
    row_names: tuple[str, ...]
    #: In a two-stage model, which variables are the planner's. The rows then hold the planner's too.
    first_stage: Array | None = None

    @property
    def free(self) -> Array:
        """Which variables have more than one value within their bounds."""
        return self.lower < self.upper

    @property
    def adversarial(self) -> Array:
        """Which variables are free and are not a two-stage model's plan."""
        return self.free if self.first_stage is None else self.free & ~self.first_stage

    def only(self, rows: Array) -> "Outer":
        """The same variables under some of the rows."""
        names = tuple(self.row_names[i] for i in np.flatnonzero(rows))
        return replace(
            self, rows=self.rows[rows], row_lower=self.row_lower[rows], row_upper=self.row_upper[rows], row_names=names
        )

    def linear_rows(self) -> tuple[Sparse, Array, Array]:
        """The rows that are linear in x, as a CSR matrix on x and its sides."""
        n = len(self.lower)
        linear = np.diff(self.rows[:, n + 1 :].indptr) == 0
        return self.rows[linear][:, 1 : n + 1], self.row_lower[linear], self.row_upper[linear]

    def by_name(self, x: Array) -> dict[str, float]:
        """x keyed by the variables' names. One that has no name is not the user's."""
        return {name: value for name, value in zip(self.names, x.tolist(), strict=True) if name}


@dataclass(frozen=True)
class Inner:
    """The inner LP, always a minimisation, with every datum a linear map of t = t(x)::

        min  offset @ t + (cost @ t) @ y
        s.t. row_lower <= A(t) @ y + shift @ t <= row_upper,   lower <= y <= upper

    A(t) holds ``entries @ t`` at ``(entry_row, entry_column)``, sorted by column. ``shift`` has no
    constant part, and no row's bounds cross. A convex follower's objective holds its ``curvature`` too.
    """

    offset: Array
    cost: Sparse
    lower: Array
    upper: Array
    entry_row: Array
    entry_column: Array
    entries: Sparse
    shift: Sparse
    row_lower: Array
    row_upper: Array
    #: Which y are integers, if any is.
    integer: Array | None = None
    #: None where the objective is linear in y. Otherwise no y is an integer.
    curvature: ConvexTerms | None = None

    @cached_property
    def varying(self) -> Array:
        """The positions of the matrix entries that depend on x."""
        return np.flatnonzero(np.diff(self.entries[:, 1:].indptr))

    @cached_property
    def costs_vary(self) -> bool:
        """Whether x enters the costs of y."""
        return bool(self.cost.indices.any()) or (self.curvature is not None and self.curvature.weights_vary)

    @cached_property
    def rows_vary(self) -> bool:
        """Whether x enters the matrix or the right-hand sides."""
        return bool(len(self.varying) or self.shift.nnz)

    @cached_property
    def entered(self) -> Array:
        """For each row, whether x enters it."""
        entered = np.diff(self.shift.indptr) > 0
        entered[self.entry_row[self.varying]] = True
        return entered

    @cached_property
    def curved(self) -> Array:
        """For each column, whether the objective has a convex term in it."""
        width = len(self.lower)
        return np.zeros(width, bool) if self.curvature is None else self.curvature.touches(width)

    @property
    def size(self) -> int:
        """The number of rows, columns and entries, to which the work of a solve is roughly proportional."""
        return len(self.entry_row) + len(self.lower) + len(self.row_lower)

    @cached_property
    def constant_entries(self) -> Array:
        """The constant part of each matrix entry, which is all of it unless it is `varying`. Do not change it."""
        return self.entries @ np.eye(1, len(self.offset))[0]

    @cached_property
    def _varying_entries(self) -> Sparse:
        return self.entries[self.varying]

    @cached_property
    def _constant_matrix(self) -> Sparse:
        starts = np.searchsorted(self.entry_column, np.arange(len(self.lower) + 1)).astype(np.int32)
        values = self.constant_entries.copy()
        shape = len(self.row_lower), len(self.lower)
        return sparse.csc_array((values, self.entry_row.astype(np.int32), starts), shape=shape)

    @cached_property
    def _transposes(self) -> tuple[Sparse, Sparse, Sparse]:
        return self.cost.T, self.shift.T, self._varying_entries.T

    def varying_values(self, t: Array) -> Array:
        """The entries at the positions `varying`."""
        return self._varying_entries @ t if len(self.varying) else np.zeros(0)

    def matrix(self, t: Array) -> Sparse:
        """A(t), in CSC form, which is linear in t. Do not change it."""
        if not len(self.varying) and t[0] == 1:
            return self._constant_matrix
        matrix = self._constant_matrix * t[0]
        matrix.data[self.varying] = self._varying_entries @ t
        return matrix

    def lagrangian(self, y: Array, duals: Array) -> Array:
        """Weights w such that w @ t(x) is L(x, y, duals), up to a constant.

        ``duals`` are signed as HiGHS signs them: positive on a row held at its lower bound.
        """
        cost, shift, entries = self._transposes
        weights = self.offset + cost @ y - shift @ duals
        if len(self.varying):
            weights -= entries @ (duals[self.entry_row[self.varying]] * y[self.entry_column[self.varying]])
        if (terms := self.curvature) is not None:
            weights += np.nan_to_num(terms.values(y[terms.column]), posinf=0.0) @ terms.weight
        return weights

    def objective_weights(self, y: Array) -> Array:
        """Weights w such that w @ t(x) is the objective at y."""
        return self.lagrangian(y, np.zeros(len(self.row_lower)))

    def convex_cost(self, t: Array, y: Array) -> float:
        """The part of the objective that is not linear in y. It is infinite at a pole."""
        if (terms := self.curvature) is None:
            return 0.0
        weights = terms.weight @ t
        return float(weights[weights > 0] @ terms.values(y[terms.column])[weights > 0])

    def strictly_convex(self, t: Array) -> Array:
        """For each column, whether it has a convex term whose weight is not 0 at t."""
        if (terms := self.curvature) is None:
            return self.curved
        in_force = terms.weight @ t > ROUNDING * (abs(terms.weight) @ np.abs(t))
        return np.bincount(terms.column, in_force, len(self.lower)) > 0

    def cost_map(self, y: Array) -> Sparse:
        """The map from t to the objective's gradient in y. An infinite slope counts as 0."""
        if (terms := self.curvature) is None:
            return self.cost
        slopes = np.nan_to_num(terms.slopes(y[terms.column]), posinf=0.0, neginf=0.0)
        adder = sparse.csr_array((slopes, (terms.column, np.arange(len(slopes)))), shape=(len(y), len(slopes)))
        return self.cost + adder @ terms.weight

    def reduced_cost_map(self, y: Array, duals: Array) -> Sparse:
        """The map from a change in t to the change in reduced costs, with y and the duals held still."""
        if not len(self.varying):
            return self.cost_map(y)
        weights = duals[self.entry_row[self.varying]]
        return self.cost_map(y) - self._gather(self.entry_column, weights, len(self.lower))

    def activity_map(self, y: Array) -> Sparse:
        """The map from a change in t to the change in the rows' bodies, with y held still."""
        if not len(self.varying):
            return self.shift
        weights = y[self.entry_column[self.varying]]
        return self.shift + self._gather(self.entry_row, weights, len(self.row_lower))

    def _gather(self, targets: Array, weights: Array, size: int) -> Sparse:
        """The map from t to the weighted sum of the varying entries in each row or column, as ``targets`` gives."""
        count = len(self.varying)
        adder = sparse.csr_array((weights, (targets[self.varying], np.arange(count))), shape=(size, count))
        return adder @ self._varying_entries

    def rescaled(self, rows: Array, columns: Array) -> "Inner":
        """The same LP with each row multiplied by ``rows``, and y measured in units of ``columns``."""
        terms = self.curvature
        return replace(
            self,
            curvature=None if terms is None else replace(terms, factor=terms.factor * columns[terms.column]),
            cost=scaled(self.cost, columns),
            lower=self.lower / columns,
            upper=self.upper / columns,
            entries=scaled(self.entries, rows[self.entry_row] * columns[self.entry_column]),
            shift=scaled(self.shift, rows),
            row_lower=self.row_lower * rows,
            row_upper=self.row_upper * rows,
        )


@dataclass(frozen=True)
class Leader:
    """A leader who maximises ``objective @ t`` in place of Phi.

    Each y and each multiplier that the leader uses is among the outer variables, and so in t and in X's rows.
    """

    objective: Array
    #: A row (k, j) says that x[k] is a copy of y[j].
    copies: Array
    #: A row (k, i) says that x[k] is a sum of multipliers, among them that of inner row i.
    prices: Array
    #: Each inner column's follower.
    follower: Array

    def dependent(self, n: int) -> Array:
        """Which of the n outer variables are the follower's to decide."""
        return np.isin(np.arange(n), np.append(self.copies[:, 0], self.prices[:, 0]))

    def relinked(self, link: Sparse, new_x: Array) -> "Leader":
        """The leader on other terms, where the old t is ``link`` times the new. A copy or price k is ``new_x[k]``."""
        copies, prices = (np.column_stack([new_x[pairs[:, 0]], pairs[:, 1]]) for pairs in (self.copies, self.prices))
        return replace(self, objective=self.objective @ link, copies=copies, prices=prices)


@dataclass(frozen=True)
class Program:
    """max over x in X of Phi(x), where Phi(x) is the value of the inner LP.

    A min-max problem is negated, several followers are merged into one block-diagonal LP, and
    badly scaled rows and columns are equilibrated. The signs and scales lead back.
    """

    terms: Terms
    outer: Outer
    inner: Inner
    #: The user's objective is sign * Phi.
    sign: float
    #: The user's y is column_scale * y, and each row is row_scale times the user's.
    column_scale: Array
    row_scale: Array
    #: For each row, the factor on its follower's objective in Phi: its weight, negated if it maximises.
    #: In a bilevel problem, the factor that turns the row's multiplier into the value of its Var.
    row_weight: Array
    #: Whether Phi is the rows' least violation, so that only its sign matters.
    measures_violation: bool = False
    #: None in a zero-sum game.
    leader: Leader | None = None

    @classmethod
    def without_follower(cls, terms: Terms, outer: Outer, *, objective: Array) -> "Program":
        """The problem of maximising ``objective @ t`` over X."""
        none, nowhere, no_rows = np.zeros(0), np.zeros(0, int), sparse.csr_array((0, terms.size))
        inner = Inner(
            offset=objective,
            cost=no_rows,
            lower=none,
            upper=none,
            entry_row=nowhere,
            entry_column=nowhere,
            entries=no_rows,
            shift=no_rows,
            row_lower=none,
            row_upper=none,
        )
        return cls(terms, outer, inner, sign=1.0, column_scale=none, row_scale=none, row_weight=none)

    @property
    def linear(self) -> bool:
        """Whether every datum is affine in x."""
        return not self.terms.levels

    @property
    def kind(self) -> Kind:
        """The class of the problem."""
        if self.inner.integer is not None:
            return Kind.INTEGER_GAME if self.leader is None else Kind.INTEGER_BILEVEL
        if self.inner.curvature is not None:
            return Kind.CONVEX_GAME if self.leader is None else Kind.CONVEX_BILEVEL
        return Kind.LP_GAME if self.leader is None else Kind.LP_BILEVEL
