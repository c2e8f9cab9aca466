"""The answer in the user's terms, and the ways to put it on the model, in the results or in a file."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core import Constraint
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults

from pyomo_maximin._modelling import pyomo_private
from pyomo_maximin._modelling.blocks import GameData
from pyomo_maximin._modelling.scaled_models import propagates_multipliers, rest_objectives, scaling_factor
from pyomo_maximin._modelling.suffixes import fill_suffix, import_suffixes, lies_in
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._presolve.presolve import presolve
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._reading.model import Reading
from pyomo_maximin._reading.prices import price_factor
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status

_SOLUTION_STATUS = {Status.OPTIMAL: SolutionStatus.optimal, Status.LOCAL: SolutionStatus.locallyOptimal}

#: Components, each with a number.
_Pairs = list[tuple[Any, float]]


@dataclass(frozen=True)
class Answer:
    """Values and multipliers, each paired with the user's component."""

    value: float
    values: _Pairs
    #: Only those for which the model has an import Suffix.
    multipliers: dict[str, _Pairs]
    #: For the audit: the size of the objective's terms, and each inner row's slack in the user's units.
    size: float = 0.0
    slacks: Array | None = None


def on_own_scale(reading: Reading, point: Point, clock: Clock) -> Point:
    """The point with every follower's weight set to 1, so that one without weight responds too."""
    if reading.own is reading.program.inner:
        return point
    outer = replace(reading.program.outer, lower=point.x, upper=point.x, start=point.x)
    own = point
    with clock.last_steps():
        # Presolve again, or a large penalty that is never paid would set the tolerance of this solve.
        presolved = presolve(replace(reading.program, outer=outer, inner=reading.own), clock, keep_x=True)
        own = Oracle(reading.program.terms, presolved.program.inner, clock).at(point.x)
        own = presolved.undo(own) if own.solved else own
    return own if own.solved else point


def answer_at(reading: Reading, point: Point, clock: Clock) -> Answer:
    """The point in the user's units, with each follower's multipliers on its own scale."""
    program = reading.program
    value = program.sign * point.value + 0.0
    values = list(zip(reading.x, _numbers(point.x[: len(reading.x)], program.outer.integer), strict=True))
    if not point.solved:
        return Answer(value, values, multipliers={})
    own = on_own_scale(reading, point, clock)
    values += zip(reading.y, _numbers(reading.user_y(own.y), program.inner.integer), strict=True)
    multipliers = {}
    if program.inner.integer is None:
        values += _multiplier_variables(reading, own)
        multipliers = _suffix_entries(reading, own)
    body = own.matrix @ own.y + own.inner.shift @ own.terms.t
    slacks = np.minimum(body - own.inner.row_lower, own.inner.row_upper - body) / program.row_scale
    return Answer(value, values, multipliers, size=point.size, slacks=slacks)


def _multiplier_variables(reading: Reading, point: Point) -> _Pairs:
    """The value of each Var from `BilevelBlock.multiplier` that is not among the outer variables."""
    if not reading.prices:
        return []
    duals = {id(row): dual for row, dual in reading.user_multipliers(point.duals, point.reduced)[0]}
    outer = set(map(id, reading.x))
    return [
        (variable, duals[id(row)] * price_factor(row, variable, _objective_over(reading, row)))
        for row, variable in reading.prices
        if id(row) in duals and id(variable) not in outer
    ]


def _suffix_entries(reading: Reading, point: Point) -> dict[str, _Pairs]:
    """The entries for ``dual`` and for ``rc``, where the model has such an import Suffix."""
    if not (wanted := {name for name, _ in import_suffixes(reading.model)}):
        return {}
    both = zip(("dual", "rc"), reading.user_multipliers(point.duals, point.reduced), strict=True)
    entries = {name: pairs for name, pairs in both if name in wanted}
    return _for_propagation(reading, entries) if propagates_multipliers(reading.model) else entries


def _objective_over(reading: Reading, component: Any) -> Any:
    """The Objective of the follower to whom a row or a y belongs."""
    block = component.parent_block()
    while not isinstance(block.parent_block(), GameData):
        block = block.parent_block()
    return next((objective for objective in reading.objectives if lies_in(objective, block)), reading.objective)


def _for_propagation(reading: Reading, multipliers: dict[str, _Pairs]) -> dict[str, _Pairs]:
    """The multipliers as ``core.scale_model`` maps them back: on the first follower's scale, and one for every row."""
    first = scaling_factor(_kept_objective(reading))
    mapped = {
        name: [(item, value * first / scaling_factor(_objective_over(reading, item))) for item, value in pairs]
        for name, pairs in multipliers.items()
    }
    if "dual" in mapped:
        inner, rows = set(map(id, reading.rows)), reading.model.component_data_objects(Constraint)
        mapped["dual"] += [(row, math.nan) for row in rows if id(row) not in inner]
    return mapped


def _kept_objective(reading: Reading) -> Any:
    """The one Objective that stays active on a scaled model. See `rest_objectives`."""
    return reading.objectives[0] if reading.objectives else reading.objective


def _numbers(values: Array, integer: Array | None) -> list[float]:
    """The values as Python's numbers: an int for each integer variable, and never -0.0."""
    numbers = (values + 0.0).tolist()
    if integer is None:
        return numbers
    return [round(number) if whole else number for number, whole in zip(numbers, integer, strict=False)]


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
        pyomo_private.replace_solutions(reading.model, summary, entries)


def store(reading: Reading, answer: Answer, status: Status, results: Any) -> None:
    """Put the answer in the results, for ``model.solutions.load_from(results)``."""
    _prepare(reading)
    solution = Solution()
    pyomo_private.label_by_name(solution)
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
        model.solutions.__class__ = pyomo_private.NestedSuffixSolutions
    if propagates_multipliers(model):
        rest_objectives(model, _kept_objective(reading))
