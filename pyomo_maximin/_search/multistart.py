"""Independent local runs from many starts, in this process or on an Executor."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, Future, TimeoutError
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pyomo_maximin._local.geometry.starts import Start, place, spread
from pyomo_maximin._local.neighbourhood import ascend
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._run.history import Record, Step
from pyomo_maximin._run.lease import Lease, lease
from pyomo_maximin._run.options import Options, Settings
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import INTERRUPTED, TIME_LIMIT, Outcome, Status, Stop

#: Seconds past the time limit for which a worker's answer is awaited.
_GRACE = 0.5
#: Two runs have met when they end this close, in units of x.
_SAME_X = 1e-3
#: A run that did not converge outranks one that did only if its value is higher by this share.
_SAME_VALUE = 1e-6


class _Result(NamedTuple):
    outcome: Outcome
    lp_solves: int = 0
    history: Sequence[Record] = ()


#: One local run from an x, and the same as a task that takes a start and a clock, or a worker's lease.
Climb: TypeAlias = Callable[[Program, Run, Array], Outcome]
_Task: TypeAlias = Callable[[Start, Clock | Lease], _Result]


def run_from(climb: Climb, program: Program, settings: Settings, start: Start, limit: Clock | Lease) -> _Result:
    """One start, here or in a worker."""
    clock = limit.clock() if isinstance(limit, Lease) else limit
    try:
        x = place(program, start, clock)
    except OutOfTime:
        return _Result(Outcome.of(TIME_LIMIT), clock.lp_solves)
    run = Run(Options(settings), clock)
    return _Result(climb(program, run, x), clock.lp_solves, run.history)


def multistart(program: Program, run: Run, climb: Climb = ascend) -> Outcome:
    """The best of the runs, with the distinct local optima that they reached."""
    options, clock = run.options, run.clock
    starts = spread(program, options.starts, options.seed, clock)
    task, executor = partial(run_from, climb, program, options.settings), options.executor
    runs = _in_turn(task, starts, clock) if executor is None else _on_executor(task, starts, clock, executor)
    outcomes: list[Outcome] = []
    histories: dict[int, Sequence[Record]] = {}  # by the id of the run's point
    stop = None
    try:
        with closing(runs):
            for number, (outcome, lp_solves, history) in enumerate(runs):
                outcomes.append(outcome)
                histories[id(outcome.point)] = history
                clock.lp_solves += lp_solves
                note = f"start {number + 1}: {outcome.status.value}"
                if (point := outcome.point) is None:
                    run.log.say(f"{note}. {outcome.message}")
                elif run.notify(Record.of(number, Step(point, note=note), clock)):
                    stop = Stop(Status.INTERRUPTED, "The callback stopped the search.")
                    break
                if outcome.status is Status.INTERRUPTED:
                    raise KeyboardInterrupt
                if point is None and outcome.status in (Status.INFEASIBLE, Status.UNBOUNDED):
                    return outcome  # a proof, which no other start can change
    except KeyboardInterrupt:
        stop = INTERRUPTED
    if stop is None and (len(outcomes) < len(starts) or any(o.status is Status.TIME_LIMIT for o in outcomes)):
        stop = TIME_LIMIT
    best = _merge(program, outcomes, len(starts), stop)
    run.history.extend(histories.get(id(best.point), ()))
    return best


def _in_turn(task: _Task, starts: list[Start], clock: Clock) -> Generator[_Result, None, None]:
    for start in starts:
        if not clock.remaining:
            return
        try:
            yield task(start, clock.spawn(clock.remaining))
        except Exception as error:
            yield _lost(error)


def _on_executor(task: _Task, starts: list[Start], clock: Clock, executor: Executor) -> Generator[_Result, None, None]:
    """The runs' results in the order of their starts, so that the answer does not depend on which worker is faster."""
    futures: list[Future[_Result]] = []
    with ExitStack() as stack:
        stack.callback(lambda: [future.cancel() for future in futures])
        limit = stack.enter_context(lease(clock))
        for start in starts:
            if clock.remaining:
                futures.append(_submit(executor, task, start, limit))
        for future in futures:
            patience = None if np.isinf(clock.time_limit) else max(clock.time_limit + _GRACE - clock.elapsed, 0.0)
            try:
                yield future.result(patience)
            except Exception as error:
                late = isinstance(error, TimeoutError) and not clock.remaining
                yield _Result(Outcome.of(TIME_LIMIT)) if late else _lost(error)


def _submit(executor: Executor, *task: Any) -> Future[_Result]:
    """Submit one start. If the executor refuses it, that start has failed, and no other."""
    try:
        return executor.submit(*task)
    except Exception as error:
        refused: Future[_Result] = Future()
        refused.set_exception(error)
        return refused


def _lost(error: Exception) -> _Result:
    """The result of a start that raised an error."""
    return _Result(Outcome(Status.FAILED, f"{type(error).__name__}: {error}"))


def _merge(program: Program, outcomes: list[Outcome], count: int, stop: Stop | None) -> Outcome:
    """One outcome for the runs from ``count`` starts. ``stop`` is why they were cut short, if they were."""
    reached = sorted(((o.point, o) for o in outcomes if o.point is not None), key=lambda pair: -pair[0].value)
    converged = [(point, o) for point, o in reached if o.status is Status.LOCAL]
    failed = [o.message for o in outcomes if o.status is Status.FAILED]
    optima = _distinct(program, [point for point, _ in converged])
    summary = f"{len(converged)} of {count} starts converged, to {len(optima)} distinct local optima."
    if failed:
        summary += f" {len(failed)} failed, the first with: {failed[0]}"

    if not reached:
        best = outcomes[0] if outcomes else Outcome.of(TIME_LIMIT)
        if any(o.status is Status.NO_POINT for o in outcomes):
            best = Outcome(Status.NO_POINT, "No start led to an allowed x. search='global' can tell if there is one.")
    elif converged and reached[0][0].value - converged[0][0].value <= _SAME_VALUE * _size(converged[0][0]):
        best = converged[0][1]
    else:
        best = reached[0][1]
    status, message, _ = stop or best.stop
    return Outcome(
        status,
        f"{summary} {message}",
        best.point,
        iterations=sum(o.iterations for o in outcomes),
        infeasible_x=next((o.infeasible_x for o in outcomes if o.infeasible_x is not None), None),
        details={"local_optima": optima, "failed_starts": len(failed)},
    )


def _size(point: Point) -> float:
    """The size against which values are compared: the value's own, or near 0 that of the costs, up to 1."""
    return max(abs(point.value), min(float(np.abs(point.cost).max(initial=0.0)), 1.0))


def _distinct(program: Program, points: list[Point]) -> list[dict[str, Any]]:
    """The points, best first, with those that met counted together."""
    outer = program.outer
    groups: list[list[Point]] = []
    for point in points:
        reach = np.where(outer.integer, 0.5, _SAME_X * outer.unit)
        near = next((group for group in groups if (np.abs(group[0].x - point.x) <= reach).all()), None)
        if near is None:
            groups.append([point])
        else:
            near.append(point)
    return [
        {"value": program.sign * group[0].value + 0.0, "x": program.outer.by_name(group[0].x), "starts": len(group)}
        for group in groups
    ]
