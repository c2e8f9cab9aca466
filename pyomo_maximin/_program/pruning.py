"""Drop the terms that nothing uses. One of them may be undefined, or make a linear problem look nonlinear."""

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
    for matrix in program.outer.rows, inner.cost, inner.entries, inner.shift:
        kept[matrix.indices] = True
    kept = with_arguments(terms, kept)
    if kept.all():
        return program
    levels, position = [], np.append(0, np.cumsum(kept)).tolist()
    for level in (level for level in terms.levels if kept[level.start : level.stop].any()):
        own, earlier, start = kept[level.start : level.stop], kept[: level.start], position[level.start]
        parts = (
            (name, slice(position[level.start + p.start] - start, position[level.start + p.stop] - start))
            for name, p in level.operations
        )
        sides = level.first[own][:, earlier], level.second[own][:, earlier]
        levels.append(Level(start, position[level.stop], *sides, level.exponents[own], tuple(parts)))
    link = sparse.eye_array(terms.size, format="csr")[:, kept]
    return replace(
        program,
        terms=Terms(terms.n, tuple(levels)),
        outer=replace(program.outer, rows=program.outer.rows @ link),
        inner=relinked(inner, link),
        leader=None if leader is None else replace(leader, objective=leader.objective[kept]),
    )
