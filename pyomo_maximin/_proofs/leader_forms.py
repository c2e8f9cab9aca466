"""What the bilevel plugins share: the KKT form, the check of an engine's report, and the verdict `unbounded`."""

from contextlib import closing

import numpy as np

from pyomo_maximin._bilevel.ascent import UNBOUNDED_PIECE
from pyomo_maximin._bilevel.pieces import Pieces
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Work, announce, heed_limits
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.relaxation import has_ray
from pyomo_maximin._engines.mip import engine_for, grow_milp
from pyomo_maximin._engines.report import Report, Request
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import HIGHS, TIGHT
from pyomo_maximin._proofs.scip_turns import withheld
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.status import SEEMS_UNBOUNDED, Status, Stop
from pyomo_maximin._single_level.linearisation import relax_products

#: A variable is vast at this many of its units, and a value at this many times the objective's least coefficient.
_RUNAWAY = 1e13

NO_REPLY = Stop(Status.INFEASIBLE, "No x has an optimal reply of the follower that meets the leader's constraints.")


def pieces_of(keeper: Keeper) -> Pieces:
    """The evaluator of the keeper of a bilevel problem whose follower is continuous."""
    assert isinstance(keeper.evaluator, Pieces)
    return keeper.evaluator


def kkt_form(keeper: Keeper) -> Formulation:
    """The KKT form, ready for an engine."""
    kkt = pieces_of(keeper).kkt
    return kkt.finished(kkt.form.copy(), keeper.run.clock)


def kkt_seconds(keeper: Keeper) -> float:
    """An optimistic time for a search over the pairs."""
    return 0.05 + 1e-5 * len(pieces_of(keeper).kkt.form.pairs) ** 2


def add_switches(form: Formulation, pairs: Array) -> None:
    """Write pairs of bounded columns (u, v) as rows, with a binary z for each in the group "switch":

        lower * z <= u <= upper * z,    lower * (1 - z) <= v <= upper * (1 - z).

    A bound that does not pass 0 needs no row.
    """
    switch = form.add_columns("switch", np.zeros(len(pairs)), np.ones(len(pairs)), integer=True)
    for columns, is_free_at in (pairs[:, 0], 1), (pairs[:, 1], 0):
        for sign, bound in (1.0, form.upper), (-1.0, form.lower):
            needed = sign * bound[columns] > 0
            big_m, row = sign * bound[columns[needed]], np.arange(needed.sum())
            limit, slope = (0 * big_m, -big_m) if is_free_at else (big_m, big_m)
            form.add_rows("switch", limit - np.inf, limit, (row, columns[needed], sign), (row, switch[needed], slope))


def offer_columns(keeper: Keeper, columns: Array, source: str) -> None:
    """Offer the best verified point of the piece that a form's solution lies on."""
    if not keeper.stop:
        with keeper.run.clock.overtime():
            point = pieces_of(keeper).near(columns)
        if point is not None:
            keeper.accept(Step(point, note=source))


def check_report(keeper: Keeper, report: Report, engine: str) -> None:
    """Offer an engine's solutions of a KKT form, and then its bound or its verdict, unless the form may miss an x."""
    keeper.nodes += report.nodes
    for rank, columns in enumerate(report.solutions):
        # The others are tried only if the best has failed to close a gap that the engine has closed.
        if not rank or (report.status is Status.OPTIMAL and report.bound > keeper.value + keeper.slack):
            offer_columns(keeper, columns, engine)
    heed_rays(keeper)
    if doubt := pieces_of(keeper).kkt.doubt:
        keeper.obstacle = withheld(keeper, doubt)
    else:
        keeper.claim(report.bound, f"The leader's value at a verified reply meets the bound from {engine}.")
    heed_limits(keeper, report)
    if report.status is Status.INFEASIBLE and keeper.best is None and not doubt:
        keeper.end(NO_REPLY)


def end_unbounded(keeper: Keeper) -> None:
    """End a search that has found a ray of optimal replies along which the leader gains. No point is returned."""
    if not keeper.stop:
        keeper.best, keeper.ranking = None, []
        keeper.end(UNBOUNDED_PIECE)


def heed_rays(keeper: Keeper) -> None:
    """End the search if the evaluator has found such a ray, or if the incumbent has run away."""
    if pieces_of(keeper).unbounded:
        end_unbounded(keeper)
    elif not keeper.stop and _has_run_away(keeper):
        keeper.end(SEEMS_UNBOUNDED)


def _has_run_away(keeper: Keeper) -> bool:
    """Whether the incumbent suggests that a nonlinear problem is unbounded. A linear one is decided by a ray.

    Its value and one of its variables must be vast, and the KKT form's relaxation must have a ray along that variable.
    """
    best, outer = keeper.best, keeper.program.outer
    if best is None or keeper.bound < np.inf:
        return False
    far = np.isinf(outer.upper - outer.lower) & (np.abs(best.x) > _RUNAWAY * np.maximum(outer.unit, 1))
    if not far.any():
        return False
    weights = np.abs(pieces_of(keeper).leader.objective)
    if best.value <= _RUNAWAY * weights.min(initial=np.inf, where=weights > 0) or keeper.shared(kkt_form).only_pairs:
        return False
    form = keeper.shared(kkt_form).copy()
    relax_products(form)
    form.gain[:] = 0.0
    form.gain[form.columns["x"]] = far * np.sign(best.x)
    return has_ray(form, keeper.run.clock)


def on_highs(keeper: Keeper, form: Formulation) -> Work:
    """Solve a KKT form that is a MILP in turns, and again more tightly if its answer fails the check."""
    for tolerance in HIGHS, TIGHT:
        announce(keeper, "HiGHS", form, tolerance)
        with closing(grow_milp(form, tolerance, Request(keeper.gap, heuristics=False), keeper.run.clock)) as reports:
            for report in reports:
                check_report(keeper, report, engine_for(form, keeper.run.clock) or "HiGHS")
                yield None
