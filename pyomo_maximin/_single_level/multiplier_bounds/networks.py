"""Bounds on the multipliers of a network LP."""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import product
from pyomo_maximin._program.networks import find_network
from pyomo_maximin._program.program import Program

#: The most pairs of an arc and a node for which shortest paths are computed.
_MOST_PATHS = 2_000_000


def network_bounds(program: Program, costs: Bounds) -> Bounds:
    """In a network, a basic multiplier is the cost of a path to the root, or for a capacity that of a cycle.

    A column with one entry outside its capacities is an arc to the root: a path holds one of those, and a cycle two.
    """
    inner, height = program.inner, len(program.inner.row_lower)
    unknown = np.full(height, -np.inf), np.full(height, np.inf)
    if len(inner.varying) or not height:
        return unknown
    row, column = inner.entry_row, inner.entry_column
    value = inner.entries @ np.eye(1, program.terms.size)[0] / program.row_scale[row]
    row, column, value = row[value != 0], column[value != 0], value[value != 0]
    if (found := find_network(row, column, value, height)) is None:
        return unknown
    shared, twin, network, sign = found
    i, j, a = row[shared], column[shared], value[shared]

    per_unit = product((costs[0][j], costs[1][j]), (sign[i] / a, sign[i] / a))
    # A path or a cycle uses each arc once, and enters each node once.
    lengths, longest = np.maximum(-per_unit[0], per_unit[1])[twin], np.zeros(height)
    np.maximum.at(longest, np.append(i[twin], i[twin + 1]), np.tile(lengths, 2))
    between = np.minimum(np.bincount(network[i[twin]], lengths, 2 * height), np.bincount(network, longest, 2 * height))
    rooted = np.bincount(j)[j] == 1
    cheapest, dearest = np.zeros((2, 2 * height))
    np.minimum.at(cheapest, network[i[rooted]], per_unit[0][rooted])
    np.maximum.at(dearest, network[i[rooted]], per_unit[1][rooted])
    fall, rise = between[network], between[network]
    if len(twin) and max(len(twin), height) * height <= _MOST_PATHS:
        hard = ~np.isin(j[twin], column[~shared])
        forward, no_upper, no_lower = (
            (sign[i] * a > 0)[twin],
            np.isinf(inner.upper)[j[twin]],
            np.isinf(inner.lower)[j[twin]],
        )
        limits = hard & np.where(forward, no_upper, no_lower), hard & np.where(forward, no_lower, no_upper)
        arcs = i[twin], i[twin + 1], per_unit[0][twin], per_unit[1][twin]
        rise = np.minimum(rise, _climb(*arcs, limits, network))
        fall = np.minimum(fall, _climb(arcs[1], arcs[0], arcs[2], arcs[3], limits, network))
    low, high = product((cheapest[network] - fall, dearest[network] + rise), (sign, sign))

    cycles = np.maximum(-costs[0], costs[1])
    cycles[j] = (dearest - cheapest + between)[network[i]] * np.abs(a)
    capacities, size = row[~shared], cycles[column[~shared]] / np.abs(value[~shared])
    low[capacities], high[capacities] = -size, size
    return low / program.row_scale, high / program.row_scale


def _climb(head: Array, tail: Array, least: Array, most: Array, limits: tuple[Array, Array], network: Array) -> Array:
    """How far each node's potential can lie above its root's.

    On a basic arc, head minus tail is between ``least`` and ``most``. On any other it is still at most, or at least,
    its cost where the ``limits`` say so. So a potential is within a shortest path of its root's, and also of the
    other end of the root's first basic arc.
    """
    from scipy.sparse.csgraph import dijkstra

    lengths = np.full((len(network),) * 2, np.inf)
    np.minimum.at(lengths, (tail[limits[0]], head[limits[0]]), np.maximum(most[limits[0]], 1e-300))
    np.minimum.at(lengths, (head[limits[1]], tail[limits[1]]), np.maximum(-least[limits[1]], 1e-300))
    paths = dijkstra(sparse.csr_matrix(np.where(np.isfinite(lengths), lengths, 0.0)))
    root, other, step = np.append(tail, head), np.append(head, tail), np.append(most, -least)
    with np.errstate(invalid="ignore"):
        climbs = np.fmin(paths[root], step[:, None] + paths[other])
    return np.where(network[root][:, None] == network, climbs, 0.0).max(axis=0, initial=0.0)
