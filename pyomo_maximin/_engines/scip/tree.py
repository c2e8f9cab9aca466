"""A Formulation on SCIP, which handles all of its links."""

import math
import signal
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import numpy as np
import pyscipopt
from pyomo.common.tee import redirect_fd
from pyscipopt import quicksum
from pyscipopt.scip import buildGenExprObj

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.interrupts import Watch
from pyomo_maximin._engines.job import THREAD_NAME, Job
from pyomo_maximin._engines.report import Report, Request, objective
from pyomo_maximin._engines.scip.overflow import overflow_doubt
from pyomo_maximin._engines.scip.terms import TermBuilder
from pyomo_maximin._engines.search import Search
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.intervals import product
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.log import HEARTBEAT
from pyomo_maximin._run.status import Status

_STATUSES = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "duallimit": Status.OPTIMAL,
    "primallimit": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.UNBOUNDED,
    "totalnodelimit": Status.ITERATION_LIMIT,
    "timelimit": Status.TIME_LIMIT,
    "userinterrupt": Status.INTERRUPTED,
}
#: On a spare core, a turn is ended after so many seconds, because SCIP shows its progress only between turns.
_LONGEST_TURN = 2.0
#: The cutoff lies this share below the incumbent, so that a run that loses the incumbent in error shows as infeasible.
_BELOW_INCUMBENT = 1e-3
#: The most solutions in one report.
_MOST_SOLUTIONS = 3
#: SCIP's numerics treat a number from this size as huge, so such a bound is left out.
_HUGE_BOUND = 1e15
#: The variables that are made between two looks at the clock.
_BETWEEN_CHECKS = 256


class Tree(Search):
    """A spatial branch and bound. It is paused by node limits, because it does not resume well from a time limit."""

    name = "SCIP"

    def __init__(self, form: Formulation, tolerance: float, clock: Clock) -> None:
        super().__init__(form, tolerance, clock)
        self._model = pyscipopt.Model()
        self._model.hideOutput()
        self._model.setParam("numerics/feastol", tolerance)
        self._model.setParam("misc/catchctrlc", False)  # it would replace the program's own handler
        # This check loops for ever at a node whose LP is unbounded. The oracle checks each answer instead.
        with suppress(KeyError):  # an older SCIP has no such check
            self._model.setParam("constraints/fixedvar/enabled", False)
        terms = TermBuilder(self._model, form)
        self._items = _build(self._model, form, terms, clock)
        #: The value in Phi of one unit of SCIP's objective.
        _, self._scale = objective(form)
        self.doubt = terms.doubt or overflow_doubt(form, clock)
        #: The value, the bound and the nodes at the last report.
        self._best, self._bound, self._nodes = -math.inf, math.inf, 0
        self._started_at = 0.0

    def _set_limits(self, request: Request) -> None:
        model, scale = self._model, self._scale
        model.setParam("limits/gap", request.gap.relative / 4)
        model.setParam("limits/absgap", request.gap.absolute / 4 / scale)
        model.setParam("limits/totalnodes", -1 if request.nodes is None else self._nodes + request.nodes)
        if np.isfinite(request.incumbent):
            known = request.incumbent / scale
            model.setObjlimit(known - _BELOW_INCUMBENT * max(abs(known), 1.0))
            model.setParam("limits/dual", known + request.gap.at(request.incumbent) / 2 / scale)
        if np.isfinite(request.enough):
            model.setParam("limits/primal", request.enough / scale)
        model.setParam("limits/time", min(model.getSolvingTime() + self._clock.remaining, model.infinity()))

    def _start(self, request: Request) -> Job:
        model = self._model
        self._started_at = self._clock.elapsed
        self._set_limits(request)
        # SCIP's derivatives number each thread that they meet, and crash at the 64th.
        return Job(
            self._clock, model.optimizeNogil, lambda: model.setParam("limits/time", 0.0), lasting=True, hush=_quiet
        )

    def _pause(self) -> None:
        """End the turn after the present node. Presolve and the root are never cut short."""
        self._model.setParam("limits/totalnodes", self._nodes + 1)

    def _look_in(self) -> None:
        in_turns = self._model.getParam("limits/totalnodes") >= 0
        if in_turns and self._clock.elapsed > self._started_at + _LONGEST_TURN:
            self._pause()

    def _so_far(self) -> Report:
        return Report(Status.ITERATION_LIMIT, self._bound)

    def _collect(self, job: Job) -> Report:
        # PySCIPOpt raises plain Exceptions, as when the LP solver gives up.
        return self._report() if job.error is None else Report(Status.FAILED)

    def _report(self) -> Report:
        """The status, the bound, and the solutions and nodes since the last report."""
        model, done = self._model, self._nodes
        status = _STATUSES.get(model.getStatus(), Status.FAILED)
        best = model.getSols()[:_MOST_SOLUTIONS]
        solutions = [self._columns(found) for found in best if self._read(model.getSolObjVal(found)) > self._best]
        self._best = self._value()
        bounds = {Status.INFEASIBLE: -math.inf, Status.UNBOUNDED: math.inf, Status.FAILED: math.inf}
        self._bound = bounds.get(status, self._read(model.getDualbound()))
        self._nodes = int(model.getNTotalNodes())
        return Report.of_solutions(self.form, status, self._bound, solutions, nodes=self._nodes - done)

    def _columns(self, solution: Any) -> Array:
        """A solution's columns. Those of terms and products, which have no variable, are left at 1."""
        value_of = self._model.getSolVal
        return np.array([value_of(solution, v) if isinstance(v, pyscipopt.Variable) else 1.0 for v in self._items])

    def _value(self) -> float:
        model = self._model
        return self._read(model.getSolObjVal(model.getBestSol())) if model.getNSols() else -math.inf

    def _read(self, value: float) -> float:
        """One of SCIP's objective values, on Phi's scale."""
        return self._scale * value if abs(value) < self._model.infinity() else math.copysign(math.inf, value)


