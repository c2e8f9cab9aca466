"""Tighten a linear KKT form by strong duality, after Kleinert, Labbe, Plein and Schmidt (2021).

In each independent block of the follower, an optimal y costs no more than its multipliers earn:

    sum over columns of cost * y   <=   sum over sides of (side - shift) * dual + sum over bounds of bound * reduced.

Where x moves a cost or a shift, its product is replaced by its envelope, which is a relaxation. The envelopes are as
tight as the bounds on their factors, so those are narrowed by LPs over the points that match the incumbent, and each
round then tightens the next.
"""

from collections.abc import Iterator

import numpy as np

from pyomo_maximin._bilevel.kkt import KKT
from pyomo_maximin._bilevel.strong_duality import Partition, add_strong_duality
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import load, narrow_bounds
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import INTEGRAL, LARGEST
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.linearisation import relax_products


class DualityRows:
    """The factors of the products, with the bounds that they have so far. Each cost or shift that moves is a column."""

    def __init__(self, kkt: KKT, linear: Formulation) -> None:
        inner = kkt.program.inner
        self._kkt, self._blocks = kkt, Partition.finest(inner)
        self._form = linear.copy("KKT form with strong duality")

        shifted_rows = np.flatnonzero(np.diff(inner.shift.indptr))
        #: The sides of the rows that x shifts, and the column of each one's shift.
        self._sides = np.flatnonzero(np.isin(kkt.rows.owner, shifted_rows))
        shifts = self._define(inner.shift[shifted_rows])
        self._shifts = shifts[np.searchsorted(shifted_rows, kkt.rows.owner[self._sides])]

        costs = inner.cost / linear.objective_scale
        #: The inner columns whose costs x moves, the column of each one's cost, and the costs of the others.
        self._priced = np.flatnonzero(np.diff(costs[:, 1:].indptr))
        self._costs = self._define(costs[self._priced])
        self._constant_costs = costs @ np.eye(1, costs.shape[1])[0]
        self._constant_costs[self._priced] = 0.0

        factors = self._shifts, self._costs, kkt.rows.multiplier[self._sides], kkt.y[self._priced]
        #: The columns whose bounds the envelopes use.
        self.factors = np.unique(np.concatenate(factors))

    def _define(self, matrix: Sparse) -> Array:
        """Add columns that equal ``matrix @ t``, and return them."""
        form, zeros = self._form, np.zeros(matrix.shape[0])
        columns = form.add_columns("datum", *image(matrix, self._kkt.ranges))
        form.add_rows("datum", zeros, zeros, form.on_terms(matrix), (np.arange(len(columns)), columns, -1.0))
        return columns

    def form(self) -> Formulation:
        """The KKT form with a row for each block. It holds every point that reaches the last floor given."""
        form, kkt = self._form.copy(), self._kkt
        shifted = self._sides, form.multiply(self._shifts, kkt.rows.multiplier[self._sides]), 1.0
        # A priced column pays its product, and any other its constant cost times y.
        columns, values = kkt.y.copy(), self._constant_costs.copy()
        columns[self._priced], values[self._priced] = form.multiply(self._costs, kkt.y[self._priced]), 1.0
        paid = np.arange(len(columns)), columns, values
        add_strong_duality(form, kkt.conditions, self._blocks, paid=paid, shifted=shifted)

        # A bound that is too large to be a coefficient is hidden from the envelopes.
        lower, upper = form.lower, form.upper
        form.lower, form.upper = np.where(lower < -LARGEST, -np.inf, lower), np.where(upper > LARGEST, np.inf, upper)
        relax_products(form)
        form.lower, form.upper = lower, upper
        return form

    def narrow(self, floor: float, clock: Clock) -> Iterator[None]:
        """Narrow the factors by one round of LPs over the points whose value is at least the floor, with pauses."""
        form = self.form()
        if np.isfinite(floor):
            used, least = np.flatnonzero(form.gain), floor / form.objective_scale
            least -= INTEGRAL * (1 + abs(least))  # so that rounding cannot cut off the incumbent
            form.add_rows("floor", np.full(1, least), np.full(1, np.inf), (0 * used, used, form.gain[used]))
        for _ in narrow_bounds(form, self.factors, clock, every=True):
            yield None
        self._form.lower[self.factors] = form.lower[self.factors]
        self._form.upper[self.factors] = form.upper[self.factors]


def relaxed_bound(form: Formulation, clock: Clock) -> float:
    """The value of the form without its pairs and integrality. Infinite unless the LP has an optimum."""
    solution = load(form, form.gain, clock, relaxed=True).solve()
    return form.objective_scale * float(form.gain @ solution.values) if solution.state is State.OPTIMAL else np.inf
