"""Rows that must hold at every x in X, made linear by duality, as Ben-Tal and Nemirovski (1999) do.

The terms t(x) lie in a box, and meet X's rows, which are linear in t. Write t[k] = origin[k] + span[k] s[k], with s[k]
in [0, 1], or in [0, inf) or free where the range is not finite, and X's rows as G s <= h. A row's body is a + c @ s,
with a and c linear in a form's columns. By weak duality, for any prices >= 0,

    c @ s <= prices @ h + sum over k of the most of (c - prices @ G)[k] s[k].

So it is enough that a plus the right-hand side meets the row's limit. Two relaxations keep that small and valid:
integrality is ignored, and for each row the s that it does not hold are taken out of G s <= h at their least values.
Under budgets with whole vertices neither loses anything.

This serves bounds, for which a relaxed X will do. The exact dual, which a plan's rows need, is in
`_two_stage/robust/counterpart.py`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array, Bounds, Sparse, as_upper_limits, row_peaks, scaled
from pyomo_maximin._program.graphs import diagonal_blocks
from pyomo_maximin._program.intervals import product
from pyomo_maximin._program.program import Outer
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE

#: The most pairs of a row and a term that it does not hold, but which X's rows tie to one that it does.
_MOST_TIED = 50_000
#: Of the sizes of its terms: a slope this small is taken as 0, as it must be exactly along an s without a bound.
_NO_SLOPE = 10 * CANCELLED


class Bilinear(NamedTuple):
    """Each row's body is the sum of ``value * t[term] * columns[column]`` over its entries."""

    row: Array
    term: Array
    column: Array
    value: Array


class _Prices(NamedTuple):
    """One price for each pair of a robust ``row`` and a ``face`` of X, with the side h that it has for that row."""

    row: Array
    face: Array
    side: Array


class Region:
    """X in the coordinates s, given the range of each term:  ``rows @ s <= sides``  within a ``box``."""

    def __init__(self, outer: Outer, ranges: Bounds) -> None:
        lower, upper = ranges
        bounded, from_upper = np.isfinite(upper - lower), np.isinf(lower) & np.isfinite(upper)
        self.origin = np.where(from_upper, upper, np.where(np.isfinite(lower), lower, 0.0))
        self.span = np.where(bounded, upper - lower, np.where(from_upper, -1.0, 1.0))
        self.box = np.where(np.isinf(lower) & np.isinf(upper), -np.inf, 0.0), np.where(bounded, 1.0, np.inf)
        #: The least size that each term can have.
        self.smallest = np.abs(np.clip(0.0, lower, upper))
        rows, sides = as_upper_limits(outer.rows, outer.row_lower, outer.row_upper)
        rows, sides = scaled(rows, columns=self.span), sides - rows @ self.origin
        rows.eliminate_zeros()
        peaks = np.where(row_peaks(rows) > 0, row_peaks(rows), 1.0)
        self.rows, self.sides = scaled(rows, 1 / peaks), sides / peaks

    def binding_faces(self, support: Sparse) -> _Prices:
        """For each row of ``support``, the faces of X that still bind when the other s are at their least G s.

        A face is dropped if that least value is not finite, or if the s in the support cannot break it.
        """
        rows = self.rows
        least, most = product((rows.data, rows.data), (self.box[0][rows.indices], self.box[1][rows.indices]))

        def in_place_of_entries(values: Array) -> Sparse:
            return sparse.csr_array((1.0 * values, rows.indices, rows.indptr), rows.shape)

        row, face = (support @ in_place_of_entries(rows.data != 0).T).nonzero()

        def sum_inside(values: Array) -> Array:
            return _entries_at(support @ in_place_of_entries(values).T, row, face)

        def sum_outside(values: Array) -> Array:
            return in_place_of_entries(values).sum(axis=1)[face] - sum_inside(values)

        side = self.sides[face] - sum_outside(np.nan_to_num(least, neginf=0.0))
        binds = (sum_inside(np.isinf(most)) > 0) | (sum_inside(np.nan_to_num(most, posinf=0.0)) > side)
        kept = binds & (sum_outside(np.isinf(least)) == 0)
        return _Prices(row[kept], face[kept], side[kept])

    def with_tied_terms(self, support: Sparse, idle: Array) -> Sparse:
        """The support with each ``idle`` term that X's rows link to it, such as the shares behind a demand."""
        size, (face, term) = len(self.span), self.rows.nonzero()
        count, _, part = diagonal_blocks(face, term, self.rows.shape)
        parts = sparse.csr_array((np.ones(size), (np.arange(size), part)), (size, count))
        touched, idle_members = 1.0 * (support @ parts > 0), scaled(parts, 1.0 * idle).T
        if (touched @ idle_members.sum(axis=1)).sum() > _MOST_TIED:
            return support
        return sparse.csr_array(1.0 * (support + touched @ idle_members > 0))


def _keys(rows: Array, columns: Array, width: int) -> Array:
    """One number for each place in a matrix, in the order of its rows."""
    return rows.astype(np.int64) * width + columns


