"""A Formulation on SCIP, which handles all of its links."""

import math
import threading
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import numpy as np
import pyscipopt
from pyomo.common.tee import redirect_fd
from pyscipopt import quicksum
from pyscipopt.scip import buildGenExprObj

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.interrupts import PAUSED_THREAD
from pyomo_maximin._engines.report import Report, Request, objective
from pyomo_maximin._engines.scip.terms import TermBuilder
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.intervals import product
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status

_STATUSES = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "duallimit": Status.OPTIMAL,
    "infeasible": Status.INFEASIBLE,
    "unbounded": Status.UNBOUNDED,
    "inforunbd": Status.UNBOUNDED,
    "totalnodelimit": Status.ITERATION_LIMIT,
    "timelimit": Status.TIME_LIMIT,
    "userinterrupt": Status.INTERRUPTED,
}


class Tree:
    """A spatial branch and bound that can be paused and resumed. ``tolerance`` is for rows and integrality."""

    def __init__(self, form: Formulation, tolerance: float, clock: Clock) -> None:
        self.form, self.tolerance, self._clock = form, tolerance, clock
        self._model = pyscipopt.Model()
        self._model.hideOutput()
        self._model.setParam("numerics/feastol", tolerance)
        # This check loops for ever at a node whose LP is unbounded. The oracle checks each answer instead.
        with suppress(KeyError):  # an older SCIP has no such check
            self._model.setParam("constraints/fixedvar/enabled", False)
        terms = TermBuilder(self._model, form)
        self._items, self._scale = _build(self._model, form, terms, clock)
        #: Why this tree's bounds and verdicts prove nothing, if they do not.
        self.doubt = terms.doubt
        self._started, self._best = False, -math.inf

    def grow(self, request: Request) -> Report:
        """Go on until the gap closes or a limit is reached. Only points that are new are reported."""
        model, scale, done = self._model, self._scale, self._nodes()
        model.setParam("limits/gap", request.gap.relative / 4)
        model.setParam("limits/absgap", request.gap.absolute / 4 / scale)
        model.setParam("limits/totalnodes", -1 if request.nodes is None else done + request.nodes)
        if np.isfinite(request.incumbent):
            # The cutoff lies below the incumbent, so that a run that loses it in error shows as infeasible.
            known = request.incumbent / scale
            model.setObjlimit(known - 1e-3 * max(abs(known), 1.0))
            model.setParam("limits/dual", known + request.gap.at(request.incumbent) / 2 / scale)
        self._clock.check()
        model.setParam("limits/time", min(model.getSolvingTime() + self._clock.remaining, 1e20))
        # SCIP swaps the process's handler for its own, and runs that overlap would not put it back.
        model.setParam("misc/catchctrlc", threading.current_thread() is threading.main_thread())
        self._started = True
        try:
            with self._clock.timing("lp"), _quiet():
                model.optimizeNogil()
        except Exception:  # PySCIPOpt raises plain Exceptions, as when the LP solver gives up
            return Report(Status.FAILED)
        status = _STATUSES.get(model.getStatus(), Status.FAILED)
        bounds = {Status.INFEASIBLE: -math.inf, Status.UNBOUNDED: math.inf, Status.FAILED: math.inf}
        fresh = [found for found in model.getSols()[:3] if self._read(model.getSolObjVal(found)) > self._best]
        self._best, solutions = self._value(), [self._columns(found) for found in fresh]
        bound = bounds.get(status, self._read(model.getDualbound()))
        return Report(status, bound, list(map(self.form.x, solutions)), self._nodes() - done, solutions)

    def _columns(self, solution: Any) -> Array:
        """A solution's columns. Those of terms and products, which have no variable, are left at 1."""
        is_variable = (isinstance(item, pyscipopt.Variable) for item in self._items)
        return np.array(
            [
                self._model.getSolVal(solution, item) if plain else 1.0
                for item, plain in zip(self._items, is_variable, strict=True)
            ]
        )

    def _nodes(self) -> int:
        return int(self._model.getNTotalNodes()) if self._started else 0

    def _value(self) -> float:
        model = self._model
        return self._read(model.getSolObjVal(model.getBestSol())) if model.getNSols() else -math.inf

    def _read(self, value: float) -> float:
        return self._scale * value if abs(value) < self._model.infinity() else math.copysign(math.inf, value)


def _quiet() -> AbstractContextManager[Any]:
    """SCIP and its LP solver write their numerical troubles to standard error, whatever the verbosity.

    The descriptor belongs to the whole process, so it is moved only while no other thread could write to it.
    """
    alone = sum(thread.name != PAUSED_THREAD for thread in threading.enumerate()) == 1
    return redirect_fd(2, synchronize=False) if alone else nullcontext()


def _build(model: Any, form: Formulation, terms: TermBuilder, clock: Clock) -> tuple[list[Any], float]:
    """Fill the model. Returns every column, and the value in Phi of a unit of its objective."""

    def variable(j: int) -> Any:
        if not j % 256:
            clock.check()
        low, high = (float(side[j]) if np.isfinite(side[j]) else None for side in (form.lower, form.upper))
        return model.addVar(lb=low, ub=high, vtype="I" if form.integer[j] else "C")

    def total(values: Any, columns: Any) -> Any:
        terms = list(zip(values.tolist(), columns.tolist(), strict=True))
        plain = quicksum(value * items[j] for value, j in terms if not general[j])
        return _balanced_sum([plain, *(value * items[j] for value, j in terms if general[j])])

    x = [variable(j) for j in form.columns["x"].tolist()]
    # As general expressions, powers and products of sums are not multiplied out.
    scaled = [unit * buildGenExprObj(v) for unit, v in zip(form.unit[1:].tolist(), x, strict=False)]
    items = form.symbolic(scaled, variable, terms.build)
    items[1 : len(x) + 1] = x
    for p, k, j in form.products.tolist():
        items[p] = items[k] * items[j]
    general = [isinstance(item, pyscipopt.scip.GenExpr) for item in items]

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

    gain, scale = objective(form)
    curved = np.zeros(len(gain), bool)
    curved[form.columns["term"]] = curved[form.products[:, 0]] = True
    flat, bent = np.flatnonzero(gain * ~curved), np.flatnonzero(gain * curved)
    value = total(gain[flat], flat)
    if len(bent):  # SCIP's objective must be linear
        most = product((gain[bent], gain[bent]), (form.lower[bent], form.upper[bent]))[1].sum()
        rest = model.addVar(
            lb=None, ub=float(most) if most < 1e15 else None
        )  # without it, SCIP's first LP has no bound
        model.addCons(total(gain[bent], bent) - rest >= 0)
        value += rest
    model.setObjective(value, "maximize")
    return items, scale


def _balanced_sum(items: list[Any]) -> Any:
    """Each addition of general expressions copies its operands, so adding in turn would take quadratic time."""
    half = len(items) // 2
    return _balanced_sum(items[:half]) + _balanced_sum(items[half:]) if half else items[0]
