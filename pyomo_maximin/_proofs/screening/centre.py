"""Find the analytic centre of {z: E z = b, lower <= z <= upper}, and factorise the Newton system there.

The centre maximises the sum of the logarithms of the slacks s. A primal-dual Newton step, with a price p for each
bound, solves

    [ H  E' ] [ dz ]   [ sum of sign / s, less the pull ]
    [ E  0  ] [ mu ] = [ b - E z                        ],     H = diag(sum of p / s),

where each sum is over a variable's finite bounds, and sign is 1 for a lower bound and -1 for an upper one. Then
ds = sign * dz and dp = (1 - p ds) / s - p. No proof rests on any of this: a poor centre only clears fewer points.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse, entry_rows
from pyomo_maximin._run.clock import Clock

_MOST_ITERATIONS = 60
#: A step goes this share of the way to a bound.
_TO_BOUNDARY = 0.95
#: The rows must be met to this, relative to their terms, before the last corrections.
_RESIDUAL = 1e-6
#: By how much the bounds are widened, and the factor on the curvature of a variable that has no room.
_WIDENING, _STIFF = 1e-5, 1e6
#: The curvature of a variable without bounds, relative to the typical one, and the same for a dependent row.
_FREE, _DEPENDENT = 1e-9, 1e-15
#: There is taken to be no interior once a slack falls below this share of its widening.
_COLLAPSED = 1e-6
#: Up to so many of the longest rows are kept out of the sparse factors, if they have so many entries.
_MOST_DENSE, _DENSE = 8, 100

_Solver: TypeAlias = Callable[[Array], Array]


class Centre(NamedTuple):
    """The point, and a solver of [[H, E'], [E, 0]], where H is the barrier's curvature there."""

    z: Array
    solve: _Solver


def analytic_centre(matrix: Sparse, sides: Array, lower: Array, upper: Array, clock: Clock) -> Centre | None:
    """A point near the centre, by Newton steps from an infeasible start. None if the rows could not be met."""
    barrier = _Barrier(matrix, sides, lower, upper)
    with suppress(RuntimeError, np.linalg.LinAlgError):  # the system is singular
        for _ in range(_MOST_ITERATIONS):
            clock.check()
            solve = barrier.factorise()
            if barrier.is_central():
                return barrier.finish(solve)
            if not barrier.advance(solve):
                break
    return None


class _Barrier:
    """The iterate z, with a slack and a price for each finite bound. The bounds are widened, to have an interior."""

    def __init__(self, matrix: Sparse, sides: Array, lower: Array, upper: Array) -> None:
        self._matrix, self._sides = matrix, sides
        self._magnitudes, self._squares = abs(matrix), matrix.multiply(matrix)
        height, self._width = matrix.shape
        blocks = [[sparse.eye_array(self._width), matrix.T], [matrix, sparse.eye_array(height)]]
        #: The Newton system, of which only the diagonal changes, and the places of that diagonal in its data.
        self._system = sparse.csc_matrix(sparse.block_array(blocks))
        self._diagonal = np.flatnonzero(self._system.indices == entry_rows(self._system.T))

        #: For each finite bound: its variable, its sign, its value, and how far it is widened.
        self._owner = owner = np.append(np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper)))
        self._sign = np.where(np.arange(len(owner)) < np.isfinite(lower).sum(), 1.0, -1.0)
        self._bound = np.where(self._sign > 0, lower[owner], upper[owner])
        self._widening = _WIDENING * np.minimum((upper - lower)[owner], 1.0)
        self._in_rows = owner[self._magnitudes.sum(axis=0)[owner] > 0]

        reach = max(1.0, float(np.abs(sides).max(initial=0.0)))
        room = np.minimum((upper - lower) / 2, reach)
        self._z = np.clip(0.0, lower + room, upper - room)
        self._slack = self._sign * (self._z[owner] - self._bound) + self._widening
        self._price = 1 / self._slack
        #: A slack with no opposite bound would grow for ever, so it has this small cost.
        self._pull = self._by_variable(self._sign) / (10 * reach)

    def _by_variable(self, values: Array) -> Array:
        return np.bincount(self._owner, values, self._width)

    def _residual(self) -> Array:
        return self._sides - self._matrix @ self._z

    def factorise(self, stiffness: Array | float = 1.0) -> _Solver:
        """A solver of the Newton system, regularised for free variables and dependent rows."""
        curvature = self._by_variable(self._price / self._slack * stiffness)
        typical = float(np.quantile(curvature[self._in_rows], 0.25)) if len(self._in_rows) else 1.0
        curvature = np.where(curvature > 0, curvature, _FREE * typical)
        schur = self._squares @ (1 / np.maximum(curvature, typical))  # about the diagonal of E H^-1 E'
        self._system.data[self._diagonal] = np.append(curvature, -_DEPENDENT * np.where(schur > 0, schur, 1.0))
        return _factorised(self._system, self._width)

    def is_central(self) -> bool:
        """Whether the rows are met, and each product of a price and its slack is within a factor e of 1."""
        met = np.abs(self._residual()) <= _RESIDUAL * (1 + self._magnitudes @ np.abs(self._z))
        return bool(met.all() and (np.abs(np.log(self._price * self._slack)) < 1).all())

    def advance(self, solve: _Solver) -> bool:
        """Take a damped Newton step. Returns False if the iteration has broken down."""
        slack, price = self._slack, self._price
        step = solve(np.append(self._by_variable(self._sign / slack) - self._pull, self._residual()))[: self._width]
        if not np.isfinite(step).all() or (slack < _COLLAPSED * self._widening).any():
            return False
        slack_step = self._sign * step[self._owner]
        price_step = (1 - price * slack_step) / slack - price
        length = _step_length(slack, slack_step)
        self._z = self._z + length * step
        self._slack = slack + length * slack_step
        self._price = price + _step_length(price, price_step) * price_step
        return True

    def finish(self, solve: _Solver) -> Centre:
        """Put each variable that owes its room to the widening on its bound, make it stiff, and meet the rows."""
        sign, slack, widening = self._sign, self._slack, self._widening
        # A slack is thin if it would mostly vanish with the widening. One solve gives that derivative.
        drift = solve(np.append(-self._by_variable(sign * widening * self._price / slack), 0 * self._sides))
        thin = (slack < 2 * widening) | (sign * drift[self._owner] + widening > slack / 2)
        if thin.any():
            self._z[self._owner[thin]] = self._bound[thin]
            solve = self.factorise(np.where(thin, _STIFF, 1.0))
        for _ in range(2):
            self._z += solve(np.append(0 * self._z, self._residual()))[: self._width]
        return Centre(self._z, solve)


def _factorised(system: Sparse, width: int) -> _Solver:
    """A solver of the Newton system, whose rows of E start at ``width``.

    A dense row, such as the cost's, would fill the sparse factors. So the system is split as [[K, B], [B', D]], with
    those rows last, and they are solved by the Schur complement D - B' K^-1 B.
    """
    from scipy.sparse.linalg import splu  # slow to import

    lengths = np.diff(system.indptr)[width:]
    longest = np.argsort(-lengths, kind="stable")[:_MOST_DENSE]
    dense = width + longest[lengths[longest] >= _DENSE]
    if not len(dense):
        return splu(system, relax=1, panel_size=1).solve
    border = system[:, dense].toarray()
    corner = border[dense]
    border[dense] = 0.0
    # K keeps the system's shape, with the identity in the place of the dense rows.
    sparse_part = system.copy()
    row, column = system.indices, entry_rows(system.T)
    cut = np.isin(row, dense) | np.isin(column, dense)
    sparse_part.data[cut] = (row == column)[cut]
    sparse_part.eliminate_zeros()
    factors = splu(sparse_part, relax=1, panel_size=1)
    through = factors.solve(border)  # K^-1 B
    inverse = np.linalg.inv(corner - border.T @ through)

    def solve(sides: Array) -> Array:
        solution = factors.solve(sides)
        last = inverse @ (sides[dense] - border.T @ solution)
        solution -= (last.T @ through.T).T
        solution[dense] = last
        return solution

    return solve


def _step_length(values: Array, changes: Array) -> float:
    """The share of a step, at most 1, that keeps the values positive."""
    return 1 / max(float((-changes / values).max(initial=0.0)) / _TO_BOUNDARY, 1.0)
