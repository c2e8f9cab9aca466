"""The KKT form as a MILP on HiGHS, with a binary for each pair. Its constants are derived, never guessed."""

from copy import copy

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import narrow_bounds
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.leader_forms import kkt_form, kkt_seconds, on_highs, pieces_of
from pyomo_maximin._single_level.multiplier_bounds.derive import multiplier_bounds

#: With a larger bound, in the form's units, the MILP is weak and its tolerances let too much through.
_LARGEST = 1e4


@serves(Kind.LP_BILEVEL | Kind.CONVEX_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where the KKT form is linear, and every slack and multiplier has a bound."""
    form = keeper.shared(kkt_form)
    if form.terms.levels or len(form.products) or not len(form.pairs):
        return None
    return Plan("the follower's optimality conditions as a MILP", _work(keeper, form), 4 * kkt_seconds(keeper))


def _work(keeper: Keeper, with_pairs: Formulation) -> Work:
    kkt, form, clock = pieces_of(keeper).kkt, copy(with_pairs), keeper.run.clock
    form.name, form.lower, form.upper = "KKT form with binaries", form.lower.copy(), form.upper.copy()
    program, leader = kkt.program, kkt.program.leader
    assert leader is not None
    if not len(leader.prices):  # any optimal multipliers will then do, so bounds on some are enough
        inner, scale = program.inner, form.objective_scale
        low, high = multiplier_bounds(program, kkt.ranges, clock)
        paid = product(image(inner.entries, kkt.ranges), (low[inner.entry_row], high[inner.entry_row]))
        costs = image(inner.cost, kkt.ranges)
        reduced = [costs[k] - np.bincount(inner.entry_column, paid[1 - k], len(inner.lower)) for k in (0, 1)]
        for sides, (least, most) in (kkt.rows, (low, high)), (kkt.bounds, reduced):
            form.lower[sides.multiplier] = np.maximum(
                form.lower[sides.multiplier], np.minimum(least[sides.owner], 0) / scale
            )
            form.upper[sides.multiplier] = np.minimum(
                form.upper[sides.multiplier], np.maximum(most[sides.owner], 0) / scale
            )
    for column in narrow_bounds(form, form.pairs.T[::-1].ravel(), clock):
        if np.isinf(form.upper[column] - form.lower[column]):
            return "a slack or a multiplier has no bound"
        yield None
    if not (form.upper - form.lower)[form.pairs].max() <= _LARGEST:
        return "the bound on a slack or a multiplier is too large"
    pairs, form.pairs = form.pairs, form.pairs[:0]
    row, free = np.arange(len(pairs)), np.full(len(pairs), np.inf)
    switch = form.add_columns("switch", np.zeros(len(pairs)), np.ones(len(pairs)), integer=True)
    for sign, side in (1.0, form.upper), (-1.0, form.lower):
        first, second = (sign * side[pairs.T]).clip(0)
        form.add_rows("complementarity", -free, 0 * first, (row, pairs[:, 0], sign), (row, switch, -first))
        form.add_rows("complementarity", -free, second, (row, pairs[:, 1], sign), (row, switch, second))
    yield from on_highs(keeper, form)
