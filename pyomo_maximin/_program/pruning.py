"""Drop the terms that a problem does not use: they may be undefined, or make a linear problem look nonlinear."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.substitution import relinked
from pyomo_maximin._program.terms import Terms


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
    """The problem with 0 for every term outside a mask. That must hold the constant, and its terms' own arguments."""
    terms, outer, leader = program.terms, program.outer, program.leader
    levels = []
    for level in terms.levels:
        own, earlier = kept[level.start : level.stop], kept[: level.start]
        if own.any():
            levels.append(level.only(own, level.first[:, earlier], level.second[:, earlier]))
    x = kept[1 : terms.n + 1]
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
        leader = leader.relinked(link, new_x=np.cumsum(x) - 1)
    return replace(
        program,
        terms=Terms(int(x.sum()), tuple(levels)),
        outer=outer,
        inner=relinked(program.inner, link),
        leader=leader,
    )
