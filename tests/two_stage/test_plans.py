"""Two-stage robust models."""

import itertools
import math
import pickle

import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from attacks import close, ring_grid
from plans import Planned, location_milp
from pyomo_maximin import FirstStageBlock, MaximinBlock, ModelError, Phi, from_lp
from random_games import seeded, seeds
from reference import condition, inner_value, new_game, solve, violation


def robust_location(first_stage=("open", "stock")):
    m = from_lp(location_milp(), {"g": (0, 1)}, first_stage=first_stage)
    m.all = pyo.Constraint(expr=m.g[0] + m.g[1] + m.g[2] <= 1.8)
    m.pair = pyo.Constraint(expr=m.g[0] + m.g[1] <= 1.2)
    return m


@pytest.mark.parametrize("first_stage", [("open", "stock"), ("open", "stock[0]", "stock[1]", "stock[2]")])
def test_zeng_and_zhao(no_scip, first_stage, capsys):
    m = robust_location(first_stage).clone()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    results = solve(m, tee=True)
    assert (condition(results), results.problem.sense, results.solver.worst_case_proved) == (
        "optimal",
        pyo.minimize,
        True,
    )
    assert [results.problem.lower_bound, results.problem.upper_bound, pyo.value(m.cost)] == [close(33680)] * 3
    assert [v.value for v in m.open.values()] == [1, 0, 1] and sum(m.stock.extract_values().values()) == close(772)
    assert m.room.parent_block() is m.plan and m.dual[m.serve[0]] >= 20 and violation(m) < 1e-6
    assert {tuple(scenario) for scenario in results.solver.scenarios} == {("g[0]", "g[1]", "g[2]")}
    last = results.solver.history[-1]
    assert [last["value"], last["bound"]] == [close(33680)] * 2
    assert "worst case found" in capsys.readouterr().out


def check(planned):
    best, m = planned.optimum(), planned.model()
    results = solve(m, time_limit=60)
    assert condition(results) == ("infeasible" if best is None else "optimal"), results.solver.message
    if best is not None:
        assert [*planned.game.reached(results), planned.game.sense * pyo.value(m.total)] == [close(best)] * 3
        assert pyo.value(m.game.inner.cost) == close(inner_value(m.game.inner))


@settings(seeded, max_examples=30)
@given(seeds, st.sampled_from(["plain", "infeasible", "infeasible", "degenerate", "scaled"]), st.booleans())
def test_it_equals_the_extensive_form(seed, trait, binary):
    check(Planned(seed, trait, binary=binary))


@settings(seeded, max_examples=24)
@given(seeds, st.sampled_from(["plain", "infeasible"]), st.booleans())
def test_guards_equal_the_extensive_form(seed, trait, shifts):
    check(Planned(seed, trait, guards=True, shifts=shifts))


def test_guarding_a_grid(no_scip):
    m = ring_grid(6, 2)
    lines, shed = list(m.game.x), {}
    for lost in itertools.combinations_with_replacement(lines, 2):
        m.game.x.set_values({a: int(a in lost) for a in lines})
        shed[lost] = inner_value(m.game.inner)
    m.plan = FirstStageBlock()
    m.plan.guard = pyo.Var(lines, domain=pyo.Binary)
    m.plan.few = pyo.Constraint(expr=sum(m.plan.guard.values()) <= 2)
    m.game.safe = pyo.Constraint(lines, rule=lambda _, a: m.game.x[a] + m.plan.guard[a] <= 1)
    best = min(
        max(v for lost, v in shed.items() if not {*lost} & {*guarded}) for guarded in itertools.combinations(lines, 2)
    )
    results = solve(m, keep=2)
    assert (condition(results), pyo.value(m.game.inner.cost)) == ("optimal", close(best))
    assert [case["value"] <= best + 1e-6 for case in results.solver.worst_cases] == [True, True]


def newsvendor(price=lambda plan: 3, own=lambda plan: plan.stock, most=None):
    """Demand is between 2 and 6. What the stock does not cover is bought at a price."""
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.stock, m.plan.deal = pyo.Var(bounds=(0, most)), pyo.Var(domain=pyo.Binary)
    game.demand, inner.bought = pyo.Var(bounds=(2, 6)), pyo.Var(bounds=(0, 9))
    inner.meet = pyo.Constraint(expr=m.plan.stock + inner.bought >= game.demand)
    inner.cost = pyo.Objective(expr=price(m.plan) * inner.bought)
    m.total = pyo.Objective(expr=own(m.plan) + inner.cost)
    return m


def test_a_binary_plan_may_enter_the_costs(no_scip):
    m = newsvendor(lambda plan: 3 - 2.5 * plan.deal, lambda plan: plan.stock + 2 * plan.deal)
    assert (condition(solve(m)), pyo.value(m.total), m.plan.deal.value) == ("optimal", close(2 + 3), 1)


def test_a_nonlinear_master_goes_to_scip(scip):
    m = newsvendor(own=lambda plan: plan.stock**2, most=9)
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", close(1.5**2 + 3 * 4.5))


def test_a_plan_that_multiplies_x_and_y(scip):
    """The cost is s + 4 * 6 / (1 + s), least at 1 + s = sqrt(24)."""
    m = newsvendor(lambda plan: 4, most=9)
    m.game.inner.meet.set_value((1 + m.plan.stock) * m.game.inner.bought >= m.game.demand)
    assert (condition(solve(m)), pyo.value(m.total)) == ("optimal", close(2 * math.sqrt(24) - 1))


