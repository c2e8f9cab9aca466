"""Rows that must hold at every x in X, made linear by duality, as Ben-Tal and Nemirovski (1999) do.

The terms t(x) lie in a box, and meet X's rows, which are linear in t. Write t[k] = origin[k] + span[k] s[k], with s[k]
in [0, 1], or in [0, inf) or free where the range is not finite, and X's rows as G s <= h. A row's body is a + c @ s,
with a and c linear in a form's columns. By weak duality, for any prices >= 0,

    c @ s <= prices @ h + sum over k of the most of (c - prices @ G)[k] s[k].

So it is enough that a plus the right-hand side meets the row's limit. Two relaxations keep that small and valid:
integrality is ignored, and for each row the s that it does not hold are taken out of G s <= h at their least values.
Under budgets with whole vertices neither loses anything.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, as_upper_limits, row_peaks, scaled
from pyomo_maximin._program.intervals import product
from pyomo_maximin._program.program import Outer
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE

#: The most pairs of a row and a term that it does not hold, but which X's rows tie to one that it does.
_MOST_TIED = 50_000


class Bilinear(NamedTuple):
    """Each row's body is the sum of ``value * t[term] * columns[column]`` over its entries."""

    row: Array
    term: Array
    column: Array
    value: Array


class Region:
    """X in the coordinates s, given the range of each term."""

    def __init__(self, outer: Outer, ranges: Bounds) -> None:
        lower, upper = ranges
        from_upper = np.isinf(lower) & np.isfinite(upper)
        self.origin = np.where(from_upper, upper, np.where(np.isfinite(lower), lower, 0.0))
        self.span = np.where(np.isfinite(upper - lower), upper - lower, np.where(from_upper, -1.0, 1.0))
        #: The box of s, and the least size that each term can have.
        self.box = (
            np.where(np.isinf(lower) & np.isinf(upper), -np.inf, 0.0),
            np.where(np.isinf(upper - lower), np.inf, 1),
        )
        self.smallest = np.abs(np.clip(0.0, lower, upper))
        rows, sides = as_upper_limits(outer.rows, outer.row_lower, outer.row_upper)
        rows, sides = scaled(rows, columns=self.span), sides - rows @ self.origin
        rows.eliminate_zeros()
        peaks = np.where(row_peaks(rows) > 0, row_peaks(rows), 1.0)
        self.rows, self.sides = scaled(rows, 1 / peaks), sides / peaks

    def seen_from(self, support: Sparse) -> tuple[Array, Array, Array]:
        """X's rows with only the terms of each row of ``support``: those that still bind, as (row, X's row, side)."""
        rows, box = self.rows, [side[self.rows.indices] for side in self.box]
        least, most = product((rows.data, rows.data), (box[0], box[1]))

        def table(values: Array) -> Sparse:
            return sparse.csr_array((1.0 * values, rows.indices, rows.indptr), rows.shape)

        row, limit = (support @ table(rows.data != 0).T).nonzero()

        def within(values: Array) -> Array:
            return _entries_at(support @ table(values).T, row, limit)

        def outside(values: Array) -> Array:
            return table(values).sum(axis=1)[limit] - within(values)

        sides = self.sides[limit] - outside(np.nan_to_num(least, neginf=0.0))
        binds = (within(np.isinf(most)) > 0) | (within(np.nan_to_num(most, posinf=0.0)) > sides)
        kept = binds & (outside(np.isinf(least)) == 0)
        return row[kept], limit[kept], sides[kept]

    def with_tied_terms(self, support: Sparse, idle: Array) -> Sparse:
        """The support with each ``idle`` term that X's rows link to it, such as the shares behind a demand."""
        size = len(self.span)
        links = sparse.block_array([[sparse.csr_array((size, size)), self.rows.T], [self.rows, None]], format="csr")
        count, part = connected_components(abs(links), directed=False)
        parts = sparse.csr_array((np.ones(size), (np.arange(size), part[:size])), (size, count))
        touched, members = 1.0 * (support @ parts > 0), scaled(parts, 1.0 * idle).T
        if (touched @ members.sum(axis=1)).sum() > _MOST_TIED:
            return support
        return sparse.csr_array(1.0 * (support + touched @ members > 0))


