"""The leader's value at an x: of the follower's optimal replies, the one that suits the leader best.

Each y and each multiplier that the leader uses has a *copy* or a *price* among the outer variables. Those are the
*dependent* variables, and a leader's row that uses one is a *coupling* row.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Leader, Program
from pyomo_maximin._program.pruning import pruned
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Status


class LeaderEvaluator(Evaluator):
    """What the evaluators of all bilevel problems share. Each supplies `solve` and `exact`."""

    def __init__(self, program: Program, clock: Clock) -> None:
        super().__init__(program, clock)
        assert program.leader is not None
        self.leader: Leader = program.leader
        outer = program.outer
        #: Which outer variables are dependent, and which of the leader's rows are coupling rows.
        self.dependent = self.leader.dependent(program.terms.n)
        self.coupling = rows_using(outer.rows, program.terms, self.dependent)
        held = np.clip(0.0, outer.lower, outer.upper)
        own = replace(
            outer.only(~self.coupling),
            lower=np.where(self.dependent, held, outer.lower),
            upper=np.where(self.dependent, held, outer.upper),
            integer=outer.integer & ~self.dependent,
        )
        self.decisions = pruned(replace(program, outer=own, leader=None))
        self.mixed = bool((own.free & ~own.integer).any())

    @cached_property
    def _own_domain(self) -> Domain:
        return Domain(self.decisions, self.clock)

    @cached_property
    def _follower(self) -> Oracle:
        return Oracle(self.decisions.terms, self.decisions.inner, self.clock)

    @cached_property
    def copy_map(self) -> Sparse:
        """The map from the scaled y to the outer variables, which is 0 but on the copies."""
        program, (copy, column) = self.program, self.leader.copies.T
        shape = program.terms.n, len(program.inner.lower)
        return sparse.csr_array((program.column_scale[column], (copy, column)), shape=shape)

    @cached_property
    def nonlinear_terms(self) -> Array:
        """Which terms are not linear in the dependent variables once the leader's own are given."""
        return self.program.terms.degrees(self.dependent) > 1

    def follower(self, x: Array) -> Point:
        return self._follower.at(x)

    def at(self, x: Array) -> Point | None:
        return self.exactly_at(x)

    def exactly_at(self, x: Array) -> Point | None:
        x = self.whole(x)
        terms = self.decisions.terms.at(x)
        if terms.defined and self._own_domain.contains(terms, FEASIBLE) and (point := self.solve(x)).solved:
            return point
        return None

    def polish(self, point: Point, run: Run) -> Outcome:
        return Outcome(Status.LOCAL, "", point)

    def with_reply(self, x: Array, y: Array) -> Array:
        """x with its copies set to this y."""
        copy, column = self.leader.copies.T
        x = x.copy()
        x[copy] = (y * self.program.column_scale)[column]
        return x

    def unsolved(self, x: Array, state: State) -> Point:
        """The point of an x without a value: INFEASIBLE if it has no allowed reply, UNDEFINED if that is not known."""
        return Point(self.program.inner, x, state, self.program.terms.at(x))

    def without_optimum(self, reply: Point) -> Point:
        """The point of an x at which the follower found no optimum. An unbounded follower has no reply either."""
        return self.unsolved(reply.x, State.UNDEFINED if reply.state is State.UNDEFINED else State.INFEASIBLE)
