"""Steps 5 and 6 of the thesis: the rules that choose a step along a direction, and the move."""

import math
from collections.abc import Callable
from numbers import Real

import numpy as np

from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._run.status import Status, Stop

#: A step of this size, relative to x, is lost in rounding.
_SMALLEST = 1e-13
#: The dichotomy's accuracy, relative to the step.
_ACCURACY = 1e-4
#: The most trials in a scan, or in the search for an interval.
_MOST_SCANNED, _MOST_DOUBLED = 1000, 40

JAM = Stop(
    Status.STALLED,
    "The step has shrunk to nothing although H lambda + p is not small: the method has jammed on a ridge or "
    "at the edge of the domain. The default method can follow both.",
)


class Line:
    """The ray from the current x, as a step rule sees it.

    Attributes
    ----------
    iteration : int
        The number of steps taken so far.
    x, direction : ndarray
        The current point, and the ray's unit vector.
    slope : float
        The norm of H lambda + p.
    previous : float
        The last step's length, or 0 before the first.
    step_size : float
        The option of that name.
    """

    def __init__(
        self,
        domain: Domain,
        point: Point,
        direction: Array,
        iteration: int,
        slope: float,
        previous: float,
        step_size: float,
    ) -> None:
        self._domain, self._point = domain, point
        self.x, self.direction = point.x.copy(), direction / np.linalg.norm(direction)
        self.iteration, self.slope, self.previous, self.step_size = iteration, slope, previous, step_size
        self._smallest = _SMALLEST * float(np.abs(self.direction) @ np.maximum(np.abs(self.x), 1e-6))

    def gain(self, step: float) -> float:
        """What the outer player gains by a step, at the cost of one LP. It is -inf outside the domain."""
        trial = self._visit(step)
        return -math.inf if trial is None else trial.value - self._point.value

    def _visit(self, step: float) -> Point | None:
        x = self._domain.project(self._point.x + step * self.direction, np.ones(len(self.x)))
        trial = None if x is None else self._domain.at(x)
        return trial if trial and trial.solved else None


def advance(line: Line, rule: str | Callable[[Line], float], factor: float = 1.0) -> tuple[Point, float, str] | None:
    """Take the rule's step, halved until the inner LP has an optimum: the point, the step and a note.

    None means that the method has jammed.
    """
    step = RULES[rule](line) if isinstance(rule, str) else rule(line)
    if isinstance(step, bool) or not (isinstance(step, Real) and 0 <= float(step) < math.inf):
        raise ValueError(f"The step_rule returned {step!r}. It must return the step's length, a finite number >= 0.")
    step, halvings = factor * float(step), 0
    while step > line._smallest:
        if trial := line._visit(step):
            moved = np.linalg.norm(trial.x - line._point.x) > line._smallest
            return (trial, step, f"halved {halvings} times" * bool(halvings)) if moved else None
        step, halvings = step / 2, halvings + 1
    return None


def _fixed(line: Line) -> float:
    """Section 2.4.3, method 1."""
    return line.step_size


def _dichotomy(line: Line) -> float:
    """Section 2.4.3, method 2. The thesis leaves the interval open: here it is doubled until Phi falls."""
    reach, gained = line.step_size, 0.0
    for _ in range(_MOST_DOUBLED):
        if not (further := line.gain(reach)) > gained:
            break
        reach, gained = 2 * reach, further
    return _maximise(line, reach)


def _proportional(line: Line) -> float:
    """Section 2.4.3, method 3."""
    return line.step_size * line.slope


def _scan(line: Line) -> float:
    """The appendix's stepSize: walk in equal steps while Phi rises, and take at least one."""
    count, gained = 0, 0.0
    while count < _MOST_SCANNED and (further := line.gain((count + 1) * line.step_size)) > gained:
        count, gained = count + 1, further
    return max(count, 1) * line.step_size


def _doubling(line: Line) -> float:
    """The appendix's stepSizeByDoubling: 1.5 times the last step, and from the eighth on the best within that."""
    step = 1.5 * line.previous if line.iteration else line.step_size
    return _maximise(line, step) if line.iteration > 6 else step


def _diminishing(line: Line) -> float:
    """Steps that tend to 0 and have no finite sum, as the subgradient method needs."""
    return line.step_size / math.sqrt(line.iteration + 1)


def _maximise(line: Line, high: float) -> float:
    """Dichotomy: compare two points beside the middle, and keep the better half."""
    low = 0.0
    while high - low > max(_ACCURACY * high, line._smallest):
        middle, offset = (low + high) / 2, (high - low) / 100
        if line.gain(middle - offset) >= line.gain(middle + offset):
            high = middle + offset
        else:
            low = middle - offset
    return (low + high) / 2


RULES: dict[str, Callable[[Line], float]] = {
    "proportional": _proportional,
    "fixed": _fixed,
    "dichotomy": _dichotomy,
    "scan": _scan,
    "doubling": _doubling,
    "diminishing": _diminishing,
}
