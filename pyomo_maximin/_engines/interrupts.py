"""Ctrl-C during a solve. The program's own handler always runs, and one that ignores the signal is left alone."""

import signal
import threading
from collections.abc import Callable
from typing import Any, TypeVar

from pyomo_maximin._run.clock import Clock

_Result = TypeVar("_Result")


class Watch:
    """A context in which the clock learns of Ctrl-C, wherever the exception is caught.

    With ``holding``, what the handler raises is held until the context ends, for code that an engine calls back.
    """

    def __init__(self, clock: Clock, *, holding: bool = False) -> None:
        self._clock, self._holding = clock, holding
        self._handler: Any = None
        self.error: BaseException | None = None

    @staticmethod
    def is_plain(handler: Any) -> bool:
        """Whether a signal handler does no more than raise KeyboardInterrupt."""
        return Watch.is_plain(handler._handler) if isinstance(handler, Watch) else handler is signal.default_int_handler

    def __enter__(self) -> "Watch":
        handler = signal.getsignal(signal.SIGINT)
        wanted = callable(handler) if self._holding else handler is signal.default_int_handler
        if wanted and threading.current_thread() is threading.main_thread():
            self._handler = handler
            signal.signal(signal.SIGINT, self)
        return self

    def __call__(self, *arguments: Any) -> None:
        try:
            self._handler(*arguments)
        except BaseException as error:
            self._clock.note_interrupt()
            if not self._holding:
                raise
            self.error = error

    def call(self, work: Callable[[], _Result]) -> _Result | None:
        """Do work that Ctrl-C may cut short. Whatever it raises is held, and the result is then None."""
        holding = self._holding
        try:
            try:
                self._holding = False
                return work()
            finally:
                self._holding = holding
        except BaseException as error:
            self.error = error
            return None

    def __exit__(self, *_: object) -> None:
        present: object = signal.getsignal(signal.SIGINT)
        if present is self:
            signal.signal(signal.SIGINT, self._handler)
        if self.error is not None:
            raise self.error
