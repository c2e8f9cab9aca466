"""Change the outer variables: x = origin + matrix @ z. Fixing some of them is a special case."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Bounds, Matrix, Sparse, constant_map, scaled, without_noise
from pyomo_maximin._program.program import Inner, Outer, Program
from pyomo_maximin._program.terms import Level, Terms


@dataclass(frozen=True)
class Substitution:
    """A problem in new variables z, and the way back to x."""

    program: Program
    origin: Array
    matrix: Sparse

    def back(self, z: Array) -> Array:
        """The x that z stands for."""
        return self.origin + self.matrix @ z

    def then(self, later: "Substitution") -> "Substitution":
        """This change followed by one of its own variables."""
        return Substitution(later.program, self.back(later.origin), self.matrix @ later.matrix)


def substitute(program: Program, origin: Array, matrix: Sparse, box: Bounds, integer: Array) -> Substitution:
    """The problem in z, which lies in a box. That box must keep x within its own bounds.

    Each z takes the name of the x that it moves most. Each copy and price of a leader must be one z, unchanged.
    """
    outer, matrix = program.outer, sparse.csr_array(matrix)
    terms, link = substitute_terms(program.terms, origin, matrix)
    rows, row_lower, row_upper = without_constants(outer.rows @ link, outer.row_lower, outer.row_upper)
    columns = abs(matrix).tocsc()
    source = columns.argmax(axis=0).ravel() if columns.nnz else np.zeros(terms.n, int)
    span = box[1] - box[0]
    changed = Outer(
        names=tuple(outer.names[k] for k in source),
        lower=box[0],
        upper=box[1],
        integer=integer,
        start=np.full(terms.n, np.nan),
        unit=np.where(np.isfinite(span) & (span > 0), span / 2, outer.unit[source]),
        rows=rows,
        row_lower=row_lower,
        row_upper=row_upper,
        row_names=outer.row_names,
    )
    if (leader := program.leader) is not None:
        first_z = np.append(matrix.indices, -1)[matrix.indptr[:-1]]
        leader = leader.relinked(link, new_x=first_z)
    inner = relinked(program.inner, link)
    return Substitution(replace(program, terms=terms, outer=changed, inner=inner, leader=leader), origin, matrix)


def fix(program: Program, held: Array, x: Array) -> Substitution:
    """The problem in the variables that are not ``held``. Those that are take their values in x."""
    outer, free = program.outer, np.flatnonzero(~held)
    selection = sparse.eye_array(len(x), format="csc")[:, free]
    box = outer.lower[free], outer.upper[free]
    change = substitute(program, np.where(held, x, 0.0), selection, box, outer.integer[free])
    kept = replace(change.program.outer, start=outer.start[free], unit=outer.unit[free])
    return replace(change, program=replace(change.program, outer=kept))


def in_binaries(program: Program, box: Bounds, chosen: Array) -> Substitution:
    """The problem with each ``chosen`` integer, which the box must bound, written as its binary digits.

    That is ``x = lower + sum of 2**d z[d]``, with a row to keep x below its upper bound where the digits could pass it.
    """
    lower, upper = box
    counts = np.ones(len(lower), int)
    counts[chosen] = [int(span).bit_length() for span in upper[chosen] - lower[chosen]]
    owner = np.repeat(np.arange(len(counts)), counts)
    digit = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    matrix = sparse.csr_array((2.0**digit, (owner, np.arange(len(owner)))), shape=(len(counts), len(owner)))
    bounds = np.where(chosen, 0.0, lower)[owner], np.where(chosen, 1.0, upper)[owner]
    change = substitute(program, np.where(chosen, lower, 0.0), matrix, bounds, program.outer.integer[owner])
    capped = np.flatnonzero(chosen & (upper - lower < 2.0**counts - 1))
    limited = with_rows(change.program, matrix[capped], np.full(len(capped), -np.inf), (upper - lower)[capped])
    return replace(change, program=limited)


def with_rows(program: Program, matrix: Matrix, lower: Array, upper: Array) -> Program:
    """The problem with ``lower <= matrix @ x <= upper`` added to X."""
    outer, entries = program.outer, sparse.coo_array(matrix)
    rows = sparse.csr_array((entries.data, (entries.row, entries.col + 1)), shape=(len(lower), program.terms.size))
    more = replace(
        outer,
        rows=sparse.vstack([outer.rows, rows], format="csr"),
        row_lower=np.append(outer.row_lower, lower),
        row_upper=np.append(outer.row_upper, upper),
        row_names=outer.row_names + ("",) * len(lower),
    )
    return replace(program, outer=more)


def relinked(inner: Inner, link: Sparse) -> Inner:
    """The inner problem on other terms, where the old t is ``link`` times the new."""
    shift, row_lower, row_upper = without_constants(inner.shift @ link, inner.row_lower, inner.row_upper)
    terms = inner.curvature
    if terms is not None:
        weight = _tidy(terms.weight @ link)
        terms = replace(terms, weight=weight).only(np.diff(weight.indptr) > 0) if weight.nnz else None
    return replace(
        inner,
        curvature=terms,
        offset=inner.offset @ link,
        cost=_tidy(inner.cost @ link),
        entries=_tidy(inner.entries @ link),
        shift=shift,
        row_lower=row_lower,
        row_upper=row_upper,
    )


def substitute_terms(terms: Terms, origin: Array, matrix: Sparse, base: Terms | None = None) -> tuple[Terms, Sparse]:
    """The terms in z, and the map from them to the old ones. They are added after those of ``base``.

    A term whose arguments have become constant is folded, and so is a product with one constant factor.
    """
    new = base or Terms(matrix.shape[1], ())
    link = sparse.block_array([[np.ones((1, 1)), None], [sparse.csr_array(origin[:, None]), matrix]], format="csr")
    link.resize((terms.n + 1, new.size))
    at_origin = terms.at(origin).t
    for level in terms.levels:
        u, v = _tidy(level.first @ link), _tidy(level.second @ link)
        kept, rows = _folded(level, u, v, at_origin[level.start : level.stop])
        start = new.size
        if kept.any():
            new = Terms(new.n, (*new.levels, level.only(kept, u, v)))
        rows.resize((len(kept), new.size))
        link.resize((link.shape[0], new.size))
        places = np.flatnonzero(kept), np.arange(start, new.size)
        rows += sparse.csr_array((np.ones(new.size - start), places), shape=rows.shape)
        link = sparse.vstack([link, rows], format="csr")
    return new, _tidy(link)


def _folded(level: Level, u: Sparse, v: Sparse, at_origin: Array) -> tuple[Array, Sparse]:
    """Which of a level's terms stay nonlinear with the arguments u and v, and the map from the new t to the others."""
    u_moves, v_moves = (np.diff(argument[:, 1:].indptr) > 0 for argument in (u, v))
    u_constant, v_constant = (argument[:, [0]].toarray().ravel() for argument in (u, v))
    kept = np.where(level.does("product"), u_moves & v_moves, u_moves | v_moves)
    products = scaled(u, (u_moves & ~kept) * v_constant) + scaled(v, (v_moves & ~kept) * u_constant)
    return kept, products + constant_map(np.where(u_moves | v_moves, 0.0, at_origin), u.shape[1])


def _tidy(matrix: Sparse) -> Sparse:
    """The matrix in CSR form, with sorted entries and no stored zeros."""
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def without_constants(rows: Sparse, lower: Array, upper: Array) -> tuple[Sparse, Array, Array]:
    """Move each row's constant to its sides. A side that cancels to a rounding error becomes 0."""
    rows = _tidy(rows)
    constant = rows[:, [0]].toarray().ravel()
    rows.data[rows.indices == 0] = 0.0
    return _tidy(rows), without_noise(lower - constant, constant), without_noise(upper - constant, constant)


def on_longer_terms(program: Program, terms: Terms) -> Program:
    """The same problem on terms that begin with its own."""
    link, leader = sparse.eye_array(program.terms.size, terms.size, format="csr"), program.leader
    return replace(
        program,
        terms=terms,
        outer=replace(program.outer, rows=program.outer.rows @ link),
        inner=relinked(program.inner, link),
        leader=None if leader is None else replace(leader, objective=leader.objective @ link),
    )
