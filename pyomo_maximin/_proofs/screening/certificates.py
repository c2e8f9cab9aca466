"""Prove that Phi(x) <= threshold for many x at once, by giving each a feasible y that costs no more.

Add the row cost <= threshold, and write the LP at a base point as E z = b with bounds on z. From its analytic
centre z0, take for each x the least step, in the barrier's norm, that meets E(x) z = b(x). Each row that a term of x
changes is a rank-two update of the Newton system, so the step is a short sum of stored vectors. If it breaks a
bound, hold that variable at the bound and solve again. A point is cleared only once its z has been checked against
every bound and row.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.screening.centre import Centre, analytic_centre
from pyomo_maximin._run.clock import Clock

#: The most entries in the stored vectors: 200 MB.
_STORED = 25_000_000
#: The most bounds that are held for one point, and the most changed rows.
_MOST_HELD, _MOST_CHANGED = 24, 40
#: Holding more bounds stops once a round clears less than this share of the points that are left.
_WORTHWHILE = 0.02
#: A check handles about so many entries at a time, so that they stay in the cache.
_BLOCK = 100_000
#: A bound that is missing is put this many times further away than the one opposite.
_FAR = 1e3


class ParametricRows:
    """The inner LP's rows and its objective, split by the term of x that multiplies each part.

    A change is a pair of a row and a term that alters the row's entries.
    """

    def __init__(self, inner: Inner) -> None:
        self.inner = inner
        height, width, size = len(inner.row_lower), len(inner.lower), len(inner.offset)
        entries, costs = inner.entries.tocoo(), inner.cost.tocoo()
        row = np.append(inner.entry_row[entries.row], np.full(costs.nnz, height)).astype(np.int64)
        column, term = np.append(inner.entry_column[entries.row], costs.row), np.append(entries.col, costs.col)
        value, moving = np.append(entries.data, costs.data), term > 0
        keys, change = np.unique(row[moving] * size + term[moving], return_inverse=True)
        #: Each change's row, its entries on y, and its constant.
        self.row = keys // size
        self.entries = sparse.csr_array((value[moving], (change, column[moving])), shape=(len(keys), width))
        self.shift = sparse.vstack([inner.shift, sparse.csr_array(inner.offset[None])], format="csr")
        self.constant = np.asarray(self.shift[self.row, keys % size]).ravel() if len(keys) else np.zeros(0)
        self.of_term = sparse.csr_array(
            (np.ones(len(keys)), (keys % size, np.arange(len(keys)))), shape=(size, len(keys))
        )
        rest = self.shift - sparse.csr_array((self.constant, (self.row, keys % size)), shape=self.shift.shape)
        rest.data[rest.indices == 0] = 0.0
        rest.eliminate_zeros()
        #: The terms that also move right-hand sides alone, and how.
        self.shifting = np.unique(rest.indices)
        self.pure_shift = rest[:, self.shifting]
        bounded = np.isfinite(inner.lower) | np.isfinite(inner.upper)
        outputs = len(keys) + bounded.sum() + (inner.row_lower < inner.row_upper).sum() + 1
        needed = (2 * len(keys) + len(self.shifting)) * outputs
        #: Whether y is continuous and the stored vectors fit in memory, and whether those for holding bounds do too.
        self.fits, self.may_hold = needed <= _STORED and inner.integer is None, needed + outputs**2 <= _STORED
        self.outputs = int(outputs)


class Certificates:
    """The stored vectors around one base point. Build one with `around`."""

    @classmethod
    def around(cls, rows: ParametricRows, t: Array, threshold: float, clock: Clock) -> "Certificates | None":
        """None if the LP at t has no point that costs less than the threshold."""
        inner, cost = rows.inner, rows.inner.cost @ t
        shift, height = rows.shift @ t, len(inner.row_lower) + 1
        # Each row gets a variable for its body, so that only variables have bounds.
        matrix = sparse.vstack([inner.matrix(t), sparse.csr_array(cost[None])])
        matrix = sparse.hstack([matrix, -sparse.eye_array(height)], format="csc")
        lower = np.concatenate([inner.lower, inner.row_lower - shift[:-1], [-np.inf]])
        upper = np.concatenate([inner.upper, inner.row_upper - shift[:-1], [threshold - shift[-1]]])
        free, fixed = np.flatnonzero(lower < upper), np.where(lower < upper, 0.0, lower)
        with np.errstate(all="ignore"):
            centre = analytic_centre(matrix[:, free], -(matrix @ fixed), lower[free], upper[free], clock)
            if centre is None:
                return None
            # An error in y must not buy more than the same share of the objective.
            tolerance = FEASIBLE / np.maximum(
                np.pad(np.abs(cost), (0, height)) / max(abs(threshold - shift[-1]), 1e-9), 1
            )
            return cls(
                rows,
                matrix,
                fixed,
                free,
                (lower[free] - tolerance[free], upper[free] + tolerance[free]),
                centre,
                max(abs(upper[-1]), 1e-3),
                clock,
            )

    def __init__(
        self,
        rows: ParametricRows,
        matrix: Sparse,
        z: Array,
        free: Array,
        bounds: Bounds,
        centre: Centre,
        cost_size: float,
        clock: Clock,
    ) -> None:
        self._rows, self._clock = rows, clock
        (lower, upper), height, count = bounds, matrix.shape[0], len(rows.row)
        z[free] = centre.z
        bounded = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        below, above = (centre.z - lower)[bounded], (upper - centre.z)[bounded]
        below, above = np.minimum(below, _FAR * (1 + abs(above))), np.minimum(above, _FAR * (1 + abs(below)))
        half = (below + above) / 2
        entries = rows.entries.copy()
        entries.resize((count, len(z)))
        # The outputs are each change's value at z, and each bounded variable, scaled so that its bounds are -1 and 1.
        selection = sparse.csr_array((1 / half, (np.arange(len(bounded)), bounded)), shape=(len(bounded), len(free)))
        outputs = sparse.vstack([entries[:, free], selection], format="csr")
        pushed = outputs if rows.may_hold else outputs[:count]
        self._count, self._pushes = count, pushed.shape[0]
        self._inside = 1 - np.minimum(FEASIBLE / half, 0.5)
        weights = np.append(np.ones(height - 1), 1 / cost_size)
        self._weights = weights[rows.row]

        # The inputs are a push along each output, a residual in each change's row, and each term's shift.
        unit_rows = sparse.csr_array((np.ones(count), (rows.row, np.arange(count))), shape=(height, count))
        inputs = sparse.block_diag([pushed.T, sparse.hstack([unit_rows, -rows.pure_shift])], format="csc")
        self._table = np.empty((inputs.shape[1] + 1, outputs.shape[0]))
        self._errors = np.empty(inputs.shape[1] + 1)
        self._energy = np.empty((count, count))
        moving = matrix[:, free].tocsr()
        for first in range(0, inputs.shape[1], step := max(_STORED // (50 * inputs.shape[0]), 1)):
            clock.check()
            sides = inputs[:, first : first + step].toarray(order="F")
            solution = centre.solve(sides)
            moves, span = solution[: len(free)], slice(first, first + sides.shape[1])
            self._table[span] = (outputs @ moves).T
            self._errors[span] = np.abs(weights[:, None] * (moving @ moves - sides[len(free) :])).max(axis=0)
            own = np.arange(span.start, span.stop) - self._pushes
            mine = (own >= 0) & (own < count)
            self._energy[own[mine]] = -solution[len(free) + rows.row][:, mine].T
        self._table[-1] = np.append(entries @ z + rows.constant, (below - above) / (2 * half))
        self._errors[-1] = np.abs(weights * (matrix @ z)).max()
        self._on_bounds = np.ascontiguousarray(self._table[:, count:])

    def excess(self, changes: Sparse) -> Array:
        """For each CSR row of changes to t, 0 if it is cleared, and otherwise how far its first step overshot."""
        weights, shifts = changes @ self._rows.of_term, changes[:, self._rows.shifting]
        sizes, excess = np.diff(weights.indptr), np.full(changes.shape[0], np.inf)
        with np.errstate(all="ignore"):
            for size in np.unique(sizes[sizes <= _MOST_CHANGED]).tolist():
                group = np.flatnonzero(sizes == size)
                for first in range(0, len(group), step := 20 * _BLOCK // (2 * size + _MOST_HELD // 2) ** 2):
                    part = group[first : first + step]
                    places = weights.indptr[part, None] + np.arange(size)
                    known = _padded(shifts[part], self._pushes + self._count, len(self._errors) - 1)
                    excess[part] = self._repair(weights.indices[places], weights.data[places], *known)
        return excess

    def _repair(self, changed: Array, weight: Array, known: Array, amount: Array) -> Array:
        """Screen points with equally many changes. ``known`` are the inputs whose ``amount`` x itself gives."""
        excess, left = np.zeros(len(changed)), np.arange(len(changed))
        outputs, targets = changed, np.zeros(changed.shape)
        for held in range(_MOST_HELD * self._rows.may_hold + 1):
            self._clock.check()
            inputs, amounts, exact = self._step(outputs, weight, targets, known, amount)
            worst, value = self._worst_bound(inputs, amounts)
            failed = ~((np.abs(value) <= 1) & exact)
            if held:
                excess[left[~failed]] = 0.0
            else:
                excess[failed] = np.nan_to_num(np.abs(value[failed]), nan=np.inf) + 1e-300
            again = (
                failed
                & (np.abs(value) > 1)
                & (np.abs(value) < 1e6)
                & (outputs != self._count + worst[:, None]).all(axis=1)
            )
            if not again.any() or (held > 3 and (~failed).sum() < _WORTHWHILE * len(left)):
                break
            outputs = np.column_stack([outputs, self._count + worst])[again]
            targets = np.column_stack([targets, np.sign(value) * self._inside[worst]])[again]
            left, weight, known, amount = left[again], weight[again], known[again], amount[again]
        return excess

    def _step(
        self, outputs: Array, weight: Array, targets: Array, known: Array, amount: Array
    ) -> tuple[Array, Array, Array]:
        """The inputs and their amounts in the least step, and whether it meets the rows.

        The residual s in a changed row must cancel the change, s + weight * output = 0. A held bound's output must
        equal its target.
        """
        table, size, count = self._table, weight.shape[1], outputs.shape[1]
        changed, scale = outputs[:, :size], np.pad(weight, ((0, 0), (0, count - size)), constant_values=1.0)
        inputs = np.hstack([self._pushes + changed, outputs])
        response = table[inputs[:, None, :], outputs[:, :, None]] * scale[:, :, None]
        response[:, :, size:] *= scale[:, None, :]
        response[:, np.arange(size), np.arange(size)] += 1.0
        wanted = targets - scale * (table[known[:, None, :], outputs[:, :, None]] * amount[:, None, :]).sum(axis=2)
        system = np.empty((len(outputs), size + count, size + count))
        system[:, size:] = response
        system[:, :size, :size] = self._energy[changed[:, :, None], changed[:, None, :]]
        system[:, :size, size:] = -response[:, :, :size].transpose(0, 2, 1)
        every = np.arange(size + count)
        system[:, every, every] = system[:, every, every] * (1 + 1e-13) + 1e-30  # rows may depend on one another
        try:
            solution = np.linalg.solve(system, np.pad(wanted, ((0, 0), (size, 0)))[:, :, None])
        except np.linalg.LinAlgError:
            solution = np.full((len(outputs), size + count, 1), np.nan)
        missed = np.abs((response[:, :size] @ solution)[:, :, 0] - wanted[:, :size]) * self._weights[changed]
        solution = solution[:, :, 0]
        solution[:, size:] *= scale
        inputs, amounts = np.hstack([inputs, known]), np.hstack([solution, amount])
        return (
            inputs,
            amounts,
            missed.sum(axis=1) + (np.abs(amounts) * self._errors[inputs]).sum(axis=1) <= 10 * FEASIBLE,
        )

    def _worst_bound(self, inputs: Array, amounts: Array) -> tuple[Array, Array]:
        """For each point, the bounded variable that lies furthest out, and its value."""
        vectors, (count, width) = self._on_bounds, inputs.shape
        worst, value = np.empty(count, int), np.empty(count)
        for first in range(0, count, step := max(_BLOCK // vectors.shape[1], 16)):
            part = slice(first, first + step)
            starts = np.arange(len(worst[part]) + 1) * width
            z = (
                sparse.csr_array((amounts[part].ravel(), inputs[part].ravel(), starts), (len(starts) - 1, len(vectors)))
                @ vectors
            )
            worst[part] = np.abs(z).argmax(axis=1)
            value[part] = z[np.arange(len(z)), worst[part]]
        return worst, value


def _padded(shifts: Sparse, first: int, centre: int) -> tuple[Array, Array]:
    """Each row's inputs and amounts as rectangular arrays, ending with the centre itself."""
    sizes = np.diff(shifts.indptr)
    filled = np.arange(sizes.max(initial=0) + 1) < sizes[:, None]
    inputs, amounts = np.full(filled.shape, centre), np.zeros(filled.shape)
    inputs[filled], amounts[filled], amounts[:, -1] = first + shifts.indices, shifts.data, 1.0
    return inputs, amounts
