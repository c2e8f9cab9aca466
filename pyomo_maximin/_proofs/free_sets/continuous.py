"""The optimality conditions of a mixed follower's continuous columns, for a master in which continuous x meets them.

A part's cost is measured in its own unit, and so are the multipliers here, which are then of the size of 1.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.integer.high_point import HighPoint, times, times_columns
from pyomo_maximin._bilevel.integer.parts import Followers, Part
from pyomo_maximin._bilevel.multiplier_limits import limit_multipliers
from pyomo_maximin._bilevel.strong_duality import Partition, add_strong_duality
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import supply_bounds
from pyomo_maximin._program.arrays import Array, Sparse, constant_map, scaled
from pyomo_maximin._program.program import Inner, Outer, Program
from pyomo_maximin._program.recourse import unprotected_sides
from pyomo_maximin._program.restriction import restricted, restricted_inner
from pyomo_maximin._program.terms import Terms, widened
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import Optimality, add_optimality


class Patterns:
    """A bound on a part's cost from the integers of a known reply, its *pattern*, after Zeng and An (2014).

    A row is *hard* if it has a side that no slack can always meet. Continuous x must enter no hard row.

    Theorem. Hold a part's integers as in a reply y', and the data of its hard rows as it is at that reply's x. What is
    left is an LP that is feasible at every x, since only rows with slacks still move. Unless x takes room from a hard
    row or changes its entries, that LP's optimum is feasible for the part, and so bounds its cost.
    """

    def __init__(self, inner: Inner) -> None:
        assert inner.integer is not None
        self._inner, self._integer = inner, inner.integer
        lower, upper = unprotected_sides(inner)
        #: Which rows are hard, and which hold a continuous y.
        self.hard = np.isfinite(lower) | np.isfinite(upper)
        self.mixed = np.bincount(inner.entry_row, ~inner.integer[inner.entry_column], len(self.hard)) > 0

    def frozen_terms(self, part: Part) -> Array:
        """The terms in the matrix of the part's hard rows with continuous y. Any change in them is an escape."""
        inner = self._inner
        entries = part.entries[(self.hard & self.mixed)[inner.entry_row[part.entries]]]
        frozen = np.zeros(len(inner.offset), bool)
        frozen[inner.entries[entries].indices] = True
        frozen[0] = False  # the constant 1
        return frozen

    def add(self, form: Formulation, part: Part, t: Array, y: Array, unit: float) -> tuple[Array, Array] | None:
        """Add the optimality conditions of the theorem's LP. Returns the columns and coefficients of its cost.

        None if the LP could be unbounded at an x where the follower is not, which the conditions would rule out. That
        takes entries that are held while its costs or other entries move.
        """
        whole, hard = restricted_inner(self._inner, part.rows, part.columns), self.hard[part.rows]
        if self.frozen_terms(part).any() and (whole.costs_vary or not hard[whole.entry_row[whole.varying]].all()):
            return None
        integer, reply = self._integer[part.columns], y[part.columns]
        held_shift, held_entries = hard * (whole.shift @ t), hard[whole.entry_row]
        entries = _only_rows(whole.entries, ~held_entries) + constant_map(held_entries * (whole.entries @ t), len(t))
        # A row without a continuous y is no constraint of the LP. If x breaks it, that is an escape.
        mixed = self.mixed[part.rows]
        lp = replace(
            whole,
            integer=None,
            cost=whole.cost * (form.objective_scale / unit),
            lower=np.where(integer, reply, whole.lower),
            upper=np.where(integer, reply, whole.upper),
            entries=entries,
            shift=_only_rows(whole.shift, ~hard),
            row_lower=np.where(mixed, whole.row_lower - held_shift, -np.inf),
            row_upper=np.where(mixed, whole.row_upper - held_shift, np.inf),
        )
        _, columns, values = times_columns(form, lp.cost, add_optimality(form, lp).y)
        return columns, values / form.objective_scale


