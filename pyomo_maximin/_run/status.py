"""How a run can end."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point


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


class Reason(Enum):
    """What lies behind a status, where later steps must tell the cases apart. Messages are for people alone."""

    EMPTY = "no x meets the outer bounds and constraints"
    NEVER_FEASIBLE = "the inner problem is infeasible at every x"
    NEVER_BOUNDED = "the inner problem is unbounded wherever it is feasible"


class Stop(NamedTuple):
    """Why a method ended."""

    status: Status
    message: str
    reason: Reason | None = None


TIME_LIMIT = Stop(Status.TIME_LIMIT, "The time limit was reached.")
INTERRUPTED = Stop(Status.INTERRUPTED, "The run was interrupted.")
CALLED_OFF = Stop(Status.INTERRUPTED, "The callback stopped the run.")
DIVERGED = Stop(Status.UNBOUNDED, "The iterates diverge while the objective keeps improving.")
SEEMS_UNBOUNDED = Stop(Status.UNBOUNDED, "The objective seems to improve without limit.")
ITERATION_LIMIT = Stop(Status.ITERATION_LIMIT, "The iteration limit was reached.")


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
    #: An x in X at which the inner LP is infeasible, if one was met.
    infeasible_x: Array | None = None
    #: Whether the search set out to prove its answer.
    exact: bool = False
    #: A proof's best distinct points, best first, and whether it showed that no x leaves the inner player no move.
    ranking: list[Point] = field(default_factory=list)
    always_feasible: bool = False
    #: For a plan, which is minimised: proved bounds on the best worst case, from below and from above.
    bounds: tuple[float, float] | None = None
    #: Further fields for ``results.solver``.
    details: dict[str, Any] = field(default_factory=dict)
    reason: Reason | None = None

    @classmethod
    def of(cls, stop: Stop, point: Point | None = None, bound: float = np.inf, **fields: Any) -> "Outcome":
        """The outcome of a run that ended so."""
        return cls(stop.status, stop.message, point, bound, reason=stop.reason, **fields)

    @property
    def stop(self) -> Stop:
        """Why it ended."""
        return Stop(self.status, self.message, self.reason)
