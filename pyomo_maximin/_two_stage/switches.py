"""Tighten the master's copies of y by what a binary of the plan implies. The relaxation gains, and no plan changes.

Rows such as ``low * on <= y <= high * on`` give y a range for each value of a switch. Take a side ``a @ y <= b`` of
another row, which neither the plan nor x enters. If ``a @ y`` cannot pass ``b - gain`` while the switch is off, then
``a @ y <= b - gain * (1 - on)`` says the same at 0 and at 1, and more in between. Likewise with on and off exchanged.
A ramp limit thus becomes ``y[t] - y[t-1] <= ramp * on[t]``. Each side takes the one switch with the greatest gain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_maximin._program.added_rows import with_inner_rows
from pyomo_maximin._program.arrays import Array, Sparse, as_upper_limits, constant_map
from pyomo_maximin._program.program import Inner, Program
from pyomo_maximin._program.tolerances import LARGEST

#: A side is rewritten only if it moves by this share of its terms.
_LEAST_GAIN = 1e-3


class _Switches(NamedTuple):
    #: Each y's switch as a term, or 0 if it has none.
    term: Array
    #: ``lower[value, j]`` and ``upper[value, j]`` bound y[j] while its switch has that value.
    lower: Array
    upper: Array


class _Gains(NamedTuple):
    """The sides to rewrite, each with its switch as a term, its gain, and whether it gains while the switch is off."""

    side: Array
    term: Array
    gain: Array
    when_off: Array


def with_switched_sides(program: Program) -> Inner:
    """The inner problem in which each such side has given way to a new, tighter row."""
    inner, size = program.inner, program.terms.size
    matrix = sparse.csr_array(inner.matrix(np.eye(1, size)[0]))
    matrix.eliminate_zeros()
    plain = ~inner.entered & (inner.row_lower < inner.row_upper)
    low, high = np.where(plain, inner.row_lower, -np.inf), np.where(plain, inner.row_upper, np.inf)
    bodies, limits = as_upper_limits(matrix, low, high)
    side, term, gain, when_off = _best_gains(bodies, limits, _switches(program, matrix))
    if not len(side):
        return inner

    rewritten = np.zeros(2 * len(low), bool)
    rewritten[np.flatnonzero(np.isfinite(np.append(high, low)))[side]] = True
    upper_goes, lower_goes = np.split(rewritten, 2)
    kept = replace(
        inner,
        row_lower=np.where(lower_goes, -np.inf, inner.row_lower),
        row_upper=np.where(upper_goes, np.inf, inner.row_upper),
    )
    # a @ y - gain * on <= b - gain, or a @ y + gain * on <= b
    shift = sparse.csr_array((np.where(when_off, -gain, gain), (np.arange(len(side)), term)), shape=(len(side), size))
    a = bodies[side].tocoo()
    return with_inner_rows(
        kept,
        row=a.row,
        column=a.col,
        entries=constant_map(a.data, size),
        shift=shift,
        lower=np.full(len(side), -np.inf),
        upper=limits[side] - gain * when_off,
    )


def _best_gains(bodies: Sparse, limits: Array, switches: _Switches) -> _Gains:
    """For each side ``a @ y <= b`` that can bind, the switch that gains most, if that is enough.

    With ``reach`` the greatest a @ y over the ranges, and ``fall`` what that loses while the switch is held at a value,
    the gain is ``b - (reach - fall)``.
    """
    entries = bodies.tocoo()
    row, column, a = entries.row, entries.col, entries.data
    most_at_value = a * np.where(a > 0, switches.upper[:, column], switches.lower[:, column])
    most = most_at_value.max(axis=0)
    reach, size = np.bincount(row, most, len(limits)), np.bincount(row, np.abs(most), len(limits))

    # One candidate for each pair of a side and a switch of one of its y.
    k = np.flatnonzero((switches.term[column] > 0) & (size <= LARGEST)[row])
    (side, term), pair = np.unique(np.stack([row[k], switches.term[column[k]]]), axis=1, return_inverse=True)
    falls = np.stack([np.bincount(pair.ravel(), most[k] - each[k], len(side)) for each in most_at_value])
    gains = limits[side] - reach[side] + falls.max(axis=0)

    useful = np.flatnonzero((gains > _LEAST_GAIN * size[side]) & (reach > limits)[side])
    useful = useful[np.argsort(-gains[useful], kind="stable")]
    best = useful[np.unique(side[useful], return_index=True)[1]]
    return _Gains(side[best], term[best], gains[best], when_off=falls.argmax(axis=0)[best] == 0)


def _switches(program: Program, matrix: Sparse) -> _Switches:
    """Read the rows ``low <= weight * y + slope * on <= high``. A y with several switches keeps one."""
    outer, inner, shift = program.outer, program.inner, program.inner.shift
    is_switch = np.zeros(program.terms.size, bool)
    is_switch[1 : len(outer.lower) + 1] = outer.first_stage & outer.integer & (outer.lower == 0) & (outer.upper == 1)
    single = (np.diff(matrix.indptr) == 1) & (np.diff(shift.indptr) == 1)
    single[inner.entry_row[inner.varying]] = False
    rows = np.flatnonzero(single)
    rows = rows[is_switch[shift.indices[shift.indptr[rows]]]]
    column, on = matrix.indices[matrix.indptr[rows]], shift.indices[shift.indptr[rows]]
    term = np.zeros(len(inner.lower), int)
    term[column] = on
    rows, column = rows[term[column] == on], column[term[column] == on]

    weight, slope = matrix.data[matrix.indptr[rows]], shift.data[shift.indptr[rows]]
    lower, upper = np.tile(inner.lower, (2, 1)), np.tile(inner.upper, (2, 1))
    for value in 0, 1:
        ends = np.sort([(side[rows] - value * slope) / weight for side in (inner.row_lower, inner.row_upper)], axis=0)
        np.maximum.at(lower[value], column, ends[0])
        np.minimum.at(upper[value], column, ends[1])
    return _Switches(term, lower, upper)
