"""X as a product of independent sets, each cut out by bounds, linear rows and ellipsoids.

A linear function's maximum over a product is the sum of its maxima over the factors. So a robust row needs only the
sets that it holds, and an interval or a lone ellipsoid needs no LP.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Sparse, row_peaks, scaled
from pyomo_maximin._program.ellipsoids import Ellipsoid, ellipsoids
from pyomo_maximin._program.graphs import diagonal_blocks
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Outer, Program
from pyomo_maximin._program.pruning import with_arguments
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._two_stage.robust.furthest import NoFurthestPoint, OneSet, SetMaximiser


class Uncertainty:
    """X in the variables z = (x - origin) / unit::

        lower <= z <= upper,   row_lower <= rows @ z <= row_upper,   |axes @ z - centres| <= 1 for each ellipsoid

    The origin lies within the bounds, but need not lie in X. Variables that share no row lie in different sets.
    X's other nonlinear rows are left out, so this describes only the sets whose variables are `known`.
    """

    def __init__(self, program: Program, clock: Clock) -> None:
        outer, found = program.outer, ellipsoids(program)
        self._clock, self.integer = clock, outer.integer
        self._ellipsoids = [ellipsoid for ellipsoid in found if ellipsoid.radius > 0]
        self.origin = np.clip(0.0, outer.lower, outer.upper)
        self.unit = np.where(outer.integer, 1.0, 2.0 ** np.round(np.log2(outer.unit)))
        self.lower, self.upper = self._bounds_in_z(outer)
        self.rows, self.row_lower, self.row_upper = self._rows_in_z(outer, found)
        self.axes, self.centres = self._axes_in_z()
        sizes = [ellipsoid.axes.shape[0] for ellipsoid in self._ellipsoids]
        self.ellipsoid_of_axis = np.repeat(np.arange(len(sizes)), sizes)

        #: The number of sets, and the set of each variable, each row and each ellipsoid.
        self.count, set_of_constraint, self.set_of = self._independent_sets()
        self.set_of_row, self.set_of_ellipsoid = np.split(set_of_constraint, [len(self.row_lower)])
        #: For each set, whether it is one variable with nothing but bounds.
        self.is_interval = np.bincount(np.append(self.set_of, set_of_constraint), minlength=self.count) == 1
        #: For each variable, whether its set has no nonlinear row but ellipsoids.
        self.known = ~np.isin(self.set_of, self.set_of[_in_other_nonlinear_rows(program, found)])
        self._maximisers: dict[int, SetMaximiser] = {}

    @cached_property
    def is_convex(self) -> Array:
        """For each set, whether a linear function has the same maximum once integers are relaxed.

        That holds without integers. It also holds if all are integers, there is no ellipsoid, and each variable is in
        at most one row, whose coefficients are 1 or -1 and whose sides are whole: such a matrix is totally unimodular.
        """
        entries, every = self.rows.tocoo(), np.arange(self.count)
        sides = np.nan_to_num(np.stack([self.row_lower, self.row_upper]), posinf=0.0, neginf=0.0)
        not_unimodular = [
            self.set_of[~self.integer],
            self.set_of_ellipsoid,
            self.set_of[np.bincount(entries.col, minlength=len(self.unit)) > 1],
            self.set_of[entries.col[np.abs(entries.data) != 1]],
            self.set_of_row[(sides != np.round(sides)).any(axis=0)],
        ]
        return ~np.isin(every, self.set_of[self.integer]) | ~np.isin(every, np.concatenate(not_unimodular))

    def x(self, z: Array) -> Array:
        """The x that z stands for."""
        return self.origin + self.unit * z

    def furthest(self, direction: Array, wanted: Array | None = None) -> Array:
        """A z that maximises ``direction @ z``, and lies in the sets of the ``wanted`` variables.

        By default those are the variables in the direction, and they must include them. In other sets z is 0.
        Raises NoFurthestPoint if there is no maximum.
        """
        z = np.where(direction > 0, self.upper, np.where(direction < 0, self.lower, 0.0))
        sets = np.unique(self.set_of[direction != 0 if wanted is None else wanted])
        for label in sets[~self.is_interval[sets]].tolist():
            if label not in self._maximisers:
                self._maximisers[label] = SetMaximiser(self._one_set(label), self._clock)
            own = self.set_of == label
            z[own] = self._maximisers[label].furthest(direction[own])
        if not np.isfinite(z).all():
            raise NoFurthestPoint(State.UNBOUNDED)
        return z

    def _bounds_in_z(self, outer: Outer) -> Bounds:
        """The bounds, without those that an ellipsoid implies. Each would only add a multiplier to every dual."""
        lower, upper = outer.lower.copy(), outer.upper.copy()
        for ellipsoid in self._ellipsoids:
            k, (least, most) = ellipsoid.variables, ellipsoid.box()
            lower[k] = np.where(lower[k] <= least, -np.inf, lower[k])
            upper[k] = np.where(upper[k] >= most, np.inf, upper[k])
        return (lower - self.origin) / self.unit, (upper - self.origin) / self.unit

    def _rows_in_z(self, outer: Outer, found: list[Ellipsoid]) -> tuple[Sparse, Array, Array]:
        """The linear rows and their sides, each with a largest entry of 1. An ellipsoid of radius 0 is equations."""
        matrix, low, high = outer.linear_rows()
        for ellipsoid in found:
            if ellipsoid.radius == 0:
                axes, middle = _on_all_variables(ellipsoid, len(self.unit))
                matrix, low, high = sparse.vstack([matrix, axes]), np.append(low, middle), np.append(high, middle)
        at_origin, rows = matrix @ self.origin, scaled(matrix, columns=self.unit)
        norms = np.where(row_peaks(rows) > 0, row_peaks(rows), 1.0)
        return scaled(rows, 1 / norms), (low - at_origin) / norms, (high - at_origin) / norms

    def _axes_in_z(self) -> tuple[Sparse, Array]:
        """The axes of all the ellipsoids, one below another, and their centres, each divided by its radius."""
        axes, centres = [sparse.csr_array((0, len(self.unit)))], [np.zeros(0)]
        for ellipsoid in self._ellipsoids:
            matrix, middle = _on_all_variables(ellipsoid, len(self.unit))
            axes.append(matrix / ellipsoid.radius)
            centres.append(middle / ellipsoid.radius)
        stacked = sparse.vstack(axes, format="csr")
        return scaled(stacked, columns=self.unit), np.concatenate(centres) - stacked @ self.origin

    def _independent_sets(self) -> tuple[int, Array, Array]:
        """The number of sets, the set of each row and then of each ellipsoid, and the set of each variable."""
        rows, axes, height = self.rows.tocoo(), self.axes.tocoo(), len(self.row_lower)
        constraints = np.append(rows.row, height + self.ellipsoid_of_axis[axes.row])
        shape = height + len(self._ellipsoids), len(self.unit)
        return diagonal_blocks(constraints, np.append(rows.col, axes.col), shape)

    def _one_set(self, label: int) -> OneSet:
        k, rows = np.flatnonzero(self.set_of == label), self.set_of_row == label
        axes = self.set_of_ellipsoid[self.ellipsoid_of_axis] == label
        numbers, ellipsoid_of_axis = np.unique(self.ellipsoid_of_axis[axes], return_inverse=True)
        one = OneSet(
            box=(self.lower[k], self.upper[k]),
            rows=self.rows[rows][:, k],
            sides=(self.row_lower[rows], self.row_upper[rows]),
            axes=self.axes[axes][:, k],
            centres=self.centres[axes],
            ellipsoid_of_axis=ellipsoid_of_axis,
            integer=self.integer[k],
            is_convex=bool(self.is_convex[label]),
        )
        if len(numbers) == 1 and len(k) == axes.sum() and not one.integer.any():
            ellipsoid = self._ellipsoids[numbers[0]]
            return replace(one, inverse=scaled(ellipsoid.inverse, ellipsoid.radius / self.unit[k]))
        return one


def _on_all_variables(ellipsoid: Ellipsoid, n: int) -> tuple[Sparse, Array]:
    """A and b, where the ellipsoid is ``|A @ x - b| <= radius``."""
    selection = sparse.eye_array(n, format="csr")[ellipsoid.variables]
    return ellipsoid.axes @ selection, ellipsoid.axes @ ellipsoid.centre


def _in_other_nonlinear_rows(program: Program, found: list[Ellipsoid]) -> Array:
    """Which x are in a nonlinear row of X that is none of these ellipsoids."""
    rows, terms = program.outer.rows, program.terms
    other = np.diff(rows[:, terms.n + 1 :].indptr) > 0
    other[[ellipsoid.row for ellipsoid in found]] = False
    used = np.bincount(rows[other].indices, minlength=terms.size) > 0
    return with_arguments(terms, used)[1 : terms.n + 1]
