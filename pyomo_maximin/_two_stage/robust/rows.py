"""Robust rows: ``a(p) + c(p) @ z <= 0`` for every z in X, where a and c are affine in the plan p."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, NEGLIGIBLE, VERIFIED
from pyomo_maximin._two_stage.robust.uncertainty import Uncertainty


class Coefficients(NamedTuple):
    """Each coefficient's row, its place in (1, p), its place in (1, z), and its value."""

    row: Array
    plan: Array
    chosen: Array
    value: Array

    def only(self, kept: Array) -> "Coefficients":
        """Some of them."""
        return Coefficients(*(part[kept] for part in self))


class RobustRows:
    """Row 0 is the part of the objective that needs no y, and the others are constraints.

    Each row is divided by its entry of `norms`, so that its coefficients are near 1 with p and z in their units.
    """

    def __init__(self, coefficients: Coefficients, count: int, uncertainty: Uncertainty, plan_unit: Array) -> None:
        self.count, self.uncertainty, self.width = count, uncertainty, len(plan_unit) + 1
        row, plan, chosen, value = _in_z(coefficients, uncertainty)
        telling = (plan > 0) | (chosen > 0)
        logs = np.log2(np.abs(value * np.append(1.0, plan_unit)[plan]))
        middle = np.bincount(row, logs * telling, count) / np.maximum(np.bincount(row, telling, count), 1)
        self.norms = 2.0 ** np.round(middle)
        self.coefficients = Coefficients(row, plan, chosen, value / self.norms[row])

    def at(self, plan: Array) -> tuple[Sparse, Sparse]:
        """Each row's weights on (1, z) at a plan, and the sizes of the terms that add up to them."""
        row, place, chosen, value = self.coefficients
        terms, shape = value * np.append(1.0, plan)[place], (self.count, len(self.uncertainty.unit) + 1)
        weights, sizes = (sparse.csr_array((data, (row, chosen)), shape=shape) for data in (terms, np.abs(terms)))
        return sparse.csr_array(weights * (abs(weights) > 0.01 * FEASIBLE * sizes)), sizes

    def worst(self, plan: Array) -> tuple[Array, Array, Sparse]:
        """Each row's greatest value over X, the value up to which it counts as met, and (1, z) at which it is."""
        weights, sizes = self.at(plan)
        points = self.worst_points(weights[:, 1:])
        allowed = VERIFIED * (sizes * abs(points)).sum(axis=1) + NEGLIGIBLE / 10
        return (weights * points).sum(axis=1), allowed, points

    def worst_points(self, directions: Sparse) -> Sparse:
        """For each row, a point (1, z) that maximises ``directions[row] @ z``, at which the row is a valid cut.

        So z must lie in every set that the row holds. A set on which the direction is 0 need not contain 0, and
        contributes some other point of its own.
        """
        uncertainty, (row, _, chosen, _) = self.uncertainty, self.coefficients
        points = furthest_points(uncertainty, directions)
        aiming_row, aimed_at = directions.nonzero()
        row, variable = row[chosen > 0], chosen[chosen > 0] - 1
        sets, stride = uncertainty.set_of[variable], np.int64(uncertainty.count)
        aimed = np.isin(row * stride + sets, aiming_row * stride + uncertainty.set_of[aimed_at])
        if (missing := ~aimed & ~uncertainty.is_interval[sets]).any():
            row, variable = np.unique([row[missing], variable[missing]], axis=1)
            points = points + sparse.csr_array((self._some_point[variable], (row, variable)), shape=points.shape)
        return sparse.hstack([np.ones((self.count, 1)), points], format="csr")

    @cached_property
    def _some_point(self) -> Array:
        """A z that lies in each set that the rows hold."""
        held = np.isin(np.arange(len(self.uncertainty.unit)), self.coefficients.chosen - 1)
        return self.uncertainty.furthest(np.zeros(len(held)), held)

    def worst_x(self, plan: Array, wanted: Array) -> tuple[float, Array]:
        """The greatest value of the objective's row, and an x that reaches it and lies in X where ``wanted``."""
        weights = self.at(plan)[0][[0]].toarray()[0]
        z = self.uncertainty.furthest(weights[1:], wanted)
        return float(self.norms[0] * (weights[0] + weights[1:] @ z)), self.uncertainty.x(z)

    def at_points(self, rows: Array, points: Sparse) -> Sparse:
        """These rows as weights on (1, p), each at its own (1, z)."""
        row, plan, chosen, value = self.coefficients.only(np.isin(self.coefficients.row, rows))
        terms = value * np.asarray(points[row, chosen]).ravel() if len(row) else value
        return sparse.csr_array((terms, (np.searchsorted(rows, row), plan)), shape=(len(rows), self.width))


def furthest_points(uncertainty: Uncertainty, directions: Sparse) -> Sparse:
    """For each row, a z that lies furthest in its direction. Intervals take no LP, and equal directions share one."""
    entries = sparse.coo_array(directions)
    entries.eliminate_zeros()
    ends = np.where(entries.data > 0, uncertainty.upper[entries.col], uncertainty.lower[entries.col])
    simple = uncertainty.is_interval[uncertainty.set_of[entries.col]] & np.isfinite(ends)
    rows, columns, values = [entries.row[simple]], [entries.col[simple]], [ends[simple]]
    rest = sparse.csr_array((entries.data[~simple], (entries.row[~simple], entries.col[~simple])), shape=entries.shape)
    known: dict[bytes, Array] = {}
    for i in np.flatnonzero(np.diff(rest.indptr)).tolist():
        span, direction = slice(rest.indptr[i], rest.indptr[i + 1]), np.zeros(entries.shape[1])
        direction[rest.indices[span]] = rest.data[span]
        if (key := rest.indices[span].tobytes() + rest.data[span].tobytes()) not in known:
            known[key] = uncertainty.furthest(direction)
        held = np.flatnonzero(known[key])
        rows.append(0 * held + i)
        columns.append(held)
        values.append(known[key][held])
    where = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), where), shape=entries.shape)


def _in_z(coefficients: Coefficients, uncertainty: Uncertainty) -> Coefficients:
    """The same rows after x = origin + unit * z."""
    row, plan, chosen, value = coefficients
    origin, unit = np.append(0.0, uncertainty.origin), np.append(1.0, uncertainty.unit)
    places = np.stack([np.tile(row, 2), np.tile(plan, 2), np.append(chosen, 0 * chosen)])
    terms = np.append(value * unit[chosen], value * origin[chosen])
    distinct, which = np.unique(places, axis=1, return_inverse=True)
    total, size = (np.bincount(which.ravel(), data, distinct.shape[1]) for data in (terms, np.abs(terms)))
    return Coefficients(distinct[0], distinct[1], distinct[2], total).only(np.abs(total) > CANCELLED * size)
