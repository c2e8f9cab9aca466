"""The same model gives the same answer however it is written.

The model: max over x in [0, 2] of min { (1 + x) a + 4 b - x^2 : a + b >= 3, 0 <= a <= 2, b >= 0 },
which is 2 (1 + x) + 4 - x^2, and so 7 at x = 1.
"""

import math

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_maximin import MaximinBlock
from reference import condition, new_game, solve


def base():
    m, game, inner = new_game()
    x = game.x = pyo.Var(bounds=(0, 2))
    a, b = inner.a, inner.b = pyo.Var(bounds=(0, 2)), pyo.Var(domain=pyo.NonNegativeReals)
    inner.need = pyo.Constraint(expr=a + b >= 3)
    inner.cost = pyo.Objective(expr=(1 + x) * a + 4 * b - x**2)
    return m, inner, x, a, b


def named_expressions(m, inner, x, a, b):
    m.price = pyo.Expression(expr=1 + x)
    inner.bill = pyo.Expression(expr=m.price * a)
    m.twice = pyo.Expression(expr=inner.bill + inner.bill)
    inner.cost.expr = m.twice / 2 + 4 * b - (m.price - 1) ** 2


def factored(m, inner, x, a, b):
    inner.cost.expr = (a - x) * x + (a + 4 * b) ** 1 * pyo.exp(x) / pyo.exp(x) * x**0


def nested_blocks(m, inner, x, a, b):
    inner.need.deactivate()
    inner.part = pyo.Block([("north", 1)])
    deep = inner.part["north", 1].deep = pyo.Block()
    deep.total = pyo.Var(["it's, odd"], bounds=(3, None))
    deep.rows = pyo.ConstraintList()
    deep.rows.add(deep.total["it's, odd"] == pyo.quicksum([a, b]))


def references(m, inner, x, a, b):
    m.y, inner.x, m.need = pyo.Reference([a, b]), pyo.Reference(x), pyo.Reference(inner.need)
    inner.again = pyo.Reference(inner.cost)
    inner.cost.expr = pyo.sum_product({0: 1 + inner.x[None], 1: 4}, m.y, index=[0, 1]) - x * x


def numpy_scalars(m, inner, x, a, b):
    inner.cost.expr = (np.float32(1) + x) * a + np.int64(4) * b - x ** np.int32(2)
    inner.need.set_value(np.array([1.0, 1.0]) @ np.array([a, b], object) >= np.float64(3))
    a.setub(np.float64(2))


def units(m, inner, x, a, b):
    pytest.importorskip("pint")
    inner.mass = pyo.Var(units=pyo.units.kg, bounds=(0, 1e4))
    inner.need.set_value(inner.mass >= pyo.units.convert(3000 * pyo.units.g, pyo.units.kg))
    inner.weigh = pyo.Constraint(expr=inner.mass == (a + b) * pyo.units.kg)


def fixed_variables(m, inner, x, a, b):
    m.four, inner.one = pyo.Var(), pyo.Var(domain=pyo.Binary)
    m.four.fix(-4)
    inner.one.fix(1)
    inner.cost.expr = (inner.one + x) * a * inner.one + abs(m.four) * b - x**2


def deactivated_parts(m, inner, x, a, b):
    inner.off = pyo.Block()
    inner.off.row, inner.off.cost = pyo.Constraint(expr=a * b >= 99), pyo.Objective(expr=a)
    m.row, m.other = pyo.Constraint(expr=x >= 99), MaximinBlock()
    inner.sos = pyo.SOSConstraint(rule=lambda _: [a, b], sos=1)
    for component in inner.off, m.row, m.other, inner.sos:
        component.deactivate()


def unused_variables(m, inner, x, a, b):
    inner.spare, m.spare = pyo.Var([1, 2]), pyo.Var(domain=pyo.Binary)


def rows_without_y(m, inner, x, a, b):
    m.p = pyo.Param(initialize=1, mutable=True)
    inner.x_alone = pyo.Constraint(expr=x <= 1.5)
    inner.constant, m.constant = pyo.Constraint(expr=m.p <= 2), pyo.Constraint(expr=m.p == 1)
    inner.empty, inner.free = (
        pyo.Constraint(rule=lambda _: pyo.Constraint.Feasible),
        pyo.Constraint(expr=(None, a, math.inf)),
    )


def no_rows(m, inner, x, a, b):
    inner.need.deactivate()
    a.setlb(2)
    b.setlb(1)


def y_in_the_sides_of_a_range(m, inner, x, a, b):
    inner.need.set_value(pyo.inequality(3 - b, a, 100 + b))


def a_long_sum(m, inner, x, a, b):
    total = 0
    for _ in range(100_000):
        total += 1e-5 * a
    inner.need.set_value(total + b >= 3)


