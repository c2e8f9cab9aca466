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
from pyomo_maximin._bilevel.multiplier_limits import limit_multipliers
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import narrow_bounds
from pyomo_maximin._presolve.propagation import IntervalRows
from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.duality_rows import DualityRows
from pyomo_maximin._proofs.leader_forms import add_switches, kkt_form, kkt_seconds, on_highs, pieces_of
from pyomo_maximin._run.clock import Clock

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
        limit_multipliers(form, kkt.conditions, kkt.program, kkt.ranges, clock)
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


def _by_strong_duality(bounded: Formulation, kkt: KKT, clock: Clock) -> Formulation | None:
    """The MILP without pairs, within the bounds of this form. None unless all its products have exact linear forms."""
    if kkt.program.inner.curvature is not None or (form := kkt.without_pairs()) is None:
        return None
    common = slice(len(kkt.form.lower))
    form.lower[common], form.upper[common] = bounded.lower[common], bounded.upper[common]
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
