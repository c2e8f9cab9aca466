"""Replace a form's products by linear rows: exactly where one factor is a bounded integer, or else as a relaxation.

For u in [u0, u1] and v in [v0, v1], the product  (u - a) (v - b)  has a known sign at each corner (a, b) of the box.
With p for u v, those four inequalities are linear: the *envelope* of McCormick (1976). They force p = u v wherever a
factor is at a bound, so they are exact for a binary u. Any other bounded integer is written in binary digits.
"""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array, Sparse, entry_rows
from pyomo_maximin._program.tolerances import FEASIBLE, LARGEST


class _Factor(NamedTuple):
    """One factor of each of several products."""

    column: Array
    lower: Array
    upper: Array


def linearise(form: Formulation, *, pairs: bool = True) -> None:
    """Replace by rows each product whose first factor is a bounded integer.

    If its other factor has no bound within `LARGEST`, that takes complementary pairs. Without ``pairs`` such a product
    stays. Rows of an envelope that cannot bind are left out, so the form is exact only for its present objective, and
    only a relaxation once a later row uses a product.
    """
    bounded = np.maximum(-form.lower, form.upper) <= LARGEST
    _, first, second = form.products.T
    chosen = form.integer[first] & bounded[first] & (bounded[second] | pairs)
    product, factor, other = form.products[chosen].T
    form.products = form.products[~chosen]
    binary = (form.lower[factor] == 0) & (form.upper[factor] == 1)
    rises, falls = _one_sided(form, product[binary])
    _switch(form, product[binary], factor[binary], other[binary], below=~rises, above=~falls)
    _share_among_cliques(form, product[binary], factor[binary], other[binary])
    for k in np.unique(factor[~binary]).tolist():
        _expand(form, k, product[factor == k], other[factor == k])


def relax_products(form: Formulation) -> None:
    """Replace every product by its envelope, which is a relaxation unless a factor is at a bound."""
    product, *factors = form.products.T
    form.products = form.products[:0]
    u, v = (_Factor(k, form.lower[k], form.upper[k]) for k in factors)
    _envelope(form, product, u, v)


def _envelope(
    form: Formulation, product: Array, u: _Factor, v: _Factor, below: Array | bool = True, above: Array | bool = True
) -> None:
    """Add  sign * (p - b u - a v + a b) >= 0  for each finite corner (a, b).

    The sign is 1 for the two rows that hold p from ``below``, and -1 for the two that hold it from ``above``.
    """
    corners = [
        (u.lower, v.lower, 1.0, below),
        (u.lower, v.upper, -1.0, above),
        (u.upper, v.upper, 1.0, below),
        (u.upper, v.lower, -1.0, above),
    ]
    for a, b, sign, needed in corners:
        known = np.isfinite(a) & np.isfinite(b) & needed
        a, b, row = a[known], b[known], np.arange(known.sum())
        parts = (row, product[known], sign), (row, u.column[known], -sign * b), (row, v.column[known], -sign * a)
        form.add_rows("envelope", -sign * a * b, np.full(len(row), np.inf), *parts)


def _one_sided(form: Formulation, columns: Array) -> tuple[Array, Array]:
    """Which of these columns can rise without harm to any row or the objective, and which of the others can fall so.

    One that can rise needs no rows below it, since some optimum has it at its upper envelope.
    """
    matrix, (low, high) = form.stacked()
    entries, gain = matrix[:, columns].tocoo(), form.gain[columns]
    capped, floored = np.isfinite(high)[entries.row], np.isfinite(low)[entries.row]
    held_down = np.bincount(entries.col, np.where(entries.data > 0, capped, floored), len(columns)) > 0
    held_up = np.bincount(entries.col, np.where(entries.data > 0, floored, capped), len(columns)) > 0
    rises = ~held_down & (gain >= 0)
    return rises, ~held_up & (gain <= 0) & ~rises


def _switch(
    form: Formulation,
    product: Array,
    binary: Array,
    other: Array,
    below: Array | bool = True,
    above: Array | bool = True,
) -> None:
    """Require  product = binary * other,  by the envelope, and by pairs too where ``other`` has no usable bound."""
    low = np.where(form.lower[other] < -LARGEST, -np.inf, form.lower[other])
    high = np.where(form.upper[other] > LARGEST, np.inf, form.upper[other])
    form.lower[product], form.upper[product] = np.minimum(low, 0), np.maximum(high, 0)
    switch = _Factor(binary, np.zeros(len(binary)), np.ones(len(binary)))
    _envelope(form, product, switch, _Factor(other, low, high), below, above)
    loose = ~np.isfinite(high - low)
    _switch_by_pairs(form, product[loose], binary[loose], other[loose])