def test_a_master_that_is_unbounded_at_first(no_scip):
    """Selling ahead earns 1 and costs 3 x. The first x found is 0, at which no sale is too large."""
    m, game, inner = new_game()
    m.plan = FirstStageBlock()
    m.plan.sold, game.x, inner.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, 1), initialize=0), pyo.Var()
    inner.cover = pyo.Constraint(expr=inner.y >= game.x * (m.plan.sold - 50))
    inner.cost = pyo.Objective(expr=3 * inner.y - m.plan.sold)
    assert (condition(solve(m)), m.plan.sold.value, pyo.value(inner.cost)) == ("optimal", close(50), close(-50))


def test_a_plan_that_gains_without_limit(no_scip):
    assert condition(solve(newsvendor(own=lambda plan: -plan.stock))) == "unbounded"


def test_several_followers(no_scip):
    m = pyo.ConcreteModel()
    m.plan, m.x = FirstStageBlock([1, 2]), pyo.Var(bounds=(0, 1))
    m.shop = MaximinBlock([1, 2])
    for k, demand in (1, 4 * m.x), (2, 6 * (1 - m.x)):
        m.plan[k].stock, lp = pyo.Var(bounds=(0, None)), m.shop[k].inner
        lp.short = pyo.Var(bounds=(0, None))
        lp.meet, lp.loss = (
            pyo.Constraint(expr=m.plan[k].stock + lp.short >= demand),
            pyo.Objective(expr=-lp.short, sense=-1),
        )
    m.profit = pyo.Objective(expr=sum(1.5 * m.shop[k].inner.loss - m.plan[k].stock for k in (1, 2)), sense=pyo.maximize)
    results = solve(m)
    assert (condition(results), results.problem.sense, pyo.value(m.profit)) == ("optimal", pyo.maximize, close(-8))


@pytest.mark.parametrize("search", ["local", "multistart"])
def test_a_quick_answer_is_marked_as_unproved(no_scip, search):
    results = solve(m := robust_location(), search=search)
    assert (condition(results), results.solver.worst_case_proved, results.problem.upper_bound) == (
        "locallyOptimal",
        False,
        math.inf,
    )
    assert [pyo.value(m.cost), results.problem.lower_bound] == [close(33680)] * 2


def test_a_limit_returns_a_plan_and_says_what_is_proved(no_scip):
    results = solve(m := robust_location(), callback=lambda row: True)
    assert (condition(results), len(results.solver.history)) == ("userInterrupt", 1)
    assert results.problem.lower_bound <= 33680.01 <= results.problem.upper_bound + 0.02
    assert ("not proved: a worse x" in results.solver.message) != results.solver.worst_case_proved
    assert violation(m) < 1e-6


def test_a_fixed_plan_is_an_ordinary_game(no_scip):
    m = pickle.loads(pickle.dumps(newsvendor()))
    for use in Phi, pyo.TransformationFactory("maximin.single_level").apply_to:
        with pytest.raises(ModelError, match=r"plan to be fixed, and plan\.stock"):
            use(m)
    m.plan.stock.fix(4)
    assert Phi(m)([5]) == close(4 + 3)
    results = solve(m, search="global")
    assert (condition(results), results.problem.lower_bound, results.solver.scenarios) == ("optimal", close(4 + 6), [])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda m: m.plan.add_component("bad", pyo.Constraint(expr=m.plan.stock >= m.game.demand)),
            "plan.bad is the planner's.*game.demand",
        ),
        (
            lambda m: m.add_component("bad", pyo.Constraint(expr=m.game.demand <= 9 - m.plan.stock)),
            "bad makes.*plan.stock",
        ),
        (
            lambda m: m.plan.add_component("bad", pyo.Constraint(expr=m.game.inner.bought <= 1)),
            "plan.bad.*inner variable",
        ),
        (lambda m: m.game.inner.add_component("bad", FirstStageBlock()), "game.inner.bad lies inside"),
        (lambda m: m.plan.add_component("bad", MaximinBlock()), "plan.bad lies inside"),
        (lambda m: m.total.set_sense(pyo.maximize), "total is no planner.*Reverse its sense"),
    ],
)
def test_what_is_refused(spoil, message):
    spoil(m := newsvendor())
    with pytest.raises(ModelError, match=message):
        solve(m)


@pytest.mark.parametrize(
    ("first_stage", "message"), [(["g"], "'g' is in first_stage, but is not a Var"), (["ship"], "both")]
)
def test_a_bad_first_stage_is_named(first_stage, message):
    with pytest.raises(ModelError, match=message):
        from_lp(location_milp(), {"g": (0, 1), "ship[0,0]": (0, 1)}, first_stage=first_stage)


def test_an_ordinary_solver_refuses_the_model():
    with pytest.raises(Exception, match="objective"):
        pyo.SolverFactory("highs").solve(robust_location())


def test_the_plot_shows_both_bounds(no_scip):
    pytest.importorskip("matplotlib").use("Agg")
    from pyomo_maximin import plots

    lines = plots.convergence(solve(robust_location())).get_lines()
    assert [line.get_ydata()[-1] for line in lines] == [close(33680)] * 2
