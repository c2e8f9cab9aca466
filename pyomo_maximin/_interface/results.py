"""From an Outcome to Pyomo's SolverResults."""

import math
from typing import Any

import numpy as np
from pyomo.core import maximize, minimize
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

from pyomo_maximin._modelling import pyomo_private
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._reading.model import Reading
from pyomo_maximin._run.history import Record
from pyomo_maximin._run.log import describe_x, relative_gap
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Status
from pyomo_maximin._search.conflict import Win

_SOLVER_STATUS = {
    Status.OPTIMAL: SolverStatus.ok,
    Status.LOCAL: SolverStatus.ok,
    Status.ITERATION_LIMIT: SolverStatus.aborted,
    Status.TIME_LIMIT: SolverStatus.aborted,
    Status.INTERRUPTED: SolverStatus.aborted,
    Status.FAILED: SolverStatus.error,
}
#: A wider relative gap than this is not one that a user would settle for.
_TOLERABLE_GAP = 0.05


def history_row(program: Program, record: Record) -> dict[str, Any]:
    """One entry of ``results.solver.history``, in the user's terms."""
    return {
        "iteration": record.iteration,
        "value": program.sign * record.value + 0.0,
        "step": record.length,
        "criterion": record.criterion,
        "lp_solves": record.lp_solves,
        "seconds": record.seconds,
        "note": record.note,
        "x": program.outer.by_name(record.x),
    } | ({} if record.bound is None else {"bound": program.sign * record.bound + 0.0})


def _unbounded_decisions(program: Program) -> list[str]:
    """The outer player's own variables that lack a bound. Bounding a multiplier or a y would change the answer."""
    outer = program.outer
    loose = np.isinf(outer.upper - outer.lower) & _own(program)
    return [outer.names[k] for k in np.flatnonzero(loose)]


def _own(program: Program) -> Array:
    """Which outer variables the user has declared, and the outer player decides."""
    named = np.array([bool(name) for name in program.outer.names], bool)
    return named if program.leader is None else named & ~program.leader.dependent(program.terms.n)


def _advice(program: Program | None, outcome: Outcome, run: Run) -> str:
    """What would help a solve that ran out of time."""
    if program is None:
        return "It passed while the model was being read, so raise time_limit."
    if not outcome.exact:
        return "Raise time_limit, or solve again from the point returned." if outcome.point else "Raise time_limit."
    helps = ["a longer time_limit"]
    if run.options.gap < (gap := relative_gap(*_value_and_bound(outcome))) <= _TOLERABLE_GAP:
        helps.append(f"gap={1.05 * gap:.2g}, if that is close enough")  # two digits must not round it down
    if loose := _unbounded_decisions(program):
        helps.append(f"bounds on {loose[0]} and any other x that lacks them")
    if run.clock.cores.threads == 1:
        helps.append("threads=2")
    if program.inner.integer is not None or program.leader is not None:
        return f"What would help: {'; '.join(helps)}."
    if program.inner.rows_vary and outcome.details.get("dual_bound") is None:
        helps.append("dual_bound=, if you know a bound on the inner multipliers")
    return f"What would help: {'; '.join(helps)}; or search='multistart', which seeks no proof."


def _verdict(program: Program | None, outcome: Outcome, conflict: list[str], run: Run) -> str:
    """Why the solve ended, any infeasible x that it met, and what was and was not proved."""
    lines = [outcome.message]
    if program is not None and outcome.infeasible_x is not None and len(outcome.infeasible_x):
        lines.append(
            f"The inner LP is infeasible at {describe_x(program, outcome.infeasible_x)}: "
            "see results.solver.infeasible_x."
        )
    if outcome.status is Status.TIME_LIMIT:
        lines.append(_advice(program, outcome, run))
    assumed = outcome.details.get("dual_bound")
    proved = "Proved" if assumed is None else f"Proved, provided that dual_bound={assumed:g} is valid"
    if isinstance(outcome.point, Win):
        shown = ", ".join(conflict[:8]) + (f", ... ({len(conflict)} rows)" if conflict[8:] else "")
        lines.append(f"These rows conflict, given the bounds of y: {shown}. See results.solver.conflict.")
        lines.append("Proved: the inner LP is infeasible at the x returned.")
    elif outcome.status is Status.OPTIMAL:
        lines.append(f"{proved}: this is a global optimum.")
    elif outcome.status is Status.LOCAL:
        stationary = "This is a stationary point. " if outcome.bounds is None else ""
        lines.append(f"{stationary}Not proved: that it is a global optimum.")
    elif outcome.point is not None:
        claim = "that the problem is unbounded" if outcome.status is Status.UNBOUNDED else "that it is optimal"
        lines.append(f"The best point met is returned. Not proved: {claim}.")
        if assumed is not None and math.isfinite(outcome.bound):
            lines.append(f"The bound on the optimum rests on dual_bound={assumed:g}.")
    elif outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        lines.append(f"{proved}: there is no optimum.")
    else:
        lines.append("No point is returned, and nothing was proved.")
    return "\n".join(lines)


