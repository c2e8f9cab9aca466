"""Solve a bilevel problem as the options ask: a proof by default, or local runs."""

from dataclasses import replace

from pyomo_maximin._bilevel.ascent import climb_pieces
from pyomo_maximin._bilevel.ties import describe_ties
from pyomo_maximin._local.geometry.entry import contradiction
from pyomo_maximin._local.geometry.starts import place, spread
from pyomo_maximin._program.program import Program
from pyomo_maximin._proofs.leader_forms import NO_REPLY
from pyomo_maximin._proofs.table import prove
from pyomo_maximin._run.options import Options
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Status
from pyomo_maximin._search.choose import check_options
from pyomo_maximin._search.multistart import multistart

#: A local search that finds no point from the user's start tries so many others.
_FURTHER_STARTS = 20


def lead(program: Program, run: Run) -> Outcome:
    """The leader's best x, with the follower's reply that suits the leader best."""
    options = run.options
    exact = options.search == "global" or program.inner.integer is not None
    _check_options(program, options, exact)
    if contradiction(program):
        return Outcome.of(NO_REPLY)
    if exact:
        outcome = prove(program, run)
    elif options.search == "multistart":
        outcome = multistart(program, run, climb_pieces)
    else:
        outcome = _local_run(program, run)
    if outcome.status is Status.INFEASIBLE:
        return Outcome.of(NO_REPLY, exact=outcome.exact, details=outcome.details)
    if outcome.point is None:
        return replace(outcome, infeasible_x=None)
    worst, remark = None, " There was no time to examine the follower's ties."
    with run.clock.last_steps():
        worst, remark = describe_ties(program, run, outcome.point)
    details = outcome.details | {"worst_tie": None if worst is None else program.sign * worst + 0.0}
    return replace(outcome, message=outcome.message + remark, details=details, infeasible_x=None)


def _check_options(program: Program, options: Options, exact: bool) -> None:
    """Refuse an option that a leader's search would ignore."""
    assert program.leader is not None
    check_options(options, exact, (program.outer.integer & ~program.leader.dependent(program.terms.n)).any())
    for_games = {"method", "dual_bound"} | ({"inner_infeasible"} if options.inner_infeasible == "win" else set())
    for name in sorted(options.given & for_games):
        raise ValueError(f"The option {name} has no effect on a bilevel model that is not zero-sum. Leave it out.")


def _local_run(program: Program, run: Run) -> Outcome:
    """One local run, from the first start that leads to a point."""
    for start in spread(program, 1 + _FURTHER_STARTS, 0, run.clock):
        outcome = climb_pieces(program, run, place(program, start, run.clock))
        if outcome.status is not Status.NO_POINT:
            break
    return outcome
