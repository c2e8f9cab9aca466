"""The flow of a solve, between reading and the audit: presolve, search, undo."""

from dataclasses import replace

import numpy as np

from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._presolve.presolve import Presolved, presolve, rescaled
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import INTEGRAL, VERIFIED
from pyomo_maximin._proofs.leader_forms import NO_REPLY
from pyomo_maximin._reading.integer_follower import explaining_jumps
from pyomo_maximin._reading.model import Reading
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Reason, Status
from pyomo_maximin._search.choose import search
from pyomo_maximin._search.conflict import Win, win_at
from pyomo_maximin._search.lead import lead
from pyomo_maximin._two_stage.solve import plan_against_worst_case

#: Of its unit: the size with which a continuous x counts in a row's terms even at 0.
_LEAST_X = 0.01


def solve_reading(reading: Reading, run: Run) -> Outcome:
    """Solve the model that was read. The outcome's points are those of ``reading.program``."""
    options = run.options
    presolved = presolve(
        reading.program, run.clock, keep_x="method" in options.given, keep_multipliers=options.dual_bound is not None
    )
    run.log.say(presolved.summary)
    # Presolve may remove every integer y, and such a game must still be proved.
    lost_integers = reading.program.inner.integer is not None and presolved.program.inner.integer is None
    has_plan = reading.program.outer.first_stage is not None
    if (reading.bilevel and "search" not in options.given) or (lost_integers and not has_plan):
        run = replace(run, options=replace(options, search="global"))
    with explaining_jumps(reading):
        outcome = _by_class(presolved.program, run)
    if reading.bilevel and outcome.reason is Reason.NEVER_BOUNDED:  # a follower who has no optimum gives no reply
        return Outcome.of(NO_REPLY)
    if outcome.point is not None and presolved.program is not reading.program:
        outcome = replace(outcome, point=_as_written(presolved, outcome.point, run))
    return _confirmed(reading.program, outcome, run)


def _by_class(program: Program, run: Run) -> Outcome:
    if program.outer.first_stage is not None:
        return plan_against_worst_case(program, run)
    return search(program, run) if program.leader is None else lead(program, run)


def _as_written(presolved: Presolved, point: Point, run: Run) -> Point:
    """A point of the presolved problem as one of the problem that was read."""
    if not isinstance(point, Win):
        return presolved.undo(point) if point.solved else point
    # The conflict is to be named in the user's rows, which are scaled for this x so that no big-M hides it.
    named = None
    with run.clock.last_steps():
        named = win_at(_scaled_at(presolved.original, point.x), point.x, run.clock)
    return named or replace(point, rows=())


def _scaled_at(program: Program, x: Array) -> Program:
    """The problem with X cut down to this x, and its rows and columns scaled for that x alone."""
    outer = replace(program.outer, lower=x, upper=x, start=np.asarray(x))
    return rescaled(replace(program, outer=outer)).program


def _confirmed(program: Program, outcome: Outcome, run: Run) -> Outcome:
    """The outcome, without its proof if that may rest on a row's tolerance.

    Rows are scaled for all of X, so a big-M can hide a real violation at the best x. Where y misses a row by a clear
    share of its terms there, the inner problem is solved again, scaled for that x, and must give the same value.
    """
    point = outcome.point
    if outcome.status is not Status.OPTIMAL or point is None or not _misses_a_row(program, point):
        return outcome
    own = _scaled_at(program, point.x)
    again = replace(point, state=State.UNDEFINED)
    with run.clock.last_steps():
        again = Oracle(own.terms, own.inner, run.clock).at(point.x)
    allowed = max(run.options.gap, INTEGRAL) * point.size
    if again.solved and (program.leader is not None or abs(again.value - point.value) <= allowed):
        return outcome
    message = (
        "The proof is withheld: at the best x an inner row holds only within a tolerance that far larger numbers in "
        "it have set. Give the inner variables close bounds, or a big-M a smaller value."
    )
    return replace(outcome, status=Status.STALLED, message=message, bound=np.inf, bounds=None)


def _misses_a_row(program: Program, point: Point) -> bool:
    """Whether some inner row is missed by more than `INTEGRAL` of its terms, ``|A(x)| @ |y| + |shift| @ |t|``.

    Those sizes allow for the error in y, which is a share of its largest entry, and for that in a continuous x.
    """
    if not point.solved:
        return False
    inner, outer, t = program.inner, program.outer, point.terms.t
    y_sizes = np.abs(point.y) + VERIFIED * np.abs(point.y).max(initial=0.0)
    t_sizes = np.abs(t)
    t_sizes[1 : len(point.x) + 1] += np.where(outer.integer, 0.0, _LEAST_X * outer.unit)
    body = point.matrix @ point.y + inner.shift @ t
    missed = np.maximum(inner.row_lower - body, body - inner.row_upper)
    return bool((missed > INTEGRAL * (abs(point.matrix) @ y_sizes + abs(inner.shift) @ t_sizes)).any())
