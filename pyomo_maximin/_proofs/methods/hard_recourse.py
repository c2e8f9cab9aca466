"""Continuous x in rows of an integer follower that have no price, so that an integer choice may become infeasible.

Hold the integers as in a known reply, and ask for a y that meets the rows at a cost of no more than the incumbent's.
The least violation of those rows is an LP that has an optimum at every x. If each x that has a reply leaves some known
choice without a violation, no x is better. Otherwise the x whose least violation is greatest is a better incumbent or
has a new reply. The conditions are that x enters only the sides and the y-free term, and does so linearly.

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


@serves(Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where x enters a row that has no slack, and enters nothing but sides and the y-free term."""
    program = keeper.program
    if not (jumping_rows(program).any() and in_sides_alone(program)):
        return None
    return Plan("the violation of each known integer reply", _work(keeper), 10 * milp_seconds(program))


def _work(keeper: Keeper) -> Work:
    program, choices, first = keeper.program, dict[bytes, Array](), 0.0
    found = [] if keeper.best is None else [keeper.best]
    while not keeper.stop:
        choices |= {point.y[program.inner.integer].tobytes(): point.y for point in found if point.solved}
        level = keeper.threshold
        first = first or (max(abs(level), 1.0) if keeper.best else 0.0)
        if level > RUNAWAY * first > 0 and np.isinf(program.outer.upper - program.outer.lower).any():
            return keeper.end(SEEMS_UNBOUNDED)
        report = yield from solve_master(keeper, _master(keeper, list(choices.values())), TIGHT, _GAP)
        found = [_offered(keeper, x) for x in report.points[:3]]
        if keeper.best is None and (
            report.status is Status.INFEASIBLE or any(p.state is State.UNBOUNDED for p in found)
        ):
            return conclude(keeper, {point.state for point in found} or {State.INFEASIBLE}, "")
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
        prices = np.where(capped.entered | (np.arange(len(capped.entered)) == len(capped.entered) - 1), 1.0, np.inf)
        add_kkt(form, violation_lp(capped, np.isfinite(prices)), (-prices, prices))
        held = np.flatnonzero(form.gain)
        parts = (0 * held, held, form.gain[held]), (0 * value, value, -1.0)
        form.add_rows("value", np.zeros(1), np.full(1, np.inf), *parts)
    form.gain = 1.0 * (np.arange(len(form.gain)) == value[0])
    return form


def _with_cost_row(inner: Inner, level: float, unit: float) -> Inner:
    """The inner problem with one more row: its objective, in this unit, is at most the level."""
    paid, height = np.flatnonzero(np.diff(inner.cost.indptr)), len(inner.row_lower)
    columns = np.append(inner.entry_column, paid)
    order = np.argsort(columns, kind="stable")
    return replace(
        inner,
        entry_row=np.append(inner.entry_row, 0 * paid + height)[order],
        entry_column=columns[order],
        entries=sparse.vstack([inner.entries, inner.cost[paid] / unit], format="csr")[order],
        shift=sparse.vstack(
            [inner.shift, sparse.csr_array(np.append(0.0, inner.offset[1:])[None] / unit)], format="csr"
        ),
        row_lower=np.append(inner.row_lower, -np.inf),
        row_upper=np.append(inner.row_upper, (level - inner.offset[0]) / unit),
    )


def _is_at_a_jump(keeper: Keeper) -> bool:
    """Whether another integer choice would be clearly cheaper at the incumbent, if the rows gave way a little."""
    point, inner, terms = keeper.best, keeper.program.inner, keeper.program.terms
    assert point is not None
    give = 10 * INTEGRAL * inner.entered
    loose = replace(inner, row_lower=inner.row_lower - give, row_upper=inner.row_upper + give)
    free, held = (
        Oracle(terms, each, keeper.run.clock).at(point.x) for each in (loose, with_integers_at(loose, point.y))
    )
    return bool(free.solved and free.value < held.value - 100 * (keeper.slack + point.value - held.value))
