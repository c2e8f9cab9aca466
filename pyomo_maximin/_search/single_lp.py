"""Where x enters only the costs, linearly, and X is polyhedral, the dual form is one LP."""

from dataclasses import replace

import numpy as np

from pyomo_maximin._methods.domain import Domain
from pyomo_maximin._methods.driver import TIME_LIMIT, Watcher
from pyomo_maximin._methods.protocol import Outcome, Record, Status, Step
from pyomo_maximin._oracle.highs import State
from pyomo_maximin._oracle.meter import Meter, OutOfTime
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.program import Program
from pyomo_maximin._search.entry import enter_from, first_guess
from pyomo_maximin._single_level.conditions import add_dual, cost_in_use, outer_form
from pyomo_maximin._single_level.milp import has_ray, load


def is_single_lp(program: Program) -> bool:
    """Whether the problem is one LP."""
    return program.linear and not program.inner.rows_vary and program.terms.n > 0 and not program.outer.integer.any()


def solve_single_lp(program: Program, meter: Meter, watch: Watcher) -> Outcome | None:
    """The proved optimum or the proof of unboundedness. None if the LP settles neither."""
    # An LP that is cut short leaves no x, so under a time limit the start is evaluated first.
    start = enter_from(Domain(program, meter), first_guess(program)) if np.isfinite(meter.time_limit) else None
    try:
        outcome = _solve(program, meter, np.inf)
        # Costs that are idle at the answer must not have set its scale.
        most = cost_in_use(program, outcome.point if outcome else None)
        if outer_form(program).price > most:
            outcome = _solve(program, meter, most)
    except OutOfTime:
        return Outcome(*TIME_LIMIT, start)
    if outcome and (point := outcome.point):
        outcome.history = [Record.of(0, Step(point, criterion=0.0, note="one LP"), meter)]
        watch(outcome.history[0])
    return outcome


def _solve(program: Program, meter: Meter, most: float) -> Outcome | None:
    inner, outer = program.inner, program.outer
    form = outer_form(program, most=most)
    add_dual(form, inner)
    gain = np.append(0.0, form.gain[1:])
    lp = load(form, gain, meter)
    lp.set(dual_feasibility_tolerance=1e-7)  # any tighter, and HiGHS chases rounding errors along the free x
    solution = lp.solve()

    oracle = Oracle(program.terms, inner, meter)
    unbounded = solution.state is State.UNBOUNDED and has_ray(form, meter)
    if unbounded and oracle.at(0 * outer.unit).state in (State.OPTIMAL, State.UNBOUNDED):
        return Outcome(Status.UNBOUNDED, "The problem is one LP, and the outer player gains without limit.")
    if solution.state is not State.OPTIMAL:
        return None
    bound = float(inner.offset[0] + form.price * gain @ solution.values)
    with meter.overtime():
        point = oracle.at(np.clip(form.x(solution.values), outer.lower, outer.upper))
    if not abs(point.value - bound) <= 1e-8 * form.price * (1e-3 + np.abs(gain) @ np.abs(solution.values)):
        return None
    if bound - point.value > 1e-9 * max(abs(point.value), 1.0) + 1e-12 * point.size:
        return None
    # The LP's own duals are the inner player's equilibrium strategy, which says more than a vertex does.
    mixed = replace(point, y=np.clip(-solution.duals[len(outer.row_lower) :], inner.lower, inner.upper))
    if abs(point.cost @ (mixed.y - point.y)) <= 1e-10 * np.abs(point.cost) @ np.abs(point.y):
        point = mixed
    return Outcome(Status.OPTIMAL, "The problem is one LP, and HiGHS solved it.", point, point.value)
