"""Bounds on the multipliers of capacities that several commodities share, as in multicommodity flow.

Take a flow that uses no shared capacity, such as leaving all demand unmet. Any other flow differs from it by cycles,
and cancelling one frees capacity and takes none. So an excess can be removed at the price of the dearest cycle. That
price is an exact penalty, and some optimal multipliers lie within it.
"""

import numpy as np

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.networks import find_network
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._run.clock import Clock


def commodity_bounds(program: Program, costs: Bounds, shifts: Bounds, clock: Clock) -> Bounds:
    """Infinite, unless x enters only shared capacities and the other rows form networks."""
    inner, height, width = program.inner, len(program.inner.row_lower), len(program.inner.lower)
    unknown = np.full(height, -np.inf), np.full(height, np.inf)
    value = inner.entries @ np.eye(1, program.terms.size)[0]
    row, column, value = inner.entry_row[value != 0], inner.entry_column[value != 0], value[value != 0]
    capacity = _capacities(inner, row, column, value, shifts)
    if len(inner.varying) or (inner.entered & ~capacity).any():
        return unknown
    takes = capacity[row]
    limited = np.bincount(column[takes], minlength=width) > 0
    i, j, a = row[~takes], column[~takes], (value / program.row_scale[row])[~takes]
    if (network := find_network(i, j, a, height)) is None or not _can_idle(program, capacity, limited, clock):
        return unknown
    i, j, a = i[network.shared], j[network.shared], a[network.shared]

    # What it costs to cancel a unit of each y. One that takes capacity can only fall.
    price = np.maximum(-costs[0], np.where(limited, 0.0, costs[1]))
    per_flow, component, twin = price[j] / np.abs(a), network.component[i], network.twin
    # A cycle uses each arc once, and at most two of the arcs to the root.
    rooted, dearest = np.bincount(j)[j] == 1, np.zeros(2 * height)
    np.maximum.at(dearest, component[rooted], per_flow[rooted])
    cycle = np.bincount(component[twin], per_flow[twin], 2 * height) + 2 * dearest
    price[j] = cycle[component] * np.abs(a)
    size = np.where(capacity, 0.0, np.inf)
    np.maximum.at(size, row[takes], price[column[takes]] / np.abs(value[takes]))
    return -size, size


def _capacities(inner: Inner, row: Array, column: Array, value: Array, shifts: Bounds) -> Array:
    """The rows that nonnegative y can only use up, and that y = 0 meets at every x."""
    height = len(inner.row_lower)
    signed = inner.lower[column] == 0
    rises, falls = (np.bincount(row, ~(signed & (sign * value > 0)), height) == 0 for sign in (1, -1))
    return (rises & np.isinf(inner.row_lower) & (shifts[1] <= inner.row_upper)) | (
        falls & np.isinf(inner.row_upper) & (shifts[0] >= inner.row_lower)
    )


def _can_idle(program: Program, capacity: Array, limited: Array, clock: Clock) -> bool:
    """Whether some y meets the other rows and takes no capacity."""
    inner, lp = program.inner, Highs(clock)
    lp.load(
        np.zeros(len(limited)),
        (inner.lower, np.where(limited, 0.0, inner.upper)),
        inner.matrix(np.eye(1, program.terms.size)[0]),
        (np.where(capacity, -np.inf, inner.row_lower), np.where(capacity, np.inf, inner.row_upper)),
    )
    return lp.solve().state is State.OPTIMAL
