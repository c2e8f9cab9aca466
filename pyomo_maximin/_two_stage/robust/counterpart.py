"""The robust counterpart: linear rows of the master problem that stand for the robust rows.

By conic duality (Ben-Tal and Nemirovski, 1999), over a convex set ``G z <= h, |A z - b| <= 1`` that has a point,

    max c @ z  =  inf of  h @ u + b @ w + s   over   G' u + A' w = c,  u >= 0,  |w| <= s.

So the row ``a(p) + c(p) @ z <= 0`` becomes ``a(p) + h @ u + b @ w + s <= 0`` with multipliers of its own, and one w
and s for each ellipsoid. The cone is written as ``w[k]**2 <= s * r[k]`` and ``sum(r) <= s``, whose tangents converge
far sooner than its own (Vielma, Dunning, Huchette and Lubin, 2017).

A row over a set that is not convex, or one whose dual would be too large, gets a cut at its worst z instead. So does
any row that a plan is found to break, and no plan is accepted until it breaks none. Tangents and cuts only relax the
robust rows, so the master's bound holds at every step.

`_single_level/robust_rows.py` also dualises rows, but from the other side: it may restrict them, and never relaxes.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Entries
from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, scaled
from pyomo_maximin._program.tolerances import VERIFIED
from pyomo_maximin._two_stage.robust.furthest import LEAST_CUT
from pyomo_maximin._two_stage.robust.rows import RobustRows, furthest_points
from pyomo_maximin._two_stage.robust.uncertainty import Uncertainty
from pyomo_maximin._two_stage.variables import Coefficients

#: The most nonzeros in the duals of all the rows together.
_MOST_NONZEROS = 400_000


class _Faces(NamedTuple):
    """The rows of G and then of A, for all the sets. Each gets a multiplier in the dual of a row over its set."""

    matrix: Sparse
    #: h and then b.
    sides: Array
    set_of: Array
    #: -1 for a row of G.
    ellipsoid: Array


class _Cones(NamedTuple):
    """One cone for each pair of a robust row and an ellipsoid that it holds."""

    #: For each cone, its robust row and the column of its s.
    row: Array
    s: Array
    #: For each axis of each cone: that cone, its number of axes m, and the columns of w[k] and of m * r[k].
    #: The factor m keeps the LP's tolerances on the r from adding up.
    of_axis: Array
    m: Array
    w: Array
    r: Array


class Counterpart:
    """``matrix @ columns <= 0``, with equality where `equal`. `refine` adds to these rows.

    The columns are 1, the plan, and then those whose lower bounds are in `lower`: first the worst value of the
    objective's row, and then the multipliers. None has an upper bound.
    """

    matrix: Sparse
    equal: Array

    def __init__(self, rows: RobustRows) -> None:
        self.rows, uncertainty = rows, rows.uncertainty
        self._worst_column, self.lower = rows.width, np.full(1, -np.inf)
        coefficients, faces = _without_constant_sets(rows), _faces(uncertainty)
        on_z = coefficients.only(coefficients.chosen > 0)
        sets_of_row = _pattern(on_z.row, uncertainty.set_of[on_z.chosen - 1], (rows.count, uncertainty.count))
        dualised = _rows_to_dualise(uncertainty, faces, sets_of_row)
        self._dualise(coefficients, faces, sets_of_row, dualised)

        axes = np.arange(len(self._cones.w))
        for slope in -1.0, 1.0:  # so that |w[k]| <= s, and the first master has a bound if the true one has
            self._add(self._tangents(axes, np.full(len(axes), slope)))
        if not dualised.all():
            anywhere = rows.worst_points(sparse.csr_array((rows.count, len(uncertainty.unit))))
            self._add(self._cuts(np.flatnonzero(~dualised), anywhere))
        #: Whether the rows as they stand should leave no plan that breaks a robust row.
        self.exact = bool(dualised.all()) and not len(axes)

    def refine(self, values: Array, spare: float) -> Sparse:
        """Add rows that cut off these values of the columns, and return them.

        There are none if the plan is robust, and the objective's worst case is at most ``spare`` above its column.
        """
        room = np.zeros(self.rows.count)
        room[0] = spare / self.rows.norms[0]
        cuts = self._cone_cuts(values, room)
        if not cuts.shape[0]:
            worst, allowed, points = self.rows.worst(values[1 : self._worst_column])
            worst[0] -= values[self._worst_column]
            cuts = self._cuts(np.flatnonzero(worst > allowed + room), points)
        self._add(cuts)
        return cuts

    def _dualise(self, coefficients: Coefficients, faces: _Faces, sets_of_row: Sparse, dualised: Array) -> None:
        """Set `matrix` to the duals of these rows. In that of the objective's row, the worst value stands for the 0."""
        sets_of_row, coefficients = scaled(sets_of_row, 1.0 * dualised), coefficients.only(dualised[coefficients.row])
        # One multiplier for each pair of a row and a face of a set that it holds.
        row, face = _members(sets_of_row, faces.set_of)
        is_axis = faces.ellipsoid[face] >= 0
        multipliers = self._add_columns(np.where(is_axis, -np.inf, 0.0))
        self._cones = cones = self._add_cones(row[is_axis], faces.ellipsoid[face[is_axis]], multipliers[is_axis])

        # a(p) + h @ u + b @ w + s <= 0
        a = coefficients.only(coefficients.chosen == 0)
        self._bodies = self._gather(
            self.rows.count,
            (a.row, a.plan, a.value),
            (row, multipliers, faces.sides[face]),
            (cones.row, cones.s, 1.0),
            (np.zeros(1, int), np.full(1, self._worst_column), -1.0 * dualised[0]),
        )
        # G' u + A' w - c(p) = 0, for each pair of a row and a variable of a set that it holds.
        set_of, c = self.rows.uncertainty.set_of, coefficients.only(coefficients.chosen > 0)
        n, entries = np.int64(len(set_of)), faces.matrix[face].tocoo()
        of_row, variable = _members(sets_of_row, set_of)
        keys = np.sort(of_row * n + variable)
        equations = self._gather(
            len(keys),
            (np.searchsorted(keys, row[entries.row] * n + entries.col), multipliers[entries.row], entries.data),
            (np.searchsorted(keys, c.row * n + c.chosen - 1), c.plan, -c.value),
        )
        # sum(r) - s <= 0
        count = len(cones.s)
        sums = self._gather(count, (cones.of_axis, cones.r, 1 / cones.m), (np.arange(count), cones.s, -1.0))
        self.matrix = sparse.vstack([self._bodies, equations, sums], format="csr")
        self.equal = np.repeat([False, True, False], [self.rows.count, len(keys), count])

    def _add_cones(self, row: Array, ellipsoid: Array, w: Array) -> _Cones:
        """Add the columns s and r, given the robust row and the ellipsoid of each column w."""
        pairs, of_axis = np.unique(np.stack([row, ellipsoid]), axis=1, return_inverse=True)
        of_axis = of_axis.ravel()
        s = self._add_columns(np.zeros(pairs.shape[1]))
        r = self._add_columns(np.zeros(len(w)))
        return _Cones(row=pairs[0], s=s, of_axis=of_axis, m=np.bincount(of_axis)[of_axis], w=w, r=r)

    def _cuts(self, rows: Array, points: Sparse) -> Sparse:
        """These robust rows, each at its own (1, z), as rows of the counterpart."""
        cuts = sparse.hstack([self.rows.at_points(rows, points), -1.0 * (rows == 0)[:, None]], format="csr")
        cuts.resize((len(rows), self.matrix.shape[1]))
        return cuts

    def _tangents(self, axes: Array, slopes: Array) -> Sparse:
        """``2 a w - a**2 s <= r`` for these axes. It touches ``w**2 / s <= r`` where w / s is the slope a."""
        cones, row = self._cones, np.arange(len(axes))
        return self._gather(
            len(row),
            (row, cones.w[axes], 2 * cones.m[axes] * slopes),
            (row, cones.s[cones.of_axis[axes]], -cones.m[axes] * slopes**2),
            (row, cones.r[axes], -1.0),
        )

    def _cone_cuts(self, values: Array, room: Array) -> Sparse:
        """Tangents at the slopes w / |w|, for each row that would pass its room if s were as large as |w|."""
        cones, cone = self._cones, self._cones.of_axis
        w, s, r = values[cones.w], values[cones.s], values[cones.r]
        lengths = np.sqrt(np.bincount(cone, w**2, len(s)))
        true_bodies = self._bodies @ values + np.bincount(cones.row, np.maximum(lengths - s, 0), self.rows.count)
        # Half of what `RobustRows.worst` allows, so that the cones settle before a cut at a point is needed.
        broken = true_bodies > room + VERIFIED / 2 * (abs(self._bodies) @ np.abs(values) + 1)
        violated = broken[cones.row] & (lengths - s > LEAST_CUT)
        slopes = np.divide(w, lengths[cone], out=0 * w, where=violated[cone])
        axes = np.flatnonzero(violated[cone] & (cones.m * (2 * slopes * w - slopes**2 * s[cone]) - r > LEAST_CUT))

        # Where no one axis is clearly wrong, their errors add up. The cone's own tangent, slopes @ w <= s, cuts that.
        whole = np.flatnonzero(violated & (np.bincount(cone[axes], minlength=len(s)) == 0))
        own = np.flatnonzero(np.isin(cone, whole))
        whole_tangents = self._gather(
            len(whole),
            (np.searchsorted(whole, cone[own]), cones.w[own], slopes[own]),
            (np.arange(len(whole)), cones.s[whole], -1.0),
        )
        return sparse.vstack([self._tangents(axes, slopes[axes]), whole_tangents], format="csr")

    def _add(self, inequalities: Sparse) -> None:
        self.matrix = sparse.vstack([self.matrix, inequalities], format="csr")
        self.equal = np.pad(self.equal, (0, inequalities.shape[0]))

    def _add_columns(self, lower: Array) -> Array:
        first = self._worst_column + len(self.lower)
        self.lower = np.append(self.lower, lower)
        return first + np.arange(len(lower))

    def _gather(self, height: int, *parts: Entries) -> Sparse:
        """Entries as a CSR matrix over the present columns."""
        rows, columns, values = (
            np.concatenate([np.broadcast_to(part[k], part[1].shape) for part in parts]) for k in range(3)
        )
        return sparse.csr_array((values, (rows, columns)), shape=(height, self._worst_column + len(self.lower)))


