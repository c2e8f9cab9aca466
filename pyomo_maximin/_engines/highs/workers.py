"""HiGHS's worker threads, of which each thread that runs it has a set."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import highspy

from pyomo_maximin._run.clock import Clock

# HiGHS's worker threads do not survive a fork, and a child would wait for them for ever.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


@contextmanager
def own_workers(clock: Clock) -> Iterator[None]:
    """A context whose HiGHS runs obey the cap on threads, and whose workers end with it.

    HiGHS starts its workers at a thread's first run, and later runs share them. So under a cap, a trivial run with one
    thread comes first.
    """
    if clock.cores.threads is not None:
        highspy.Highs.resetGlobalScheduler(True)
        first = highspy.Highs()
        first.setOptionValue("output_flag", False)
        first.setOptionValue("threads", 1)
        first.addVar(0.0, 1.0)
        first.run()
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)
