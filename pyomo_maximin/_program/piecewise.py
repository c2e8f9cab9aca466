"""LPs in which each convex term is replaced by a piecewise linear function through some points of its column.

Tangents lie below a convex function, so their LP's value is at most Phi at every x in X. Chords lie above it between
their end points, and the column is confined to those. So their LP's value is at least Phi wherever it is feasible.
Both need the weights not to be negative.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.added_rows import with_inner_rows
from pyomo_maximin._program.arrays import Array, Bounds, constant_map, scaled
from pyomo_maximin._program.convex_terms import ConvexTerms, Shape
from pyomo_maximin._program.derived import costless
from pyomo_maximin._program.program import Inner
from pyomo_maximin._program.tolerances import NEGLIGIBLE, ROUNDING

#: A bound further away than so many times the size of a column's points is loose, and gets no point.
_LOOSE = 100
#: A point whose value is more than so many times that at the solution is out of all proportion.
_WILD = 1e6
#: A new point beside another lies more than so many times the resolution away from it.
_APART = 100
#: Near 0, two points are told apart as if they had this share of the whole grid's width.
_FINEST = 1e-3
#: Around a new point, others are added at these shares of the way to its neighbours.
_BESIDE = np.array([0.03, 0.3])


class _Segments(NamedTuple):
    """A convex, piecewise linear function: its slope between each two ends, and its value at one finite end."""

    ends: Array
    slopes: Array
    anchor: float
    value: float


class Grid:
    """For each convex term of an inner problem, sorted points of its column."""

    def __init__(self, inner: Inner) -> None:
        self._inner, terms = inner, inner.curvature
        self._terms = [] if terms is None else [terms.only(np.array([k])) for k in range(len(terms.column))]
        self.points = [np.zeros(0) for _ in self._terms]

    def begin(self, y: Array) -> None:
        """Lay the first points: at a solution, on both sides of it, and halfway between."""
        self.surround(y)
        self.add(y)
        for k, points in enumerate(self.points):
            self._insert(k, (points[1:] + points[:-1]) / 2)

    def add(self, y: Array, *, around: bool = False) -> bool:
        """Add a solution's points, and if asked some on the way to their neighbours. Returns whether any is new."""
        count = self._count()
        for k, term in enumerate(self._terms):
            old, point = self.points[k], float(y[term.column[0]])
            close = _resolution(old, point)
            if np.abs(old - point).min(initial=np.inf) > close:
                neighbours = np.append(old[old < point][-1:], old[old > point][:1])
                steps = np.outer(neighbours - point, _BESIDE)
                self._insert(k, point + np.append(0.0, steps[(np.abs(steps) > _APART * close) & around]))
        return self._count() > count

    def _count(self) -> int:
        return sum(map(len, self.points))

    def refine(self, y: Array) -> bool:
        """Add tangents at a solution and around it. Returns whether any point is new."""
        if first := not all(map(len, self.points)):
            self.surround(y)
        count = self._count()
        self.add(y, around=True)
        for k, term in enumerate(self._terms):
            old, point = self.points[k], y[term.column]
            if not np.isfinite(term.slopes(point))[0] and (others := old[old != point[0]]).size:
                # A cusp has no tangent, so each visit brings one closer to it.
                nearest = others[np.abs(others - point).argmin()]
                self._insert(k, point + _BESIDE[0] ** 2 * (nearest - point))
        return first or self._count() > count

    def surround(self, y: Array, reach: float = 1.0) -> None:
        """Add points on both sides of a solution: at its bounds, or ``reach`` times its size away if they are loose."""
        for k, term in enumerate(self._terms):
            j = term.column[0]
            size = max(np.abs(np.append(self.points[k], y[j])).max(), 1.0)
            bounds = np.array([self._inner.lower[j], self._inner.upper[j]])
            step = reach * (size if term.shape[0] != Shape.EXP else 1 / abs(term.factor[0]))
            ends = np.where(np.abs(bounds) <= _LOOSE * size, bounds, y[j] + step * np.array([-1.0, 1.0]))
            with np.errstate(all="ignore"):  # a pole, or a value out of all proportion, is approached in steps
                wild = ~(np.abs(term.values(ends)) <= _WILD * (1 + np.abs(term.values(y[[j]]))))
            pole = wild & term.steep[0] & (term.arguments(ends) < term.arguments(y[[j]]))
            ends = np.where(pole, ends + (y[j] - ends) / (1 + reach), ends)
            ends = np.where(wild & ~pole, y[j] + np.clip(ends - y[j], -step, step), ends)
            self._insert(k, np.clip(ends, *bounds))

    def _insert(self, k: int, points: Array) -> None:
        """Add points to term k. One that all but coincides with another is left out, or replaces it if that is an end.

        The slope of their chord would be rounding error.
        """
        term = self._terms[k]
        # With a rounding error in place of 0 among its data, SCIP may never close the gap.
        points = np.where((np.abs(points) < ROUNDING) & ~term.steep, 0.0, points)
        for point in points[np.isfinite(term.values(points))].tolist():
            old = self.points[k]
            if np.abs(old - point).min(initial=np.inf) > _resolution(old, point):
                self.points[k] = np.insert(old, np.searchsorted(old, point), point)
            elif not old[0] <= point <= old[-1]:
                old[0 if point < old[0] else -1] = point

    @property
    def box(self) -> Bounds:
        """The bounds to which the chords confine y."""
        lower, upper = self._inner.lower.copy(), self._inner.upper.copy()
        for term, points in zip(self._terms, self.points, strict=True):
            j = term.column[0]
            lower[j], upper[j] = max(lower[j], points[0]), min(upper[j], points[-1])
        return lower, upper

    def chords(self) -> Inner:
        """The LP of the chords, whose value is at least Phi. Every term needs a point."""
        functions = []
        for term, points in zip(self._terms, self.points, strict=True):
            values = term.values(points)
            least = int(np.abs(values).argmin())
            functions.append(_Segments(points, np.diff(values) / np.diff(points), points[least], values[least]))
        lower, upper = self.box
        return _with_segments(replace(self._inner, lower=lower, upper=upper), functions)

    def overreach(self) -> Inner | None:
        """The LP whose value is the least distance of a feasible y from `box`. None if that is the bounds' own."""
        inner, (lower, upper) = self._inner, self.box
        assert inner.curvature is not None
        columns, first = np.unique(inner.curvature.column, return_index=True)
        confined = ((lower > inner.lower) | (upper < inner.upper))[columns]
        if not confined.any():
            return None
        slopes = np.array([-1.0, 0.0, 1.0])
        functions = [
            _Segments(np.array([inner.lower[j], lower[j], upper[j], inner.upper[j]]), slopes, lower[j], 0.0)
            for j in columns[confined]
        ]
        ones = constant_map(np.ones(len(functions)), len(inner.offset))
        terms = replace(inner.curvature.only(first[confined]), weight=ones)
        return _with_segments(replace(costless(inner), curvature=terms), functions)

    def tangents(self) -> Inner:
        """The LP of the tangents, whose value is at most Phi. A term without points gets some near u = 0."""
        inner = self._inner
        if inner.curvature is None:
            return inner
        if not all(map(len, self.points)):
            y, terms = np.zeros(len(inner.lower)), inner.curvature
            y[terms.column] = (terms.steep - terms.constant) / terms.factor
            self.refine(np.clip(y, inner.lower, inner.upper))
        return _with_segments(inner, [_tangents(*pair, inner) for pair in zip(self._terms, self.points, strict=True)])


