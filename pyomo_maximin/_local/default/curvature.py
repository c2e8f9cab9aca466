"""The matrix B of the default method: minus the Hessian of Phi's current piece, made convex."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._oracle.basis import Basis
from pyomo_maximin._oracle.newton_system import newton_system
from pyomo_maximin._program.arrays import Array, Matrix, dense, scaled
from pyomo_maximin._program.graphs import components
from pyomo_maximin._program.point import Point

#: Larger coupled groups of x are made diagonally dominant instead of being factorised.
_LARGEST_BLOCK = 500
#: dy/dx is dense, so it is used only up to this many entries.
_LARGEST_RESPONSE = 500_000


@dataclass(frozen=True)
class Curvature:
    """B, and directions in which clipping it hid upward curvature."""

    matrix: Matrix
    upward: list[Array]


def curvature(domain: Domain, point: Point, y: Array, row_weights: Array) -> Curvature:
    """B at a point, for an averaged y. ``row_weights`` are the outer rows' share of the Lagrangian."""
    outer = domain.program.outer
    with np.errstate(all="ignore"):
        hessian = point.terms.hessian(point.inner.lagrangian(y, point.duals) - row_weights)
        response = _response(point, y) if point.inner.curvature is None else _convex_response(point)
        if response is not None:
            hessian = dense(hessian) + response + response.T
        bend = -scaled(hessian, outer.unit, outer.unit)
    if not np.isfinite(bend if isinstance(bend, np.ndarray) else bend.data).all():
        return Curvature(sparse.csr_array(bend.shape), [])
    clip = _clip_dense if isinstance(bend, np.ndarray) else _clip_sparse
    matrix, upward = clip(bend)
    # Clipping an indefinite matrix invents curvature along the active constraints. So the parts
    # along and across them are clipped apart.
    if upward and (along := _tangent_projector(domain, point, isinstance(bend, np.ndarray))) is not None:
        across = -along + (np.eye if isinstance(along, np.ndarray) else sparse.eye_array)(len(point.x))
        tangent, rising = clip(along @ bend @ along)
        matrix, upward = tangent + clip(across @ bend @ across)[0], rising + upward
    return Curvature(scaled(matrix, 1 / outer.unit, 1 / outer.unit), [way * outer.unit for way in upward])


def _tangent_projector(domain: Domain, point: Point, with_rows: bool) -> Matrix | None:
    """Onto the directions that keep active bounds, and active rows if asked, active. None if there are none."""
    outer = domain.program.outer
    free = np.minimum(point.x - outer.lower, outer.upper - point.x) > 1e-8 * outer.unit
    if not with_rows:
        return None if free.all() else sparse.diags_array(free * 1.0, format="csr")
    projector = np.diag(free * 1.0)
    if len(domain.row_lower):
        rows = domain.linearise(point.terms, outer.unit)
        normals = dense(rows.matrix[np.minimum(-rows.lower, rows.upper) < 1e-8]) * free
        if normals.any():
            return projector - np.linalg.pinv(normals, 1e-6) @ normals
    return None if free.all() else projector


def _response(point: Point, y: Array) -> Array | None:
    """G dy/dx: where x moves both the active rows and the prices, the basic y follow x and bend Phi."""
    inner, n = point.inner, len(point.x)
    if point.basis is None or not (inner.costs_vary or len(inner.varying)):
        return None
    basis = Basis(point.basis, point.matrix)
    if n > _LARGEST_BLOCK or n * len(basis.columns) > _LARGEST_RESPONSE or (solve := basis.solver()) is None:
        return None
    jacobian = point.terms.jacobian
    moves = solve(-dense(inner.activity_map(y)[basis.rows] @ jacobian), False)
    return (inner.reduced_cost_map(y, point.duals)[basis.columns] @ jacobian).T @ moves


def _convex_response(point: Point) -> Array | None:
    """`_response` for a convex follower: G'Y + Y'HY / 2, where Y = dy/dx meets the active rows at least cost."""
    inner, n = point.inner, len(point.x)
    rows = np.flatnonzero(
        (np.minimum(*point.row_slacks) == 0) & ((point.duals != 0) | (inner.row_lower == inner.row_upper))
    )
    free = np.flatnonzero((np.minimum(*point.column_slacks) > 0) & (point.pinned | (point.y != 0)))
    if not inner.rows_vary or not len(rows) or n > _LARGEST_BLOCK or n * len(free) > _LARGEST_RESPONSE:
        return None
    if (solve := newton_system(point.bends[free], point.matrix[:, free].tocsr()[rows])) is None:
        return None
    jacobian = point.terms.jacobian
    drift = dense(inner.activity_map(point.y)[rows] @ jacobian)
    moves = solve(np.vstack([np.zeros((len(free), n)), -drift]))[: len(free)]
    prices = dense(inner.reduced_cost_map(point.y, point.duals)[free] @ jacobian)
    return (prices + point.bends[free, None] * moves / 2).T @ moves


def _clip_dense(bend: Array) -> tuple[Array, list[Array]]:
    """The matrix with its negative eigenvalues set to 0, and the eigenvector of the least if that is negative."""
    if not bend.any():
        return bend, []
    values, vectors = np.linalg.eigh(bend)
    if values[0] >= 0:
        return bend, []
    upward = [vectors[:, 0]] if values[0] < -1e-10 * abs(values[-1]) else []
    return (vectors * np.maximum(values, 0)) @ vectors.T, upward


def _clip_sparse(bend: Matrix) -> tuple[Matrix, list[Array]]:
    """Clip each group of coupled variables on its own, so that nothing fills in between groups."""
    bend.eliminate_zeros()
    n = bend.shape[0]
    entries = bend.tocoo()
    _, group = components(entries.row, entries.col, n)
    size = np.bincount(group)[group]
    order = np.lexsort((group, size))
    parts, upward = [], np.zeros(n)
    for width in np.unique(size).tolist():
        # All the groups of one width are clipped together. Each is a row of `members`.
        members = order[size[order] == width].reshape(-1, width)
        inside = size[entries.row] == width
        i, j, data = entries.row[inside], entries.col[inside], entries.data[inside]
        if width > _LARGEST_BLOCK:
            shortfall = np.bincount(i, np.where(i == j, -data, np.abs(data)), n)[members.ravel()]
            parts += [(i, j, data), (members.ravel(), members.ravel(), np.maximum(shortfall, 0))]
            continue
        place = np.zeros(n, int)
        place[members.ravel()] = np.arange(members.size)
        blocks = np.zeros((len(members), width, width))
        blocks[place[i] // width, place[i] % width, place[j] % width] = data
        values, vectors = np.linalg.eigh(blocks)
        blocks = (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.transpose(0, 2, 1)
        rises = values[:, 0] < -1e-10 * np.abs(values[:, -1])
        upward[members[rises]] = vectors[rises, :, 0]
        parts.append((np.repeat(members, width, axis=1).ravel(), np.tile(members, width).ravel(), blocks.ravel()))
    i, j, data = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csr_array((data, (i, j)), shape=(n, n)), [upward] if upward.any() else []