def _faces(uncertainty: Uncertainty) -> _Faces:
    rows_and_bounds = sparse.vstack([uncertainty.rows, sparse.eye_array(len(uncertainty.unit))], format="csr")
    low = np.append(uncertainty.row_lower, uncertainty.lower)
    high = np.append(uncertainty.row_upper, uncertainty.upper)
    sets = np.append(uncertainty.set_of_row, uncertainty.set_of)
    flat, sides = as_upper_limits(rows_and_bounds, low, high)
    set_of_axis = uncertainty.set_of_ellipsoid[uncertainty.ellipsoid_of_axis]
    return _Faces(
        matrix=sparse.vstack([flat, uncertainty.axes], format="csr"),
        sides=np.append(sides, uncertainty.centres),
        set_of=np.concatenate([sets[np.isfinite(high)], sets[np.isfinite(low)], set_of_axis]),
        ellipsoid=np.append(np.full(len(sides), -1), uncertainty.ellipsoid_of_axis),
    )


def _without_constant_sets(rows: RobustRows) -> Coefficients:
    """The rows' coefficients, with a set's worst case as a constant wherever the plan does not change its weights."""
    uncertainty, (row, plan, chosen, value) = rows.uncertainty, rows.coefficients
    row_and_set = row * np.int64(uncertainty.count + 1) + np.append(0, uncertainty.set_of + 1)[chosen]
    constant = (chosen > 0) & ~np.isin(row_and_set, row_and_set[plan > 0])
    shape = rows.count, len(uncertainty.unit)
    directions = sparse.csr_array((value[constant], (row[constant], chosen[constant] - 1)), shape=shape)
    worst, every = (directions * furthest_points(uncertainty, directions)).sum(axis=1), np.arange(rows.count)
    constants = Coefficients(row=every, plan=0 * every, chosen=0 * every, value=worst)
    return Coefficients(*map(np.append, rows.coefficients.only(~constant), constants))


def _rows_to_dualise(uncertainty: Uncertainty, faces: _Faces, sets_of_row: Sparse) -> Array:
    """The rows that hold convex sets alone, the smallest first, for as long as their duals fit in `_MOST_NONZEROS`."""
    sizes = sets_of_row @ np.bincount(faces.set_of, np.diff(faces.matrix.indptr) + 1, uncertainty.count)
    convex = sets_of_row @ ~uncertainty.is_convex == 0
    order = np.argsort(sizes, kind="stable")
    size_so_far = np.cumsum((sizes * convex)[order])[np.argsort(order)]
    return convex & (size_so_far <= _MOST_NONZEROS)


def _members(sets_of_row: Sparse, set_of: Array) -> tuple[Array, Array]:
    """Each pair of a row and an item in one of that row's sets, given the set of each item."""
    items_of_set = _pattern(set_of, np.arange(len(set_of)), (sets_of_row.shape[1], len(set_of)))
    return (sets_of_row @ items_of_set).nonzero()


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    """A CSR matrix with a 1 at each of these places."""
    matrix = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
    matrix.data[:] = 1.0
    return matrix
