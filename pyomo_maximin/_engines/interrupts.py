"""Ctrl-C while an engine is running."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

#: The name of a thread on which an engine waits for its turn.
PAUSED_THREAD = "maximin engine"


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Turn Ctrl-C into a flag. An exception inside a callback would lose the incumbent and the bound."""
    pressed = threading.Event()
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, lambda *_: pressed.set())
    try:
        yield pressed
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
