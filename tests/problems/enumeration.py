"""Small random games in arrays, with their optima by enumeration.

max over x of  q @ x + min over y of (c + C x) @ y   s.t.  low <= (A + T x) @ y + B x <= high
"""

import itertools
import math
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo

from reference import inner_value, new_game


def random_data(seed, places, *, integer=True, boxed=False):
    """x enters the `places` named: "costs", "sides" or "matrix". Unless `boxed`, y may lack bounds."""
    random = np.random.default_rng(seed)
    n, columns, rows = (int(k) for k in random.integers([1, 2, 1], [5 if integer else 4, 5, 5]))

    def thin(shape, share, size=4):
        return random.integers(-size, size + 1, shape) * (random.random(shape) < share)

    general = not integer or (n <= 2 and random.random() < 0.7)
    x_bounds = [(-int(random.integers(0, 3)), int(random.integers(1, 4))) if general else (0, 1) for _ in range(n)]
    kinds = [(0, 5), (-2, 3), (1, 4)] + [(0, None), (0, None), (None, None), (None, 2)] * (not boxed)
    sides = []
    for middle, kind in zip(
        random.integers(-2, 6, rows).tolist(), random.choice(4, rows, p=[0.4, 0.3, 0.15, 0.15]), strict=True
    ):
        sides.append([(None, middle + 2), (-middle, None), (middle, middle), (middle - 3, middle + 3)][kind])
    return SimpleNamespace(
        integer=np.full(n, integer),
        x_bounds=x_bounds,
        y_bounds=[kinds[k] for k in random.integers(0, len(kinds), columns)],
        budget=(random.integers(0, 3, n), int(random.integers(1, 5))),
        q=thin(n, 0.6),
        c=thin(columns, 0.9, 6),
        C=thin((columns, n), 0.5 * ("costs" in places)),
        A=thin((rows, columns), 0.8) + 5 * np.eye(rows, columns, dtype=int),
        T=thin((rows, columns, n), 0.2 * ("matrix" in places), 2),
        B=thin((rows, n), 0.7 * ("sides" in places)),
        sides=sides,
        sense=int(random.choice([1, -1])),
    )


def build(data, scale=1.0):
    """The game, with its costs times `scale`. With `sense` -1 it is negated into a min-max."""
    m, game, inner = new_game()
    game.x = pyo.Var(
        range(len(data.q)),
        domain=lambda _, k: pyo.Integers if data.integer[k] else pyo.Reals,
        bounds=lambda _, k: data.x_bounds[k],
    )
    inner.y = pyo.Var(range(len(data.c)), bounds=lambda _, j: data.y_bounds[j])
    x, y = list(game.x.values()), list(inner.y.values())

    def dot(numbers, items):
        return sum(float(a) * item for a, item in zip(numbers, items, strict=True) if a)

    game.budget = pyo.Constraint(expr=dot(data.budget[0] + 1, x) <= data.budget[1] + 1)
    inner.rows = pyo.ConstraintList()
    for i, (low, high) in enumerate(data.sides):
        body = sum((float(data.A[i, j]) + dot(data.T[i, j], x)) * y[j] for j in range(len(y))) + dot(data.B[i], x)
        inner.rows.add(body == low if low == high else (low, body, high))
    cost = dot(data.q, x) + sum((float(data.c[j]) + dot(data.C[j], x)) * y[j] for j in range(len(y)))
    inner.cost = pyo.Objective(expr=data.sense * scale * cost, sense=data.sense)
    return m


def values_on_lattice(m, parts=1):
    """The inner optimum at every whole x that meets the outer constraints; None where the LP is infeasible.

    A continuous x moves in steps of 1 / parts.
    """
    x, values = list(m.game.x.values()), {}
    outer = list(m.game.component_data_objects(pyo.Constraint, descend_into=False))
    axes = [np.arange(v.lb, v.ub + 0.01, 1 if v.is_integer() else 1 / parts).tolist() for v in x]
    for point in itertools.product(*axes):
        for variable, value in zip(x, point, strict=True):
            variable.value = value
        if all(min(row.lslack(), row.uslack()) >= -1e-9 for row in outer):
            values[point] = inner_value(m.game.inner)
    for variable in x:
        variable.value = None
    return values


def best_on_lattice(m):
    """The optimum: None if no x leaves a feasible LP, and infinite if each that does leaves an unbounded one."""
    values = [value for value in values_on_lattice(m).values() if value is not None]
    return (max if m.game.inner.cost.is_minimizing() else min)(values, default=None)


def best_vertex(data):
    """The optimum where x enters only the sides: Phi is convex, so a vertex of the joint polytope attains it."""
    n, columns = len(data.q), len(data.c)
    matrix = np.vstack([np.hstack([data.B, data.A]), np.eye(n + columns), [*data.budget[0] + 1, *[0] * columns]])
    sides = [*data.sides, *data.x_bounds, *data.y_bounds, (None, data.budget[1] + 1)]
    faces = [
        (sign * row, sign * side)
        for row, pair in zip(matrix, sides, strict=True)
        for sign, side in zip((-1, 1), pair, strict=True)
        if side is not None
    ]
    normals, limits = (np.array(part, float) for part in zip(*faces, strict=True))
    bases = np.array(list(itertools.combinations(range(len(faces)), n + columns)))
    bases = bases[np.abs(np.linalg.det(normals[bases])) > 0.5]
    vertices = np.linalg.solve(normals[bases], limits[bases][..., None])[..., 0]
    vertices = vertices[(vertices @ normals.T <= limits + 1e-9).all(axis=1)]
    m, best = build(data), -math.inf
    for x in {tuple(vertex.round(9)): vertex for vertex in vertices[:, :n]}.values():
        m.game.x.set_values(dict(enumerate(x.tolist())), skip_validation=True)
        best = max(best, data.sense * inner_value(m.game.inner))
    return data.sense * best if len(vertices) else None