def _entries_at(matrix: Sparse, rows: Array, columns: Array) -> Array:
    """The entries at these places. SciPy's own indexing scans a whole row for each."""
    entries, width = sparse.coo_array(matrix), np.int64(matrix.shape[1])
    keys, wanted = (
        np.append(entries.row.astype(np.int64) * width + entries.col, -1),
        rows.astype(np.int64) * width + columns,
    )
    order = np.argsort(keys)
    found = order[np.searchsorted(keys[order], wanted, side="right") - 1]
    return np.where(keys[found] == wanted, np.append(entries.data, 0.0)[found], 0.0)


class RobustRows:
    """Adds ``body <= limit`` for all of X to a form, and checks a solution without relying on the engine.

    A body's constants are entries in the form's column 0, which is 1. A row that is ``equal`` must be the same all
    over the box. ``idle`` marks the terms that matter only through X's rows.
    """

    def __init__(
        self, form: Formulation, region: Region, body: Bilinear, limits: Array, equal: Array, idle: Array
    ) -> None:
        self._region, self._body, self._limits, self._equal = region, body, limits, equal
        height, size = len(limits), len(region.span)
        moving = Bilinear(*(part[region.span[body.term] != 0] for part in body))
        held = sparse.csr_array((np.ones(len(moving.row)), (moving.row, moving.term)), (height, size))
        support = region.with_tied_terms(sparse.csr_array(1.0 * (scaled(held, 1.0 * ~equal) > 0)), idle)

        # One pair for each row and each term that it holds, and one price for each row and each of X's that binds.
        rows, terms = (support + held).nonzero()
        keys = np.sort(rows.astype(np.int64) * size + terms)
        self._row, self._term = row, term = keys // size, keys % size
        self._priced, limit, self._sides = region.seen_from(support)
        self._prices = form.add_columns("price", np.zeros(len(limit)), np.full(len(limit), np.inf))
        relieved = sparse.coo_array(support[self._priced])
        relief = _entries_at(region.rows, limit[relieved.row], relieved.col)

        def pair(rows: Array, terms: Array) -> Array:
            return np.searchsorted(keys, rows.astype(np.int64) * size + terms)

        # (c - prices @ G)[k] is at most its excess. That must be 0 where s[k] has no upper bound.
        net = (
            (pair(moving.row, moving.term), moving.column, moving.value * region.span[moving.term]),
            (pair(self._priced[relieved.row], relieved.col), self._prices[relieved.row], -relief),
        )
        self._net = form.gather(len(keys), *net)
        paid = np.flatnonzero(np.isfinite(region.box[1][term]) & ~equal[row])
        excess = form.add_columns("excess", np.zeros(len(paid)), np.full(len(paid), np.inf))
        floor = np.where(equal[row] | np.isinf(region.box[0][term]), 0.0, -np.inf)
        form.add_rows("excess", floor, np.zeros(len(keys)), *net, (paid, excess, -1.0))
        form.add_rows(
            "robust",
            np.where(equal, limits, -np.inf),
            limits,
            (body.row, body.column, body.value * region.origin[body.term]),
            (self._priced, self._prices, self._sides),
            (row[paid], excess, 1.0),
        )

    def overshoot(self, columns: Array) -> Array:
        """For each row, a bound on how far these columns take its body past the limit, anywhere in X."""
        region, body, row, height = self._region, self._body, self._row, len(self._limits)
        columns = columns[: self._net.shape[1]].copy()
        columns[self._prices] = np.maximum(columns[self._prices], 0)
        net = self._net @ columns
        net[np.abs(net) <= 10 * CANCELLED * (abs(self._net) @ np.abs(columns))] = 0.0
        least, most = product((net, net), (region.box[0][self._term], region.box[1][self._term]))
        centre = np.bincount(body.row, body.value * region.origin[body.term] * columns[body.column], height)
        centre = centre + np.bincount(self._priced, self._sides * columns[self._prices], height) - self._limits
        above, below = centre + np.bincount(row, most, height), -centre - np.bincount(row, least, height)
        return np.where(self._equal, np.maximum(above, below), above)

    def met(self, columns: Array) -> Array:
        """Which rows hold all over X, as closely as the inner LP's own solutions must where its terms are smallest."""
        body = self._body
        terms = np.abs(body.value * self._region.smallest[body.term] * columns[body.column])
        return self.overshoot(columns) <= FEASIBLE * (1 + np.bincount(body.row, terms, len(self._limits)))