def _entries_at(matrix: Sparse, rows: Array, columns: Array) -> Array:
    """The entries at these places. SciPy's own indexing scans a whole row for each."""
    entries, wanted = sparse.coo_array(matrix), _keys(rows, columns, matrix.shape[1])
    keys = np.append(_keys(entries.row, entries.col, matrix.shape[1]), -1)  # so that every search finds something
    order = np.argsort(keys)
    found = order[np.searchsorted(keys[order], wanted, side="right") - 1]
    return np.where(keys[found] == wanted, np.append(entries.data, 0.0)[found], 0.0)


class RobustRows:
    """Adds ``body <= limit`` for all of X to a form, and checks a solution without relying on the engine.

    For each row, and each term k that it holds, let  slope[k] = (c - prices @ G)[k].  The rows that are added are

        slope[k] <= excess[k]  if s[k] is in [0, 1],   slope[k] <= 0  if s[k] >= 0,   slope[k] = 0  if s[k] is free,
        a + prices @ h + sum of excess <= limit.

    A row that is ``equal`` must be the same all over the box: it has no prices, its slopes are 0, and a = limit. A
    body's constants are entries in the form's column 0, which is 1. ``idle`` marks the terms that matter only through
    X's rows.
    """

    def __init__(
        self, form: Formulation, region: Region, body: Bilinear, limits: Array, equal: Array, idle: Array
    ) -> None:
        self._region, self._body, self._limits, self._equal = region, body, limits, equal
        moving = Bilinear(*(part[region.span[body.term] != 0] for part in body))
        held = sparse.csr_array((np.ones(len(moving.row)), (moving.row, moving.term)), (len(limits), len(region.span)))
        support = region.with_tied_terms(sparse.csr_array(1.0 * (scaled(held, 1.0 * ~equal) > 0)), idle)
        row, term = (support + held).nonzero()
        order = np.lexsort((term, row))
        #: The row and the term of each slope.
        self._row, self._term = row[order], term[order]
        self._prices = region.binding_faces(support)
        count = len(self._prices.row)
        self._price_columns = form.add_columns("price", np.zeros(count), np.full(count, np.inf))
        #: The map from the form's columns to the slopes.
        self._slopes = self._slope_map(form, moving, support)
        self._add_rows(form)

    def _slope_map(self, form: Formulation, moving: Bilinear, support: Sparse) -> Sparse:
        """The matrix of  c - prices @ G,  from the body's entries whose terms vary."""
        region, prices, size = self._region, self._prices, len(self._region.span)
        keys = _keys(self._row, self._term, size)
        own_slope = np.searchsorted(keys, _keys(moving.row, moving.term, size))
        c = own_slope, moving.column, moving.value * region.span[moving.term]
        pairs = sparse.coo_array(support[prices.row])  # each price, with each term in its row's support
        price, term = pairs.row, pairs.col
        slope = np.searchsorted(keys, _keys(prices.row[price], term, size))
        relief = slope, self._price_columns[price], -_entries_at(region.rows, prices.face[price], term)
        return form.gather(len(keys), c, relief)

    def _add_rows(self, form: Formulation) -> None:
        region, body, equal = self._region, self._body, self._equal
        least_s, most_s = (end[self._term] for end in region.box)
        paid = np.flatnonzero(np.isfinite(most_s) & ~equal[self._row])
        excess = form.add_columns("excess", np.zeros(len(paid)), np.full(len(paid), np.inf))
        floor, slopes = np.where(equal[self._row] | np.isinf(least_s), 0.0, -np.inf), self._slopes.tocoo()
        form.add_rows(
            "excess", floor, np.zeros(len(floor)), (slopes.row, slopes.col, slopes.data), (paid, excess, -1.0)
        )
        form.add_rows(
            "robust",
            np.where(equal, self._limits, -np.inf),
            self._limits,
            (body.row, body.column, body.value * region.origin[body.term]),
            (self._prices.row, self._price_columns, self._prices.side),
            (self._row[paid], excess, 1.0),
        )

    def overshoot(self, columns: Array) -> Array:
        """For each row, a bound on how far these columns take its body past the limit, anywhere in X.

        It is  a + prices @ h - limit  plus the most of each  slope[k] s[k],  so it does not trust the excess columns.
        """
        region, body, prices, height = self._region, self._body, self._prices, len(self._limits)
        columns = columns[: self._slopes.shape[1]].copy()
        columns[self._price_columns] = np.maximum(columns[self._price_columns], 0)
        slopes = self._slopes @ columns
        slopes[np.abs(slopes) <= _NO_SLOPE * (abs(self._slopes) @ np.abs(columns))] = 0.0
        least, most = product((slopes, slopes), (region.box[0][self._term], region.box[1][self._term]))
        a = np.bincount(body.row, body.value * region.origin[body.term] * columns[body.column], height)
        fixed = a + np.bincount(prices.row, prices.side * columns[self._price_columns], height) - self._limits
        above, below = fixed + np.bincount(self._row, most, height), -fixed - np.bincount(self._row, least, height)
        return np.where(self._equal, np.maximum(above, below), above)

    def met(self, columns: Array) -> Array:
        """Which rows hold all over X, as closely as the inner LP's own solutions must where its terms are smallest."""
        body = self._body
        terms = np.abs(body.value * self._region.smallest[body.term] * columns[body.column])
        return self.overshoot(columns) <= FEASIBLE * (1 + np.bincount(body.row, terms, len(self._limits)))
