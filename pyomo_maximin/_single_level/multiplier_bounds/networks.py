"""Bounds on the multipliers of a network LP, whose matrix is constant.

A row with several entries is a *node*, and one with a single entry is a *capacity*. A column with entries in two nodes
is an arc between them, and one with an entry in one node is an arc to the root. Once the rows are signed so that each
arc's entries are opposite, a node's multiplier is its *potential*.

The basic arcs of an optimal basis form trees. Each tree has a first node, whose potential is the cost of its arc to the
root, or 0 if its slack is basic. So any potential is that cost plus the cost of a path within the tree. A capacity's
multiplier is the reduced cost of its arc, which is the cost of a cycle. That holds at most two arcs to the root.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import product
from pyomo_maximin._program.networks import find_network
from pyomo_maximin._program.program import Inner, Program

#: The most pairs of an arc and a node for which shortest paths are computed.
_MOST_PATHS = 2_000_000
#: Stands for a length of 0, which SciPy would take for no arc.
_SHORTEST = 1e-300


class _Arcs(NamedTuple):
    """The arcs between nodes. On a basic one, the potential of its head less that of its tail equals its cost."""

    head: Array
    tail: Array
    least_cost: Array
    most_cost: Array
    #: Where that difference is at most the cost, and where it is at least the cost, even if the arc is not basic.
    at_most: Array
    at_least: Array


def network_bounds(program: Program, costs: Bounds) -> Bounds:
    """Bounds on each row's multiplier, given the range of each cost. They are infinite unless the LP is a network."""
    inner, height = program.inner, len(program.inner.row_lower)
    unknown = np.full(height, -np.inf), np.full(height, np.inf)
    if len(inner.varying) or not height:
        return unknown
    nonzero = inner.constant_entries != 0
    row, column = inner.entry_row[nonzero], inner.entry_column[nonzero]
    value = inner.constant_entries[nonzero] / program.row_scale[row]
    if (network := find_network(row, column, value, height)) is None:
        return unknown
    in_node, component = network.shared, network.component
    node, arc, signed_value = row[in_node], column[in_node], (network.sign[row] * value)[in_node]
    capacity, limited_arc = row[~in_node], column[~in_node]

    per_flow = product((costs[0][arc], costs[1][arc]), (1 / signed_value, 1 / signed_value))
    arcs = _arcs_between_nodes(inner, network.twin, node, arc, signed_value, per_flow, limited_arc)
    to_root = np.bincount(arc)[arc] == 1
    cheapest, dearest = np.zeros((2, 2 * height))  # the range of a first node's potential, in each component
    np.minimum.at(cheapest, component[node[to_root]], per_flow[0][to_root])
    np.maximum.at(dearest, component[node[to_root]], per_flow[1][to_root])
    longest = _longest_path(arcs, component)

    rise = fall = longest[component]
    if len(arcs.head) and max(len(arcs.head), height) * height <= _MOST_PATHS:
        rise = np.minimum(rise, _most_rise(arcs, component))
        fall = np.minimum(fall, _most_rise(arcs._replace(head=arcs.tail, tail=arcs.head), component))
    low, high = product((cheapest[component] - fall, dearest[component] + rise), (network.sign, network.sign))

    reduced_cost = np.maximum(-costs[0], costs[1])  # of a column that is in no node
    reduced_cost[arc] = (dearest - cheapest + longest)[component[node]] * np.abs(signed_value)
    high[capacity] = reduced_cost[limited_arc] / np.abs(value[~in_node])
    low[capacity] = -high[capacity]
    return low / program.row_scale, high / program.row_scale


def _arcs_between_nodes(
    inner: Inner, twin: Array, node: Array, column: Array, value: Array, per_flow: Bounds, limited: Array
) -> _Arcs:
    """The arcs, from the nodes' signed entries. Entry ``twin[k]`` is arc k's head, and the next entry is its tail.

    A reduced cost has a known sign if its y lacks a bound, and is not ``limited`` by a capacity.
    """
    column, forward = column[twin], value[twin] > 0
    unlimited = ~np.isin(column, limited)
    no_lower, no_upper = np.isinf(inner.lower[column]), np.isinf(inner.upper[column])
    return _Arcs(
        head=node[twin],
        tail=node[twin + 1],
        least_cost=per_flow[0][twin],
        most_cost=per_flow[1][twin],
        at_most=unlimited & np.where(forward, no_upper, no_lower),
        at_least=unlimited & np.where(forward, no_lower, no_upper),
    )


def _longest_path(arcs: _Arcs, component: Array) -> Array:
    """For each component, a bound on the size of a path's or a cycle's cost: it uses each arc and node at most once."""
    length, labels = np.maximum(-arcs.least_cost, arcs.most_cost), 2 * len(component)
    longest_at_node = np.zeros(len(component))
    np.maximum.at(longest_at_node, np.append(arcs.head, arcs.tail), np.tile(length, 2))
    every_arc = np.bincount(component[arcs.head], length, labels)
    every_node = np.bincount(component, longest_at_node, labels)
    return np.minimum(every_arc, every_node)


def _most_rise(arcs: _Arcs, component: Array) -> Array:
    """How far each node's potential can lie above that of its tree's first node.

    The arcs marked `at_most` and `at_least` limit the rise from u to v to the length of a shortest path, d(u, v). If
    the tree's path to v begins with the arc from its first node f to w, the rise is thus at most

        min(d(f, v),  cost of that arc + d(w, v)).

    The result is the greatest of these, over every arc of v's component in both directions.
    """
    from scipy.sparse.csgraph import dijkstra  # slow to import

    head, tail, least_cost, most_cost, at_most, at_least = arcs
    lengths = np.full((len(component),) * 2, np.inf)
    np.minimum.at(lengths, (tail[at_most], head[at_most]), np.maximum(most_cost[at_most], _SHORTEST))
    np.minimum.at(lengths, (head[at_least], tail[at_least]), np.maximum(-least_cost[at_least], _SHORTEST))
    distance = dijkstra(sparse.csr_matrix(np.where(np.isfinite(lengths), lengths, 0.0)))
    first, second, step = np.append(tail, head), np.append(head, tail), np.append(most_cost, -least_cost)
    with np.errstate(invalid="ignore"):
        rises = np.fmin(distance[first], step[:, None] + distance[second])
    return np.where(component[first][:, None] == component, rises, 0.0).max(axis=0, initial=0.0)
