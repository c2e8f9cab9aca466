"""Split a problem into parts that share no variable, or that only some rows of X tie together.

The objective is a sum over terms and inner columns, so it is a sum over the parts. A y is optimal for the follower
exactly when each part's share of it is optimal for that part. So with no tying row, the optimum is the sum of the
parts' optima, in a game and under a leader's own objective alike.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.graphs import components
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Outer, Program
from pyomo_maximin._program.pruning import on_terms
from pyomo_maximin._program.restriction import restricted

#: More parts than this are solved several at a time, because each search has a fixed cost.
_MOST_PARTS = 400


class Components(NamedTuple):
    """The connected component of each term, inner row, inner column and row of X, numbered in that order."""

    of_term: Array
    of_row: Array
    of_column: Array
    of_outer_row: Array


def find_components(program: Program, outer_rows: Array | bool = True, connecting: Array | bool = True) -> Components:
    """The connected components of the graph that joins each row, column and term to all that it holds.

    Only the ``outer_rows`` of X and the ``connecting`` terms join anything, and the constant term never does. Each of
    the others is a component by itself. Both arguments are masks.
    """
    size, inner, outer = program.terms.size, program.inner, program.outer
    ends = np.cumsum([size, len(inner.row_lower), len(inner.lower), len(outer.row_lower)])
    row, term = outer.rows.nonzero()
    edges = np.hstack([_edges(program), [ends[2] + row, term]])
    joins = np.ones(ends[3], bool)
    joins[:size] = connecting
    joins[ends[2] :] = outer_rows
    joins[0] = False
    tails, heads = edges[:, joins[edges].all(axis=0)]
    return Components(*np.split(components(tails, heads, ends[3])[1], ends[:-1]))


def _edges(program: Program) -> Array:
    """The graph's edges, X's rows aside, as 2 rows of nodes: the terms, then the inner rows, then the inner columns."""
    inner, size = program.inner, program.terms.size
    row_node = size + np.arange(len(inner.row_lower))
    column_node = size + len(row_node) + np.arange(len(inner.lower))
    edges = [(row_node[inner.entry_row], column_node[inner.entry_column])]

    # Each map from t, with the node to which each of its rows belongs.
    maps = [(inner.shift, row_node), (inner.entries, row_node[inner.entry_row]), (inner.cost, column_node)]
    if inner.curvature is not None:
        maps.append((inner.curvature.weight, column_node[inner.curvature.column]))
    for level in program.terms.levels:
        maps += [(argument, np.arange(level.start, level.stop)) for argument in (level.first, level.second)]
    for matrix, owner in maps:
        entries = matrix.tocoo()
        edges.append((owner[entries.row[entries.col > 0]], entries.col[entries.col > 0]))

    if (leader := program.leader) is not None:
        edges.append((1 + leader.copies[:, 0], column_node[leader.copies[:, 1]]))
        edges.append((1 + leader.prices[:, 0], row_node[leader.prices[:, 1]]))
    return np.hstack(edges)


@dataclass(frozen=True)
class Parts:
    """The part of each term, inner row and inner column. The constant term has none, -1."""

    program: Program
    count: int
    of_term: Array
    of_row: Array
    of_column: Array
    #: The rows of X that hold variables of several parts.
    tying: Array

    def problem(self, number: int, others: Bounds) -> Program:
        """One part, without the objective's constant. Its tying rows must be met for some t within ``others``."""
        with_own_rows = replace(self.program, outer=self._outer(number, others))
        own = restricted(with_own_rows, self.of_row == number, self.of_column == number)
        constant, leader = self.of_term < 0, own.leader
        own = replace(
            own,
            inner=replace(own.inner, offset=own.inner.offset * ~constant),
            leader=None if leader is None else replace(leader, objective=leader.objective * ~constant),
        )
        return on_terms(own, constant | (self.of_term == number))

    def _outer(self, number: int, others: Bounds) -> Outer:
        """X's rows that hold a term of this part. ``own + rest <= upper`` becomes ``own <= upper - min(rest)``."""
        outer, own = self.program.outer, self.of_term == number
        # A row without variables may be impossible to meet, so the first part holds it.
        empty = np.diff(outer.rows.indptr) == 0
        outer = outer.only((abs(outer.rows) @ own > 0) | (empty & (number == 0)))
        least, most = image(outer.rows, (np.where(own, 0.0, others[0]), np.where(own, 0.0, others[1])))
        return replace(outer, row_lower=outer.row_lower - most, row_upper=outer.row_upper - least)


def find_parts(program: Program) -> Parts | None:
    """The parts of a problem, or None unless it has two *games*: components with both a y and a free x.

    A row of X that reaches at most one game brings its other variables into that game's part. Whatever is in no game
    after that joins the first part.
    """
    found = find_components(program, outer_rows=False)
    is_game = _games(program, found)
    if is_game.sum() < 2:
        return None
    game_of_term = np.where(is_game[found.of_term], found.of_term, -1)
    found = find_components(program, outer_rows=~_holds_several(program.outer, game_of_term))
    is_game = _games(program, found)
    if (games := int(is_game.sum())) < 2:
        return None

    count = min(games, _MOST_PARTS)
    part = np.where(is_game, (np.cumsum(is_game) - 1) * count // games, 0)
    of_term = np.append(-1, part[found.of_term[1:]])
    return Parts(
        program,
        count,
        of_term=of_term,
        of_row=part[found.of_row],
        of_column=part[found.of_column],
        tying=_holds_several(program.outer, of_term),
    )


def _games(program: Program, found: Components) -> Array:
    """Which components have both a y and a free x that the outer player chooses."""
    n, chosen = program.terms.n, program.outer.free
    if program.leader is not None:
        chosen = chosen & ~program.leader.dependent(n)
    count = 1 + np.concatenate(found).max()
    has_x = np.bincount(found.of_term[1 : n + 1][chosen], minlength=count) > 0
    has_y = np.bincount(found.of_column, minlength=count) > 0
    return has_x & has_y


def _holds_several(outer: Outer, label: Array) -> Array:
    """Which rows of X hold terms with different labels. A term with the label -1 does not count."""
    row, term = outer.rows.nonzero()
    row, term = row[label[term] >= 0], term[label[term] >= 0]
    least, most = np.full(len(outer.row_lower), np.inf), np.full(len(outer.row_lower), -np.inf)
    np.minimum.at(least, row, label[term])
    np.maximum.at(most, row, label[term])
    return least < most
