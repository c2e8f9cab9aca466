"""Bound the worst case of a plan, game by game, and tell the ledger."""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._engines.report import Gap
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._run.clock import OutOfTime
from pyomo_maximin._run.status import Status
from pyomo_maximin._two_stage.ledger import Case, Ledger
from pyomo_maximin._two_stage.worst_case import GAP_SHARE, Proof, prove_worst_case

#: The widest relative gap that a game may have, before its share is taken, however small a part of the total it is.
_WIDEST_GAP = 0.1


class Trial(NamedTuple):
    """A plan, the max-min problem that it leaves in each game, and the worst point known of each."""

    plan: Array
    games: list[Program]
    points: list[Point | None]


def note_trial(ledger: Ledger, trial: Trial, proofs: list[Proof] | None = None) -> Case | None:
    """Add up the games' points, and their ``proofs`` if each has one, and tell the ledger. Returns that case.

    There is none while some game has no point.
    """
    value, x = ledger.stages.outside_games(trial.plan)
    if ledger.exact and not trial.games:  # the robust rows' worst case is exact
        proofs = []
    bound = np.inf if proofs is None else value + sum(proof.bound for proof in proofs)
    for game, point in zip(ledger.stages.games, trial.points, strict=True):
        if point is None:
            return None
        value += point.value
        x[game.own] = point.x
    case = Case(trial.plan, x, value, bound)
    ledger.note(case, next((proof.dual_bound for proof in proofs or () if proof.dual_bound is not None), None))
    return case


def judge(ledger: Ledger, trial: Trial, levels: Array, total: float, share: float = GAP_SHARE) -> list[Proof]:
    """Prove each game's worst case, unless it passes its level. Returns the proofs, up to the first that must stop.

    Together they take this ``share`` of the gap at ``total``, which is near the plan's worst case. The trial's points
    are brought up to date. Raises OutOfTime at the time limit, and any other stop ends the search.
    """
    proofs, gap = list[Proof](), share * _relative_gap(ledger.keeper.gap, trial.points, total)
    for k, (game, level) in enumerate(zip(trial.games, levels.tolist(), strict=True)):
        proofs.append(proof := prove_worst_case(game, ledger.run, level, gap, trial.points[k]))
        trial.points[k] = proof.point
        if proof.stop is not None and not proof.never_bounded:
            break
    if any(proof.infeasible for proof in proofs):
        ledger.forget(trial.plan)
    else:
        note_trial(ledger, trial, proofs if len(proofs) == len(trial.games) else None)
    # A game without a least cost makes the total so only for a plan that every other game leaves feasible.
    all_feasible = all(proof.never_bounded or proof.bound < np.inf for proof in proofs)
    for proof in reversed(proofs):
        if proof.stop is not None and (all_feasible or not proof.never_bounded):
            if proof.stop.status is Status.TIME_LIMIT and not ledger.keeper.stop:
                raise OutOfTime
            ledger.keeper.end(proof.stop)
    return proofs


def _relative_gap(gap: Gap, points: list[Point | None], total: float) -> float:
    """The relative gap with which the games' errors add up to the gap at the total, in which values may cancel."""
    size = sum(max(abs(point.value), gap.absolute / gap.relative) for point in points if point is not None)
    return min(gap.at(total) / size, _WIDEST_GAP) if size and np.isfinite(total) else gap.relative
