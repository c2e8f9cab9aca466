"""Interval arithmetic: the range of every term, and of every datum, over a box of x."""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds, Sparse, entry_rows
from pyomo_maximin._program.functions import FUNCTIONS
from pyomo_maximin._program.terms import Terms

#: The arguments at which a function has a value, where those are not all numbers.
_DOMAINS = {
    "log": (0.0, np.inf),
    "log10": (0.0, np.inf),
    "asin": (-1.0, 1.0),
    "acos": (-1.0, 1.0),
    "atanh": (-1.0, 1.0),
    "acosh": (1.0, np.inf),
}


class Ranges(NamedTuple):
    """Bounds on t, and on each term's arguments u and v. Each pair of arrays is indexed as t is."""

    values: Bounds
    first: Bounds
    second: Bounds


def term_ranges(terms: Terms, lower: Array, upper: Array) -> Ranges:
    """Bound the terms over the points of a box at which they are defined."""
    t, first, second = np.zeros((3, 2, terms.size))
    t[:, : terms.n + 1] = np.append(1.0, lower), np.append(1.0, upper)
    with np.errstate(all="ignore"):
        for level in terms.levels:
            span = slice(level.start, level.stop)
            first[:, span], second[:, span] = (image(side, (t[0], t[1])) for side in (level.first, level.second))
            for operation, part in level.operations:
                u, v = (tuple(argument[:, span][:, part]) for argument in (first, second))
                if operation == "product":
                    low, high = product(u, v)
                elif operation == "power":
                    low, high = _power(u, level.exponents[part])
                elif operation == "variable_power":
                    low, high = _variable_power(u, v)
                else:
                    low, high = _function(operation, u)
                low, high = np.where(low < np.inf, low, -np.inf), np.where(high > -np.inf, high, np.inf)  # NaN too
                t[:, span][:, part] = low, high
    return Ranges(*((pair[0], pair[1]) for pair in (t, first, second)))


def image(matrix: Sparse, ranges: Bounds) -> Bounds:
    """Bound ``matrix @ t`` for a CSR matrix, given bounds on t."""
    height, rows, data = matrix.shape[0], entry_rows(matrix), matrix.data
    least, most = product((data, data), (ranges[0][matrix.indices], ranges[1][matrix.indices]))
    return 1.0 * np.bincount(rows, least, height), 1.0 * np.bincount(rows, most, height)


def product(left: Bounds, right: Bounds) -> Bounds:
    """Bound the product of two intervals."""
    with np.errstate(invalid="ignore", over="ignore"):
        corners = np.array([a * b for a in left for b in right], float)
    corners[np.isnan(corners)] = 0.0  # 0 times infinity
    return corners.min(axis=0), corners.max(axis=0)


def _power(u: Bounds, exponent: Array) -> Bounds:
    """A power is monotone on each side of 0, so its ends and its limits at 0 bound it."""
    low = np.where(exponent == np.round(exponent), u[0], np.maximum(u[0], 0.0))
    high = u[1]
    from_below, from_above = np.where(high >= 0, -0.0, high), np.where(low <= 0, 0.0, low)
    # The ends of the negative part, of the positive part, and of the range [0, 0]. Those that do not exist are NaN.
    ends = [np.where(low < 0, end, np.nan) for end in (low, from_below)]
    ends += [np.where(high > 0, end, np.nan) for end in (from_above, high)]
    ends.append(np.where((low == 0) & (high == 0), 0.0, np.nan))
    values = np.array(ends) ** exponent
    return np.fmin.reduce(values), np.fmax.reduce(values)


def _variable_power(u: Bounds, v: Bounds) -> Bounds:
    """|u|**v is monotone in each argument. A negative base may give it either sign."""
    sizes = np.abs(np.clip(0.0, *u)), np.maximum(-u[0], u[1]) + 0.0
    corners = np.array([size**power for size in sizes for power in v])
    high = corners.max(axis=0)
    return np.where(u[0] < 0, -high, corners.min(axis=0)), high


def _function(name: str, u: Bounds) -> Bounds:
    """A function is monotone, and so bounded by its ends, unless the range holds a peak, a trough or a pole."""
    function = FUNCTIONS[name][0]
    low, high = (np.clip(end, *_DOMAINS.get(name, (-np.inf, np.inf))) for end in u)
    ends = np.array([function(low), function(high)])
    least, most = ends.min(axis=0), ends.max(axis=0)

    def holds(point: float, period: float) -> Array:
        """Whether the range holds ``point`` plus some whole number of periods."""
        # The margin covers the rounding of pi, which grows with the argument.
        margin = 1e-15 * (1 + np.maximum(-low, high))
        return ~(np.ceil((low - point) / period - margin) > (high - point) / period + margin)

    if name in ("sin", "cos"):
        peak = np.pi / 2 if name == "sin" else 0.0
        return np.where(holds(peak + np.pi, 2 * np.pi), -1.0, least), np.where(holds(peak, 2 * np.pi), 1.0, most)
    if name == "tan":
        pole = holds(np.pi / 2, np.pi)
        return np.where(pole, -np.inf, least), np.where(pole, np.inf, most)
    if name == "cosh":
        return np.cosh(np.clip(0.0, low, high)), most
    return least, most
