"""Rows of which at least one in each group must hold, written into a form."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.tolerances import FEASIBLE, LARGEST


class Alternative(NamedTuple):
    """``values @ columns >= threshold``."""

    columns: Array
    values: Array
    threshold: float


def add_alternatives(form: Formulation, groups: list[list[Alternative]], *, big_m: bool = True) -> None:
    """Require one alternative of each group. An empty group makes the form infeasible.

    Each gets a binary that switches it on, unless it is alone or is itself a binary's value. The switch is a big-M
    where the bounds give one of a usable size, and otherwise a pair with the row's slack.
    """
    flat = [alternative for group in groups for alternative in group]
    owner = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    matrix, thresholds = _stacked(flat, len(form.lower)), np.array([alternative.threshold for alternative in flat])
    least, most = image(matrix, (form.lower, form.upper))
    needed = np.bincount(owner, least >= thresholds, len(groups)) == 0
    possible = needed[owner] & (most >= thresholds - FEASIBLE * (1 + np.abs(thresholds)))
    alone = possible & (np.bincount(owner, possible, len(groups)) == 1)[owner]
    _add_rows(form, matrix[alone], thresholds[alone])

    first = np.minimum(matrix.indptr[:-1], matrix.nnz - 1)
    column, value = matrix.indices[first], matrix.data[first]
    is_binary = (np.diff(matrix.indptr) == 1) & (form.integer & (form.upper - form.lower == 1))[column]
    literal, switched = possible & ~alone & is_binary, possible & ~alone & ~is_binary
    switch = form.add_columns("switch", np.zeros(switched.sum()), np.ones(switched.sum()), integer=True)
    _add_switches(form, matrix[switched], thresholds[switched], least[switched], switch, big_m)

    # A literal is x - lower where the row rises with x, and upper - x where it falls.
    rising = value[literal] > 0
    constants = np.where(rising, -form.lower[column[literal]], form.upper[column[literal]])
    wanted = 1.0 - np.bincount(owner[literal], constants, len(groups))
    wanted[~needed | (np.bincount(owner, alone, len(groups)) > 0)] = -np.inf
    parts = (owner[switched], switch, 1.0), (owner[literal], column[literal], 2.0 * rising - 1)
    form.add_rows("one of", wanted, np.full(len(groups), np.inf), *parts)


def _add_switches(
    form: Formulation, matrix: Sparse, thresholds: Array, least: Array, switch: Array, big_m: bool
) -> None:
    usable = big_m & (thresholds - least <= LARGEST)
    lift = np.arange(usable.sum()), switch[usable], (least - thresholds)[usable]
    _add_rows(form, matrix[usable], least[usable], lift)
    count = int((~usable).sum())
    slack = form.add_columns("slack", np.zeros(count), (thresholds - least)[~usable])
    _add_rows(form, matrix[~usable], thresholds[~usable], (np.arange(count), slack, np.ones(count)))
    form.pairs = np.vstack([form.pairs, np.column_stack([slack, switch[~usable]])])


def _add_rows(form: Formulation, matrix: Sparse, lower: Array, *more: tuple[Array, Array, Array]) -> None:
    entries = matrix.tocoo()
    form.add_rows("alternative", lower, np.full(len(lower), np.inf), (entries.row, entries.col, entries.data), *more)


def _stacked(alternatives: list[Alternative], width: int) -> Sparse:
    starts = np.cumsum([0] + [len(alternative.columns) for alternative in alternatives])
    columns = np.concatenate([np.zeros(0, int), *(alternative.columns for alternative in alternatives)])
    values = np.concatenate([np.zeros(0), *(alternative.values for alternative in alternatives)])
    return sparse.csr_array((values, columns, starts), (len(alternatives), width))
