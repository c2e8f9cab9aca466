"""Normalise the dual of the rows' least violation, so that branching on it ends.

Let only the rows that x enters be elastic. The dual is then a cone, cut off where one of their multipliers is 1 or -1.
If its value is positive, every optimum has such a multiplier, or else it could be scaled up. If it is not, the
multipliers may all be 0. Without those two cases spelt out, the relaxation sits at small multipliers, where it is
weakest, and branching on x alone does not end.
"""

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.program import Inner
from pyomo_maximin._single_level.conditions import side_owners


def normalise_ray(form: Formulation, inner: Inner) -> None:
    """Hold the multiplier of some row that x enters at a nonzero bound, or else them all at 0.

    For each multiplier p and each of its two bounds b, with s = 1 for the upper one and -1 for the lower, and o the
    opposite bound, a binary ``held`` says that p = b:

        s p >= s o + s (b - o) held,    s p <= s b some,    sum of held = some.
    """
    multipliers = form.columns["dual"][inner.entered[side_owners(inner.row_lower, inner.row_upper)]]
    bound = np.append(form.upper[multipliers], form.lower[multipliers])
    opposite = np.append(form.lower[multipliers], form.upper[multipliers])
    if not np.isfinite(bound).all():
        return
    count = len(bound)
    row, sign = np.arange(count), np.repeat([1.0, -1.0], len(multipliers))
    held = form.add_columns("held", np.zeros(count), 1.0 * (bound != 0), integer=True)
    some = form.add_columns("held", np.zeros(1), np.ones(1), integer=True)
    signed, free = (row, np.tile(multipliers, 2), sign), np.full(count, np.inf)
    form.add_rows("held", sign * opposite, free, signed, (row, held, sign * (opposite - bound)))
    form.add_rows("held", -free, np.zeros(count), signed, (row, np.repeat(some, count), -sign * bound))
    form.add_rows("held", np.zeros(1), np.zeros(1), (0 * held, held, 1.0), (0 * some, some, -1.0))