def a_deep_chain(m, inner, x, a, b):
    inner.stage = pyo.Expression(range(3000), rule=lambda block, k: block.stage[k - 1] + b / 750 if k else b / 750)
    price = 1 + x
    for _ in range(1500):
        price = (price + 1) * 1.0 / (m.game.x**0) - 1
    inner.cost.expr = price * a + inner.stage[2999] - x**2


def branch_on_a_param(m, inner, x, a, b):
    m.on, inner.idle = pyo.Param(initialize=1, mutable=True), pyo.Var(bounds=(1, 2))
    inner.cost.expr = pyo.Expr_if(m.on >= 1, 1 + x, inner.idle) * a + pyo.Expr_if(m.on <= 0, 9, 4) * b - x**2


def a_zero_coefficient_hides_a_product(m, inner, x, a, b):
    m.zero = pyo.Param(initialize=0, mutable=True)
    inner.cost.expr += m.zero * a * b


WAYS = [
    *(named_expressions, factored, nested_blocks, references, numpy_scalars, units, fixed_variables),
    *(deactivated_parts, unused_variables, rows_without_y, no_rows, y_in_the_sides_of_a_range),
    *(a_long_sum, branch_on_a_param, a_zero_coefficient_hides_a_product),
]


@pytest.mark.parametrize("rewrite", WAYS)
def test_the_answer_does_not_depend_on_the_wording(rewrite):
    m, inner, x, a, b = parts = base()
    rewrite(*parts)
    pyo.assert_optimal_termination(solve(m))
    assert [pyo.value(item) for item in (inner.cost, x, a, b)] == pytest.approx([7, 1, 2, 1], abs=1e-6)


def test_expressions_deeper_than_pythons_stack():
    m, _, x, _, _ = parts = base()
    a_deep_chain(*parts)
    assert (solve(m).problem.lower_bound, x.value) == pytest.approx((7, 1))


def test_an_abstract_model_with_a_data_file(tmp_path):
    m = pyo.AbstractModel()
    m.J = pyo.Set()
    m.price, m.rise, m.most = pyo.Param(m.J), pyo.Param(m.J), pyo.Param(m.J)
    m.game = MaximinBlock()
    m.game.x = pyo.Var(bounds=(0, 2))
    m.game.inner.y = pyo.Var(m.J, bounds=lambda b, j: (0, b.model().most[j]))
    m.game.inner.need = pyo.Constraint(rule=lambda b: sum(b.y.values()) >= 3)

    @m.game.inner.Objective()
    def cost(b):
        m, x = b.model(), b.parent_block().x
        return sum((m.price[j] + m.rise[j] * x) * b.y[j] for j in m.J) - x**2

    data = tmp_path / "data.dat"
    data.write_text("param: J: price rise most := a 1 1 2  b 4 0 9;")
    assert solve(m.create_instance(str(data))).problem.lower_bound == pytest.approx(7)


def test_without_a_free_x_the_lp_is_the_answer():
    m, inner, x, _, _ = base()
    x.fix(2)
    assert condition(solve(m)) == "optimal"
    assert (pyo.value(inner.cost), x.fixed) == (pytest.approx(6), True)
    inner.too_much = pyo.Constraint(expr=x <= 1)
    assert condition(solve(m)) == "infeasible"


def test_without_a_free_y_it_is_an_nlp():
    m, inner, x, a, b = base()
    a.fix(2)
    b.fix(1)
    solve(m)
    assert (pyo.value(inner.cost), x.value) == pytest.approx((7, 1))


def test_new_data_is_read_at_each_solve():
    m, inner, x, a, b = base()
    m.most, m.rate = pyo.Param(initialize=2, mutable=True), pyo.Var()
    a.setub(m.most)
    inner.cost.expr = (1 + x) * a + m.rate * b - x**2
    solver = pyo.SolverFactory("maximin")
    for most, rate in (2, 4), (1, 4), (1, 6):
        m.most = most
        m.rate.fix(rate)
        solver.solve(m)
        assert pyo.value(inner.cost) == pytest.approx(most + most**2 / 4 + rate * (3 - most))


def test_an_inner_block_without_variables_draws_a_warning(caplog):
    m, _, inner = new_game()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    inner.cost = pyo.Objective(expr=m.x + m.y)
    solve(m)
    assert "game.inner holds no Var" in caplog.text


@pytest.mark.parametrize("mirror", [1, -1])
def test_a_range_with_one_moving_side(mirror):
    m, inner, x, a, b = base()
    sides = [3 + 0 * x - b, a, 2] if mirror > 0 else [-2, -a, b - 3]
    inner.need.set_value(pyo.inequality(*sides))
    a.setub(None)
    assert solve(m).problem.lower_bound == pytest.approx(7)


def test_a_range_whose_sides_cross_is_infeasible():
    m, inner, _, a, _ = base()
    m.low = pyo.Param(initialize=2, mutable=True)
    inner.band = pyo.Constraint(expr=(m.low, a, 1))
    assert condition(solve(m)) == "infeasible"
