"""Evaluate Phi at a candidate x, keeping its integer variables whole."""

from dataclasses import replace

import numpy as np

from pyomo_maximin._local.driver import climb
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._local.geometry.entry import enter_from
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Status


class Evaluator:
    """Evaluates Phi with the integer variables held at whole values."""

    def __init__(self, program: Program, clock: Clock) -> None:
        self.program, self.clock = program, clock
        self.domain = Domain(program, clock)
        outer = program.outer
        #: The problem whose X holds the outer player's own variables and the rows in them alone.
        self.decisions = program
        #: Whether one of those variables is continuous and free.
        self.mixed = bool((~outer.integer & outer.free).any())
        #: Whether `solve` gives the true value at x, so that enumeration is a proof.
        self.exact = True

    def follower(self, x: Array) -> Point:
        """The follower's own optimum at x, as a point of `decisions`."""
        return self.domain.oracle.at(x)

    def solve(self, x: Array) -> Point:
        """The outer player's value at a whole x, which need not meet the rows of `decisions`."""
        return self.domain.oracle.at(x)

    def objective_scale(self, point: Point | None) -> float:
        """The size of the objective's coefficients that matter at a point."""
        return cost_in_use(self.program, point)

    def whole(self, x: Array) -> Array:
        """The nearest point of the box at which the integer variables are whole."""
        outer = self.program.outer
        return np.clip(np.where(outer.integer, np.round(x), x), outer.lower, outer.upper) + 0.0

    def holding(self, x: Array) -> Program:
        """The problem with the integer variables fixed as they are in x."""
        outer, x = self.program.outer, self.whole(x)
        lower, upper = np.where(outer.integer, x, outer.lower), np.where(outer.integer, x, outer.upper)
        return replace(self.program, outer=replace(outer, lower=lower, upper=upper))

    def at(self, x: Array) -> Point | None:
        """A solved point of X with the integer values of x, and continuous values near those of x."""
        point = self.exactly_at(x)
        if point is None and self.mixed:
            return enter_from(Domain(self.holding(x), self.clock), self.whole(x))
        return point

    def exactly_at(self, x: Array) -> Point | None:
        """The solved point at x itself, if it lies in X."""
        x = self.whole(x)
        terms = self.program.terms.at(x)
        if terms.defined and self.domain.contains(terms, None if self.mixed else FEASIBLE):
            point = self.domain.at(x)
            if point.solved:
                return point
        return None

    def polish(self, point: Point, run: Run) -> Outcome:
        """Run the method on the continuous variables. The outcome's point is never worse than the one given."""
        if not self.mixed or point.inner.integer is not None:
            return Outcome(Status.LOCAL, "", point)
        outcome = climb(self.holding(point.x), run, point.x)
        if outcome.point is None or outcome.point.value < point.value:
            outcome.point = point
        return outcome
