"""Send a problem to the search that suits it and the options."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._local.driver import climb
from pyomo_maximin._local.geometry.entry import contradiction
from pyomo_maximin._local.geometry.starts import implied_box
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.convexity import is_concave
from pyomo_maximin._program.networks import has_whole_vertices
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.recourse import pushed_to_bounds
from pyomo_maximin._proofs.table import prove, prove_at_once
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.options import Options
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Status
from pyomo_maximin._search.feasibility import is_always_feasible
from pyomo_maximin._search.held_integers import with_held_integers
from pyomo_maximin._search.multistart import multistart
from pyomo_maximin._search.restarts import restart
from pyomo_maximin._search.win import look_for_infeasible_x, win_or_optimise


def search(program: Program, run: Run) -> Outcome:
    """Solve a zero-sum game as the options ask. Integers in either player are proved unless a multistart is asked."""
    options, has_integer_x = run.options, program.outer.integer.any()
    has_integer_y = program.inner.integer is not None
    exact = bool(options.search == "global" or (options.search == "local" and has_integer_x) or has_integer_y)
    check_options(options, exact, has_integer_x)
    if stop := contradiction(program):
        return Outcome.of(stop)
    if has_integer_y:
        program = _pushed_if_safe(program, run)
        if has_whole_vertices(program):
            return _through_relaxation(program, run)
    return with_held_integers(program, run, search, partial(_search_as_it_is, exact=exact))


def _pushed_if_safe(program: Program, run: Run) -> Program:
    """The game with each x that only takes room from the follower fixed at its bound, if that keeps the optimum.

    At the bound the follower may have no y. So such an x must count as a win, or else be shown not to exist.
    """
    pushed = pushed_to_bounds(program)
    if (pushed.outer.free == program.outer.free).all():
        return program
    return pushed if run.options.inner_infeasible == "win" or is_always_feasible(pushed, run.clock) else program


def _search_as_it_is(program: Program, run: Run, exact: bool) -> Outcome:
    options = run.options
    if options.settings.method == "cutting_plane":
        program = _boxed(program, run.clock)
    optimise = partial(_optimise, program, run, exact)
    return optimise() if options.inner_infeasible == "forbidden" else win_or_optimise(program, run, exact, optimise)


def _through_relaxation(program: Program, run: Run) -> Outcome:
    """Prove the game with the follower's LP relaxation, which has the same value, and then find a whole y."""
    remark = "The inner problem's LP relaxation has whole vertices, so it stood in for the MILP."
    run.log.say(remark)
    relaxed = replace(program, inner=replace(program.inner, integer=None))
    outcome = search(relaxed, replace(run, options=replace(run.options, search="global")))
    if outcome.point is not None and outcome.point.solved:
        with run.clock.last_steps():
            outcome.point = Oracle(program.terms, program.inner, run.clock).at(outcome.point.x)
    return replace(outcome, message=f"{remark} {outcome.message}")


def _optimise(program: Program, run: Run, exact: bool) -> Outcome:
    """The best x among those that leave the follower a y: by a multistart, a proof, or one run and its restarts."""
    options = run.options
    if options.search == "multistart":
        return multistart(program, run)
    if exact:
        outcome = prove(program, run)
        # A user who has not said what an infeasible x means is warned of one, so look for one.
        unasked = outcome.infeasible_x is None and "inner_infeasible" not in options.given
        if unasked and outcome.status is Status.OPTIMAL and not outcome.always_feasible and program.inner.rows_vary:
            outcome.infeasible_x = look_for_infeasible_x(program, run.clock)
        return outcome
    if proved := prove_at_once(program, run):
        return proved
    outcome = climb(program, run)
    if outcome.status is Status.LOCAL and not options.given & {"search", "method"} and not is_concave(program):
        return restart(program, run, outcome)
    return outcome


def check_options(options: Options, exact: bool, has_integers: Any) -> None:
    """Refuse an option that this search would ignore."""
    uses = [  # some options, whether this search uses them, and which searches do
        (("starts", "seed"), options.search == "multistart", "search='multistart'"),
        (("executor",), exact or options.search == "multistart", "search='multistart', and to proofs"),
        (("keep",), exact and has_integers, "integer variables, with the default or the global search"),
        (("gap", "dual_bound"), exact, "search='global', or to integer variables with the default search"),
    ]
    search = options.search if "search" in options.given else "auto"
    for names, used, where in uses:
        for name in names:
            if not used and getattr(options, name) != getattr(Options, name):
                raise ValueError(
                    f"The option {name} has no effect with search={search!r} on this model. "
                    f"It applies to {where}. Change the search, or leave {name} out."
                )


def _boxed(program: Program, clock: Clock) -> Program:
    """The game with the bounds that the linear rows of X imply. Cutting planes need all of them to be finite."""
    outer = program.outer
    lower, upper = implied_box(program, clock)
    for k in np.flatnonzero(np.isinf(upper - lower)):
        raise ModelError(
            f"method='cutting_plane' needs every outer variable to be bounded, and {outer.names[k]} has no "
            f"{'lower' if np.isinf(lower[k]) else 'upper'} bound. Give it one, or use method='bundle'."
        )
    return replace(program, outer=replace(outer, lower=lower, upper=upper))
