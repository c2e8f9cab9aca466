"""Search near a bilevel problem's incumbent: hold most of it, and solve the guessed MILP for the rest.

Each neighbourhood grows from one of the leader's variables, through the follower's rows. A sweep over those variables
that gains nothing is followed by one with larger neighbourhoods.
"""

from copy import copy

import numpy as np

from pyomo_maximin._bilevel.kkt import KKT
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._proofs.heuristics.guessed_kkt import GUESSES, try_form, with_switches
from pyomo_maximin._proofs.heuristics.regions import Regions
from pyomo_maximin._proofs.leader_forms import pieces_of

#: The y in the first neighbourhoods.
_FIRST_SIZE = 30
#: In seconds: when it starts, and how long a MILP of the first sweep may go without a gain.
_AFTER, _PATIENCE = 3.0, 1.5
#: Each MILP is solved to this share of the incumbent's value.
_GAP = 1e-5


@serves(Kind.LP_BILEVEL | Kind.CONVEX_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where the KKT form has no nonlinear terms, some x is continuous, and the follower is not small."""
    pieces = pieces_of(keeper)
    if pieces.kkt.form.terms.levels or not pieces.mixed or len(pieces.kkt.y) <= 2 * _FIRST_SIZE:
        return None
    return Plan("a search near the incumbent", _work(keeper), after=_AFTER)


def _work(keeper: Keeper) -> Work:
    kkt, regions = pieces_of(keeper).kkt, keeper.shared(Regions)
    random = np.random.default_rng(0)
    size, patience = _FIRST_SIZE, _PATIENCE
    while keeper.best is None:
        yield None
    while size < len(kkt.y) and (form := with_switches(keeper, GUESSES[0])) is not None:
        to_beat, largest = keeper.threshold, size
        waiting = regions.enters.copy()  # the x that this sweep has not yet freed
        while waiting.any() and (best := keeper.best) is not None:
            seed = random.choice(np.flatnonzero(waiting))
            chosen = regions.around(seed, best, size, random)
            largest = max(largest, int(chosen.sum()))
            freed = regions.entered @ chosen > 0
            waiting[freed] = waiting[seed] = False
            restricted = _restricted(form, kkt, regions, kkt.columns_at(best), chosen, freed)
            request = Request(Gap(0.0, _GAP * abs(best.value)), heuristics=False)
            yield from try_form(keeper, restricted, patience, "near the incumbent", request)
        if keeper.value <= to_beat:
            size, patience = 2 * largest, 2 * patience


def _restricted(
    form: Formulation, kkt: KKT, regions: Regions, incumbent: Array, chosen: Array, freed: Array
) -> Formulation:
    """The form in which only the ``freed`` x may move, and only the pairs of the ``chosen`` y and their rows switch.

    The other blocks that those x enter move within their piece. The rest is held at the ``incumbent``'s columns.
    """
    form = copy(form)
    form.lower, form.upper = form.lower.copy(), form.upper.copy()
    moving_y = np.isin(regions.block, regions.block[chosen | (freed @ regions.entered > 0)])
    still_rows = regions.links @ moving_y == 0
    held_x = form.columns["x"][regions.enters & ~freed]
    held = np.concatenate([held_x, kkt.y[~moving_y], kkt.rows.multiplier[still_rows[kkt.rows.owner]]])
    form.lower[held] = form.upper[held] = incumbent[held]

    chosen_rows = regions.links @ chosen > 0
    of_rows = kkt.rows.multiplier[chosen_rows[kkt.rows.owner]]
    of_bounds = kkt.bounds.multiplier[chosen[kkt.bounds.owner]]
    held_pairs = ~np.isin(kkt.form.pairs[:, 1], np.append(of_rows, of_bounds))
    slack, multiplier = np.abs(incumbent[kkt.form.pairs.T])
    switches = form.columns["switch"][held_pairs]
    form.lower[switches] = form.upper[switches] = (slack > multiplier)[held_pairs]
    return form
