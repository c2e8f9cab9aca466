"""A Formulation on Gurobi. Pairs are SOS1 constraints, and products and polynomial terms are bilinear rows."""

import math
import weakref
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.gurobi import licence
from pyomo_maximin._engines.job import Job
from pyomo_maximin._engines.report import Report, Request, objective
from pyomo_maximin._engines.search import Search
from pyomo_maximin._program.arrays import Array, Bounds, scaled
from pyomo_maximin._program.tolerances import NEGLIGIBLE
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status

_STATUSES = {
    GRB.OPTIMAL: Status.OPTIMAL,
    GRB.USER_OBJ_LIMIT: Status.OPTIMAL,
    GRB.INFEASIBLE: Status.INFEASIBLE,
    GRB.UNBOUNDED: Status.UNBOUNDED,
    GRB.INF_OR_UNBD: Status.UNBOUNDED,
    GRB.TIME_LIMIT: Status.ITERATION_LIMIT,
    GRB.INTERRUPTED: Status.ITERATION_LIMIT,
}
#: On a spare core, a turn is ended after so many seconds, because the progress is read only between turns.
_LONGEST_TURN = 2.0
#: The seconds for which a turn is safe from a pause, as long as the turns get nodes done.
_SHORTEST_TURN = 0.1


class _Model:
    """Owns a model and its environment. A job holds it too, so that neither is freed while Gurobi runs."""

    def __init__(self) -> None:
        environment = licence.borrow()
        self.model = gurobipy.Model(env=environment)
        weakref.finalize(self, self._free, self.model, environment).atexit = False

    @staticmethod
    def _free(model: Any, environment: Any) -> None:
        model.dispose()
        licence.give_back(environment)

    def optimize(self) -> None:
        """Run Gurobi, and again without dual reductions if they leave infeasible and unbounded undecided."""
        self.model.optimize()
        if self.model.Status == GRB.INF_OR_UNBD and self.model.Params.DualReductions:
            self.model.Params.DualReductions = 0
            self.model.optimize()

    def halt(self) -> None:
        self.model.terminate()


class Tree(Search):
    """A form on Gurobi, which resumes where it was stopped. Only presolve and the root may have to start again."""

    name = "Gurobi"

    def __init__(self, form: Formulation, tolerance: float, clock: Clock) -> None:
        super().__init__(form, tolerance, clock)
        self._owner = _Model()
        self._model = model = self._owner.model
        gain, self._scale = objective(form)
        self._variables, self._signs = _build(model, form, gain, clock)
        model.Params.FeasibilityTol = model.Params.IntFeasTol = tolerance
        model.Params.OptimalityTol = NEGLIGIBLE
        model.Params.NonConvex = 2
        if clock.cores.threads is not None:
            model.Params.Threads = max(clock.cores.spare, 1)
        #: The best objective that has been reported, in Gurobi's units, and the bound, in Phi's.
        self._best, self._bound = -math.inf, math.inf
        self._nodes = 0
        #: When the turn began, and for how long it is safe from a pause. That doubles while no node gets done.
        self._started_at, self._safe_for = 0.0, _SHORTEST_TURN
        self._in_turns = False

    @staticmethod
    def licensed() -> AbstractContextManager[None]:
        return licence.licensed()

    def _start(self, request: Request) -> Job:
        form, settings, scale = self.form, self._model.Params, self._scale
        settings.MIPGap = min(request.gap.relative / 4, GRB.INFINITY)
        settings.MIPGapAbs = min(request.gap.absolute / 4 / scale, GRB.INFINITY)
        settings.TimeLimit = min(self._clock.remaining, GRB.INFINITY)
        if np.isfinite(request.incumbent):
            settings.BestBdStop = (request.incumbent + request.gap.at(request.incumbent) / 2) / scale
        if np.isfinite(request.enough):
            settings.BestObjStop = request.enough / scale
        if request.start is not None and not self._started_at:
            whole = form.integer_x
            start = self._signs[whole] * request.start[whole - 1]
            self._model.setAttr("Start", [self._variables[j] for j in whole], start.tolist())
        self._started_at = self._clock.elapsed
        self._in_turns = request.nodes is not None
        return Job(self._clock, self._owner.optimize, self._owner.halt)

    def _pause(self) -> None:
        if self._clock.elapsed > self._started_at + self._safe_for:
            self._model.terminate()

    def _look_in(self) -> None:
        if self._in_turns and self._clock.elapsed > self._started_at + _LONGEST_TURN:
            self._pause()

    def _so_far(self) -> Report:
        return Report(Status.ITERATION_LIMIT, self._bound)

    def _collect(self, job: Job) -> Report:
        model = self._model
        if job.error is not None:
            if refusal := licence.refusal(job.error, model):
                raise refusal from job.error
            return Report(Status.FAILED)
        status = _STATUSES.get(model.Status, Status.FAILED)
        if status is Status.ITERATION_LIMIT and not self._clock.remaining:
            status = Status.TIME_LIMIT
        done, self._nodes = self._nodes, int(self._read("NodeCount", 0))
        past_the_root = self._nodes > max(done, 1)
        self._safe_for = _SHORTEST_TURN if past_the_root else 2 * (self._clock.elapsed - self._started_at)
        self._bound = self._bound_at(status)
        solutions = []
        if model.SolCount and model.ObjVal > self._best:
            self._best = model.ObjVal
            solutions.append(self._signs * model.getAttr("X", self._variables))
        return Report.of_solutions(self.form, status, self._bound, solutions, nodes=max(self._nodes - done, 0))

    def _bound_at(self, status: Status) -> float:
        """The bound on Phi of a run that has ended so. An LP has one only at its optimum."""
        model = self._model
        if status is Status.INFEASIBLE:
            return -math.inf
        bound = self._read("ObjBound", math.inf) if model.IsMIP or model.NumQConstrs else math.inf
        if model.Status == GRB.OPTIMAL and not math.isfinite(bound):
            bound = model.ObjVal
        known = abs(bound) < GRB.INFINITY and status not in (Status.UNBOUNDED, Status.FAILED)
        return self._scale * bound if known else math.inf

    def _read(self, attribute: str, otherwise: float) -> float:
        try:
            return float(self._model.getAttr(attribute))
        except (AttributeError, gurobipy.GurobiError):
            return otherwise


