"""A master over planes that are guessed, after Sundar et al. (2021).

Suppose that the follower can repair a reply at some price for each unit that y must move. Each solved point k then
gives a plane,

    value(x) <= value[k] + (the change in the reply's own cost) + price * sum of displacement[k, m] over x's moves m,

and the next point is one at which the least plane is highest. That is an attack which every known reply suffers
from, such as all the lines into a region, though none of its moves gains anything alone. The planes need not be
valid, so nothing is claimed, and a local search is enough for the master.
"""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves, solve_seconds
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.tolerances import VERIFIED
from pyomo_maximin._proofs.heuristics.moves import Moves
from pyomo_maximin._proofs.integer.packing import packing_of
from pyomo_maximin._proofs.screening.candidates import candidates_of

#: The most planes, and the most entries in them, before all but the best few are forgotten.
_MOST_PLANES, _MOST_ENTRIES, _REMEMBERED = 400, 1_000_000, 10
#: It ends after so many points and so many times those that its best one took, or so many masters with no new one.
_LEAST_POINTS, _PATIENCE, _MOST_REPEATS = 150, 10, 10
#: The price is this quantile of those that would have foretold each gain. Each master takes a random share of it.
_QUANTILE, _PRICE_SHARES = 0.9, (0.7, 1.4)
#: The moves are screened on so many of the lowest planes, and so many of the best are then tried on all.
_LOWEST, _SHORTLIST = 40, 12
#: A master starts from a point of about this rank by value, less up to so many of its moves.
_MEAN_RANK, _MOST_DROPPED = 5, 2
#: The most exchanges that one master tries from a start.
_MOST_EXCHANGES = 40
#: A master's rough time. The schedule's opening counts steps as solves, so a master yields for as many.
_MASTER_SECONDS = 4e-3


@serves(Kind.ANY)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where every x of the outer player's own is a bounded integer, and x enters the inner rows."""
    if not keeper.program.inner.rows_vary or (candidates := keeper.shared(candidates_of)) is None:
        return None
    if candidates.none == 0:
        return None  # the rows of X fix every x, so there is no move
    if keeper.program.kind is Kind.INTEGER_GAME and keeper.shared(packing_of):
        return None  # its planes are valid, and branch and cut has them
    return Plan("a master over guessed planes", _work(keeper))


class _Plane(NamedTuple):
    #: The point at which it was made, and that point's value.
    moves: list[int]
    value: float
    #: The plane at the corner, and its two parts for each move.
    constant: float
    cost: Array
    displacement: Array


def _work(keeper: Keeper) -> Work:
    search = _Search(keeper)
    steps = 1 + int(_MASTER_SECONDS / solve_seconds(keeper.program.inner))
    chosen: list[int] | None = []  # the corner comes first
    repeats = 0
    while len(search.seen) < search.budget and repeats < _MOST_REPEATS:
        if chosen is None:
            repeats += 1
        else:
            repeats = 0
            search.visit(chosen)
        search.take_incumbent()
        yield from [None] * (steps if len(search.seen) < _LEAST_POINTS else 1)
        if not search.planes:
            return
        chosen = search.next_point()


