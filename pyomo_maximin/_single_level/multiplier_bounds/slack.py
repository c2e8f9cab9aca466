"""Bounds on the multipliers of rows that have room to spare at every x, as with storage and ramping.

The inner LP's value is convex in the rows' sides, and its multipliers are subgradients. So if a side can move by s
either way and the LP still costs at most C, then every optimal multiplier of that row is within (C - Phi) / s.

One LP certifies s and C all over X, by finding a rule for y that is affine in the rows' shifts. Another bounds Phi from
below. The conditions: the matrix is constant, each shift and each cost has a finite range, and such a rule exists.
"""

import itertools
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

#: The room s that is asked of each row, as a share of how far x moves it: in a first try, and in all the others. The
#: bound falls as s grows, but a rule is then less likely to exist.
_AMPLE_ROOM, _LITTLE_ROOM = 1.0, 0.02
#: A row counts as moving by at least this share of the furthest that any moves. A wider set of shifts is as valid.
_LEAST_RADIUS = 1e-6
#: The rule lets each side move the columns nearest to it: about so many, in a first try and in a second.
_REACHES = 24, 120
#: The most coefficients in a rule.
_LARGEST_RULE = 40_000


class _Shifts(NamedTuple):
    """The shifts  centre + radius[k] u[k]  in row ``rows[k]``,  where each |u[k]| <= 1 and their sum <= budget."""

    rows: Array
    centre: Array
    radius: Array
    budget: float


def slack_bounds(program: Program, ranges: Bounds, clock: Clock, patience: float) -> Array:
    """A bound on the size of each row's multiplier. It is infinite unless x enters the row and a rule is found.

    The search for a rule ends after ``patience`` seconds.
    """
    inner, deadline = program.inner, clock.elapsed + patience
    bound = np.full(len(inner.row_lower), np.inf)
    shifts, costs = image(inner.shift, ranges), image(inner.cost, ranges)
    if len(inner.varying) or not all(np.isfinite(high - low).all() for low, high in (shifts, costs)):
        return bound
    matrix = inner.matrix(np.eye(1, program.terms.size)[0])
    if not np.isfinite(least := _least_cost(inner, matrix, costs, shifts, clock)):
        return bound
    for pattern, reached, room in _attempts(program, matrix, shifts, clock):
        radius = np.maximum(reached.radius, max(_LEAST_RADIUS * reached.radius.max(), FEASIBLE))
        # This set holds every shift that x can make, with any one row moved further by its room.
        widened = reached._replace(radius=(1 + room) * radius, budget=reached.budget + 1)
        if not _has_room(inner, matrix, widened, clock) or (seconds := deadline - clock.elapsed) <= 0:
            continue
        most = _worst_cost(inner, matrix, costs, pattern, widened, clock, seconds)
        if np.isfinite(most):
            bound[reached.rows] = (most - least + NEGLIGIBLE * (abs(most) + abs(least))) / (room * radius)
            break
    return bound


def _attempts(
    program: Program, matrix: Sparse, shifts: Bounds, clock: Clock
) -> Iterator[tuple[Sparse, _Shifts, float]]:
    """The pattern, the set of shifts and the room of each try at a rule, in order."""
    patterns, enclosures = _patterns(matrix, np.flatnonzero(program.inner.entered)), _enclosures(program, shifts, clock)
    for number, (pattern, reached) in enumerate(itertools.product(patterns, enclosures)):
        if not number:
            yield pattern, reached, _AMPLE_ROOM
        yield pattern, reached, _LITTLE_ROOM


def _least_cost(inner: Inner, matrix: Sparse, costs: Bounds, shifts: Bounds, clock: Clock) -> float:
    """A lower bound on the cost of y at every x, from one LP in which each row may take any of its shifts."""
    cost = np.where(inner.lower >= 0, costs[0], costs[1])
    lp = Highs(clock)
    lp.load(cost, (inner.lower, inner.upper), matrix, (inner.row_lower - shifts[1], inner.row_upper - shifts[0]))
    solution = lp.solve()
    at_other_costs = product((costs[0] - cost, costs[1] - cost), (inner.lower, inner.upper))[0].sum()
    return float(cost @ solution.values + at_other_costs) if solution.state is State.OPTIMAL else -np.inf


