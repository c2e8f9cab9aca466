"""Prove the worst case of the game that a plan leaves, or find the x that shows the plan up."""

import itertools
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._local.geometry.relaxation import NEVER_BOUNDED
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._proofs.bounds import first_bound
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.history import Record
from pyomo_maximin._run.log import Log
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome, Reason, Status, Stop
from pyomo_maximin._search.choose import search
from pyomo_maximin._search.conflict import Win

#: The master, the scenarios that are let pass, and the proofs of a worst case may each take this share of the gap.
GAP_SHARE = 0.25
#: To such a relative gap, a game of such a size is first given to an affine rule alone, which is often enough.
_LOOSE, _LARGE = 1e-3, 3000
#: The most scenarios that one round adds to a game.
SCENARIOS_PER_ROUND = 3

NO_X = Stop(Status.INFEASIBLE, "No x meets the outer bounds and constraints, at least for one plan.")
_ON_THE_EDGE = Stop(Status.STALLED, "The proof is withheld: a plan misses the inner rows by too little to tell.")
NO_LIMIT = Stop(Status.FAILED, "A plan's worst case has no limit. Give x bounds.")


class Proof(NamedTuple):
    """What a proof found, whether or not it ended."""

    #: The worst point that has a y, and a bound that holds, with a y, at every x.
    point: Point | None
    bound: float = np.inf
    #: The x that are worse than the level, the worst first, and whether they leave no y.
    worse: tuple[Array, ...] = ()
    infeasible: bool = False
    #: Why the whole search cannot go on, and the user's bound on the multipliers if the proof rests on it.
    stop: Stop | None = None
    dual_bound: float | None = None

    @property
    def never_bounded(self) -> bool:
        """Whether the follower has a y at every x, and no least cost at any."""
        return self.stop is not None and self.stop.reason is Reason.NEVER_BOUNDED


def prove_worst_case(game: Program, run: Run, level: float, gap: float, hint: Point | None) -> Proof:
    """Bound the game's value to this relative gap, starting from the ``hint``.

    A proof that meets an x above the level has served its purpose, and is called off.
    """
    if hint is not None:
        game = replace(game, outer=replace(game.outer, start=hint.x))
    aside = proof_run(run, lambda record: record.value > level, gap)
    by_rule = np.inf
    if hint is not None and gap >= _LOOSE and game.inner.size >= _LARGE and not game.outer.integer.any():
        by_rule, is_enough = _bound_by_rule(game, proof_run(run, None, gap), hint)
        if is_enough:
            return Proof(hint, by_rule)
    outcome = search(game, aside)
    if isinstance(outcome.point, Win):
        return Proof(None, worse=(outcome.point.x,), infeasible=True)
    if outcome.reason is Reason.NEVER_FEASIBLE and outcome.infeasible_x is not None:  # by too little to be a win
        return Proof(None, worse=(outcome.infeasible_x,), infeasible=True)
    records = sorted((record for record in aside.history if record.value > level), key=lambda record: -record.value)
    points = [point for point in (outcome.point, hint) if point is not None and point.solved]
    point = max(points, key=lambda point: point.value, default=None)
    worse = tuple(record.x for record in records[:SCENARIOS_PER_ROUND]) or (
        (point.x,) if point and point.value > level else ()
    )
    called_off = outcome.status is Status.INTERRUPTED and bool(records)
    stop = None if outcome.status is Status.OPTIMAL or called_off else _stop_of_all(outcome)
    bound = max(min(outcome.bound, by_rule), point.value) if point else np.inf
    return Proof(point, bound, worse, stop=stop, dual_bound=outcome.details.get("dual_bound"))


def _stop_of_all(outcome: Outcome) -> Stop:
    """How the whole search ends, where a game's search has ended without an optimum."""
    if outcome.status is Status.INFEASIBLE:
        return _ON_THE_EDGE if outcome.reason is Reason.NEVER_FEASIBLE else NO_X
    if outcome.status is Status.UNBOUNDED:
        return NEVER_BOUNDED if outcome.reason is Reason.NEVER_BOUNDED else NO_LIMIT
    return outcome.stop


def _bound_by_rule(game: Program, run: Run, hint: Point) -> tuple[float, bool]:
    """The bound of an affine rule for y, which holds with a y at every x, and whether that meets the gap."""
    keeper = Keeper(game, run)
    keeper.adopt(Outcome(Status.LOCAL, "", hint))
    if (plan := first_bound.plan(keeper)) is not None:
        with suppress(OutOfTime), closing(plan.work) as work:
            for _ in itertools.takewhile(lambda _: not keeper.stop, work):
                run.clock.check()
    if keeper.stop is not None and keeper.stop.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    return max(keeper.bound, hint.value), keeper.stop is not None and keeper.stop.status is Status.OPTIMAL


def proof_run(run: Run, watch: Callable[[Record], bool] | None, gap: float, keep: int = 1) -> Run:
    """A silent run that seeks the global optimum, and for which an x without a y is the worst of all."""
    return replace(run.aside(watch, search="global", inner_infeasible="win", gap=gap, keep=keep), log=Log())
