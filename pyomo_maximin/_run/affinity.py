"""Hold a solve's threads to one core, where a cap on threads would otherwise be broken.

An engine cannot be paused inside an LP. To wait for it would starve the heuristics, so they share a core instead. That
lasts only until the engine rests, because another process may want the same core.
"""

import ctypes
import os
import threading
from contextlib import suppress


class Confinement:
    """The threads of one solve, and their cores. Make it on the thread that called `solve`. It needs Linux."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._threads = {threading.get_native_id()}
        #: The cores that the threads had, and those that they have now.
        self._own: set[int] = set()
        self._now: set[int] = set()

    def join(self) -> None:
        """Count in the present thread, which may have inherited the one core."""
        with self._lock:
            self._threads.add(threading.get_native_id())
            if self._now:
                os.sched_setaffinity(0, self._now)

    def leave(self) -> None:
        """Count out the present thread, and give it its cores back."""
        with self._lock:
            self._threads.discard(threading.get_native_id())
            if self._own:
                os.sched_setaffinity(0, self._own)

    def hold(self) -> bool:
        """Move every thread to the present thread's core. Returns whether the system can."""
        with self._lock:
            try:
                self._own = self._own or os.sched_getaffinity(0)
                core = {ctypes.CDLL(None).sched_getcpu()}
                os.sched_setaffinity(0, core)
            except (AttributeError, OSError, ValueError):
                self._own = set()
                return False
            self._move(core)
            return True

    def release(self) -> None:
        """Give every thread its cores back."""
        with self._lock:
            self._move(self._own)

    def _move(self, cores: set[int]) -> None:
        if cores != self._now:
            self._now = cores
            for thread in self._threads:
                with suppress(OSError):
                    os.sched_setaffinity(thread, cores)
