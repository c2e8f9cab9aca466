"""Declare the multipliers of a cut whole, which lets an engine branch on the side that each node is on.

Where the matrix is totally unimodular and every cost is a whole number of some step, so is every vertex of the dual,
also within bounds that are whole numbers of steps. This is worth saying only if those bounds are a step or two apart,
as in maximum flow.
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
    """For each row, a step of which some optimal multiplier within the ``limits`` is a multiple, at every x."""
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
    """Make the multiplier of each side of these rows an integer, or tie it to one where its step is not 1."""
    owner = side_owners(program.inner.row_lower, program.inner.row_upper)
    columns, step = form.columns["dual"][rows[owner]], steps[owner[rows[owner]]] / form.objective_scale
    low, high, direct = np.round(form.lower[columns] / step), np.round(form.upper[columns] / step), step == 1
    form.lower[columns], form.upper[columns], form.integer[columns] = low * step, high * step, direct
    counts = form.add_columns("steps", low[~direct], high[~direct], integer=True)
    row = np.arange(len(counts))
    form.add_rows("steps", 0.0 * row, 0.0 * row, (row, columns[~direct], 1 / step[~direct]), (row, counts, -1.0))