def _patterns(matrix: Sparse, rows: Array) -> Iterator[Sparse]:
    """Ever wider choices of the columns that may follow each of these rows: those within a few steps of it."""
    links = abs(matrix).sign()
    pattern, tried = sparse.csr_array(links)[rows], -1
    for reach in _REACHES:
        while pattern.nnz < reach * len(rows) and (wider := (pattern @ links.T @ links).sign()).nnz > pattern.nnz:
            pattern = wider
        if tried < pattern.nnz <= _LARGEST_RULE:
            tried = pattern.nnz
            yield pattern


def _enclosures(program: Program, shifts: Bounds, clock: Clock) -> Iterator[_Shifts]:
    """Sets that hold every shift over X: a box, and then one around x's lower bounds with a budget from X's rows."""
    outer, shift, rows = program.outer, program.inner.shift, np.flatnonzero(program.inner.entered)
    low, high = shifts
    yield _Shifts(rows, centre=(low + high) / 2, radius=(high - low)[rows] / 2, budget=len(rows))
    if not (program.linear and len(outer.row_lower) and np.isfinite(outer.lower).all()):
        return
    centre = shift @ np.append(1.0, outer.lower)
    radius = np.maximum(high - centre, centre - low)[rows]
    # The sum of the |u[k]| is at most  weights @ (x - lower).
    weights = (1 / np.where(radius > 0, radius, np.inf) @ abs(shift[rows]))[1:]
    matrix, row_lower, row_upper = outer.linear_rows()
    lp = Highs(clock)
    lp.load(-weights, (outer.lower, outer.upper), matrix.tocsc(), (row_lower, row_upper))
    solution = lp.solve()
    if solution.state is State.OPTIMAL and (budget := weights @ (solution.values - outer.lower)) < len(rows) - 1:
        yield _Shifts(rows, centre, radius, budget * (1 + FEASIBLE))


def _has_room(inner: Inner, matrix: Sparse, shifts: _Shifts, clock: Clock) -> bool:
    """Whether each row's side can move by its radius on its own. One that x can close, as y <= u (1 - x), cannot."""
    lp = Highs(clock)
    lp.load(np.zeros(matrix.shape[1]), (inner.lower, inner.upper), matrix, (inner.row_lower, inner.row_upper))
    for row, move in zip(np.tile(shifts.rows, 2), np.append(shifts.radius, -shifts.radius), strict=True):
        shift = shifts.centre.copy()
        shift[row] += move
        lp.change_row_bounds(inner.row_lower - shift, inner.row_upper - shift)
        if lp.solve().state is not State.OPTIMAL:
            return False
    return True


def _worst_cost(
    inner: Inner, matrix: Sparse, costs: Bounds, pattern: Sparse, shifts: _Shifts, clock: Clock, seconds: float
) -> float:
    """A bound on the cost of a rule that is feasible for all these shifts. Infinite if none is found in time.

    The rule is  y = y0 + sum over k of Y[k] u[k],  with Y nonzero only in the ``pattern``. The LP takes each cost at
    the middle of its range. The rest of the range is then paid on  |y| <= |y0| + sum over k of |Y[k]|.
    """
    width, middle = matrix.shape[1], (costs[0] + costs[1]) / 2
    scale, slopes = typical(middle), pattern.tocoo()
    # The outputs of a y are the y itself, each row's body, and the cost.
    outputs = sparse.vstack([sparse.eye_array(width), matrix, sparse.csr_array(middle[None] / scale)], format="csc")
    lower = np.concatenate([inner.lower, inner.row_lower - shifts.centre, [-np.inf]])
    upper = np.concatenate([inner.upper, inner.row_upper - shifts.centre, [0.0]])
    responses = _responses(outputs, slopes, width + shifts.rows, shifts.radius)
    solution = _rule_lp(outputs, (lower, upper), responses, shifts, clock).attempt(seconds)
    if solution.state is not State.OPTIMAL:
        return np.inf
    y0, rule, cost = solution.values[:width], solution.values[width : width + slopes.nnz], solution.values[-1]
    largest_y = np.abs(y0) + np.bincount(slopes.col, np.abs(rule), width)
    return float(scale * cost + (costs[1] - middle) @ largest_y)