def _quiet() -> AbstractContextManager[Any]:
    """A context that discards standard error, where SCIP and its LP solver write whatever the verbosity.

    The descriptor belongs to the whole process, so it is moved only while this thread waits for SCIP, and neither
    another thread nor a signal handler of the program's could write to it.
    """
    alone = sum(thread.name not in (THREAD_NAME, HEARTBEAT) for thread in threading.enumerate()) == 1
    handlers = (signal.getsignal(number) for number in range(1, min(signal.NSIG, 32)))
    if not alone or any(callable(handler) and not Watch.is_plain(handler) for handler in handlers):
        return nullcontext()
    return redirect_fd(2, synchronize=False)


def _build(model: Any, form: Formulation, terms: TermBuilder, clock: Clock) -> list[Any]:
    """Fill the model. Returns each column, as a variable or an expression."""
    items = _add_columns(model, form, terms, clock)
    general = [isinstance(item, pyscipopt.scip.GenExpr) for item in items]

    def total(values: Array, columns: Array) -> Any:
        entries = list(zip(values.tolist(), columns.tolist(), strict=True))
        polynomial = quicksum(value * items[j] for value, j in entries if not general[j])
        return _balanced_sum([polynomial, *(value * items[j] for value, j in entries if general[j])])

    for _, matrix, lower, upper in form.rows:
        for i, (low, high) in enumerate(zip(lower.tolist(), upper.tolist(), strict=True)):
            clock.check()
            if low > -math.inf or high < math.inf:
                span = slice(matrix.indptr[i], matrix.indptr[i + 1])
                sides = (side if math.isfinite(side) else None for side in (low, high))
                model.addCons(pyscipopt.ExprCons(total(matrix.data[span], matrix.indices[span]), *sides))
    for first, second in form.pairs.tolist():
        clock.check()
        model.addConsSOS1([items[first], items[second]])
    _set_objective(model, form, total)
    return items


def _add_columns(model: Any, form: Formulation, terms: TermBuilder, clock: Clock) -> list[Any]:
    """An expression for each term and product, and a new variable for each other column."""

    def variable(j: int) -> Any:
        if not j % _BETWEEN_CHECKS:
            clock.check()
        low, high = (float(side[j]) if np.isfinite(side[j]) else None for side in (form.lower, form.upper))
        return model.addVar(lb=low, ub=high, vtype="I" if form.integer[j] else "C")

    x = [variable(j) for j in form.columns["x"].tolist()]
    # As general expressions, powers and products of sums are not multiplied out.
    unscaled = [unit * buildGenExprObj(v) for unit, v in zip(form.unit[1:].tolist(), x, strict=False)]
    items = form.symbolic(unscaled, variable, terms.build)
    # Outside the terms, x is a plain variable again.
    items[1 : len(x) + 1] = x
    for p, k, j in form.products.tolist():
        items[p] = items[k] * items[j]
    return items


def _set_objective(model: Any, form: Formulation, total: Callable[[Array, Array], Any]) -> None:
    """SCIP's objective must be linear, so its nonlinear part is a variable that a row holds below that part."""
    gain, _ = objective(form)
    is_expression = np.zeros(len(gain), bool)
    is_expression[form.columns["term"]] = is_expression[form.products[:, 0]] = True
    linear, nonlinear = np.flatnonzero(gain * ~is_expression), np.flatnonzero(gain * is_expression)
    value = total(gain[linear], linear)
    if len(nonlinear):
        # Without a bound on that variable, SCIP's first LP has none.
        most = product((gain[nonlinear], gain[nonlinear]), (form.lower[nonlinear], form.upper[nonlinear]))[1].sum()
        rest = model.addVar(lb=None, ub=float(most) if most < _HUGE_BOUND else None)
        model.addCons(total(gain[nonlinear], nonlinear) - rest >= 0)
        value += rest
    model.setObjective(value, "maximize")


def _balanced_sum(items: list[Any]) -> Any:
    """The sum, by halves. Each addition copies its operands, so adding in turn would take quadratic time."""
    half = len(items) // 2
    return _balanced_sum(items[:half]) + _balanced_sum(items[half:]) if half else items[0]
