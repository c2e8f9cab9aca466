"""Continuous x in rows of an integer follower that can always be met at a price, after Zhao and Zeng (2012).

With its integer variables held as in a known reply, the follower is an LP that is feasible at every x. Phi is the
least of those LPs' values, so the master holds the optimality conditions of each one that has been met.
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


@serves(Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where every row that x enters has a slack without a bound."""
    program = keeper.program
    if program.inner.integer is None or not continuous_rows(program).any() or jumping_rows(program).any():
        return None
    whole = fix(program, np.zeros(program.terms.n, bool), np.zeros(program.terms.n))
    work = alternate(keeper, whole, _Patterns(whole.program, keeper.run.clock))
    return Plan("the optimality conditions for each known integer reply", work, 10 * milp_seconds(program))


class _Patterns:
    def __init__(self, program: Program, clock: Clock) -> None:
        self._program, self._clock = program, clock
        self._ranges = term_ranges(program.terms, program.outer.lower, program.outer.upper).values
        self._followers: dict[bytes, tuple[Inner, Bounds]] = {}
        self._never_feasible = False

    def add(self, point: Point) -> bool:
        program, inner = self._program, self._program.inner
        if point.state is State.INFEASIBLE:  # then so it is at every x
            self._never_feasible = True
            return True
        if point.state is State.UNBOUNDED:  # the LP of any feasible integer values excludes the x with a ray in it
            point = Oracle(program.terms, violation_lp(inner, elastic=False), self._clock).at(point.x)
        if not point.solved or (key := point.y[inner.integer].tobytes()) in self._followers:
            return False
        held = with_integers_at(inner, point.y)
        self._followers[key] = held, multiplier_bounds(replace(program, inner=held), self._ranges, self._clock)
        return True

    def master(self, ceiling: float, in_use: float) -> Formulation:
        form = outer_form(self._program, in_use=in_use)
        form.name = "master problem"
        value = form.add_columns("value", np.full(1, -np.inf), np.full(1, ceiling / form.objective_scale))
        if self._never_feasible:
            form.add_rows("no reply", np.zeros(1), np.zeros(1), (np.zeros(1, int), form.columns["one"], 1.0))
        for inner, limits in self._followers.values():
            self._clock.check()
            add_kkt(form, inner, limits)
            held = np.flatnonzero(form.gain)
            form.add_rows(
                "value", np.zeros(1), np.full(1, np.inf), (0 * held, held, form.gain[held]), (0 * value, value, -1.0)
            )
        form.gain = 1.0 * (np.arange(len(form.gain)) == value[0])
        return make_linear(form, self._ranges, self._clock) if len(form.products) else form
