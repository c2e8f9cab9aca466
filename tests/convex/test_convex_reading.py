"""Convexity is shown for every x in X, however the objective is written, or else the term is named."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression

from pyomo_maximin import BilevelBlock, FirstStageBlock, MaximinBlock, ModelError, Phi, from_lp
from reference import condition, game, new_game, solve

FREE, POSITIVE, BOX = (None, None), (0, None), (-3, 3)


def greatest(*pieces):
    return MaxExpression(pieces)


def least(*pieces):
    return MinExpression(pieces)


#: A cost in one x and two y, the bounds of both y, and the closed form of its minimum at x = 0.5.
CONVEX = {
    "square": (lambda x, y: (y[0] - x) ** 2 + y[0], FREE, 0.25),
    "product with itself": (lambda x, y: (y[0] - x) * (2 * y[0] - 2 * x) + y[0], FREE, 0.375),
    "products": (lambda x, y: y[0] ** 2 + y[0] * y[1] + y[1] ** 2 - 6 * x * y[0], FREE, -3),
    "singular": (lambda x, y: y[0] ** 2 - 2 * y[0] * y[1] + y[1] * y[1] + x * y[0], BOX, -1.5),
    "variance": (lambda x, y: (y[0] ** 2 + y[1] ** 2) / 2 - ((y[0] + y[1]) / 2) ** 2 + x * y[0], BOX, -1.5),
    "correlation": (lambda x, y: 4 * y[0] ** 2 + 4 * x * y[0] * y[1] + y[1] ** 2 - 6 * y[0], FREE, -3),
    "weights that cancel": (lambda x, y: (x - 1) * (y[0] - 1) ** 2 + 1.5 * y[0] ** 2, FREE, -0.75),
    "x in the base": (lambda x, y: (x * y[0] + y[1] - 4) ** 2, (0, 1), 6.25),
    "odd power": (lambda x, y: y[0] ** 3 - 6 * x * y[0], POSITIVE, -2),
    "odd power below 0": (lambda x, y: -(y[0] ** 3) + 6 * x * y[0], (None, 0), -2),
    "congestion": (lambda x, y: y[0] * (1 + (y[0] / (x + 0.5)) ** 4) - 6 * y[0], POSITIVE, -4),
    "queue": (lambda x, y: y[0] / (2 - y[0]) - 4 * x * y[0], (0, 2), -1),
    "flat minimum": (lambda x, y: (y[0] - x) ** 4 + 1, FREE, 1),
    "fractional power": (lambda x, y: y[0] ** 1.5 - 3 * x * y[0], FREE, -0.5),
    "reciprocal": (lambda x, y: 2 / y[0] + x * y[0], POSITIVE, 2),
    "exp": (lambda x, y: pyo.exp(y[0] + x) - y[0], FREE, 1.5),
    "steep exp": (lambda x, y: pyo.exp(50 * y[0]) - 1e8 * x * y[0], FREE, 1e6 * (1 - math.log(1e6))),
    "base 2": (lambda x, y: 2 ** y[0] + 2 ** -y[0] + x, FREE, 2.5),
    "cosh": (lambda x, y: pyo.cosh(y[0] - x), FREE, 1),
    "log": (lambda x, y: -pyo.log(2 * y[0]) + 4 * x * y[0], FREE, 1),
    "tiny log": (lambda x, y: -pyo.log10(y[0]) + 2e6 * x * y[0] / math.log(10), POSITIVE, 6 + 1 / math.log(10)),
    "sqrt": (lambda x, y: -pyo.sqrt(y[0] + y[1]) + x * y[0] + y[1], POSITIVE, -0.5),
    "entropy": (lambda x, y: y[0] * pyo.log(y[0]) - 2 * x * y[0], POSITIVE, -1),
    "abs": (lambda x, y: abs(y[0] - x) + 3 * abs(y[0] + 1), FREE, 1.5),
    "abs with a weight": (lambda x, y: x * abs(y[0] - 2) + y[0] ** 2, FREE, 0.9375),
    "max and min": (lambda x, y: greatest(y[0], x - y[0], -1) - least(y[1], 2), BOX, -1.75),
    "squared excess": (lambda x, y: greatest(y[0] - x, 0) ** 2 - 2 * y[0], FREE, -2),
    "cubed abs": (lambda x, y: abs(y[0] - x) ** 3 + 3 * y[0], FREE, -0.5),
    "log of a min": (lambda x, y: -pyo.log(least(y[0], y[1])) + x * (y[0] + y[1]), POSITIVE, 1),
    "abs of x": (lambda x, y: 4 * abs(x - 0.75) + y[0], POSITIVE, 1),
    "squared abs of x": (lambda x, y: abs(x - 0.75) ** 2 * y[0] + abs(x - 0.25) * abs(x - 0.25), BOX, -0.125),
}


def model(cost, bounds, **more):
    return game(lambda x, y: cost(x[0], y), x_bounds=(0, 1), y_bounds=[bounds] * 2, **more)


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("name", CONVEX)
def test_each_way_to_write_a_convex_cost_has_its_closed_form(name, sense):
    cost, bounds, value = CONVEX[name]
    m = model(lambda x, y: sense * cost(x, y), bounds)
    m.game.inner.cost.sense = pyo.minimize if sense > 0 else pyo.maximize
    phi, step = Phi(m), 1e-5
    assert phi([0.5]) == pytest.approx(sense * value, rel=1e-9, abs=1e-10)
    slope = (phi([0.5 + step]) - phi([0.5 - step])) / (2 * step)
    assert phi.at([0.5]).gradient[m.game.x[0]] == pytest.approx(slope, rel=1e-5, abs=1e-5)
    assert phi.at([0.5]).derivative([-1]) == pytest.approx(-slope, rel=1e-5, abs=1e-5)
    assert {variable.parent_component().name for variable in phi.at([0.5]).multipliers} == {"game.inner.y"}


NOT_CONVEX, Y = "game.inner.cost is not convex in the inner variables: ", r"game.inner.y\[\d\]"
REFUSED = [
    (lambda x, y: -(y[0] ** 2), BOX, f"{NOT_CONVEX}its quadratic part in {Y} curves"),
    (lambda x, y: y[0] * y[1], POSITIVE, f"{NOT_CONVEX}its quadratic part in {Y}, {Y}"),
    (lambda x, y: y[0] ** 2 + 2.0001 * y[0] * y[1] + y[1] ** 2, BOX, "quadratic part"),
    (lambda x, y: 1e8 * y[0] ** 2 + 2.0001 * y[0] * y[1] + 1e-8 * y[1] ** 2, BOX, "quadratic part"),
    (lambda x, y: 4 * y[0] ** 2 + 4.001 * x * y[0] * y[1] + y[1] ** 2, BOX, "or may for some x"),
    (lambda x, y: (x - 0.001) * y[0] ** 2, BOX, "or may for some x"),
    (lambda x, y: y[0] ** 3, (-0.001, 1), f"the term {Y}\\*\\*3 has a base that may change its sign"),
    (lambda x, y: 1 / y[0], BOX, "may change its sign"),
    (lambda x, y: pyo.sqrt(y[0]), POSITIVE, f"the term sqrt\\({Y}\\) curves the wrong way"),
    (lambda x, y: pyo.log(y[0]), POSITIVE, "the term log.* curves the wrong way"),
    (lambda x, y: (x - 0.001) * pyo.exp(y[0]), BOX, "the term exp.* may have the wrong sign for some x"),
    (lambda x, y: -abs(y[0]), BOX, "the term abs.* curves the wrong way"),
    (lambda x, y: least(y[0], y[1]), BOX, "the term min.* curves the wrong way"),
    (lambda x, y: (abs(y[0]) - 1) ** 2, BOX, "may change its sign"),
    (lambda x, y: -pyo.log(abs(y[0])), BOX, "the term abs.* curves the wrong way"),
    (lambda x, y: pyo.exp(y[0] ** 2), BOX, "stands inside another function"),
    (lambda x, y: pyo.sqrt(y[0] ** 2 + y[1] ** 2), BOX, "cannot be shown to be convex.*inside another function"),
    (lambda x, y: pyo.sin(y[0]), BOX, f"cost is not linear .*takes sin of {Y}"),
    (lambda x, y: y[0] ** 2 * y[1], POSITIVE, f"cost is not linear .*multiplies {Y} by {Y}"),
    (lambda x, y: y[0] ** (1 + x), POSITIVE, f"raises {Y} to a power"),
    (lambda x, y: abs(x - 0.5) * y[0], BOX, "cost is not smooth in the outer variables"),
]


@pytest.mark.parametrize(("cost", "bounds", "message"), REFUSED)
def test_a_term_that_just_fails_to_be_convex_is_named(cost, bounds, message):
    with pytest.raises(ModelError, match=message):
        solve(model(cost, bounds))


def test_signs_may_follow_from_the_rows_of_either_player():
    def build(floor):
        return game(
            lambda x, y: (x[0] - x[1]) * y[0] ** 2 + y[1] ** 3 - 2 * y[0],
            rows=lambda x, y: [y[1] == y[0] + floor],
            outer=lambda x: [x[0] >= x[1] + floor],
            start=(None, None),
            x_bounds=(0, 2),
            y_bounds=[(0, 1), FREE],
        )

    assert Phi(build(0))([1.5, 1]) == pytest.approx(2 / 9 + 8 / 27 - 4 / 3)
    assert Phi(build(0)).at([0, 1]).status == "undefined"  # outside X, where it is not convex
    with pytest.raises(ModelError, match="not convex"):
        Phi(build(-0.001))


@pytest.mark.parametrize("movers", [1, 2])
def test_a_loose_bound_on_x_hides_no_part_of_a_quadratic_form(movers):
    """At x = 0 the best y[1] is -y[0] / 20, which leaves (least - 0.0025) y[0]**2 - y[0]."""

    def build(least):
        return game(
            lambda x, y: (sum(x.values()) + least) * y[0] ** 2 + 0.1 * y[0] * y[1] + y[1] ** 2 - y[0],
            start=[None] * movers,
            x_bounds=(0, 1e9),
            y_bounds=[(-1e3, 1e3)] * 2,
        )

    assert Phi(build(0.01))([0] * movers) == pytest.approx(-1 / (4 * 0.0075))
    with pytest.raises(ModelError, match="not convex"):
        Phi(build(0.002))


def test_a_covariance_may_move_in_several_directions():
    base, ways = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 5]]), [(0, 1), (1, 2), (2, 2)]
    m = game(
        lambda x, y: (
            sum(float(base[i, j]) * y[i] * y[j] for i, j in np.ndindex(3, 3))
            + sum(x[k] * y[i] * y[j] for k, (i, j) in enumerate(ways))
        ),
        rows=lambda x, y: [sum(y.values()) == 1],
        start=[None] * 3,
        x_bounds=(-1, 1),
        y_bounds=[FREE] * 3,
    )
    x = [0.6, -1, 0.3]
    for amount, (i, j) in zip(x, ways, strict=True):
        np.add.at(base, ([i, j], [j, i]), amount / 2)
    assert Phi(m)(x) == pytest.approx(1 / np.linalg.inv(base).sum())


def test_a_shared_expression_is_convex_in_the_objective_but_refused_in_a_row():
    m = model(lambda x, y: x * y[0], BOX)
    m.game.inner.square = pyo.Expression(expr=m.game.inner.y[0] ** 2)
    m.game.inner.cost.expr += m.game.inner.square
    assert Phi(m)([1]) == pytest.approx(-0.25)
    m.game.inner.rows.add(m.game.inner.square <= 1)
    with pytest.raises(ModelError, match=r"rows\[1\] is not linear in the inner variables: it raises"):
        solve(m)


def test_an_integer_follower_may_hold_abs_but_no_square():
    m = model(lambda x, y: abs(y[0] - 1.3) + x * y[0], BOX)
    m.game.inner.y[0].domain = pyo.Integers
    assert solve(m).problem.lower_bound == pytest.approx(1.3)
    m.game.inner.cost.expr += m.game.inner.y[1] ** 2
    with pytest.raises(ModelError, match=r"must all be continuous, but game.inner.y\[0\]"):
        solve(m)


def test_followers_keep_their_own_scale_and_their_own_variables():
    m = pyo.ConcreteModel()
    m.x, m.day, m.dual = pyo.Var(bounds=(0, 3)), MaximinBlock([1, 2, 3]), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for k, day in m.day.items():
        lp = day.inner
        lp.y = pyo.Var([0, 1])
        lp.need = pyo.Constraint(expr=lp.y[0] + lp.y[1] - m.x >= 0)
        lp.cost = pyo.Objective(expr=k * (lp.y[0] ** 2 + lp.y[0] * lp.y[1] + lp.y[1] ** 2))
    m.total = pyo.Objective(expr=m.day[1].inner.cost + 0.5 * m.day[2].inner.cost, sense=pyo.maximize)
    results = solve(m, search="global")
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(13.5))
    assert [m.dual[day.inner.need] for day in m.day.values()] == pytest.approx([4.5, 9, 13.5])
    assert len(m.dual) == 3
    m.day[3].inner.cost.expr += (m.day[3].inner.y[0] - m.day[1].inner.y[0]) ** 2
    m.total.expr = m.day[2].inner.cost
    with pytest.raises(ModelError, match=r"day\[3\].inner.cost uses day\[1\].inner.y\[0\], which belongs to another"):
        solve(m)


def test_from_lp_takes_a_quadratic_model():
    qp = pyo.ConcreteModel()
    qp.need, qp.wear = pyo.Param(mutable=True, initialize=2), pyo.Param(mutable=True, initialize=1)
    qp.made = pyo.Var([0, 1], bounds=(0, None))
    qp.meet = pyo.Constraint(expr=qp.made[0] + qp.made[1] == qp.need)
    qp.cost = pyo.Objective(expr=qp.wear * qp.made[0] ** 2 + 3 * qp.made[1] ** 2)
    worst = from_lp(qp, {"need": (1, 4), "wear": (0.5, 6)})
    assert solve(worst).problem.lower_bound == pytest.approx(32)


def deviations(write):
    m, _, lp = new_game()
    mean, price = [4, 6, 5], [1, 3, 2]
    m.d = pyo.Var(range(3), bounds=lambda _, i: (mean[i] - 2, mean[i] + 2))
    m.set = pyo.Constraint(expr=write([m.d[i] - mean[i] for i in range(3)]))
    lp.y = pyo.Var(range(3))
    lp.meet = pyo.Constraint(range(3), rule=lambda _, i: lp.y[i] >= m.d[i])
    lp.cost = pyo.Objective(expr=sum(price[i] * lp.y[i] for i in range(3)))
    return m


@pytest.mark.parametrize(
    ("write", "rise"),
    [
        (lambda e: sum(map(abs, e)) <= 3, 8),
        (lambda e: -3 <= -sum(abs(v) for v in e), 8),  # noqa: SIM300
        (lambda e: sum(greatest(v, 0) for v in e) <= 1, 3),
        (lambda e: greatest(*map(abs, e)) <= 0.5, 3),
        (lambda e: least(1 - e[1], 3 - e[1] - e[2]) >= 0, 9),
        (lambda e: abs(e[0] + e[1] + e[2]) + abs(e[1]) <= 1, 3.5),
    ],
)
def test_a_set_may_hold_abs_max_and_min_and_shows_only_its_own_variables(write, rise, no_scip):
    m = deviations(write)
    results = solve(m, search="global")
    assert (condition(results), results.problem.lower_bound) == ("optimal", pytest.approx(32 + rise))
    assert list(results.solver.history[-1]["x"]) == ["d[0]", "d[1]", "d[2]"]
    assert solve(deviations(write), search="multistart", starts=4).problem.lower_bound == pytest.approx(32 + rise)


def test_phi_sees_such_a_set_in_the_users_variables():
    m = deviations(lambda e: sum(map(abs, e)) <= 3)
    phi = Phi(m)
    assert len(phi.variables) == len(phi.bounds) == len(phi.start) == len(phi.loss([4, 6, 5])[1]) == 3
    assert phi.at([3, 8, 5]).allowed
    assert not phi.at([2.9, 8, 5]).allowed
    (row,) = phi.constraints
    assert row.fun([3, 8, 5.5]) == pytest.approx([3.5])
    assert row.jac([3, 8, 5.5]) == pytest.approx(np.array([[-1, 1, 1]]))
    assert phi.at([4, 8, 6]).is_stationary()
    assert not phi.at([5, 8, 5]).is_stationary()


def test_the_outer_player_may_pay_for_an_abs_and_a_distance_between_binaries_stays_linear():
    m = deviations(lambda e: e[0] <= 2)
    m.net = pyo.Objective(expr=m.game.inner.cost - 2.5 * sum(abs(d - 5) for d in m.d.values()), sense=pyo.maximize)
    assert solve(m, search="global").problem.lower_bound == pytest.approx(31.5)
    m = game(lambda x, y: (x[0] - 2 * x[1] + 3 * x[2]) * y[0], start=[None] * 3, y_bounds=[(1, 2)])
    m.game.x.domain = pyo.Binary
    m.game.rows.add(sum(abs(x - was) for x, was in zip(m.game.x.values(), [0, 1, 0], strict=True)) <= 2)
    assert [case["value"] for case in solve(m, keep=2).solver.worst_cases] == pytest.approx([3, 2])


@pytest.mark.parametrize("write", [lambda e: abs(e[0]) >= 1, lambda e: abs(e[0]) == 1, lambda e: least(*e) <= 0])
def test_a_set_that_would_not_be_convex_is_refused(write):
    with pytest.raises(ModelError, match=r"set is not smooth in the outer variables: it takes (abs|min) of d\["):
        solve(deviations(write))


def test_a_conflict_with_the_domain_of_a_term_names_the_objective():
    m = game(lambda x, y: -pyo.sqrt(y[0] - x[0]), x_bounds=(0, 2))
    results = solve(m, inner_infeasible="win")
    assert (condition(results), results.solver.conflict) == ("unbounded", ["game.inner.cost"])
    assert m.game.x[0].value > 1


def test_an_x_inside_abs_is_named_in_a_row_of_the_plan():
    m = game(lambda x, y: x[0] * y[0], x_bounds=(-2, 2))
    m.plan = FirstStageBlock()
    m.plan.room = pyo.Var(bounds=(0, 1))
    m.plan.cover = pyo.Constraint(expr=abs(m.game.x[0]) <= m.plan.room)
    with pytest.raises(ModelError, match=r"plan.cover is the planner's, but it uses game.x\[0\], which"):
        solve(m)


#: An inner row, and the most that 2 y[0] + y[1] can reach under it in the box at x = 1, with its slope in the side.
KINKED_ROWS = {
    "abs": (lambda x, y: abs(y[0] - x) <= 0.5, 6, 2),
    "abs of x": (lambda x, y: y[0] + 2 * abs(x - 0.25) <= 2, 4, 2),
    "x in the matrix": (lambda x, y: abs((1 + x) * y[0]) <= 3, 6, 1),
    "sum": (lambda x, y: abs(y[0] - x) + 4 * abs(y[1]) <= 1, 4, 2),
    "nested": (lambda x, y: greatest(abs(y[0]), abs(y[1]), x - 9) <= 2, 6, 3),
    "min": (lambda x, y: least(x - y[0], -y[1]) >= -1, 5, -3),
    "slack": (lambda x, y: greatest(y[0], y[1], 3 * x + 2) <= 8, 9, 0),
}


@pytest.mark.parametrize("name", KINKED_ROWS)
def test_an_inner_inequality_may_hold_abs_max_and_min(name):
    write, value, slope = KINKED_ROWS[name]
    m = model(lambda x, y: -2 * y[0] - y[1] + 20 * x, BOX, rows=lambda x, y: [write(x[0], y)])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m)
    assert condition(results) in ("optimal", "locallyOptimal")
    assert (m.game.x[0].value, pyo.value(m.game.inner.cost)) == pytest.approx((1, 20 - value))
    assert m.dual[m.game.inner.rows[1]] == pytest.approx(-slope)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda x, y: abs(y[0]) >= 1, "takes abs"),
        (lambda x, y: abs(y[0]) == 1, "takes abs"),
        (lambda x, y: (1, abs(y[0]), 2), "takes abs"),
        (lambda x, y: abs(y[0]) - abs(y[1]) <= 1, r"takes abs of game.inner.y\[1\]"),
        (lambda x, y: x * abs(y[0]) <= 1, "takes abs"),
        (lambda x, y: greatest(y[0] ** 2, y[1]) <= 1, "raises"),
        (lambda x, y: sum(abs(y[0] - k) for k in range(40)) <= 999, "more than 64 rows"),
    ],
)
def test_any_other_inner_row_with_a_kink_is_refused(write, message):
    with pytest.raises(ModelError, match=rf"game.inner.rows\[1\] .*{message}"):
        solve(model(lambda x, y: y[0], BOX, rows=lambda x, y: [write(x[0], y)]))


def test_a_leader_may_use_the_multiplier_of_a_row_with_abs(no_scip):
    """The line is full in one direction or the other, and its multiplier is minus the size of the price gap."""
    m = pyo.ConcreteModel()
    m.gap, m.game = pyo.Var(bounds=(-3, 2)), BilevelBlock()
    grid = m.game.inner
    grid.flow = pyo.Var()
    grid.line = pyo.Constraint(expr=abs(grid.flow) <= 5)
    grid.cost = pyo.Objective(expr=m.gap * grid.flow)
    m.rent = pyo.Objective(expr=-5 * m.game.multiplier(grid.line), sense=pyo.maximize)
    assert condition(solve(m)) == "optimal"
    assert (m.gap.value, grid.flow.value, pyo.value(m.rent)) == pytest.approx((-3, 5, 15))
