"""A multiplier is an honest Var: its limits hold, it needs its row, and scaling leaves its meaning alone."""

import pyomo.environ as pyo
import pytest

from leaders import new_bilevel
from pyomo_maximin import BilevelBlock, MaximinBlock, ModelError
from reference import condition, solve


def auction(hours=None):
    """With an offer q, the price is 9 below q = 3, anything from 4 to 9 at 3, and 4 above."""
    m, game, lp = new_bilevel()
    m.offer, lp.own = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, None))
    lp.cheap, lp.dear = pyo.Var(bounds=(0, 7)), pyo.Var(bounds=(0, 20))
    lp.offered, row = pyo.Constraint(expr=lp.own <= m.offer), lp.own + lp.cheap + lp.dear == 10
    lp.meet = pyo.Constraint(hours, rule={1: row}) if hours else pyo.Constraint(expr=row)
    lp.cost = pyo.Objective(expr=4 * lp.cheap + 9 * lp.dear)
    return m, lp, game.multiplier(lp.meet)


@pytest.mark.parametrize("search", [{}, {"search": "multistart"}])
@pytest.mark.parametrize("limit", [lambda p: p.setlb(6), lambda p: p.fix(6), lambda p: p.fix(9)])
def test_a_limit_holds_though_no_expression_uses_the_multiplier(limit, search):
    m, lp, price = auction()
    limit(price)
    least, fixed = price.value if price.fixed else 6, price.fixed
    m.goal = pyo.Objective(expr=lp.own, sense=pyo.maximize)
    solve(m, **search)
    assert pyo.value(m.goal) == pytest.approx(3)
    assert price.value == least if fixed else price.value >= least - 1e-9


def test_a_price_that_no_offer_gives_is_infeasible():
    m, lp, price = auction()
    price.fix(10)
    m.goal = pyo.Objective(expr=lp.cost, sense=pyo.maximize)
    m.offer.setlb(1)
    assert (condition(solve(m)), price.value) == ("infeasible", 10)


def test_the_leaders_limit_on_a_price_does_not_bind_the_followers_ties():
    m, _, price = auction()
    price.setlb(6)
    m.goal = pyo.Objective(expr=price + m.offer, sense=pyo.maximize)
    assert solve(m).solver.worst_tie == pytest.approx(4 + 3)


@pytest.mark.parametrize("fate", ["skipped", "deleted", "follower deactivated"])
def test_a_multiplier_does_not_outlive_its_row(fate):
    m, lp, price = auction([1, 2])
    m.goal = pyo.Objective(expr=price[2 if fate == "skipped" else 1] + m.offer, sense=pyo.maximize)
    if fate == "deleted":
        lp.del_component(lp.meet)
    if fate == "follower deactivated":
        m.other = BilevelBlock()
        m.other.inner.y = pyo.Var(bounds=(0, 1))
        m.other.inner.cost = pyo.Objective(expr=m.offer * m.other.inner.y)
        m.game.deactivate()
    with pytest.raises(ModelError, match=r"game.meet_multiplier\[.\] stands for a multiplier"):
        solve(m)


@pytest.mark.parametrize("used", [True, False])
@pytest.mark.parametrize("suffix", [True, False])
@pytest.mark.parametrize("factors", [(0.01, 1, 1), (1, 50, 1), (-3, 0.2, 7)])
def test_scale_model_keeps_a_multipliers_meaning(factors, suffix, used):
    m, lp, price = auction()
    m.offer.setub(2)
    m.goal = pyo.Objective(expr=(price if used else 9) * lp.own, sense=pyo.maximize)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update(zip((lp.meet, lp.cost, price, m.goal), (*factors, 5), strict=True))
    if suffix:
        m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    scaling = pyo.TransformationFactory("core.scale_model")
    copy = scaling.create_using(m)
    for _ in range(2):
        assert condition(solve(copy)) == "optimal"
    scaling.propagate_solution(copy, m)
    assert (pyo.value(m.goal), price.value) == pytest.approx((18, 9))
    assert not suffix or m.dual[lp.meet] == pytest.approx(9)


def test_scale_model_maps_back_the_duals_of_several_followers():
    m = pyo.ConcreteModel()
    m.x, m.game, m.dual = pyo.Var(bounds=(0, 2)), MaximinBlock([1, 2]), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for k, game in m.game.items():
        game.inner.y = pyo.Var()
        game.inner.need = pyo.Constraint(expr=game.inner.y >= m.x)
        game.inner.cost = pyo.Objective(expr=3 * k * game.inner.y)
        m.scaling_factor.update([(game.inner.cost, 10.0**k), (game.inner.need, k / 4)])
    m.total = pyo.Objective(expr=sum(game.inner.cost for game in m.game.values()), sense=pyo.maximize)
    scaling = pyo.TransformationFactory("core.scale_model")
    solve(copy := scaling.create_using(m))
    scaling.propagate_solution(copy, m)
    assert [pyo.value(m.total), *(abs(m.dual[m.game[k].inner.need]) for k in m.game)] == pytest.approx([18, 3, 6])


@pytest.mark.parametrize(("price", "status"), [(1.5, "optimal"), (-1, "infeasible")])
def test_a_follower_whom_the_leader_ignores_must_have_an_optimum(price, status):
    m, _, lp = new_bilevel()
    m.x, lp.y = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, None))
    lp.cost, m.goal = pyo.Objective(expr=(price - m.x) * lp.y), pyo.Objective(expr=m.x, sense=pyo.maximize)
    assert condition(solve(m)) == status
    assert status == "infeasible" or m.x.value == pytest.approx(price)
