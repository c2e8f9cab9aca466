"""Declare the multipliers of a cut whole, which lets an engine branch on the side that each node is on.

The conditions:
1. the matrix is constant, and totally unimodular once each row is divided by the size of its entries;
2. the costs are constant, and whole multiples of one step;
3. the bounds on the multipliers are whole numbers of steps.

Then so is every vertex of the dual within those bounds, whatever x does to the sides. This is worth saying only if
the bounds are a step or two apart, as in maximum flow.
"""

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array, Bounds, common_step, scaled
from pyomo_maximin._program.networks import unimodular_units
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import VERIFIED
from pyomo_maximin._single_level.conditions import side_owners

#: The most steps between the bounds of a multiplier.
_WIDEST = 2


def multiplier_steps(program: Program, limits: Bounds) -> Array | None:
    """For each row, the step of its multiplier. None unless the conditions hold, with ``limits`` as the bounds."""
    inner = program.inner
    if inner.costs_vary or not inner.cost.nnz or not np.isfinite(limits[1] - limits[0]).all():
        return None
    step = common_step(scaled(inner.cost, 1 / program.column_scale).data)
    if not step or (units := unimodular_units(program)) is None or np.isinf(units).any():
        return None
    low, high = np.array(limits) * units / step
    whole = np.abs([low - np.round(low), high - np.round(high)]).max() <= VERIFIED
    return step / units if whole and (np.round(high - low) <= _WIDEST).all() else None


def declare_whole(form: Formulation, program: Program, steps: Array, rows: Array) -> None:
    """Make the multiplier of each side of these rows a whole number of ``steps``.

    Where its step is 1 in the form's units it becomes an integer. Otherwise a row ties it to a new integer.
    """
    owner = side_owners(program.inner.row_lower, program.inner.row_upper)
    chosen = rows[owner]
    columns, step = form.columns["dual"][chosen], steps[owner[chosen]] / form.objective_scale
    low, high = np.round(form.lower[columns] / step), np.round(form.upper[columns] / step)
    form.lower[columns], form.upper[columns] = low * step, high * step
    tied = step != 1
    form.integer[columns] = ~tied
    counts = form.add_columns("steps", low[tied], high[tied], integer=True)
    row, zero = np.arange(len(counts)), np.zeros(len(counts))
    form.add_rows("steps", zero, zero, (row, columns[tied], 1 / step[tied]), (row, counts, -1.0))
