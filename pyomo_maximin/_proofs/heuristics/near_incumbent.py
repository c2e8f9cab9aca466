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
    kkt, regions, random = pieces_of(keeper).kkt, keeper.shared(Regions), np.random.default_rng(0)
    size, patience = _FIRST_SIZE, _PATIENCE
    while keeper.best is None:
        yield None
    while size < len(kkt.y) and (form := with_switches(keeper, GUESSES[0])) is not None:
        before, largest, waiting = keeper.threshold, size, np.diff(regions.entered.indptr) > 0
        while waiting.any() and (best := keeper.best) is not None:
            seed = random.choice(np.flatnonzero(waiting))
            chosen = regions.around(seed, best, size, random)
            freed = regions.entered @ chosen > 0
            waiting, largest = waiting & ~freed, max(largest, int(chosen.sum()))
            waiting[seed] = False
            restricted = _restricted(form, kkt, regions, kkt.columns_at(best), chosen, freed)
            request = Request(Gap(0.0, _GAP * abs(best.value)), heuristics=False)
            yield from try_form(keeper, restricted, patience, "near the incumbent", request)
        if keeper.value <= before:
            size, patience = 2 * largest, 2 * patience


def _restricted(
    form: Formulation, kkt: KKT, regions: Regions, columns: Array, chosen: Array, freed: Array
) -> Formulation:
    """The form in which only the ``freed`` x may move, and only the pairs of the ``chosen`` y and their rows switch.

    The other blocks that those x enter move within their piece. The rest is held at the incumbent's ``columns``.
    """
    form = copy(form)
    form.lower, form.upper = form.lower.copy(), form.upper.copy()
    loose = np.isin(regions.block, regions.block[chosen | (freed @ regions.entered > 0)])
    other_x = form.columns["x"][regions.own & ~freed & (np.diff(regions.entered.indptr) > 0)]
    held = np.concatenate([other_x, kkt.y[~loose], kkt.rows.multiplier[(regions.links @ loose == 0)[kkt.rows.owner]]])
    form.lower[held] = form.upper[held] = columns[held]

    rows = regions.links @ chosen > 0
    may_switch = np.append(kkt.rows.multiplier[rows[kkt.rows.owner]], kkt.bounds.multiplier[chosen[kkt.bounds.owner]])
    still, (slack, multiplier) = ~np.isin(kkt.form.pairs[:, 1], may_switch), np.abs(columns[kkt.form.pairs.T])
    switches = form.columns["switch"][still]
    form.lower[switches] = form.upper[switches] = (slack > multiplier)[still]
    return form
