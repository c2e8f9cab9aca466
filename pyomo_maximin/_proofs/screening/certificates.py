"""Prove that Phi(x) <= threshold for many x at once, by giving each a feasible y that costs no more.

Add the row cost <= threshold, and write the LP at a base point as E z = 0 with bounds on z. From its analytic
centre z0, take for each x the least step, in the barrier's norm, that meets E(x) z = b(x). Each row that a term of x
changes is a rank-two update of the Newton system, so the step is a short sum of known steps. If it breaks a
bound, hold that variable at the bound and solve again. A point is cleared only once its z has been checked against
every bound and row. So the proof needs a continuous y, and nothing of the centre or of the steps.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, VERIFIED
from pyomo_maximin._proofs.screening.centre import analytic_centre
from pyomo_maximin._proofs.screening.rows import ParametricRows
from pyomo_maximin._proofs.screening.steps import Steps
from pyomo_maximin._run.clock import Clock

#: The most bounds that are held for one point, and the most changed rows.
_MOST_HELD, _MOST_CHANGED = 24, 40
#: Holding more bounds stops once a round clears less than this share of the points that are left.
_WORTHWHILE = 0.02
#: That holds after so many rounds, and one more for so much of the LP's size, since a large one is dear to solve.
_FIRST_ROUNDS, _SIZE_PER_ROUND = 3, 1500
#: About the most entries in the small systems of the points that are screened together.
_BLOCK = 2_000_000


class Certificates:
    """Clears the points around one base point. Build one with `around`."""

    def __init__(self, rows: ParametricRows, steps: Steps, weights: Array, clock: Clock) -> None:
        self._rows, self._steps, self._weights, self._clock = rows, steps, weights[rows.row], clock

    @classmethod
    def around(cls, rows: ParametricRows, t: Array, threshold: float, clock: Clock) -> "Certificates | None":
        """None if the LP at t has no point that costs less than the threshold."""
        matrix, (lower, upper) = _standard_form(rows, t, threshold)
        free, z = np.flatnonzero(lower < upper), np.where(lower < upper, 0.0, lower)
        with np.errstate(all="ignore"):
            centre = analytic_centre(matrix[:, free], -(matrix @ z), lower[free], upper[free], clock)
            if centre is None:
                return None
            z[free], height, allowed = centre.z, matrix.shape[0], abs(upper[-1])
            costs = np.abs(rows.inner.cost.data)
            unit = costs[costs > 0].min(initial=1.0)
            # An error in y must not buy more than the same share of the cost that is allowed.
            prices = np.pad(np.abs(rows.inner.cost @ t), (0, height)) / max(allowed, FEASIBLE * unit)
            prices[-1] = 1 / max(allowed, unit)
            tolerance = FEASIBLE / np.maximum(prices, 1)
            bounds = (lower - tolerance)[free], (upper + tolerance)[free]
            weights = np.append(np.ones(height - 1), 1 / max(allowed, 1e-3 * unit))
            return cls(rows, Steps(rows, matrix, z, free, bounds, centre, weights, clock), weights, clock)

    def excess(self, changes: Sparse) -> Array:
        """For each CSR row of changes to t, 0 if it is cleared, or else how far its first step raised the cost."""
        weights, shifts = changes @ self._rows.of_term, changes[:, self._rows.shifting]
        sizes, excess = np.diff(weights.indptr), np.full(changes.shape[0], np.inf)
        with np.errstate(all="ignore"):
            for size in np.unique(sizes[sizes <= _MOST_CHANGED]).tolist():
                group = np.flatnonzero(sizes == size)
                for first in range(0, len(group), step := _BLOCK // (2 * size + _MOST_HELD // 2) ** 2):
                    part = group[first : first + step]
                    places = weights.indptr[part, None] + np.arange(size)
                    known = _padded(shifts[part], self._steps.first_shift, self._steps.centre)
                    excess[part] = self._repair(weights.indices[places], weights.data[places], *known)
        return excess

    def _repair(self, changed: Array, weight: Array, known: Array, amount: Array) -> Array:
        """Screen points with equally many changes. ``known`` are the inputs whose ``amount`` x itself gives."""
        excess, left, steps = np.zeros(len(changed)), np.arange(len(changed)), self._steps
        if changed.shape[1] == 1 and len(changed) + known.size < steps.capacity:
            left = left[~self._cleared_without_pushes(changed, weight, known, amount)]
            changed, weight, known, amount = changed[left], weight[left], known[left], amount[left]
        outputs, targets = changed, np.zeros(changed.shape)
        patience = _FIRST_ROUNDS + self._rows.inner.size // _SIZE_PER_ROUND
        for held in range(_MOST_HELD + 1 if len(left) else 0):
            self._clock.check()
            worst, value, exact, rise = self._try(outputs, weight, targets, known, amount)
            failed = ~((np.abs(value) <= 1) & exact)
            if held:
                excess[left[~failed]] = 0.0
            else:
                excess[left[failed]] = np.fmax(rise[failed], 1e-300)
            new = (outputs != steps.first_bound + worst[:, None]).all(axis=1)
            again = (np.abs(value) > 1) & (np.abs(value) < 1e6) & new
            if not again.any() or (held > patience and (~failed).sum() < _WORTHWHILE * len(left)):
                break
            outputs = np.column_stack([outputs, steps.first_bound + worst])[again]
            targets = np.column_stack([targets, np.sign(value) * steps.inside[worst]])[again]
            left, weight, known, amount = left[again], weight[again], known[again], amount[again]
        return excess

    def _cleared_without_pushes(self, changed: Array, weight: Array, known: Array, amount: Array) -> Array:
        """With one change, the residual s that has s + weight * output = 0 often suffices, and saves half the steps."""
        steps = self._steps
        slots = steps.fetch(np.hstack([steps.first_residual + changed, known]))
        effect = weight * _entries(steps.on_changes, slots, changed)[:, 0]
        amounts = np.column_stack([-(effect[:, 1:] * amount).sum(axis=1) / (1 + effect[:, 0]), amount])
        missed = CANCELLED * np.abs(amounts[:, :1])
        return self._rows_hold(changed, missed, slots, amounts) & (np.abs(steps.worst_bound(slots, amounts)[1]) <= 1)

    def _rows_hold(self, changed: Array, missed: Array, slots: Array, amounts: Array) -> Array:
        """Whether the errors in the changed rows and those of the steps add up to little enough."""
        in_steps = (np.abs(amounts) * self._steps.errors[slots]).sum(axis=1)
        return (missed * self._weights[changed]).sum(axis=1) + in_steps <= VERIFIED

    def _try(self, outputs: Array, weight: Array, targets: Array, known: Array, amount: Array) -> tuple[Array, ...]:
        """Take each point's least step.

        Returns the variable that lies furthest out, its value, whether the rows hold, and the rise in the cost.
        """
        steps, changed = self._steps, outputs[:, : weight.shape[1]]
        inputs = np.hstack([steps.first_residual + changed, outputs, known])
        if steps.capacity <= min(steps.centre, np.count_nonzero(np.bincount(inputs.ravel()))):  # too many at once
            if len(inputs) == 1:
                return np.zeros(1, int), np.full(1, np.inf), np.zeros(1, bool), np.full(1, np.inf)
            halves = zip(*(np.array_split(a, 2) for a in (outputs, weight, targets, known, amount)), strict=True)
            return tuple(map(np.concatenate, zip(*(self._try(*half) for half in halves), strict=True)))
        slots = steps.fetch(inputs)
        amounts, missed = self._least_step(slots, outputs, weight, targets, amount)
        rise = (amounts * steps.on_bounds[:, steps.cost][slots])[:, :-1].sum(axis=1)
        return *steps.worst_bound(slots, amounts), self._rows_hold(changed, missed, slots, amounts), rise

    def _least_step(
        self, slots: Array, outputs: Array, weight: Array, targets: Array, amount: Array
    ) -> tuple[Array, Array]:
        """The amount of each input in the least step, and by how much that misses each changed row.

        The unknowns are a residual s in each changed row, and a push q along each output:

            s + weight * output = 0    for a change, so that the residual cancels it,
            output = target            for a held bound,
            energy @ s = R' q          for the least norm, where R is the response of those equations to s.
        """
        steps, size, count = self._steps, weight.shape[1], outputs.shape[1]
        changed, held, unknowns = outputs[:, :size], outputs[:, size:] - steps.first_bound, size + count
        scale = np.pad(weight, ((0, 0), (0, count - size)), constant_values=1.0)
        effects = [_entries(steps.on_changes, slots, changed), _entries(steps.on_bounds, slots, held)]
        effect = np.concatenate(effects, axis=1) * scale[:, :, None]
        wanted = targets - np.einsum("pok,pk->po", effect[:, :, unknowns:], amount)
        system = np.empty((len(outputs), unknowns, unknowns))
        response = system[:, size:]
        response[:] = effect[:, :, :unknowns]
        response[:, :, size:] *= scale[:, None, :]
        response[:, np.arange(size), np.arange(size)] += 1.0
        changed_rows = response[:, :size].copy()
        system[:, :size, :size] = _entries(steps.energy, slots[:, :size], changed)
        system[:, :size, size:] = -response[:, :, :size].transpose(0, 2, 1)
        every = np.arange(unknowns)
        system[:, every, every] = system[:, every, every] * (1 + 1e-13) + 1e-30  # rows may depend on one another
        try:
            solution = np.linalg.solve(system, np.pad(wanted, ((0, 0), (size, 0)))[:, :, None])[:, :, 0]
        except np.linalg.LinAlgError:
            solution = np.full((len(outputs), unknowns), np.nan)
        missed = np.abs(np.einsum("pok,pk->po", changed_rows, solution) - wanted[:, :size])
        solution[:, size:] *= scale
        return np.hstack([solution, amount]), missed


def _standard_form(rows: ParametricRows, t: Array, threshold: float) -> tuple[Sparse, Bounds]:
    """The LP at t as E z = 0 and bounds on z, where z holds y, each row's body, and the cost."""
    inner, shift = rows.inner, rows.shift @ t
    matrix = sparse.vstack([inner.matrix(t), sparse.csr_array((inner.cost @ t)[None])])
    lower = np.concatenate([inner.lower, inner.row_lower - shift[:-1], [-np.inf]])
    upper = np.concatenate([inner.upper, inner.row_upper - shift[:-1], [threshold - shift[-1]]])
    return sparse.hstack([matrix, -sparse.eye_array(len(shift))], format="csc"), (lower, upper)


def _entries(vectors: Array, slots: Array, outputs: Array) -> Array:
    """Entry [p, o, k] is the output outputs[p, o] of the step in slots[p, k]."""
    return vectors.take(slots[:, None, :] * vectors.shape[1] + outputs[:, :, None])


def _padded(shifts: Sparse, first: int, centre: int) -> tuple[Array, Array]:
    """Each row's inputs and amounts as rectangular arrays, ending with the centre itself."""
    sizes = np.diff(shifts.indptr)
    filled = np.arange(sizes.max(initial=0) + 1) < sizes[:, None]
    inputs, amounts = np.full(filled.shape, centre), np.zeros(filled.shape)
    inputs[filled], amounts[filled], amounts[:, -1] = first + shifts.indices, shifts.data, 1.0
    return inputs, amounts
