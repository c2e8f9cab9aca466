"""The thesis's methods, and those that it reviews."""

import math
from itertools import pairwise

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st

from published import CONVEX, OTHERS, thesis
from pyomo_maximin import ModelError
from pyomo_maximin._local.thesis import bundle
from pyomo_maximin._oracle import multipliers
from random_games import RandomGame, seeded, seeds
from reference import FREE, POSITIVE, check_answer, condition, game, inner_value, solve, violation

METHODS = {
    "steepest": {"method": "steepest"},
    "dichotomy": {"method": "steepest", "step_rule": "dichotomy"},
    "inertia": {"method": "inertia"},
    "subgradient": {"method": "subgradient", "step_rule": "proportional", "step_size": 0.2},
    "bundle": {"method": "bundle"},
    "kelley": {"method": "cutting_plane"},
    "central": {"method": "cutting_plane", "central": True},
}


def study(**options):
    results = solve(thesis(), tol=1e-3, max_iter=50, **options)
    return results, np.array([list(row["x"].values()) for row in results.solver.history])


def lengths(results):
    return [row["step"] for row in results.solver.history[1:]]


def test_example_1_of_the_thesis():
    results, path = study(method="steepest", step_rule="proportional", step_size=0.1)
    assert path[:3] == pytest.approx(np.array([(-12, 3), (0.45, 1.05), (0.505125, 0.842625)]))
    assert path[-1] == pytest.approx([6.25e-5, 2.395e-4], rel=0.04)
    assert (condition(results), results.solver.iterations in (27, 28)) == ("locallyOptimal", True)


def test_example_2_jams_on_the_ridge_and_says_so():
    results, path = study(method="steepest", step_rule="dichotomy")
    assert condition(results) == "minStepLength"
    assert "jammed" in results.solver.message
    assert path[-1, 1] ** 2 == pytest.approx(2 * path[-1, 0] ** 2, rel=1e-6)  # where y[1] and y[2] tie


def test_the_appendixs_doubling_jams_where_example_2_does():
    results, path = study(method="steepest", step_rule="doubling")
    assert lengths(results)[:7] == pytest.approx(0.1 * 1.5 ** np.arange(7))
    assert (condition(results), path[-1]) == ("minStepLength", pytest.approx([0.35007, 0.49507], rel=0.01))


def test_example_3_never_converges_and_returns_its_best_point():
    results, _ = study(method="steepest", step_rule="fixed", step_size=0.4)
    assert (condition(results), lengths(results)) == ("maxIterations", [0.4] * 50)
    assert results.problem.lower_bound == max(row["value"] for row in results.solver.history) < -1e-3


def test_example_4_takes_at_most_the_thesiss_14_iterations():
    results, _ = study(method="inertia")
    assert condition(results) == "locallyOptimal"
    assert results.solver.iterations <= 14
    assert results.problem.lower_bound == pytest.approx(0, abs=1e-6)


def test_inertia_without_memory_is_steepest_ascent():
    assert study(method="inertia", inertia_weights="1,0", step_factor=1)[1] == pytest.approx(
        study(method="steepest")[1]
    )


def test_inertia_mixes_the_last_three_directions():
    results, path = study(method="inertia", step_factor=1)
    taken = np.diff(path, axis=0) / np.array(lengths(results))[:, None]
    a, b = path[2]  # here y = (0, (4 - a - b) / 2), and the link's multiplier is b^2 / 2
    gradient = np.array([b**2 / 2, b**2 / 2 - b * (4 - a - b)])
    mixed = gradient / np.linalg.norm(gradient) + taken[1] / 2 + taken[0] / 4
    assert path[3] - path[2] == pytest.approx(0.1 * np.linalg.norm(gradient) * mixed / np.linalg.norm(mixed))


def hill():
    return game(lambda x, y: y[0] - (x[0] - 1.03) ** 2, start=[0])


@pytest.mark.parametrize(
    ("rule", "step"), [("scan", 1.0), ("dichotomy", 1.03), ("proportional", 0.206), ("fixed", 0.1)]
)
def test_the_first_step_of_each_rule(rule, step):
    assert lengths(solve(hill(), method="steepest", step_rule=rule, max_iter=1)) == pytest.approx([step], rel=2e-4)


