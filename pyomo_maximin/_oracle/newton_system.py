"""The linear system of a Newton step for a separable convex problem, with the columns F free and the rows R active:

    [ H[F]    A[R, F]' ] [  step  ]   [ -gradient[F]       ]
    [ A[R, F]    0     ] [ -duals ] = [ sides - A[R] @ y   ].

H is diagonal. Small entries on the whole diagonal make the system regular where rows depend on one another or the
optimum is not unique. Further steps remove their effect.
"""

from collections.abc import Callable

import numpy as np

from pyomo_maximin._program.arrays import Array, Matrix, compressed, triplets

#: The size of those small entries, relative to the second derivatives.
_DAMPING = 1e-7
#: Up to this size, a dense system is solved sooner than a sparse one.
_DENSE_SYSTEM = 120


def newton_system(bends: Array, matrix: Matrix) -> Callable[[Array], Array] | None:
    """A solver of the system, given the diagonal of H[F] and A[R, F]. None if it cannot be factorised."""
    from scipy.linalg import lapack
    from scipy.sparse.linalg import splu

    height, width = matrix.shape
    if not (size := width + height):
        return lambda sides: sides
    row, column, values = triplets([(width, 0, matrix)])
    positive = bends[bends > 0]
    least, most = (positive.min(), positive.max()) if len(positive) else (1.0, 1.0)
    squared_norms = np.bincount(row - width, values**2, height)
    diagonal = np.append(
        np.maximum(bends, _DAMPING * least), -_DAMPING / most * np.where(squared_norms > 0, squared_norms, 1.0)
    )
    if size <= _DENSE_SYSTEM:
        system = np.diag(diagonal)
        system[row, column] = system[column, row] = values
        factors, pivots, singular = lapack.dgetrf(system)
        return None if singular else lambda sides: lapack.dgetrs(factors, pivots, sides)[0]
    every = np.arange(size)
    places = np.concatenate([every, row, column]), np.concatenate([every, column, row])
    system = compressed((size, size), *places, np.concatenate([diagonal, values, values]))
    try:
        return splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
    except RuntimeError:
        return None
