"""Tolls on a network, as a MILP on HiGHS.

Theorem. Let
1. x enter only the follower's costs, and the leader use no multiplier;
2. the leader's rows not use y, and its objective be linear but for products of an x and a tolled y;
3. the follower's matrix be totally unimodular, and every y have a bound; and
4. no ray along which the follower may be indifferent move a y that the leader uses.
Then at each x some best reply is a vertex of the follower's polyhedron. Each vertex is a whole multiple of one unit
flow, within bounds that the data gives. So each product of a toll and a flow has an integer factor and can be made
linear, and strong duality can replace the pairs.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.kkt import KKT
from pyomo_maximin._bilevel.revenue import Products, multiply_out
from pyomo_maximin._bilevel.strong_duality import Partition, add_strong_duality
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, common_step
from pyomo_maximin._program.derived import recession_lp
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.networks import find_network, unimodular_units
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.leader_forms import kkt_seconds, on_highs, pieces_of
from pyomo_maximin._run.clock import Clock

#: The most multiples of its network's unit flow that an arc may carry.
_MOST_UNITS = 64


class _Vertices(NamedTuple):
    """At every vertex, each scaled y is its ``step`` times a whole number from ``least`` to ``most``."""

    step: Array
    least: Array
    most: Array


@serves(Kind.LP_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies under conditions 1 to 3. The work checks condition 4, which takes an LP."""
    program, pieces = keeper.program, pieces_of(keeper)
    if program.inner.rows_vary or not program.inner.costs_vary or len(pieces.leader.prices):
        return None
    if pieces.coupling.any() or not pieces.kkt.program.linear:
        return None
    blocks = Partition.finest(program.inner)
    if (vertices := _vertices(program, blocks)) is None:
        return None
    description = "whole flows on the follower's network, with strong duality"
    return Plan(description, _work(keeper, vertices, blocks), kkt_seconds(keeper) / 1e3)


def _vertices(program: Program, blocks: Partition) -> _Vertices | None:
    """Where the vertices lie, or None unless condition 3 holds and each block's sides and bounds have a common step.

    At a vertex, a basic flow in a network is the net supply on one side of a cut, less the flows at their bounds across
    it. So it is at most max(supply, demand) + the sum of the bounds. If some rows are capacities, supply and demand
    both count. In a network's transpose each entry of a basis's inverse is 0, 1 or -1, so a bound counts once a row.
    """
    inner, scale = program.inner, program.column_scale
    if (unit := unimodular_units(program)) is None or not (np.isfinite(inner.lower) | np.isfinite(inner.upper)).all():
        return None
    height, width = len(inner.row_lower), len(inner.lower)
    network = find_network(inner.entry_row, inner.entry_column, np.sign(inner.constant_entries), height)
    # The finite sides and bounds, for a matrix of 1 and -1 on the user's y. An infinite one counts as 0.
    sides = _finite(inner.row_lower, inner.row_upper) * ((1.0 if network is None else network.sign) / unit)
    bounds = _finite(inner.lower, inner.upper) * scale
    is_node = np.bincount(inner.entry_row, minlength=height) > 1
    step, most = np.ones(width), np.zeros(width)
    for block in range(blocks.size):
        columns, rows = blocks.of_column == block, blocks.of_row == block
        numbers = np.append(sides[:, rows], bounds[:, columns])
        step[columns] = common_step(numbers[numbers != 0]) if numbers.any() else 1.0
        supply = sides[:, rows].max(axis=0, initial=0.0).sum()
        demand = -sides[:, rows].min(axis=0, initial=0.0).sum()
        by_sides = max(supply, demand) if network is not None and is_node[rows].all() else supply + demand
        by_bounds = np.abs(bounds[:, columns]).max(axis=0).sum() * (height if network is None else 1)
        most[columns] = by_sides + by_bounds
    if not step.all():
        return None
    lower, upper = np.maximum(inner.lower * scale, -most), np.minimum(inner.upper * scale, most)
    return _Vertices(step / scale, np.ceil(lower / step - FEASIBLE), np.floor(upper / step + FEASIBLE))


