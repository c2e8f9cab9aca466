import io
import itertools
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.core.expr import NPV_MaxExpression, NPV_MinExpression

from pyomo_maximin import ModelError, from_lp
from reference import solve

COST = {("a", "p"): 1, ("a", "q"): 4, ("b", "p"): 3, ("b", "q"): 2}


def transport():
    lp = pyo.ConcreteModel()
    lp.price = pyo.Param(list(COST), initialize=COST, mutable=True)
    lp.demand = pyo.Param(["p", "q"], initialize={"p": 4, "q": 5}, mutable=True)
    lp.supply = pyo.Param(["a", "b"], initialize={"a": 6, "b": 20})
    lp.lane = pyo.Param(initialize=20, mutable=True)
    lp.ship = pyo.Var(list(COST), domain=pyo.NonNegativeReals, bounds=(0, lp.lane))
    lp.bill = pyo.Expression(expr=pyo.sum_product(lp.price, lp.ship))
    lp.cost = pyo.Objective(expr=lp.bill)
    lp.meet = pyo.Constraint(["p", "q"], rule=lambda m, j: m.ship["a", j] + m.ship["b", j] >= m.demand[j])
    lp.stock = pyo.Constraint(["a", "b"], rule=lambda m, i: m.ship[i, "p"] + m.ship[i, "q"] <= m.supply[i])
    lp.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return lp


def plain_optimum(lp):
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(lp))
    return pyo.value(lp.cost)


def listing(model):
    text = io.StringIO()
    model.pprint(text)
    return text.getvalue()


def test_the_worst_demand_comes_back_under_the_users_names_and_the_lp_is_untouched():
    lp = transport()
    before = listing(lp)
    worst = from_lp(lp, {lp.demand: (3, 9)})
    worst.total = pyo.Constraint(expr=sum(worst.demand.values()) <= 12)
    pyo.assert_optimal_termination(solve(worst))
    assert listing(lp) == before
    lp.demand.store_values(worst.demand.extract_values())
    assert pyo.value(worst.cost) == pytest.approx(plain_optimum(lp)) == pytest.approx(21)
    assert worst.ship.extract_values() == pytest.approx(lp.ship.extract_values())
    assert worst.dual[worst.meet["q"]] == pytest.approx(lp.dual[lp.meet["q"]])


def test_prices_in_a_named_expression_rise_to_their_bounds():
    lp = transport()
    worst = from_lp(lp, {"price": lambda i, j: (COST[i, j], COST[i, j] + 1)})
    assert str(solve(worst).solver.termination_condition) == "optimal"
    assert pyo.value(worst.cost) == pytest.approx(4 * 2 + 5 * 3)


@pytest.mark.parametrize("domain", [pyo.NonNegativeReals, pyo.Reals])
def test_a_param_in_a_bound_becomes_a_row(domain):
    lp = transport()
    lp.ship.domain = domain
    lp.lane = 4.5
    worst = from_lp(lp, [(lp.lane, (3, 10))])
    solve(worst)
    lp.lane = 3
    assert worst.lane.value == pytest.approx(3)
    assert pyo.value(worst.cost) == pytest.approx(plain_optimum(lp))


def test_a_param_in_a_lower_bound_keeps_the_domains_bound_too():
    lp = pyo.ConcreteModel()
    lp.floor = pyo.Param(initialize=1, mutable=True)
    lp.y = pyo.Var(domain=pyo.NonNegativeReals, bounds=(lp.floor, 9))
    lp.cost = pyo.Objective(expr=lp.y)
    for bounds, expected in ((-3, 2), 2), ((-3, -1), 0):
        worst = from_lp(lp, {"floor": bounds})
        solve(worst)
        assert worst.y.value == pytest.approx(expected)


@pytest.mark.parametrize(
    "bounds", [{"q": (5, 7)}, ({"p": 4, "q": 5}, {"p": 4, "q": 7}), lambda j: (4, 4 if j == "p" else 7)]
)
def test_every_way_to_give_bounds(bounds):
    worst = from_lp(transport(), {"demand": bounds})
    solve(worst)
    assert worst.demand.extract_values() == pytest.approx({"p": 4, "q": 7})


def test_one_member_of_a_var_can_be_controlled():
    lp = transport()
    worst = from_lp(lp, [(lp.ship["a", "q"], (0, 2))])
    solve(worst)
    lp.ship["a", "q"].fix(2)
    assert pyo.value(worst.cost) == pytest.approx(plain_optimum(lp))
    assert {k: v.value for k, v in worst.ship.items()} == pytest.approx(lp.ship.extract_values())