def _switch_by_pairs(form: Formulation, product: Array, binary: Array, other: Array) -> None:
    """Write  other = product + remainder,  and pair the product with 1 - binary, and the remainder with the binary."""
    row, zero = np.arange(len(product)), np.zeros(len(product))
    remainder = form.add_columns("remainder", form.lower[product], form.upper[product])
    form.add_rows("split", zero, zero, (row, product, 1.0), (row, remainder, 1.0), (row, other, -1.0))
    switches, which = np.unique(binary, return_inverse=True)
    row, one = np.arange(len(switches)), np.ones(len(switches))
    off = form.add_columns("bit", np.zeros(len(switches)), one, integer=True)
    form.add_rows("split", one, one, (row, switches, 1.0), (row, off, 1.0))
    form.pairs = np.vstack([form.pairs, np.column_stack([product, off[which]]), np.column_stack([remainder, binary])])


def _expand(form: Formulation, k: int, product: Array, other: Array) -> None:
    """Require  product = x * other  for the integer x in column k.

    With  x = lower + sum of 2**b bit[b],  that is  product = lower * other + sum of 2**b bit[b] * other.
    """
    lower = form.lower[k : k + 1]
    weights = 2.0 ** np.arange(int(form.upper[k] - lower[0]).bit_length())
    bits = form.add_columns("bit", np.zeros(len(weights)), np.ones(len(weights)), integer=True)
    form.add_rows("expansion", lower, lower, (0 * bits, bits, -weights), (np.zeros(1, int), np.array([k]), 1.0))
    # One new column for each product and each bit.
    each, zero = np.arange(len(product)), np.zeros(len(product))
    row, bit = np.repeat(each, len(bits)), np.tile(np.arange(len(bits)), len(product))
    parts = form.add_columns("product", np.full(len(row), -np.inf), np.full(len(row), np.inf))
    form.add_rows("expansion", zero, zero, (each, product, -1.0), (each, other, lower[0]), (row, parts, weights[bit]))
    _switch(form, parts, bits[bit], other[row])


def _share_among_cliques(form: Formulation, product: Array, binary: Array, other: Array) -> None:
    """Tighten the products of one column v in [low, high] with binaries z of which X lets at most one be 1.

    (1 - sum of z) (v - low) >= 0  and  (1 - sum of z) (high - v) >= 0  are linear in the products p:

        v - sum of p + low * sum of z >= low,    -v + sum of p - high * sum of z >= -high.
    """
    members = _cliques(form)[:, binary].tocoo()
    # The products of one clique with one column form a group, and a group of several gets the two rows.
    width = np.int64(len(form.lower))
    keys, group, sizes = np.unique(members.row * width + other[members.col], return_inverse=True, return_counts=True)
    several = sizes > 1
    column, shared = keys[several] % width, members.col[several[group]]
    row = (np.cumsum(several) - 1)[group[several[group]]]
    for sign, side in (1.0, form.lower), (-1.0, form.upper):
        bound = np.where(np.abs(side[column]) <= LARGEST, sign * side[column], -np.inf)
        parts = (
            (np.arange(len(column)), column, sign),
            (row, product[shared], -sign),
            (row, binary[shared], np.nan_to_num(bound, neginf=0.0)[row]),
        )
        form.add_rows("clique", bound, np.full(len(column), np.inf), *parts)


def _cliques(form: Formulation) -> Sparse:
    """The rows  a @ z <= b  of X that hold only binaries, with every a above b / 2, as a matrix on all the columns."""
    rows, upper = form.rows[0].matrix, form.rows[0].upper
    binary = (form.integer & (form.lower == 0) & (form.upper == 1))[rows.indices]
    owner = entry_rows(rows)
    fits = binary & (rows.data > 0) & (2 * rows.data > upper[owner] * (1 + FEASIBLE))
    cliques = rows[np.bincount(owner, ~fits, len(upper)) == 0]
    cliques.resize((cliques.shape[0], len(form.lower)))
    return cliques
