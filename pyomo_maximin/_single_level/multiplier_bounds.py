"""Bounds that some optimal multipliers meet, at every x where the inner LP has an optimum."""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.program import Inner, Program

_PASSES = 10


def assumed_bounds(program: Program, dual_bound: float) -> Array:
    """The user's bound in the Program's units, on the rows that x enters. The others need none."""
    inner = program.inner
    entered = np.diff(inner.shift.indptr) > 0
    entered[inner.entry_row[inner.varying]] = True
    return np.where(entered, dual_bound * np.abs(program.row_weight) / program.row_scale, np.inf)


def multiplier_bounds(program: Program, ranges: Bounds, dual_bound: float | None = None) -> Bounds:
    """The least and greatest multiplier of each row, given the range of each term. Either may be infinite."""
    inner = program.inner
    costs, entries = image(inner.cost, ranges), image(inner.entries, ranges)
    # Each of these holds for some optimal multipliers, but perhaps not for the same ones.
    if dual_bound is None:
        low, high = _network_bounds(program, costs)
    else:
        low, high = -assumed_bounds(program, dual_bound), assumed_bounds(program, dual_bound)
    low, high = np.where(np.isfinite(inner.row_upper), low, 0.0), np.where(np.isfinite(inner.row_lower), high, 0.0)
    for _ in range(_PASSES):
        least, most = _breakpoint_bounds(inner, costs, entries, (low, high))
        if not ((least > low).any() or (most < high).any()):
            break
        low, high = np.maximum(low, least), np.minimum(high, most)
    return low, high


def _breakpoint_bounds(inner: Inner, costs: Bounds, entries: Bounds, duals: Bounds) -> Bounds:
    """With the other multipliers held still, column j's reduced cost r - a * dual changes sign at r / a.

    Beyond a row's last such point, its multiplier can move toward 0 and stay optimal. And it cannot
    pass a point at which the reduced cost would take the sign of a bound that y[j] does not have.
    """
    row, column, height = inner.entry_row, inner.entry_column, len(inner.row_lower)
    least, most = product(entries, (duals[0][row], duals[1][row]))
    rest = costs[0][column] - _others(most, column, np.inf), costs[1][column] - _others(least, column, -np.inf)
    positive, negative = entries[0] > 0, entries[1] < 0
    signed = positive | negative
    with np.errstate(divide="ignore"):
        first, last = product(rest, (1 / entries[1], 1 / entries[0]))
    first, last = np.where(signed, first, -np.inf), np.where(signed, last, np.inf)
    low, high = np.zeros((2, height))
    np.minimum.at(low, row, first)
    np.maximum.at(high, row, last)
    no_lower, no_upper = np.isinf(inner.lower)[column], np.isinf(inner.upper)[column]
    floors, caps = np.where(positive, no_lower, no_upper), np.where(positive, no_upper, no_lower)
    np.maximum.at(low, row[floors], np.minimum(first[floors], 0))
    np.minimum.at(high, row[caps], np.maximum(last[caps], 0))
    return low, high


def _network_bounds(program: Program, costs: Bounds) -> Bounds:
    """In a network, a basic multiplier is the cost of a path to the root, or for a capacity that of a cycle.

    Rows of one entry are the capacities. The others must have at most two entries in each column, of
    equal size, and of opposite signs once some rows are negated (Heller and Tompkins, 1956). A column
    with one such entry is an arc to the root: a path holds one of those, and a cycle two.
    """
    from scipy.sparse.csgraph import connected_components

    inner, height = program.inner, len(program.inner.row_lower)
    unknown = np.full(height, -np.inf), np.full(height, np.inf)
    if len(inner.varying) or not height:
        return unknown
    row, column = inner.entry_row, inner.entry_column
    value = inner.entries @ np.eye(1, program.terms.size)[0] / program.row_scale[row]
    row, column, value = row[value != 0], column[value != 0], value[value != 0]
    shared = np.bincount(row, minlength=height)[row] > 1
    i, j, a = row[shared], column[shared], value[shared]
    twin = np.flatnonzero(j[1:] == j[:-1])
    if (j[2:] == j[:-2]).any() or (np.abs(a[twin]) != np.abs(a[twin + 1])).any():
        return unknown

    # Node i stands for row i, and node height + i for its negative. No row may be tied to both.
    tail, head = i[twin], i[twin + 1] + height * (a[twin] == a[twin + 1])
    ends = np.append(tail, tail + height), np.append(head, (head + height) % (2 * height))
    graph = sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(2 * height, 2 * height))
    labels = connected_components(graph, directed=False)[1].reshape(2, height)
    if (labels[0] == labels[1]).any():
        return unknown
    network, sign = labels.min(axis=0), np.where(labels[0] < labels[1], 1.0, -1.0)

    per_unit = product((costs[0][j], costs[1][j]), (sign[i] / a, sign[i] / a))
    between = np.bincount(network[i[twin]], np.maximum(-per_unit[0], per_unit[1])[twin], 2 * height)
    rooted = np.bincount(j)[j] == 1
    cheapest, dearest = np.zeros((2, 2 * height))
    np.minimum.at(cheapest, network[i[rooted]], per_unit[0][rooted])
    np.maximum.at(dearest, network[i[rooted]], per_unit[1][rooted])
    low, high = product(((cheapest - between)[network], (dearest + between)[network]), (sign, sign))

    cycles = np.maximum(-costs[0], costs[1])
    cycles[j] = (dearest - cheapest + between)[network[i]] * np.abs(a)
    capacities, size = row[~shared], cycles[column[~shared]] / np.abs(value[~shared])
    low[capacities], high[capacities] = -size, size
    return low / program.row_scale, high / program.row_scale


def _others(values: Array, group: Array, infinity: float) -> Array:
    """For each value, the sum of the others in its group."""
    huge = ~(np.abs(values) < 1e150)
    sums = np.zeros(len(values))
    for sign in 1.0, -1.0:
        part = np.where(huge, 0.0, np.maximum(sign * values, 0.0))
        rest = np.bincount(group, part)[group] - part
        lost = part > 1e3 * rest  # a value that dwarfs the others has taken their digits with it
        sums += sign * np.where(lost, np.bincount(group, part * ~lost)[group], rest)
    return np.where(np.bincount(group, huge)[group] > huge, infinity, sums)