class _Search:
    """The points that have been seen, their planes, and the prices that would have foretold their values."""

    def __init__(self, keeper: Keeper) -> None:
        self._keeper, self._moves = keeper, keeper.shared(Moves)
        self._random = np.random.default_rng(0)
        self.seen: set[frozenset[int]] = set()
        self.planes: list[_Plane] = []
        self._prices: list[float] = []
        self._master: _Master | None = None
        #: The best value that it has met itself, and the number of points after which it ends.
        self._record = -np.inf
        self.budget = _LEAST_POINTS

    def visit(self, chosen: list[int]) -> None:
        """Solve the point that these moves lead to, and learn its plane and its price."""
        self.seen.add(frozenset(chosen))
        point = self._moves.solve(chosen, "guessed planes", roughly=True)
        if not point.solved:
            return
        self.planes.append(self._plane(point))
        if self._master is not None and (price := self._master.price_that_foretells(chosen, point.value)) is not None:
            self._prices.append(price)
        if point.value > self._record + self._keeper.slack:
            self._record = point.value
            self.budget = _LEAST_POINTS + _PATIENCE * len(self.seen)

    def take_incumbent(self) -> None:
        """Learn the plane of an incumbent that another plugin has found."""
        best = self._keeper.best
        if best is not None and (own := frozenset(self._moves.moves_to(best).tolist())) not in self.seen:
            self.seen.add(own)
            self.planes.append(self._plane(best))

    def next_point(self) -> list[int] | None:
        """Search the master from the last point and from a good one. Returns the better new point, if there is one."""
        random = self._random
        ranked = sorted(self.planes, key=lambda plane: -plane.value)
        if len(ranked) > min(_MOST_PLANES, max(_MOST_ENTRIES // len(self._moves.step), 4 * _REMEMBERED)):
            self.planes = ranked = ranked[:_REMEMBERED]
        price = float(np.quantile(self._prices[-_MOST_PLANES:], _QUANTILE)) if self._prices else 1.0
        self._master = _Master(self._moves, self.planes, price * random.uniform(*_PRICE_SHARES), self.seen)
        good = ranked[min(int(random.exponential(_MEAN_RANK)), len(ranked) - 1)]
        ends = []
        for start in self.planes[-1], good:
            kept = random.permutation(start.moves)[random.integers(_MOST_DROPPED + 1) :]
            ends.append(self._master.search(kept.tolist()))
        return max(ends, key=lambda end: end[0])[1]

    def _plane(self, point: Point) -> _Plane:
        moves, leader = self._moves, self._keeper.program.leader
        own = moves.moves_to(point)
        weights = point.inner.objective_weights(point.y) if leader is None else leader.objective
        cost = point.terms.gradient(weights)[moves.variable] * moves.step
        constant = point.value - cost[own].sum()
        return _Plane(own.tolist(), point.value, constant, cost, moves.effects(point).displacement)


class _Master:
    """Maximises the least plane over the points that have not been seen, by greedy steps and exchanges."""

    def __init__(self, moves: Moves, planes: list[_Plane], price: float, seen: set[frozenset[int]]) -> None:
        self._moves, self._seen, self._planes = moves, seen, planes
        self._constants = np.array([plane.constant for plane in planes])
        self._slopes = np.array([plane.cost + price * plane.displacement for plane in planes])

    def search(self, start: list[int]) -> tuple[float, list[int] | None]:
        """The height and the moves of a good new point near the start, if one is found.

        It drops each move in turn and completes the rest, until no such exchange gains.
        """
        height, best = self._complete(start)
        failures = 0
        for _ in range(_MOST_EXCHANGES):
            if failures >= len(best):
                break
            other_height, other = self._complete(best[1:])
            if other_height > height:
                height, best, failures = other_height, other, 0
            else:
                best, failures = [*best[1:], best[0]], failures + 1
        return height, best if height > -np.inf else None

    def price_that_foretells(self, chosen: list[int], value: float) -> float | None:
        """The price at which the least plane would have met this value, if there is a positive one."""
        plane = self._planes[self._heights(chosen).argmin()]
        gain = value - plane.constant - plane.cost[chosen].sum()
        displacement = plane.displacement[chosen].sum()
        return gain / displacement if displacement > 0 and gain > VERIFIED * abs(value) else None

    def _heights(self, chosen: list[int]) -> Array:
        return self._constants + self._slopes[:, chosen].sum(axis=1)

    def _shortlist(self, free: Array, heights: Array) -> Array:
        """The free moves that lift the lowest few planes most for their expense."""
        if len(free) <= _SHORTLIST:
            return free
        lowest = np.argsort(heights)[:_LOWEST]
        lifts = (heights[lowest, None] + self._slopes[lowest]).min(axis=0) - heights.min()
        return free[np.argpartition(-(lifts / self._moves.expense)[free], _SHORTLIST)[:_SHORTLIST]]

    def _complete(self, chosen: list[int]) -> tuple[float, list[int]]:
        """Add the move that lifts the least plane most for its expense, while one fits. Returns the best new point."""
        moves, heights = self._moves, self._heights(chosen)
        best = -np.inf, chosen
        if frozenset(chosen) not in self._seen and (moves.room(chosen) >= 0).all():
            best = heights.min(), chosen
        while len(free := moves.free(chosen)):
            free = self._shortlist(free, heights)
            lifts = (heights[:, None] + self._slopes[:, free]).min(axis=0) - heights.min()
            if lifts.max() < 0 and best[0] > -np.inf:
                break
            order = free[np.argsort(-lifts / moves.expense[free], kind="stable")].tolist()
            move = next((move for move in order if frozenset([*chosen, move]) not in self._seen), None)
            chosen = [*chosen, order[0] if move is None else move]
            heights = heights + self._slopes[:, chosen[-1]]
            if move is not None and heights.min() >= best[0] and (moves.room(chosen) >= 0).all():
                best = heights.min(), chosen
        return best
