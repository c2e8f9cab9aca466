"""Search the parts of a problem by the whole table, in turn or on an executor, and put their points together."""

from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from pyomo_maximin._bilevel.evaluators import evaluator_for
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Plugin
from pyomo_maximin._core.schedule import schedule
from pyomo_maximin._engines.report import Gap
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.parts import Parts
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import VERIFIED
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.lease import Lease, lease
from pyomo_maximin._run.log import Log
from pyomo_maximin._run.options import Options
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Status, Stop

#: In seconds: a part's first turn, which doubles each round, and the wait for an executor between two pauses.
_FIRST_TURN, _PATIENCE = 5.0, 0.1
#: Most parts are proved in less than so many seconds, for which their heuristics wait.
_HEURISTICS_AFTER = 1.0


@dataclass
class Found:
    """What is known of one part."""

    best: Point | None = None
    bound: float = np.inf
    #: Whether its search has ended, and how, unless every way to prove gave up.
    ended: bool = False
    stop: Stop | None = None
    always_feasible: bool = False
    infeasible_x: Array | None = None
    nodes: int = 0
    steps: int = 0

    @property
    def progress(self) -> float:
        """1 once it has ended. Until then it creeps toward a half, since a part cannot tell how far it is."""
        return 1.0 if self.ended else 0.5 * self.steps / (self.steps + 100)

    def update(self, keeper: Keeper, *, ended: bool) -> None:
        """Take the state of the part's keeper."""
        self.best, self.ended, self.stop = keeper.best, ended, keeper.stop
        refuted = keeper.bound < keeper.value - keeper.slack
        self.bound = np.inf if refuted else max(keeper.bound, keeper.value)
        self.always_feasible, self.infeasible_x, self.nodes = keeper.always_feasible, keeper.infeasible_x, keeper.nodes
        self.steps += 1


#: It yields wherever it can be paused, with the findings brought up to date.
Searches: TypeAlias = Generator[None, None, None]


def search_parts(
    keeper: Keeper, parts: Parts, others: Bounds, gap: Gap, plugins: list[Plugin], found: list[Found]
) -> Searches:
    """Search every part to its end. A hard one waits for the others, so that all soon have a point and a bound."""
    if (executor := keeper.run.options.executor) is not None:
        yield from _on_executor(
            keeper, [parts.problem(k, others) for k in range(parts.count)], gap, plugins, found, executor
        )
        return
    clock = keeper.run.clock
    turn, searches = min(_FIRST_TURN, 1.5 * clock.remaining / parts.count), dict[int, Searches]()
    with ExitStack() as stack:
        while not all(part.ended for part in found):
            for k in (k for k, part in enumerate(found) if not part.ended):
                if k not in searches:
                    searches[k] = search_one(keeper.run, parts.problem(k, others), gap, plugins, found[k])
                    stack.callback(searches[k].close)
                pause = clock.elapsed + turn
                for _ in searches[k]:
                    yield None
                    if (clock.elapsed > pause and found[k].best is not None) or clock.elapsed > pause + turn:
                        break
            turn *= 2


def search_one(run: Run, program: Program, gap: Gap, plugins: list[Plugin], found: Found) -> Searches:
    """Search one part, without a log of its own."""
    run = replace(run.aside(keep=1, executor=None), log=Log())
    keeper, ended = Keeper(program, run, gap, evaluator_for(program, run)), False
    keeper.derived = True
    try:
        with closing(schedule(keeper, [partial(_unhurried, plugin) for plugin in plugins])) as work:
            for _ in work:
                found.update(keeper, ended=False)
                yield None
        ended = True
    finally:
        found.update(keeper, ended=ended)
    yield None


def _unhurried(plugin: Plugin, keeper: Keeper) -> Plan | None:
    plan = plugin(keeper)
    return plan if plan is None or plan.seconds is not None else plan._replace(after=plan.after + _HEURISTICS_AFTER)


def _on_executor(
    keeper: Keeper, programs: list[Program], gap: Gap, plugins: list[Plugin], found: list[Found], executor: Executor
) -> Searches:
    clock, options = keeper.run.clock, replace(keeper.run.options, executor=None)
    with lease(clock) as terms:
        task = options, clock.mip_solver, gap, plugins, terms
        futures = {executor.submit(_search_remotely, program, *task): k for k, program in enumerate(programs)}
        try:
            while futures:
                for future in wait(futures, _PATIENCE, FIRST_COMPLETED).done:
                    found[futures.pop(future)], solves = future.result()
                    clock.lp_solves += solves
                yield None
        finally:
            for future in futures:
                future.cancel()


def _search_remotely(
    program: Program, options: Options, mip_solver: str | None, gap: Gap, plugins: list[Plugin], terms: Lease
) -> tuple[Found, int]:
    """A worker's task."""
    run, found = Run(options, terms.clock()), Found()
    run.clock.mip_solver = mip_solver
    with suppress(OutOfTime):
        run.clock.check()
        deque(search_one(run, program, gap, plugins, found), maxlen=0)
    return found, run.clock.lp_solves


def offer_together(keeper: Keeper, parts: Parts, points: list[Point | None]) -> None:
    """Offer the parts' verified points as one, if it meets the tying rows. The incumbent fills in for missing ones."""
    program, inner, base = keeper.program, keeper.program.inner, keeper.best
    if keeper.stop or (base is None and not all(points)):
        return
    x, y, duals = np.zeros(program.terms.n), np.zeros(len(inner.lower)), np.zeros(len(inner.row_lower))
    if base is not None:
        x, y, duals = base.x.copy(), base.y.copy(), base.duals.copy()
    for k, point in ((k, point) for k, point in enumerate(points) if point is not None):
        x[parts.of_term[1 : len(x) + 1] == k], y[parts.of_column == k], duals[parts.of_row == k] = (
            point.x,
            point.y,
            point.duals,
        )
    terms = program.terms.at(x)
    if parts.tying.any() and not keeper.evaluator.domain.contains(terms, VERIFIED):
        return
    if program.leader is None and inner.curvature is not None:
        keeper.offer(x, "the parts", polish=False)
        return
    value = (
        inner.offset @ terms.t + inner.cost @ terms.t @ y
        if program.leader is None
        else program.leader.objective @ terms.t
    )
    if value > keeper.value:
        keeper.accept(Step(Point(inner, x, State.OPTIMAL, terms, float(value), y, duals), note="the parts"))


def heed_verdicts(keeper: Keeper, found: list[Found]) -> None:
    """End the search where a part has no point at all, or has met a limit."""
    for stop in (part.stop for part in found if part.stop is not None):
        final = stop.status is Status.INFEASIBLE and keeper.best is None
        if final or stop.status in (Status.TIME_LIMIT, Status.INTERRUPTED, Status.FAILED):
            keeper.end(stop)
