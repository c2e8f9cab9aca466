"""Tolls on a network, as a MILP on HiGHS.

Where x is only in the follower's costs and the leader is linear in y, some best reply is a vertex of the follower's
polyhedron. In a network those are whole multiples of one flow, so each product of a toll and a flow is linear, and
strong duality can replace the pairs.
"""

import numpy as np
from scipy import sparse

from pyomo_maximin._bilevel.revenue import multiply_out
from pyomo_maximin._core.keeper import Keeper
from pyomo_maximin._core.plugin import Plan, Work, serves
from pyomo_maximin._engines.highs.lp import Highs
from pyomo_maximin._program.arrays import Array, Bounds, common_step
from pyomo_maximin._program.derived import recession_lp
from pyomo_maximin._program.intervals import image
from pyomo_maximin._program.kinds import Kind
from pyomo_maximin._program.networks import find_network, unimodular_units
from pyomo_maximin._program.point import State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._program.tolerances import FEASIBLE
from pyomo_maximin._proofs.leader_forms import kkt_seconds, on_highs, pieces_of
from pyomo_maximin._run.clock import Clock

#: The most multiples of its network's unit flow that an arc may carry.
_MOST_UNITS = 64


@serves(Kind.LP_BILEVEL)
def plan(keeper: Keeper) -> Plan | None:
    """It applies where the follower is a network that x does not change, and the leader's rows do not use y."""
    program, leader = keeper.program, keeper.program.leader
    assert leader is not None
    inner, dependent, kkt = program.inner, leader.dependent(program.terms.n), pieces_of(keeper).kkt
    if inner.rows_vary or not inner.costs_vary or len(leader.prices) or not kkt.program.linear:
        return None
    if rows_using(program.outer.rows, program.terms, dependent).any() or (found := _flows(program)) is None:
        return None
    return Plan(
        "whole flows on the follower's network, with strong duality", _work(keeper, *found), kkt_seconds(keeper) / 1e3
    )


def _flows(program: Program) -> tuple[Array, Bounds, Bounds] | None:
    """Each column's unit flow, the bounds of a vertex, and the independent parts of the columns and of the rows."""
    from scipy.sparse.csgraph import connected_components

    inner, scale = program.inner, program.column_scale
    matrix = inner.matrix(np.eye(1, program.terms.size)[0])
    entries, (height, width) = matrix.tocoo(), matrix.shape
    if (unit := unimodular_units(program)) is None or not (np.isfinite(inner.lower) | np.isfinite(inner.upper)).all():
        return None
    graph = sparse.csr_matrix((np.ones(matrix.nnz), (entries.col, width + entries.row)), shape=(width + height,) * 2)
    count, labels = connected_components(graph, directed=False)
    network = find_network(entries.row, entries.col, np.sign(entries.data), height)
    signs = np.ones(height) if network is None else network.sign
    step, most = np.ones(width), np.zeros(width)
    for part in range(count):
        columns, rows = labels[:width] == part, labels[width:] == part
        sides = (
            np.array([inner.row_lower[rows], inner.row_upper[rows]]) * (signs / unit)[rows].clip(-1e300, 1e300)
            if columns.any()
            else np.zeros((2, 0))
        )
        ends = np.array([inner.lower[columns], inner.upper[columns]]) * scale[columns]
        sides, ends = (np.nan_to_num(numbers, posinf=0.0, neginf=0.0) for numbers in (sides, ends))
        numbers = np.append(sides[sides != 0], ends[ends != 0])
        step[columns] = common_step(numbers) if len(numbers) else 1.0
        # A basic flow is the net supply on one side of a cut, less the flows at their bounds across it.
        supply, demand = sides.max(axis=0, initial=0.0).sum(), -sides.min(axis=0, initial=0.0).sum()
        plain = network is not None and (np.bincount(entries.row, minlength=height)[rows] > 1).all()
        most[columns] = (max(supply, demand) if plain else supply + demand) + (1 if network else height) * np.abs(
            ends
        ).max(axis=0, initial=0.0).sum()
    if not step.all():
        return None
    return (
        step / scale,
        (np.maximum(inner.lower, -most / scale), np.minimum(inner.upper, most / scale)),
        (labels[:width], labels[width:]),
    )


def _work(keeper: Keeper, step: Array, box: Bounds, parts: Bounds) -> Work:
    kkt, clock = pieces_of(keeper).kkt, keeper.run.clock
    form, products = kkt.copy("form with whole flows"), multiply_out(keeper.program)
    column, term, cost = form.on_terms(kkt.program.inner.cost)
    tolled = np.unique(column[term > 0])
    low, high = np.ceil(box[0] / step - FEASIBLE)[tolled], np.floor(box[1] / step + FEASIBLE)[tolled]
    if not {j for _, j in products.term_y} <= set(tolled.tolist()):
        return
    if (high - low).max() > _MOST_UNITS or _ties_on_a_ray(kkt.program, kkt.ranges, clock):
        return
    counts, row, zeros = np.zeros(len(step), int), np.arange(len(tolled)), np.zeros(len(tolled))
    counts[tolled] = form.add_columns("count", low, high, integer=True)
    form.add_rows("count", zeros, zeros, (row, kkt.y[tolled], 1.0), (row, counts[tolled], -step[tolled]))
    columns, form.pairs = kkt.y[column], form.pairs[:0]
    columns[term > 0] = form.multiply(counts[column[term > 0]], term[term > 0].astype(int))
    paid = column, columns, cost * np.where(term > 0, step[column], 1.0)
    kkt.add_strong_duality(form, paid, parts)

    # The revenue as it was written relaxes far better than the dual's value does.
    form.gain = np.zeros(len(form.gain))
    form.gain[: len(form.unit)] = products.rest[: len(form.unit)] * form.unit / form.objective_scale
    for (k, j), weight in products.term_y.items():
        revenue = form.multiply(counts[[j]], np.array([k]))
        form.gain[revenue] += weight * form.unit[k] * step[j] / form.objective_scale
    if kkt.finished(form, clock).linear:
        yield from on_highs(keeper, form)


def _ties_on_a_ray(program: Program, ranges: Bounds, clock: Clock) -> bool:
    """Whether the follower may be indifferent along a ray that the leader cares about, and so leave the vertices."""
    inner, leader = program.inner, program.leader
    assert leader is not None
    direction = np.where(np.isfinite(inner.lower), 1.0, -1.0)
    low, high = image(inner.cost, ranges)
    cheapest = np.where(np.isinf(inner.upper - inner.lower), np.where(direction > 0, low, high), 0.0)
    rays, watched = recession_lp(inner), np.isin(np.arange(len(direction)), leader.copies[:, 1])
    matrix = sparse.vstack(
        [inner.matrix(np.eye(1, program.terms.size)[0]), sparse.csr_array(cheapest[None])], format="csc"
    )
    lp = Highs(clock)
    lp.load(
        -direction * watched,
        (rays.lower, rays.upper),
        matrix,
        (np.append(rays.row_lower, -np.inf), np.append(rays.row_upper, 0.0)),
    )
    solution = lp.solve()
    return solution.state is not State.OPTIMAL or bool((direction * watched) @ solution.values > FEASIBLE)
