"""The log that ``tee=True`` prints."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.history import Record
from pyomo_maximin._run.status import Outcome

#: The name of the thread that speaks up once the log has been silent for so many seconds.
HEARTBEAT, _LONGEST_SILENCE = "maximin log", 4.0
#: The lines of a table between two headings.
_PAGE = 25
#: The least seconds between two lines of progress, and between two notes that a way to prove is resumed.
_BETWEEN_PROGRESS, _BETWEEN_TURNS = 1.0, 5.0


def describe_x(program: Program, x: Array, most: int = 8) -> str:
    """The first few variables with their values."""
    named = [(name, value) for name, value in zip(program.outer.names, x, strict=False) if name]
    shown = ", ".join(f"{name} = {value:.8g}" for name, value in named[:most])
    return shown + (f", ... ({len(named)} variables)" if named[most:] else "")


def relative_gap(value: float, bound: float) -> float:
    """The distance from a value to a bound, over the value's size or 1, whichever is larger."""
    return abs(bound - value) / max(abs(value), 1.0) if math.isfinite(value) else math.inf


def _class_of(program: Program) -> str:
    if program.leader is not None:
        return "bilevel"
    if program.outer.first_stage is not None:
        return "min-max-min" if program.sign > 0 else "max-min-max"
    return "max-min" if program.sign > 0 else "min-max"


