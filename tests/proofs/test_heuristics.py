"""Each heuristic, run alone, finds an optimum that is known by other means."""

import math
from contextlib import closing
from itertools import islice

import numpy as np
import pyomo.environ as pyo
import pytest

from attacks import close
from leaders import Linear, market, new_bilevel
from pyomo_maximin._bilevel.evaluators import evaluator_for
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._proofs.bounds import first_bound, leader_relaxation
from pyomo_maximin._proofs.heuristics import beam, crossover, guessed_dual, guessed_kkt, near_incumbent, planes
from pyomo_maximin._proofs.heuristics.moves import Moves
from pyomo_maximin._reading.model import read
from pyomo_maximin._run.run import Run
from reference import new_game


def keeper_of(model):
    program, run = read(model).program, Run()
    return Keeper(program, run, None, evaluator_for(program, run))


def run(keeper, plugin, *, until=math.inf, steps=5000):
    """Returns the incumbent's value, for a player who maximises."""
    with closing(plugin.plan(keeper).work) as work:
        any(keeper.stop or keeper.value >= until - 1e-7 for _ in islice(work, steps))
    return keeper.value


WAYS = "product", "survivors", "big-M", "switch"


def feeders(budget, way="product"):
    """A plant feeds towns through parallel lines, each of which could carry its town's load alone.

    So a town is dark only once all its lines are lost: 3 for a load of 90, 4 for 200, and 2 for 10 to 17.
    """
    towns = [(3, 90), (4, 200), *((2, load) for load in range(10, 18))]
    lines = [(t, k) for t, (count, _) in enumerate(towns) for k in range(count)]
    m, game, lp = new_game()
    game.x = pyo.Var(lines, domain=pyo.Binary)
    lost = {a: 1 - x if way == "survivors" else x for a, x in game.x.items()}
    game.few = pyo.Constraint(expr=sum(lost.values()) <= budget)
    lp.shed, lp.angle = pyo.Var(range(len(towns)), bounds=(0, None)), pyo.Var(range(len(towns)), bounds=(-1, 1))
    lp.flow, lp.rows = pyo.Var(lines, bounds=(-200, 200)), pyo.ConstraintList()
    if way == "switch":
        lp.on = pyo.Var(lines, domain=pyo.Binary)
    for t, k in lines:
        flow, driven, alive = lp.flow[t, k], (300 + 50 * k) * lp.angle[t], 1 - lost[t, k]
        if way in ("product", "survivors"):
            lp.rows.add(flow == alive * driven)
            continue
        if way == "switch":
            lp.rows.add(lp.on[t, k] <= alive)
            alive = lp.on[t, k]
        for sign in 1, -1:
            lp.rows.add(sign * flow <= 200 * alive)
            lp.rows.add(sign * (flow - driven) <= 500 * (1 - alive))
    for t, (count, load) in enumerate(towns):
        lp.rows.add(lp.shed[t] + sum(lp.flow[t, k] for k in range(count)) == load)
    lp.cost = pyo.Objective(expr=sum(lp.shed.values()))
    return m


@pytest.mark.parametrize("way", WAYS)
def test_a_line_is_judged_by_its_flow_however_its_loss_is_written(way):
    """The flows into a town add up to its load. A switch that is on, on an idle line, moves by 1."""
    moves = Moves(keeper_of(feeders(3, way)))
    displacement = moves.effects(moves.solve([], "start")).displacement
    by_town = np.add.reduceat(displacement, [0, 3, *range(7, 23, 2)])
    assert by_town == pytest.approx([90, 200, *range(10, 18)], abs=3 if way == "switch" else 1e-6)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("budget", "worst"), [(3, 90), (4, 200), (7, 290), (9, 307)])
def test_planes_find_an_attack_whose_parts_gain_nothing(way, budget, worst):
    keeper = keeper_of(feeders(budget, way))
    assert run(keeper, planes, until=worst) == close(worst)
    assert way == "switch" or keeper.run.clock.lp_solves <= 60


@pytest.mark.parametrize("budget", range(4, 9))
def test_the_beam_passes_through_the_best_attack_of_a_smaller_budget(budget):
    """Following the largest flow cuts off the largest town with 4 lines, in the first round."""
    assert run(keeper_of(feeders(budget)), beam, steps=12) >= 200 - 1e-6


def test_the_beam_completes_another_plugins_incumbent():
    keeper = keeper_of(feeders(7))
    work = beam.plan(keeper).work
    list(islice(work, 2))
    keeper.offer(1.0 * np.isin(np.arange(23), [0, 1, 3, 4, 5, 6, 22]), "elsewhere")
    any(keeper.value > 289 for _ in islice(work, 15))
    assert keeper.value == close(290)