def build_results(reading: Reading | None, outcome: Outcome, run: Run) -> tuple[Any, str]:
    """SolverResults without the solution, and the verdict in lines. There is no reading if that was cut short."""
    clock, conflict = run.clock, []
    if reading and isinstance(outcome.point, Win):
        conflict = list(dict.fromkeys(reading.source_of_row(row).name for row in outcome.point.rows))
    verdict = _verdict(reading.program if reading else None, outcome, conflict, run)
    results = SolverResults()
    solver = results.solver
    solver.name = "maximin"
    solver.status = _SOLVER_STATUS.get(outcome.status, SolverStatus.warning)
    if outcome.status is Status.FAILED and outcome.point is not None:
        solver.status = SolverStatus.aborted  # Pyomo refuses to load the point of a run that ended in error
    solver.termination_condition = TerminationCondition[outcome.status.value]
    solver.message = solver.termination_message = verdict.replace("\n", " ")
    solver.iterations = outcome.iterations
    solver.lp_solves = clock.lp_solves
    solver.wallclock_time = clock.elapsed
    unprinted: dict[str, Any] = {
        "seconds": clock.seconds | {"step": clock.elapsed - sum(clock.seconds.values())},
        "history": [],
        "infeasible_x": None,
        "gap": math.inf,
        "nodes": 0,
        "dual_bound": None,
        "local_optima": [],
        "failed_starts": 0,
        "conflict": conflict,
        "worst_cases": [],
        "scenarios": [],
        "worst_tie": None,
        "worst_case_proved": outcome.status is Status.OPTIMAL,
    }
    if reading:
        _describe_problem(results.problem, reading, outcome)
        unprinted |= _findings(reading.program, outcome, run)
    for name, value in (unprinted | outcome.details).items():
        pyomo_private.attach_unprinted(solver[0], name, value)
    return results, verdict


def _describe_problem(problem: Any, reading: Reading, outcome: Outcome) -> None:
    """Fill ``results.problem``. The counts leave out what was added for abs, max, min and convex terms."""
    program = reading.program
    problem.lower_bound, problem.upper_bound = sorted(program.sign * end + 0.0 for end in _value_and_bound(outcome))
    # A planner's sense is the opposite of the outer player's.
    problem.sense = maximize if (program.sign > 0) == (program.outer.first_stage is None) else minimize
    problem.number_of_objectives = 1
    problem.number_of_variables = int(_own(program).sum()) + len(reading.y)
    added_rows = 0 if reading.extremes is None else reading.extremes.rows
    problem.number_of_constraints = len(program.outer.row_names) - added_rows + len(reading.rows)


def _findings(program: Program, outcome: Outcome, run: Run) -> dict[str, Any]:
    """The fields of ``results.solver`` that need the problem's names and sign."""
    wins = [outcome.point] if isinstance(outcome.point, Win) else []
    fields: dict[str, Any] = {
        "gap": 0.0 if wins else relative_gap(*_value_and_bound(outcome)),
        "history": [history_row(program, record) for record in run.history],
    }
    if (program.outer.integer & _own(program)).any():
        fields["worst_cases"] = [
            {"value": program.sign * point.value + 0.0, "x": program.outer.by_name(point.x)}
            for point in wins or outcome.ranking
        ]
    if outcome.infeasible_x is not None:
        fields["infeasible_x"] = program.outer.by_name(outcome.infeasible_x)
    return fields


def _value_and_bound(outcome: Outcome) -> tuple[float, float]:
    """The value that has been reached, and the proved bound on the optimum."""
    if outcome.bounds is not None:  # a plan's, which is minimised
        return outcome.bounds[1], outcome.bounds[0]
    return -math.inf if outcome.point is None else outcome.point.value, float(outcome.bound)
