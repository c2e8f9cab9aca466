"""The flow of a solve, between reading and the audit: presolve, search, undo."""

from dataclasses import replace

import numpy as np

from pyomo_maximin._presolve.presolve import Presolved, presolve, rescaled
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._proofs.leader_forms import NO_REPLY
from pyomo_maximin._reading.model import Reading
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Reason
from pyomo_maximin._search.choose import search
from pyomo_maximin._search.conflict import Win, win_at
from pyomo_maximin._search.lead import lead
from pyomo_maximin._two_stage.rounds import plan_against_worst_case


def solve_reading(reading: Reading, run: Run) -> Outcome:
    """Solve the model that was read. The outcome's points are those of ``reading.program``."""
    options = run.options
    presolved = presolve(
        reading.program, run.clock, keep_x="method" in options.given, keep_multipliers=options.dual_bound is not None
    )
    run.log.say(presolved.summary)
    if reading.bilevel and "search" not in options.given:
        run = replace(run, options=replace(options, search="global"))
    # Presolve may remove every integer y, and such a model must still be proved.
    if reading.program.inner.integer is not None and presolved.program.inner.integer is None:
        run = replace(run, options=replace(run.options, search="global"))
    outcome = _by_class(presolved.program, run)
    if reading.bilevel and outcome.reason is Reason.NEVER_BOUNDED:  # a follower who has no optimum gives no reply
        return Outcome.of(NO_REPLY)
    if outcome.point is not None and presolved.program is not reading.program:
        outcome = replace(outcome, point=_as_written(presolved, outcome.point, run))
    return outcome


def _by_class(program: Program, run: Run) -> Outcome:
    if program.outer.first_stage is not None:
        return plan_against_worst_case(program, run)
    return search(program, run) if program.leader is None else lead(program, run)


def _as_written(presolved: Presolved, point: Point, run: Run) -> Point:
    if not isinstance(point, Win):
        return presolved.undo(point) if point.solved else point
    # The conflict is to be named in the user's rows, which are scaled for this x so that no big-M hides it.
    return win_at(_scaled_at(presolved.original, point.x), point.x, run.clock) or replace(point, rows=())


def _scaled_at(program: Program, x: Array) -> Program:
    outer = replace(program.outer, lower=x, upper=x, start=np.asarray(x))
    return rescaled(replace(program, outer=outer)).program
