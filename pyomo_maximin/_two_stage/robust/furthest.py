"""Maximise a linear function over one set that is cut out by bounds, linear rows and ellipsoids.

A polytope takes one LP, or one MILP. An ellipsoid ``|u| <= 1`` with m axes ``u = axes @ z - centres`` is written as

    sum(square) <= m,   square[k] >= m * u[k]**2,

and each parabola is replaced by its tangents, which are added until the optimum lies within the ellipsoid. The factor
m makes the squares average 1, so that the LP's tolerances on them do not add up.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.point import State
from pyomo_maximin._program.tolerances import FEASIBLE, ROUNDING
from pyomo_maximin._run.clock import Clock

#: Each round of tangents divides the error by about four.
_TANGENT_ROUNDS = 60
#: A tangent is added only if it cuts off more than this, which the LP's tolerance cannot hide.
LEAST_CUT = 2 * FEASIBLE


class NoFurthestPoint(Exception):
    """X is empty, or has no limit in some direction, or HiGHS could not tell."""

    def __init__(self, state: State) -> None:
        self.state = state


@dataclass(frozen=True, kw_only=True)
class OneSet:
    """The z in the box with ``rows @ z`` within the sides, and ``|axes @ z - centres| <= 1`` for each ellipsoid."""

    box: Bounds
    rows: Sparse
    sides: Bounds
    axes: Sparse
    centres: Array
    ellipsoid_of_axis: Array
    integer: Array
    #: Whether the integers may be relaxed.
    is_convex: bool
    #: The inverse of ``axes``, if there is just one ellipsoid, it bounds every variable, and none is an integer.
    inverse: Sparse | None = None


class SetMaximiser:
    """Finds the furthest points of one set. A polytope's LP stays warm from one direction to the next."""

    def __init__(self, one: OneSet, clock: Clock) -> None:
        self._set, self._lp = one, Highs(clock)

    def furthest(self, direction: Array) -> Array:
        """A z that maximises ``direction @ z``. Raises NoFurthestPoint if there is none."""
        one, u = self._set, np.zeros(len(self._set.centres))
        if one.inverse is not None:
            # Over the ellipsoid alone, z = inverse @ (centres + u), and the best u is the unit vector along its gain.
            u = direction @ one.inverse
            u /= np.linalg.norm(u) or 1.0
            z = one.inverse @ (one.centres + u)
            if _is_within(z, one.box) and _is_within(one.rows @ z, one.sides):
                return np.clip(z, *one.box)
        if len(u) or not self._lp.loaded:  # the tangents of other directions would pile up
            self._load()
        return self._by_tangents(direction, u)

    def _load(self) -> None:
        """Load the LP without tangents. Its columns are z, the axes u and their squares."""
        one, count = self._set, len(self._set.centres)
        sizes, each = np.bincount(one.ellipsoid_of_axis), np.arange(count)
        identity = sparse.csr_array((np.ones(count), (each, each)), shape=(count, count))
        sums = sparse.csr_array((np.ones(count), (one.ellipsoid_of_axis, each)), shape=(len(sizes), count))
        matrix = sparse.block_array(
            [
                [one.rows, None, None],  # within their sides
                [one.axes, -identity, None],  # equal to the centres
                [None, None, sums],  # at most the number of axes
            ],
            format="csc",
        )
        low = np.concatenate([one.sides[0], one.centres, 0 * sizes])
        high = np.concatenate([one.sides[1], one.centres, sizes])
        lower = np.append(one.box[0], np.repeat([-1.0, 0.0], count))
        upper = np.append(one.box[1], np.repeat([1.0, np.inf], count))
        integer = None if one.is_convex else np.pad(one.integer, (0, 2 * count))
        self._lp.load(np.zeros(len(lower)), (lower, upper), matrix, (low, high), integer)

    def _by_tangents(self, direction: Array, u: Array) -> Array:
        """Solve the LP, with tangents first at the guess u, until its optimum lies within every ellipsoid."""
        one, n, count = self._set, len(direction), len(u)
        m = np.bincount(one.ellipsoid_of_axis)[one.ellipsoid_of_axis]
        self._lp.change_costs(np.pad(-direction, (0, 2 * count)))
        short = np.flatnonzero(u)  # the axes whose squares are too small
        for _ in range(_TANGENT_ROUNDS):
            if len(short):
                self._add_tangents(short, m[short], u[short])
            solution = self._lp.solve()
            if solution.state is not State.OPTIMAL:
                raise NoFurthestPoint(solution.state)
            z, u, squares = np.split(solution.values, [n, n + count])
            short = np.flatnonzero(m * u**2 - squares > LEAST_CUT)
            if not len(short) or (np.bincount(one.ellipsoid_of_axis, u**2) <= 1 + FEASIBLE).all():
                return np.clip(np.where(one.integer, np.round(z), z), *one.box)
        raise NoFurthestPoint(State.UNDEFINED)

    def _add_tangents(self, axes: Array, m: Array, a: Array) -> None:
        """Add ``square >= m * (2 a u - a**2)``, the tangent at u = a, for each of these axes."""
        n, count, row = len(self._set.integer), len(self._set.centres), np.arange(len(axes))
        places = np.tile(row, 2), np.append(n + axes, n + count + axes)
        tangents = sparse.csr_array((np.append(-2 * m * a, np.ones(len(row))), places), shape=(len(row), n + 2 * count))
        self._lp.add_rows(tangents, -m * a * a, np.full(len(row), np.inf))


def _is_within(values: Array, bounds: Bounds) -> bool:
    return bool(((bounds[0] - ROUNDING <= values) & (values <= bounds[1] + ROUNDING)).all())
