"""A bilevel problem as the MILP that a modeller writes by hand, with a guessed big-M.

A guess may cut off the optimum, so the MILP's bound is never used. Each of its points is checked like any other.
"""

from contextlib import closing

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, heed_limits, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.mip import grow_milp
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.tolerances import HIGHS
from pyomo_maximin._proofs.leader_forms import add_switches, heed_rays, offer_columns, pieces_of

#: M is each of these in turn, times the largest cost or multiplier that has been seen.
GUESSES = 2.0, 10.0, 100.0
#: A bound that the data gives is used while it is within this factor of the guess.
_TOLERABLE = 100
_REQUEST = Request(Gap(1e-4, 0.0))
#: In seconds: when it starts, and how long the first guess may go without a gain. Each later one has twice as long.
_AFTER, _PATIENCE = 2.0, 4.0


@serves(Kind.LP_BILEVEL | Kind.CONVEX_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where the KKT form has no nonlinear terms."""
    if pieces_of(keeper).kkt.form.terms.levels:
        return None
    return Plan("a MILP with a guessed big-M", _work(keeper), after=_AFTER)


def _work(keeper: Keeper) -> Work:
    for stage, guess in enumerate(GUESSES):
        form = by_strong_duality(keeper, guess) or with_switches(keeper, guess)
        if form is None:
            return
        yield from try_form(keeper, form, _PATIENCE * 2**stage, "guessed big-M")


def try_form(keeper: Keeper, form: Formulation, patience: float, source: str, request: Request = _REQUEST) -> Work:
    """Offer a MILP's points, until it ends, cannot beat the incumbent, or has gained nothing for so many seconds."""
    clock = keeper.run.clock
    deadline = clock.elapsed + patience
    with closing(grow_milp(form, HIGHS, request, clock)) as reports:
        for report in reports:
            for columns in report.solutions[:1]:
                deadline = clock.elapsed + patience
                if form.objective_scale * form.gain @ columns > keeper.threshold:
                    offer_columns(keeper, columns, source)
            heed_rays(keeper)
            heed_limits(keeper, report)
            yield None
            if clock.elapsed > deadline or report.bound <= keeper.threshold:
                return


def by_strong_duality(keeper: Keeper, guess: float) -> Formulation | None:
    """The MILP in which strong duality replaces all the pairs. None unless only integer x enter the follower."""
    if (form := pieces_of(keeper).kkt.without_pairs()) is None:
        return None
    return _linear(keeper, form, guess, np.unique(form.products[:, 1:]))


def with_switches(keeper: Keeper, guess: float) -> Formulation | None:
    """The MILP with a binary for each pair, in the group "switch": 0 holds the slack at 0, and 1 the multiplier."""
    copied = pieces_of(keeper).kkt.form.copy("KKT form with a guessed big-M")
    pairs, copied.pairs = copied.pairs, copied.pairs[:0]
    _bound_slacks(copied, pairs[:, 0])
    form = _linear(keeper, copied, guess, np.union1d(pairs, copied.products[:, 1:]))
    if form is not None:
        add_switches(form, pairs)
    return form


def _bound_slacks(form: Formulation, slacks: Array) -> None:
    """Bound each slack by the distance from its side to the far end of its row's range."""
    form.upper[slacks] = 0.0  # so that the ranges are those of the rows without their slacks
    reach = np.zeros(len(form.lower))
    for rows in (rows for rows in form.rows if rows.name == "slackness"):
        least, most = image(rows.matrix, (form.lower, form.upper))
        entries = rows.matrix.tocoo()
        of_slacks = np.isin(entries.col, slacks)
        row, is_lower_side = entries.row[of_slacks], entries.data[of_slacks] < 0
        reach[entries.col[of_slacks]] = np.where(is_lower_side, (most - rows.lower)[row], (rows.upper - least)[row])
    form.upper[slacks] = np.maximum(reach[slacks], 0)


def _linear(keeper: Keeper, form: Formulation, guess: float, columns: Array) -> Formulation | None:
    """The form with guessed bounds on these columns, and its products made linear. None if some are left."""
    limit = guess * _sizes(keeper, form)[columns]
    for bound, sign in (form.lower, -1.0), (form.upper, 1.0):
        bound[columns] = np.where(sign * bound[columns] > _TOLERABLE * limit, sign * limit, bound[columns])
    form = pieces_of(keeper).kkt.finished(form, keeper.run.clock, pairs=False)
    return form if form.linear and (form.lower <= form.upper).all() else None


def _sizes(keeper: Keeper, form: Formulation) -> Array:
    """The size to expect of each column, in the form's units.

    For a multiplier it is the largest cost, or the incumbent's largest multiplier. For any other column it is the
    largest of the incumbent's others, or 1.
    """
    kkt = pieces_of(keeper).kkt
    seen = np.zeros(len(form.lower))
    if keeper.best is not None:
        seen[: len(kkt.form.lower)] = np.abs(kkt.columns_at(keeper.best))
    is_multiplier = np.isin(np.arange(len(seen)), np.append(kkt.rows.multiplier, kkt.bounds.multiplier))
    costs = np.abs(image(kkt.program.inner.cost, kkt.ranges)) / form.objective_scale
    price = max(costs[np.isfinite(costs)].max(initial=0.0), seen[is_multiplier].max(initial=0.0)) or 1.0
    return np.where(is_multiplier, price, max(seen[~is_multiplier].max(), 1.0))
