"""Who runs on which core.

Python code runs on the thread that called `solve`. An engine runs on a thread of its own, as a job. A job that holds a
spare core runs all the time. Any other runs only in its plugin's turns, while the calling thread waits for it.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

from pyomo_maximin._run.affinity import Confinement


class Running(Protocol):
    """What the schedule needs to know of a job."""

    #: Set while it uses no core.
    resting: threading.Event

    @property
    def done(self) -> bool:
        """Whether it has ended."""

    def wait(self, seconds: float) -> None:
        """Return when it ends, or after so many seconds."""

    def halt(self) -> None:
        """Ask it to end, without waiting."""


@dataclass
class Turn:
    """One step of a plugin."""

    #: The job on a spare core for which the plugin is waiting, if that is all that it has to do.
    awaits: Running | None = None
    #: Whether its job must pause when the step ends, though a core is spare.
    pauses: bool = False
    #: Whether its job asked for a spare core, and got none.
    denied: bool = False


class Cores:
    """The cores of one solve. ``threads`` is the user's cap."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads
        #: Under a cap, the threads of the linear algebra. The engines have the rest.
        self.for_arrays = max((threads or 1) // 2, 1)
        #: Whether a job that cannot be paused must share the calling thread's core. Under a higher cap that would
        #: cost more than the moment's excess does.
        self.strict = threads == 1
        self.confinement = Confinement()
        self._lock = threading.RLock()
        #: The jobs of this solve, and those of them that hold a spare core.
        self._jobs: list[Running] = []
        self._on_spare: list[Running] = []
        self._turns = threading.local()

    @property
    def spare(self) -> int:
        """How many jobs may run beside the calling thread."""
        others = available() - 1
        return others if self.threads is None else min(others, self.threads - self.for_arrays)

    def enlist(self, job: Running) -> None:
        """Remember a job, so that it does not outlive the solve."""
        with self._lock:
            self._jobs = [*(other for other in self._jobs if not other.done), job]

    def close(self) -> None:
        """At the end of a solve, ask every job to end, and give the threads their cores back."""
        self.strict = False
        for job in self._jobs:
            job.halt()
        self.confinement.release()

    def keep_cap(self) -> bool:
        """Enforce the cap while a job runs outside its turn. Returns whether the calling thread may go on.

        With ``threads=1`` it may only if every thread can be held to one core.
        """
        with self._lock:
            return not (self.strict and self._crowded()) or self.confinement.hold()

    def relax(self) -> None:
        """Give the threads their cores back, if every job has come to rest."""
        with self._lock:
            if not self._crowded():
                self.confinement.release()

    def _crowded(self) -> bool:
        return not all(job.resting.is_set() for job in self._jobs)

    def take_spare(self, job: Running) -> bool:
        """Give the job a spare core until it ends, if there is one. Returns whether it has one."""
        self._on_spare = [other for other in self._on_spare if not other.done]
        if self.current is not None and self.current.pauses:
            self._on_spare = [other for other in self._on_spare if other is not job]
        elif job not in self._on_spare and len(self._on_spare) < self.spare:
            self._on_spare.append(job)
        if self.current is not None:
            self.current.denied = job not in self._on_spare
        return job in self._on_spare

    @property
    def vacant(self) -> bool:
        """Whether a job that asked now would get a spare core."""
        pauses = self.current is not None and self.current.pauses
        return not pauses and sum(not job.done for job in self._on_spare) < self.spare

    @property
    def current(self) -> Turn | None:
        """The innermost step of a plugin that is under way."""
        return getattr(self._turns, "current", None)

    @contextmanager
    def turn(self, *, pauses: bool = False) -> Iterator[Turn]:
        """A context for one step of a plugin, in which it may `leave` its job running."""
        enclosing = self.current
        self._turns.current = Turn(pauses=pauses or (enclosing is not None and enclosing.pauses))
        try:
            yield self._turns.current
        finally:
            self._turns.current = enclosing

    def leave(self, job: Running) -> bool:
        """Leave the job running on a spare core, for the schedule to come back to. Returns whether that can be done."""
        turn = self.current
        if turn is None or turn.awaits is not None or not self.take_spare(job):
            return False
        turn.awaits = job
        return True


def available() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
