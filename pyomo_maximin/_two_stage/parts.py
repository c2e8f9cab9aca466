"""Take a two-stage problem apart: into robust rows, and games that share nothing but the plan.

A row that holds no y must hold at every x, whatever the follower does. If it is bilinear in the plan and x, and X's
rows on those x are linear or ellipsoids, it becomes a *robust row* of the master and leaves the inner problem.

Where no x, y or remaining row ties two games together, the worst case of their sum is the sum of their worst cases,
and a plan is feasible if it is so in each. A component with no y and no row needs no game: if its share of the
objective is bilinear in the same way, that is row 0 of the robust rows.

A guard would make X depend on the plan, so a model with guards stays whole. So does one with a convex follower.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, constant_map, scaled
from pyomo_maximin._program.graphs import diagonal_blocks
from pyomo_maximin._program.parts import Components, find_components
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.pruning import pruned
from pyomo_maximin._program.restriction import restricted
from pyomo_maximin._program.substitution import fix
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._two_stage.robust.rows import RobustRows
from pyomo_maximin._two_stage.robust.substitution import Determined, determine, freed
from pyomo_maximin._two_stage.robust.uncertainty import Uncertainty
from pyomo_maximin._two_stage.variables import Monomials, monomials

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
    """The parts of a problem, without the planner's own rows. One that is a single game is returned whole.

    ``keep_multipliers`` substitutes no y, so that a bound on the multipliers of the user's rows still holds.
    """
    terms, is_plan = program.terms, program.outer.first_stage
    assert is_plan is not None
    program = replace(program, outer=program.outer.only(rows_using(program.outer.rows, terms, ~is_plan)))
    every_x = np.ones((~is_plan).sum(), bool)
    whole = Parts([(pruned(program), every_x)], robust=None, own=np.zeros(terms.size), loosened=program.inner)
    if is_plan.all() or program.inner.curvature is not None or rows_using(program.outer.rows, terms, is_plan).any():
        return whole

    uncertainty = Uncertainty(without(pruned(without_follower(program, whole.own)), is_plan), clock)
    expansion = _robust_terms(program, is_plan, uncertainty)
    determined = determine(program.inner, substitute=not keep_multipliers)
    is_robust = determined.static & expansion.covers(determined.bodies)
    limits, loosened = _as_limits(determined, is_robust), freed(program.inner, is_robust)
    rest = _remaining_problem(replace(program, inner=loosened), determined, is_robust)

    holds_x = terms.degrees(~is_plan) > 0
    own, offset = rest.inner.offset * ~holds_x, rest.inner.offset * holds_x
    found = find_components(rest, connecting=holds_x)
    of_x = found.of_term[1 : terms.n + 1][~is_plan]
    # A component needs a game if it has a y or a row, or an x or a term that the robust rows cannot hold.
    hard_terms = found.of_term[(offset != 0) & ~expansion.expanded]
    playing = np.unique(np.concatenate([found.of_column, found.of_row, of_x[~uncertainty.known], hard_terms]))
    groups = _groups(playing, of_x)
    if len(groups) == 1 and not limits.shape[0]:
        return whole
    games = [(_game(rest, offset, found, group, clock), np.isin(of_x, group)) for group in groups]
    if np.isin(of_x, playing).all() and not limits.shape[0]:
        return Parts(games, robust=None, own=own, loosened=loosened)

    objective = sparse.csr_array((offset * ~np.isin(found.of_term, playing))[None])
    rows = sparse.vstack([objective, limits], format="csr")
    plan_unit = np.where(program.outer.integer, 1.0, program.outer.unit)[is_plan]
    robust = RobustRows(expansion.coefficients(rows), rows.shape[0], uncertainty, plan_unit)
    return Parts(games, robust=robust, own=own, loosened=loosened)


def without_follower(program: Program, offset: Array) -> Program:
    """The problem with no inner rows or columns, and with this y-free term."""
    return restricted(_with_offset(program, offset), np.zeros(0, int), np.zeros(0, int))


def without(program: Program, unused: Array) -> Program:
    """The problem without these outer variables, which it does not use."""
    return fix(program, unused, np.zeros(len(unused))).program


def _with_offset(program: Program, offset: Array) -> Program:
    return replace(program, inner=replace(program.inner, offset=offset))


def _robust_terms(program: Program, is_plan: Array, uncertainty: Uncertainty) -> Monomials:
    """The expansion of the terms that a robust row may hold: those that are bilinear, in x whose sets are known."""
    expansion, unknown = monomials(program.terms, is_plan), np.zeros(len(is_plan), bool)
    unknown[~is_plan] = ~uncertainty.known
    return expansion._replace(expanded=expansion.expanded & (program.terms.degrees(unknown) == 0))


def _as_limits(determined: Determined, chosen: Array) -> Sparse:
    """The finite sides of the chosen static rows, as ``limits @ t <= 0``."""
    bodies, sides = as_upper_limits(determined.bodies[chosen], determined.lower[chosen], determined.upper[chosen])
    return bodies - constant_map(sides, bodies.shape[1])


def _remaining_problem(program: Program, determined: Determined, is_robust: Array) -> Program:
    """The problem with the substituted costs, and only the rows and columns that still matter.

    The defining equations can always be met. So a connected block of them stays only if one of its columns still has
    a cost, is in another row that stays, or is defined by them and has a bound that stays.
    """
    inner, height, size = program.inner, len(program.inner.row_lower), program.terms.size
    varying_costs = scaled(inner.cost, columns=1.0 * (np.arange(size) > 0))
    cost = sparse.csr_array(constant_map(determined.cost, size) + varying_costs)
    cost.eliminate_zeros()

    limited = np.isfinite(determined.lower) | np.isfinite(determined.upper)
    row_stays, bound_stays = np.split(limited & ~is_robust & ~determined.defining, [height])
    matters = (np.diff(cost.indptr) > 0) | (determined.defined & bound_stays)
    matters[inner.entry_column[row_stays[inner.entry_row]]] = True

    defining = determined.defining[:height]
    k, shape = defining[inner.entry_row], (height, len(inner.lower))
    _, block_of_row, block_of_column = diagonal_blocks(inner.entry_row[k], inner.entry_column[k], shape)
    blocks = block_of_column[matters]
    substituted = replace(program, inner=replace(inner, cost=cost, offset=inner.offset + determined.offset))
    rows = row_stays | (defining & np.isin(block_of_row, blocks))
    return restricted(substituted, rows, np.isin(block_of_column, blocks))


def _groups(playing: Array, of_x: Array) -> list[Array]:
    """The components of each game. Those without an x join the first."""
    has_x = np.isin(playing, of_x)
    game = np.where(has_x, (np.cumsum(has_x) - 1) % _MOST_GAMES, 0)
    return [playing[game == k] for k in range(game.max(initial=-1) + 1)]


def _game(program: Program, offset: Array, found: Components, group: Array, clock: Clock) -> Program:
    """The problem on a group of components, in the whole plan and their own x, with their share of ``offset``."""
    clock.check()
    is_plan = program.outer.first_stage
    assert is_plan is not None
    terms, rows, columns, outer_rows = (np.isin(labels, group) for labels in found)
    game = restricted(_with_offset(program, offset * terms), rows, columns)
    game = pruned(replace(game, outer=game.outer.only(outer_rows)))
    kept = is_plan | terms[1 : program.terms.n + 1]
    game = without(game, ~kept)
    return replace(game, outer=replace(game.outer, first_stage=is_plan[kept]))
