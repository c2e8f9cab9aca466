"""Where Phi is convex and X is a small polytope, solve the inner LP at every vertex.

A convex function on a polytope has its maximum at a vertex. Phi is convex where the inner LP is feasible, and a
vertex with no feasible y leaves a cut. The vertices of the smaller polytope are then listed in turn.
"""

import math
from itertools import combinations

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves, solve_seconds
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, as_upper_limits, row_peaks
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Outer
from pyomo_maximin._program.substitution import Substitution
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE
from pyomo_maximin._proofs.methods.enumeration import conclude
from pyomo_maximin._proofs.polytopes.auxiliaries import plain_polytope
from pyomo_maximin._run.clock import Clock

#: The most choices of active rows and bounds that are tried.
_MOST_BASES = 300_000


@serves(Kind.LP_GAME | Kind.CONVEX_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where a few continuous x enter only the right-hand sides."""
    change = keeper.shared(plain_polytope)
    if change is None or change.program.outer.integer.any():
        return None
    outer = change.program.outer
    bases = _count_bases(len(outer.lower), len(_faces(outer.rows, outer.row_lower, outer.row_upper, outer)[1]))
    if bases > _MOST_BASES:
        return None
    seconds = bases * solve_seconds(keeper.program.inner) / (1 + len(outer.row_lower) * len(outer.lower) / 2)
    return Plan(
        "a list of the vertices of X: Phi is convex, because x is in the right-hand sides alone",
        _work(keeper, change),
        seconds,
    )


def _work(keeper: Keeper, change: Substitution) -> Work:
    outer, domain = change.program.outer, Domain(change.program, keeper.run.clock)
    seen: set[bytes] = set()
    refused: set[bytes] = set()
    states: set[State] = set()
    cuts, bound = -1, -np.inf
    while cuts < len(domain.cuts):
        cuts, (normals, limits) = len(domain.cuts), _faces(domain.rows, domain.row_lower, domain.row_upper, outer)
        if _count_bases(len(outer.lower), len(limits)) > _MOST_BASES:
            return
        vertices = _vertices(normals.toarray(), limits, (outer.lower, outer.upper), keeper.run.clock)
        for done, x in enumerate(vertices):
            if (key := _digits(x).tobytes()) in seen:
                continue
            point = domain.at(x)
            states.add(point.state)
            if point.state is State.INFEASIBLE:
                keeper.note_infeasible(change.back(point.x))
                if key in refused or not domain.learn(point):
                    return
                refused.add(key)
                break
            seen.add(key)
            if point.value > keeper.value and keeper.offer(change.back(point.x), "vertex", polish=False) is None:
                return
            bound = max(bound, point.value)
            yield done / len(vertices)
    conclude(keeper, states, "Phi is convex, and no vertex of its domain is better.", bound)
    yield 1.0


def _faces(rows: Sparse, low: Array, high: Array, outer: Outer) -> tuple[Sparse, Array]:
    """The rows as ``normals @ x <= limits``."""
    return as_upper_limits(rows[:, 1 : len(outer.lower) + 1], low, high)


def _count_bases(n: int, faces: int) -> float:
    if n > 30:
        return np.inf
    return sum(math.comb(faces, k) * math.comb(n, k) * 2 ** (n - k) for k in range(min(n, faces) + 1))


def _vertices(normals: Array, limits: Array, box: Bounds, clock: Clock) -> Array:
    """At a vertex some k faces are active, and they fix k variables. The others are at their bounds."""
    found, n = [], normals.shape[1]
    for k in range(min(n, len(limits)) + 1):
        at_upper = np.arange(2 ** (n - k))[:, None] >> np.arange(n - k) & 1
        active = np.array(list(combinations(range(len(limits)), k)), int).reshape(-1 if k else 1, k)
        for basic in map(list, combinations(range(n), k)):
            clock.check()
            others = np.setdiff1d(np.arange(n), basic)
            corners = np.where(at_upper, box[1][others], box[0][others])
            chosen = active[_is_regular(normals[active][:, :, basic])] if k else active
            x = np.empty((len(chosen), len(corners), n))
            x[:, :, others] = corners
            if k:
                sides = limits[chosen][:, :, None] - normals[chosen][:, :, others] @ corners.T
                x[:, :, basic] = np.linalg.solve(normals[chosen][:, :, basic], sides).transpose(0, 2, 1)
            found.append(_inside(x.reshape(-1, n), normals, limits, box))
    x = np.vstack(found)
    return x[np.sort(np.unique(_digits(x), axis=0, return_index=True)[1])]


def _is_regular(matrices: Array) -> Array:
    """Which of these square matrices are nonsingular, once their columns and rows are scaled to a peak of 1.

    The test is on the least singular value. A determinant is their product, so it is tiny for a few similar rows.
    """
    for axis in 1, 2:
        matrices = matrices / np.maximum(np.abs(matrices).max(axis=axis, keepdims=True), 1e-300)
    return np.linalg.svd(matrices, compute_uv=False)[:, -1] > CANCELLED


def _inside(x: Array, normals: Array, limits: Array, box: Bounds) -> Array:
    """The points that lie in the polytope, to a share of their own size. A far bound has no say in that."""
    size = np.abs(x).max(axis=1, keepdims=True)
    near = np.clip(x, *box)
    terms = FEASIBLE * (np.abs(near) @ np.abs(normals.T) + np.abs(limits)) + CANCELLED * size * row_peaks(normals)
    return near[(np.abs(near - x) <= FEASIBLE * size).all(axis=1) & (near @ normals.T - limits <= terms).all(axis=1)]


def _digits(x: Array) -> Array:
    """Each number to 12 digits of its own, so that two vertices count as one only if they differ by rounding."""
    mantissa, exponent = np.frexp(x)
    return np.ldexp(mantissa.round(12), exponent) + 0.0
