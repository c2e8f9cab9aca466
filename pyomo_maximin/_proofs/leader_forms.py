"""What the bilevel plugins share: the keeper's pieces, and the check of an engine's report."""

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

#: A variable without bounds has run away at this many of its units, if it has taken the value along.
_RUNAWAY = 1e13

NO_REPLY = Stop(Status.INFEASIBLE, "No x has an optimal reply of the follower that meets the leader's constraints.")


def pieces_of(keeper: Keeper) -> Pieces:
    """The evaluator of a bilevel problem's keeper."""
    assert isinstance(keeper.evaluator, Pieces)
    return keeper.evaluator


def kkt_form(keeper: Keeper) -> Formulation:
    """The KKT form, ready for an engine."""
    kkt = pieces_of(keeper).kkt
    return kkt.finished(kkt.copy("KKT form"), keeper.run.clock)


def kkt_seconds(keeper: Keeper) -> float:
    """An optimistic time for a search over the pairs."""
    return 0.05 + 1e-5 * len(pieces_of(keeper).kkt.form.pairs) ** 2


def offer_columns(keeper: Keeper, columns: Array, source: str) -> None:
    """Offer the best verified point of the piece that a form's solution lies on."""
    if not keeper.stop:
        with keeper.run.clock.overtime():
            point = pieces_of(keeper).near(columns)
        if point is not None:
            keeper.accept(Step(point, note=source))


def check_report(keeper: Keeper, report: Report, engine: str) -> None:
    """Offer an engine's solutions, and then its bound or its verdict."""
    keeper.nodes += report.nodes
    for rank, columns in enumerate(report.solutions):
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


def heed_rays(keeper: Keeper, found: bool = False) -> None:
    """End the search if a piece has been proved to have no bound, or the incumbent has run away."""
    if (found or pieces_of(keeper).unbounded) and not keeper.stop:
        keeper.best, keeper.ranking = None, []
        keeper.end(UNBOUNDED_PIECE)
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
    weights = np.abs(pieces_of(keeper).leader.objective)
    if not far.any() or best.value <= _RUNAWAY * weights.min(initial=np.inf, where=weights > 0):
        return False
    form = kkt_form(keeper)
    if not (form.terms.levels or len(form.products)):
        return False
    relax_products(form)
    form.gain = np.zeros(len(form.gain))
    form.gain[form.columns["x"]] = far * np.sign(best.x)
    return has_ray(form, keeper.run.clock)


def on_highs(keeper: Keeper, form: Formulation) -> Work:
    """Solve a MILP in turns, and again more tightly if its answer fails the check."""
    for tolerance in HIGHS, TIGHT:
        announce(keeper, "HiGHS", form, tolerance)
        with closing(grow_milp(form, tolerance, Request(keeper.gap, heuristics=False), keeper.run.clock)) as reports:
            for report in reports:
                check_report(keeper, report, engine_for(form, keeper.run.clock) or "HiGHS")
                yield None