def _build(model: Any, form: Formulation, gain: Array, clock: Clock) -> tuple[list[Any], Array]:
    """Fill the model. Returns a variable and a sign for each column, whose product the column is.

    Gurobi can lose the optimum where a member of an SOS constraint may be negative. So one that is never positive is
    negated here, and `_add_pairs` splits one of either sign.
    """
    signs = np.ones(len(gain))
    signs[form.pairs] = np.where(form.upper[form.pairs] <= 0, -1.0, 1.0)
    low, high = np.where(signs > 0, [form.lower, form.upper], [-form.upper, -form.lower])
    kinds = np.where(form.integer, GRB.INTEGER, GRB.CONTINUOUS)
    every = model.addMVar(len(gain), lb=low, ub=high, obj=signs * gain, vtype=kinds)
    model.ModelSense = GRB.MAXIMIZE
    matrix, (lower, upper) = form.stacked()
    matrix = scaled(matrix.tocsr(), columns=signs)
    equal = lower == upper
    for sense, side, rows in ("=", lower, equal), (">", lower, ~equal), ("<", upper, ~equal):
        if (rows := np.flatnonzero(rows & np.isfinite(side))).size:
            model.addMConstr(matrix[rows], every, sense, side[rows])
    variables = every.tolist()
    columns = [variable if sign > 0 else -variable for variable, sign in zip(variables, signs.tolist(), strict=True)]
    _add_products(model, form, columns, clock)
    _add_pairs(model, form.pairs, variables, (low, high))
    model.update()
    return variables, signs


def _add_products(model: Any, form: Formulation, columns: list[Any], clock: Clock) -> None:
    """Define the columns of the terms and the products by bilinear rows."""

    def variable_for(expression: Any) -> Any:
        variable = model.addVar(lb=-GRB.INFINITY)
        model.addConstr(variable == expression)
        return variable

    def define(k: int, operation: str, u: Any, v: Any) -> Any:
        """Tie column k to the product u v, or to the power u ** v, and return the term."""
        clock.check()
        factors = [u, v] if operation == "product" else [u] * v
        while len(factors) > 2:
            factors[:2] = [variable_for(factors[0] * factors[1])]
        term = float(form.unit[k]) * columns[k]
        model.addConstr(term == math.prod(factors))
        return term

    if form.terms.levels:
        form.terms.symbolic([float(form.unit[j]) * columns[j] for j in form.columns["x"]], define)
    for p, k, j in form.products.tolist():
        clock.check()
        model.addConstr(columns[p] == columns[k] * columns[j])


def _add_pairs(model: Any, pairs: Array, variables: list[Any], bounds: Bounds) -> None:
    """Add an SOS1 constraint for each pair. A variable of either sign enters as its positive and its negative part."""
    low, high = bounds

    @cache
    def parts(j: int) -> list[Any]:
        if low[j] >= 0:
            return [variables[j]]
        above, below = model.addVar(ub=high[j]), model.addVar(ub=-low[j])
        model.addConstr(variables[j] == above - below)
        return [above, below]

    for first, second in pairs.tolist():
        model.addSOS(GRB.SOS_TYPE1, parts(first) + parts(second))
