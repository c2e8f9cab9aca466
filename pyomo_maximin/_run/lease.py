"""Tell an executor's workers when to stop.

`Future.cancel` reaches neither a running task nor one that a process pool has queued. So a search keeps a temporary
file for as long as it wants its tasks, and the workers that can see that file watch it. One on another machine
stops only at the deadline.
"""

import os
import platform
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from pyomo_maximin._run.clock import Clock, OutOfTime

#: The seconds between two looks at the file.
_POLL = 0.05


@dataclass(frozen=True)
class Lease:
    """What a task needs to know when to stop. It can be pickled."""

    #: A time of day, because a task may wait in a queue.
    deadline: float
    mip_solver: str | None = None
    path: str | None = None
    #: Tells the file's folder from one of the same name on another machine, or in a container.
    folder: tuple[str, int, int] | None = None

    def clock(self) -> Clock:
        """In a worker, a clock that runs out at the deadline, or once the search has ended."""
        seconds = max(self.deadline - time.time(), 0.0)
        visible = self.path is not None and _folder_of(self.path) == self.folder
        clock = _WatchingClock(seconds, self.path) if visible and self.path else Clock(seconds)
        clock.mip_solver = self.mip_solver
        return clock


@contextmanager
def lease(clock: Clock) -> Iterator[Lease]:
    """A lease that ends with this context, or at the clock's limit."""
    path = None
    with suppress(OSError):  # without a folder to write in, the deadline still holds
        handle, path = tempfile.mkstemp(prefix="maximin-")
        os.close(handle)
    try:
        folder = None if path is None else _folder_of(path)
        yield Lease(deadline=time.time() + clock.remaining, mip_solver=clock.mip_solver, path=path, folder=folder)
    finally:
        if path is not None:
            with suppress(OSError):
                os.remove(path)


class _WatchingClock(Clock):
    """A clock that also runs out once a file is gone."""

    def __init__(self, time_limit: float, path: str) -> None:
        super().__init__(time_limit)
        self._path = path
        self._next_look = 0.0

    def check(self) -> None:
        if self.elapsed >= self._next_look:
            self._next_look = self.elapsed + _POLL
            if not os.path.exists(self._path):
                self.time_limit = 0.0
                raise OutOfTime
        super().check()


def _folder_of(path: str) -> tuple[str, int, int] | None:
    try:
        folder = os.stat(os.path.dirname(path))
    except OSError:
        return None
    return platform.node(), folder.st_dev, folder.st_ino
