"""Prove a game whose continuous x enter hard rows of an integer follower, so that an integer choice may fail.

A row is hard if no slack can always meet it. Call the integer part of a known reply a *choice*, and let

    V(choice, x) = the least violation of the rows that x enters, and of  cost <= level,  over the continuous y,

where the level is the incumbent's value. That LP has an optimum at every x, since the reply meets the other rows, and
its multipliers on the violated rows are at most 1. The master problem holds its KKT conditions for each choice:

    max  min over the choices of V(choice, x),   over the x in X at which the follower has some y.

If that is 0, no x is better than the level. Otherwise the master's x is a better incumbent or has a new choice.
The conditions are that x enters only X's rows, the inner sides and the y-free term, and all of them linearly.

Phi is then lower semicontinuous, and its supremum may lie at a jump where no x reaches it. That is refused.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, heed_limits, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.report import Gap
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.added_rows import with_inner_rows
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.derived import violation_lp
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.recourse import NoMaximum, in_sides_alone, jumping_rows, with_integers_at
from pyomo_maximin._program.scaling import cost_in_use
from pyomo_maximin._program.tolerances import INTEGRAL, NEGLIGIBLE, TIGHT
from pyomo_maximin._proofs.integer.rounds import RUNAWAY, solve_master
from pyomo_maximin._proofs.methods.dual_milp import milp_seconds
from pyomo_maximin._proofs.methods.enumeration import conclude
from pyomo_maximin._run.status import SEEMS_UNBOUNDED, Status
from pyomo_maximin._single_level.conditions import add_feasibility, add_kkt, outer_form

#: Any clear violation will do, but one near the greatest takes the longest step.
_GAP = Gap(0.5, NEGLIGIBLE / 2)
#: So many of a master's best x are evaluated.
_POINTS = 3
#: To find a jump, the rows give way by this much. The gain must be this many times what the same choice gains.
_GIVE, _JUMP = 10 * INTEGRAL, 100


@serves(Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where x enters a row that has no slack, and enters nothing but sides and the y-free term."""
    program = keeper.program
    if not (jumping_rows(program).any() and in_sides_alone(program)):
        return None
    return Plan("the violation of each known integer reply", _work(keeper), 10 * milp_seconds(program))


def _work(keeper: Keeper) -> Work:
    program, first_size = keeper.program, 0.0
    choices: dict[bytes, Array] = {}
    found = [] if keeper.best is None else [keeper.best]
    while not keeper.stop:
        choices |= {point.y[program.inner.integer].tobytes(): point.y for point in found if point.solved}
        level = keeper.threshold
        first_size = first_size or (max(abs(level), 1.0) if keeper.best else 0.0)
        if level > RUNAWAY * first_size > 0 and np.isinf(program.outer.upper - program.outer.lower).any():
            return keeper.end(SEEMS_UNBOUNDED)
        report = yield from solve_master(keeper, _master(keeper, list(choices.values())), TIGHT, _GAP)
        found = [_offered(keeper, x) for x in report.points[:_POINTS]]
        states = {point.state for point in found}
        # x moves only the sides, so a follower that is unbounded at one x is so wherever it is feasible.
        if keeper.best is None and (report.status is Status.INFEASIBLE or State.UNBOUNDED in states):
            return conclude(keeper, states or {State.INFEASIBLE}, "")
        if choices and report.status is Status.OPTIMAL and report.bound <= NEGLIGIBLE:
            if _is_at_a_jump(keeper):
                raise NoMaximum
            keeper.claim(level, "Every x leaves the follower a known integer reply that costs no more.")
        heed_limits(keeper, report)
        fresh = any(p.solved and p.y[program.inner.integer].tobytes() not in choices for p in found)
        if not (fresh or keeper.value > level):
            return "its master finds no new reply, and its bound does not meet the best point"
        yield None
    return None


def _offered(keeper: Keeper, x: Array) -> Point:
    """The follower at a master's x, which is offered if it is better than the incumbent."""
    point = keeper.evaluator.exactly_at(x) or keeper.evaluator.solve(keeper.evaluator.whole(x))
    if point.value > keeper.value:
        keeper.offer(point.x, "master problem")
    return point


def _master(keeper: Keeper, choices: list[Array]) -> Formulation:
    """Maximise the least of the choices' violations, over the x at which the follower has a y."""
    program = keeper.program
    form = outer_form(program)
    form.name, form.objective_scale = "master problem", 1.0
    add_feasibility(form, program.inner)
    # In this unit, a negligible violation of the cost's row is within the gap.
    unit = min(cost_in_use(program, keeper.best), keeper.slack / (4 * NEGLIGIBLE)) if choices else 1.0
    ceiling = 1 + abs(keeper.value) / unit if choices else 1.0
    value = form.add_columns("value", np.zeros(1), np.full(1, ceiling))
    for y in choices:
        keeper.run.clock.check()
        capped = _with_cost_row(with_integers_at(program.inner, y), keeper.threshold, unit)
        elastic = np.append(program.inner.entered, True)
        prices = np.where(elastic, 1.0, np.inf)
        add_kkt(form, violation_lp(capped, elastic), (-prices, prices))
        # That has made this choice's violation the objective. The value is at most that.
        held = np.flatnonzero(form.gain)
        parts = (0 * held, held, form.gain[held]), (0 * value, value, -1.0)
        form.add_rows("value", np.zeros(1), np.full(1, np.inf), *parts)
    form.gain = 1.0 * (np.arange(len(form.gain)) == value[0])
    return form


def _with_cost_row(inner: Inner, level: float, unit: float) -> Inner:
    """The inner problem with one more row: its objective, in this unit, is at most the level."""
    paid = np.flatnonzero(np.diff(inner.cost.indptr))
    return with_inner_rows(
        inner,
        row=0 * paid,
        column=paid,
        entries=inner.cost[paid] / unit,
        shift=sparse.csr_array(np.append(0.0, inner.offset[1:])[None] / unit),
        lower=np.full(1, -np.inf),
        upper=np.full(1, (level - inner.offset[0]) / unit),
    )


def _is_at_a_jump(keeper: Keeper) -> bool:
    """Whether another integer choice would be clearly cheaper at the incumbent, if the rows gave way a little."""
    point, inner, terms = keeper.best, keeper.program.inner, keeper.program.terms
    assert point is not None
    give = _GIVE * inner.entered
    loose = replace(inner, row_lower=inner.row_lower - give, row_upper=inner.row_upper + give)
    free, held = (
        Oracle(terms, each, keeper.run.clock).at(point.x) for each in (loose, with_integers_at(loose, point.y))
    )
    return bool(free.solved and free.value < held.value - _JUMP * (keeper.slack + point.value - held.value))