class _Responses(NamedTuple):
    """For each pair e of an output and a u that reaches it, the output's slope  F[e] = slopes[e] @ Y + constant[e]."""

    output: Array
    slopes: Sparse
    constant: Array


def _responses(outputs: Sparse, pattern: Sparse, shifted: Array, radius: Array) -> _Responses:
    """u[k] reaches an output through the Y in row k of the COO pattern, and output ``shifted[k]`` directly too."""
    size, entries = outputs.shape[0], outputs[:, pattern.col].tocoo()
    # A pair has the key  k * size + output.
    through_y = pattern.row[entries.col].astype(np.int64) * size + entries.row
    direct = np.arange(len(shifted)) * size + shifted
    keys, pair = np.unique(np.append(through_y, direct), return_inverse=True)
    slopes = sparse.csr_array((entries.data, (pair[: entries.nnz], entries.col)), shape=(len(keys), pattern.nnz))
    return _Responses(keys % size, slopes, np.bincount(pair[entries.nnz :], radius, len(keys)))


def _rule_lp(outputs: Sparse, limits: Bounds, responses: _Responses, shifts: _Shifts, clock: Clock) -> Highs:
    """The LP of the cheapest rule, in the columns (y0, Y, p, z, cost). The last output, the cost, is taken less `cost`.

    An output whose limits are equal must not respond:  F = 0.  The worst total response of any other output is the
    least  budget * z + sum of p[e]  with  z + p[e] >= |F[e]|  (Bertsimas and Sim, 2004). A budget that cannot bind
    needs no z.
    """
    size, width = outputs.shape
    lower, upper = limits
    output, slopes, constant = responses
    held = (lower == upper)[output]
    count, budget = np.count_nonzero(~held), min(shifts.budget, len(shifts.rows))
    each_p, budget_z = sparse.eye_array(count), sparse.eye_array(size) * budget
    own_z = sparse.csr_array((np.ones(count), (np.arange(count), output[~held])), (count, size))
    less_cost = sparse.csr_array(-np.eye(size, 1, 1 - size))
    per_pair, per_output = np.full(count, np.inf), np.full(size, np.inf)
    rows = [
        ([None, slopes[held], None, None, None], -constant[held], -constant[held]),  # F = 0
        ([None, slopes[~held], each_p, own_z, None], -constant[~held], per_pair),  # p + z >= -F
        ([None, -slopes[~held], each_p, own_z, None], constant[~held], per_pair),  # p + z >= F
        ([outputs, None, own_z.T, budget_z, less_cost], -per_output, upper),  # the highest that each output gets
        ([outputs, None, -own_z.T, -budget_z, None], lower, per_output),  # and the lowest
    ]
    blocks, lows, highs = zip(*rows, strict=True)
    per_coefficient = np.full(width + slopes.shape[1], np.inf)
    most_z = per_output if budget < len(shifts.rows) else np.zeros(size)
    least = np.concatenate([-per_coefficient, np.zeros(count + size), [-np.inf]])
    most = np.concatenate([per_coefficient, per_pair, most_z, [np.inf]])
    cost, sides = np.eye(1, len(least), len(least) - 1)[0], (np.concatenate(lows), np.concatenate(highs))
    lp = Highs(clock)
    lp.load(cost, (least, most), sparse.block_array(list(blocks), format="csc"), sides)
    return lp
