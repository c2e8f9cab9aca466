"""Tighten a linear KKT form by strong duality, after Kleinert, Labbe, Plein and Schmidt (2021).

In each independent block of the follower, an optimal y costs no more than its multipliers earn:

    sum over columns of (c + q) y   <=   sum over sides of (side - s) dual + sum over bounds of bound * reduced,

where q is the part of a cost, and s the part of a row, that x moves. Each product q y and s dual is replaced by its
envelope, which is a relaxation. The envelopes are as tight as the bounds on their factors, so those are narrowed by LPs
over the points that match the incumbent, and each round then tightens the next.
"""

from collections.abc import Generator
from copy import copy

import numpy as np

from pyomo_maximin._bilevel.kkt import KKT
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import load, narrow_bounds
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import INTEGRAL, LARGEST
from pyomo_maximin._proofs.structure.blocks import label_blocks
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.linearisation import relax_products


class DualityRows:
    """The factors of the products, with the bounds that they have so far."""

    def __init__(self, kkt: KKT, linear: Formulation) -> None:
        self._kkt, inner = kkt, kkt.program.inner
        self._form = form = _own_copy(linear)
        form.name = "KKT form with strong duality"
        self._count, self._of_row, self._of_column = label_blocks(inner)
        moved = np.flatnonzero(np.diff(inner.shift.indptr))
        self._sides = np.flatnonzero(np.isin(kkt.rows.owner, moved))
        self._shifts = self._define(inner.shift[moved])[np.searchsorted(moved, kkt.rows.owner[self._sides])]
        costs = inner.cost / form.objective_scale
        self._priced = np.flatnonzero(np.diff(costs[:, 1:].indptr))
        self._costs = self._define(costs[self._priced])
        self._constant_costs = costs @ np.eye(1, costs.shape[1])[0]
        self._constant_costs[self._priced] = 0.0
        parts = self._shifts, self._costs, kkt.rows.multiplier[self._sides], kkt.y[self._priced]
        #: The columns whose bounds the envelopes use.
        self.factors = np.unique(np.concatenate(parts))

    def _define(self, matrix: Sparse) -> Array:
        """New columns that equal ``matrix @ t``."""
        form, zeros = self._form, np.zeros(matrix.shape[0])
        columns = form.add_columns("datum", *image(matrix, self._kkt.ranges))
        form.add_rows("datum", zeros, zeros, form.on_terms(matrix), (np.arange(len(columns)), columns, -1.0))
        return columns

    def form(self) -> Formulation:
        """The KKT form with a row for each block. It holds every point that reaches the last floor given."""
        form, (y, rows, bounds) = _own_copy(self._form), (self._kkt.y, self._kkt.rows, self._kkt.bounds)
        earned, paid = (
            form.multiply(self._shifts, rows.multiplier[self._sides]),
            form.multiply(self._costs, y[self._priced]),
        )
        form.add_rows(
            "duality",
            np.zeros(self._count),
            np.full(self._count, np.inf),
            (self._of_row[rows.owner], rows.multiplier, rows.value),
            (self._of_row[rows.owner[self._sides]], earned, -1.0),
            (self._of_column[bounds.owner], bounds.multiplier, bounds.value),
            (self._of_column, y, -self._constant_costs),
            (self._of_column[self._priced], paid, -1.0),
        )
        box = form.lower, form.upper
        form.lower, form.upper = (
            np.where(box[0] < -LARGEST, -np.inf, box[0]),
            np.where(box[1] > LARGEST, np.inf, box[1]),
        )
        relax_products(form)
        form.lower, form.upper = box
        return form

    def narrow(self, floor: float, clock: Clock) -> Generator[None, None, None]:
        """One round of LPs, over the points whose value is at least the floor."""
        form = self.form()
        if np.isfinite(floor):
            held, least = np.flatnonzero(form.gain), floor / form.objective_scale
            least -= INTEGRAL * (1 + abs(least))
            form.add_rows("floor", np.full(1, least), np.full(1, np.inf), (0 * held, held, form.gain[held]))
        for _ in narrow_bounds(form, self.factors, clock, every=True):
            yield None
        self._form.lower[self.factors], self._form.upper[self.factors] = (
            form.lower[self.factors],
            form.upper[self.factors],
        )


def relaxed_bound(form: Formulation, clock: Clock) -> float:
    """The value of the form without its pairs and integrality. Infinite unless the LP has an optimum."""
    solution = load(form, form.gain, clock, relaxed=True).solve()
    return form.objective_scale * float(form.gain @ solution.values) if solution.state is State.OPTIMAL else np.inf


def _own_copy(form: Formulation) -> Formulation:
    form = copy(form)
    form.lower, form.upper, form.gain = form.lower.copy(), form.upper.copy(), form.gain.copy()
    return form