def test_fixed_binaries_in_nested_blocks_become_the_attack():
    def build():
        lp = pyo.ConcreteModel()

        @lp.Block([1, 2, 3])
        def plant(b, k):
            b.down = pyo.Var(domain=pyo.Binary)
            b.down.fix(0)
            b.make = pyo.Var(bounds=(0, k))
            b.range = pyo.Constraint(expr=pyo.inequality(0, b.make, 5))
            b.profit = pyo.Expression(expr=(5 - k) * (1 - b.down) * b.make)

        lp.market = pyo.Constraint(expr=sum(b.make for b in lp.plant.values()) <= 4)
        lp.cost = pyo.Objective(expr=sum(b.profit for b in lp.plant.values()), sense=pyo.maximize)
        return lp

    lp = build()
    worst = from_lp(lp, [(b.down, None) for b in lp.plant.values()])
    worst.budget = pyo.Constraint(expr=sum(b.down for b in worst.plant.values()) <= 1)
    worst = worst.clone()
    solve(worst)
    profits = []
    for attack in filter(lambda a: sum(a) <= 1, itertools.product([0, 1], repeat=3)):
        for b, down in zip(lp.plant.values(), attack, strict=True):
            b.down.fix(down)
        profits.append(plain_optimum(lp))
    assert pyo.value(worst.cost) == pytest.approx(min(profits))
    assert sum(b.down.value for b in worst.plant.values()) == 1


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"supply": (0, 1)}, "supply is not mutable"),
        ({"demnd": (0, 1)}, "'demnd' is not a mutable Param or a Var"),
        ({"meet": (0, 1)}, "'meet' is not a mutable Param or a Var"),
        ({"demand": (2, 1)}, r"demand\[p\] was given the bounds"),
        ({"demand": (0, float("nan"))}, r"demand\[p\] was given the bounds"),
        ({"demand": 3}, r"demand\[p\] was given the bounds"),
        ({"demand": {"z": (0, 1)}}, "index 'z', which demand does not have"),
        ({"demand": ({"p": 0}, 9)}, r"demand\[q\] has no entry"),
        ({"spare": (0, 1)}, "spare appears in no objective"),
        ([(transport().demand, (0, 1))], "another model"),
        ({}, "nothing to control"),
    ],
)
def test_bad_controls_are_named(controls, message):
    lp = transport()
    lp.spare = pyo.Param(initialize=1, mutable=True)
    with pytest.raises(ModelError, match=message):
        from_lp(lp, controls)


@pytest.mark.parametrize("name", ["demand", "ship"])
def test_a_constraint_on_the_originals_names_is_refused(name):
    lp = transport()
    worst = from_lp(lp, {lp.demand: (3, 9)})
    worst.total = pyo.Constraint(expr=sum(lp.component(name).values()) <= 12)
    with pytest.raises(ModelError, match=rf"total uses {name}\[.*of another model"):
        solve(worst)


def test_the_game_can_be_pickled():
    lp = pyo.ConcreteModel()
    lp.price, lp.buy = pyo.Param(mutable=True, initialize=2), pyo.Var(bounds=(3, 10))
    lp.cost = pyo.Objective(expr=lp.price * lp.buy)
    worst = pickle.loads(pickle.dumps(from_lp(lp, {"price": (1, 4)})))
    solve(worst)
    assert pyo.value(pickle.loads(pickle.dumps(worst.clone())).cost) == 12


@pytest.mark.parametrize("values", [[0, 1, 10], [0.5, 1.5]])
def test_a_discrete_domain_is_not_widened(values):
    lp = transport()
    lp.sizes = pyo.Set(initialize=values)
    lp.batch = pyo.Param(within=lp.sizes, initialize=values[0], mutable=True)
    lp.cost.expr += lp.batch * lp.ship["a", "p"]
    with pytest.raises(ModelError, match="batch has the domain"):
        solve(from_lp(lp, {"batch": (0, 10)}))


@pytest.mark.parametrize("where", ["row", "range", "bound"])
def test_a_limit_may_be_infinite(where):
    lp = pyo.ConcreteModel()
    lp.most = pyo.Param([1, 2], initialize=float("inf"), mutable=True)
    lp.buy = pyo.Var(
        [1, 2], domain=pyo.NonNegativeReals, bounds=lambda m, k: (0, m.most[k] if where == "bound" else None)
    )
    if where != "bound":
        lp.limit = pyo.Constraint([1, 2], rule=lambda m, k: (0 if where == "range" else None, m.buy[k], m.most[k]))
    lp.need, lp.cost = pyo.Constraint(expr=lp.buy[1] + lp.buy[2] >= 5), pyo.Objective(expr=lp.buy[1] + 3 * lp.buy[2])
    assert solve(from_lp(lp, {lp.most: {1: (2, 4)}})).problem.lower_bound == pytest.approx(2 + 3 * 3)


def test_initialisers_that_cannot_be_copied_are_no_error(caplog):
    lp = transport()
    lp.names, lp.counted = pyo.Set(initialize=COST.keys()), pyo.Set(initialize=(k for k in range(3)))
    assert list(from_lp(lp, {lp.demand: (3, 9)}).names) == list(COST)
    assert not caplog.records


@pytest.mark.parametrize(("options", "warnings"), [({}, 1), ({"inner_infeasible": "forbidden"}, 0)])
def test_leaving_out_the_demand_that_cannot_be_met_is_warned_of_once(caplog, options, warnings):
    lp = transport()
    solve(from_lp(lp, {lp.demand: (3, 15)}), **options)
    assert ["inner_infeasible='win'" in record.message for record in caplog.records] == [True] * warnings


def test_a_bound_keeps_each_of_several_controlled_limits():
    def build(combine):
        lp = pyo.ConcreteModel()
        lp.pipe, lp.pump = pyo.Param(mutable=True, initialize=4), pyo.Param(mutable=True, initialize=4)
        lp.flow = pyo.Var(bounds=(0, combine((lp.pipe, lp.pump))))
        lp.most = pyo.Objective(expr=lp.flow, sense=pyo.maximize)
        return from_lp(lp, {"pipe": (1, 5), "pump": (3, 5)})

    solve(worst := build(NPV_MinExpression), search="global")
    assert worst.flow.value == pytest.approx(1)
    with pytest.raises(ModelError, match=r"bound\[.*upper\] is not smooth"):
        solve(build(NPV_MaxExpression))