def _resolution(points: Array, point: float) -> float:
    """The distance within which another point counts as the same as this one."""
    return NEGLIGIBLE * max(abs(point), _FINEST * float(points[-1] - points[0]) if len(points) else 0.0)


def _tangents(term: ConvexTerms, points: Array, inner: Inner) -> _Segments:
    """The greatest of the tangents. Those at p and q meet at p + (q - p) (f'(q) - chord) / (f'(q) - f'(p))."""
    lower, upper = inner.lower[term.column], inner.upper[term.column]
    if lower[0] == upper[0]:
        return _Segments(lower, np.zeros(0), lower[0], np.nan_to_num(term.values(lower), posinf=0.0)[0])
    points = points[np.isfinite(term.slopes(points))]
    values, slopes, gaps = term.values(points), term.slopes(points), np.diff(points)
    with np.errstate(all="ignore"):
        shares = np.clip(np.nan_to_num((slopes[1:] - np.diff(values) / gaps) / np.diff(slopes), nan=0.5), 0, 1)
    least = int(np.abs(values).argmin())
    return _Segments(np.concatenate([lower, points[:-1] + shares * gaps, upper]), slopes, points[least], values[least])


def _with_segments(inner: Inner, functions: list[_Segments]) -> Inner:
    """Each term gets a column for each segment, and the row ``y - sum of segments = anchor``.

    A segment to the left of the anchor runs down from 0, and one to its right runs up.
    """
    terms = inner.curvature
    assert terms is not None
    count, size = len(functions), len(inner.offset)
    owner = np.repeat(np.arange(count), [len(function.slopes) for function in functions])
    anchors, values = np.array([(function.anchor, function.value) for function in functions]).T
    left = np.concatenate([function.ends[:-1] for function in functions])
    right = np.concatenate([function.ends[1:] for function in functions])
    start = np.clip(anchors[owner], left, right)

    costs = scaled(terms.weight[owner], np.concatenate([function.slopes for function in functions]))
    costs.eliminate_zeros()
    wider = replace(
        inner,
        curvature=None,
        offset=inner.offset + values @ terms.weight,
        cost=sparse.vstack([inner.cost, costs], format="csr"),
        lower=np.append(inner.lower, left - start),
        upper=np.append(inner.upper, right - start),
    )
    return with_inner_rows(
        wider,
        row=np.append(np.arange(count), owner),
        column=np.append(terms.column, len(inner.lower) + np.arange(len(owner))),
        entries=constant_map(np.repeat([1.0, -1.0], [count, len(owner)]), size),
        shift=sparse.csr_array((count, size)),
        lower=anchors,
        upper=anchors,
    )
