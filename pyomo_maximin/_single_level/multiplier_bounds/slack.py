"""Bounds on the multipliers of rows that have room to spare at every x, as with storage and ramping.

If a row's side can move by s and the LP still costs at most C, then every optimal multiplier of that row is within
(C - Phi) / s. One LP certifies s and C all over X, by finding a rule y that is affine in the rows' sides.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import typical
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.intervals import image, product
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.tolerances import FEASIBLE, NEGLIGIBLE
from pyomo_maximin._run.clock import Clock

#: The room that is asked of each row, as a share of how far x moves it.
_ROOM = 0.02
#: The rule lets each side move the columns nearest to it: about so many, in a first try and in a second.
_REACHES = 24, 120
#: The most coefficients in a rule.
_LARGEST_RULE = 40_000


def slack_bounds(program: Program, ranges: Bounds, clock: Clock, patience: float) -> Array:
    """A bound on the size of each row's multiplier. It is infinite unless x enters the row and a rule is found.

    The search for a rule ends after ``patience`` seconds.
    """
    inner, deadline = program.inner, clock.elapsed + patience
    bound, rows = np.full(len(inner.row_lower), np.inf), np.flatnonzero(inner.entered)
    low, high = image(inner.shift, ranges)
    costs = image(inner.cost, ranges)
    if len(inner.varying) or not np.isfinite(high - low).all() or not np.isfinite(costs[1] - costs[0]).all():
        return bound
    matrix = inner.matrix(np.eye(1, program.terms.size)[0])
    least = _least_cost(inner, matrix, costs, (low, high), clock)
    patterns = [_pattern(matrix, rows, near) for near in _REACHES] if np.isfinite(least) else []
    for pattern in (
        p for k, p in enumerate(patterns) if p.nnz <= _LARGEST_RULE and not (k and p.nnz == patterns[0].nnz)
    ):
        for centre, radius, budget in _enclosures(program, rows, (low, high), clock):
            radius = np.maximum(radius, 1e-6 * max(radius.max(), 1e-3))  # a wider set is as valid
            moved = (1 + _ROOM) * radius
            if not _has_room(inner, matrix, rows, centre, moved, clock) or (seconds := deadline - clock.elapsed) <= 0:
                continue
            most = _worst_cost(inner, matrix, costs, pattern, rows, centre, moved, budget + 1, clock, seconds)
            if np.isfinite(most):
                bound[rows] = (most - least + NEGLIGIBLE * (abs(most) + abs(least))) / (_ROOM * radius)
                return bound
    return bound


def _enclosures(program: Program, rows: Array, shifts: Bounds, clock: Clock) -> Iterator[tuple[Array, Array, float]]:
    """Sets that hold every shift of the rows: a centre, a radius for each row, and a budget on their sum in radii."""
    low, high = shifts
    yield (low + high) / 2, (high - low)[rows] / 2, len(rows)
    outer, shift = program.outer, program.inner.shift
    if not (program.linear and len(outer.row_lower) and np.isfinite(outer.lower).all()):
        return
    centre = shift @ np.append(1.0, outer.lower)
    radius = np.maximum(high - centre, centre - low)[rows]
    weights = (1 / np.where(radius > 0, radius, np.inf) @ abs(shift[rows]))[1:]
    matrix, *sides = outer.linear_rows()
    lp = Highs(clock)
    lp.load(-weights, (outer.lower, outer.upper), matrix.tocsc(), (sides[0], sides[1]))
    solution = lp.solve()
    if solution.state is State.OPTIMAL and (budget := weights @ (solution.values - outer.lower)) < len(rows) - 1:
        yield centre, radius, budget * (1 + FEASIBLE)


def _has_room(inner: Inner, matrix: Sparse, rows: Array, centre: Array, radius: Array, clock: Clock) -> bool:
    """Whether each row's side can move by its radius on its own. One that x can close, as y <= u (1 - x), cannot."""
    lp = Highs(clock)
    lp.load(np.zeros(matrix.shape[1]), (inner.lower, inner.upper), matrix, (inner.row_lower, inner.row_upper))
    for row, move in zip(np.tile(rows, 2), np.append(radius, -radius), strict=True):
        shift = centre + move * (np.arange(len(centre)) == row)
        lp.change_row_bounds(inner.row_lower - shift, inner.row_upper - shift)
        if lp.solve().state is not State.OPTIMAL:
            return False
    return True


def _pattern(matrix: Sparse, rows: Array, reach: int) -> Sparse:
    """For each of these rows, the columns within a few steps of it."""
    links = abs(matrix).sign()
    pattern = sparse.csr_array(links)[rows]
    while pattern.nnz < reach * len(rows) and (wider := (pattern @ links.T @ links).sign()).nnz > pattern.nnz:
        pattern = wider
    return pattern


