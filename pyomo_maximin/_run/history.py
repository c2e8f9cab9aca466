"""The iterations of a run."""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._run.clock import Clock


class Step(NamedTuple):
    """One iteration."""

    #: The current point after it, which a rejected step leaves as it was.
    point: Point
    #: The length of the step that was tried.
    length: float = np.nan
    #: The quantity that the method compares with its tolerance.
    criterion: float = np.nan
    note: str = ""


class Record(NamedTuple):
    """One line of the history. ``value`` is Phi, which is maximised."""

    iteration: int
    x: Array
    value: float
    length: float
    criterion: float
    lp_solves: int
    seconds: float
    note: str
    #: In a round of a two-stage search, the master problem's bound.
    bound: float | None = None

    @classmethod
    def of(cls, iteration: int, step: Step, clock: Clock) -> "Record":
        """The line for a step that has just been taken."""
        return cls(
            iteration=iteration,
            x=step.point.x,
            value=step.point.value,
            length=step.length,
            criterion=step.criterion,
            lp_solves=clock.lp_solves,
            seconds=clock.elapsed,
            note=step.note,
        )
