"""The robust rows as linear rows of the master problem.

By conic duality (Ben-Tal and Nemirovski, 1999), over a set ``G z <= h, |A z - b| <= 1`` that has a point,

    max c @ z  <=  h @ u + b @ w + s   wherever   G' u + A' w = c,  u >= 0,  |w| <= s,

with equality for the best u, w and s. The cone is written as ``w[k]**2 <= s * r[k]`` and ``sum(r) <= s``, whose
tangents converge far sooner than its own (Vielma, Dunning, Huchette and Lubin, 2017). They relax it, so the master's
bound holds at every step. A row over integers, or one whose dual would be too large, gets a cut at its worst z
instead. So does any row that a plan is found to break, and no plan is accepted until it breaks none.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Entries
from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, scaled
from pyomo_maximin._program.tolerances import FEASIBLE, VERIFIED
from pyomo_maximin._two_stage.robust.rows import Coefficients, RobustRows, furthest_points

#: The most nonzeros in the duals of all the rows together.
_MOST_NONZEROS = 400_000


class Counterpart:
    """``matrix @ columns <= 0``, with equality where `equal`.

    The columns are 1, the plan, the worst value of the objective's row, and the multipliers, from `lower` upward.
    """

    matrix: Sparse
    equal: Array

    def __init__(self, rows: RobustRows) -> None:
        self.rows, self._worst = rows, rows.width
        uncertainty = rows.uncertainty
        self.lower = np.full(1, -np.inf)
        self._duals()
        coefficients = self._without_constant_sets(rows.coefficients)
        moving = coefficients.only(coefficients.chosen > 0)
        touched = _pattern(moving.row, uncertainty.set_of[moving.chosen - 1], (rows.count, uncertainty.count))
        dualised = self._affordable(touched)
        self._dualise(coefficients.only(dualised[coefficients.row]), scaled(touched, 1.0 * dualised), dualised)
        for slope in -1.0, 1.0:  # so that |w[k]| <= s, and the first master has a bound if the true one has
            self._add(self._tangents(np.arange(len(self._w)), np.full(len(self._w), slope)))
        if not dualised.all():
            points = rows.worst_points(sparse.csr_array((rows.count, len(uncertainty.unit))))
            self._add(self._cuts(np.flatnonzero(~dualised), points))

    @property
    def exact(self) -> bool:
        """Whether the rows as they stand should leave no plan that breaks a robust row."""
        return self._all_dualised and not len(self._w)

    def refine(self, values: Array, spare: float) -> Sparse:
        """Add rows that cut off these values of the columns, and return them.

        There are none if the plan is robust, and the objective's worst case is at most ``spare`` above its column.
        """
        room = np.eye(1, self.rows.count)[0] * spare / self.rows.norms[0]
        cuts = self._cone_cuts(values, room)
        if not cuts.shape[0]:
            worst, allowed, points = self.rows.worst(values[1 : self._worst])
            worst[0] -= values[self._worst]
            cuts = self._cuts(np.flatnonzero(worst > allowed + room), points)
        self._add(cuts)
        return cuts

    def _add(self, cuts: Sparse) -> None:
        self.matrix = sparse.vstack([self.matrix, cuts], format="csr")
        self.equal = np.pad(self.equal, (0, cuts.shape[0]))

    def _cuts(self, rows: Array, points: Sparse) -> Sparse:
        cuts = sparse.hstack([self.rows.at_points(rows, points), -1.0 * (rows == 0)[:, None]], format="csr")
        cuts.resize((len(rows), self.matrix.shape[1]))
        return cuts

    def _duals(self) -> None:
        """The rows of G and then of A, with their sides and their sets."""
        uncertainty = self.rows.uncertainty
        rows = sparse.vstack([uncertainty.rows, sparse.eye_array(len(uncertainty.unit))], format="csr")
        low, high = (
            np.append(uncertainty.row_lower, uncertainty.lower),
            np.append(uncertainty.row_upper, uncertainty.upper),
        )
        sets = np.append(uncertainty.set_of_row, uncertainty.set_of)
        faces, sides = as_upper_limits(rows, low, high)
        self._faces, self._sides = (
            sparse.vstack([faces, uncertainty.axes], format="csr"),
            np.append(sides, uncertainty.centres),
        )
        of_axis = uncertainty.set_of_ellipsoid[uncertainty.ellipsoid]
        self._set_of_face = np.concatenate([sets[np.isfinite(high)], sets[np.isfinite(low)], of_axis])
        self._ellipsoid_of_face = np.append(np.full(len(sides), -1), uncertainty.ellipsoid)

    def _without_constant_sets(self, coefficients: Coefficients) -> Coefficients:
        """Where the plan does not change a row's weights on a set, that set's worst case is a number."""
        uncertainty, (row, plan, chosen, value) = self.rows.uncertainty, coefficients
        pair = row * np.int64(uncertainty.count + 1) + np.append(0, uncertainty.set_of + 1)[chosen]
        constant = (chosen > 0) & ~np.isin(pair, pair[plan > 0])
        shape = self.rows.count, len(uncertainty.unit)
        directions = sparse.csr_array((value[constant], (row[constant], chosen[constant] - 1)), shape=shape)
        worst, every = (directions * furthest_points(uncertainty, directions)).sum(axis=1), np.arange(shape[0])
        folded = every, 0 * every, 0 * every, worst
        return Coefficients(*map(np.append, coefficients.only(~constant), folded))

    def _affordable(self, touched: Sparse) -> Array:
        """Which rows to dualise: those over convex sets, the smallest first."""
        uncertainty = self.rows.uncertainty
        sizes = touched @ np.bincount(self._set_of_face, np.diff(self._faces.indptr) + 1, uncertainty.count)
        convex = touched @ ~uncertainty.is_convex == 0
        order = np.argsort(sizes, kind="stable")
        dualised = convex & (np.cumsum((sizes * convex)[order])[np.argsort(order)] <= _MOST_NONZEROS)
        self._all_dualised = bool(dualised.all())
        return dualised

    def _dualise(self, coefficients: Coefficients, touched: Sparse, dualised: Array) -> None:
        uncertainty, count = self.rows.uncertainty, self.rows.count
        n, faces = np.int64(len(uncertainty.unit)), len(self._sides)
        # One multiplier for each row and each face of the sets that it touches, and one equation for each variable.
        owner, face = (touched @ _pattern(self._set_of_face, np.arange(faces), (uncertainty.count, faces))).nonzero()
        reached = (touched @ _pattern(uncertainty.set_of, np.arange(n), (uncertainty.count, int(n)))).nonzero()
        equations = np.sort(reached[0] * n + reached[1])
        is_axis = self._ellipsoid_of_face[face] >= 0
        multipliers = self._columns(np.where(is_axis, -np.inf, 0.0))
        keys = np.stack([owner, self._ellipsoid_of_face[face]])[:, is_axis]
        cones, cone = np.unique(keys, axis=1, return_inverse=True)
        self._row_of_cone, self._cone, self._w = cones[0], cone.ravel(), multipliers[is_axis]
        #: Each r is multiplied by its cone's size, so that the LP's tolerances on them do not add up.
        self._sizes = np.bincount(self._cone, minlength=cones.shape[1])
        self._s, self._r = self._columns(np.zeros(cones.shape[1])), self._columns(np.zeros(len(self._w)))

        row, plan, chosen, value = coefficients
        alone, entries, sums = chosen == 0, self._faces[face].tocoo(), count + len(equations)
        parts: list[Entries] = [
            # a(p) + h @ u + b @ w + s <= 0, or the worst value in the objective's row
            (row[alone], plan[alone], value[alone]),
            (owner, multipliers, self._sides[face]),
            (self._row_of_cone, self._s, 1.0),
            (np.zeros(1, int), np.full(1, self._worst), -1.0 * dualised[0]),
            # G' u + A' w - c(p) = 0
            (
                count + np.searchsorted(equations, owner[entries.row] * n + entries.col),
                multipliers[entries.row],
                entries.data,
            ),
            (count + np.searchsorted(equations, (row * n + chosen - 1)[~alone]), plan[~alone], -value[~alone]),
            # sum(r) - s <= 0
            (sums + self._cone, self._r, 1 / self._sizes[self._cone]),
            (sums + np.arange(len(self._s)), self._s, -1.0),
        ]
        self.matrix = self._gather(sums + len(self._s), parts)
        self.equal = np.repeat([False, True, False], [count, len(equations), len(self._s)])
        self._bodies = self.matrix[:count]

    def _columns(self, lower: Array) -> Array:
        self.lower = np.append(self.lower, lower)
        return self._worst + np.arange(len(self.lower) - len(lower), len(self.lower))

    def _gather(self, height: int, parts: list[Entries]) -> Sparse:
        rows, columns, values = (
            np.concatenate([np.broadcast_to(part[k], part[1].shape) for part in parts]) for k in range(3)
        )
        return sparse.csr_array((values, (rows, columns)), shape=(height, self._worst + len(self.lower)))

    def _tangents(self, axes: Array, slopes: Array) -> Sparse:
        """``2 a w - a**2 s <= r``, which touches ``w**2 / s <= r`` where w / s is the slope a."""
        row, size = np.arange(len(axes)), self._sizes[self._cone[axes]]
        parts: list[Entries] = [
            (row, self._w[axes], 2 * size * slopes),
            (row, self._s[self._cone[axes]], -size * slopes**2),
            (row, self._r[axes], -1.0),
        ]
        return self._gather(len(row), parts)

    def _cone_cuts(self, values: Array, room: Array) -> Sparse:
        """Tangents for each row that would be broken if s were as large as |w|."""
        w, s, r, cone = values[self._w], values[self._s], values[self._r], self._cone
        lengths = np.sqrt(np.bincount(cone, w**2, len(s)))
        excess = self._bodies @ values + np.bincount(self._row_of_cone, np.maximum(lengths - s, 0), self.rows.count)
        broken = excess > room + VERIFIED / 2 * (abs(self._bodies) @ np.abs(values) + 1)
        open_ = broken[self._row_of_cone] & (lengths - s > 2 * FEASIBLE)
        slopes = np.divide(w, lengths[cone], out=0 * w, where=open_[cone])
        axes = np.flatnonzero(
            open_[cone] & (self._sizes[cone] * (2 * slopes * w - slopes**2 * s[cone]) - r > 2 * FEASIBLE)
        )
        # The cone's own tangent settles what the errors of the small ones add up to.
        settled = np.flatnonzero(open_ & (np.bincount(cone[axes], minlength=len(s)) == 0))
        own = np.flatnonzero(np.isin(cone, settled))
        parts: list[Entries] = [
            (np.searchsorted(settled, cone[own]), self._w[own], slopes[own]),
            (np.arange(len(settled)), self._s[settled], -1.0),
        ]
        return sparse.vstack([self._tangents(axes, slopes[axes]), self._gather(len(settled), parts)], format="csr")


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
    """A CSR matrix with a 1 at each of these places."""
    matrix = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
    matrix.data[:] = 1.0
    return matrix
