"""Prove a game with continuous x in an integer follower's rows, where one integer choice serves at every x.

Hold the follower's integers at values z, and let Phi_z be the value of the LP that is left. Holding them can only hurt
the follower, so Phi <= Phi_z wherever that LP is feasible. Hence, if it is feasible at every x in X, then so is the
true follower, and the maximum of Phi_z bounds that of Phi. Both facts come from one proof of the LP game, in which an
infeasible x counts as a win. The bound proves an x optimal if the true follower, solved there, reaches it.

The z to try are chosen as the plan of a two-stage problem is. The first x is the worst for the follower's LP
relaxation. Each z is the best against the x so far, and its own worst x joins them. A battery's mode is often such a z.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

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
from pyomo_maximin._search.conflict import outright_win
from pyomo_maximin._single_level.conditions import add_feasibility, outer_form

#: The most integer choices that are tried.
_MOST_CHOICES = 20
#: Beside the worst cost, the weight of the mean cost, which picks a choice that suits the milder x too.
_MEAN_WEIGHT = 1e-3
#: The MILP's costs are scaled by at most so many times those that the follower pays at the best x.
_SCALE_SPREAD = 8

_Search = Callable[[Program, Run], Outcome]


class _Choice(NamedTuple):
    """A y whose integers leave a reply at each of some x, and the worst cost of those replies."""

    y: Array
    worst: float


def with_held_integers(program: Program, run: Run, search: _Search, otherwise: _Search) -> Outcome:
    """The outcome of that proof if it ends the search, or else that of ``otherwise`` with the bound that it gave.

    ``search`` solves the LP games.
    """
    if program.inner.integer is None or run.options.keep > 1 or not continuous_rows(program).any():
        return otherwise(program, run)
    keeper = Keeper(program, run)
    run.log.say("\nTrying one integer choice of the follower for every x.")
    try:
        _try_choices(keeper, search)
    except OutOfTime:
        keeper.end(TIME_LIMIT)
    except KeyboardInterrupt:
        keeper.end(INTERRUPTED)
    except ImportError:  # these LP games need an extra, and the other ways to prove may not
        pass
    if run.options.inner_infeasible == "win" and (win := outright_win(program, keeper.infeasible_x, run.clock)):
        return win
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


def _try_choices(keeper: Keeper, search: _Search) -> None:
    """Alternate between the worst x and the best z, until one z has been proved or no new x comes."""
    program, xs = keeper.program, list[Array]()
    game, level = replace(program, inner=replace(program.inner, integer=None)), np.inf
    for _ in range(_MOST_CHOICES):
        is_held = bool(xs)  # the first game is the relaxation, which bounds nothing
        outcome = _worst_case(keeper, search, game, level, "held integers" if is_held else "relaxed follower")
        if is_held and outcome.status is Status.OPTIMAL:
            keeper.always_feasible = True
            keeper.claim(outcome.bound, "One integer choice of the follower does as well at every x.")
            return
        if keeper.stop or keeper.infeasible_x is not None or outcome.point is None:
            return
        if any(np.array_equal(outcome.point.x, x) for x in xs):
            return
        xs.append(outcome.point.x)
        if (choice := _best_choice(keeper, xs)) is None:
            return
        game = replace(program, inner=with_integers_at(program.inner, choice.y))
        level = max(choice.worst, keeper.value) + keeper.slack / 2


def _worst_case(keeper: Keeper, search: _Search, game: Program, level: float, source: str) -> Outcome:
    """Search an LP game until it is proved, or an x wins or passes ``level``. The keeper is offered that x."""

    def passes(record: Record) -> bool:
        return record.value > level

    run = keeper.run.aside(passes, search="global", inner_infeasible="win", gap=keeper.gap.relative / 2)
    outcome = search(game, replace(run, log=Log()))
    if outcome.point is not None:
        keeper.offer(outcome.point.x, source, polish=False)
    by_user = outcome.status is Status.INTERRUPTED and not any(map(passes, run.history))
    if by_user or outcome.status is Status.TIME_LIMIT:
        keeper.end(outcome.stop)
    return outcome


def _best_choice(keeper: Keeper, xs: list[Array]) -> _Choice | None:
    """The integers that do best against these x, or None if none were found.

    They solve the MILP::

        min  worst + _MEAN_WEIGHT * mean over k of cost(x[k]) @ y[k]
        s.t. y[k] meets the inner rows at x[k],   worst >= its objective there,   all y[k] agree in their integers
    """
    program = keeper.program
    integer = np.flatnonzero(np.asarray(program.inner.integer))
    games = [fix(program, np.ones(program.terms.n, bool), x).program for x in xs]
    without_outer_rows = games[0].outer.only(np.zeros(len(games[0].outer.row_lower), bool))
    form = outer_form(replace(games[0], outer=without_outer_rows))
    scale = form.objective_scale = min(form.objective_scale, _SCALE_SPREAD * cost_in_use(program, keeper.best))
    worst = form.add_columns("value", np.full(1, -np.inf), np.full(1, np.inf))
    form.gain[worst] = -1.0
    copies = [add_feasibility(form, game.inner) for game in games]
    each, zeros = np.arange(len(integer)), np.zeros(len(integer))
    for game, y in zip(games, copies, strict=True):
        cost = sparse.csr_array(game.inner.cost)[:, [0]].toarray().ravel() / scale
        offset = game.inner.offset[:1] / scale
        form.add_rows("value", offset, np.full(1, np.inf), (0 * worst, worst, 1.0), (0 * y, y, -cost))
        form.add_rows("held", zeros, zeros, (each, y[integer], 1.0), (each, copies[0][integer], -1.0))
        form.gain[y] = -_MEAN_WEIGHT / len(xs) * cost
    report = solve_milp(form, HIGHS, Request(keeper.gap), keeper.run.clock)
    keeper.run.clock.check()
    if report.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if not report.solutions:
        return None
    values = report.solutions[0]
    return _Choice(y=np.round(values[copies[0]]), worst=float(scale * values[worst[0]]))
