"""A game as the dual MILP that a modeller writes by hand, with guessed bounds on the multipliers.

A guess may cut off the optimum, so the MILP's bound is never used. Each of its points is checked like any other.

The first guess is that the rows which an attack releases have no price. The follower is then a relaxed one, such as
flows without Kirchhoff's law, whose MILP is much easier and whose worst attack is often the same.
"""

from contextlib import closing

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, heed_limits, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.mip import grow_milp
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._local.geometry.starts import tight_box
from pyomo_maximin._program.arrays import Array, Bounds, scaled
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.tolerances import HIGHS
from pyomo_maximin._proofs.heuristics.moves import leverage
from pyomo_maximin._proofs.reformulations import Reformulations
from pyomo_maximin._proofs.screening.candidates import candidates_of
from pyomo_maximin._single_level.conditions import add_dual, outer_form, side_owners
from pyomo_maximin._single_level.linearisation import linearise

#: Each stage's factor on the price that has been seen, and whether its follower is relaxed.
_STAGES = (1.0, True), (1.0, False), (10.0, False)
_REQUEST = Request(Gap(1e-3, 0.0), heuristics=False)
#: The best points of each turn that are offered.
_POINTS = 2
#: In seconds: when it starts, and how long a stage may go without a new point.
_AFTER, _PATIENCE = 3.0, 5.0


@serves(Kind.LP_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where the data is affine in x, and integer x, but no others, enter the inner rows."""
    program = keeper.program
    if program.measures_violation or not program.inner.rows_vary:
        return None
    if not keeper.shared(Reformulations).forms.may_be_linear:
        return None
    return Plan("the dual MILP with guessed bounds", _work(keeper), after=_AFTER)


def _work(keeper: Keeper) -> Work:
    clock = keeper.run.clock
    for factor, relaxed in _STAGES:
        derived = keeper.shared(Reformulations).forms
        if not (relaxed or derived.unbounded) and derived.dual.linear:
            return  # the same MILP runs with bounds that are proved
        if (form := _form(keeper, factor, relaxed)) is None:
            continue
        deadline = clock.elapsed + _PATIENCE
        with closing(grow_milp(form, HIGHS, _REQUEST, clock)) as reports:
            for report in reports:
                for x in report.points[:_POINTS]:
                    keeper.offer(x, "guessed bounds")
                    deadline = clock.elapsed + _PATIENCE
                heed_limits(keeper, report)
                yield None
                if clock.elapsed > deadline or (not relaxed and report.bound <= keeper.threshold):
                    break


def _form(keeper: Keeper, factor: float, relaxed: bool) -> Formulation | None:
    """The dual MILP, with ``factor`` times the guessed bounds. None if a product stays, or nothing can be relaxed."""
    program, inner = keeper.program, keeper.program.inner
    box, candidates = tight_box(program, keeper.run.clock), keeper.shared(candidates_of)
    # An attack moves each x away from its corner, which for these is the upper bound.
    from_above = np.zeros(len(box[0]), bool) if candidates is None else candidates.corner > box[0]
    loosened = _loosened(keeper, from_above) & relaxed
    most = np.where(inner.entered, factor * _prices(keeper, box), np.inf)
    most[loosened] = 0.0
    form = outer_form(program)
    form.name = "dual form with guessed bounds"
    x = form.columns["x"]
    form.lower[x], form.upper[x] = box[0] / form.unit[x], box[1] / form.unit[x]
    add_dual(form, inner, (-most, most))
    if relaxed and not (_release(keeper, form, from_above) | loosened.any()):
        return None
    linearise(form, pairs=False)
    return form if form.linear else None


def _prices(keeper: Keeper, box: Bounds) -> Array:
    """For each row, a guess at its largest multiplier: a price for one unit of y, divided by the row's leverage.

    That price is the largest cost of a y in use, or the typical one of the rows that x enters, if that is more.
    """
    program, point, inner = keeper.program, keeper.best, keeper.program.inner
    costs = np.abs(image(inner.cost, term_ranges(program.terms, *box).values)).max(axis=0) / program.column_scale
    costs = np.nan_to_num(costs, posinf=0.0)
    lever = leverage(program)
    price = 0.0
    if point is not None:
        seen = (np.abs(point.duals) * lever)[inner.entered & (point.duals != 0)]
        price = max(costs[point.y != 0].max(initial=0.0), np.median(seen) if len(seen) else 0.0)
    return (price or costs.max(initial=0.0) or 1.0) / lever


def _loosened(keeper: Keeper, from_above: Array) -> Array:
    """The one-sided rows that x shifts, and to which every move gives room, as ``flow - b * angle <= M * lost``."""
    inner = keeper.program.inner
    side = 1.0 * np.isfinite(inner.row_upper) - np.isfinite(inner.row_lower)
    takes = scaled(inner.shift, side, np.append(0.0, 1 - 2.0 * from_above))
    return ((takes < 0).sum(axis=1) > 0) & ((takes > 0).sum(axis=1) == 0)


def _release(keeper: Keeper, form: Formulation, from_above: Array) -> bool:
    """Relax each row whose entries one binary x wipes out, as in ``flow == b * (1 - lost) * angle``.

    Such a row gets a multiplier only once its x has left the corner, by the equation  (1 - x) * dual = 0,  or
    x * dual = 0 where the corner is 1. Returns whether there is such a row.
    """
    inner = keeper.program.inner
    product, x, dual = form.products.T
    wiped = inner.varying[inner.varying_values(np.append(1.0, ~from_above)) == 0]
    of_wiped_rows = form.columns["dual"][np.isin(side_owners(inner.row_lower, inner.row_upper), inner.entry_row[wiped])]
    has_one_x = np.bincount(dual)[dual] == 1
    chosen = np.isin(dual, of_wiped_rows) & has_one_x & (form.lower[x] == 0) & (form.upper[x] == 1)
    row, zeros = np.arange(chosen.sum()), np.zeros(chosen.sum())
    from_zero = ~from_above[x[chosen] - 1]  # column 0 of the form is the constant
    form.add_rows("released", zeros, zeros, (row, product[chosen], 1.0), (row, dual[chosen], -1.0 * from_zero))
    return bool(chosen.any())
