"""From an Outcome to Pyomo's SolverResults, and into the user's model."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core import Constraint, Objective, maximize, minimize
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_maximin import _pyomo_private
from pyomo_maximin._block import is_guard
from pyomo_maximin._log import describe_x, relative_gap
from pyomo_maximin._methods.protocol import Outcome, Record, Status
from pyomo_maximin._oracle.meter import Meter
from pyomo_maximin._oracle.oracle import Oracle, Point
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._reading.model import Reading
from pyomo_maximin._search.conflict import Win
from pyomo_maximin._suffixes import fill_suffix, import_suffixes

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


def _advice(program: Program | None, outcome: Outcome) -> str:
    """What would help a solve that ran out of time."""
    if program is None:
        return "It passed while the model was being read, so raise time_limit."
    if "nodes" not in outcome.details:
        return "Raise time_limit, or solve again from the point returned." if outcome.point else "Raise time_limit."
    helps = ["a longer time_limit"]
    if outcome.point is not None and math.isfinite(outcome.bound):
        helps.append(f"gap={1.05 * relative_gap(outcome.point.value, outcome.bound):.2g}, which is met already")
    if len(loose := np.flatnonzero(np.isinf(program.outer.upper - program.outer.lower))):
        helps.append(f"bounds on {program.outer.names[loose[0]]} and any other x that lacks them")
    if program.inner.rows_vary and outcome.details.get("dual_bound") is None:
        helps.append("dual_bound=, if you know a bound on the inner multipliers")
    return f"What would help: {'; '.join(helps)}; or search='multistart', which seeks no proof."


def _verdict(program: Program | None, outcome: Outcome, conflict: list[str]) -> str:
    """Why the solve ended, any infeasible x that it met, and what was and was not proved."""
    lines = [outcome.message]
    if program is not None and outcome.infeasible_x is not None and len(outcome.infeasible_x):
        lines.append(
            f"The inner LP is infeasible at {describe_x(program, outcome.infeasible_x)}: "
            "see results.solver.infeasible_x."
        )
    if outcome.status is Status.TIME_LIMIT:
        lines.append(_advice(program, outcome))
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
    if outcome.status is Status.FAILED and outcome.point is not None:
        solver.status = SolverStatus.aborted  # Pyomo refuses to load the point of a run that ended in error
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
    #: For the audit: the size of the objective's terms, and each inner row's slack in the user's units.
    size: float = 0.0
    slacks: Array | None = None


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
    size, slacks = 0.0, None
    if point.solved:
        size = point.size
        point = on_own_scale(reading, point, meter)
    x = [round(v) if whole else v for v, whole in zip((point.x + 0.0).tolist(), program.outer.integer, strict=True)]
    values = list(zip(reading.x, x, strict=True))
    multipliers = {}
    if point.solved:
        values += zip(reading.y, (reading.user_y(point.y) + 0.0).tolist(), strict=True)
        wanted = {name for name, _ in import_suffixes(reading.model)}
        if wanted:
            pairs = zip(("dual", "rc"), reading.user_multipliers(point.duals, point.reduced), strict=True)
            multipliers = {name: items for name, items in pairs if name in wanted}
        if "dual" in wanted and _propagates_multipliers(reading.model):
            inner = set(map(id, reading.rows))
            others = (row for row in reading.model.component_data_objects(Constraint) if id(row) not in inner)
            multipliers["dual"] += [(row, math.nan) for row in others]
        body = point.matrix @ point.y + point.inner.shift @ point.terms.t
        slacks = np.minimum(body - point.inner.row_lower, point.inner.row_upper - body) / program.row_scale
    return Answer(value, values, multipliers, size, slacks)


def load(reading: Reading, answer: Answer) -> None:
    """Put the answer on the model."""
    StaleFlagManager.mark_all_as_stale()
    for variable, value in answer.values:
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    for name, suffix in import_suffixes(reading.model):
        fill_suffix(suffix, answer.multipliers.get(name, []))


def register(reading: Reading, answer: Answer, status: Status, results: Any) -> None:
    """Note a loaded answer in ``model.solutions``, from which ``store_to`` and ``pyomo solve`` write it out."""
    _prepare(reading)
    if hasattr(reading.model, "solutions"):
        variables = {id(variable): (variable, {"Value": value}) for variable, value in answer.values}
        for variable, cost in answer.multipliers.get("rc", []):
            variables[id(variable)][1]["Rc"] = cost
        entries = {
            "variable": list(variables.values()),
            "constraint": [(row, {"Dual": dual}) for row, dual in answer.multipliers.get("dual", [])],
        }
        summary = {"status": _SOLUTION_STATUS.get(status, SolutionStatus.feasible)}
        summary["gap"] = results.solver.gap if math.isfinite(results.solver.gap) else None
        _pyomo_private.replace_solutions(reading.model, summary, entries)


def store(reading: Reading, answer: Answer, status: Status, results: Any) -> None:
    """Put the answer in the results, for ``model.solutions.load_from(results)``."""
    _prepare(reading)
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


def write(reading: Reading | None, answer: Answer | None, status: Status, results: Any, path: str) -> None:
    """Write the results with their solution to a file: as JSON if its name ends so, and otherwise as YAML."""
    copy = SolverResults()
    copy["Problem"], copy["Solver"] = results["Problem"], results["Solver"]
    if reading and answer:
        store(reading, answer, status, copy)
    copy.write(filename=path, format="json" if path.lower().endswith(".json") else "yaml")


def _prepare(reading: Reading) -> None:
    """Let Pyomo's own ways to load a solution work on this model."""
    model = reading.model
    if hasattr(model, "solutions") and any(s.parent_block() is not model for _, s in import_suffixes(model)):
        model.solutions.__class__ = _pyomo_private.NestedSuffixSolutions
    if _propagates_multipliers(model):
        for objective in filter(is_guard, list(model.component_data_objects(Objective, active=True))):
            objective.deactivate()


def _propagates_multipliers(model: Any) -> bool:
    """``core.scale_model`` maps multipliers back only with one active objective and a dual for every constraint."""
    return hasattr(model, "component_scaling_factor_map") and bool(import_suffixes(model))
