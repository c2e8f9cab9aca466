"""Choose how to split a node: on an integer, or on one of the known sets that hold its solution."""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._proofs.free_sets.pools import Pool

#: A child that has lost a share p of the gap is expected to hold (1 - p + _LEAST) ** _POWER of the node's work.
_POWER, _LEAST = 4.0, 0.02


class Split(NamedTuple):
    """Child i has s[keys[i]] >= thresholds[i], and misses the thresholds before it."""

    keys: Array
    thresholds: Array
    #: How far each child moves its key, and the least that this loses.
    distances: Array
    penalties: Array


class Options(NamedTuple):
    """Splits of one kind, one in each row: the sets of a pool with their places in it, or else the integers."""

    keys: Array
    thresholds: Array
    pool: Pool | None = None
    places: Array | None = None


class Chooser:
    """Takes the split whose children are expected to hold the least work, by penalties and by pseudocosts."""

    def __init__(self, size: int) -> None:
        self._losses, self._distances, self._pseudocosts = np.zeros((3, 2 * size))

    def learn(self, key: int, distance: float, loss: float) -> None:
        """Note what it lost to move a key."""
        self._losses[key] += max(loss, 0.0)
        self._distances[key] += distance
        self._pseudocosts[key] = self._losses[key] / self._distances[key]

    def choose(self, options: list[tuple[Options, Array]], s: Array, rates: Array, gap: float) -> Split:
        """The best of the splits, each given with which of its children can matter. The likeliest child is first."""
        slopes, best = np.maximum(1 / rates, self._pseudocosts) / gap, None
        for option, alive in options:
            distances = np.where(alive, option.thresholds - s[option.keys], 0.0)
            work = alive * (_LEAST + np.maximum(1 - distances * slopes[option.keys], 0.0)) ** _POWER
            totals = work.sum(axis=1)
            i = int(totals.argmin())
            if best is None or totals[i] < best[0]:
                best = totals[i], option, i, work[i], distances[i]
        assert best is not None
        _, option, i, work, distances = best
        if option.pool is not None and option.places is not None:
            option.pool.use(option.places[i])
        kept = (-work).argsort(kind="stable")[: np.count_nonzero(work)]
        keys = option.keys[kept] if option.pool else option.keys[i, kept]
        return Split(keys, option.thresholds[i, kept], distances[kept], distances[kept] / rates[keys])
