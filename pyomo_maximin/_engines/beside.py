"""Let a plugin do one long piece of work, such as a large LP, without holding up the others."""

from collections.abc import Callable, Generator
from typing import TypeVar

from pyomo_maximin._engines.highs.workers import own_workers
from pyomo_maximin._engines.job import TURN, Job
from pyomo_maximin._run.clock import Clock

_Result = TypeVar("_Result")


def beside(clock: Clock, work: Callable[[Clock], _Result]) -> Generator[None, None, _Result]:
    """Run ``work`` as a job, yield until it is done, and return its result. Work that is short yields nothing.

    It must use the clock that it is given, and nothing that another plugin may change or solve meanwhile: so neither
    the keeper nor its evaluator.
    """
    own = clock.spawn(clock.remaining)
    results: list[_Result] = []

    def call() -> None:
        with own_workers(own):
            results.append(work(own))

    job = Job(clock, call, halt=lambda: setattr(own, "time_limit", 0.0))
    try:
        job.wait(min(TURN, clock.remaining))
        while not job.done:
            clock.check()
            if not clock.cores.leave(job):
                job.wait(min(TURN, clock.remaining))
                if not clock.cores.take_spare(job):
                    job.await_pause()
            yield None
    finally:
        job.halt()
        clock.lp_solves += own.lp_solves
    if job.error is not None:
        raise job.error
    return results[0]
