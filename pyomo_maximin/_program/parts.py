"""The parts of a problem that share no variable, or that only some rows of X tie together.

The objective is a sum over terms and inner columns, so it is a sum over the parts. A y is optimal for the follower
exactly when each part's share of it is optimal for that part. So with no tying row, the optimum is the sum of the
parts' optima, in a game and under a leader's own objective alike.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.pruning import on_terms
from pyomo_maximin._program.restriction import restricted

#: More parts than this are solved several at a time, because each search has a fixed cost.
_MOST_PARTS = 400


class Part(NamedTuple):
    """One part's share of the terms, the inner rows and the inner columns, as masks."""

    terms: Array
    rows: Array
    columns: Array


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

    def __getitem__(self, number: int) -> Part:
        return Part(self.of_term == number, self.of_row == number, self.of_column == number)

    def problem(self, number: int, others: Bounds) -> Program:
        """One part, without the objective's constant. Its tying rows must be met for some t within ``others``."""
        program, part, outer = self.program, self[number], self.program.outer
        used = abs(outer.rows) @ part.terms > 0
        # A row without variables may be impossible to meet, so some part must hold it.
        outer = outer.only(used | ((np.diff(outer.rows.indptr) == 0) & (number == 0)))
        least, most = image(outer.rows, (np.where(part.terms, 0.0, others[0]), np.where(part.terms, 0.0, others[1])))
        outer = replace(outer, row_lower=outer.row_lower - most, row_upper=outer.row_upper - least)
        own = restricted(replace(program, outer=outer), part.rows, part.columns)
        varying, leader = self.of_term >= 0, own.leader
        own = replace(
            own,
            inner=replace(own.inner, offset=own.inner.offset * varying),
            leader=None if leader is None else replace(leader, objective=leader.objective * varying),
        )
        return on_terms(own, part.terms | ~varying)


def find_parts(program: Program) -> Parts | None:
    """None unless at least two parts have both a y and a free x. All that lacks either joins the first of them."""
    outer, inner, size = program.outer, program.inner, program.terms.size
    height, rows = len(inner.row_lower), outer.rows.tocoo()
    nodes, links = size + height + len(inner.lower), links_of(program)
    chosen = outer.free & (True if program.leader is None else ~program.leader.dependent(program.terms.n))

    def label(links: Array) -> tuple[Array, Array]:
        """Each node's component, and which components have a y and a free x."""
        from scipy.sparse.csgraph import connected_components

        graph = sparse.csr_matrix((np.ones(links.shape[1]), tuple(links)), shape=(nodes, nodes))
        count, labels = connected_components(graph, directed=False)
        has_x, has_y = (
            np.bincount(own, minlength=count) > 0
            for own in (labels[1 : len(chosen) + 1][chosen], labels[size + height :])
        )
        return labels, has_x & has_y

    labels, full = label(links)
    if full.sum() < 2:
        return None
    # A row of X that reaches at most one such component brings its other variables along.
    own = ~_spans_several(rows.row[full[labels[rows.col]]], labels[rows.col][full[labels[rows.col]]], rows.shape[0])[
        rows.row
    ]
    labels, full = label(np.hstack([links, [rows.col[own], outer.rows.indices[outer.rows.indptr[rows.row[own]]]]]))
    if full.sum() < 2:
        return None
    count = min(int(full.sum()), _MOST_PARTS)
    numbers = np.where(full, (np.cumsum(full) - 1) * count // full.sum(), 0)[labels]
    numbers[0] = -1
    tying = _spans_several(rows.row, numbers[rows.col], rows.shape[0])
    return Parts(program, count, numbers[:size], numbers[size : size + height], numbers[size + height :], tying)


def links_of(program: Program) -> Array:
    """The pairs that belong together, X's rows aside. The nodes are the terms, the inner rows and the inner columns."""
    inner, size = program.inner, program.terms.size
    first_column = size + len(inner.row_lower)
    links = [(size + inner.entry_row, first_column + inner.entry_column)]
    uses = [(inner.shift, size + np.arange(len(inner.row_lower))), (inner.entries, size + inner.entry_row)]
    uses.append((inner.cost, first_column + np.arange(len(inner.lower))))
    if inner.curvature is not None:
        uses.append((inner.curvature.weight, first_column + inner.curvature.column))
    for level in program.terms.levels:
        uses += [(side, np.arange(level.start, level.stop)) for side in (level.first, level.second)]
    for matrix, owner in uses:
        entries = matrix.tocoo()
        links.append((owner[entries.row[entries.col > 0]], entries.col[entries.col > 0]))
    if (leader := program.leader) is not None:
        links.append((1 + leader.copies[:, 0], first_column + leader.copies[:, 1]))
        links.append((1 + leader.prices[:, 0], size + leader.prices[:, 1]))
    return np.hstack(links)


def _spans_several(row: Array, label: Array, height: int) -> Array:
    least, most = np.full(height, np.inf), np.full(height, -np.inf)
    np.minimum.at(least, row, label)
    np.maximum.at(most, row, label)
    return least < most
