"""A point deep inside {z: E z = b, lower <= z <= upper}, and the Newton system there."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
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
#: Up to so many of the longest rows are kept out of the sparse factors, if they have so many entries.
_MOST_DENSE, _DENSE = 8, 100


class Centre(NamedTuple):
    """The point, and a solver of [[H, E'], [E, 0]], where H is the barrier's curvature there."""

    z: Array
    solve: Callable[[Array], Array]


def analytic_centre(matrix: Sparse, sides: Array, lower: Array, upper: Array, clock: Clock) -> Centre | None:
    """Roughly the maximiser of the product of the slacks, by primal-dual Newton steps from an infeasible start.

    The bounds are widened a little, so that there is an interior. A variable that owes its room to that is then
    put on its bound, and made stiff. None if the rows could not be met.
    """
    height, width = matrix.shape
    system = sparse.csc_matrix(
        sparse.block_array([[sparse.eye_array(width), matrix.T], [matrix, sparse.eye_array(height)]])
    )
    diagonal = np.flatnonzero(system.indices == np.repeat(np.arange(width + height), np.diff(system.indptr)))
    magnitudes = abs(matrix)
    owner = np.append(np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper)))
    sign = np.where(np.arange(len(owner)) < np.isfinite(lower).sum(), 1.0, -1.0)
    bound = np.where(sign > 0, lower[owner], upper[owner])
    widening = _WIDENING * np.minimum((upper - lower)[owner], 1.0)
    reach = max(1.0, float(np.abs(sides).max(initial=0.0)))
    room = np.minimum((upper - lower) / 2, reach)
    z = np.clip(0.0, lower + room, upper - room)
    slack = sign * (z[owner] - bound) + widening
    price = 1 / slack
    # A slack with no other bound would grow for ever, so it has a small cost.
    pull = np.bincount(owner, sign, width) / (10 * reach)
    squares = matrix.multiply(matrix)
    in_rows = owner[magnitudes.sum(axis=0)[owner] > 0]

    def factorise(curvature: Array) -> Centre:
        typical = float(np.quantile(curvature[in_rows], 0.25)) if len(in_rows) else 1.0
        curvature = np.where(curvature > 0, curvature, _FREE * typical)
        give = squares @ (1 / np.maximum(curvature, typical))
        system.data[diagonal] = np.append(curvature, -_DEPENDENT * np.where(give > 0, give, 1.0))
        return Centre(z, _factorised(system, width))

    with suppress(RuntimeError, np.linalg.LinAlgError):  # the system is singular
        for _ in range(_MOST_ITERATIONS):
            clock.check()
            centre, residual = factorise(np.bincount(owner, price / slack, width)), sides - matrix @ z
            met = (np.abs(residual) <= _RESIDUAL * (1 + magnitudes @ np.abs(z))).all()
            if met and (np.abs(np.log(price * slack)) < 1).all():
                # A slack is thin if it would mostly vanish with the widening. One solve gives that derivative.
                drift = centre.solve(np.append(-np.bincount(owner, sign * widening * price / slack, width), 0 * sides))
                if (thin := (slack < 2 * widening) | (sign * drift[owner] + widening > slack / 2)).any():
                    z[owner[thin]] = bound[thin]
                    centre = factorise(np.bincount(owner, price / slack * np.where(thin, _STIFF, 1.0), width))
                for _ in range(2):
                    z += centre.solve(np.append(0 * z, sides - matrix @ z))[:width]
                return centre
            step = centre.solve(np.append(np.bincount(owner, sign / slack, width) - pull, residual))[:width]
            change = sign * step[owner]
            price_change = (1 - price * change) / slack - price
            if not np.isfinite(step).all() or (slack < 1e-6 * widening).any():
                break
            length = _length(slack, change)
            z, slack = z + length * step, slack + length * change
            price = price + _length(price, price_change) * price_change
    return None


def _factorised(system: Sparse, width: int) -> Callable[[Array], Array]:
    """A solver of the Newton system, whose rows of E start at ``width``.

    A dense row, such as the cost's, would fill the sparse factors. So the system is split as [[K, B], [B', D]], with
    those rows last, and they are solved by the Schur complement D - B' K^-1 B.
    """
    from scipy.sparse.linalg import splu

    lengths = np.diff(system.indptr)[width:]
    longest = np.argsort(-lengths, kind="stable")[:_MOST_DENSE]
    dense = width + longest[lengths[longest] >= _DENSE]
    if not len(dense):
        return splu(system, relax=1, panel_size=1).solve
    border = system[:, dense].toarray()
    corner, border[dense] = border[dense], 0.0
    # K keeps the system's shape, with the identity in the place of the dense rows.
    inner, owner = system.copy(), np.repeat(np.arange(len(border)), np.diff(system.indptr))
    cut = np.isin(inner.indices, dense) | np.isin(owner, dense)
    inner.data[cut] = (inner.indices == owner)[cut]
    inner.eliminate_zeros()
    factors = splu(inner, relax=1, panel_size=1)
    through = factors.solve(border)
    inverse = np.linalg.inv(corner - border.T @ through)

    def solve(sides: Array) -> Array:
        solution = factors.solve(sides)
        last = inverse @ (sides[dense] - border.T @ solution)
        solution -= (last.T @ through.T).T
        solution[dense] = last
        return solution

    return solve


def _length(values: Array, changes: Array) -> float:
    return 1 / max(float((-changes / values).max(initial=0.0)) / _TO_BOUNDARY, 1.0)
