"""Interdiction of a packing problem, with the cuts of Fischetti, Ljubic, Monaci and Sinnl (2019).

Each binary x in the rows is a switch that forces some y to 0, and lowering those y keeps every row. So what is left
of any y is feasible at any x, and its cost is a plane above Phi.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, rounded_inward, scaled
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.substitution import relinked

#: Items are compared in pairs, row by row, up to this many numbers.
_MOST_COMPARED = 20_000_000


class Packing:
    """The follower with every switch open. Build one with `recognise`."""

    def __init__(self, program: Program, blocks: Sparse, closed_at: Array, opened: Inner) -> None:
        self.program, self._closed_at, self._opened = program, closed_at, opened
        #: Which y each x blocks, as a matrix of y by x.
        self._blocks = blocks
        inner, n = opened, program.terms.n
        self._profit = -(inner.cost @ np.eye(1, n + 1)[0])
        self._switches = np.diff(blocks.indptr)
        self._switch = np.where(self._switches == 1, np.append(blocks.indices, 0)[blocks.indptr[:-1]], -1)
        rows, self._room = as_upper_limits(inner.matrix(np.eye(1, n + 1)[0]), inner.row_lower, inner.row_upper)
        self._upper = inner.upper.copy()
        single = (np.diff(rows.indptr) == 1) & (rows.sum(axis=1) > 0)
        np.minimum.at(self._upper, rows[single].indices, self._room[single] / rows[single].data)
        self._upper = rounded_inward(inner.lower, self._upper, inner.integer if inner.integer is not None else False)[1]
        binding = ~single & (image(rows, (inner.lower, self._upper))[1] > self._room)
        rows, self._room = rows[binding], self._room[binding]
        small = np.prod(rows.shape) * rows.shape[1] <= _MOST_COMPARED and not inner.costs_vary
        self._use = rows.toarray() if small else None
        #: Whether every y only takes room, so that a greedy reply can be built.
        self.greedy = small and bool((rows.data > 0).all() and not inner.lower.any() and (self._room >= 0).all())
        if self.greedy and self._use is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                most = np.where(self._use > 0, self._room[:, None] / self._use, np.inf).min(axis=0, initial=np.inf)
            self._whole = np.zeros(len(most), bool) if inner.integer is None else inner.integer
            self._upper = rounded_inward(inner.lower, np.minimum(self._upper, most), self._whole)[1] * (
                self._profit > 0
            )
            self.greedy = bool(np.isfinite(self._upper).all())
            self._bulk = (self._use / np.maximum(self._room, 1e-300)[:, None]).sum(axis=0) + 1e-300
            self._dense_blocks = blocks.toarray()

    @classmethod
    def recognise(cls, program: Program) -> "Packing | None":
        """None unless every x in the rows is such a switch, however its rows are written."""
        inner, outer, n = program.inner, program.outer, program.terms.n
        if not (program.linear and inner.rows_vary):
            return None
        (height, width), entered = (len(inner.row_lower), len(inner.lower)), inner.entered
        entries = inner.entries.tocoo()
        uses = sparse.csr_array((np.ones(entries.nnz), (inner.entry_row[entries.row], entries.col)), (height, n + 1))
        uses = sparse.csr_array((uses + abs(inner.shift))[:, 1:])
        binary = outer.integer & (outer.lower >= 0) & (outer.upper <= 1)
        if (np.diff(uses.indptr) > 1).any() or not binary[uses.indices].all():
            return None
        switch = np.append(uses.indices, 0)[uses.indptr[:-1]]
        states = []
        for value in 0.0, 1.0:
            t = np.append(1.0, np.full(n, value))
            matrix, shift = sparse.csr_array(inner.matrix(t)), inner.shift @ t
            matrix.data[np.abs(matrix.data) <= 1e-14 * (abs(inner.entries) @ np.ones(n + 1)).max()] = 0.0
            matrix.eliminate_zeros()
            low, high = inner.row_lower - shift, inner.row_upper - shift
            least, most = image(matrix, (inner.lower, inner.upper))
            noise, filled = 1e-12 * np.abs(shift), np.diff(matrix.indptr) > 0
            at_zero = (low <= noise) & (high >= -noise) & (abs(matrix) @ np.abs(inner.lower) == 0)
            forces = at_zero & filled & (((least == 0) & (high <= noise)) | ((most == 0) & (low >= -noise)))
            states.append((matrix, at_zero, forces))
        closed_row = np.where(states[1][2], 1.0, 0.0)
        closed_at = np.zeros(n)
        closed_at[switch[entered]] = closed_row[entered]
        if not ((states[0][2] | states[1][2]) & states[0][1] & states[1][1] & (closed_at[switch] == closed_row))[
            entered
        ].all():
            return None
        forced = (scaled(states[0][0], 1 - closed_row) + scaled(states[1][0], closed_row)).sign()
        forced = abs(scaled(forced, 1.0 * entered))
        blocks = sparse.csr_array(forced.T @ uses.sign()).sign()
        blocks.eliminate_zeros()
        link = sparse.block_diag([np.ones((1, 1)), sparse.csr_array((n, n))], format="lil")
        link[1:, [0]] = (1 - closed_at)[:, None]
        opened = replace(relinked(inner, link.tocsr()), offset=inner.offset, cost=inner.cost)
        matrix, blocked = opened.matrix(np.eye(1, n + 1)[0]), np.diff(blocks.indptr) > 0
        rows, limits = as_upper_limits(matrix, opened.row_lower, opened.row_upper)
        binding = image(rows, (inner.lower, inner.upper))[1] > limits
        strangers = scaled(abs(matrix), 1.0 * entered).sign() - forced
        if (
            (rows[binding][:, blocked].data < 0).any()
            or (strangers.data > 0).any()
            or inner.cost[blocked].indices.any()
        ):
            return None
        return cls(program, blocks, closed_at, opened) if width else None

    def closed(self, x: Array) -> Array:
        """How far each switch is closed."""
        return np.where(self._closed_at > 0, x, 1 - x)

    def reply(self, x: Array) -> Array:
        """A good y against a fractional x: take items by their remaining profit for their bulk, while any fits."""
        assert self._use is not None
        open_share = 1 + 1e-6 - self._dense_blocks @ self.closed(x)
        worth = self._profit * open_share
        order = np.argsort(-worth / self._bulk)
        return self._filled(np.zeros(len(worth)), order[open_share[order] >= 0])

    def _filled(self, y: Array, order: Array) -> Array:
        assert self._use is not None
        y, use, wanted = y.copy(), self._use[:, order], (self._upper - y)[order]
        room = self._room - self._use @ y + 1e-12 * self._room
        fitting = int((np.cumsum(use * wanted, axis=1) <= room[:, None]).all(axis=0).sum())
        y[order[:fitting]] = self._upper[order[:fitting]]
        room = room - use[:, :fitting] @ wanted[:fitting]
        least = use * np.where(self._whole[order], 1.0, 1e-9)
        while (fits := (least[:, fitting:] <= room[:, None]).all(axis=0) & (wanted[fitting:] > 0)).any():
            k = fitting + int(fits.argmax())
            amount = min((room[use[:, k] > 0] / use[use[:, k] > 0, k]).min(initial=np.inf), wanted[k])
            amount = np.floor(amount) if self._whole[order[k]] else amount
            y[order[k]] += amount
            room, fitting = room - amount * use[:, k], k + 1
        return y

    def plane(self, y: Array, x: Array) -> Array:
        """Weights on t that lie above Phi, from a y that is feasible with every switch open.

        They are low at x.
        """
        if not self.greedy:
            weights = self._opened.lagrangian(y, np.zeros(len(self._opened.row_lower)))
            gains = (np.maximum(self._profit, 0) * y) @ self._blocks
        else:
            order = np.argsort(-self._profit / self._bulk)  # an item that is blocked twice would be counted twice
            y = self._filled(y * (self._profit > 0), order[(self._dense_blocks @ self.closed(x) <= 1)[order]])
            weights, gains = self._opened.offset.copy(), (self._profit * y) @ self._dense_blocks
            weights[0] -= self._profit @ y
            self._lift(gains, y, self.closed(x))
        weights[0] += gains @ (1 - self._closed_at)
        weights[1:] += gains * (2 * self._closed_at - 1)
        return weights

    def _lift(self, gains: Array, y: Array, closed: Array) -> None:
        """If an item is blocked, one that takes no more room and is not blocked can stand in for it."""
        assert self._use is not None
        switch, shut = self._switch, closed[self._switch]
        spare = (y == 0) & (switch >= 0) & (self._upper > 0)
        value, size = self._profit * self._upper, self._use * self._upper
        for a in np.flatnonzero((y > 0) & (switch >= 0) & (shut > 1e-3)).tolist():
            benefit = value * (shut[a] - shut) * (spare & (size <= self._use[:, a, None] * y[a]).all(axis=0))
            if benefit[b := benefit.argmax()] > 0:
                gains[switch[a]] -= value[b]
                gains[switch[b]] += value[b]
                spare[b] = False

    def dominance(self) -> tuple[Sparse, Array]:
        """Rows ``matrix @ x <= limits`` that some optimal x meets: an item is blocked only if each better one is.

        One is better if it earns as much in no more room, and blocking it takes no more of any outer row.
        """
        outer, n, sign = self.program.outer, self.program.terms.n, 2 * self._closed_at - 1
        alone = np.bincount(self._blocks.indices, minlength=n) == 1
        items = np.flatnonzero((self._switch >= 0) & (alone & outer.free)[self._switch] & (self._profit > 0))
        k, spent = self._switch[items], as_upper_limits(*outer.linear_rows())[0]
        if self._use is None or len(k) ** 2 * (spent.shape[0] + len(k) / 100) > _MOST_COMPARED:
            return sparse.csr_array((0, n)), np.zeros(0)
        whole = 0 * k if self._opened.integer is None else 1.0 * self._opened.integer[items]
        merits = -self._profit[items], -self._upper[items], whole, -whole, -(self._opened.offset[1:] * sign)[k]
        better = np.ones((len(k), len(k)), bool)
        for row in *merits, *self._use[:, items], *(spent[:, k].toarray() * sign[k]):
            better &= row[:, None] <= row
        better &= ~better.T | (np.arange(len(k))[:, None] < np.arange(len(k)))
        first, second = (k[side] for side in np.nonzero(better & (1.0 * better @ better == 0)))
        places = np.tile(np.arange(len(first)), 2), np.append(second, first)
        matrix = sparse.csr_array((np.append(sign[second], -sign[first]), places), shape=(len(first), n))
        return matrix, self._closed_at[second] - self._closed_at[first]


def packing_of(keeper: Keeper) -> Packing | None:
    """The keeper's problem as the interdiction of an integer packing problem."""
    return None if keeper.program.inner.integer is None else Packing.recognise(keeper.program)
