"""Ways up from a point at which the model, for its one set of multipliers, sees none."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_maximin._local.default.ridge_model import NEARLY_ACTIVE, RidgeModel
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._oracle.multipliers import Multipliers
from pyomo_maximin._program.arrays import Array, row_peaks
from pyomo_maximin._program.point import Point

#: The valley test looks along at most this many coordinate directions, and this many random ones.
_COORDINATES, _RANDOM = 40, 16


def other_multipliers(domain: Domain, point: Point) -> Iterator[Point]:
    """The same point with each optimal multiplier found that gives another gradient.

    Problem (2.11) of the thesis maximises a convex function over Lambda, which is NP-hard, so this
    samples the multipliers that are steepest along directions that X allows. That misses nothing
    when y is unique and only bounds hold x back, up to `_COORDINATES` variables that enter the rows.
    """
    multipliers = Multipliers(point, domain.clock, within=NEARLY_ACTIVE)
    if not multipliers.may_vary:
        return
    unit, slopes = domain.program.outer.unit, multipliers.slopes
    involved = np.flatnonzero(row_peaks(slopes.T))
    if not len(involved):
        return
    random = np.random.default_rng(0)
    generic = unit * random.normal(size=len(unit))
    seen = [point.duals[multipliers.rows] @ slopes * unit]
    noise = 1e-9 * (np.abs(point.duals[multipliers.rows]) @ abs(slopes) * unit).max()

    def unseen(duals: Array) -> bool:
        share = duals[multipliers.rows] @ slopes * unit
        new = all(np.abs(share - old).max() > noise for old in seen)
        if new:
            seen.append(share)
        return new

    extremes = [multipliers.steepest_along(sign * generic) for sign in (1, -1)]
    if all(duals is not None and not unseen(duals) for duals in extremes):
        return
    del seen[1:]
    axes = [unit * np.eye(1, len(unit), k)[0] for k in random.permutation(involved)[:_COORDINATES]]
    for direction in [*(unit * random.normal(size=(_RANDOM * (len(unit) > 1) // 2, len(unit)))), *axes]:
        for sign in 1e-4, -1e-4:
            inside = domain.project(point.x + sign * direction, unit)
            if inside is None or np.abs((inside - point.x) / unit).max() < 1e-9:
                continue
            duals = multipliers.steepest_along(inside - point.x)
            if duals is not None and unseen(duals):
                yield replace(point, duals=duals)


def probe(domain: Domain, model: RidgeModel, enough: float) -> Point | None:
    """A better point nearby that first derivatives cannot see: off a saddle, a minimum or a cusp."""
    point, unit = model.point, domain.program.outer.unit
    directions = list(model.curvature.upward)
    if not domain.program.linear:
        silent = (point.gradient == 0) & (row_peaks(model.curvature.matrix) == 0) | point.terms.singular
        if silent.any():
            signs = np.random.default_rng(0).uniform(-1, 1, (3 * (silent.sum() > 1), len(unit)))
            directions += [10 * unit * silent, *(10 * unit * silent * signs)]
    for direction in directions:
        for length in 0.01, -0.01:
            x = domain.project(point.x + length * direction, unit)
            if x is None or np.array_equal(x, point.x):
                continue
            trial = domain.at(x)
            if trial.solved and trial.value <= point.value + enough and model.whole:
                trial = _back_on_ridge(domain, model, trial)
            if trial.value > point.value + enough:
                return trial
    return None


def _back_on_ridge(domain: Domain, model: RidgeModel, trial: Point) -> Point:
    """The way off a saddle may follow a ridge that curves, and a straight probe falls off that."""
    unit = domain.program.outer.unit
    correction = model.maximise(0.01 * unit, trial.terms.t - model.point.terms.t)
    x = None if correction is None else domain.project(trial.x + correction.step, unit)
    return trial if x is None else domain.at(x)