def _least_cost(inner: Inner, matrix: Sparse, costs: Bounds, shifts: Bounds, clock: Clock) -> float:
    """A lower bound on the cost of y at every x."""
    middle = np.where(inner.lower >= 0, costs[0], costs[1])
    lp = Highs(clock)
    lp.load(middle, (inner.lower, inner.upper), matrix, (inner.row_lower - shifts[1], inner.row_upper - shifts[0]))
    solution = lp.solve()
    rest = product((costs[0] - middle, costs[1] - middle), (inner.lower, inner.upper))[0].sum()
    return float(middle @ solution.values + rest) if solution.state is State.OPTIMAL else -np.inf


def _worst_cost(
    inner: Inner,
    matrix: Sparse,
    costs: Bounds,
    pattern: Sparse,
    rows: Array,
    centre: Array,
    radius: Array,
    budget: float,
    clock: Clock,
    seconds: float,
) -> float:
    """A bound on the cost of a rule that is feasible for all shifts in the set. Infinite if there is no such rule.

    The rule is  y = y0 + sum over k of Y[k] u[k],  where row k is shifted by  centre + radius[k] u[k],  each |u[k]| is
    at most 1, and their sum is at most the budget. The cost is taken at its middle, and its spread is added at the end.
    """
    width, middle = matrix.shape[1], (costs[0] + costs[1]) / 2
    scale, chosen = typical(middle), pattern.tocoo()
    # The outputs are each y, each row's body, and the cost less the LP's last variable.
    outputs = sparse.vstack([sparse.eye_array(width), matrix, sparse.csr_array(middle[None] / scale)], format="csc")
    limits = (
        np.concatenate([inner.lower, inner.row_lower - centre, [-np.inf]]),
        np.concatenate([inner.upper, inner.row_upper - centre, [0.0]]),
    )
    lp = _rule_lp(outputs, limits, _responses(outputs, chosen, width + rows, radius), budget, len(rows), clock)
    solution = lp.attempt(seconds)
    if solution.state is not State.OPTIMAL:
        return np.inf
    reach = np.abs(solution.values[:width]) + np.bincount(
        chosen.col, np.abs(solution.values[width : width + chosen.nnz]), width
    )
    return float(scale * solution.values[-1] + (costs[1] - middle) @ reach)


class _Responses(NamedTuple):
    """Response F[e] of one ``output[e]`` to one u is  slopes[e] @ Y + constant[e]."""

    output: Array
    slopes: Sparse
    constant: Array


def _responses(outputs: Sparse, pattern: Sparse, shifted: Array, radius: Array) -> _Responses:
    """u[k] reaches an output through the Y in row k of the COO pattern, and output ``shifted[k]`` directly too."""
    size, entries = outputs.shape[0], outputs[:, pattern.col].tocoo()
    through_y, direct = pattern.row[entries.col] * size + entries.row, np.arange(len(shifted)) * size + shifted
    keys, place = np.unique(np.append(through_y, direct), return_inverse=True)
    slopes = sparse.csr_array((entries.data, (place[: entries.nnz], entries.col)), shape=(len(keys), pattern.nnz))
    return _Responses(keys % size, slopes, np.bincount(place[entries.nnz :], radius, len(keys)))


def _rule_lp(outputs: Sparse, limits: Bounds, responses: _Responses, budget: float, count: int, clock: Clock) -> Highs:
    """Minimise the worst cost over (y0, Y, p, z, cost), with each output within its limits for all ``count`` u.

    An output that is held must not respond. The worst total response of any other is the least
    ``budget * z + sum of p[e]`` with ``z + p[e] >= |F[e]|`` (Bertsimas and Sim, 2004).
    """
    (size, width), (lower, upper), (output, slopes, constant) = outputs.shape, limits, responses
    held = (lower == upper)[output]
    loose, spread = slopes[~held], sparse.eye_array(size) * min(budget, count)
    each, none, free = sparse.eye_array(loose.shape[0]), np.full(loose.shape[0], np.inf), np.full(size, np.inf)
    belongs = sparse.csr_array((np.ones(len(none)), (np.arange(len(none)), output[~held])), (len(none), size))
    value = sparse.csr_array(-np.eye(size, 1, 1 - size))
    rows = [
        ([None, slopes[held], None, None, None], -constant[held], -constant[held]),  # F = 0
        ([None, loose, each, belongs, None], -constant[~held], none),  # p + z >= -F
        ([None, -loose, each, belongs, None], constant[~held], none),  # p + z >= F
        ([outputs, None, belongs.T, spread, value], -free, upper),  # the highest that each output gets
        ([outputs, None, -belongs.T, -spread, None], lower, free),  # and the lowest
    ]
    blocks, lows, highs = zip(*rows, strict=True)
    rule = np.full(width + slopes.shape[1], np.inf)
    least = np.concatenate([-rule, np.zeros(len(none) + size), [-np.inf]])
    most = np.concatenate([rule, none, free if budget < count else np.zeros(size), [np.inf]])
    lp, matrix = Highs(clock), sparse.block_array(list(blocks), format="csc")
    lp.load(
        np.eye(1, len(least), len(least) - 1)[0], (least, most), matrix, (np.concatenate(lows), np.concatenate(highs))
    )
    return lp
