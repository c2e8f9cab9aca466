"""Remove a large number that stands for "no bound", where the rows and costs imply a far smaller one.

Take all the suspect bounds away, and let propagation find a box that holds every optimal y of what is left, at every x.
A suspect bound that lies far outside that box is never active at an optimum. So neither the optimal y nor their
multipliers change without it. Propagation moves each y as far as its cost pushes it, and that must not take the y past
a suspect bound that stays.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._presolve.propagation import IntervalRows, free_moves
from pyomo_maximin._presolve.reduction import Reduction, whole_columns
from pyomo_maximin._program.arrays import Array, Bounds, row_norms, scaled
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import finite_size
from pyomo_maximin._program.tolerances import LARGEST, NEGLIGIBLE
from pyomo_maximin._run.clock import Clock

#: A bound is loose if the one that is implied is this many times smaller.
LOOSE = 100.0
#: The most work for LPs that seek what propagation has missed: their number, times the entries of the rows.
_LP_WORK = 500_000


def reduce(program: Program, clock: Clock) -> Reduction | None:
    """Drop the loose bounds of the y without convex terms. An integer y takes the implied bound instead."""
    inner, size = program.inner, program.terms.size
    if not finite_size(inner.lower, inner.upper).any():
        return None
    rows = IntervalRows.inner(program)
    movable = np.pad(~inner.curved, (size, 0))
    moves = free_moves(program, rows, ties=False)
    suspect = is_loose(rows.box, rows.tightened(movable, *moves).box) | (movable & is_huge(rows.box))
    if not suspect.any():
        return None
    without = rows.within(np.where(suspect[0], -np.inf, rows.box[0]), np.where(suspect[1], np.inf, rows.box[1]))
    implied = by_lps(without.tightened(movable, *moves), suspect & is_huge(rows.box), clock)
    if (implied[1] < rows.box[0]).any() or (implied[0] > rows.box[1]).any():
        return None  # a free move has passed a bound that stays, and what follows from it is false
    dropped = (suspect & is_loose(rows.box, implied))[:, size:]
    if not dropped.any():
        return None
    whole = whole_columns(program)
    looser = replace(
        inner,
        lower=np.where(dropped[0], np.where(whole, np.floor(implied[0][size:]), -np.inf), inner.lower),
        upper=np.where(dropped[1], np.where(whole, np.ceil(implied[1][size:]), np.inf), inner.upper),
    )
    return Reduction(replace(program, inner=looser), int(dropped.sum()), "loose bounds")


def is_huge(box: Bounds) -> Array:
    """Which lower and which upper bounds are finite, but so far out that they may stand for no bound."""
    return np.isfinite(box) & np.array([box[0] <= -LARGEST, box[1] >= LARGEST])


def is_loose(box: Bounds, implied: Bounds) -> Array:
    """Which finite lower and which finite upper bounds lie far beyond the implied ones.

    One that is implied to be 0 has no size to compare with, so it must be huge.
    """
    beyond = np.array([-box[0], box[1]])
    reach = np.abs(implied)
    reach = np.maximum(reach, np.where(np.isfinite(reach), reach, 0.0).max(axis=0))
    return np.isfinite(box) & np.where(reach > 0, beyond > LOOSE * reach, is_huge(box))


def by_lps(rows: IntervalRows, wanted: Array, clock: Clock) -> Bounds:
    """The box, with each wanted bound that is missing or huge taken from an LP over the rows with constant entries.

    The LP's value is doubled, since only its size matters and it is solved before any scaling.
    """
    box = np.array(rows.box)
    wanted = wanted & ~(np.abs(box) < LARGEST / LOOSE)
    if not 0 < wanted.sum() * len(rows.row) <= _LP_WORK:
        return rows.box
    lp = _constant_rows(rows, clock)
    for side, j in np.argwhere(wanted).tolist():
        sign = 2.0 * side - 1
        lp.change_costs(-sign * np.eye(1, box.shape[1], j)[0], stay_feasible=True)
        solution = lp.solve()
        if solution.state is State.INFEASIBLE:
            break
        if solution.state is State.OPTIMAL:
            reach = sign * solution.values[j]
            box[side, j] = sign * min(reach + abs(reach) + NEGLIGIBLE * LOOSE, sign * box[side, j])
    return box[0], box[1]


def _constant_rows(rows: IntervalRows, clock: Clock) -> Highs:
    """The LP without costs over the box and the rows whose entries are all constant."""
    shape = len(rows.lower), len(rows.integer)
    constant = np.bincount(rows.row, rows.least != rows.most, shape[0]) == 0
    used = constant[rows.row]
    matrix = sparse.csr_array((rows.least[used], (rows.row[used], rows.column[used])), shape)[constant]
    norms = row_norms(matrix)
    sides = rows.lower[constant] / norms, rows.upper[constant] / norms
    lp = Highs(clock)
    lp.load(np.zeros(shape[1]), rows.box, scaled(matrix, 1 / norms).tocsc(), sides)
    return lp
