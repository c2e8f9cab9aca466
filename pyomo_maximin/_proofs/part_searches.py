"""Search the parts of a problem by the whole table, in turn or on an executor, and put their points together."""

from collections import deque
from collections.abc import Callable, Generator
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
#: A part that has not ended after so many steps counts as a quarter done.
_TYPICAL_STEPS = 100
#: Under a time limit, the parts' first turns add up to at most this many times what is left, since most end early.
_OVERBOOKING = 1.5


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
    #: How often its search has paused.
    steps: int = 0

    @property
    def progress(self) -> float:
        """1 once it has ended. Until then it creeps toward a half, since a part cannot tell how far it is."""
        return 1.0 if self.ended else 0.5 * self.steps / (self.steps + _TYPICAL_STEPS)

    def update(self, keeper: Keeper, *, ended: bool) -> None:
        """Take the state of the part's keeper."""
        refuted = keeper.bound < keeper.value - keeper.slack
        self.bound = np.inf if refuted else max(keeper.bound, keeper.value)
        self.best = keeper.best
        self.ended, self.stop = ended, keeper.stop
        self.always_feasible, self.infeasible_x = keeper.always_feasible, keeper.infeasible_x
        self.nodes = keeper.nodes
        self.steps += 1


#: A search yields wherever it can be paused, with each `Found` brought up to date.
Searches: TypeAlias = Generator[None, None, None]


def search_parts(
    keeper: Keeper, parts: Parts, others: Bounds, gap: Gap, plugins: list[Plugin], found: list[Found]
) -> Searches:
    """Search every part to its end, and keep ``found`` up to date. ``others`` are the ranges of the terms."""
    problem = partial(parts.problem, others=others)
    if (executor := keeper.run.options.executor) is None:
        return _in_turn(keeper.run, problem, gap, plugins, found)
    return _on_executor(keeper.run, [problem(k) for k in range(parts.count)], gap, plugins, found, executor)


def _in_turn(
    run: Run, problem: Callable[[int], Program], gap: Gap, plugins: list[Plugin], found: list[Found]
) -> Searches:
    """Search the parts in rounds of ever longer turns, so that all soon have a point and a bound.

    A part that has no point yet gets a turn that is twice as long.
    """
    clock, searches = run.clock, dict[int, Searches]()
    turn = min(_FIRST_TURN, _OVERBOOKING * clock.remaining / len(found))
    with ExitStack() as stack:
        while open_parts := [k for k, part in enumerate(found) if not part.ended]:
            for k in open_parts:
                if k not in searches:
                    searches[k] = stack.enter_context(closing(search_one(run, problem(k), gap, plugins, found[k])))
                start = clock.elapsed
                for _ in searches[k]:
                    yield None
                    if clock.elapsed > start + (2 * turn if found[k].best is None else turn):
                        break
            turn *= 2


def search_one(run: Run, program: Program, gap: Gap, plugins: list[Plugin], found: Found) -> Searches:
    """Search one part, without a log of its own."""
    run = replace(run.aside(keep=1, executor=None), log=Log())
    keeper = Keeper(program, run, gap, evaluator_for(program, run))
    keeper.derived = True
    ended = False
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
    """The plugin's plan, with a later start if it is a heuristic."""
    plan = plugin(keeper)
    return plan if plan is None or plan.seconds is not None else plan._replace(after=plan.after + _HEURISTICS_AFTER)


def _on_executor(
    run: Run, programs: list[Program], gap: Gap, plugins: list[Plugin], found: list[Found], executor: Executor
) -> Searches:
    """Search each part as one task of the executor. Nothing is known of a part until its task ends."""
    clock, options = run.clock, replace(run.options, executor=None)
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
    """A worker's task: search one part, and return what it has found and its number of LP solves."""
    run, found = Run(options, terms.clock()), Found()
    run.clock.mip_solver = mip_solver
    with suppress(OutOfTime):
        run.clock.check()
        deque(search_one(run, program, gap, plugins, found), maxlen=0)
    return found, run.clock.lp_solves


def offer_together(keeper: Keeper, parts: Parts, points: list[Point | None]) -> None:
    """Offer the parts' verified points as one, if it meets the tying rows. The incumbent fills in for missing ones.

    Each part's y is optimal for its share of the inner problem, so the whole needs no solve.
    """
    program, inner = keeper.program, keeper.program.inner
    if keeper.stop or (keeper.best is None and not all(points)):
        return
    x, y, duals = _assembled(parts, points, keeper.best)
    terms = program.terms.at(x)
    if parts.tying.any() and not keeper.evaluator.domain.contains(terms, VERIFIED):
        return
    if program.leader is not None:
        value = program.leader.objective @ terms.t
    elif inner.curvature is None:
        value = inner.offset @ terms.t + inner.cost @ terms.t @ y
    else:
        keeper.offer(x, "the parts", polish=False)
        return
    if value > keeper.value:
        point = Point(inner, x, State.OPTIMAL, terms, value=float(value), y=y, duals=duals)
        keeper.accept(Step(point, note="the parts"))


def _assembled(parts: Parts, points: list[Point | None], base: Point | None) -> tuple[Array, Array, Array]:
    """The x, y and multipliers of the whole problem: each part's own, or else those of the ``base``."""
    of_x = parts.of_term[1 : parts.program.terms.n + 1]
    if base is None:
        x, y, duals = np.zeros(len(of_x)), np.zeros(len(parts.of_column)), np.zeros(len(parts.of_row))
    else:
        x, y, duals = base.x.copy(), base.y.copy(), base.duals.copy()
    for k, point in enumerate(points):
        if point is not None:
            x[of_x == k] = point.x
            y[parts.of_column == k] = point.y
            duals[parts.of_row == k] = point.duals
    return x, y, duals


def heed_verdicts(keeper: Keeper, found: list[Found]) -> None:
    """End the search where a part has no point at all, has met a limit, or has failed."""
    for stop in (part.stop for part in found if part.stop is not None):
        infeasible = stop.status is Status.INFEASIBLE and keeper.best is None
        if infeasible or stop.status in (Status.TIME_LIMIT, Status.INTERRUPTED, Status.FAILED):
            keeper.end(stop)