@pytest.mark.parametrize("way", WAYS[:3])
def test_the_relaxed_follower_comes_first_and_claims_nothing(way, monkeypatch):
    monkeypatch.setattr(guessed_dual, "_STAGES", guessed_dual._STAGES[:1])
    monkeypatch.setattr(guessed_dual, "_PATIENCE", math.inf)
    keeper = keeper_of(feeders(7, way))
    assert (run(keeper, guessed_dual), keeper.bound, keeper.stop) == (close(290), math.inf, None)


def test_the_first_bound_proves_an_attack_that_takes_everything():
    keeper = keeper_of(feeders(23))
    keeper.offer(np.ones(23), "all")
    run(keeper, first_bound)
    assert (keeper.bound, keeper.stop.status.value, keeper.always_feasible) == (close(398), "optimal", True)


@pytest.mark.parametrize("seed", range(8))
def test_a_guessed_big_m_finds_the_optimum_and_the_relaxation_bounds_it(seed, monkeypatch):
    monkeypatch.setattr(guessed_kkt, "_PATIENCE", math.inf)
    problem = Linear(seed, integer=bool(seed % 2))
    best, keeper = -problem.optimum(), keeper_of(problem.model())
    assert (run(keeper, guessed_kkt), keeper.bound) == (close(best), math.inf)
    run(keeper, leader_relaxation)
    assert best == -math.inf or best - 1e-6 <= keeper.bound < math.inf


def test_a_guess_that_is_too_small_proves_nothing(monkeypatch):
    """The best bid is the dearer rival's 40, and sells 30 at a margin of 30."""
    monkeypatch.setattr(guessed_kkt, "GUESSES", (1e-6,))
    keeper = keeper_of(market([(20, 50), (40, 50)], 80, 30, 10))
    assert (run(keeper, guessed_kkt), keeper.bound, keeper.stop) == (-math.inf, math.inf, None)
    monkeypatch.setattr(guessed_kkt, "GUESSES", (2.0,))
    assert run(keeper, guessed_kkt, until=900) == close(900)


def day_ahead(hours=7):
    """A producer bids 30 units an hour against rivals with 10 each. Its ramps are wide, but tie the hours together.

    The best bid is some rival's price, at which it sells what the cheaper rivals leave.
    """
    rng, (m, _, lp) = np.random.default_rng(0), new_bilevel()
    prices, demand = np.sort(rng.integers(12, 95, (hours, 9))).tolist(), rng.integers(25, 80, hours).tolist()
    m.bid, lp.own = pyo.Var(range(hours), bounds=(0, 100)), pyo.Var(range(hours), bounds=(0, 30))
    lp.rival = pyo.Var(range(hours), range(9), bounds=(0, 10))
    lp.meet = pyo.Constraint(range(hours), rule=lambda _, t: lp.own[t] + sum(lp.rival[t, :]) == demand[t])
    lp.ramp = pyo.Constraint(range(1, hours), rule=lambda _, t: (-40, lp.own[t] - lp.own[t - 1], 40))
    paid = sum(m.bid[t] * lp.own[t] for t in m.bid)
    lp.cost = pyo.Objective(expr=paid + sum(prices[t][k] * lp.rival[t, k] for t, k in lp.rival))
    m.profit = pyo.Objective(expr=paid - 10 * sum(lp.own.values()), sense=pyo.maximize)
    profits = (np.array(prices) - 10) * np.clip(np.array(demand)[:, None] - 10 * np.arange(9), 0, 30)
    return m, profits.max(axis=1).sum()


def test_crossover_takes_each_hour_from_its_best_sample():
    m, best = day_ahead()
    assert run(keeper_of(m), crossover, until=best) == close(best)


def test_the_search_near_the_incumbent_mends_one_region_at_a_time(monkeypatch):
    monkeypatch.setattr(near_incumbent, "_PATIENCE", math.inf)
    m, best = day_ahead()
    keeper = keeper_of(m)
    assert keeper.offer(np.zeros(keeper.program.terms.n), "start").value < 0
    assert run(keeper, near_incumbent, until=best) == close(best)
    assert len(keeper.run.history) > 2


@pytest.mark.parametrize("heuristic", [planes, beam])
def test_an_x_that_the_rows_fix_leaves_no_move_to_try(heuristic):
    m = feeders(0)
    m.game.x.domain = pyo.NonNegativeIntegers  # so that the upper bounds come from the budget
    keeper = keeper_of(m)
    assert heuristic.plan(keeper) is None or run(keeper, heuristic) == close(0)
