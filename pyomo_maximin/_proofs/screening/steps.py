"""The steps from an analytic centre, each solved when it is first needed and kept while there is room.

The step dz for an input (p, r) solves the Newton system at the centre,

    [ H  E' ] [ dz ]   [ p ]
    [ E  0  ] [ mu ] = [ r ].

An output is the value of a change, or a bounded variable, scaled so that its bounds are -1 and 1. The inputs are, in
order: a push p along each output, a unit residual r in each change's row, and the residual of each term's pure shift.
One more input stands for the centre itself. Only the outputs of a step are kept, so memory is bounded on any LP.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.screening.centre import Centre
from pyomo_maximin._proofs.screening.rows import ParametricRows
from pyomo_maximin._run.clock import Clock

#: The most entries in the kept steps, about 500 MB, and the fewest steps that are kept whatever their size.
_STORED, _FEWEST = 64_000_000, 200
#: A solve or a check handles about so many entries at a time, so that they stay in the cache.
_BLOCK = 100_000
#: A bound that is missing is put this many times further away than the one opposite.
_FAR = 1e3
#: The bounded variables are checked in groups of this size, if that makes at least so many groups.
_GROUP, _FEWEST_GROUPS = 16, 12
#: Where more than this share of the groups is in doubt, it is faster to check every variable.
_DOUBTFUL = 0.3
_EPSILON = np.finfo(float).eps


class Steps:
    """The steps around one centre of {z: matrix @ z = 0}, in which only the ``free`` variables move within ``bounds``.

    A row's error counts with its weight. Each array of steps is indexed by slot: see `fetch`.
    """

    def __init__(
        self,
        rows: ParametricRows,
        matrix: Sparse,
        z: Array,
        free: Array,
        bounds: Bounds,
        centre: Centre,
        weights: Array,
        clock: Clock,
    ) -> None:
        self._solve, self._clock, self._weights, self._row = centre.solve, clock, weights, rows.row
        self._moving, count = matrix[:, free].tocsr(), len(rows.row)
        changes = sparse.hstack([rows.entries, sparse.csr_array((count, len(weights)))], format="csr")[:, free]
        bounded, at_centre, half = _unit_box(centre.z, bounds)
        self._outputs, self._groups = sparse.vstack([changes, bounded], format="csr"), np.arange(0, len(half), _GROUP)
        #: The cost's place among the bounded variables: the last.
        self.cost = bounded.nnz - 1
        #: Where a held bound is aimed, a little inside.
        self.inside = 1 - np.minimum(FEASIBLE / half, 0.5)
        self._per_room = 1 / np.maximum(1 - np.abs(at_centre), 1e-300)
        self._inputs = self._right_hand_sides(rows)
        #: The first input of each kind.
        self.first_bound, self.first_residual = count, count + len(half)
        self.first_shift, self.centre = self.first_residual + count, self._inputs.shape[1]
        self._allocate(count, len(half))
        self.on_changes[0] = rows.entries @ z[: rows.entries.shape[1]] + rows.constant
        self.on_bounds[0], self.errors[0] = at_centre, np.abs(weights * (matrix @ z)).max()
        # The centre takes no room, unless it lies out of bounds itself. That group is then always in doubt.
        self._peaks[0] = np.where(np.maximum.reduceat(np.abs(at_centre), self._groups) <= 1, 0.0, np.inf)

    def _right_hand_sides(self, rows: ParametricRows) -> Sparse:
        """(p, r) for each input, as a column."""
        count = len(rows.row)
        residuals = sparse.csr_array((np.ones(count), (rows.row, np.arange(count))), shape=(len(self._weights), count))
        return sparse.block_diag([self._outputs.T, sparse.hstack([residuals, -rows.pure_shift])], format="csc")

    def _allocate(self, count: int, width: int) -> None:
        """Reserve the slots, of which the first is the centre's. Memory is taken only as they are filled."""
        self.capacity = min(max(_STORED // (2 * count + width), _FEWEST), self.centre + 1)
        #: Each step's outputs, and for a residual's step, -mu in each change's row.
        self.on_changes, self.on_bounds = np.empty((self.capacity, count)), np.empty((self.capacity, width))
        self.energy = np.empty((self.capacity, count))
        #: By how much each step misses its rows, and the rounding of its outputs, which counts where steps cancel.
        self.errors = np.empty(self.capacity)
        #: The largest share of its room at the centre that a step takes from any variable of each group.
        self._peaks = np.empty((self.capacity, width // _GROUP))
        self._slot, self._owner = np.full(self.centre + 1, -1), np.full(self.capacity, self.centre)
        self._slot[self.centre], self._filled = 0, 1
        self._random = np.random.default_rng(0)

    def fetch(self, inputs: Array) -> Array:
        """The slot of each input's step, valid until the next call. They must not be more than the `capacity`."""
        slots = self._slot[inputs]
        if (slots >= 0).all():
            return slots
        missing = np.unique(inputs[slots < 0])
        places = self._vacate(len(missing), slots[slots >= 0])
        for first in range(0, len(missing), step := max(_BLOCK // self._inputs.shape[0], 16)):
            self._clock.check()
            self._store(missing[first : first + step], places[first : first + step])
        return self._slot[inputs]

    def _vacate(self, count: int, in_use: Array) -> Array:
        """So many slots: new ones, and then random ones, since a batch meets the steps in a cycle."""
        new = np.arange(self._filled, min(self._filled + count, self.capacity))
        idle = np.setdiff1d(np.arange(1, self._filled), in_use) if len(new) < count else new[:0]
        old = self._random.permutation(idle)[: count - len(new)]
        self._slot[self._owner[old]] = -1
        self._filled += len(new)
        return np.append(new, old)

    def _store(self, inputs: Array, slots: Array) -> None:
        """Solve these inputs' steps. Each is then handled alone, so that it stays in the cache."""
        sides, width = self._inputs[:, inputs].toarray(order="F"), self._moving.shape[1]
        for k, slot, side, step in zip(inputs.tolist(), slots.tolist(), sides.T, self._solve(sides).T, strict=True):
            outputs, count = self._outputs @ step[:width], self.first_bound
            self.on_changes[slot], self.on_bounds[slot] = outputs[:count], outputs[count:]
            sizes, missed = np.abs(outputs), self._moving @ step[:width] - side[width:]
            self._peaks[slot] = np.maximum.reduceat(sizes[count:] * self._per_room, self._groups)
            self.errors[slot] = np.abs(self._weights * missed).max() + _EPSILON * sizes.max()
            if self.first_residual <= k < self.first_shift:
                self.energy[slot] = -step[width:][self._row]
        self._slot[inputs], self._owner[slots] = slots, inputs

    def worst_bound(self, slots: Array, amounts: Array) -> tuple[Array, Array]:
        """For each row of steps and their amounts, the variable that lies furthest out, and its value.

        Where none is out of its bounds, the value may be any within them. The centre must be among the steps, once.
        """
        by_groups = self._peaks.shape[1] >= _FEWEST_GROUPS
        worst, value = np.zeros(len(slots), int), np.zeros(len(slots))
        for first in range(0, len(slots), step := max(_BLOCK // self._peaks.shape[1], 16)):
            part = slice(first, first + step)
            found = self._worst_by_groups(slots[part], amounts[part]) if by_groups else None
            worst[part], value[part] = found or self._worst_of_all(slots[part], amounts[part])
        return worst, value

    def _worst_by_groups(self, slots: Array, amounts: Array) -> tuple[Array, Array] | None:
        """A group is within its bounds if sum |amount| * peak <= 1. Compute the others, unless they are many."""
        groups = self._peaks.shape[1]
        point, group = np.nonzero(~(_sums(slots, np.abs(amounts), self._peaks) <= 1))
        if len(point) > _DOUBTFUL * groups * len(slots):
            return None
        z = _sums(slots[point] * groups + group[:, None], amounts[point], self.on_bounds.reshape(-1, _GROUP)).ravel()
        out = np.flatnonzero(~(np.abs(z) <= 1))
        out = out[np.argsort(np.abs(z[out]))]  # so that each point's furthest is written last
        worst, value = np.zeros(len(slots), int), np.zeros(len(slots))
        worst[point[out // _GROUP]] = group[out // _GROUP] * _GROUP + out % _GROUP
        value[point[out // _GROUP]] = z[out]
        return worst, value

    def _worst_of_all(self, slots: Array, amounts: Array) -> tuple[Array, Array]:
        worst, value = np.empty(len(slots), int), np.empty(len(slots))
        for first in range(0, len(slots), step := max(_BLOCK // self.on_bounds.shape[1], 16)):
            part = slice(first, first + step)
            z = _sums(slots[part], amounts[part], self.on_bounds)
            worst[part] = np.abs(z).argmax(axis=1)
            value[part] = z[np.arange(len(z)), worst[part]]
        return worst, value


def _unit_box(z: Array, bounds: Bounds) -> tuple[Sparse, Array, Array]:
    """The map from dz to the scaled bounded variables, their values at z, and half of each one's range.

    Variables that are always 0 fill the last group.
    """
    lower, upper = bounds
    bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    below, above = (z - lower)[bounded], (upper - z)[bounded]
    below, above = np.minimum(below, _FAR * (1 + abs(above))), np.minimum(above, _FAR * (1 + abs(below)))
    below, above = (np.pad(room, (0, -len(bounded) % _GROUP), constant_values=1.0) for room in (below, above))
    half, places = (below + above) / 2, (np.arange(len(bounded)), bounded)
    selection = sparse.csr_array((1 / half[: len(bounded)], places), shape=(len(half), len(z)))
    return selection, (below - above) / (2 * half), half


def _sums(slots: Array, amounts: Array, vectors: Array) -> Array:
    """Row i is the sum over k of amounts[i, k] * vectors[slots[i, k]]."""
    starts = np.arange(len(slots) + 1) * slots.shape[1]
    return sparse.csr_array((amounts.ravel(), slots.ravel(), starts), (len(slots), len(vectors))) @ vectors
