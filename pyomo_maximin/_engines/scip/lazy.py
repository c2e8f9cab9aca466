"""Branch and cut on SCIP, with rows that a referee supplies as they are needed."""

from collections.abc import Generator
from functools import cached_property
from typing import Any

import numpy as np
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT, Conshdlr

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.interrupts import Watch
from pyomo_maximin._engines.job import TURN
from pyomo_maximin._engines.report import Gap, Referee, Report, Request
from pyomo_maximin._engines.scip.tree import Tree
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.status import Status

#: The most nodes between two pauses.
_TURN = 500


class LazyTree(Tree):
    """The search of a linear form under a referee, who keeps the incumbent.

    The referee solves inner problems and calls the user's callback, so this search runs on the calling thread.
    """

    def __init__(self, form: Formulation, referee: Referee, tolerance: float, clock: Clock) -> None:
        super().__init__(form, tolerance, clock)
        model = self._model
        self._handler = _Handler(self._items[1:], referee, self._scale, clock)
        model.includeConshdlr(self._handler, "lazy", "", sepapriority=1, enfopriority=-1, chckpriority=-1, sepafreq=1)
        model.addPyCons(model.createCons(self._handler, "lazy"))
        # SCIP must not reason from the rows that it can see, and each solution of its own would cost an inner solve.
        model.setPresolve(SCIP_PARAMSETTING.OFF)
        model.setHeuristics(SCIP_PARAMSETTING.OFF)
        model.setSeparating(SCIP_PARAMSETTING.OFF)
        model.setParams(
            {
                "constraints/lazy/sepafreq": 1,
                "separating/maxrounds": 1,
                "misc/usesymmetry": 0,
                "misc/allowstrongdualreds": False,
                "misc/allowweakdualreds": True,
                "conflict/enable": False,
            }
        )

    def turns(self) -> Generator[Report, None, None]:
        """Report as `branch_and_cut` does."""
        while True:
            report = self._grow_here()
            if report.status in (Status.OPTIMAL, Status.INFEASIBLE):
                yield Report(Status.OPTIMAL, self._handler.unresolved, nodes=report.nodes)
                return
            bound = max(report.bound, self._handler.unresolved, self._handler.referee.cutoff)
            yield Report(report.status, bound, nodes=report.nodes)
            if report.status is not Status.ITERATION_LIMIT:
                return

    def _grow_here(self) -> Report:
        """Run one turn on the calling thread."""
        handler, clock = self._handler, self._clock
        clock.check()
        handler.pass_cutoff()
        self._set_limits(Request(Gap(0.0, 0.0), nodes=_TURN))
        handler.pause_at = clock.elapsed + TURN
        with Watch(clock, holding=True) as handler.watch:
            try:
                with clock.timing("lp"):
                    self._model.optimizeNogil()
            except Exception:  # PySCIPOpt raises plain Exceptions, as when the LP solver gives up
                return Report(Status.FAILED)
        return self._report()


class _Handler(Conshdlr):
    """A constraint handler that accepts no solution. Each is cut off, or falls to the cutoff that it has raised."""

    def __init__(self, items: list[Any], referee: Referee, scale: float, clock: Clock) -> None:
        self._items, self.referee, self._scale, self._clock = items, referee, scale, clock
        #: The cutoff that SCIP has been given.
        self._passed = -np.inf
        #: The best bound of the nodes that were dropped with neither a cut nor a cutoff above them.
        self.unresolved = -np.inf
        #: An exception cannot cross SCIP, so it waits here.
        self.watch = Watch(clock)
        self.pause_at = np.inf

    def pass_cutoff(self) -> None:
        """Give SCIP the referee's cutoff, if that has risen."""
        if self.referee.cutoff > self._passed:
            self._passed = self.referee.cutoff
            self.model.setObjlimit(self._passed / self._scale)

    @cached_property
    def _variables(self) -> list[Any]:
        return [self.model.getTransformedVar(item) for item in self._items]

    def _separate(self, *, complete: bool) -> bool:
        """Add the referee's cuts. Returns whether there were any."""
        model, variables = self.model, self._variables
        cuts = None
        if self.watch.error is None:
            values = np.array([1.0, *(v.getLPSol() for v in variables)])
            cuts = self.watch.call(lambda: self.referee.cuts(values, complete))
        if self.watch.error is not None:
            model.interruptSolve()
        elif self._clock.elapsed > self.pause_at:
            model.setParam("limits/totalnodes", 1)
        self.pass_cutoff()
        for coefficients, limit in zip(*cuts, strict=True) if cuts else ():
            self._add_cut(coefficients[1:], float(limit - coefficients[0]))
        return cuts is not None

    def _add_cut(self, coefficients: Array, limit: float) -> None:
        model, columns = self.model, np.flatnonzero(coefficients)
        row = model.createEmptyRowUnspec(lhs=None, rhs=limit, local=False)
        model.cacheRowExtensions(row)
        for j, value in zip(columns.tolist(), coefficients[columns].tolist(), strict=True):
            model.addVarToRow(row, self._variables[j], value)
        model.flushRowExtensions(row)
        model.addCut(row, forcecut=True)
        model.releaseRow(row)

    # SCIP calls the methods below, whose names are its own.

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.SEPARATED if self._separate(complete=False) else SCIP_RESULT.DIDNOTFIND}

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        if self._separate(complete=True):
            return {"result": SCIP_RESULT.SEPARATED}
        bound = self._scale * self.model.getSolObjVal(None)
        if bound > self.referee.cutoff:
            self.unresolved = max(self.unresolved, bound)
        return {"result": SCIP_RESULT.CUTOFF}

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.SOLVELP}

    def conscheck(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.INFEASIBLE}

    def conslock(self, _: Any, kind: Any, up: int, down: int) -> None:
        for item in self._items:
            self.model.addVarLocksType(item, kind, up + down, up + down)
