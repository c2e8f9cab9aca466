"""Write disjunctions into a form: groups of rows, of which at least one in each group must hold."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Entries, Formulation
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.tolerances import FEASIBLE, LARGEST


class Alternative(NamedTuple):
    """``values @ columns >= threshold``."""

    columns: Array
    values: Array
    threshold: float


def add_alternatives(form: Formulation, groups: list[list[Alternative]], *, big_m: bool = True) -> None:
    """Require one alternative of each group. A group in which none can hold makes the form infeasible.

    By the form's bounds, a group is dropped if one of its alternatives always holds, and an alternative if it never
    does. One that is then alone is a plain row. Any other has an indicator, and each group's indicators add up to at
    least 1. An alternative on a single two-valued column is a *literal*, which is its own indicator. The rest get a
    binary switch.
    """
    count, flat = len(groups), [alternative for group in groups for alternative in group]
    group_of = np.repeat(np.arange(count), [len(group) for group in groups])
    matrix, thresholds = _stacked(flat, len(form.lower)), np.array([alternative.threshold for alternative in flat])
    least, most = image(matrix, (form.lower, form.upper))
    needed = np.bincount(group_of, least >= thresholds, count) == 0
    possible = needed[group_of] & (most >= thresholds - FEASIBLE * (1 + np.abs(thresholds)))
    has_one = np.bincount(group_of, possible, count) == 1
    alone = possible & has_one[group_of]
    _add_rows(form, matrix[alone], thresholds[alone])

    first = np.minimum(matrix.indptr[:-1], matrix.nnz - 1)
    column, value = matrix.indices[first], matrix.data[first]
    two_valued = (np.diff(matrix.indptr) == 1) & (form.integer & (form.upper - form.lower == 1))[column]
    literal, switched = possible & ~alone & two_valued, possible & ~alone & ~two_valued
    switches = _add_switched(form, matrix[switched], thresholds[switched], least[switched], big_m=big_m)

    # A literal's indicator is x - lower where its row rises with x, and upper - x where it falls.
    x, rising = column[literal], value[literal] > 0
    constants = np.bincount(group_of[literal], np.where(rising, -form.lower[x], form.upper[x]), count)
    wanted = np.where(needed & ~has_one, 1.0 - constants, -np.inf)
    indicators = (group_of[switched], switches, 1.0), (group_of[literal], x, np.where(rising, 1.0, -1.0))
    form.add_rows("one of", wanted, np.full(count, np.inf), *indicators)


def _add_switched(form: Formulation, matrix: Sparse, thresholds: Array, least: Array, *, big_m: bool) -> Array:
    """Add rows that must hold only where their binaries z are 1, and return those. With M = threshold - least, each is

    row - M z >= least                                         where ``big_m`` allows it and M is of a usable size,
    row + slack >= threshold,  with the pair (slack, z)        elsewhere.
    """
    switches = form.add_columns("switch", np.zeros(len(least)), np.ones(len(least)), integer=True)
    m = thresholds - least
    usable = big_m & (m <= LARGEST)
    _add_rows(form, matrix[usable], least[usable], (np.arange(usable.sum()), switches[usable], -m[usable]))
    slacks = form.add_columns("slack", np.zeros((~usable).sum()), m[~usable])
    _add_rows(form, matrix[~usable], thresholds[~usable], (np.arange(len(slacks)), slacks, 1.0))
    form.pairs = np.vstack([form.pairs, np.column_stack([slacks, switches[~usable]])])
    return switches


def _add_rows(form: Formulation, matrix: Sparse, lower: Array, *more: Entries) -> None:
    entries = matrix.tocoo()
    form.add_rows("alternative", lower, np.full(len(lower), np.inf), (entries.row, entries.col, entries.data), *more)


def _stacked(alternatives: list[Alternative], width: int) -> Sparse:
    starts = np.cumsum([0] + [len(alternative.columns) for alternative in alternatives])
    columns = np.concatenate([np.zeros(0, int), *(alternative.columns for alternative in alternatives)])
    values = np.concatenate([np.zeros(0), *(alternative.values for alternative in alternatives)])
    return sparse.csr_array((values, columns, starts), (len(alternatives), width))
