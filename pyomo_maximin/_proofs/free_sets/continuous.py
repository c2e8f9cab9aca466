"""The optimality conditions of a mixed follower's continuous columns, for a master in which continuous x meets them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.integer.high_point import HighPoint, times
from pyomo_maximin._bilevel.integer.parts import Followers, Part
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array, Sparse, scaled
from pyomo_maximin._program.recourse import unprotected_sides
from pyomo_maximin._proofs.structure.blocks import part_of
from pyomo_maximin._single_level.conditions import add_optimality


class Patterns:
    """Continuous x in rows that have a price, after Zeng and An (2014).

    Hold a part's integers as in a reply y', and its *hard* rows, which no slack can always meet, as they are at that
    reply's x. What is left is an LP that is feasible at every x, since only rows with slacks still move. Unless x takes
    room from a hard row, that LP's optimum is feasible for the part, and so bounds its cost.
    """

    def __init__(self, high_point: HighPoint, priced: Array) -> None:
        self._high_point, self._inner = high_point, high_point.program.inner
        inner, height = self._inner, len(priced)
        lower, upper = unprotected_sides(inner) if priced.any() else (inner.row_lower, inner.row_upper)
        assert inner.integer is not None
        #: Which rows are hard, and which hold a continuous y.
        self.hard = np.isfinite(lower) | np.isfinite(upper)
        self.mixed = np.bincount(inner.entry_row, ~inner.integer[inner.entry_column], height) > 0

    def frozen_terms(self, part: Part) -> Array:
        """The terms in the matrix of the part's hard rows with continuous y. Any change in them is an escape."""
        inner = self._inner
        frozen = part.entries[(self.hard & self.mixed)[inner.entry_row[part.entries]]]
        return np.isin(np.arange(len(inner.offset)), inner.entries[frozen].indices) & (np.arange(len(inner.offset)) > 0)

    def add(self, form: Formulation, part: Part, t: Array, y: Array, unit: float) -> tuple[Array, Array] | None:
        """Add the LP's optimality conditions. Returns the columns and coefficients of its cost, in this unit.

        None if the LP could be unbounded at an x where the follower is not, which the conditions would rule out.
        """
        lp, hard, reply = part_of(self._inner, part.rows, part.columns), self.hard[part.rows], y[part.columns]
        assert lp.integer is not None
        if self.frozen_terms(part).any() and (lp.costs_vary or not hard[lp.entry_row[lp.varying]].all()):
            return None
        idle, shift, frozen = ~self.mixed[part.rows], hard * (lp.shift @ t), hard[lp.entry_row]
        constants = sparse.csr_array((frozen * (lp.entries @ t))[:, None])
        constants.resize(lp.entries.shape)
        lp = replace(
            lp,
            integer=None,
            cost=lp.cost * (form.objective_scale / unit),  # so that the multipliers are of the size of 1
            lower=np.where(lp.integer, reply, lp.lower),
            upper=np.where(lp.integer, reply, lp.upper),
            entries=_tidy(scaled(lp.entries, 1.0 * ~frozen) + constants),
            shift=_tidy(scaled(lp.shift, 1.0 * ~hard)),
            row_lower=np.where(idle, -np.inf, lp.row_lower - shift),
            row_upper=np.where(idle, np.inf, lp.row_upper - shift),
        )
        _, columns, values = self._high_point.costs(form, lp.cost, add_optimality(form, lp).y)
        return columns, values / form.objective_scale


def add_duality(form: Formulation, high_point: HighPoint, followers: Followers, units: Array) -> None:
    """Where continuous x prices continuous y, give the sum of those products a linear form.

    With x and the integer y as they are, an optimal y solves the LP in its part's continuous columns. So it meets that
    LP's optimality conditions, and by strong duality its cost is

        sum of multiplier * (side - the rest of the row),

    in which a multiplier meets only integers, unless a continuous x enters the rows too.
    """
    inner, y = high_point.program.inner, high_point.y
    column, term, _ = form.on_terms(inner.cost)
    bent = (term > 0) & ~form.integer[term] & (form.lower < form.upper)[term] & ~followers.integer[column]
    chosen = np.isin(followers.part_of, followers.part_of[column[bent]]) & ~followers.integer
    if not chosen.any():
        return
    columns = np.flatnonzero(chosen)
    rows = np.unique(inner.entry_row[chosen[inner.entry_column]])
    lp, owner = part_of(inner, rows, columns), followers.part_of[columns]
    cost = scaled(lp.cost, form.objective_scale / units[owner])
    paid = high_point.costs(form, cost, y[columns])
    others = replace(inner, entries=_tidy(scaled(inner.entries, 1.0 * followers.integer[inner.entry_column])))
    rest = form.gather(len(inner.row_lower), *high_point.bodies(form, others))[rows]

    # For these conditions every column of the form is a term, so that the integer y can stand in the shift.
    unit, form.unit = form.unit, np.ones(len(form.lower))
    lp = replace(
        lp, integer=None, cost=scaled(cost, columns=unit), entries=scaled(lp.entries, columns=unit), shift=rest
    )
    copies, sides, bounds = add_optimality(form, lp)
    form.unit, each = unit, np.arange(len(columns))
    form.add_rows("same y", 0.0 * each, 0.0 * each, (each, copies, 1.0), (each, y[columns], -1.0))

    of_row = np.zeros(len(rows), int)
    of_row[lp.entry_row] = owner[lp.entry_column]
    moving, zeros = rest[sides.owner].tocoo(), np.zeros(len(units))
    form.add_rows(
        "duality",
        zeros,
        zeros,
        (owner[paid[0]], paid[1], -paid[2] / form.objective_scale),
        (of_row[sides.owner], sides.multiplier, sides.value),
        (of_row[sides.owner[moving.row]], times(form, moving.col, sides.multiplier[moving.row]), -moving.data),
        (owner[bounds.owner], bounds.multiplier, bounds.value),
    )


def _tidy(matrix: Sparse) -> Sparse:
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix
