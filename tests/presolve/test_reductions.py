"""Each reduction applies where its conditions hold, and not where one is just missed. The values are closed forms."""

import re

import pyomo.environ as pyo
import pytest

from leaders import new_bilevel
from pyomo_maximin import FirstStageBlock
from pyomo_maximin._presolve.presolve import presolve
from pyomo_maximin._proofs.methods import budget_set, polytope_milp, vertex_list
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.clock import Clock
from reference import condition, game, new_game, solve

UP = (0, None)


def removed(m, capsys, **options):
    """The proved value, and what the log says was removed."""
    results = solve(m, search="global", tee=True, **options)
    assert condition(results) == "optimal"
    (line,) = (line for line in capsys.readouterr().out.splitlines() if line.startswith("Presolve"))
    return results.problem.lower_bound, set(re.findall(r"[:,] ([\w -]+) \(", line))


def cover(more=lambda x, y: [], cost=lambda x, y: 0, y_bounds=(UP, UP, UP), x_bounds=(0, 4)):
    """A demand x, of which 3 can be met at a price of 1 and the rest at 2. The worst case costs 5."""
    return game(
        lambda x, y: y[0] + 2 * y[1] + cost(x, y),
        lambda x, y: [y[0] + y[1] >= x[0], y[0] - y[1] <= 3 - y[1] + 0 * x[0], *more(x, y)],
        x_bounds=x_bounds,
        y_bounds=y_bounds,
    )


@pytest.mark.parametrize(
    ("what", "changes", "applies", "value"),
    [
        ("repeated rows", {"more": lambda x, y: [-3 * y[0] - 3 * y[1] <= -3 * x[0] - 3]}, True, 7),
        ("repeated rows", {"more": lambda x, y: [3 * y[0] + 3 * y[1] >= 3.000003 * x[0]]}, False, 5.000008),
        ("repeated rows", {"more": lambda x, y: [3 * y[0] + 3.00003 * y[1] >= 3 * x[0]]}, False, 5),
        ("implied rows", {"more": lambda x, y: [y[0] + x[0] <= 7]}, True, 5),
        ("implied rows", {"more": lambda x, y: [y[0] + x[0] <= 6.99]}, False, 5.01),
        ("slacks", {"more": lambda x, y: [y[0] + y[2] == 6 - x[0]]}, True, 6),
        ("slacks", {"more": lambda x, y: [y[0] + y[2] == 6 - x[0]], "cost": lambda x, y: y[2] / 2}, False, 6),
        ("slacks", {"more": lambda x, y: [y[0] + (1 + x[0]) * y[2] == 6 - x[0]]}, False, 6),
        ("idle variables", {"cost": lambda x, y: (4 - x[0]) * y[2], "y_bounds": (UP, UP, (0, 1))}, True, 5),
        ("idle variables", {"cost": lambda x, y: (3.9 - x[0]) * y[2], "y_bounds": (UP, UP, (0, 1))}, False, 4.9),
        ("idle variables", {"more": lambda x, y: [y[1] + y[2] >= x[0] - 2], "cost": lambda x, y: y[2] / 2}, False, 5.5),
        ("loose bounds", {"y_bounds": (UP, (0, 1e9))}, True, 5),
        ("loose bounds", {"y_bounds": (UP, (0, 0.5))}, False, 3),
        ("loose bounds", {"y_bounds": (UP, (0, 1e9), (0, 1e9)), "cost": lambda x, y: -1e-9 * y[2]}, True, 4),
    ],
)
def test_a_reduction_and_its_near_misses(capsys, what, changes, applies, value):
    m = cover(**changes)
    m.game.x.domain = pyo.Integers
    found, listed = removed(m, capsys, inner_infeasible="forbidden")
    assert (found, what in listed) == (pytest.approx(value, rel=1e-7), applies)


def test_multipliers_go_back_to_the_rows_as_they_were_written():
    m = cover(lambda x, y: [-4 * y[0] - 4 * y[1] <= -4 * x[0] - 4, 2 * y[0] + y[2] == 4], y_bounds=(UP, UP, UP))
    m.dual, m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m, search="global")
    inner = m.game.inner
    assert [y.value for y in inner.y.values()] == pytest.approx([2, 3, 0])
    assert [abs(m.dual[row]) for row in inner.rows.values()] == pytest.approx([0, 0, 2 / 4, 1 / 2])
    assert [m.rc[y] for y in inner.y.values()] == pytest.approx([0, 0, 1 / 2])


def test_a_conflict_is_named_in_the_users_rows():
    m = cover(lambda x, y: [2 * y[1] <= 1])
    assert sorted(solve(m, inner_infeasible="win").solver.conflict) == [f"game.inner.rows[{k}]" for k in (1, 2, 3)]


@pytest.mark.parametrize("big", [1e5, 1e8, 1e12])
@pytest.mark.parametrize("closed", [False, True])
def test_a_big_m_does_not_hide_a_small_demand(big, closed):
    m, outer, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.z, outer.need, inner.send = (
        pyo.Var([1, 2], domain=pyo.Binary),
        pyo.Var(bounds=(0, 0.003)),
        pyo.Var([1, 2], bounds=UP),
    )
    built = {k: 1 - z if closed else z for k, z in m.plan.z.items()}
    inner.room = pyo.Constraint([1, 2], rule=lambda _, k: inner.send[k] <= big * built[k])
    inner.meet = pyo.Constraint(expr=inner.send[1] + inner.send[2] >= outer.need)
    inner.cost = pyo.Objective(expr=5 * inner.send[1] + inner.send[2])
    m.total = pyo.Objective(expr=3 * built[1] + 4 * built[2] + inner.cost)
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", pytest.approx(3.015))


@pytest.mark.parametrize(("price", "cut", "value"), [(1, True, 7), (-1e-6, False, 7)])
def test_a_big_m_is_cut_only_if_the_follower_never_wants_more(capsys, price, cut, value):
    m = game(
        lambda x, y: price * y[0] + 3 * y[1] + 4 * (1 - x[0]),
        lambda x, y: [y[0] <= 1e6 * x[0], y[0] + y[1] >= 1],
        x_bounds=(0, 1),
        y_bounds=(UP, UP),
    )
    m.game.x.domain = pyo.Binary
    found, listed = removed(m, capsys, keep=1)
    m.game.x.fix(1)
    assert (found, "big-M coefficients" in listed, removed(m, capsys)[0]) == (
        value,
        cut,
        pytest.approx(1 if cut else -1),
    )


@pytest.mark.parametrize(("big", "room"), [(1e9, 1e-6), (1e12, 0.003), (1e15, 1), (1e17, 1)])
def test_a_big_m_does_not_hide_that_its_row_can_be_broken(big, room):
    """x = 1 costs 0.5, and takes away a gain of 1."""
    m = game(
        lambda x, y: -y[0] / room - x[0] / 2,
        lambda x, y: [y[0] <= big * (1 - x[0])],
        x_bounds=(0, 1),
        y_bounds=[(0, room)],
    )
    m.game.x.domain = pyo.Binary
    results = solve(m)
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(-0.5))


def test_a_whole_constant_survives_beside_a_big_m():
    """x = 1 gains 0.5, and holds y at 1 in place of 3."""
    m = game(lambda x, y: x[0] / 2 - y[0], lambda x, y: [y[0] <= 1 + 1e15 * (1 - x[0])], y_bounds=[(0, 3)])
    m.game.x.domain = pyo.Binary
    results = solve(m)
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(-0.5))


def test_a_large_bound_that_binds_keeps_another_in_force():
    """Without its bound y[0] would fall to -2e6, and y[1] to 0. With it, y[1] needs 1e7."""
    m = game(
        lambda x, y: y[0] + y[1] - y[2],
        lambda x, y: [y[0] - y[2] >= -2e6, y[2] <= x[0] + 1, y[1] >= 10 * (y[0] + 2e6)],
        x_bounds=(0, 1),
        y_bounds=[(-1e6, None), (0, 1e6), UP],
    )
    m.game.x.domain = pyo.Binary
    assert condition(solve(m)) == "infeasible"


def test_a_y_that_the_leader_uses_keeps_all_its_optimal_values():
    m, _, lp = new_bilevel()
    m.x, lp.free, lp.slack = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=UP), pyo.Var(bounds=UP)
    lp.paid = pyo.Var(bounds=UP)
    lp.room = pyo.Constraint(expr=lp.free + lp.slack == 5000 * m.x)
    lp.need, lp.cost = pyo.Constraint(expr=lp.paid >= m.x), pyo.Objective(expr=lp.paid)
    m.goal = pyo.Objective(expr=lp.free, sense=pyo.maximize)
    assert (condition(solve(m)), lp.free.value, lp.slack.value) == ("optimal", pytest.approx(5000), 0)


def test_a_priced_row_stays_though_a_bound_says_the_same():
    m, follower, lp = new_bilevel()
    m.x, lp.y = pyo.Var(bounds=(1, 3)), pyo.Var(bounds=(0, 2))
    lp.cap, lp.cost = pyo.Constraint(expr=lp.y <= 2), pyo.Objective(expr=-m.x * lp.y)
    m.goal = pyo.Objective(expr=follower.multiplier(lp.cap))
    assert (condition(solve(m)), pyo.value(m.goal)) == ("optimal", pytest.approx(-3))


