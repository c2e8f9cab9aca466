"""From an Outcome to Pyomo's SolverResults, and into the user's model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Suffix, maximize, minimize
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_maximin import _pyomo_private
from pyomo_maximin._log import describe_x, relative_gap
from pyomo_maximin._methods.protocol import Outcome, Record, Status
from pyomo_maximin._oracle.meter import Meter
from pyomo_maximin._oracle.oracle import Oracle, Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._reading.components import lies_in
from pyomo_maximin._reading.model import Reading
from pyomo_maximin._search.conflict import Win

_SOLVER_STATUS = {
    Status.OPTIMAL: SolverStatus.ok,
    Status.LOCAL: SolverStatus.ok,
    Status.ITERATION_LIMIT: SolverStatus.aborted,
    Status.TIME_LIMIT: SolverStatus.aborted,
    Status.INTERRUPTED: SolverStatus.aborted,
    Status.FAILED: SolverStatus.error,
}
_SOLUTION_STATUS = {Status.OPTIMAL: SolutionStatus.optimal, Status.LOCAL: SolutionStatus.locallyOptimal}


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
    }


def _verdict(program: Program | None, outcome: Outcome, conflict: list[str]) -> str:
    """Why the solve ended, any infeasible x that it met, and what was and was not proved."""
    lines = [outcome.message]
    if program is not None and outcome.infeasible_x is not None and len(outcome.infeasible_x):
        lines.append(
            f"The inner LP is infeasible at {describe_x(program, outcome.infeasible_x)}: "
            "see results.solver.infeasible_x."
        )
    assumed = outcome.details.get("dual_bound")
    proved = "Proved" if assumed is None else f"Proved, provided that dual_bound={assumed:g} is valid"
    if isinstance(outcome.point, Win):
        shown = ", ".join(conflict[:8]) + (f", ... ({len(conflict)} rows)" if conflict[8:] else "")
        lines.append(f"These rows conflict, given the bounds of y: {shown}. See results.solver.conflict.")
        lines.append("Proved: the inner LP is infeasible at the x returned.")
    elif outcome.status is Status.OPTIMAL:
        lines.append(f"{proved}: this is a global optimum.")
    elif outcome.status is Status.LOCAL:
        lines.append("This is a stationary point. Not proved: that it is a global optimum.")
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


def build_results(reading: Reading | None, outcome: Outcome, meter: Meter) -> tuple[Any, str]:
    """SolverResults without the solution, and the verdict in lines. There is no reading if that was cut short."""
    program, conflict = reading.program if reading else None, []
    if reading and isinstance(outcome.point, Win):
        conflict = list(dict.fromkeys(reading.rows[row].name for row in outcome.point.rows))
    verdict = _verdict(program, outcome, conflict)
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.name = "maximin"
    solver.status = _SOLVER_STATUS.get(outcome.status, SolverStatus.warning)
    solver.termination_condition = TerminationCondition[outcome.status.value]
    solver.message = solver.termination_message = verdict.replace("\n", " ")
    solver.iterations, solver.lp_solves, solver.wallclock_time = (
        outcome.iterations,
        meter.lp_solves,
        meter.elapsed,
    )
    seconds = meter.seconds | {"step": meter.elapsed - sum(meter.seconds.values())}
    unprinted: dict[str, Any] = {
        "seconds": seconds,
        "history": [],
        "infeasible_x": None,
        "gap": math.inf,
        "nodes": 0,
        "dual_bound": None,
        "local_optima": [],
        "failed_starts": 0,
        "conflict": conflict,
    }
    if program is not None:
        reached = -math.inf if outcome.point is None else outcome.point.value
        bounds = sorted([program.sign * reached + 0.0, program.sign * float(outcome.bound) + 0.0])
        problem.lower_bound, problem.upper_bound = bounds
        unprinted["gap"] = relative_gap(reached, outcome.bound)
        if isinstance(outcome.point, Win):
            unprinted["gap"] = 0.0
        problem.sense = maximize if program.sign > 0 else minimize
        problem.number_of_objectives = 1
        problem.number_of_variables = len(program.outer.names) + len(program.inner.lower)
        problem.number_of_constraints = len(program.outer.row_names) + len(program.inner.row_lower)
        unprinted["history"] = [history_row(program, record) for record in outcome.history]
        if outcome.infeasible_x is not None:
            unprinted["infeasible_x"] = program.outer.by_name(outcome.infeasible_x)
    for name, value in (unprinted | outcome.details).items():
        _pyomo_private.attach_unprinted(solver[0], name, value)
    return results, verdict


@dataclass(frozen=True)
class Answer:
    """Values and multipliers, each paired with the user's component."""

    value: float
    values: list[tuple[Any, float]]
    #: Only those for which the model has an import Suffix.
    multipliers: dict[str, list[tuple[Any, float]]]


