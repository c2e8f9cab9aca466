"""Sample a leader's continuous x, and combine the values that served each of the follower's blocks best.

A sample takes a few LPs, where a local search takes hundreds. With blocks that are only loosely tied, such as the hours
of a market, one sample is a trial for every block at once. The first samples put every x at the same share of its
range, since prices that rise together gain where none does alone.
"""

import numpy as np

from pyomo_maximin._bilevel.ascent import improvements
from pyomo_maximin._bilevel.kkt import KKT
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._local.geometry.starts import sampled_box
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point
from pyomo_maximin._proofs.heuristics.regions import Regions
from pyomo_maximin._proofs.leader_forms import heed_rays, pieces_of
from pyomo_maximin._run.history import Step

#: The shares of its range at which every x stands in the first samples.
_SHARES = 0.5, 1.0, 0.75, 0.25, 0.875, 0.625, 0.375, 0.125, 0.0
#: The random samples, the share of x that each draws afresh, and the samples between two combinations.
_SAMPLES, _REDRAWN, _BATCH = 39, 0.4, 4
#: It ends after so many samples in a row in which the incumbent has not improved.
_PATIENCE = 12
#: The seconds after which it starts.
_AFTER = 0.3


@serves(Kind.LP_BILEVEL | Kind.CONVEX_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where one of the leader's own x is continuous."""
    return Plan("crossover", _work(keeper), after=_AFTER) if keeper.evaluator.mixed else None


def _work(keeper: Keeper) -> Work:
    pieces, random = pieces_of(keeper), np.random.default_rng(0)
    lower, upper = sampled_box(pieces.decisions, keeper.run.clock)
    # The blocks are numbered from 0. The columns that belong to none form one more.
    block_of_column = np.unique(keeper.shared(Regions).block_of_columns(), return_inverse=True)[1]
    block_of_x = block_of_column[pieces.kkt.form.columns["x"]]
    several_blocks = len(np.unique(block_of_x[lower < upper])) > 1
    # The most that each block has earned the leader, and the x with which each did so.
    best_gains = np.full(block_of_column.max() + 1, -np.inf)
    combined = (lower + upper) / 2
    to_beat, gained_at = -np.inf, 0
    for count in range(len(_SHARES) + _SAMPLES):
        if keeper.value > to_beat:
            to_beat, gained_at = keeper.threshold, count
        elif count > gained_at + _PATIENCE:
            return
        if count < len(_SHARES):
            x = lower + _SHARES[count] * (upper - lower)
        else:
            x = np.where(random.random(len(lower)) < _REDRAWN, random.uniform(lower, upper), combined)
        if (point := _on_its_piece(keeper, x)) is not None:
            gains = np.bincount(block_of_column, _column_gains(pieces.kkt, point))
            combined = np.where((gains > best_gains)[block_of_x], point.x, combined)
            best_gains = np.maximum(gains, best_gains)
        yield None
        if count % _BATCH == _BATCH - 1 and several_blocks:
            _on_its_piece(keeper, combined)
            yield None


def _column_gains(kkt: KKT, point: Point) -> Array:
    """What each column of the KKT form adds to the leader's objective at a point."""
    columns = kkt.columns_at(point)
    columns[: len(kkt.form.unit)] = kkt.program.terms.at(point.x).t / kkt.form.unit
    return kkt.form.gain * columns


def _on_its_piece(keeper: Keeper, x: Array) -> Point | None:
    """The first point of a local search from x. The keeper gets it if it passes the threshold."""
    pieces = pieces_of(keeper)
    point = next(improvements(pieces, x), None) if pieces.follower(pieces.whole(x)).solved else None
    if point is not None and point.value > keeper.threshold:
        keeper.accept(Step(point, note="crossover"))
    heed_rays(keeper)
    return point