class Log:
    """Prints nothing unless it is enabled: by ``tee``, or by a file to write to."""

    def __init__(self, tee: bool = False, path: str | None = None) -> None:
        self.enabled = tee or path is not None
        self._tee, self._path = tee, path
        self._lock = threading.RLock()
        #: When anything was last printed.
        self._spoke_at = perf_counter()
        #: The solve's seconds at the last line of progress, and at the last note of a turn.
        self._last_progress = self._last_turn = 0.0
        #: Whether the table in print is a proof's.
        self._in_tree = False
        #: The nodes, the value and the bound as they last stood.
        self._standing: tuple[int, float, float] | None = None
        if path is not None:
            Path(path).write_text("", encoding="utf-8")

    def say(self, text: str) -> None:
        """Print a line."""
        with self._lock:
            self._spoke_at = perf_counter()
            if self._tee:
                print(text, flush=True)
            if self._path is not None:
                with open(self._path, "a", encoding="utf-8") as file:
                    print(text, file=file)

    @contextmanager
    def heartbeat(self, clock: Clock) -> Iterator[None]:
        """A context in which a line appears at least every five seconds, whatever is running."""
        if not self.enabled:
            yield
            return
        over = threading.Event()

        def beat() -> None:
            while not over.wait(max(self._spoke_at + _LONGEST_SILENCE - perf_counter(), 0.0)):
                with self._lock:
                    if perf_counter() < self._spoke_at + _LONGEST_SILENCE:
                        continue
                    if self._standing is None or not self._in_tree:
                        self.say(f"Still working, after {clock.elapsed:.0f} s and {clock.lp_solves} LP solves")
                    else:
                        self.progress(*self._standing, clock.elapsed, "still working", final=True)

        thread = threading.Thread(target=beat, name=HEARTBEAT, daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join()

    def opening(self, program: Program, version: str, method: str, search: str) -> None:
        """Describe the problem as it was read."""
        if not self.enabled:
            return
        outer, inner = program.outer, program.inner
        places = {
            "costs": inner.costs_vary,
            "matrix": len(inner.varying),
            "right-hand sides": inner.shift.nnz,
        }
        entered = ", ".join(place for place, varies in places.items() if varies) or "no datum of the inner LP"
        whole = "" if inner.integer is None else f" ({inner.integer.sum()} integer)"
        self.say(f"pyomo-maximin {version}: {_class_of(program)} problem")
        if outer.first_stage is not None:
            self.say(f"Plan:  {outer.first_stage.sum()} of the outer variables")
        if program.leader is not None:
            used = program.leader.dependent(program.terms.n).sum()
            self.say(f"The leader uses {used} y and multipliers, which count as outer below")
        named = sum(map(bool, outer.names))
        self.say(f"Outer: {named} variables ({outer.integer.sum()} integer), {len(outer.row_names)} rows")
        self.say(
            f"Inner: {len(inner.lower)} variables{whole}, {len(inner.row_lower)} rows, {len(inner.entry_row)} nonzeros"
        )
        self.say(f"x enters: {entered} ({program.terms.size - program.terms.n - 1} nonlinear terms)")
        self.say(f"Method: {method}; search: {search}")

    def iteration(self, record: Record, sign: float) -> None:
        """Print a record, as a line of a two-stage search's table, a proof's or a local run's."""
        if not self.enabled:
            return
        value = sign * record.value + 0.0
        if record.bound is not None:
            self._round(record, value, sign * record.bound + 0.0)
            return
        self._in_tree &= record.note != "start"
        if self._in_tree:
            self.say(f"{'point':>9} {value:17.9e} {'':27} {record.seconds:8.2f}  {record.note or 'polished'}")
        else:
            self._local_step(record, value)

    def _round(self, record: Record, value: float, bound: float) -> None:
        if record.iteration % _PAGE == 0:
            self.say(f"\n{'round':>5} {'worst case found':>17} {'bound':>17} {'LPs':>7} {'seconds':>8}  scenarios from")
        line = f"{record.iteration:5} {value:17.9e} {bound:17.9e}"
        self.say(f"{line} {record.lp_solves:7} {record.seconds:8.2f}  {record.note}")

    def _local_step(self, record: Record, value: float) -> None:
        if record.iteration % _PAGE == 0:
            self.say(f"\n{'iter':>5} {'value':>17} {'step':>9} {'criterion':>10} {'LPs':>6} {'seconds':>8}  note")
        step, criterion = ("-" if math.isnan(v) else f"{v:.2e}" for v in (record.length, record.criterion))
        line = f"{record.iteration:5} {value:17.9e} {step:>9} {criterion:>10}"
        self.say(f"{line} {record.lp_solves:6} {record.seconds:8.2f}  {record.note}".rstrip())

    def turn(self, description: str, seconds: float, *, first: bool) -> None:
        """Say which way to prove has the turn. A return to one is shown at most every five seconds."""
        if first:
            self._in_tree = True
            self.say(f"\nProving by {description}\n{'nodes':>9} {'value':>17} {'bound':>17} {'gap':>9} {'seconds':>8}")
        elif seconds >= self._last_turn + _BETWEEN_TURNS:
            self._last_turn = seconds
            self.say(f"Proving by {description}")

    def dropped(self, description: str, reason: str) -> None:
        """Say why a way to prove has given up. The description's part after a colon says why it had applied."""
        self.say(f"Dropped {description.partition(':')[0]}: {reason.rstrip('.')}.")

    def progress(
        self, nodes: int, value: float, bound: float, seconds: float, remark: str = "", *, final: bool = False
    ) -> None:
        """Print a line of the proof's table, at most once a second. The value and the bound have the user's sign."""
        self._standing = nodes, value, bound
        if final or seconds >= self._last_progress + _BETWEEN_PROGRESS:
            self._last_progress = seconds
            line = f"{nodes:9} {value:17.9e} {bound:17.9e} {relative_gap(value, bound):9.2e} {seconds:8.2f}"
            self.say(f"{line}  {remark}".rstrip())

    def closing(self, outcome: Outcome, sign: float, clock: Clock, message: str) -> None:
        """Give the result, ending with what was and was not proved."""
        self.say(f"\nStatus: {outcome.status.value}")
        if outcome.point is not None and outcome.point.solved:
            self.say(f"Value:  {sign * outcome.point.value + 0.0:.12g}")
        if math.isfinite(bound := outcome.bound if outcome.bounds is None else outcome.bounds[0]):
            self.say(f"Bound:  {sign * bound + 0.0:.12g}")
        self.say(f"Effort: {outcome.iterations} iterations, {clock.lp_solves} LP solves, {clock.elapsed:.2f} s")
        self.say(message)
