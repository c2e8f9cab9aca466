"""Exact linear forms of the products whose first factor is a bounded integer."""

from typing import Any, TypeAlias

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.tolerances import FEASIBLE, LARGEST

#: Columns, with their lower and upper bounds.
_Factor: TypeAlias = tuple[Array, Array, Array]


def linearise(form: Formulation, *, pairs: bool = True) -> None:
    """Replace those products by rows. One whose other factor has no usable bound needs ``pairs``, or else it stays."""
    bounded = np.maximum(-form.lower, form.upper) <= LARGEST
    _, first, second = form.products.T
    chosen = form.integer[first] & bounded[first] & (bounded[second] | pairs)
    (product, factor, other), form.products = form.products[chosen].T, form.products[~chosen]
    binary = (form.lower[factor] == 0) & (form.upper[factor] == 1)
    # With no row that a larger product could break, and a gain from it, only its upper envelope can bind.
    wants_more, wants_less = _one_sided(form, product[binary])
    _switch(form, product[binary], factor[binary], other[binary], (~wants_more, ~wants_less))
    _share_among_cliques(form, product[binary], factor[binary], other[binary])
    for k in np.unique(factor[~binary]).tolist():
        _expand(form, k, product[factor == k], other[factor == k])


def relax_products(form: Formulation) -> None:
    """Replace every product by its envelope, which is a relaxation unless a factor is at a bound."""
    (product, *factors), form.products = form.products.T, form.products[:0]
    first, second = ((k, form.lower[k], form.upper[k]) for k in factors)
    _envelope(form, product, first, second)


def _envelope(
    form: Formulation, product: Array, first: _Factor, second: _Factor, needed: tuple[Any, Any] = (True, True)
) -> None:
    """(u - a) (v - b) has a known sign at each corner (a, b). ``needed`` picks the rows below and above the product."""
    for i, j in (1, 1), (1, 2), (2, 2), (2, 1):
        sign, a, b = 1.0 if i == j else -1.0, first[i], second[j]
        known = np.isfinite(a) & np.isfinite(b) & needed[i != j]
        a, b, row = a[known], b[known], np.arange(known.sum())
        parts = (row, product[known], sign), (row, first[0][known], -sign * b), (row, second[0][known], -sign * a)
        form.add_rows("envelope", -sign * a * b, np.full(len(row), np.inf), *parts)


def _one_sided(form: Formulation, columns: Array) -> tuple[Array, Array]:
    """Which of these columns no row or objective wants smaller, and which none wants larger."""
    matrix, (low, high) = form.stacked()
    entries = matrix[:, columns].tocoo()
    capped, floored = np.isfinite(high)[entries.row], np.isfinite(low)[entries.row]
    held_down = np.bincount(entries.col, np.where(entries.data > 0, capped, floored), len(columns)) > 0
    held_up = np.bincount(entries.col, np.where(entries.data > 0, floored, capped), len(columns)) > 0
    gain = form.gain[columns]
    return ~held_down & (gain >= 0), ~held_up & (gain <= 0) & (held_down | (gain < 0))


def _share_among_cliques(form: Formulation, product: Array, binary: Array, other: Array) -> None:
    """Where X lets at most one of several binaries be 1, their products with one column share that column.

    A row  a @ z <= b  of X is such a clique if every a exceeds b / 2. For a column v in [low, high] that several of its
    z multiply, (1 - sum of z) (v - low) >= 0 and (1 - sum of z) (high - v) >= 0 are linear in the products.
    """
    _, rows, _, upper = form.rows[0]
    plain = (form.integer & (form.lower == 0) & (form.upper == 1))[rows.indices]
    owner = np.repeat(np.arange(len(upper)), np.diff(rows.indptr))
    spoilt = np.bincount(
        owner, ~(plain & (rows.data > 0) & (2 * rows.data > upper[owner] * (1 + FEASIBLE))), len(upper)
    )
    cliques = rows[spoilt == 0]
    cliques.resize((cliques.shape[0], len(form.lower)))
    members = cliques[:, binary].tocoo()
    # The products of one clique with one column form a group, and a group of several gets the two rows.
    keys, group, sizes = np.unique(
        members.row * np.int64(len(form.lower)) + other[members.col], return_inverse=True, return_counts=True
    )
    shared, column = members.col[sizes[group] > 1], keys[sizes > 1] % len(form.lower)
    row, free = (np.cumsum(sizes > 1) - 1)[group[sizes[group] > 1]], np.full(len(column), np.inf)
    for sign, side in (1.0, form.lower), (-1.0, form.upper):
        bound = np.where(np.abs(side[column]) <= LARGEST, sign * side[column], -np.inf)
        parts = (
            (np.arange(len(column)), column, sign),
            (row, product[shared], -sign),
            (row, binary[shared], np.nan_to_num(bound, neginf=0.0)[row]),
        )
        form.add_rows("clique", bound, free, *parts)


def _expand(form: Formulation, k: int, product: Array, other: Array) -> None:
    """With x = lower + sum of 2**b bit[b], x v = lower v + sum of 2**b bit[b] v."""
    lower, count = form.lower[k : k + 1], len(product)
    weights = 2.0 ** np.arange(int(form.upper[k] - lower[0]).bit_length())
    bits = form.add_columns("bit", 0 * weights, 0 * weights + 1, integer=True)
    form.add_rows("expansion", lower, lower, (0 * bits, bits, -weights), (np.zeros(1, int), np.array([k]), 1.0))
    row, bit = np.repeat(np.arange(count), len(bits)), np.tile(np.arange(len(bits)), count)
    parts = form.add_columns("product", np.full(len(row), -np.inf), np.full(len(row), np.inf))
    each, zero = np.arange(count), np.zeros(count)
    form.add_rows("expansion", zero, zero, (each, product, -1.0), (each, other, lower[0]), (row, parts, weights[bit]))
    _switch(form, parts, bits[bit], other[row])


def _switch(
    form: Formulation, product: Array, binary: Array, other: Array, needed: tuple[Any, Any] = (True, True)
) -> None:
    """product = binary * other, by the inequalities of McCormick (1976), which are exact at 0 and 1."""
    low, high = form.lower[other], form.upper[other]
    low, high = np.where(low < -LARGEST, -np.inf, low), np.where(high > LARGEST, np.inf, high)
    form.lower[product], form.upper[product] = np.minimum(low, 0), np.maximum(high, 0)
    _envelope(form, product, (binary, 0 * product, 0 * product + 1), (other, low, high), needed)

    loose = ~np.isfinite(high - low)
    p, z, v = product[loose], binary[loose], other[loose]
    row, zero = np.arange(len(p)), np.zeros(len(p))
    rest = form.add_columns("remainder", form.lower[p], form.upper[p])
    form.add_rows("split", zero, zero, (row, p, 1.0), (row, rest, 1.0), (row, v, -1.0))
    switches, which = np.unique(z, return_inverse=True)
    row, one = np.arange(len(switches)), np.ones(len(switches))
    off = form.add_columns("bit", 0 * one, one, integer=True)
    form.add_rows("split", one, one, (row, switches, 1.0), (row, off, 1.0))
    form.pairs = np.vstack([form.pairs, np.column_stack([p, off[which]]), np.column_stack([rest, z])])
