"""Exact linear forms of the products whose first factor is a bounded integer."""

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array

#: An engine's integrality tolerance, times a coefficient beyond this, is no longer small.
LARGEST = 1e6


def linearise(form: Formulation, *, pairs: bool = True) -> None:
    """Replace those products by rows. One whose other factor has no usable bound needs ``pairs``, or else it stays."""
    bounded = np.maximum(-form.lower, form.upper) <= LARGEST
    _, first, second = form.products.T
    chosen = form.integer[first] & bounded[first] & (bounded[second] | pairs)
    (product, factor, other), form.products = form.products[chosen].T, form.products[~chosen]
    binary = (form.lower[factor] == 0) & (form.upper[factor] == 1)
    _switch(form, product[binary], factor[binary], other[binary])
    for k in np.unique(factor[~binary]).tolist():
        _expand(form, k, product[factor == k], other[factor == k])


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


def _switch(form: Formulation, product: Array, binary: Array, other: Array) -> None:
    """product = binary * other, by the inequalities of McCormick (1976), which are exact at 0 and 1."""
    low, high = form.lower[other], form.upper[other]
    low, high = np.where(low < -LARGEST, -np.inf, low), np.where(high > LARGEST, np.inf, high)
    form.lower[product], form.upper[product] = np.minimum(low, 0), np.maximum(high, 0)
    for sign, bound in (1.0, low), (-1.0, high):
        known = np.isfinite(bound)
        p, z, v, b = product[known], binary[known], other[known], sign * bound[known]
        row, free = np.arange(len(p)), np.full(len(p), np.inf)
        # z (v - low) >= 0 and (1 - z) (v - low) >= 0, and their mirror images.
        form.add_rows("envelope", 0 * b, free, (row, p, sign), (row, z, -b))
        form.add_rows("envelope", b, free, (row, v, sign), (row, p, -sign), (row, z, b))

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
