"""A call into an engine, on a thread of its own.

Python handles signals only on the main thread, between its own instructions. So while that thread merely waits,
Ctrl-C, the program's own handlers and the time limit all work, whatever the engine is doing. An engine that does not
heed a request to stop, as in the root LP of a MILP, is left to end by itself.
"""

import atexit
import ctypes
import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from queue import SimpleQueue
from time import perf_counter

from pyomo_maximin._run.clock import Clock, OutOfTime

THREAD_NAME = "maximin engine"
#: The seconds of an engine's turn, which is the longest single wait.
TURN = 0.2
#: The seconds to wait for an engine that was asked to stop: during a solve, and at the process's exit.
_TO_STOP, _AT_EXIT = 0.2, 0.5

_running: set["Job"] = set()
#: The inboxes of the lasting threads that have nothing to do.
_idle: list[SimpleQueue[Callable[[], None]]] = []


class Job:
    """Starts ``call`` at once. ``halt`` asks the engine to end, from another thread.

    A ``lasting`` thread is used again by later jobs, for an engine that can serve only so many threads in a process.
    ``hush`` is a context for each wait.
    """

    def __init__(
        self,
        clock: Clock,
        call: Callable[[], object],
        halt: Callable[[], object],
        *,
        lasting: bool = False,
        hush: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> None:
        self._clock, self._halt, self._hush = clock, halt, hush
        self._ended = threading.Event()
        #: Set while the engine uses no core, because it has paused or ended.
        self.resting = threading.Event()
        self.error: BaseException | None = None
        clock.cores.enlist(self)
        _running.add(self)
        if lasting:
            inbox = _lasting_thread()
            inbox.put(partial(self._run, call, partial(_idle.append, inbox)))
        else:
            threading.Thread(target=self._run, args=(call,), name=THREAD_NAME, daemon=True).start()

    def _run(self, call: Callable[[], object], then: Callable[[], None] = lambda: None) -> None:
        """The job's thread. ``then`` comes before the job counts as done."""
        confinement = self._clock.cores.confinement
        try:
            confinement.join()
            call()
        except BaseException as error:
            self.error = error
        confinement.leave()
        _running.discard(self)
        then()
        self._halt = lambda: None  # lets go of the engine
        self._ended.set()
        self.rest()

    @property
    def done(self) -> bool:
        """Whether the call has returned."""
        return self._ended.is_set()

    def wait(self, seconds: float) -> None:
        """Return when the call does, or after so many seconds."""
        self._wait_for(self._ended, seconds)

    def _wait_for(self, event: threading.Event, seconds: float) -> None:
        try:
            with self._clock.timing("lp"), self._hush():
                event.wait(seconds)
        except KeyboardInterrupt:
            self._clock.note_interrupt()
            raise

    def finish(self, look_in: Callable[[], None] = lambda: None) -> None:
        """Wait for the end. At the time limit, or on any exception, stop the engine and raise."""
        try:
            self.wait(min(TURN, self._clock.remaining))
            while not self.done:
                self._clock.check()
                look_in()
                self.wait(min(TURN, self._clock.remaining))
        except BaseException:
            self.stop()
            raise

    def await_pause(self) -> None:
        """Wait a moment for an engine that was asked to pause. Under a cap on threads, the cap holds if it does not."""
        self._wait_for(self.resting, min(TURN, self._clock.remaining))
        while not self.resting.is_set() and not self._clock.cores.keep_cap():
            if not self._clock.remaining:
                raise OutOfTime
            self._wait_for(self.resting, min(TURN, self._clock.remaining))

    def halt(self) -> None:
        """Ask the engine to end, without waiting."""
        self._halt()

    def stop(self, patience: float = _TO_STOP) -> None:
        """Ask the engine to end, and wait a moment for that."""
        self.halt()
        self.wait(patience)
        if not self.done:
            self._clock.cores.keep_cap()

    def rest(self) -> None:
        """On the job's thread: the engine is about to pause."""
        self.resting.set()
        self._clock.cores.relax()


def _lasting_thread() -> SimpleQueue[Callable[[], None]]:
    """The inbox of an idle thread that runs whatever is put there. One is started if none is idle."""
    with suppress(IndexError):
        return _idle.pop()
    inbox: SimpleQueue[Callable[[], None]] = SimpleQueue()

    def serve() -> None:
        while True:
            inbox.get()()

    threading.Thread(target=serve, name=THREAD_NAME, daemon=True).start()
    return inbox


@atexit.register
def _stop_all() -> None:
    """At the exit, stop every engine and wait a moment. None should return into an interpreter being torn down."""
    deadline = perf_counter() + _AT_EXIT
    jobs = _running.copy()
    for job in jobs:
        job.halt()
    for job in jobs:
        job._ended.wait(max(deadline - perf_counter(), 0.0))
    if _running:
        _park_stragglers()


def _park_stragglers() -> None:
    """Make a thread that returns from HiGHS during the exit sleep, as Python does itself from 3.14 on.

    An older Python unwinds such a thread, and the C++ runtime answers that by aborting the process.
    """
    with suppress(OSError, AttributeError):
        set_terminate = ctypes.CDLL("libstdc++.so.6")._ZSt13set_terminatePFvvE
        set_terminate(ctypes.CDLL(None).pause)


def _forget_threads() -> None:
    _running.clear()
    _idle.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)
