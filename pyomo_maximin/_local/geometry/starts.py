"""Starts spread over X: the user's own, and then vertices and inner points in turn."""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._engines.highs.relaxation import supply_bounds
from pyomo_maximin._engines.mip import solve_milp
from pyomo_maximin._engines.report import Gap, Request
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._program.arrays import Array, Bounds, rounded_inward
from pyomo_maximin._program.program import Program
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._single_level.conditions import add_feasibility, outer_form

#: A variable that X does not bound is sampled within this many of its units from the user's start.
_REACH = 10.0


class Start(NamedTuple):
    """A point of the sampled box. For a vertex it is a corner, and ``pull`` is a direction toward it."""

    target: Array
    pull: Array | None = None


def implied_box(program: Program, clock: Clock) -> tuple[Array, Array]:
    """The bounds of x, with those that it lacks taken from the linear rows of X where they imply them."""
    form = outer_form(program)
    supply_bounds(form, form.columns["x"], clock)
    return form.x(form.lower), form.x(form.upper)


def tight_box(program: Program, clock: Clock) -> Bounds:
    """The implied box, narrowed by the rows that hold one variable, and whole where x is."""
    outer = program.outer
    bounded = np.isfinite(outer.upper - outer.lower).all()
    lower, upper = (outer.lower.copy(), outer.upper.copy()) if bounded else implied_box(program, clock)
    matrix, low, high = outer.linear_rows()
    single = np.flatnonzero(np.diff(matrix.indptr) == 1)
    k, a = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
    np.maximum.at(lower, k, np.where(a > 0, low[single], high[single]) / a)
    np.minimum.at(upper, k, np.where(a > 0, high[single], low[single]) / a)
    return rounded_inward(lower, upper, outer.integer)


def sampled_box(program: Program, clock: Clock) -> tuple[Array, Array]:
    """The finite box from which starts are drawn."""
    outer = program.outer
    bounded = np.isfinite(outer.upper - outer.lower).all() or not len(outer.row_lower)
    lower, upper = (outer.lower, outer.upper) if bounded else implied_box(program, clock)
    centre = np.clip(first_guess(program), lower, upper)
    lower = np.where(np.isfinite(lower), lower, centre - _REACH * outer.unit)
    return lower, np.where(np.isfinite(upper), upper, centre + _REACH * outer.unit)


def spread(program: Program, count: int, seed: int, clock: Clock, box: Bounds | None = None) -> list[Start]:
    """The same starts for the same seed."""
    outer, guess, n = program.outer, first_guess(program), program.terms.n
    lower, upper = box or sampled_box(program, clock)

    random = np.random.default_rng(seed)
    corners = count // 2
    if not len(outer.row_lower) and not program.inner.rows_vary:
        corners = min(corners, 2**n)  # X is a box, and has no more
    if n <= 16:  # no corner comes twice before each has come once
        high = np.resize(random.permutation(2**n), corners)[:, None] >> np.arange(n) & 1
    else:
        high = random.integers(0, 2, (corners, n))
    pulls = (2 * high - 1) * random.exponential(size=high.shape) / np.where(upper > lower, upper - lower, 1.0)
    vertices = [Start(np.where(side, upper, lower), pull) for side, pull in zip(high, pulls, strict=True)]

    inside = count - 1 - corners
    strata = np.argsort(random.random((inside, n)), axis=0) + random.random((inside, n))  # a Latin hypercube
    margin = 0.5 * outer.integer  # so that rounding favours no value
    samples = lower - margin + strata / max(inside, 1) * (upper - lower + 2 * margin)
    points = [Start(np.clip(sample, lower, upper)) for sample in samples]
    return [Start(guess), *(group[k] for k in range(count) for group in (vertices, points) if k < len(group))]


def place(program: Program, start: Start, clock: Clock, *, feasible: bool = True) -> Array:
    """The start, moved into the linear rows of X and onto whole values.

    With ``feasible``, the inner rows that are linear in x and y together count as well.
    """
    if start.pull is None and not program.outer.integer.any():
        return start.target  # the local run projects it
    form = outer_form(program)
    if feasible and program.inner.rows_vary:
        add_feasibility(form, program.inner)
    x = form.columns["x"]
    target, row, free = start.target / form.unit[x], np.arange(len(x)), np.full(len(x), np.inf)
    distance = form.add_columns("distance", 0 * target, free)
    form.add_rows("distance", target, free, (row, distance, 1.0), (row, x, 1.0))
    form.add_rows("distance", -target, free, (row, distance, 1.0), (row, x, -1.0))
    # The distance to a corner is linear within the box, so its least value is at a vertex.
    form.gain[distance] = -1.0 if start.pull is None else -np.abs(start.pull) * form.unit[x]
    report = solve_milp(form, 1e-7, Request(Gap(0.02, 0.0)), clock)
    return report.points[0] if report.points else start.target
