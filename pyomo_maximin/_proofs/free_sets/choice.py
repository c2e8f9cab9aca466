"""Choose how to split a node: on an integer, or on one of the known sets that hold its solution."""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._proofs.free_sets.pools import Pool

#: A child that has lost a share p of the gap is expected to hold (1 - p + _LEAST) ** _POWER of the node's work.
_POWER, _LEAST = 4.0, 0.02


class Split(NamedTuple):
    """A disjunction. Child i has s[keys[i]] >= thresholds[i], and misses the thresholds before it."""

    keys: Array
    thresholds: Array
    #: How far each child moves its key, and the least that this loses.
    distances: Array
    penalties: Array


class Candidates(NamedTuple):
    """Disjunctions of one kind, with the thresholds of one in each row.

    They are the sets at some ``places`` of a pool, which share its keys, or else integers, each with a row of two keys.
    """

    keys: Array
    thresholds: Array
    pool: Pool | None = None
    places: Array | None = None

    def keys_at(self, rows: Array | int, children: Array) -> Array:
        """The keys of these children of the disjunctions in these rows."""
        return self.keys[children] if self.pool else self.keys[rows, children]


class Chooser:
    """Takes the split whose children are expected to hold the least work, by penalties and by pseudocosts."""

    def __init__(self, size: int) -> None:
        #: For each key, the total of the losses and of the moves so far, and their ratio.
        self._losses, self._distances, self._pseudocosts = np.zeros((3, 2 * size))

    def learn(self, key: int, distance: float, loss: float) -> None:
        """Note what the objective lost when a key was moved."""
        self._losses[key] += max(loss, 0.0)
        self._distances[key] += distance
        self._pseudocosts[key] = self._losses[key] / self._distances[key]

    def choose(self, options: list[tuple[Candidates, Array]], s: Array, rates: Array, gap: float) -> Split:
        """The best disjunction, with its likeliest child first and without the children that cannot matter.

        Each option comes with a mask of the children that can.
        """
        lost_per_unit, best = np.maximum(1 / rates, self._pseudocosts) / gap, None
        for candidates, alive in options:
            distances = np.where(alive, candidates.thresholds - s[candidates.keys], 0.0)
            work = alive * (_LEAST + np.maximum(1 - distances * lost_per_unit[candidates.keys], 0.0)) ** _POWER
            totals = work.sum(axis=1)
            row = int(totals.argmin())
            if best is None or totals[row] < best[0]:
                best = totals[row], candidates, row, work[row], distances[row]
        assert best is not None
        _, candidates, row, work, distances = best
        if candidates.pool is not None and candidates.places is not None:
            candidates.pool.use(candidates.places[row])
        children = (-work).argsort(kind="stable")[: np.count_nonzero(work)]
        keys, distances = candidates.keys_at(row, children), distances[children]
        return Split(keys, candidates.thresholds[row, children], distances, penalties=distances / rates[keys])
