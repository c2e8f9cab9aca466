"""Where Phi is convex and X is a small polytope, solve the inner LP at every vertex.

A convex function on a polytope has its maximum at a vertex. The conditions, which `plain_polytope` checks, are that

1. every free x is continuous, and X is a bounded polyhedron, and
2. x enters only the right-hand sides, linearly, and the y-free term, convexly.

Phi is then convex on the polyhedron of the x that leave a feasible y. A vertex with no feasible y gives a cut that
keeps that polyhedron. The vertices of the smaller polytope are listed in turn, until all of them are feasible.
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
    n, (_, limits) = len(outer.lower), _faces(outer.rows, outer.row_lower, outer.row_upper, outer)
    bases = _count_bases(n, len(limits))
    if bases > _MOST_BASES:
        return None
    vertices = bases / (1 + len(outer.row_lower) * n / 2)  # a guess: most bases are infeasible
    description = "a list of the vertices of X: Phi is convex, because x is in the right-hand sides alone"
    return Plan(description, _work(keeper, change), vertices * solve_seconds(keeper.program.inner))


def _work(keeper: Keeper, change: Substitution) -> Work:
    outer, clock = change.program.outer, keeper.run.clock
    domain = Domain(change.program, clock)
    solved: set[bytes] = set()
    cut_off: set[bytes] = set()
    states: set[State] = set()
    bound = -np.inf
    while True:
        normals, limits = _faces(domain.rows, domain.row_lower, domain.row_upper, outer)
        if _count_bases(len(outer.lower), len(limits)) > _MOST_BASES:
            return "the cuts at infeasible vertices leave too many bases to try"
        vertices = _vertices(normals.toarray(), limits, (outer.lower, outer.upper), clock)
        for done, x in enumerate(vertices):
            if (key := _digits(x).tobytes()) in solved:
                continue
            point = domain.at(x)
            states.add(point.state)
            if point.state is State.INFEASIBLE:
                keeper.note_infeasible(change.back(point.x))
                if key in cut_off or not domain.learn(point):
                    return "an infeasible vertex could not be cut off"
                cut_off.add(key)
                break
            solved.add(key)
            if point.value > keeper.value and keeper.offer(change.back(point.x), "vertex", polish=False) is None:
                return "a vertex failed its check in the model's own variables"
            bound = max(bound, point.value)
            yield done / len(vertices)
        else:
            break
    conclude(keeper, states, "Phi is convex, and no vertex of its domain is better.", bound)
    yield 1.0


def _faces(rows: Sparse, low: Array, high: Array, outer: Outer) -> tuple[Sparse, Array]:
    """Linear rows on t, as ``normals @ x <= limits``."""
    return as_upper_limits(rows[:, 1 : len(outer.lower) + 1], low, high)


def _count_bases(n: int, faces: int) -> float:
    """The ways to choose k active faces, k variables that they fix, and a bound for each of the others."""
    if n > math.log2(_MOST_BASES):  # the corners of the box alone are too many
        return np.inf
    return sum(math.comb(faces, k) * math.comb(n, k) * 2 ** (n - k) for k in range(min(n, faces) + 1))


def _vertices(normals: Array, limits: Array, box: Bounds, clock: Clock) -> Array:
    """The distinct vertices of the box cut by ``normals @ x <= limits``, one in each row."""
    faces, n = normals.shape
    found = []
    for k in range(min(n, faces) + 1):
        active = np.array(list(combinations(range(faces), k)), int)
        for basic in combinations(range(n), k):
            clock.check()
            candidates = _basic_solutions(normals[active], limits[active], list(basic), box)
            found.append(_inside(candidates, normals, limits, box))
    x = np.vstack(found)
    _, first = np.unique(_digits(x), axis=0, return_index=True)
    return x[np.sort(first)]


def _basic_solutions(normals: Array, limits: Array, basic: list[int], box: Bounds) -> Array:
    """Solve each of a stack of systems ``normals[s] @ x = limits[s]`` for the basic variables B.

    Returns a row for each nonsingular system and each corner of the box in the other variables N:

        x_B = inverse(normals[s][:, B]) @ (limits[s] - normals[s][:, N] @ x_N).
    """
    n = len(box[0])
    others = np.setdiff1d(np.arange(n), basic)
    at_upper = np.arange(2 ** len(others))[:, None] >> np.arange(len(others)) & 1
    corners = np.where(at_upper, box[1][others], box[0][others])
    if not basic:
        return corners
    regular = _is_regular(normals[:, :, basic])
    normals, limits = normals[regular], limits[regular]
    sides = limits[:, :, None] - normals[:, :, others] @ corners.T
    x = np.empty((len(normals), len(corners), n))
    x[:, :, others] = corners
    x[:, :, basic] = np.linalg.solve(normals[:, :, basic], sides).transpose(0, 2, 1)
    return x.reshape(-1, n)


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
    in_box = (np.abs(near - x) <= FEASIBLE * size).all(axis=1)
    allowed = FEASIBLE * (np.abs(near) @ np.abs(normals.T) + np.abs(limits)) + CANCELLED * size * row_peaks(normals)
    return near[in_box & (near @ normals.T - limits <= allowed).all(axis=1)]


def _digits(x: Array) -> Array:
    """Each number to 12 digits of its own, so that two vertices count as one only if they differ by rounding."""
    mantissa, exponent = np.frexp(x)
    return np.ldexp(mantissa.round(12), exponent) + 0.0
