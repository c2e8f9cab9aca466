"""What a branch-and-bound engine is asked, and what it answers. Values are on Phi's scale."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from pyomo_maximin._engines.formulation import Formulation, typical
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._run.status import Status


@dataclass(frozen=True)
class Gap:
    """When a value is close enough to a bound."""

    relative: float
    absolute: float

    def at(self, value: float) -> float:
        """The distance that is allowed between this value and a bound."""
        return max(self.relative * abs(value), self.absolute) if np.isfinite(value) else 0.0


@dataclass(frozen=True)
class Request:
    """One run of an engine."""

    gap: Gap
    #: A value that some x is known to reach.
    incumbent: float = -np.inf
    #: None asks for a run to the end. A number asks for one turn, which on SCIP has at most so many nodes.
    nodes: int | None = None
    #: The x that reaches the incumbent, for an engine that can start from it.
    start: Array | None = None
    #: Whether HiGHS may spend time on sub-MIPs and restarts, which is wasted where good points come from elsewhere.
    heuristics: bool = True
    #: Whether a large LP hangs on a few integers, so that plain branching beats heuristics and strong branching.
    few_integers: bool = False
    #: How often HiGHS tries an integer by strong branching before it trusts its pseudocost. None leaves its own.
    strong_branches: int | None = None
    #: Whether an LP is solved by the interior-point method, with no crossover. Only HiGHS heeds it.
    interior: bool = False
    #: SCIP and Gurobi stop at the first solution of this value, and call it OPTIMAL.
    enough: float = np.inf


@dataclass(frozen=True)
class Report:
    """An engine's claims, none of them checked yet."""

    status: Status
    bound: float = np.inf
    #: Its solutions' x, best first.
    points: list[Array] = field(default_factory=list)
    nodes: int = 0
    #: The same solutions, with every column.
    solutions: list[Array] = field(default_factory=list)

    @classmethod
    def of_solutions(
        cls, form: Formulation, status: Status, bound: float, solutions: list[Array], nodes: int
    ) -> "Report":
        """A report of these solutions of a form, best first."""
        return cls(status, bound, points=[form.x(values) for values in solutions], nodes=nodes, solutions=solutions)


def objective(form: Formulation) -> tuple[Array, float]:
    """Objective coefficients large enough for absolute tolerances, and the value in Phi of one unit."""
    size = min(typical(form.gain[1:]), 1.0)
    return form.gain / size, form.objective_scale * size


class Referee(Protocol):
    """Judges the solutions of a form's relaxation, and keeps the incumbent in the engine's place."""

    @property
    def cutoff(self) -> float:
        """The value, on Phi's scale, at or below which a node is dropped."""

    def cuts(self, values: Array, complete: bool) -> tuple[Array, Array] | None:
        """Violated rows ``matrix @ columns <= limits``, as dense arrays, or None.

        A ``complete`` solution meets every integrality and pair. It is either cut off, or raises the cutoff.
        """
