"""The steps from an analytic centre, each solved when it is first needed and kept while there is room.

The step dz for an *input* (p, r) solves the Newton system at the centre,

    [ H  E' ] [ dz ]   [ p ]
    [ E  0  ] [ mu ] = [ r ].

An *output* is a linear function of z. They are numbered in this order:
- for each change of `ParametricRows`, its value  entries @ y + constant;
- from `first_bound` on, each bounded variable, scaled so that its bounds are -1 and 1.

The inputs are numbered in this order:
- for each output, a push along it: p is the output's gradient. It has the output's own number;
- from `first_residual` on, for each change, r = 1 in the change's row;
- from `first_shift` on, for each term with a pure shift, r = -(that shift);
- `centre`, which stands for the centre itself.

A point is a sum of steps, each with an *amount*. Only the outputs of a step are kept, so memory is bounded on any LP.
"""

from typing import NamedTuple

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


class StandardForm(NamedTuple):
    """The set {z: matrix @ z = 0}, in which only the ``free`` variables move, within ``bounds``."""

    matrix: Sparse
    free: Array
    bounds: Bounds
    #: The factor with which each row's error counts.
    row_weights: Array


class Steps:
    """The steps around the centre z of a standard form. Each array of steps is indexed by slot: see `fetch`."""

    def __init__(self, rows: ParametricRows, form: StandardForm, z: Array, centre: Centre, clock: Clock) -> None:
        self._solve, self._clock = centre.solve, clock
        self._weights, self._row = form.row_weights, rows.row
        self._moving = form.matrix[:, form.free].tocsr()
        count, width = rows.entries.shape
        changes = sparse.hstack([rows.entries, sparse.csr_array((count, len(z) - width))], format="csr")[:, form.free]
        bounded, at_centre, half_range = _unit_box(centre.z, form.bounds)
        self._outputs = sparse.vstack([changes, bounded], format="csr")
        self._inputs = self._right_hand_sides(rows)
        self.first_bound = count
        self.first_residual = self.first_bound + len(at_centre)
        self.first_shift = self.first_residual + count
        self.centre = self._inputs.shape[1]
        #: The cost's place among the bounded variables: the last before the padding.
        self.cost = bounded.nnz - 1
        #: Where a held bound is aimed, a little inside.
        self.inside = 1 - np.minimum(FEASIBLE / half_range, 0.5)
        self._per_room = 1 / np.maximum(1 - np.abs(at_centre), 1e-300)
        self._groups = np.arange(0, len(at_centre), _GROUP)

        self._allocate(count, len(at_centre))
        self.on_changes[0] = rows.entries @ z[:width] + rows.constant
        self.on_bounds[0] = at_centre
        self.errors[0] = np.abs(self._weights * (form.matrix @ z)).max()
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
        #: Each step's outputs.
        self.on_changes, self.on_bounds = np.empty((self.capacity, count)), np.empty((self.capacity, width))
        #: For a residual's step, -mu in each change's row: its product, in H's norm, with that row's residual step.
        self.energy = np.empty((self.capacity, count))
        #: By how much each step misses its rows, and the rounding of its outputs, which counts where steps cancel.
        self.errors = np.empty(self.capacity)
        #: The largest share of its room at the centre that a step takes from any variable of each group.
        self._peaks = np.empty((self.capacity, width // _GROUP))
        #: Each input's slot or -1, and each slot's input.
        self._slot, self._owner = np.full(self.centre + 1, -1), np.full(self.capacity, self.centre)
        self._slot[self.centre] = 0
        self._filled = 1
        self._random = np.random.default_rng(0)

    def fetch(self, inputs: Array) -> Array:
        """The slot of each input's step, valid until the next call. They must not be more than the `capacity`."""
        slots = self._slot[inputs]
        if (slots >= 0).all():
            return slots
        missing = np.unique(inputs[slots < 0])
        places = self._vacate(len(missing), slots[slots >= 0])
        for part in _blocks(len(missing), self._inputs.shape[0]):
            self._clock.check()
            self._store(missing[part], places[part])
        return self._slot[inputs]

    def _vacate(self, count: int, in_use: Array) -> Array:
        """Free so many slots: new ones, and then idle ones at random, since a batch meets the steps in a cycle."""
        new = np.arange(self._filled, min(self._filled + count, self.capacity))
        idle = np.setdiff1d(np.arange(1, self._filled), in_use) if len(new) < count else new[:0]
        old = self._random.permutation(idle)[: count - len(new)]
        self._slot[self._owner[old]] = -1
        self._filled += len(new)
        return np.append(new, old)

    def _store(self, inputs: Array, slots: Array) -> None:
        """Solve these inputs' steps, and keep their outputs. Each is handled alone, so that it stays in the cache."""
        sides = self._inputs[:, inputs].toarray(order="F")
        width, count = self._moving.shape[1], self.first_bound
        for k, slot, side, step in zip(inputs.tolist(), slots.tolist(), sides.T, self._solve(sides).T, strict=True):
            dz, mu = step[:width], step[width:]
            outputs = self._outputs @ dz
            sizes = np.abs(outputs)
            missed = self._moving @ dz - side[width:]
            self.on_changes[slot], self.on_bounds[slot] = outputs[:count], outputs[count:]
            self._peaks[slot] = np.maximum.reduceat(sizes[count:] * self._per_room, self._groups)
            self.errors[slot] = np.abs(self._weights * missed).max() + _EPSILON * sizes.max()
            if self.first_residual <= k < self.first_shift:
                self.energy[slot] = -mu[self._row]
        self._slot[inputs], self._owner[slots] = slots, inputs

    def worst_bound(self, slots: Array, amounts: Array) -> tuple[Array, Array]:
        """For each row of steps and their amounts, the variable that lies furthest out, and its value.

        Where none is out of its bounds, the value may be any within them. The centre must be among the steps, once.
        """
        by_groups = self._peaks.shape[1] >= _FEWEST_GROUPS
        worst, value = np.zeros(len(slots), int), np.zeros(len(slots))
        for part in _blocks(len(slots), self._peaks.shape[1]):
            found = self._worst_by_groups(slots[part], amounts[part]) if by_groups else None
            worst[part], value[part] = found or self._worst_of_all(slots[part], amounts[part])
        return worst, value

    def _worst_by_groups(self, slots: Array, amounts: Array) -> tuple[Array, Array] | None:
        """`worst_bound`, from only the groups that are in doubt. None if they are many.

        By the triangle inequality, a group is within its bounds if the sum of |amount| * peak is at most 1.
        """
        groups = self._peaks.shape[1]
        point, group = np.nonzero(~(_sums(slots, np.abs(amounts), self._peaks) <= 1))  # NaN is in doubt
        if len(point) > _DOUBTFUL * groups * len(slots):
            return None
        by_slot_and_group = self.on_bounds.reshape(-1, _GROUP)
        z = _sums(slots[point] * groups + group[:, None], amounts[point], by_slot_and_group).ravel()
        out = np.flatnonzero(~(np.abs(z) <= 1))
        out = out[np.argsort(np.abs(z[out]))]  # so that each point's furthest is written last
        pair, member = np.divmod(out, _GROUP)
        worst, value = np.zeros(len(slots), int), np.zeros(len(slots))
        worst[point[pair]] = group[pair] * _GROUP + member
        value[point[pair]] = z[out]
        return worst, value

    def _worst_of_all(self, slots: Array, amounts: Array) -> tuple[Array, Array]:
        worst, value = np.empty(len(slots), int), np.empty(len(slots))
        for part in _blocks(len(slots), self.on_bounds.shape[1]):
            z = _sums(slots[part], amounts[part], self.on_bounds)
            worst[part] = np.abs(z).argmax(axis=1)
            value[part] = z[np.arange(len(z)), worst[part]]
        return worst, value


def _unit_box(z: Array, bounds: Bounds) -> tuple[Sparse, Array, Array]:
    """The map from dz to the scaled bounded variables, their values at z, and half of each one's range.

    A missing or very far bound is brought nearer, which can only reject a point. Variables that are always 0 fill the
    last group.
    """
    lower, upper = bounds
    bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
    below, above = (z - lower)[bounded], (upper - z)[bounded]
    below, above = np.minimum(below, _FAR * (1 + abs(above))), np.minimum(above, _FAR * (1 + abs(below)))
    below, above = (np.pad(room, (0, -len(bounded) % _GROUP), constant_values=1.0) for room in (below, above))
    half = (below + above) / 2
    places = np.arange(len(bounded)), bounded
    selection = sparse.csr_array((1 / half[: len(bounded)], places), shape=(len(half), len(z)))
    return selection, (below - above) / (2 * half), half


def _blocks(count: int, width: int) -> list[slice]:
    """Split so many rows of this width into blocks that stay in the cache."""
    height = max(_BLOCK // width, 16)
    return [slice(first, first + height) for first in range(0, count, height)]


def _sums(slots: Array, amounts: Array, vectors: Array) -> Array:
    """Row i is the sum over k of amounts[i, k] * vectors[slots[i, k]]."""
    starts = np.arange(len(slots) + 1) * slots.shape[1]
    return sparse.csr_array((amounts.ravel(), slots.ravel(), starts), (len(slots), len(vectors))) @ vectors
