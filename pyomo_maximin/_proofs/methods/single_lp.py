"""Where x enters only the costs, linearly, and X is polyhedral, the dual form is one LP.

With constant rows, the inner LP's dual has a linear objective, and rows that are linear in x and the multipliers. So
the two maximisations merge. The conditions: every datum is affine in x, no x enters the inner rows, and no x is an
integer. The LP's value counts as a bound only once the inner LP at its x has the same value.
"""

from dataclasses import replace

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.highs.relaxation import has_ray, load
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.geometry.entry import enter_from, first_guess
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.tolerances import FEASIBLE, NEGLIGIBLE, ROUNDING, VERIFIED
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.status import TIME_LIMIT, Outcome, Status, Stop
from pyomo_maximin._single_level.conditions import add_dual, outer_form

#: In the form's units, the least size that the objective's terms are taken to have.
_LEAST_SIZE = 1e-3


@serves(Kind.LP_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where the problem is one LP."""
    program = keeper.program
    applies = program.linear and not program.inner.rows_vary and program.terms.n and not program.outer.integer.any()
    return Plan("one LP", _work(keeper), 0.0) if applies else None


def _work(keeper: Keeper) -> Work:
    program, clock = keeper.program, keeper.run.clock
    # An LP that is cut short leaves no x, so under a time limit the start is evaluated first.
    start = enter_from(Domain(program, clock), first_guess(program)) if np.isfinite(clock.time_limit) else None
    try:
        answer = _solve(program, clock, np.inf)
        # Costs that are idle at the answer must not have set its scale.
        in_use = cost_in_use(program, answer if isinstance(answer, Point) else None)
        if outer_form(program).objective_scale > outer_form(program, in_use=in_use).objective_scale:
            answer = _solve(program, clock, in_use)
    except OutOfTime:
        keeper.adopt(Outcome.of(TIME_LIMIT, start))
        raise
    if isinstance(answer, Stop):
        keeper.end(answer)
    elif answer is not None:
        keeper.adopt(Outcome(Status.LOCAL, "", answer))
        keeper.run.record(Step(answer, criterion=0.0, note="one LP"))
        keeper.claim(answer.value, "The problem is one LP, and HiGHS solved it.")
    yield None


def _solve(program: Program, clock: Clock, in_use: float) -> Point | Stop | None:
    """A point whose value is the LP's bound, or the proof of unboundedness. None if the LP settles neither."""
    inner, outer = program.inner, program.outer
    form = outer_form(program, in_use=in_use)
    add_dual(form, inner)
    gain = np.append(0.0, form.gain[1:])  # a large constant would set the scale of the costs
    lp = load(form, gain, clock)
    lp.set(dual_feasibility_tolerance=NEGLIGIBLE)  # any tighter, and HiGHS chases rounding errors along the free x
    solution = lp.solve()

    oracle = Oracle(program.terms, inner, clock)
    unbounded = solution.state is State.UNBOUNDED and has_ray(form, clock)
    # The dual is also unbounded where no y is feasible. Any x tells, since the rows are constant.
    if unbounded and oracle.at(np.zeros(program.terms.n)).state in (State.OPTIMAL, State.UNBOUNDED):
        return Stop(Status.UNBOUNDED, "The problem is one LP, and the outer player gains without limit.")
    if solution.state is not State.OPTIMAL:
        return None
    bound = float(inner.offset[0] + form.objective_scale * gain @ solution.values)
    with clock.overtime():
        point = oracle.at(np.clip(form.x(solution.values), outer.lower, outer.upper))
    size = form.objective_scale * (_LEAST_SIZE + np.abs(gain) @ np.abs(solution.values))
    agrees = abs(point.value - bound) <= VERIFIED * size
    reaches = bound - point.value <= FEASIBLE * max(abs(point.value), 1.0) + ROUNDING * point.size
    return _with_equilibrium_y(point, -solution.duals[len(outer.row_lower) :], program) if agrees and reaches else None


def _with_equilibrium_y(point: Point, y: Array, program: Program) -> Point:
    """The point with this y in place of its own, if that costs the same.

    The LP's own duals are the inner player's equilibrium strategy, which says more than a vertex does.
    """
    y = np.clip(y, program.inner.lower, program.inner.upper)
    same_cost = abs(point.cost @ (y - point.y)) <= FEASIBLE / 10 * np.abs(point.cost) @ np.abs(point.y)
    return replace(point, y=y) if same_cost else point
