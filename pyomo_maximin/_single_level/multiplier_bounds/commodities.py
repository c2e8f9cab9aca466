"""Bounds on the multipliers of capacities that several commodities share, as in multicommodity flow.

The conditions:
1. the matrix is constant, and x enters only *capacities*: rows that y >= 0 can only use up, and that y = 0 meets;
2. the other rows form networks;
3. some flow meets those rows and uses no capacity, as leaving all demand unmet does.

Any other flow differs from that idle one by cycles, and cancelling one frees capacity and takes none. So an excess can
be removed at the price of the dearest cycle. That is an exact penalty, so some optimal multipliers lie within it.
"""

import numpy as np

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.networks import Network, find_network
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._run.clock import Clock


def commodity_bounds(program: Program, costs: Bounds, shifts: Bounds, clock: Clock) -> Bounds:
    """Bounds on the multipliers of the capacities. The others are infinite, and so are all if a condition fails."""
    inner, height = program.inner, len(program.inner.row_lower)
    unknown = np.full(height, -np.inf), np.full(height, np.inf)
    nonzero = inner.constant_entries != 0
    row, column, value = inner.entry_row[nonzero], inner.entry_column[nonzero], inner.constant_entries[nonzero]
    capacity = _capacities(inner, row, column, value, shifts)
    if len(inner.varying) or (inner.entered & ~capacity).any():
        return unknown
    in_capacity = capacity[row]
    limited = np.bincount(column[in_capacity], minlength=len(inner.lower)) > 0
    arcs = row[~in_capacity], column[~in_capacity], (value / program.row_scale[row])[~in_capacity]
    if (network := find_network(*arcs, height)) is None or not _can_idle(inner, capacity, limited, clock):
        return unknown

    # What it costs to cancel a unit of each y by itself. One that takes capacity can only fall.
    own_price = np.maximum(-costs[0], np.where(limited, 0.0, costs[1]))
    price = _cycle_prices(network, *arcs, own_price)
    size = np.where(capacity, 0.0, np.inf)
    np.maximum.at(size, row[in_capacity], price[column[in_capacity]] / np.abs(value[in_capacity]))
    return -size, size


def _capacities(inner: Inner, row: Array, column: Array, value: Array, shifts: Bounds) -> Array:
    """Which rows nonnegative y can only use up, and y = 0 meets at every x."""
    height, nonnegative = len(inner.row_lower), inner.lower[column] == 0
    rises, falls = (np.bincount(row, ~(nonnegative & (sign * value > 0)), height) == 0 for sign in (1, -1))
    upper_limit = rises & np.isinf(inner.row_lower) & (shifts[1] <= inner.row_upper)
    lower_limit = falls & np.isinf(inner.row_upper) & (shifts[0] >= inner.row_lower)
    return upper_limit | lower_limit


def _can_idle(inner: Inner, capacity: Array, limited: Array, clock: Clock) -> bool:
    """Whether some y meets the other rows while its ``limited`` columns, which take capacity, are 0."""
    bounds = inner.lower, np.where(limited, 0.0, inner.upper)
    sides = np.where(capacity, -np.inf, inner.row_lower), np.where(capacity, np.inf, inner.row_upper)
    lp = Highs(clock)
    lp.load(np.zeros(len(limited)), bounds, inner.matrix(np.eye(1, len(inner.offset))[0]), sides)
    return lp.solve().state is State.OPTIMAL


def _cycle_prices(network: Network, row: Array, column: Array, value: Array, own_price: Array) -> Array:
    """The most that it costs to cancel a unit of each y, together with the rest of a cycle through it.

    A cycle uses each arc of its component at most once, and at most two of the arcs to the root, which have one entry.
    """
    row, column, size = row[network.shared], column[network.shared], np.abs(value[network.shared])
    per_flow, component, labels = own_price[column] / size, network.component[row], 2 * len(network.component)
    to_root = np.bincount(column)[column] == 1
    dearest_to_root = np.zeros(labels)
    np.maximum.at(dearest_to_root, component[to_root], per_flow[to_root])
    cycle = np.bincount(component[network.twin], per_flow[network.twin], labels) + 2 * dearest_to_root
    price = own_price.copy()
    price[column] = cycle[component] * size
    return price
