"""Prove a game with continuous x in an integer follower's rows, where one integer choice serves at every x.

With its integers held, the follower is an LP whose value lies above Phi, and without integrality it is one whose
value lies below. Both are games that the LP's proofs take. If the held LP has a y at every x, and its worst case is
no worse than an x at which the true follower was solved, that x is optimal. The integers to hold are those whose worst
known x is best, as in a two-stage problem with them as its plan. A battery's mode is often such an integer.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._engines.mip import solve_milp
from pyomo_maximin._engines.report import Request
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.recourse import continuous_rows, with_integers_at
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.substitution import fix
from pyomo_maximin._program.tolerances import HIGHS
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.history import Record
from pyomo_maximin._run.log import Log
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import INTERRUPTED, TIME_LIMIT, Outcome, Status
from pyomo_maximin._search.conflict import win_at
from pyomo_maximin._single_level.conditions import add_feasibility, outer_form

#: The most integer choices that are tried.
_MOST_CHOICES = 20
#: Beside the worst cost, the weight of the mean cost, which picks a choice that suits the milder x too.
_MEAN_WEIGHT = 1e-3

_Search = Callable[[Program, Run], Outcome]


def with_held_integers(program: Program, run: Run, search: _Search, otherwise: _Search) -> Outcome:
    """The outcome of that proof if it ends the search, or else that of ``otherwise`` with the bound that it gave."""
    if program.inner.integer is None or run.options.keep > 1 or not continuous_rows(program).any():
        return otherwise(program, run)
    keeper = Keeper(program, run)
    run.log.say("\nTrying one integer choice of the follower for every x.")
    try:
        _hold(keeper, search)
    except OutOfTime:
        keeper.end(TIME_LIMIT)
    except KeyboardInterrupt:
        keeper.end(INTERRUPTED)
    except ImportError:  # these LP games need an extra, and the other ways to prove may not
        pass
    x = keeper.infeasible_x
    if run.options.inner_infeasible == "win" and x is not None and (win := win_at(program, x, run.clock)):
        message = "The outer player wins outright, so the value is infinite."
        return Outcome(Status.UNBOUNDED, message, win, infeasible_x=x)
    if keeper.stop:
        return keeper.outcome()
    if keeper.best is not None:
        program = replace(program, outer=replace(program.outer, start=keeper.best.x))
    if keeper.always_feasible:  # there is no win to look for
        run = replace(run, options=replace(run.options, inner_infeasible="forbidden"))
    outcome = otherwise(program, run)
    if keeper.best is not None and outcome.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        better = outcome.point is not None and outcome.point.value > keeper.value
        return replace(outcome, point=outcome.point if better else keeper.best, bound=min(outcome.bound, keeper.bound))
    return outcome


def _hold(keeper: Keeper, search: _Search) -> None:
    program, xs = keeper.program, list[Array]()
    game, level = replace(program, inner=replace(program.inner, integer=None)), np.inf
    for _ in range(_MOST_CHOICES):
        changes = {"search": "global", "inner_infeasible": "win", "gap": keeper.gap.relative / 2}
        aside = replace(keeper.run.aside(partial(_is_above, level), **changes), log=Log())
        outcome = search(game, aside)
        called_off = any(record.value > level for record in aside.history)
        if outcome.point is not None:
            keeper.offer(outcome.point.x, "held integers" if xs else "relaxed follower", polish=False)
        if xs and outcome.status is Status.OPTIMAL:
            keeper.always_feasible = True
            keeper.claim(outcome.bound, "One integer choice of the follower does as well at every x.")
        if outcome.status is Status.TIME_LIMIT or (outcome.status is Status.INTERRUPTED and not called_off):
            keeper.end(outcome.stop)
        if keeper.stop or keeper.infeasible_x is not None or outcome.point is None:
            return
        if (xs and outcome.status is Status.OPTIMAL) or any(np.array_equal(outcome.point.x, x) for x in xs):
            return
        xs.append(outcome.point.x)
        if (choice := _best_choice(keeper, xs)) is None:
            return
        game = replace(program, inner=with_integers_at(program.inner, choice[0]))
        level = max(choice[1], keeper.value) + keeper.slack / 2


def _is_above(level: float, record: Record) -> bool:
    return record.value > level


def _best_choice(keeper: Keeper, xs: list[Array]) -> tuple[Array, float] | None:
    """A y whose integers leave a reply at each of these x, at the least worst cost, and that cost."""
    program = keeper.program
    games = [fix(program, np.ones(program.terms.n, bool), x).program for x in xs]
    form = outer_form(replace(games[0], outer=games[0].outer.only(np.zeros(len(program.outer.row_lower), bool))))
    form.objective_scale = min(form.objective_scale, 8 * cost_in_use(program, keeper.best))
    worst = form.add_columns("value", np.full(1, -np.inf), np.full(1, np.inf))
    copies, integer = (
        [add_feasibility(form, game.inner) for game in games],
        np.flatnonzero(np.asarray(program.inner.integer)),
    )
    row, zero = np.arange(len(integer)), np.zeros(len(integer))
    for game, y in zip(games, copies, strict=True):
        cost = sparse.csr_array(game.inner.cost)[:, [0]].toarray().ravel() / form.objective_scale
        side = game.inner.offset[:1] / form.objective_scale
        form.add_rows("value", side, side + np.inf, (0 * worst, worst, 1.0), (0 * y, y, -cost))
        form.add_rows("held", zero, zero, (row, y[integer], 1.0), (row, copies[0][integer], -1.0))
        form.gain[y] = -_MEAN_WEIGHT / len(xs) * cost
    form.gain[worst] = -1.0
    report = solve_milp(form, HIGHS, Request(keeper.gap), keeper.run.clock)
    keeper.run.clock.check()
    if report.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if not report.solutions:
        return None
    return np.round(report.solutions[0][copies[0]]), float(form.objective_scale * report.solutions[0][worst[0]])
