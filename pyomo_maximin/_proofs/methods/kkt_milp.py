"""The follower's optimality conditions as a MILP, with constants that are derived and never guessed.

A feasible y is optimal exactly if some feasible multipliers are complementary to it, or equally if its cost is no more
than their dual value. Either can be written with binaries, given that

1. the KKT form is linear but for its pairs of a slack and a multiplier, and
2. the multipliers have bounds. If the leader uses none, it is enough that some optimal ones meet them at every x.

Where only bounded integer x enter an LP follower, each product in the dual value has an exact linear form, so strong
duality takes the place of all the pairs. Otherwise each pair gets a binary z (Fortuny-Amat and McCarl, 1981),

    |slack| <= S z,    |multiplier| <= M (1 - z),

which needs bounds on the slacks too. The relaxed rows of strong duality help to find those, by bounding y's cost.
"""

from collections.abc import Generator
from copy import copy

import numpy as np

from pyomo_maximin._bilevel.kkt import KKT
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import narrow_bounds
from pyomo_maximin._presolve.propagation import IntervalRows
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.duality_rows import DualityRows
from pyomo_maximin._proofs.leader_forms import add_switches, kkt_form, kkt_seconds, on_highs, pieces_of
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.multiplier_bounds.derive import multiplier_bounds

#: With a larger bound, in the form's units, the MILP is weak and its tolerances let too much through.
_LARGEST = 1e4
#: Added to the estimate for branching on the pairs, which is quicker to start. The MILP soon runs beside it.
_START_SECONDS = 1.5


@serves(Kind.LP_BILEVEL | Kind.CONVEX_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where the KKT form is linear but for its pairs. The bounds are sought once it has the turn."""
    form = keeper.shared(kkt_form)
    if not form.only_pairs or not len(form.pairs):
        return None
    seconds = kkt_seconds(keeper) + _START_SECONDS
    return Plan("the follower's optimality conditions as a MILP", _work(keeper, form), seconds)


def _work(keeper: Keeper, with_pairs: Formulation) -> Work:
    kkt, clock = pieces_of(keeper).kkt, keeper.run.clock
    form = copy(with_pairs)
    form.lower, form.upper = form.lower.copy(), form.upper.copy()
    if not len(pieces_of(keeper).leader.prices):
        _bound_multipliers(form, kkt, clock)
    if (tied := _by_strong_duality(form, kkt, clock)) is not None:
        yield from on_highs(keeper, tied)

    if not (yield from _find_bounds(form, form.pairs[:, 1], clock)):
        return "a multiplier has no usable bound"
    form = DualityRows(kkt, form).form()
    if not (yield from _find_bounds(form, form.pairs[:, 0], clock)):
        return "a slack has no usable bound"
    pairs, form.pairs, form.name = form.pairs, form.pairs[:0], "KKT form with binaries"
    add_switches(form, pairs)
    yield from on_highs(keeper, form)


def _bound_multipliers(form: Formulation, kkt: KKT, clock: Clock) -> None:
    """Impose bounds that some optimal multipliers meet. Those of y's bounds are the reduced costs, c - A' duals."""
    inner = kkt.program.inner
    low, high = multiplier_bounds(kkt.program, kkt.ranges, clock)
    least_paid, most_paid = product(image(inner.entries, kkt.ranges), (low[inner.entry_row], high[inner.entry_row]))
    least_cost, most_cost = image(inner.cost, kkt.ranges)
    reduced = (
        least_cost - np.bincount(inner.entry_column, most_paid, len(inner.lower)),
        most_cost - np.bincount(inner.entry_column, least_paid, len(inner.lower)),
    )
    for sides, (least, most) in (kkt.rows, (low, high)), (kkt.bounds, reduced):
        # The multiplier of one side is 0 while the other side has the row's.
        columns, scale = sides.multiplier, form.objective_scale
        form.lower[columns] = np.maximum(form.lower[columns], np.minimum(least[sides.owner], 0) / scale)
        form.upper[columns] = np.minimum(form.upper[columns], np.maximum(most[sides.owner], 0) / scale)


def _by_strong_duality(bounded: Formulation, kkt: KKT, clock: Clock) -> Formulation | None:
    """The MILP without pairs, within the bounds of this form. None unless all its products have exact linear forms."""
    if kkt.program.inner.curvature is not None:
        return None
    form = kkt.tied()
    if not form.integer[form.products[:, 1]].all():
        return None
    common = slice(len(kkt.form.lower))
    form.lower[common], form.upper[common] = bounded.lower[common], bounded.upper[common]
    form.pairs = form.pairs[:0]
    factors = form.products[:, 2]
    form = kkt.finished(form, clock, pairs=False)
    return form if form.linear and (form.upper - form.lower)[factors].max(initial=0.0) <= _LARGEST else None


def _find_bounds(form: Formulation, columns: Array, clock: Clock) -> Generator[None, None, bool]:
    """Bound these columns by propagation, and by LPs where that fails. Returns whether all then have usable bounds."""
    low, high = _propagated_box(form)
    found = columns[(high - low)[columns] <= _LARGEST]
    form.lower[found], form.upper[found] = low[found], high[found]
    for column in narrow_bounds(form, columns, clock):
        if np.isinf(form.upper[column] - form.lower[column]):
            return False
        yield None
    return bool((form.upper - form.lower)[columns].max() <= _LARGEST)


def _propagated_box(form: Formulation) -> Bounds:
    """The form's bounds, with those that its rows imply for the columns that lack one."""
    matrix, (lower, upper) = form.stacked()
    entries = matrix.tocoo()
    rows = IntervalRows(
        row=entries.row,
        column=entries.col,
        least=entries.data,
        most=entries.data,
        lower=lower,
        upper=upper,
        box=(form.lower, form.upper),
        integer=form.integer,
    )
    return rows.tightened(movable=np.isinf(form.upper - form.lower)).box
