"""What a method is given, what it yields, and how a run can end."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pyomo_maximin._methods.domain import Domain
from pyomo_maximin._oracle.meter import Meter
from pyomo_maximin._oracle.oracle import Point
from pyomo_maximin._program.arrays import Array


class Status(Enum):
    """How a run ended. The values are the names of Pyomo's termination conditions."""

    OPTIMAL = "optimal"
    LOCAL = "locallyOptimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NO_POINT = "noSolution"
    STALLED = "minStepLength"
    ITERATION_LIMIT = "maxIterations"
    TIME_LIMIT = "maxTimeLimit"
    INTERRUPTED = "userInterrupt"
    FAILED = "solverFailure"


@dataclass(frozen=True)
class Settings:
    """The options that reach a method. `driver.METHODS` says which each one reads."""

    method: str = "trust_region"
    tol: float = 1e-8
    max_iter: int = 500
    step_rule: str | Callable[[Any], float] = "proportional"
    step_size: float = 0.1
    inertia_weights: tuple[float, ...] = (1.0, 0.5, 0.25)
    step_factor: float = 1.5
    #: None leaves room for twice as many planes as there are variables, from 50 to 500.
    bundle_size: int | None = None
    central: bool = False


class Step(NamedTuple):
    """One iteration."""

    #: The current point after it, which a rejected step leaves as it was.
    point: Point
    #: The length of the step that was tried.
    length: float = np.nan
    #: The quantity that the method compares with its tolerance.
    criterion: float = np.nan
    note: str = ""


class Stop(NamedTuple):
    """Why a method ended."""

    status: Status
    message: str


Steps: TypeAlias = Generator[Step, None, Stop]
#: A method starts from a solved point of X. The driver owns the limits, the history and the log.
Method: TypeAlias = Callable[[Domain, Point, Settings], Steps]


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

    @classmethod
    def of(cls, iteration: int, step: Step, meter: Meter) -> "Record":
        """The line for a step that has just been taken."""
        point = step.point
        return cls(
            iteration, point.x, point.value, step.length, step.criterion, meter.lp_solves, meter.elapsed, step.note
        )


@dataclass
class Outcome:
    """The end of a run or a search."""

    status: Status
    message: str
    #: The point to return, if there is one.
    point: Point | None = None
    #: A proved upper bound on Phi over X.
    bound: float = np.inf
    iterations: int = 0
    history: list[Record] = field(default_factory=list)
    #: An x in X at which the inner LP is infeasible, if one was met.
    infeasible_x: Array | None = None
    #: Further fields for ``results.solver``.
    details: dict[str, Any] = field(default_factory=dict)
