"""What the branch-and-bound adapters share: a search that runs as a job, to its end or in turns."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from math import inf

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.job import TURN, Job
from pyomo_maximin._engines.report import Report, Request
from pyomo_maximin._run.clock import Clock, OutOfTime
from pyomo_maximin._run.status import Status


class Search(ABC):
    """One engine's branch and bound on a form. ``tolerance`` is for rows and integrality."""

    #: The engine's name in the log.
    name: str
    #: Why its bounds and verdicts prove nothing, if they do not.
    doubt: str | None = None
    _job: Job | None = None

    def __init__(self, form: Formulation, tolerance: float, clock: Clock) -> None:
        clock.check()
        self.form, self.tolerance, self._clock = form, tolerance, clock
        #: The seconds for which the calling thread has waited in turns.
        self._waited = 0.0

    @staticmethod
    def licensed() -> AbstractContextManager[None]:
        """A context that holds the engine's licence, if it needs one."""
        return nullcontext()

    def grow(self, request: Request) -> Report:
        """Go on until the gap closes or a limit is reached. Only points that are new are reported.

        With ``request.nodes`` this is one turn, which reports ITERATION_LIMIT unless it is the last. The engine may
        then still be running, on a spare core.
        """
        if self._job is None:
            self._clock.check()
            self._job = self._start(request)
        job = self._job
        status = None  # set where the time limit or Ctrl-C overrides the engine's own
        try:
            self._resume()
            if request.nodes is None:
                job.finish(self._look_in)
            else:
                self._take_turn(job)
        except (OutOfTime, KeyboardInterrupt) as error:
            status = Status.TIME_LIMIT if isinstance(error, OutOfTime) else Status.INTERRUPTED
            if request.nodes is not None:
                job.stop()
        if not job.done:
            return replace(self._so_far(), status=status or Status.ITERATION_LIMIT)
        self._job = None
        report = self._collect(job)
        return report if status is None else replace(report, status=status)

    def _take_turn(self, job: Job) -> None:
        """Wait for the engine for one turn, and then pause it, unless it has a spare core.

        On a spare core only the first turn is waited for. A small problem ends within it, and takes the same path.
        """
        clock = self._clock
        if not job.done and not (self._waited >= TURN and clock.cores.leave(job)):
            start = clock.elapsed
            job.wait(min(TURN, clock.remaining))
            self._waited += clock.elapsed - start
        if job.done:
            return
        clock.check()
        if clock.cores.take_spare(job):
            self._look_in()
        else:
            self._pause()
            job.await_pause()

    def trusted(self, report: Report) -> Report:
        """The report, without the bound and the claim of infeasibility if they are in `doubt`."""
        if self.doubt is None:
            return report
        return replace(report, bound=inf, status=Status.FAILED if report.status is Status.INFEASIBLE else report.status)

    @property
    def running(self) -> bool:
        """Whether the last turn left the engine in the middle of a run."""
        return self._job is not None

    def close(self) -> None:
        """Give up. Nothing more is wanted of the engine, so it is hardly waited for."""
        job, self._job = self._job, None
        if job is not None and not job.done:
            job.stop(TURN / 10)

    def __del__(self) -> None:
        if self._job is not None:
            with suppress(Exception):
                self._job.halt()

    @abstractmethod
    def _start(self, request: Request) -> Job:
        """Start the engine, or start it again."""

    @abstractmethod
    def _pause(self) -> None:
        """Ask the running engine to rest soon, or to return so that it can be started again."""

    def _resume(self) -> None:  # noqa: B027
        """Wake an engine that rests."""

    def _look_in(self) -> None:  # noqa: B027
        """Ask the running engine for its progress, without waiting."""

    @abstractmethod
    def _so_far(self) -> Report:
        """What is known while the engine is running."""

    @abstractmethod
    def _collect(self, job: Job) -> Report:
        """What the engine has to say once it has returned."""
