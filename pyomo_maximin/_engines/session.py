"""Set up the process for one solve, and leave it as it was found."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pyomo_maximin._engines import blas
from pyomo_maximin._engines.choice import adapter
from pyomo_maximin._engines.highs.workers import own_workers
from pyomo_maximin._engines.interrupts import Watch
from pyomo_maximin._run.cores import Cores
from pyomo_maximin._run.run import Run


@contextmanager
def session(run: Run) -> Iterator[None]:
    """Apply ``threads`` and ``mip_solver``, watch for Ctrl-C, and keep the log alive."""
    options, clock = run.options, run.clock
    clock.cores, clock.mip_solver = Cores(options.threads), options.mip_solver
    clock.cores.strict &= options.executor is None  # a worker that started meanwhile would inherit the one core
    with ExitStack() as stack:
        if options.mip_solver is not None:
            stack.enter_context(adapter(options.mip_solver).licensed())
        if options.threads is not None:
            stack.enter_context(blas.capped(clock.cores.for_arrays))
            stack.enter_context(own_workers(clock))
        stack.enter_context(Watch(clock))
        stack.enter_context(run.log.heartbeat(clock))
        stack.callback(clock.cores.close)
        yield
