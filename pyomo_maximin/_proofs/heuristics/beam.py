"""Greedy, beam and exchange searches over an integer X, guided by the multipliers.

A point grows by one move at a time. The moves that are tried are those with the steepest gradient, and those that
disturb the present y the most, which matters where Phi is flat. Each round keeps more points and tries more moves.
"""

from collections.abc import Generator
from typing import TypeAlias

import numpy as np

from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._local.geometry.vertices import stress
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._proofs.screening.candidates import Candidates, candidates_of
from pyomo_maximin._run.history import Step

#: The points kept at each level, and the moves tried from each, round by round.
_ROUNDS = (1, 2), (1, 8), (3, 12), (6, 30), (16, 60), (50, 150)

_Moves: TypeAlias = frozenset[int]


@serves(Kind.LP_GAME | Kind.INTEGER_GAME)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where every x is a bounded integer."""
    candidates = keeper.shared(candidates_of)
    return None if candidates is None else Plan("beam search", _Beam(keeper, candidates).work())


class _Beam:
    def __init__(self, keeper: Keeper, candidates: Candidates) -> None:
        self._keeper, self._candidates = keeper, candidates
        self._values: dict[_Moves, float] = {}
        # What a move takes of the budgets, so that cheap ones are tried first.
        share = np.maximum(candidates.use, 0) / np.maximum(candidates.room, 1e-9)
        self._expense = share.sum(axis=1) + 1e-3 * share.max(initial=0.0) + 1e-12

    def work(self) -> Work:
        yield None
        yield from self._fill()
        for width, tries in _ROUNDS:
            level: list[_Moves] = [frozenset()]
            ends: list[_Moves] = []
            while level:
                level = (yield from self._best_children(level, tries))[:width]
                ends = sorted([*ends, *filter(self._allowed, level)], key=lambda moves: -self._values[moves])[:width]
            for end in ends[: 1 + width // 3]:
                yield from self._exchange(end, tries)

    def _fill(self) -> Work:
        """Spend the whole budget by the first ranking, which takes two solves however large it is."""
        moves: _Moves = frozenset()
        candidates, room, used = self._candidates, self._candidates.room, set()
        for move in self._order(moves, candidates.none):
            if candidates.variable[move] not in used and (candidates.use[move] <= np.maximum(room, 0)).all():
                used.add(candidates.variable[move])
                moves, room = moves | {move}, room - candidates.use[move]
        self._evaluate(moves)
        yield None

    def _best_children(self, level: list[_Moves], tries: int) -> Generator[None, None, list[_Moves]]:
        children = list(dict.fromkeys(moves | {move} for moves in level for move in self._order(moves, tries)))
        for child in children:
            if child not in self._values:
                self._evaluate(child)
                yield None
        return sorted(children, key=lambda child: -self._values[child])

    def _exchange(self, moves: _Moves, tries: int) -> Work:
        """Drop one move and add another, for as long as that gains."""
        gained = True
        while gained:
            gained = False
            for dropped in sorted(moves):
                children = yield from self._best_children([moves - {dropped}], tries)
                yield None
                best = next(filter(self._allowed, children), moves)
                if self._values[best] > self._values[moves] + self._keeper.slack:
                    moves, gained = best, True
                    break

    def _room(self, moves: _Moves) -> Array:
        return self._candidates.room - self._candidates.use[list(moves)].sum(axis=0)

    def _allowed(self, moves: _Moves) -> bool:
        return bool((self._room(moves) >= 0).all())

    def _evaluate(self, moves: _Moves) -> Point:
        keeper, domain = self._keeper, self._keeper.evaluator.domain
        point = domain.oracle.at(self._candidates.x(np.array(list(moves), int)))
        self._values[moves] = point.value
        matters = point.value > keeper.threshold or (point.state is State.INFEASIBLE and keeper.infeasible_x is None)
        if matters and self._allowed(moves) and domain.contains(point.terms, 1e-9):
            if not point.solved:
                keeper.note_infeasible(point.x)
            elif not any(np.array_equal(point.x, kept.x) for kept in keeper.ranking):
                keeper.accept(Step(point, note="beam search"))
        return point

    def _order(self, moves: _Moves, tries: int) -> list[int]:
        """The most promising of the moves that may still be added."""
        candidates = self._candidates
        variable, step = candidates.variable[:-1], candidates.step[:-1]
        fits = (candidates.use + candidates.relief[0] - np.minimum(candidates.use, 0) <= self._room(moves)).all(axis=1)
        free = np.flatnonzero(fits & ~np.isin(variable, variable[list(moves)]))
        if not len(free):
            return []
        point = self._evaluate(moves)
        if not point.solved:
            return free[:tries].tolist()
        rows = point.inner.activity_map(point.y) @ point.terms.jacobian
        gains = (point.gradient[variable] * step / self._expense)[free]
        upsets = np.asarray(abs(rows).sum(axis=0)).ravel()[variable] * np.abs(step) / self._expense
        upsets = (
            upsets * (stress(self._keeper.program, point)[variable] * step >= 0)
            if not len(point.inner.varying)
            else upsets
        )[free]
        by_gain = free[np.lexsort((-upsets, -gains))]
        by_upset = free[np.lexsort((-gains, -upsets))]
        return list(dict.fromkeys(np.column_stack([by_gain, by_upset]).ravel()[: 2 * tries].tolist()))[:tries]
