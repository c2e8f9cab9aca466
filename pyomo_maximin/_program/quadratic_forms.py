"""Write a quadratic form as a sum of squares with weights that are not negative, which proves that it is convex."""

import numpy as np

from pyomo_maximin._program.arrays import Array

#: Of the diagonal: what elimination may leave of an entry that is 0 in a singular form.
_LEFT_OVER = 1e-10
#: A pivot is at least this share of the largest on the diagonal. Among those, the sparsest row is taken.
_PIVOT = 0.1

#: Pairs (d, a) that stand for the sum of d (a @ y)**2.
Squares = list[tuple[float, Array]]


def as_squares(matrix: Array, sizes: Array | None = None) -> Squares | None:
    """The squares whose sum is ``y @ matrix @ y``, by a pivoted LDL' factorisation. None unless it is semidefinite.

    Each step takes a pivot row a and ``d = Q[k, k]``, and leaves ``Q - d a'a``, with a scaled so that a[k] = 1.
    ``sizes`` are those of the terms that were added up to give the diagonal.
    """
    sizes = np.abs(matrix.diagonal()) if sizes is None else sizes
    if matrix[sizes == 0].any():
        return None
    unit = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    rest = matrix / np.outer(unit, unit)
    squares: Squares = []
    counts = np.count_nonzero(rest, axis=1)
    while (top := rest.diagonal().max(initial=0.0)) > _LEFT_OVER:
        k = int(np.where(rest.diagonal() >= _PIVOT * top, counts, len(rest) + 1).argmin())
        pivot, held = rest[k, k], np.flatnonzero(rest[k])
        row = rest[k] / pivot
        block = rest[np.ix_(held, held)] - pivot * np.outer(row[held], row[held])
        rest[np.ix_(held, held)] = np.where(np.abs(block) > _LEFT_OVER**1.5, block, 0.0)
        rest[k] = rest[:, k] = 0.0
        counts[held] = np.count_nonzero(rest[held], axis=1)
        squares.append((float(pivot * unit[k] ** 2), row * unit / unit[k]))
    return squares if np.abs(rest).max(initial=0.0) <= 10 * _LEFT_OVER else None


def split(matrix: Array, sizes: Array) -> tuple[Array, Array]:
    """Two semidefinite matrices whose difference is this one. They are least in the units that ``sizes`` give y."""
    held, parts = np.flatnonzero(matrix.any(axis=0)), np.zeros((2, *matrix.shape))
    unit = np.sqrt(np.where(sizes[held] > 0, sizes[held], 1.0))
    values, vectors = np.linalg.eigh(matrix[np.ix_(held, held)] / np.outer(unit, unit))
    values[np.abs(values) <= _LEFT_OVER * np.abs(values).max(initial=0.0)] = 0.0
    for part, sign in zip(parts, (1, -1), strict=True):
        part[np.ix_(held, held)] = (vectors * np.maximum(sign * values, 0)) @ vectors.T * np.outer(unit, unit)
    return parts[0], parts[1]
