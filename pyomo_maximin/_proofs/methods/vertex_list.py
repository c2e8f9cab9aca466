"""Where Phi is convex and X is a small polytope, solve the inner LP at every vertex.

A vertex with no feasible y leaves a cut, and the vertices of the smaller polytope are listed in turn.
"""

import math
from itertools import combinations

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves, solve_seconds
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, row_peaks, scaled
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Outer
from pyomo_maximin._program.substitution import Substitution
from pyomo_maximin._proofs.methods.enumeration import conclude
from pyomo_maximin._proofs.polytopes.presolve import presolved
from pyomo_maximin._run.clock import Clock

#: The most choices of active rows and bounds that are tried.
_MOST_BASES = 300_000
#: In shares of a variable's or a row's range.
_INSIDE = 1e-10


@serves(Kind.LP_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where a few continuous x enter only the right-hand sides."""
    change = keeper.shared(presolved)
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
        vertices = _vertices(normals, limits, keeper.run.clock)
        for done, share in enumerate(vertices):
            if (key := (share.round(12) + 0.0).tobytes()) in seen:
                continue
            point = domain.at(outer.lower + share * (outer.upper - outer.lower))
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
    """The rows as ``normals @ share <= limits``, where each share of a variable's range is between 0 and 1."""
    matrix, span = rows[:, 1 : len(outer.lower) + 1], outer.upper - outer.lower
    normals, limits = as_upper_limits(
        scaled(matrix, columns=span), low - matrix @ outer.lower, high - matrix @ outer.lower
    )
    norms = np.maximum(row_peaks(normals), 1e-300)
    return scaled(normals, 1 / norms), limits / norms


def _count_bases(n: int, faces: int) -> float:
    if n > 30:
        return np.inf
    return sum(math.comb(faces, k) * math.comb(n, k) * 2 ** (n - k) for k in range(min(n, faces) + 1))


def _vertices(rows: Sparse, limits: Array, clock: Clock) -> Array:
    """At a vertex some k faces are active, and they fix k variables. The others are at their bounds."""
    normals, found, n = rows.toarray(), [], rows.shape[1]
    for k in range(min(n, len(limits)) + 1):
        corners = (np.arange(2 ** (n - k))[:, None] >> np.arange(n - k) & 1).astype(float)
        active = np.array(list(combinations(range(len(limits)), k)), int).reshape(-1 if k else 1, k)
        for basic in map(list, combinations(range(n), k)):
            clock.check()
            others = np.setdiff1d(np.arange(n), basic)
            chosen = active[np.abs(np.linalg.det(normals[active][:, :, basic])) > 1e-14] if k else active
            shares = np.empty((len(chosen), len(corners), n))
            shares[:, :, others] = corners
            if k:
                sides = limits[chosen][:, :, None] - normals[chosen][:, :, others] @ corners.T
                shares[:, :, basic] = np.linalg.solve(normals[chosen][:, :, basic], sides).transpose(0, 2, 1)
            shares = shares.reshape(-1, n)
            inside = (np.abs(shares - 0.5) <= 0.5 + _INSIDE).all(axis=1) & (shares @ normals.T <= limits + _INSIDE).all(
                axis=1
            )
            found.append(shares[inside].clip(0, 1))
    shares = np.vstack(found)
    return shares[np.sort(np.unique(shares.round(12) + 0.0, axis=0, return_index=True)[1])]
