"""The default method's concave model of Phi, which holds every ridge exactly.

With the multipliers and the feasible set F(x) held still, grad_x L is affine in y, p + G y, and

    m(d) = min over y in F(x) of  f(x, y) + (p + G y)'d  -  d'Bd / 2.

Dualising the minimum makes max m one QP. In a large LP only a working set of columns may move in
that QP, which overestimates m. The LP with costs c + G'd then names the columns that were missing.
Freeing columns, rather than adding whole vertices as cuts, lets the QP recombine them, so the
number of LP solves hardly grows with the number of x.

A convex follower's y does not jump to a vertex. So f holds its second-order term in y, (dy)'H(dy) / 2, whose dual is
a free variable s in each curved column's equation, at a cost of s**2 / (2 H).

Seen from far away, the thousands of ridges of a very large LP blur into curvature. So its first,
long steps use no working set, and add to B the curvature that the last trial showed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.piqp import ACCURACY, solve_qp
from pyomo_maximin._local.default.curvature import Curvature, curvature
from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.arrays import Array, Blocks, Matrix, row_peaks, scaled
from pyomo_maximin._program.point import Point, State

#: An LP with at most this many columns and entries goes to the QP whole.
_WHOLE = 3000
#: Huge numbers spoil the QP. So y may move by at most this, and a multiplier by this times the largest slope.
_Y_REACH, _MULTIPLIER_REACH = 1e6, 1e3
#: A second derivative in y counts up to this, in the QP's units.
_STIFFEST = 1e12
#: A column leaves the working set after this many steps without moving.
_MEMORY = 2
#: Ridges blur in an LP with this many rows, and twice as many as there are x.
_BLURRING_ROWS = 1000
#: Beyond this many entries in dy/dx, the data's own curvature gets this many steps to converge without it.
_CHEAP_RESPONSE, _THRIFTY_STEPS = 20_000, 15
#: A bound this close may carry a multiplier, so that a valley right next to x counts as one at x.
NEARLY_ACTIVE = 1e-6


@dataclass(frozen=True)
class Proposal:
    """A maximiser of the model."""

    step: Array
    #: An upper bound on the model's gain within the trust region.
    gain: float
    #: The error that the QP may have made in the gain.
    accuracy: float
    #: The averaged y that goes with the step.
    y: Array
    #: The multipliers of the domain's rows.
    multipliers: Array
    #: The gradient that is left once ridges and constraints have taken their share.
    residual: Array
    #: The variables that the trust region holds back.
    held: Array


class RidgeModel:
    """Builds and maximises m, and carries the averaged y and the working set from step to step."""

    def __init__(self, domain: Domain, start: Point) -> None:
        self._domain = domain
        inner = domain.program.inner
        self._responds = inner.costs_vary or bool(len(inner.varying))
        self.whole = len(inner.lower) + len(inner.entry_row) <= _WHOLE
        self._curved = not domain.program.linear or (self._responds and inner.rows_vary)
        self._idle = np.full(len(inner.lower), 0 if self.whole else _MEMORY + 1)
        self._y, self._damping = start.y, 1.0
        #: While this holds, the model's gain is an estimate and no bound.
        self.blurred = self._responds and len(inner.row_lower) >= max(_BLURRING_ROWS, 2 * len(start.x))
        self.blurred &= inner.curvature is None
        self._blur, self._misses = 0.0, 0
        dear = len(start.x) * len(inner.row_lower) > _CHEAP_RESPONSE and not domain.program.linear
        self._thrifty_steps = _THRIFTY_STEPS * dear
        self._row_weights = np.zeros(domain.program.terms.size)
        self.move_to(start)

    def move_to(self, point: Point) -> None:
        """Centre the model on a point."""
        self.point = point
        self._thrifty_steps -= 1
        if not self.whole:
            self._idle = np.where(point.inner.curved, 0, self._idle + 1)
        if self.blurred:
            self._y = point.y
        self._prices = point.inner.reduced_cost_map(point.y, point.duals)
        self._block: tuple[Array, Blocks, Array, Array] | None = None
        self._bend()

    def _bend(self) -> None:
        # Without its basis, B leaves out how y follows x. The blur covers that too.
        point = replace(self.point, basis=None) if self.blurred or self._thrifty_steps > 0 else self.point
        exact = curvature(self._domain, point, self._y, self._row_weights)
        matrix = self._damping * exact.matrix
        if self.blurred:
            blur = self._blur / self._domain.program.outer.unit**2
            matrix = matrix + (np.diag(blur) if isinstance(matrix, np.ndarray) else sparse.diags_array(blur))
        self.curvature: Curvature = replace(exact, matrix=matrix)

    def _sharpen(self) -> None:
        self.blurred = False
        self._bend()

    def calibrate(self, proposal: Proposal, gained: float) -> None:
        """Fit the blur to this step's gain, or flatten B for the next point if it proved far too large."""
        if self.blurred:
            length = np.sum((proposal.step / self._domain.program.outer.unit) ** 2)
            self._blur = max(self._blur + 2 * (proposal.gain - gained) / length, 0.0)
            self._misses += gained < 0.1 * proposal.gain
            # A step that crosses fewer ridges than there are x sees them one by one.
            self.blurred = self._misses < 3 and self._domain.oracle.pivots > len(proposal.step)
            self._bend()
            return
        charged = 0.5 * proposal.step @ (self.curvature.matrix @ proposal.step)
        if charged > 0.1 * proposal.gain > 0:
            fitting = self._damping * (1 - (gained - proposal.gain) / charged)
            self._damping = 1.0 if fitting > 0.4 else max(fitting, self._damping / 4, 1e-8)

    def propose(self, radius: Array, enough: float) -> Proposal | None:
        """A step that gains at least half of what the model allows. None if the QP fails."""
        proposal = self.maximise(radius)
        if self.blurred and (proposal is None or proposal.gain <= 100 * enough):
            self._sharpen()
            proposal = self.maximise(radius)
        # A large QP is dear, and the search for missing columns will solve it again in any case.
        if proposal is not None and self._remember(proposal) and (self.whole or self.blurred or not self._responds):
            proposal = self.maximise(radius)
        for _ in range(0 if self.whole or self.blurred or not self._responds else 30):
            if proposal is None or proposal.gain <= enough or not self._free_columns(proposal):
                break
            proposal = self.maximise(radius)
        if proposal is not None:
            self._y, self._row_weights = proposal.y, proposal.multipliers @ self._domain.rows
        return proposal

    def _remember(self, proposal: Proposal) -> bool:
        """Refresh B for the proposal's y and multipliers. True if that changes it along the step."""
        if not self._curved:
            return False
        step, before = proposal.step, self.curvature.matrix
        y, weights = self._y, self._row_weights
        self._y, self._row_weights = proposal.y, proposal.multipliers @ self._domain.rows
        if np.array_equal(y, self._y) and np.array_equal(weights[len(step) + 1 :], self._row_weights[len(step) + 1 :]):
            return False
        self._bend()
        return bool(abs(step @ (self.curvature.matrix @ step - before @ step)) > 0.05 * proposal.gain)

    def _free_columns(self, proposal: Proposal) -> bool:
        """Evaluate m at the step. If it falls short, free the columns that moved and return True."""
        point, step = self.point, proposal.step
        cost = point.cost + self._prices @ (point.terms.jacobian @ step)
        state, response = self._domain.oracle.respond(point, cost)
        if response is None:
            return False
        move = response - point.y if state is State.OPTIMAL else response
        gain = point.gradient @ step + cost @ move - 0.5 * step @ (self.curvature.matrix @ step)
        moved = np.abs(move) > 1e-9
        fresh = (self._idle[moved] > _MEMORY).any()
        self._idle[moved], self._block = 0, None
        return bool(fresh and (state is State.UNBOUNDED or gain < 0.5 * proposal.gain))

    def _dual_block(self) -> tuple[Array, Blocks, Array, Array]:
        """The dual of the LP on the working set, in changes to its multipliers.

        Returns the columns, the multipliers' coefficients in one equation for each column, the
        slack that prices each multiplier, and the least change that keeps its sign.
        """
        point, inner = self.point, self.point.inner
        columns = np.flatnonzero((self._idle <= _MEMORY) & (inner.lower < inner.upper) & self._responds)
        if len(point.y) * len(point.duals) <= 10_000:
            matrix = point.matrix.toarray()[:, columns]
            touched = matrix.any(axis=1)
        else:
            matrix = point.matrix[:, columns].tocsr()
            touched = np.diff(matrix.indptr) > 0
        equal = inner.row_lower == inner.row_upper
        blocks: Blocks = []
        slacks, floors, left = [], [], len(point.x)
        for side, sign in enumerate((1.0, -1.0)):
            slack = point.row_slacks[side]
            rows = np.flatnonzero(touched & np.isfinite(slack) & ~(equal & (sign < 0)))
            blocks.append((0, left, sign * matrix[rows].T))
            slacks.append(np.where(equal, 0.0, slack)[rows])
            floors.append(np.where(equal, -np.inf, -np.maximum(sign * point.duals, 0) * (slack <= NEARLY_ACTIVE))[rows])
            left += len(rows)

            slack = point.column_slacks[side][columns]
            bounded = np.flatnonzero(np.isfinite(slack))
            blocks.append((0, left, _selection(bounded, len(columns), sign)))
            slacks.append(slack[bounded])
            floors.append((-np.maximum(sign * point.reduced[columns], 0) * (slack <= NEARLY_ACTIVE))[bounded])
            left += len(bounded)
        return columns, blocks, np.minimum(np.concatenate(slacks), _Y_REACH), np.concatenate(floors)

    def maximise(self, radius: Array, error: Array | None = None) -> Proposal | None:
        """Solve the QP. ``error`` is the observed second-order error in t, for a corrected step.

        With the step d = radius * u, the changes z of `_dual_block`'s multipliers, and its matrix N, the QP is

            min  -gradient'u + u'(bend)u / 2 + slacks'z + s's / 2
            s.t. -tilt u + N z + sqrt(H) s = offsets,   z >= floors,   |u| <= 1,   and X's rows and bounds,

        divided by `scale`. The multipliers of its equations are the changes in y.
        """
        point, outer, n = self.point, self._domain.program.outer, len(radius)
        self._domain.clock.check()
        self._block = self._block or self._dual_block()
        columns, blocks, slacks, floors = self._block
        prices = self._prices if len(columns) == len(point.y) else self._prices[columns]
        tilt = scaled(prices @ point.terms.jacobian, columns=radius)
        bend = scaled(self.curvature.matrix, radius, radius)
        gradient = point.gradient * radius
        slopes = row_peaks(tilt)
        # Even from 0, a curved column follows its cost, by its slope over its second derivative.
        stiffness = point.bends[columns]
        moves = np.minimum(np.divide(slopes, stiffness, out=0 * slopes, where=stiffness > 0), 1.0)
        size = _objective_scale(gradient, row_peaks(bend), slopes, np.maximum(np.abs(point.y[columns]), moves))
        scale = size or 1.0
        reach = _MULTIPLIER_REACH * max(slopes.max(initial=0.0) / scale, 1e-3)

        rows = self._domain.linearise(point.terms, radius, error)
        if error is None:
            sides, offsets = rows.forgiving, np.zeros(len(columns))
        else:
            sides, offsets = (rows.lower, rows.upper), prices @ error / scale
        room = (outer.lower - point.x) / radius, (outer.upper - point.x) / radius
        low, high = np.maximum(room[0], -1.0), np.minimum(room[1], 1.0)
        floors = np.where(np.isfinite(floors), np.maximum(floors, -reach * scale) / scale, floors)
        # In units of sqrt(H), each s costs s**2 / 2.
        give, left = np.sqrt(np.minimum(point.bends[columns] / scale, _STIFFEST)), n + len(floors)
        curved = np.flatnonzero(give)
        floors = np.append(floors, np.full(len(curved), -np.inf))
        solution = solve_qp(
            [(0, 0, bend / scale), (left, left, np.ones(len(curved)))],
            np.concatenate([-gradient / scale, slacks, np.zeros(len(curved))]),
            (np.concatenate([low, floors]), np.concatenate([high, np.full(len(floors), np.inf)])),
            [
                (0, 0, tilt / -scale),
                *blocks,
                (0, left, _selection(curved, len(columns), give[curved])),
                (len(columns), 0, rows.matrix),
            ],
            (np.concatenate([offsets, sides[0]]), np.concatenate([offsets, sides[1]])),
            gap=1e-9 if self.whole else 1e-5,
            clock=self._domain.clock,
        )
        if solution is None:
            return None
        u = solution.values[:n]
        u = np.where(u <= low + 1e-9, low, np.where(u >= high - 1e-9, high, u))  # PIQP stays strictly inside
        held = ((u < -0.999) & (room[0] < -1)) | ((u > 0.999) & (room[1] > 1))
        y = point.y.copy()
        y[columns] += solution.row_multipliers[: len(columns)]
        return Proposal(
            step=u * radius,
            gain=max(-solution.objective * size, 0.0),
            accuracy=10 * ACCURACY * size,
            y=y,
            multipliers=solution.row_multipliers[len(columns) :] * size / rows.norms,
            residual=(bend @ u + held * solution.bound_multipliers[:n] * size) / radius,
            held=held,
        )


def _objective_scale(gradient: Array, bend: Array, tilt: Array, y: Array) -> float:
    """The size of the model's terms, leaving out columns at zero, whose slopes may be huge."""
    size = max(np.abs(gradient).max(), bend.max(), (tilt * np.abs(y)).max(initial=0.0))
    size = max(size, 1e-8 * tilt.max(initial=0.0))
    return float(size / np.clip(np.abs(y).max(initial=0.0), 1.0, 1e3))


def _selection(chosen: Array, height: int, sign: Array | float) -> Matrix:
    """The chosen columns of I, each times its sign."""
    if len(chosen) == height:
        return np.full(height, sign)
    if not len(chosen):
        return np.zeros(0)
    return sparse.coo_array((np.full(len(chosen), sign), (chosen, np.arange(len(chosen)))), (height, len(chosen)))