def _finite(lower: Array, upper: Array) -> Array:
    return np.nan_to_num(np.array([lower, upper]), posinf=0.0, neginf=0.0)


def _work(keeper: Keeper, vertices: _Vertices, blocks: Partition) -> Work:
    kkt, clock = pieces_of(keeper).kkt, keeper.run.clock
    tolled = np.flatnonzero(np.diff(kkt.program.inner.cost[:, 1:].indptr))
    if (vertices.most - vertices.least)[tolled].max() > _MOST_UNITS or _ties_on_a_ray(kkt.program, kkt.ranges, clock):
        return
    form = kkt.form.copy("form with whole flows")
    counts = _add_counts(form, kkt, vertices, tolled)

    # A toll is paid on step * count, and a constant cost on y.
    column, term, cost = form.on_terms(kkt.program.inner.cost)
    is_toll, paid_on = term > 0, kkt.y[column]
    paid_on[is_toll] = form.multiply(counts[column[is_toll]], term[is_toll].astype(int))
    paid = column, paid_on, cost * np.where(is_toll, vertices.step[column], 1.0) / form.objective_scale
    add_strong_duality(form, kkt.conditions, blocks, paid=paid)
    form.pairs = form.pairs[:0]

    _maximise_revenue(form, multiply_out(keeper.program), counts, vertices.step)
    if kkt.finished(form, clock).linear:  # unless a toll has no bounds
        yield from on_highs(keeper, form)


def _add_counts(form: Formulation, kkt: KKT, vertices: _Vertices, tolled: Array) -> Array:
    """Add y = step * count for each tolled y. Returns the column of each y's integer count, or 0 if it has none."""
    counts = np.zeros(len(kkt.y), int)
    counts[tolled] = form.add_columns("count", vertices.least[tolled], vertices.most[tolled], integer=True)
    row, zeros = np.arange(len(tolled)), np.zeros(len(tolled))
    form.add_rows("count", zeros, zeros, (row, kkt.y[tolled], 1.0), (row, counts[tolled], -vertices.step[tolled]))
    return counts


def _maximise_revenue(form: Formulation, products: Products, counts: Array, step: Array) -> None:
    """Make the objective the leader's as it was written, which relaxes far better than the dual's value does.

    The KKT form is linear, so every product in that objective is one that a tolled column's cost holds too.
    """
    form.gain[:] = 0.0
    form.gain[: len(form.unit)] = products.rest[: len(form.unit)] * form.unit / form.objective_scale
    for (term, column), weight in products.term_y.items():
        revenue = form.multiply(counts[[column]], np.array([term]))
        form.gain[revenue] += weight * form.unit[term] * step[column] / form.objective_scale


def _ties_on_a_ray(program: Program, ranges: Bounds, clock: Clock) -> bool:
    """Whether condition 4 may fail. Along a ray each y moves only away from its bound, so it solves

    max the moves of the y that the leader uses  subject to  (the cheapest costs for those moves) @ ray <= 0.
    """
    inner, leader = program.inner, program.leader
    assert leader is not None
    direction = np.where(np.isfinite(inner.lower), 1.0, -1.0)
    low, high = image(inner.cost, ranges)
    cheapest = np.where(np.isinf(inner.upper - inner.lower), np.where(direction > 0, low, high), 0.0)
    gain = direction * np.isin(np.arange(len(direction)), leader.copies[:, 1])
    rays, constant = recession_lp(inner), np.eye(1, program.terms.size)[0]
    matrix = sparse.vstack([inner.matrix(constant), sparse.csr_array(cheapest[None])], format="csc")
    sides = np.append(rays.row_lower, -np.inf), np.append(rays.row_upper, 0.0)
    lp = Highs(clock)
    lp.load(-gain, (rays.lower, rays.upper), matrix, sides)
    solution = lp.solve()
    return solution.state is not State.OPTIMAL or bool(gain @ solution.values > FEASIBLE)
