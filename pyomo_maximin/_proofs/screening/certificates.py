"""Prove that Phi(x) <= threshold for many x at once, by giving each a feasible y that costs no more.

Such a y is a *certificate*, and its x is *cleared*. A point is cleared only once its y has been checked against every
bound and row. So the proof needs only that the follower is an LP, and nothing of how y was found, which is this:

1. Add the row cost <= threshold, and write the LP at a base point as E z = 0, with bounds on z.
2. Find the analytic centre z0 of that set, and factorise the Newton system there (centre.py).
3. For each x, take the least step from z0, in the barrier's norm, that meets the rows at x. Each row that a term of x
   changes is a rank-two update of the Newton system, so the step is a short sum of known steps (steps.py).
4. If the step breaks a bound, hold that variable at the bound, and go to 3.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, VERIFIED
from pyomo_maximin._proofs.screening.centre import analytic_centre
from pyomo_maximin._proofs.screening.rows import ParametricRows
from pyomo_maximin._proofs.screening.steps import StandardForm, Steps
from pyomo_maximin._run.clock import Clock

#: The most bounds that are held for one point, and the most changed rows.
_MOST_HELD, _MOST_CHANGED = 24, 40
#: Holding more bounds stops once a round clears less than this share of the points that are left.
_WORTHWHILE = 0.02
#: That holds after so many rounds, and one more for so much of the LP's size, since a large one is dear to solve.
_FIRST_ROUNDS, _SIZE_PER_ROUND = 3, 1500
#: A variable that is out by this many times its range shows a singular system, which no held bound will mend.
_HOPELESS = 1e6
#: About the most entries in the small systems of the points that are screened together.
_BLOCK = 2_000_000
#: The cost row's error is relative to the cost that is allowed, but to no less than this share of the least cost.
_LEAST_ALLOWED = 1e-3
#: The relative and absolute amounts that are added to the diagonal of a small system, whose rows may be dependent.
_RIDGE, _TINY_RIDGE = 1e-13, 1e-30


class _Points(NamedTuple):
    """Points with equally many changes and held bounds, one in each row. Inputs and outputs are those of `Steps`."""

    #: The outputs that have an equation, which are the changes and then the held bounds, and each one's right side.
    outputs: Array
    targets: Array
    #: For each change, how far its term has moved.
    weight: Array
    #: The inputs whose amounts x itself gives, which are the pure shifts and last the centre, and those amounts.
    known: Array
    amount: Array

    @property
    def changed(self) -> Array:
        return self.outputs[:, : self.weight.shape[1]]

    def only(self, chosen: Array | slice) -> "_Points":
        return _Points(*(part[chosen] for part in self))

    def holding(self, output: Array, target: Array) -> "_Points":
        """The same points, each with one more output held at a target."""
        outputs, targets = np.column_stack([self.outputs, output]), np.column_stack([self.targets, target])
        return self._replace(outputs=outputs, targets=targets)


class _Trial(NamedTuple):
    """For each point, what its least step has led to."""

    #: The bounded variable that lies furthest out, and its value, which is in bounds between -1 and 1.
    worst: Array
    value: Array
    rows_hold: Array
    #: The rise in the cost from the centre.
    rise: Array


class Certificates:
    """Clears the points around one base point. Build one with `around`."""

    def __init__(self, rows: ParametricRows, steps: Steps, row_weights: Array, clock: Clock) -> None:
        self._rows, self._steps, self._clock = rows, steps, clock
        self._error_weights = row_weights[rows.row]

    @classmethod
    def around(cls, rows: ParametricRows, t: Array, threshold: float, clock: Clock) -> "Certificates | None":
        """The certificates around the base point t. None if no y was found there that costs less than the threshold."""
        matrix, (lower, upper) = _standard_form(rows, t, threshold)
        free = np.flatnonzero(lower < upper)
        z = np.where(lower < upper, 0.0, lower)
        with np.errstate(all="ignore"):
            centre = analytic_centre(matrix[:, free], -(matrix @ z), lower[free], upper[free], clock)
            if centre is None:
                return None
            z[free] = centre.z
            tolerance, row_weights = _tolerances(rows.inner, t, allowed=abs(upper[-1]))
            bounds = (lower - tolerance)[free], (upper + tolerance)[free]
            steps = Steps(rows, StandardForm(matrix, free, bounds, row_weights), z, centre, clock)
        return cls(rows, steps, row_weights, clock)

    def excess(self, changes: Sparse) -> Array:
        """Screen some points, each given as a CSR row t - t(base).

        Returns 0 for each point that is cleared. For the others it returns a positive number, how far the first step
        raised the cost, by which the likeliest to pass the threshold can be solved first.
        """
        weights, shifts = changes @ self._rows.of_term, changes[:, self._rows.shifting]
        sizes = np.diff(weights.indptr)
        excess = np.full(changes.shape[0], np.inf)
        for size in np.unique(sizes[sizes <= _MOST_CHANGED]).tolist():
            group = np.flatnonzero(sizes == size)
            height = _BLOCK // (2 * size + _MOST_HELD // 2) ** 2
            for first in range(0, len(group), height):
                part = group[first : first + height]
                places = weights.indptr[part, None] + np.arange(size)
                known, amount = _padded(shifts[part], self._steps.first_shift, self._steps.centre)
                points = _Points(weights.indices[places], np.zeros(places.shape), weights.data[places], known, amount)
                with np.errstate(all="ignore"):
                    excess[part] = self._screen(points)
        return excess

    def _screen(self, points: _Points) -> Array:
        """Steps 3 and 4, for points with equally many changes. Returns what `excess` does."""
        steps, (count, changes) = self._steps, points.weight.shape
        excess, left = np.zeros(count), np.arange(count)
        if changes == 1 and count + points.known.size < steps.capacity:
            left = left[~self._cleared_without_pushes(points)]
            points = points.only(left)
        patience = _FIRST_ROUNDS + self._rows.inner.size // _SIZE_PER_ROUND
        for held in range(_MOST_HELD + 1 if len(left) else 0):
            self._clock.check()
            trial = self._try(points)
            distance = np.abs(trial.value)
            cleared = (distance <= 1) & trial.rows_hold
            if held == 0:
                excess[left[~cleared]] = np.fmax(trial.rise[~cleared], 1e-300)
            excess[left[cleared]] = 0.0
            broken = steps.first_bound + trial.worst
            again = (distance > 1) & (distance < _HOPELESS) & (points.outputs != broken[:, None]).all(axis=1)
            if not again.any() or (held > patience and cleared.sum() < _WORTHWHILE * len(left)):
                break
            points = points.holding(broken, np.sign(trial.value) * steps.inside[trial.worst]).only(again)
            left = left[again]
        return excess

    def _cleared_without_pushes(self, points: _Points) -> Array:
        """Which points with one change are cleared by a residual alone. It often suffices, and saves half the steps.

        The residual s must cancel the change:  s + weight * (s * its own output + the known inputs' output) = 0.
        """
        steps = self._steps
        slots = steps.fetch(np.hstack([steps.first_residual + points.changed, points.known]))
        effect = points.weight * _entries(steps.on_changes, slots, points.changed)[:, 0]
        residual = -(effect[:, 1:] * points.amount).sum(axis=1) / (1 + effect[:, 0])
        amounts = np.column_stack([residual, points.amount])
        rows_hold = self._rows_hold(points, CANCELLED * np.abs(residual[:, None]), slots, amounts)
        return rows_hold & (np.abs(steps.worst_bound(slots, amounts)[1]) <= 1)

    def _rows_hold(self, points: _Points, missed: Array, slots: Array, amounts: Array) -> Array:
        """Whether the errors in the changed rows and the errors of the steps add up to little enough."""
        in_changes = (missed * self._error_weights[points.changed]).sum(axis=1)
        in_steps = (np.abs(amounts) * self._steps.errors[slots]).sum(axis=1)
        return in_changes + in_steps <= VERIFIED

    def _try(self, points: _Points) -> _Trial:
        """Take each point's least step, and check where it leads."""
        steps = self._steps
        inputs = np.hstack([steps.first_residual + points.changed, points.outputs, points.known])
        if steps.capacity <= min(steps.centre, np.count_nonzero(np.bincount(inputs.ravel()))):
            return self._try_in_halves(points)
        slots = steps.fetch(inputs)
        amounts, missed = self._least_step(points, slots)
        worst, value = steps.worst_bound(slots, amounts)
        rise = (amounts * steps.on_bounds[:, steps.cost][slots])[:, :-1].sum(axis=1)
        return _Trial(worst, value, self._rows_hold(points, missed, slots, amounts), rise)

    def _try_in_halves(self, points: _Points) -> _Trial:
        """`_try`, for points that need more steps than can be kept at once. A single such point fails."""
        if len(points.outputs) == 1:
            endless = np.full(1, np.inf)
            return _Trial(worst=np.zeros(1, int), value=endless, rows_hold=np.zeros(1, bool), rise=endless)
        middle = (len(points.outputs) + 1) // 2
        first, second = self._try(points.only(slice(middle))), self._try(points.only(slice(middle, None)))
        return _Trial(*map(np.concatenate, zip(first, second, strict=True)))

    def _least_step(self, points: _Points, slots: Array) -> tuple[Array, Array]:
        """The amount of each input in each point's least step, and by how much that step misses each changed row.

        The unknowns are a residual s in each changed row, and a multiplier q for each of the equations

            s + weight * output = 0    for a change, so that the residual cancels it,
            output = target            for a held bound.

        Each q is a push along its output, of the amount scale * q, where scale is the weight, or 1 for a bound. With
        R and P the responses of those equations to s and to q, the step of least norm solves

            [ energy  -R' ] [ s ]   [ 0                                     ]
            [ R        P  ] [ q ] = [ target - the known inputs' own effect ].
        """
        steps, changed = self._steps, points.changed
        changes, equations = changed.shape[1], points.outputs.shape[1]
        unknowns = changes + equations
        held = points.outputs[:, changes:] - steps.first_bound
        scale = np.pad(points.weight, ((0, 0), (0, equations - changes)), constant_values=1.0)
        # effect[p, e, k] is what one unit of input k adds to equation e of point p.
        outputs = [_entries(steps.on_changes, slots, changed), _entries(steps.on_bounds, slots, held)]
        effect = np.concatenate(outputs, axis=1) * scale[:, :, None]
        wanted = points.targets - np.einsum("pek,pk->pe", effect[:, :, unknowns:], points.amount)

        system = np.empty((len(changed), unknowns, unknowns))
        response = system[:, changes:]  # a view of [R, P]
        response[:] = effect[:, :, :unknowns]
        response[:, :, changes:] *= scale[:, None, :]
        response[:, np.arange(changes), np.arange(changes)] += 1.0
        change_equations = response[:, :changes].copy()  # before the ridge, for the check
        system[:, :changes, :changes] = _entries(steps.energy, slots[:, :changes], changed)
        system[:, :changes, changes:] = -response[:, :, :changes].transpose(0, 2, 1)

        solution = _solve_each(system, np.pad(wanted, ((0, 0), (changes, 0))))
        missed = np.abs(np.einsum("pek,pk->pe", change_equations, solution) - wanted[:, :changes])
        solution[:, changes:] *= scale
        return np.hstack([solution, points.amount]), missed


def _standard_form(rows: ParametricRows, t: Array, threshold: float) -> tuple[Sparse, Bounds]:
    """The LP at t as E z = 0 and bounds on z, where z holds y, each row's A(t) @ y, and last the cost of y."""
    inner, shift = rows.inner, rows.shift @ t
    matrix = sparse.vstack([inner.matrix(t), sparse.csr_array((inner.cost @ t)[None])])
    lower = np.concatenate([inner.lower, inner.row_lower - shift[:-1], [-np.inf]])
    upper = np.concatenate([inner.upper, inner.row_upper - shift[:-1], [threshold - shift[-1]]])
    return sparse.hstack([matrix, -sparse.eye_array(len(shift))], format="csc"), (lower, upper)


def _tolerances(inner: Inner, t: Array, allowed: float) -> tuple[Array, Array]:
    """By how much each z may pass its bounds, and the weight of each row's error, if y may cost ``allowed``.

    The rows are scaled, so their tolerances are absolute. The costs are not. Their error is relative to the cost that
    is allowed, or near 0 to the least cost, and an error in y must not buy more than the same share of that cost.
    """
    costs, height = np.abs(inner.cost.data), len(inner.row_lower)
    least_cost = costs[costs > 0].min(initial=1.0)
    of_y = np.abs(inner.cost @ t) / max(allowed, FEASIBLE * least_cost)
    prices = np.concatenate([of_y, np.zeros(height), [1 / max(allowed, least_cost)]])
    return FEASIBLE / np.maximum(prices, 1), np.append(np.ones(height), 1 / max(allowed, _LEAST_ALLOWED * least_cost))


def _solve_each(systems: Array, sides: Array) -> Array:
    """Solve a stack of small systems, after adding a ridge to them in place. All are NaN if one is singular."""
    every = np.arange(sides.shape[1])
    systems[:, every, every] = systems[:, every, every] * (1 + _RIDGE) + _TINY_RIDGE
    try:
        return np.linalg.solve(systems, sides[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:
        return np.full(sides.shape, np.nan)


def _entries(vectors: Array, slots: Array, outputs: Array) -> Array:
    """Entry [p, o, k] is the output outputs[p, o] of the step in slots[p, k]."""
    return vectors.take(slots[:, None, :] * vectors.shape[1] + outputs[:, :, None])


def _padded(shifts: Sparse, first: int, centre: int) -> tuple[Array, Array]:
    """The inputs and amounts of each CSR row of pure shifts, as rectangular arrays.

    Each row ends with the centre, in the amount 1. Short rows are padded with the centre in the amount 0.
    """
    sizes = np.diff(shifts.indptr)
    filled = np.arange(sizes.max(initial=0) + 1) < sizes[:, None]
    inputs, amounts = np.full(filled.shape, centre), np.zeros(filled.shape)
    inputs[filled], amounts[filled] = first + shifts.indices, shifts.data
    amounts[:, -1] = 1.0
    return inputs, amounts