def on_own_scale(reading: Reading, point: Point, meter: Meter) -> Point:
    """The point with every follower's weight set to 1, so that one without weight responds too."""
    if reading.own is reading.program.inner:
        return point
    with meter.overtime():
        own = Oracle(reading.program.terms, reading.own, meter).at(point.x)
    return own if own.solved else point


def answer_at(reading: Reading, point: Point, meter: Meter) -> Answer:
    """The point in the user's units, with each follower's multipliers on its own scale."""
    program = reading.program
    value = program.sign * point.value + 0.0
    if point.solved:
        point = on_own_scale(reading, point, meter)
    x = [round(v) if whole else v for v, whole in zip((point.x + 0.0).tolist(), program.outer.integer, strict=True)]
    values = list(zip(reading.x, x, strict=True))
    multipliers = {}
    if point.solved:
        values += zip(reading.y, (reading.user_y(point.y) + 0.0).tolist(), strict=True)
        wanted = {name for name, _ in _import_suffixes(reading.model)}
        if wanted:
            pairs = zip(("dual", "rc"), reading.user_multipliers(point.duals, point.reduced), strict=True)
            multipliers = {name: items for name, items in pairs if name in wanted}
    return Answer(value, values, multipliers)


def load(reading: Reading, answer: Answer) -> None:
    """Put the answer on the model."""
    StaleFlagManager.mark_all_as_stale()
    for variable, value in answer.values:
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    for name, suffix in _import_suffixes(reading.model):
        suffix.clear()
        home = suffix.parent_block()
        suffix.update(pair for pair in answer.multipliers.get(name, []) if lies_in(pair[0], home))


def register(reading: Reading, answer: Answer, status: Status, results: Any) -> None:
    """Note a loaded answer in ``model.solutions``, from which ``store_to`` and ``pyomo solve`` write it out."""
    if hasattr(reading.model, "solutions"):
        entries = {
            "variable": [(variable, {"Rc": cost}) for variable, cost in answer.multipliers.get("rc", [])],
            "constraint": [(row, {"Dual": dual}) for row, dual in answer.multipliers.get("dual", [])],
        }
        summary = {"status": _SOLUTION_STATUS.get(status, SolutionStatus.feasible)}
        summary["gap"] = results.solver.gap if math.isfinite(results.solver.gap) else None
        _pyomo_private.replace_solutions(reading.model, summary, entries)


def store(reading: Reading, answer: Answer, status: Status, results: Any) -> None:
    """Put the answer in the results, for ``model.solutions.load_from(results)``."""
    solution = Solution()
    _pyomo_private.label_by_name(solution)
    solution.status = _SOLUTION_STATUS.get(status, SolutionStatus.feasible)
    if np.isfinite(answer.value):
        solution.objective[reading.objective.name] = {"Value": answer.value}
    for variable, value in answer.values:
        solution.variable[variable.name] = {"Value": value}
    for variable, cost in answer.multipliers.get("rc", []):
        solution.variable[variable.name]["Rc"] = cost
    for row, dual in answer.multipliers.get("dual", []):
        solution.constraint[row.name] = {"Dual": dual}
    results.solution.insert(solution)


def _import_suffixes(model: Any) -> list[tuple[str, Any]]:
    suffixes = model.component_objects(Suffix, active=True, descend_into=True)
    return [(s.local_name, s) for s in suffixes if s.local_name in ("dual", "rc") and s.import_enabled()]
