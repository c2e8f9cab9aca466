"""Continuous x in rows of an integer follower that can always be met at a price, after Zhao and Zeng (2012).

Theorem. Suppose that each side of a row that x enters can be met by a continuous slack without a bound
(`recourse.unprotected_sides`). Then whether some integer values leave a feasible y does not depend on x. With the
integers held as in any reply, the follower is so an LP that is feasible at every x, and Phi is the least of those LPs'
values. The master holds the optimality conditions of each LP that has been met, and maximises their least value.

An x at which one of those LPs is unbounded meets no such conditions, and is rightly left out.
"""

from dataclasses import replace

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Bounds
from pyomo_maximin._program.derived import violation_lp
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.recourse import continuous_rows, jumping_rows, with_integers_at
from pyomo_maximin._program.substitution import fix
from pyomo_maximin._proofs.integer.rounds import alternate
from pyomo_maximin._proofs.methods.dual_milp import milp_seconds
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import add_kkt, outer_form
from pyomo_maximin._single_level.forms import make_linear
from pyomo_maximin._single_level.multiplier_bounds.derive import multiplier_bounds

#: The expected number of masters.
_ROUNDS = 10


@serves(Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where every row that x enters has a slack without a bound."""
    program = keeper.program
    if not continuous_rows(program).any() or jumping_rows(program).any():
        return None
    unchanged = fix(program, np.zeros(program.terms.n, bool), np.zeros(program.terms.n))
    work = alternate(keeper, unchanged, _HeldFollowers(unchanged.program, keeper.run.clock))
    return Plan("the optimality conditions for each known integer reply", work, _ROUNDS * milp_seconds(program))


class _HeldFollowers:
    """The `Pool` of LPs that are left of the follower when its integers are held as in the known replies."""

    def __init__(self, program: Program, clock: Clock) -> None:
        self._program, self._clock = program, clock
        self._ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values
        #: By their integer values, each LP and the bounds on its multipliers.
        self._followers: dict[bytes, tuple[Inner, Bounds]] = {}
        self._never_feasible = False

    def add(self, point: Point) -> bool:
        """Keep the LP of this point's integer values. Returns whether that is news."""
        program, inner = self._program, self._program.inner
        if point.state is State.INFEASIBLE:  # then so it is at every x
            news, self._never_feasible = not self._never_feasible, True
            return news
        if point.state is State.UNBOUNDED:  # the LP of any feasible integer values excludes the x with a ray in it
            point = Oracle(program.terms, violation_lp(inner, elastic=False), self._clock).at(point.x)
        if not point.solved or (key := point.y[inner.integer].tobytes()) in self._followers:
            return False
        held = with_integers_at(inner, point.y)
        self._followers[key] = held, multiplier_bounds(replace(program, inner=held), self._ranges, self._clock)
        return True

    def master(self, ceiling: float, in_use: float) -> Formulation:
        """Maximise a value that is at most the ceiling, and at most the optimal cost of each LP."""
        form = outer_form(self._program, in_use=in_use)
        form.name = "master problem"
        value = form.add_columns("value", np.full(1, -np.inf), np.full(1, ceiling / form.objective_scale))
        if self._never_feasible and not self._followers:  # the row 1 = 0
            form.add_rows("no reply", np.zeros(1), np.zeros(1), (np.zeros(1, int), form.columns["one"], 1.0))
        for inner, limits in self._followers.values():
            self._clock.check()
            add_kkt(form, inner, limits)  # this makes the LP's cost the objective
            priced = np.flatnonzero(form.gain)
            cost_less_value = (0 * priced, priced, form.gain[priced]), (0 * value, value, -1.0)
            form.add_rows("value", np.zeros(1), np.full(1, np.inf), *cost_less_value)
        form.gain = np.zeros(len(form.gain))
        form.gain[value] = 1.0
        return make_linear(form, self._ranges, self._clock) if len(form.products) else form
