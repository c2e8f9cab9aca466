"""Recognise a network in the inner matrix, and an inner problem whose LP relaxation has whole vertices."""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array, scaled
from pyomo_maximin._program.graphs import components
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import ROUNDING


class Network(NamedTuple):
    """A matrix's entries as the arcs of a network."""

    #: Which entries lie in rows of several, the nodes. The other rows are capacities.
    shared: Array
    #: Among those entries, the first of each column that has two.
    twin: Array
    #: For each row, a label of its component, and the sign that makes each arc's two entries opposite.
    component: Array
    sign: Array


def find_network(row: Array, column: Array, value: Array, height: int) -> Network | None:
    """The network in nonzero entries that are sorted by column, or None.

    The nodes must have at most two entries in each column, of equal size, and of opposite signs once some rows are
    negated (Heller and Tompkins, 1956).
    """
    shared = np.bincount(row, minlength=height)[row] > 1
    i, j, a = row[shared], column[shared], value[shared]
    twin = np.flatnonzero(j[1:] == j[:-1])
    if (j[2:] == j[:-2]).any() or (np.abs(a[twin]) != np.abs(a[twin + 1])).any():
        return None
    # Node i stands for row i, and node height + i for its negative. No row may be tied to both.
    # Opposite entries tie two rows together, and equal ones tie each to the other's negative.
    tail, head = i[twin], i[twin + 1] + height * (a[twin] == a[twin + 1])
    ends = np.append(tail, tail + height), np.append(head, (head + height) % max(2 * height, 1))
    labels = components(*ends, 2 * height)[1].reshape(2, height)
    if (labels[0] == labels[1]).any():
        return None
    return Network(shared, twin, component=labels.min(axis=0), sign=np.where(labels[0] < labels[1], 1.0, -1.0))


def has_whole_vertices(program: Program) -> bool:
    """Whether, at every x, the vertices of the inner rows and bounds are whole in the user's units.

    They are if the matrix is totally unimodular and the sides and bounds are whole (Hoffman and Kruskal, 1956). So only
    integer x may enter the sides, linearly and with whole coefficients.
    """
    inner, n = program.inner, program.terms.n
    if (inner.shift.indices > n).any() or not program.outer.integer[inner.shift.indices - 1].all():
        return False
    if (unit := unimodular_units(program)) is None:
        return False
    used = np.isfinite(unit)
    sides = inner.row_lower[used] / unit[used], inner.row_upper[used] / unit[used]
    bounds = inner.lower * program.column_scale, inner.upper * program.column_scale
    numbers = np.concatenate([*sides, scaled(inner.shift, 1 / unit).data, *bounds])
    finite = numbers[np.isfinite(numbers)]
    return bool((np.abs(finite - np.round(finite)) <= ROUNDING).all())


def unimodular_units(program: Program) -> Array | None:
    """The size of each row's entries on the user's y, if dividing by it leaves a totally unimodular matrix.

    That is recognised where the matrix or its transpose is a network's. An empty row's size is infinite.
    """
    inner = program.inner
    if len(inner.varying):
        return None
    height, width, nonzero = len(inner.row_lower), len(inner.lower), inner.constant_entries != 0
    row, column = inner.entry_row[nonzero], inner.entry_column[nonzero]
    value = inner.constant_entries[nonzero] / program.column_scale[column]
    unit = np.full(height, np.inf)
    unit[row] = np.abs(value)
    if (np.abs(np.abs(value) / unit[row] - 1) > ROUNDING).any():
        return None
    signs, by_row = np.sign(value), np.argsort(row, kind="stable")
    if find_network(row, column, signs, height) or find_network(column[by_row], row[by_row], signs[by_row], width):
        return unit
    return None