def test_a_step_is_halved_into_the_domain():
    m = game(lambda x, y: x[0] + y[0], lambda x, y: [y[0] + x[0] <= 1], start=[0])
    results = solve(m, method="steepest", step_rule="fixed", step_size=3)
    assert lengths(results)[:2] == [0.75, 0.1875]
    assert results.solver.infeasible_x == {"game.x[0]": 3}
    assert not pyo.check_optimal_termination(results)


@pytest.mark.parametrize("exact", [True, False])
def test_in_a_valley_the_steepest_multipliers_are_used(exact, monkeypatch):
    if not exact:
        monkeypatch.setattr(multipliers, "_LARGEST_DENSE", 0)
    slopes = [(0, 0), (1, 2), (-3, 4), (4, -1)]
    m = game(
        lambda x, y: y[0], lambda x, y: [y[0] >= a * x[0] + b * x[1] for a, b in slopes], start=[0, 0], y_bounds=FREE
    )
    solve(m, method="steepest", step_size=1, max_iter=1)
    assert list(m.game.x.extract_values().values()) == pytest.approx([-3, 4])


def test_a_rule_of_ones_own():
    def armijo(line):
        step = line.step_size
        while line.gain(step) < 0.5 * step * line.slope:
            step /= 2
        return step

    results = solve(hill(), method="steepest", step_rule=armijo, step_size=4)
    assert (condition(results), lengths(results)[0]) == ("locallyOptimal", 1.0)
    m = hill()
    with pytest.raises(ValueError, match="step_rule returned None"):
        solve(m, method="inertia", step_rule=lambda line: None)
    assert m.game.x[0].value == 0


@pytest.mark.parametrize("method", ["trust_region", "steepest", "bundle"])
def test_a_callback_sees_each_iterate_and_can_stop_the_run(method):
    seen = []

    def callback(row):
        seen.append(row)
        return row["iteration"] == 2

    results = solve(CONVEX["cb2"][0](), method=method, callback=callback)
    assert condition(results) == "userInterrupt"
    assert [row["x"] for row in seen] == [row["x"] for row in results.solver.history]
    assert results.problem.upper_bound == min(row["value"] for row in seen)


@pytest.mark.parametrize("name", CONVEX)
@pytest.mark.parametrize("method", ["bundle", "kelley", "central"])
def test_planes_reach_the_convex_optima(method, name):
    build, optimum = CONVEX[name]
    m = build()
    if method != "bundle":
        m.game.x.setlb(-10)
        m.game.x.setub(10)
    assert condition(solve(m, **METHODS[method])) == "locallyOptimal"
    assert pyo.value(m.game.inner.cost) == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize("name", ["thesis", "crescent", "spiral", "exp", "mad1", "mad4"])
def test_the_bundle_copes_with_nonconvex_problems(name):
    build, optimum = OTHERS[name]
    m = build()
    results = solve(m, method="bundle")
    assert condition(results) == "locallyOptimal"
    check_answer(m, optimum, 1e-5)


def test_a_small_bundle_stays_small_and_only_serious_steps_move(monkeypatch):
    sizes, propose = [], bundle._Bundle.propose
    monkeypatch.setattr(bundle._Bundle, "propose", lambda self: sizes.append(len(self.planes)) or propose(self))
    build, optimum = CONVEX["shor"]  # four pieces meet at its optimum
    results = solve(build(), method="bundle", bundle_size=5)
    assert (max(sizes), results.problem.upper_bound) == (5, pytest.approx(optimum, rel=1e-6))
    steps = [
        (row["note"].partition(",")[0], row["value"] < last["value"]) for last, row in pairwise(results.solver.history)
    ]
    assert set(steps) == {("serious step", True), ("null step", False)}


def test_the_subgradient_method_nears_a_kink_without_claiming_it():
    build, optimum = CONVEX["cb2"]
    results = solve(build(), method="subgradient")
    assert (condition(results), results.problem.upper_bound) == ("maxIterations", pytest.approx(optimum, abs=1e-3))


