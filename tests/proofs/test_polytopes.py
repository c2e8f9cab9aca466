"""The vertices of X: budget sets and absolute values are recognised, and their near misses are not."""

from itertools import combinations

import numpy as np
import pytest

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._proofs.methods import budget_set, dual_milp, enumeration
from pyomo_maximin._proofs.polytopes.auxiliaries import plain_polytope
from pyomo_maximin._proofs.polytopes.budgets import in_vertices
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.run import Run
from reference import FREE, condition, game, solve


def largest_of(slopes, outer, *, x_bounds=(0, 1), y_bounds=FREE):
    """Phi is the largest entry of slopes @ x."""
    return game(
        lambda x, y: y[0],
        lambda x, y: [y[0] >= sum(a * x[k] for k, a in enumerate(row) if a) for row in slopes],
        outer,
        start=[0] * len(slopes[0]),
        x_bounds=x_bounds,
        y_bounds=y_bounds,
    )


def keeper_of(model):
    return Keeper(read(model).program, Run())


def vertices(normals, limits):
    """Of the unit box cut by normals @ x <= limits, where the normals are whole."""
    n = normals.shape[1]
    normals, limits = np.vstack([normals, np.eye(n), -np.eye(n)]), np.concatenate([limits, np.ones(n), np.zeros(n)])
    bases = np.array(list(combinations(range(len(limits)), n)))
    bases = bases[np.abs(np.linalg.det(normals[bases])) > 0.5]
    found = np.linalg.solve(normals[bases], limits[bases][..., None])[..., 0]
    return found[(found @ normals.T <= limits + 1e-9).all(axis=1)]


@pytest.mark.parametrize("seed", range(12))
def test_the_binaries_reach_every_vertex_of_nested_budgets_and_stay_in_x(seed):
    rng = np.random.default_rng(seed)
    members = np.array(
        [[1, 1, 1, 1], [1, 1, 1, 0], [1, 1, 0, 0]] if seed % 2 else [[1] * 4, [1, 1, 0, 0], [0, 0, 1, 1]]
    )
    normals = members * rng.choice([1, -1], 4) * rng.choice([1, 1, -1], (3, 1))
    limits = np.floor(normals.sum(axis=1) / 2 + 0.5) + rng.choice([0, 0.25, 0.4], 3)
    m = largest_of(
        [[1] * 4, [-1] * 4], lambda x: [row @ list(x.values()) <= b for row, b in zip(normals, limits, strict=True)]
    )
    change = in_vertices(keeper_of(m))

    rows, low, high = change.program.outer.linear_rows()
    z = np.arange(2 ** rows.shape[1])[:, None] >> np.arange(rows.shape[1]) & 1
    bodies = z @ rows.T
    points = change.origin + z[((low - 1e-9 <= bodies) & (bodies <= high + 1e-9)).all(axis=1)] @ change.matrix.T
    assert (points @ normals.T <= limits + 1e-9).all() and (np.abs(points - 0.5) <= 0.5 + 1e-9).all()
    assert all(np.abs(points - vertex).max(axis=1).min() < 1e-9 for vertex in vertices(normals, limits))


@pytest.mark.parametrize(
    "outer",
    [
        pytest.param(lambda x: [x[0] + x[1] <= 1, x[1] + x[2] <= 1, x[0] + x[2] <= 1], id="sums that cross"),
        pytest.param(lambda x: [x[0] + x[1] + 1.001 * x[2] <= 2], id="unequal weights"),
        pytest.param(lambda x: [x[0] + x[1] + x[2] <= 2, x[0] - x[1] <= 0], id="a share in both directions"),
        pytest.param(lambda x: [x[0] + x[1] + x[2] <= 1.00001], id="a tiny fraction"),
    ],
)
def test_a_polytope_that_is_nearly_a_budget_set(outer):
    keeper = keeper_of(largest_of([[1, 2, 3]], outer))
    assert plain_polytope(keeper) is not None and in_vertices(keeper) is None


@pytest.mark.parametrize("inner", [enumeration, dual_milp])
def test_a_budget_set_proves_nothing_where_its_best_vertex_has_no_feasible_y(only, inner):
    """The optimum is 2.5, on the edge of the domain. The best feasible vertex gives 2."""
    m = largest_of([[2, 3]], lambda x: [x[0] + x[1] <= 1], y_bounds=[(0, 2.5)])
    with only(budget_set) as patch:
        patch.setattr(budget_set, "_PLUGINS", [inner.plan])
        results = solve(m, search="global", inner_infeasible="forbidden")
    assert condition(results) != "optimal" and results.problem.upper_bound >= 2.5


@pytest.mark.parametrize(
    ("rows", "slopes", "splits"),
    [
        pytest.param(lambda x: [x[1] >= x[0] - 2, x[1] >= 2 * (2 - x[0])], [1, 0], True, id="a kink"),
        pytest.param(lambda x: [x[1] >= x[0] - 2, x[1] >= 2 * (2 - x[0])], [1, 1], False, id="s is in a row"),
        pytest.param(lambda x: [x[1] >= x[0] - 2, x[1] >= 1 - x[0]], [1, 0], False, id="they meet below 0"),
        pytest.param(lambda x: [x[1] >= x[0] - 2, x[1] >= 2 * (x[0] - 2)], [1, 0], False, id="both rise"),
        pytest.param(lambda x: [x[1] >= x[0] - 2, x[1] >= 2 - x[0], x[1] >= 0.5], [1, 0], False, id="a third row"),
    ],
)
def test_an_absolute_value_is_split_only_where_it_may_fall_to_its_kink(rows, slopes, splits):
    change = plain_polytope(keeper_of(largest_of([slopes], rows, x_bounds=(0, 4))))
    assert change.origin.tolist() == ([2, 0] if splits else [0, 0])


@pytest.mark.parametrize(("side", "left"), [(0.0, 1), (0.5, 2)])
def test_a_loose_bound_does_not_hide_the_bound_of_a_defined_variable(side, left):
    """x[1] = x[0] - 0.5 may not be substituted, for x[0] >= 0 does not imply x[1] >= 0. Nor may x[0], at its top."""
    m = largest_of([[1, 1]], lambda x: [x[1] == x[0] - side], x_bounds=(0, 1e9))
    m.game.x[1].setub(1e9 * (1 + 2 * side))
    assert plain_polytope(keeper_of(m)).program.terms.n == left


def two_sided_demand(cost, most):
    """Three demands of 5 move by up to 1 each, and 1.5 in all. Each is met by a y of at most ``most``."""
    return game(
        lambda x, y: sum((k + 1) * cost(y[k]) for k in y),
        lambda x, y: [y[k] >= 5 + x[k] - x[k + 3] for k in y],
        lambda x: [sum(x.values()) <= 1.5],
        start=[0] * 6,
        x_bounds=(0, 1),
        y_bounds=[(0, most)] * 3,
    )


@pytest.mark.parametrize(("most", "moving"), [(None, 3), (5.5, 6)])
def test_moves_that_help_the_follower_are_dropped_only_if_it_always_has_a_y(most, moving):
    change = in_vertices(keeper_of(two_sided_demand(lambda y: y, most)))
    assert np.count_nonzero(abs(change.matrix).sum(axis=1)) == moving


@pytest.mark.parametrize("power", [1, 2])
def test_the_dearest_demands_rise_for_a_linear_or_a_convex_follower(only, power):
    with only(budget_set):
        results = solve(two_sided_demand(lambda y: y**power, None), search="global")
    best = 5**power + 2 * 5.5**power + 3 * 6**power
    assert (condition(results), results.problem.upper_bound) == ("optimal", pytest.approx(best))
