"""The default search looks beyond its first run, and a stationary point is really one."""

import pyomo.environ as pyo
import pytest
from hypothesis import assume, given

from enumeration import best_vertex, build, random_data
from published import CONVEX, thesis
from random_games import RandomGame, seeded, seeds
from reference import POSITIVE, check_answer, condition, game, solve


def flat():
    """Nothing is paid until one of the six x passes 0.8, and the last costs the most."""
    return game(
        lambda x, y: sum((k + 1) * y[k] for k in y),
        lambda x, y: [y[k] >= x[k] - 0.8 for k in x],
        lambda x: [sum(x.values()) <= 1],
        start=[0] * 6,
        x_bounds=(0, 1),
        y_bounds=POSITIVE * 6,
    )


def test_it_leaves_a_flat_start_and_its_history_ends_at_the_answer():
    m, seen = flat(), []
    results = solve(m, callback=seen.append)
    assert condition(results) == "locallyOptimal"
    check_answer(m, 1.2)
    history = results.solver.history
    assert [row["iteration"] for row in history] == [row["iteration"] for row in seen] == list(range(len(history)))
    assert (history[0]["value"], history[-1]["value"]) == pytest.approx((0, 1.2))


@pytest.mark.parametrize("options", [{"search": "local"}, {"method": "trust_region"}])
def test_a_search_or_a_method_that_is_named_makes_one_run(options):
    assert solve(flat(), **options).problem.lower_bound == 0


def test_a_tie_at_zero_keeps_the_first_run():
    """Phi is 0 at the origin, and on all of the edge x1 + x2 = 4."""
    m = thesis()
    solve(m)
    assert [x.value for x in m.game.x.values()] == pytest.approx([0, 0], abs=1e-6)


def test_a_concave_problem_gets_no_further_starts():
    make = CONVEX["cb2"][0]
    assert solve(make()).solver.lp_solves == solve(make(), search="local").solver.lp_solves


def test_a_hard_lp_gets_further_starts_only_after_a_run_that_says_little(monkeypatch):
    monkeypatch.setattr("pyomo_maximin._search.restarts._HARD_LP", -1)
    assert solve(thesis()).solver.lp_solves == solve(thesis(), search="local").solver.lp_solves
    assert solve(flat()).problem.lower_bound == pytest.approx(1.2)
    slope = game(
        lambda x, y: y[0],
        lambda x, y: [y[0] >= x[0], y[0] >= -3 * x[0]],
        start=[0.5],
        x_bounds=(-1, 1),
        y_bounds=POSITIVE,
    )
    assert solve(slope).problem.lower_bound == pytest.approx(3)


def test_a_tie_keeps_the_first_answer():
    m = game(lambda x, y: y[0] + x[0] ** 2, start=[0.5], x_bounds=(-1, 1))
    solve(m)
    assert m.game.x[0].value == 1


@seeded
@given(seeds)
def test_it_is_never_worse_than_one_run(seed):
    one, more = (solve(RandomGame(seed).model(), **options) for options in ({"search": "local"}, {}))
    assert condition(more) == condition(one)
    assert more.problem.lower_bound >= one.problem.lower_bound


@seeded
@given(seeds)
def test_with_a_few_x_in_the_sides_it_finds_the_best_vertex(seed):
    data = random_data(seed, ["sides"], integer=False, boxed=True)
    assume((best := best_vertex(data)) is not None)
    m = build(data)
    solve(m)
    check_answer(m, best, 1e-5)


@pytest.mark.parametrize("steep", [1e4, 1e7, 1e10])
@pytest.mark.parametrize("kink", [False, True])
def test_a_steep_variable_does_not_hide_a_gentle_one(steep, kink):
    m = game(
        lambda x, y: steep * x[0] * y[0] - (x[1] - 0.9) ** 2,
        start=[0, 0.1],
        x_bounds=(-kink, 1),
        y_bounds=[(-1, 1 if kink else -1)],
    )
    assert condition(solve(m, search="local")) == "locallyOptimal"
    assert m.game.x[1].value == pytest.approx(0.9, abs=1e-3)


def test_the_last_step_off_a_plateau_is_followed_up():
    m = game(
        lambda x, y: y[0] - x[0],
        lambda x, y: [y[0] >= x[1] - 0.05],
        lambda x: [x[0] + x[1] <= 1],
        start=[0, 0],
        x_bounds=(0, 1),
        y_bounds=POSITIVE,
    )
    solve(m, search="local")
    assert m.game.x[1].value <= 0.05 or pyo.value(m.game.inner.cost) == pytest.approx(0.95)