def test_cutting_planes_do_not_claim_a_point_that_a_false_plane_closed_in():
    # The plane at -2 passes below the maximum at 0.
    m = game(lambda x, y: 1 / (1 + x[0] ** 2) + y[0], start=[-2], x_bounds=(-2, 1))
    assert condition(solve(m, method="cutting_plane")) == "minStepLength"


def test_cutting_planes_name_a_variable_without_a_box():
    m = game(lambda x, y: y[0] - x[0] ** 2 - x[1] ** 2, start=[1, 1], x_bounds=(-1, None))
    with pytest.raises(ModelError, match=r"game.x\[0\] has no upper bound"):
        solve(m, method="cutting_plane")
    m.budget = pyo.Constraint(expr=sum(m.game.x.values()) <= 3)
    assert solve(m, method="cutting_plane").problem.lower_bound == pytest.approx(0, abs=1e-6)


SETS = {
    "box": (lambda x: [], -1),
    "half-plane": (lambda x: [x[0] + x[1] <= 1], -8),
    "line": (lambda x: [x[0] == x[1]], -1),
    "disc": (lambda x: [x[0] ** 2 + x[1] ** 2 <= 1], -((math.sqrt(13) - 1) ** 2)),
}


@pytest.mark.parametrize("region", SETS)
@pytest.mark.parametrize("method", METHODS)
def test_every_method_honours_the_outer_constraints(method, region):
    rows, optimum = SETS[region]
    m = game(lambda x, y: y[0] - (x[0] - 3) ** 2 - (x[1] - 2) ** 2, outer=rows, start=[-1, 5], x_bounds=(-2, 2))
    results = solve(m, **METHODS[method])
    assert condition(results) == "locallyOptimal"
    check_answer(m, optimum, 1e-5)
    for row in results.solver.history:
        m.game.x.set_values(dict(enumerate(row["x"].values())))
        assert violation(m) <= 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_no_method_rests_in_a_valley(method):
    m = game(lambda x, y: y[0], lambda x, y: [y[0] >= x[0]], start=[0], x_bounds=(-1, 1), y_bounds=POSITIVE)
    assert solve(m, **METHODS[method]).problem.lower_bound == pytest.approx(1)


@seeded
@given(seeds, st.sampled_from(list(METHODS)))
def test_on_a_random_game_the_point_is_allowed_and_success_is_true(seed, method):
    random = RandomGame(seed)
    m = random.model()
    results = solve(m, max_iter=25, **METHODS[method])
    x = np.array([var.value for var in m.game.x.values()])
    if math.isfinite(results.problem.lower_bound):
        assert violation(m) <= 1e-6
        assert results.problem.lower_bound == pytest.approx(inner_value(m.game.inner), rel=1e-6, abs=1e-6)
    if pyo.check_optimal_termination(results):
        assert random.best_slope(x, samples=3, step=1e-3) <= 1e-2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_rule": "fixed"}, "step_rule has no effect with method='trust_region'"),
        ({"method": "bundle", "central": True}, "applies to method='cutting_plane'"),
        ({"method": "steepest", "step_rule": "fixd"}, "Did you mean 'fixed'"),
        ({"method": "inertia", "inertia_weights": (0, 1)}, "inertia_weights"),
        ({"callback": 3}, "callback"),
    ],
)
def test_an_option_that_cannot_apply_is_an_error(options, message):
    with pytest.raises(ValueError, match=message):
        solve(thesis(), **options)


def test_a_bundle_too_small_for_the_active_pieces_merges_them():
    build, optimum = CONVEX["maxquad"]  # four pieces meet at its optimum
    results = solve(build(), method="bundle", bundle_size=3, max_iter=400)
    assert results.problem.upper_bound == pytest.approx(optimum, abs=1e-2)


def test_the_bundle_backs_off_where_phi_is_undefined():
    m = game(lambda x, y: pyo.log(x[0]) - 100 * x[0] + y[0], start=[5])
    assert condition(solve(m, method="bundle")) == "locallyOptimal"
    check_answer(m, math.log(0.01) - 1)
