"""A problem on some of its terms. One that nothing uses may be undefined, or make a linear problem look nonlinear."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.substitution import relinked
from pyomo_maximin._program.terms import Level, Terms


def with_arguments(terms: Terms, chosen: Array) -> Array:
    """The chosen terms, and all those from which they are computed."""
    used = chosen.copy()
    for level in reversed(terms.levels):
        held = used[level.start : level.stop]
        used[level.first[held].indices] = used[level.second[held].indices] = True
    return used


def pruned(program: Program) -> Program:
    """The same problem in the same variables, on the terms that it uses."""
    terms, inner, leader = program.terms, program.inner, program.leader
    if program.linear:
        return program
    kept = (np.arange(terms.size) <= terms.n) | (inner.offset != 0)
    if leader is not None:
        kept |= leader.objective != 0
    if inner.curvature is not None:
        kept[inner.curvature.weight.indices] = True
    for matrix in program.outer.rows, inner.cost, inner.entries, inner.shift:
        kept[matrix.indices] = True
    kept = with_arguments(terms, kept)
    return program if kept.all() else on_terms(program, kept)


def on_terms(program: Program, kept: Array) -> Program:
    """The problem with 0 for every term but these, which hold the constant and their own arguments."""
    terms, outer, leader = program.terms, program.outer, program.leader
    levels, position, x = [], np.append(0, np.cumsum(kept)), kept[1 : terms.n + 1]
    for level in (level for level in terms.levels if kept[level.start : level.stop].any()):
        own, earlier = kept[level.start : level.stop], kept[: level.start]
        ends = position[level.start : level.stop + 1].tolist()
        parts = ((name, slice(ends[p.start] - ends[0], ends[p.stop] - ends[0])) for name, p in level.operations)
        sides = level.first[own][:, earlier], level.second[own][:, earlier]
        levels.append(Level(ends[0], ends[-1], *sides, level.exponents[own], tuple(parts)))
    link = sparse.eye_array(terms.size, format="csr")[:, kept]
    outer = replace(
        outer,
        names=tuple(outer.names[k] for k in np.flatnonzero(x)),
        lower=outer.lower[x],
        upper=outer.upper[x],
        integer=outer.integer[x],
        start=outer.start[x],
        unit=outer.unit[x],
        rows=outer.rows @ link,
        first_stage=None if outer.first_stage is None else outer.first_stage[x],
    )
    if leader is not None:
        copies, prices = (np.column_stack([position[1 + p[:, 0]] - 1, p[:, 1]]) for p in (leader.copies, leader.prices))
        leader = replace(leader, objective=leader.objective[kept], copies=copies, prices=prices)
    return replace(
        program,
        terms=Terms(int(x.sum()), tuple(levels)),
        outer=outer,
        inner=relinked(program.inner, link),
        leader=leader,
    )
