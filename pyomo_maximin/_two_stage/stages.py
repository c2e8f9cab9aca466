"""A two-stage problem seen from each side: the game at one plan, and the planner's problem at one x."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, row_peaks, scaled
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.substitution import fix, relinked, substitute_terms
from pyomo_maximin._program.terms import Terms, rows_using
from pyomo_maximin._run.clock import Clock

#: Relative to a guard row's size.
_TOLERANCE = 1e-9


class Scenario(NamedTuple):
    """An x, as the planner sees it."""

    x: Array
    #: The map from the planner's terms, as many as there were when it was added, to the whole problem's.
    link: Sparse
    #: It is open to every plan that has these values on these guards. It may be open to others.
    guards: Array
    values: Array
    #: The inner optimum without its y-free term, where that is the same for every plan, and otherwise NaN.
    recourse: float


class Stages:
    """Splits the variables and rows between the planner and the opponent, and holds the scenarios."""

    def __init__(self, program: Program, clock: Clock) -> None:
        outer, terms = program.outer, program.terms
        assert outer.first_stage is not None
        self.program, self._clock, self.is_plan = program, clock, outer.first_stage
        self._of_x = rows_using(outer.rows, terms, ~self.is_plan)
        self._guarding = outer.only(self._of_x & rows_using(outer.rows, terms, self.is_plan))
        self.has_guards = bool(len(self._guarding.row_lower))
        self._selection = sparse.eye_array(terms.n, format="csc")[:, np.flatnonzero(self.is_plan)]
        #: The plan's own variables and rows. Its terms are those of a first guess at x.
        self.alone = fix(replace(program, outer=outer.only(~self._of_x)), ~self.is_plan, first_guess(program)).program
        self.scenarios: list[Scenario] = []
        self._terms = Terms(int(self.is_plan.sum()), ())
        self._reaches: dict[bytes, float] = {}

    def join(self, plan: Array, x: Array) -> Array:
        """The whole problem's variables."""
        both = np.empty(len(self.is_plan))
        both[self.is_plan], both[~self.is_plan] = plan, x
        return both

    def game(self, plan: Array) -> Program:
        """The max-min problem that a plan leaves."""
        both = self.join(plan, np.zeros((~self.is_plan).sum()))
        return fix(replace(self.program, outer=self.program.outer.only(self._of_x)), self.is_plan, both).program

    def add(self, plan: Array, x: Array) -> bool:
        """Add an x that is open to this plan. Returns whether it is new."""
        unit = self.program.outer.unit[~self.is_plan]
        for known in self.scenarios:
            if (np.abs(known.x - x) <= 1e-11 * unit).all() and np.array_equal(plan[known.guards], known.values):
                return False
        self._terms, link = substitute_terms(self.program.terms, self.join(0 * plan, x), self._selection, self._terms)
        guards, inner, recourse = self._guards(plan, link), relinked(self.program.inner, link), np.nan
        if not (inner.rows_vary or inner.costs_vary) and (point := self._oracle.at(self.join(plan, x))).solved:
            recourse = float(point.cost @ point.y)
        self.scenarios.append(Scenario(x, link, guards, plan[guards], recourse))
        return True

    def planner(self) -> tuple[Program, list[Inner]]:
        """The plan's variables and rows on the terms of all the scenarios, and each scenario's inner problem."""
        links = [scenario.link.copy() for scenario in self.scenarios]
        for link in links:
            link.resize((link.shape[0], self._terms.size))
        inners = [relinked(self.program.inner, link) for link in links]
        outer = replace(self.alone.outer, rows=self.program.outer.rows[~self._of_x] @ links[0])
        return replace(self.alone, terms=self._terms, outer=outer, inner=inners[0]), inners

    @cached_property
    def _oracle(self) -> Oracle:
        return Oracle(self.program.terms, self.program.inner, self._clock)

    def _guards(self, plan: Array, link: Sparse) -> Array:
        """The plan's variables whose change could close an x: those that tighten a row which may then break."""
        guarding, n = self._guarding, len(plan)
        rows, sides = as_upper_limits(guarding.rows @ link, guarding.row_lower, guarding.row_upper)
        on_plan, room = rows[:, 1 : n + 1], sides - rows[:, [0]].toarray().ravel()
        room += _TOLERANCE * (np.abs(sides) + row_peaks(rows))
        tightening = scaled(on_plan, columns=1 - 2 * plan).maximum(0)
        breakable = np.flatnonzero(on_plan @ plan + tightening.sum(axis=1) > room).tolist()
        several = np.diff(on_plan.indptr) > 1
        breakable = [i for i in breakable if not several[i] or self._reach(on_plan[[i]].toarray()[0]) > room[i]]
        return np.flatnonzero(tightening[breakable].sum(axis=0)) if breakable else np.zeros(0, int)

    def _reach(self, weights: Array) -> float:
        """A bound on ``weights @ plan`` under the planner's own rows."""
        if weights.tobytes() not in self._reaches:
            outer, lp = self.alone.outer, Highs(self._clock)
            matrix, low, high = outer.linear_rows()
            lp.load(-weights, (outer.lower, outer.upper), matrix.tocsc(), (low, high))
            solution = lp.solve()
            self._reaches[weights.tobytes()] = (
                float(weights @ solution.values) if solution.state is State.OPTIMAL else np.inf
            )
        return self._reaches[weights.tobytes()]
