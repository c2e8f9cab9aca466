"""Take a two-stage problem apart: its robust rows, and the games that share nothing but the plan.

Where no x, y or row ties two games together, the worst case of their sum is the sum of their worst cases, and a plan
is feasible if it is so in each. A guard would make one game's X depend on the plan, so a model with guards stays whole.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, scaled
from pyomo_maximin._program.parts import links_of
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.pruning import pruned
from pyomo_maximin._program.restriction import restricted
from pyomo_maximin._program.substitution import fix
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._two_stage.monomials import Monomials, monomials
from pyomo_maximin._two_stage.robust.rows import Coefficients, RobustRows
from pyomo_maximin._two_stage.robust.substitution import determine, freed
from pyomo_maximin._two_stage.robust.uncertainty import Uncertainty

#: Each game costs a search in every round, so beyond this many they are put together again.
_MOST_GAMES = 128


class Parts(NamedTuple):
    """The objective is the sum of `own` and the worst cases of the games and of the robust rows' row 0."""

    #: Each game in the plan and its own x, with the mask of those x among all the x.
    games: list[tuple[Program, Array]]
    robust: RobustRows | None
    #: Weights on the terms that hold no x.
    own: Array
    #: The whole inner problem without the robust rows, which a plan meets only to a tolerance.
    loosened: Inner


def take_apart(program: Program, clock: Clock, *, keep_multipliers: bool = False) -> Parts:
    """The parts of a problem. One that has only one is returned as it is."""
    outer, terms, is_plan = program.outer, program.terms, program.outer.first_stage
    assert is_plan is not None
    of_x = rows_using(outer.rows, terms, ~is_plan)
    chosen = replace(program, outer=outer.only(of_x))
    whole = Parts([(pruned(chosen), np.ones((~is_plan).sum(), bool))], None, 0 * program.inner.offset, program.inner)
    if is_plan.all() or program.inner.curvature is not None or rows_using(chosen.outer.rows, terms, is_plan).any():
        return whole
    x_alone = pruned(on_part(chosen, 0 * program.inner.offset))
    uncertainty = Uncertainty(_held(x_alone, is_plan), clock)
    expansion, unknown = monomials(terms, is_plan), np.zeros(terms.n, bool)
    unknown[~is_plan] = ~uncertainty.known
    expansion = expansion._replace(expanded=expansion.expanded & (terms.degrees(unknown) == 0))
    rest, limits, loosened = _without_robust_rows(chosen, expansion, not keep_multipliers)

    of_term, of_row, of_column, of_outer = _components(rest)
    offset, moves = rest.inner.offset, terms.degrees(~is_plan) > 0
    labels = of_term[1 : terms.n + 1][~is_plan]
    # A component needs a game if it has a y or a row, or terms that the robust rows cannot hold.
    hard = of_term[moves & (offset != 0) & ~expansion.expanded]
    playing = np.unique(np.concatenate([of_column, of_row, labels[~uncertainty.known], hard]))
    group = _groups(playing, np.isin(playing, labels))
    static = ~np.isin(labels, playing)
    if group.max(initial=-1) == 0 and not limits.shape[0]:
        return whole
    games = []
    for k in range(group.max(initial=-1) + 1):
        clock.check()
        own = playing[group == k]
        game = on_part(rest, offset * moves * np.isin(of_term, own), np.isin(of_row, own), np.isin(of_column, own))
        game = pruned(replace(game, outer=game.outer.only(np.isin(of_outer, own))))
        held = np.zeros(terms.n, bool)
        held[~is_plan] = ~np.isin(labels, own)
        game = _held(game, held)
        games.append((replace(game, outer=replace(game.outer, first_stage=is_plan[~held])), ~held[~is_plan]))
    robust = None
    if static.any() or limits.shape[0]:
        objective = sparse.csr_array((offset * moves * ~np.isin(of_term, playing))[None])
        rows = sparse.vstack([objective, limits], format="csr")
        unit = np.where(outer.integer, 1.0, outer.unit)[is_plan]
        robust = RobustRows(Coefficients(*expansion.entries(rows)), rows.shape[0], uncertainty, unit)
    return Parts(games, robust, offset * ~moves, loosened)


def on_part(program: Program, offset: Array, rows: Array | bool = False, columns: Array | bool = False) -> Program:
    """The problem with another y-free term, and with only these inner rows and columns."""
    inner = replace(program.inner, offset=offset)
    masks = np.broadcast_to(rows, len(inner.row_lower)), np.broadcast_to(columns, len(inner.lower))
    return restricted(replace(program, inner=inner), *masks)


def _held(program: Program, unused: Array) -> Program:
    return fix(program, unused, np.zeros(len(unused))).program


def _without_robust_rows(program: Program, expansion: Monomials, substitute: bool) -> tuple[Program, Sparse, Inner]:
    """The problem that is left, the robust rows as ``limits @ t <= 0``, and the inner problem that frees them."""
    inner, height = program.inner, len(program.inner.row_lower)
    found = determine(inner, substitute=substitute)
    static = found.static & expansion.covers(found.bodies)
    limits, sides = as_upper_limits(found.bodies[static], found.lower[static], found.upper[static])
    limits -= sparse.csr_array((sides, (np.arange(len(sides)), np.zeros(len(sides), int))), shape=limits.shape)
    loosened = freed(inner, static)

    # The defining equations can always be met, so they stay only where a row that stays uses what they define.
    stays = (np.isfinite(found.lower) | np.isfinite(found.upper)) & ~static & ~found.defining
    rows, defining, width = stays[:height], found.defining[:height], len(inner.lower)
    columns = found.defined & stays[height:]
    columns[inner.entry_column[rows[inner.entry_row]]] = True
    linking = defining[inner.entry_row]
    block = _labels(inner.entry_row[linking], height + inner.entry_column[linking], height + width)
    varying = scaled(inner.cost, columns=1.0 * (np.arange(len(inner.offset)) > 0))
    cost = sparse.csr_array(sparse.csr_array(found.cost[:, None]) @ sparse.eye_array(1, len(inner.offset)) + varying)
    cost.eliminate_zeros()
    needed = np.isin(block, block[height:][columns | (np.diff(cost.indptr) > 0)])
    left = replace(program, inner=replace(loosened, cost=cost))
    rows = rows | (defining & needed[:height])
    rest = on_part(left, inner.offset + found.offset, rows, needed[height:])
    return rest, limits, loosened


def _components(program: Program) -> list[Array]:
    """The connected component of each term, inner row, inner column and outer row. The plan connects nothing."""
    terms, outer, inner = program.terms, program.outer, program.inner
    assert outer.first_stage is not None
    ends = np.cumsum([terms.size, len(inner.row_lower), len(inner.lower), len(outer.row_lower)])
    row, term = outer.rows.nonzero()
    links = np.hstack([links_of(program), [ends[2] + row, term]])
    connects = np.ones(ends[3], bool)
    connects[: terms.size] = terms.degrees(~outer.first_stage) > 0
    tails, heads = links[:, connects[links].all(axis=0)]
    return np.split(_labels(tails, heads, ends[3]), ends[:-1])


def _labels(tails: Array, heads: Array, nodes: int) -> Array:
    graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1]


def _groups(labels: Array, has_x: Array) -> Array:
    """The game of each component. Those without an x join the first."""
    return np.where(has_x, (np.cumsum(has_x) - 1) % _MOST_GAMES, 0)