def test_a_guard_with_a_big_m_holds():
    """Without the guard the hit is 2."""
    m, outer, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.guard, outer.hit, inner.loss = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, 1e9)), pyo.Var()
    outer.most, outer.safe = (
        pyo.Constraint(expr=outer.hit <= 2),
        pyo.Constraint(expr=outer.hit <= 1e10 * (1 - m.plan.guard)),
    )
    inner.row, inner.cost = pyo.Constraint(expr=inner.loss >= outer.hit), pyo.Objective(expr=inner.loss)
    m.total = pyo.Objective(expr=1.5 * m.plan.guard + inner.cost)
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", pytest.approx(1.5))


def peak_at(corner, outer, n, x_bounds):
    """Phi is 0 but next to one corner of X, where it rises to 1."""
    return game(
        lambda x, y: y[0], lambda x, y: [y[0] >= corner(x)], outer, start=[0] * n, x_bounds=x_bounds, y_bounds=[UP]
    )


@pytest.mark.parametrize("far", [10, 1e4, 1e12])
def test_a_far_vertex_does_not_hide_near_ones(only, far):
    """The far bound is a real one, and two other vertices are 1e-3 apart."""
    m = peak_at(
        lambda x: 1e3 * x[0] - 2e3 * x[1] - 2 * x[2],
        lambda x: [x[0] + x[1] - 1e-3 * x[2] <= 1e-3, x[0] - 1e-3 * x[2] <= 2e-3],
        3,
        (0, far),
    )
    with only(vertex_list):
        results = solve(m, search="global")
    assert (condition(results), results.problem.lower_bound) == (
        "optimal",
        pytest.approx(1),
    )


@pytest.mark.parametrize("tilt", [0.25, 2**-6, 2**-9])
def test_two_faces_with_the_same_norms_are_not_an_equation(only, tilt):
    m = peak_at(
        lambda x: 50 * x[1] - 49,
        lambda x: [x[0] + x[1] <= 2, (1 + tilt) * x[0] + (1 - tilt) * x[1] >= 2],
        2,
        (0, 2),
    )
    with only(polytope_milp):
        results = solve(m, search="global")
    assert (condition(results), results.problem.upper_bound) == ("optimal", pytest.approx(1, rel=1e-5))


@pytest.mark.parametrize("far", [7, 1e6, 1e12])
@pytest.mark.parametrize("budget", [1 / 3, 1e-4])
def test_a_budget_is_not_measured_by_a_loose_bound(only, budget, far):
    m = peak_at(lambda x: 10 * x[3] / budget - 9, lambda x: [sum(x.values()) <= budget], 9, (0, far))
    with only(budget_set):
        results = solve(m, search="global")
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(1))


def test_a_big_m_that_the_rows_make_needless_is_not_cut_to_nothing():
    m = game(
        lambda x, y: y[0] + 3 * y[1],
        lambda x, y: [0.3 * y[0] + y[1] == 2.1, y[0] <= 1e8 * (1 - x[0]), -y[0] <= 1e8 * (1 - x[0])],
        x_bounds=(0, 1),
        y_bounds=[(None, None), (0, 2.1)],
    )
    m.game.x.domain = pyo.Binary
    inner = presolve(read(m).program, Clock()).program.inner
    assert 2**-10 < abs(inner.shift.data).min() <= abs(inner.shift.data).max() < 2**10
    assert solve(m).problem.lower_bound == pytest.approx(6.3)


def test_a_big_m_beside_a_y_that_is_never_wanted_is_not_cut_to_noise():
    m = game(
        lambda x, y: 0.7 * y[0] + y[1],
        lambda x, y: [0.3 * y[0] + y[1] >= 0.1 * x[0], 0.1 * y[2] + 0.1 * y[1] >= 0, y[2] <= 1.1e7 * (1 - x[0])],
        x_bounds=(0, 1),
        y_bounds=[(0, 3), (0, 3), (-1, None)],
    )
    m.game.x.domain = pyo.Binary
    program = presolve(read(m).program, Clock()).program
    assert 2**-30 < program.row_scale.min() <= program.row_scale.max() < 2**30
    assert solve(m).problem.lower_bound == pytest.approx(0.1)


def test_a_y_in_no_row_keeps_its_unit():
    m = game(
        lambda x, y: 1e-4 * y[0] + 1e6 * y[1], lambda x, y: [1e-7 * y[0] >= x[0]], x_bounds=(0, 1), y_bounds=[UP, UP]
    )
    assert read(m).program.column_scale[1] == 1


def test_a_steep_side_does_not_set_the_unit_of_a_small_y(scip):
    """y <= 1 allows x up to log(3), though exp(x) is huge over most of its box."""
    m = game(lambda x, y: x[0] + y[0], lambda x, y: [y[0] >= pyo.exp(x[0]) - 2], start=(0,), x_bounds=(0, 100))
    results = solve(m, search="global", inner_infeasible="forbidden")
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(1 + pyo.log(3)))
