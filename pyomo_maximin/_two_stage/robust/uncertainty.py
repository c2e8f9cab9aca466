"""X as a product of independent sets, each cut out by bounds, linear rows and ellipsoids."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Sparse, row_peaks, scaled
from pyomo_maximin._program.ellipsoids import ellipsoids
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.pruning import with_arguments
from pyomo_maximin._program.tolerances import FEASIBLE, ROUNDING
from pyomo_maximin._run.clock import Clock

#: Each round of tangents divides the error by about four.
_TANGENT_ROUNDS = 60


class NoFurthestPoint(Exception):
    """X is empty, or has no limit in some direction, or HiGHS could not tell."""

    def __init__(self, state: State) -> None:
        self.state = state


class Uncertainty:
    """X in the variables z = (x - origin) / unit::

        lower <= z <= upper,   row_lower <= rows @ z <= row_upper,   |axes @ z - centres| <= 1 for each ellipsoid

    Variables that share no row lie in different sets. A set with a nonlinear row of another kind is not `known`.
    """

    def __init__(self, program: Program, clock: Clock) -> None:
        outer, n = program.outer, program.terms.n
        self._clock, self.integer = clock, outer.integer
        found = ellipsoids(program)
        self.origin = np.clip(0.0, outer.lower, outer.upper)
        self.unit = np.where(outer.integer, 1.0, 2.0 ** np.round(np.log2(outer.unit)))
        lower, upper = outer.lower.copy(), outer.upper.copy()
        matrix, low, high = outer.linear_rows()
        axes, centres, sizes = [sparse.csr_array((0, n))], [np.zeros(0)], []
        self._round = [ellipsoid for ellipsoid in found if ellipsoid.radius > 0]
        for ellipsoid in found:
            k, (least, most) = ellipsoid.variables, ellipsoid.box()
            placed = ellipsoid.axes @ sparse.eye_array(n, format="csr")[k]
            middle = ellipsoid.axes @ ellipsoid.centre
            if ellipsoid.radius == 0:
                matrix, low, high = sparse.vstack([matrix, placed]), np.append(low, middle), np.append(high, middle)
                continue
            # A bound that the ellipsoid implies would only add a multiplier.
            lower[k], upper[k] = (
                np.where(lower[k] <= least, -np.inf, lower[k]),
                np.where(upper[k] >= most, np.inf, upper[k]),
            )
            axes.append(placed / ellipsoid.radius)
            centres.append(middle / ellipsoid.radius)
            sizes.append(len(middle))
        self.lower, self.upper = (lower - self.origin) / self.unit, (upper - self.origin) / self.unit
        at_origin, rows = matrix @ self.origin, scaled(matrix, columns=self.unit)
        norms = np.where(row_peaks(rows) > 0, row_peaks(rows), 1.0)
        self.rows, self.row_lower, self.row_upper = (
            scaled(rows, 1 / norms),
            (low - at_origin) / norms,
            (high - at_origin) / norms,
        )
        stacked = sparse.vstack(axes, format="csr")
        self.axes, self.centres = scaled(stacked, columns=self.unit), np.concatenate(centres) - stacked @ self.origin
        #: Each axis's ellipsoid.
        self.ellipsoid = np.repeat(np.arange(len(sizes)), sizes)

        gathered = sparse.csr_array(
            (np.ones(len(self.ellipsoid)), (self.ellipsoid, np.arange(len(self.ellipsoid)))),
            shape=(len(sizes), len(self.ellipsoid)),
        )
        ties = sparse.vstack([abs(self.rows), gathered @ abs(self.axes)], format="csr")
        #: Each variable's set.
        count, labels = connected_components(sparse.block_array([[None, ties.T], [ties, None]]), directed=False)
        self.count, self.set_of = count, labels[:n]
        self.set_of_row, self.set_of_ellipsoid = np.split(labels[n:], [self.rows.shape[0]])
        self.is_interval = np.bincount(labels, minlength=count) == 1
        other = np.diff(outer.rows[:, n + 1 :].indptr) > 0
        other[[ellipsoid.row for ellipsoid in found]] = False
        used = np.bincount(outer.rows[other].indices, minlength=program.terms.size) > 0
        strange = with_arguments(program.terms, used)[1 : n + 1]
        #: For each variable.
        self.known = ~np.isin(self.set_of, self.set_of[strange])
        self._sets: dict[int, _Set] = {}

    @cached_property
    def is_convex(self) -> Array:
        """For each set, whether a linear function has the same maximum once integers are relaxed.

        That holds without integers. It also holds if all are integers and each is in at most one row, whose
        coefficients are 1 or -1 and whose sides are whole, since such a matrix is totally unimodular.
        """
        entries = self.rows.tocoo()
        sides = np.nan_to_num(np.stack([self.row_lower, self.row_upper]), posinf=0.0, neginf=0.0)
        spoilt = [
            self.set_of[~self.integer | (np.bincount(entries.col, minlength=len(self.unit)) > 1)],
            self.set_of[entries.col[np.abs(entries.data) != 1]],
            self.set_of_row[(sides != np.round(sides)).any(axis=0)],
            self.set_of_ellipsoid,
        ]
        every = np.arange(self.count)
        return ~np.isin(every, self.set_of[self.integer]) | ~np.isin(every, np.concatenate(spoilt))

    def x(self, z: Array) -> Array:
        """The x that z stands for."""
        return self.origin + self.unit * z

    def furthest(self, direction: Array, wanted: Array | None = None) -> Array:
        """A z that maximises ``direction @ z``, in the sets that it or ``wanted`` touches. The others are left at 0."""
        z = np.where(direction > 0, self.upper, np.where(direction < 0, self.lower, 0.0))
        touched = np.unique(self.set_of[direction != 0 if wanted is None else wanted])
        for label in touched[~self.is_interval[touched]].tolist():
            if label not in self._sets:
                self._sets[label] = _Set(self, label)
            own = self._sets[label]
            z[own.variables] = own.furthest(direction[own.variables])
        if not np.isfinite(z).all():
            raise NoFurthestPoint(State.UNBOUNDED)
        return z


class _Set:
    """One of the independent sets. Each axis u of an ellipsoid has a column that tangents hold above u**2."""

    def __init__(self, whole: Uncertainty, label: int) -> None:
        self.variables = k = np.flatnonzero(whole.set_of == label)
        rows, axes = whole.set_of_row == label, whole.set_of_ellipsoid[whole.ellipsoid] == label
        self._box, self._rows = (whole.lower[k], whole.upper[k]), whole.rows[rows][:, k]
        self._sides = whole.row_lower[rows], whole.row_upper[rows]
        self._axes, self._centres = whole.axes[axes][:, k], whole.centres[axes]
        self._ellipsoid = np.unique(whole.ellipsoid[axes], return_inverse=True)[1]
        self._integer, self._relaxed = whole.integer[k], bool(whole.is_convex[label])
        self._inverse: Sparse | None = None
        own = np.flatnonzero(whole.set_of_ellipsoid == label)
        if len(own) == 1 and len(k) == len(self._centres) and not self._integer.any():
            ellipsoid = whole._round[own[0]]
            self._inverse = scaled(ellipsoid.inverse, ellipsoid.radius / whole.unit[k])
        self._lp = Highs(whole._clock)

    def furthest(self, direction: Array) -> Array:
        axis = np.zeros(len(self._centres))
        if self._inverse is not None:  # the ellipsoid's own furthest point is the answer if the rest allows it
            axis = direction @ self._inverse
            axis /= np.linalg.norm(axis) or 1.0
            z = self._inverse @ (self._centres + axis)
            pairs = (z, *self._box), (self._rows @ z, *self._sides)
            if all(((low - ROUNDING <= body) & (body <= high + ROUNDING)).all() for body, low, high in pairs):
                return np.clip(z, *self._box)
        if len(axis) or not self._lp.loaded:
            self._load()
        return self._by_tangents(direction, axis)

    def _load(self) -> None:
        """The columns are z, the axes u and their squares. The squares are scaled so that they average 1 at most."""
        count, zeros = len(self._centres), np.zeros(len(self._centres))
        sizes = np.bincount(self._ellipsoid)
        sums = sparse.csr_array((np.ones(count), (self._ellipsoid, np.arange(count))), shape=(len(sizes), count))
        matrix = sparse.block_array(
            [
                [self._rows, None, None],
                [self._axes, -sparse.csr_array(np.eye(0)) if not count else -sparse.eye_array(count), None],
                [None, None, sums],
            ],
            format="csc",
        )
        self._lp.load(
            np.zeros(matrix.shape[1]),
            (
                np.concatenate([self._box[0], zeros - 1, zeros]),
                np.concatenate([self._box[1], zeros + 1, zeros + np.inf]),
            ),
            matrix,
            (
                np.concatenate([self._sides[0], self._centres, 0 * sizes]),
                np.concatenate([self._sides[1], self._centres, sizes]),
            ),
            None if self._relaxed else np.pad(self._integer, (0, 2 * count)),
        )

    def _by_tangents(self, direction: Array, axis: Array) -> Array:
        n, count = len(direction), len(axis)
        weight = np.bincount(self._ellipsoid)[self._ellipsoid]
        self._lp.change_costs(np.pad(-direction, (0, 2 * count)))
        short = np.flatnonzero(axis)
        for _ in range(_TANGENT_ROUNDS):
            if len(short):  # square >= weight * (2 a u - a**2)
                row, slopes = np.arange(len(short)), (weight * axis)[short]
                where = np.tile(row, 2), np.append(n + short, n + count + short)
                tangents = sparse.csr_array(
                    (np.append(-2 * slopes, row * 0 + 1), where), shape=(len(row), n + 2 * count)
                )
                self._lp.add_rows(tangents, -slopes * axis[short], row + np.inf)
            solution = self._lp.solve()
            if solution.state is not State.OPTIMAL:
                raise NoFurthestPoint(solution.state)
            z, axis, squares = np.split(solution.values, [n, n + count])
            short = np.flatnonzero(weight * axis**2 - squares > 2 * FEASIBLE)
            if not len(short) or (np.bincount(self._ellipsoid, axis**2) <= 1 + FEASIBLE).all():
                return np.clip(np.where(self._integer, np.round(z), z), *self._box)
        raise NoFurthestPoint(State.UNDEFINED)
