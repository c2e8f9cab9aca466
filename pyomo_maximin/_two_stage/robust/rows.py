"""Robust rows: ``a(p) + c(p) @ z <= 0`` for every z in X, where a and c are affine in the plan p.

This module evaluates them. At one plan it finds each row's worst z. At one z of X a row is linear in p, and every
robust plan meets it, so that is a valid cut.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.tolerances import CANCELLED, FEASIBLE, NEGLIGIBLE, VERIFIED
from pyomo_maximin._two_stage.robust.uncertainty import Uncertainty
from pyomo_maximin._two_stage.variables import Coefficients

#: A weight on z counts as 0 below this share of its terms. A plan that cancels it does so only to the LP's accuracy.
_ZERO_WEIGHT = FEASIBLE / 100
#: By this much a scaled row may be missed even where its terms vanish.
_ALWAYS_ALLOWED = NEGLIGIBLE / 10


class WorstCases(NamedTuple):
    """Each row's greatest value over X at a plan, the value up to which it counts as met, and its worst (1, z)."""

    values: Array
    allowed: Array
    points: Sparse


class RobustRows:
    """Row 0 is the part of the objective that needs no y, and the others are constraints.

    The coefficients are given on x, and held on z. Each row is divided by its entry of `norms`, a power of two near
    the geometric mean of its coefficients with p and z in their units.
    """

    def __init__(self, coefficients: Coefficients, count: int, uncertainty: Uncertainty, plan_unit: Array) -> None:
        self.count, self.uncertainty = count, uncertainty
        #: The length of (1, p).
        self.width = len(plan_unit) + 1
        row, plan, chosen, value = in_z = _in_z(coefficients, uncertainty)
        varies = (plan > 0) | (chosen > 0)
        logs = np.log2(np.abs(value * np.append(1.0, plan_unit)[plan]))
        mean_log = np.bincount(row, logs * varies, count) / np.maximum(np.bincount(row, varies, count), 1)
        self.norms = 2.0 ** np.round(mean_log)
        self.coefficients = in_z._replace(value=value / self.norms[row])

    def worst(self, plan: Array) -> WorstCases:
        """Maximise every row over X at this plan."""
        weights, sizes = self._at_plan(plan)
        points = self.worst_points(weights[:, 1:])
        allowed = VERIFIED * (sizes * abs(points)).sum(axis=1) + _ALWAYS_ALLOWED
        return WorstCases((weights * points).sum(axis=1), allowed, points)

    def worst_points(self, directions: Sparse) -> Sparse:
        """For each row, a point (1, z) that maximises ``directions[row] @ z``, at which the row is a valid cut.

        So z must lie in every set that the row holds. A set on which the direction is 0 need not contain 0, and
        contributes some other point of its own.
        """
        uncertainty, held = self.uncertainty, self.coefficients.only(self.coefficients.chosen > 0)
        points = furthest_points(uncertainty, directions)

        def pairs(rows: Array, variables: Array) -> Array:
            """One number for each pair of a row and a set."""
            return rows * np.int64(uncertainty.count) + uncertainty.set_of[variables]

        maximised = np.isin(pairs(held.row, held.chosen - 1), pairs(*directions.nonzero()))
        missing = held.only(~maximised & ~uncertainty.is_interval[uncertainty.set_of[held.chosen - 1]])
        if len(missing.row):
            row, variable = np.unique([missing.row, missing.chosen - 1], axis=1)
            points = points + sparse.csr_array((self._some_point[variable], (row, variable)), shape=points.shape)
        return sparse.hstack([np.ones((self.count, 1)), points], format="csr")

    def worst_objective(self, plan: Array, wanted: Array) -> tuple[float, Array]:
        """The greatest value of row 0, unscaled, and an x that reaches it and lies in X where ``wanted``."""
        weights = self._at_plan(plan)[0][[0]].toarray()[0]
        z = self.uncertainty.furthest(weights[1:], wanted)
        return float(self.norms[0] * (weights[0] + weights[1:] @ z)), self.uncertainty.x(z)

    def at_points(self, rows: Array, points: Sparse) -> Sparse:
        """The rows with these sorted numbers, as weights on (1, p), each at its own row of ``points``."""
        row, plan, chosen, value = self.coefficients.only(np.isin(self.coefficients.row, rows))
        terms = value * np.asarray(points[row, chosen]).ravel() if len(row) else value
        return sparse.csr_array((terms, (np.searchsorted(rows, row), plan)), shape=(len(rows), self.width))

    def _at_plan(self, plan: Array) -> tuple[Sparse, Sparse]:
        """Each row's weights on (1, z) at a plan, and the sizes of the terms that add up to them."""
        row, place, chosen, value = self.coefficients
        terms, shape = value * np.append(1.0, plan)[place], (self.count, len(self.uncertainty.unit) + 1)
        weights = sparse.csr_array((terms, (row, chosen)), shape=shape)
        sizes = sparse.csr_array((np.abs(terms), (row, chosen)), shape=shape)
        return sparse.csr_array(weights * (abs(weights) > _ZERO_WEIGHT * sizes)), sizes

    @cached_property
    def _some_point(self) -> Array:
        """A z that lies in each set that the rows hold."""
        held = np.isin(np.arange(len(self.uncertainty.unit)), self.coefficients.chosen - 1)
        return self.uncertainty.furthest(np.zeros(len(held)), held)


def furthest_points(uncertainty: Uncertainty, directions: Sparse) -> Sparse:
    """For each row, a z that lies furthest in its direction, and is 0 in the sets on which the direction is 0.

    Intervals take no LP, and equal directions share one.
    """
    entries = sparse.coo_array(directions)
    entries.eliminate_zeros()
    ends = np.where(entries.data > 0, uncertainty.upper[entries.col], uncertainty.lower[entries.col])
    at_end = uncertainty.is_interval[uncertainty.set_of[entries.col]] & np.isfinite(ends)
    rows, columns, values = [entries.row[at_end]], [entries.col[at_end]], [ends[at_end]]

    rest = sparse.csr_array((entries.data[~at_end], (entries.row[~at_end], entries.col[~at_end])), shape=entries.shape)
    known: dict[bytes, Array] = {}
    for i in np.flatnonzero(np.diff(rest.indptr)).tolist():
        span = slice(rest.indptr[i], rest.indptr[i + 1])
        if (key := rest.indices[span].tobytes() + rest.data[span].tobytes()) not in known:
            direction = np.zeros(entries.shape[1])
            direction[rest.indices[span]] = rest.data[span]
            known[key] = uncertainty.furthest(direction)
        nonzero = np.flatnonzero(known[key])
        rows.append(np.full(len(nonzero), i))
        columns.append(nonzero)
        values.append(known[key][nonzero])
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(values), places), shape=entries.shape)


def _in_z(coefficients: Coefficients, uncertainty: Uncertainty) -> Coefficients:
    """The same rows after x = origin + unit * z: each ``v p x`` becomes ``(v unit) p z + (v origin) p``."""
    row, plan, chosen, value = coefficients
    origin, unit = np.append(0.0, uncertainty.origin), np.append(1.0, uncertainty.unit)
    places = np.stack([np.tile(row, 2), np.tile(plan, 2), np.append(chosen, 0 * chosen)])
    terms = np.append(value * unit[chosen], value * origin[chosen])
    distinct, which = np.unique(places, axis=1, return_inverse=True)
    total, size = (np.bincount(which.ravel(), data, distinct.shape[1]) for data in (terms, np.abs(terms)))
    added = Coefficients(row=distinct[0], plan=distinct[1], chosen=distinct[2], value=total)
    return added.only(np.abs(total) > CANCELLED * size)
