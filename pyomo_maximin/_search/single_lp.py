"""Where x enters only the costs, linearly, and X is polyhedral, the whole problem is one LP.

It is the inner LP's dual with x as further variables:

    max  offset @ t + sides @ duals + bounds @ reduced   s.t.  A' duals + reduced = cost @ t,  x in X.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._methods.protocol import Outcome, Status
from pyomo_maximin._oracle.highs import Highs, State
from pyomo_maximin._oracle.meter import Meter
from pyomo_maximin._oracle.oracle import Oracle
from pyomo_maximin._program.arrays import Array, Sparse, row_peaks, scaled
from pyomo_maximin._program.program import Program


def is_single_lp(program: Program) -> bool:
    """Whether the problem is one LP, or with integer x one MILP."""
    return program.linear and not program.inner.rows_vary and program.terms.n > 0


def solve_single_lp(program: Program, meter: Meter) -> Outcome | None:
    """The proved optimum or the proof of unboundedness. None if the LP settles neither."""
    inner, outer, n = program.inner, program.outer, program.terms.n
    constant = np.eye(1, n + 1)[0]
    tilt = scaled(inner.cost[:, 1:], columns=outer.unit)
    price = float(max(np.abs(inner.cost @ constant).max(initial=0.0), np.abs(tilt.data).max(initial=0.0))) or 1.0
    transpose, identity = inner.matrix(constant).T.tocsc(), sparse.eye_array(len(inner.lower), format="csc")
    equal = inner.row_lower == inner.row_upper
    # The multiplier of a bound at 0 earns nothing, so it is left as the slack of its equation.
    sides: list[tuple[Sparse, Array, Array, Array | float, float]] = [
        (transpose, inner.row_lower, np.isfinite(inner.row_lower), np.where(equal, -np.inf, 0.0), np.inf),
        (transpose, inner.row_upper, np.isfinite(inner.row_upper) & ~equal, -np.inf, 0.0),
        (identity, inner.lower, np.isfinite(inner.lower) & (inner.lower != 0), 0.0, np.inf),
        (identity, inner.upper, np.isfinite(inner.upper) & (inner.upper != 0), -np.inf, 0.0),
    ]
    gains, lower, upper = (
        [inner.offset[1:] * outer.unit / price],
        [outer.lower / outer.unit],
        [outer.upper / outer.unit],
    )
    for _, side, kept, low, high in sides:
        gains.append(side[kept])
        lower.append(np.broadcast_to(low, kept.shape)[kept])
        upper.append(np.broadcast_to(high, kept.shape)[kept])
    rows = scaled(outer.rows[:, 1:], columns=outer.unit)
    norms = np.where(row_peaks(rows) > 0, row_peaks(rows), 1.0)
    blocks = [
        [tilt / -price, *(matrix[:, kept] for matrix, _, kept, _, _ in sides)],
        [scaled(rows, 1 / norms), *[None] * 4],
    ]
    cost = inner.cost @ constant / price
    row_lower = np.concatenate([np.where(inner.lower == 0, -np.inf, cost), outer.row_lower / norms])
    row_upper = np.concatenate([np.where(inner.upper == 0, np.inf, cost), outer.row_upper / norms])
    gain = np.concatenate(gains)
    lp = Highs(meter)
    lp.load(
        -gain,
        (np.concatenate(lower), np.concatenate(upper)),
        sparse.block_array(blocks, format="csc"),
        (row_lower, row_upper),
    )
    solution = lp.solve()

    oracle = Oracle(program.terms, inner, meter)
    if solution.state is State.UNBOUNDED and oracle.at(np.zeros(n)).state in (State.OPTIMAL, State.UNBOUNDED):
        return Outcome(Status.UNBOUNDED, "The problem is one LP, and the outer player gains without limit.")
    if solution.state is not State.OPTIMAL:
        return None
    bound = float(inner.offset[0] + price * gain @ solution.values)
    with meter.overtime():
        point = oracle.at(np.clip(solution.values[:n] * outer.unit, outer.lower, outer.upper))
    if not abs(point.value - bound) <= 1e-8 * price * (1e-3 + np.abs(gain) @ np.abs(solution.values)):
        return None
    # The LP's own duals are the inner player's equilibrium strategy, which says more than a vertex does.
    mixed = replace(point, y=np.clip(-solution.duals[: len(cost)], inner.lower, inner.upper))
    if abs(point.cost @ (mixed.y - point.y)) <= 1e-10 * np.abs(point.cost) @ np.abs(point.y):
        point = mixed
    return Outcome(Status.OPTIMAL, "The problem is one LP, and HiGHS solved it.", point, max(bound, point.value), 1)