def add_duality(form: Formulation, high_point: HighPoint, followers: Followers, units: Array, clock: Clock) -> None:
    """Where continuous x prices continuous y, give the sum of those products a linear form.

    With x and the integer y as they are, an optimal y solves the LP in its part's continuous columns. So it meets that
    LP's optimality conditions, and by strong duality its cost is

        sum of multiplier * (side - the rest of the row),

    in which a multiplier meets only integers, unless a continuous x enters the rows too. With bounds on the
    multipliers and the slacks, those products and the pairs need only binaries.
    """
    program, inner, y = high_point.program, high_point.program.inner, high_point.y
    column, term, _ = form.on_terms(inner.cost)
    bilinear = (term > 0) & ~form.integer[term] & (form.lower < form.upper)[term] & ~followers.integer[column]
    chosen = np.isin(followers.part_of, followers.part_of[column[bilinear]]) & ~followers.integer
    if not chosen.any():
        return
    columns, rows = np.flatnonzero(chosen), np.unique(inner.entry_row[chosen[inner.entry_column]])
    continuous, part_of = restricted(program, rows, columns), followers.part_of[columns]
    lp = replace(continuous.inner, cost=scaled(continuous.inner.cost, form.objective_scale / units[part_of]))
    owner, products, costs = times_columns(form, lp.cost, y[columns])
    on_integers = replace(inner, entries=_only_rows(inner.entries, followers.integer[inner.entry_column]))
    rest = form.gather(len(inner.row_lower), *high_point.bodies(form, on_integers))[rows]

    conditions = _add_optimality_with_shift(form, replace(continuous, inner=lp), rest, clock)
    row, zeros = np.arange(len(columns)), np.zeros(len(columns))
    form.add_rows("same y", zeros, zeros, (row, conditions.y, 1.0), (row, y[columns], -1.0))

    part_of_row = np.zeros(len(rows), int)
    part_of_row[lp.entry_row] = part_of[lp.entry_column]
    by_side = rest[conditions.rows.owner].tocoo()
    add_strong_duality(
        form,
        conditions,
        Partition(len(units), part_of_row, part_of),
        paid=(owner, products, costs / form.objective_scale),
        shifted=(by_side.row, times(form, by_side.col, conditions.rows.multiplier[by_side.row]), by_side.data),
        equal=True,
    )
    supply_bounds(form, form.pairs.T.ravel(), clock)


def _add_optimality_with_shift(form: Formulation, program: Program, shift: Sparse, clock: Clock) -> Optimality:
    """Add the inner LP's optimality conditions, with a shift that is a map from all the form's columns.

    For that, every column counts as a term with the unit 1.
    """
    unit, width, inner = form.unit, len(form.lower), program.inner
    cost, entries = (widened(scaled(data, columns=unit), width) for data in (inner.cost, inner.entries))
    lp = replace(inner, offset=np.zeros(width), cost=cost, entries=entries, shift=shift)
    ranges = form.lower.copy(), form.upper.copy()
    box = Outer(
        names=("",) * (width - 1),
        lower=ranges[0][1:],
        upper=ranges[1][1:],
        integer=form.integer[1:],
        start=np.full(width - 1, np.nan),
        unit=np.ones(width - 1),
        rows=sparse.csr_array((0, width)),
        row_lower=np.zeros(0),
        row_upper=np.zeros(0),
        row_names=(),
    )
    form.unit = np.ones(width)
    conditions = add_optimality(form, lp)
    form.unit = unit
    on_columns = replace(program, terms=Terms(width - 1, ()), outer=box, inner=lp, leader=None)
    limit_multipliers(form, conditions, on_columns, ranges, clock)
    return conditions


def _only_rows(matrix: Sparse, kept: Array) -> Sparse:
    """The matrix with no entries in the other rows."""
    return widened(scaled(matrix, 1.0 * kept), matrix.shape[1])
