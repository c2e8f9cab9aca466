"""Write the blocks' trees into a MILP, as a flow of one unit down each tree.

With z the flow into a node and m the 0 or 1 of a move:

    maximise   sum of gain * z
    such that  the children's z add up to at most their parent's,
               in each tree, the z of the nodes that add a move add up to at most its m,
               and to exactly its m if that move may help the follower.

So the flow can leave out only moves that hurt, which gains nothing. At fractional m it is the best lottery over the
nodes with those marginals, which is as tight as a bound on one block can be. For facility interdiction each tree is a
chain, and this is the model of Church, Scaparra and Middleton (2004).
"""

from collections import defaultdict

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._proofs.structure.trees import Forest

#: A row ``sum of z * coefficient + sum of m * coefficient <= limit``, where z[0] is the constant 1.
_Row = tuple[dict[int, int], dict[int, int], int]


def add_trees(form: Formulation, forest: Forest) -> None:
    """Add the value of every block that has a tree to the form's objective, and cut off the x that leave it no y."""
    flow, rows = _flows(forest)
    rows += _marginals(forest, flow) + _infeasible_sets(forest)
    count, moves = int(flow.max(initial=0)), forest.moves
    z = np.append(form.columns["one"], form.add_columns("node", np.zeros(count), np.ones(count)))
    np.add.at(form.gain, z[flow[flow >= 0]], forest.gain[flow >= 0] / form.objective_scale)
    z_row, node, z_value = _entries([row[0] for row in rows])
    m_row, move, m_value = _entries([row[1] for row in rows])
    variable, slope = moves.variable[move], m_value * moves.step[move]  # m = step * (x - corner)
    limits = np.array([row[2] for row in rows]) + np.bincount(m_row, slope * moves.corner[variable], len(rows))
    parts = (z_row, z[node], z_value), (m_row, form.columns["x"][variable], slope)
    form.add_rows("tree", limits - np.inf, limits, *parts)


def _entries(rows: list[dict[int, int]]) -> Array:
    """The rows, keys and coefficients."""
    return np.array([(i, *entry) for i, row in enumerate(rows) for entry in row.items()], np.int64).reshape(-1, 3).T


def _flows(forest: Forest) -> tuple[Array, list[_Row]]:
    """The number of each node's z, or -1 if it needs none, and the rows between parents and children.

    Blocks share a z where their trees begin alike. Along a chain, z is the product of the moves, whatever their order.
    """
    move, hurts = forest.move.tolist(), forest.moves.hurts.tolist()
    flow = np.where((forest.parent < 0) & forest.has_tree[forest.block], 0, -1).tolist()
    rows: list[_Row] = []
    chain_of, z_of_chain = {0: frozenset[int]()}, dict[frozenset[int], int]()
    broods: dict[tuple[int, tuple[int, ...]], list[int]] = {}
    count = 0
    for parent, children in _children_that_matter(forest):
        above, ways = key = flow[parent], tuple(move[child] for child in children)
        if key not in broods:
            below = list(range(count + 1, count + 1 + len(ways)))
            if above in chain_of and len(ways) == 1 and hurts[ways[0]]:
                chain = chain_of[above] | {ways[0]}
                below = [z_of_chain.setdefault(chain, below[0])]
                chain_of[below[0]] = chain
            broods[key], count = below, max(count, below[-1])
            rows.append(({above: -1} | dict.fromkeys(below, 1), {}, 0))
        for child, z in zip(children, broods[key], strict=True):
            flow[child] = z
    return np.array(flow, int), rows


def _marginals(forest: Forest, flow: Array) -> list[_Row]:
    """The rows that tie each tree's z to the moves, each only once."""
    nodes, adding = np.flatnonzero(flow > 0), defaultdict(list)
    for block, move, z in zip(*(part[nodes].tolist() for part in (forest.block, forest.move, flow)), strict=True):
        adding[block, move].append(z)
    distinct = dict.fromkeys((move, tuple(sorted(flows))) for (_, move), flows in adding.items())
    return [
        (dict.fromkeys(flows, sign), {move: -sign}, 0)
        for move, flows in distinct
        for sign in ((1,) if forest.moves.hurts[move] else (1, -1))
    ]


def _children_that_matter(forest: Forest) -> list[tuple[int, list[int]]]:
    """Each parent with its children, but for the subtrees that hurt and gain nothing. Parents come first."""
    kept = forest.has_tree[forest.block] & (forest.parent >= 0)
    matters = (kept & ((forest.gain != 0) | ~forest.moves.hurts[forest.move])).tolist()
    children = defaultdict(list)
    for node, parent in reversed(list(enumerate(forest.parent.tolist()))):
        if matters[node] and parent >= 0:
            matters[parent] = True
            children[parent].append(node)
    return [(parent, children[parent][::-1]) for parent in sorted(children)]


def _infeasible_sets(forest: Forest) -> list[_Row]:
    """An x must leave out a move of an infeasible node, or add one that may help that block."""
    blocks, rows = forest.blocks, list[_Row]()
    for node in np.flatnonzero(forest.infeasible & forest.has_tree[forest.block]).tolist():
        block, made = forest.block[node], forest.made(node)
        entering = blocks.move[blocks.links.starts[block] : blocks.links.starts[block + 1]]
        helpful = entering[~forest.moves.hurts[entering]].tolist()
        rows.append(({}, dict.fromkeys(helpful, -1) | dict.fromkeys(made, 1), len(made) - 1))
    return rows
