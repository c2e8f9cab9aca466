"""What travels with a search: its options, limits, log and history."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.history import Record, Step
from pyomo_maximin._run.log import Log
from pyomo_maximin._run.options import Options


@dataclass(frozen=True)
class Run:
    """One solve, or a part of it that has a history of its own."""

    options: Options = field(default_factory=Options)
    clock: Clock = field(default_factory=Clock)
    log: Log = field(default_factory=Log)
    #: Sees each record as it is made, and returns True to stop the search.
    watch: Callable[[Record], bool] | None = None
    history: list[Record] = field(default_factory=list)

    def record(self, step: Step) -> bool:
        """Add a step to the history. Returns whether the watcher asks to stop."""
        return self.append(Record.of(0, step, self.clock))

    def append(self, record: Record) -> bool:
        """Add a record that another run made, under the next number. Returns as `record` does."""
        self.history.append(record._replace(iteration=len(self.history)))
        return self.notify(self.history[-1])

    def notify(self, record: Record) -> bool:
        """Show a record to the watcher without keeping it."""
        return self.watch is not None and self.watch(record)

    def aside(self, watch: Callable[[Record], bool] | None = None, **changes: Any) -> "Run":
        """A run on the same clock, with an empty history and another watcher. ``changes`` are to its options."""
        return replace(self, options=replace(self.options, **changes), watch=watch, history=[])

    def within(self, iterations: int) -> "Run":
        """An `aside` whose local runs take at most so many iterations."""
        settings = self.options.settings
        return self.aside(settings=replace(settings, max_iter=min(settings.max_iter, iterations)))
