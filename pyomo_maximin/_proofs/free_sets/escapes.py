"""The ways in which x can make a known reply infeasible, as alternatives for a master.

"Some row is broken" is written so that every x that breaks one meets an alternative, and the present x meets none. For
one side of a row, ``a @ t <= limit``, there are two ways:

- By the row: ``a @ t >= threshold``, the next value above the limit on the row's grid, or the limit if it has none.
- By moves: some integer x moves by 1 from its present value, in the direction that raises the row. This serves where
  the threshold is too near the present value, as when the reply's continuous y fill the row to the brim.
"""

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.intervals import product
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.pruning import with_arguments
from pyomo_maximin._proofs.free_sets.alternatives import Alternative
from pyomo_maximin._proofs.free_sets.grids import grid_step, with_room

#: Of a row's largest entry: the least difference by which a MILP engine can tell a broken row from one that holds.
_RESOLUTION = 1e-4


class Escapes:
    """Writes the alternatives on the columns of a form, whose bounds hold at every allowed point."""

    def __init__(self, program: Program, form: Formulation) -> None:
        self._program, self._form = program, form
        #: The terms that change with a continuous x, which has no least move.
        self._continuous = program.terms.degrees(program.outer.free & ~program.outer.integer) > 0

    def of(
        self, bodies: Sparse, sides: Bounds, t: Array, *, by_moves: bool, frozen: Array | None = None
    ) -> list[Alternative]:
        """The alternatives for the rows ``sides[0] <= bodies @ t <= sides[1]``, which hold at these terms.

        ``by_moves`` prefers moves wherever they will do. Any change in the terms ``frozen`` escapes too.
        """
        form, found = self._form, []
        # The terms whose rise escapes, and those whose fall does.
        moving = np.zeros((2, len(t)), bool) if frozen is None else np.array([frozen, frozen])
        # A sampled x may lie outside the form's bounds. A term that those fix at another value still differs from t.
        constant = (form.lower == form.upper)[: len(t)] & (form.lower[: len(t)] * form.unit == t)
        for i in range(bodies.shape[0]):
            span = slice(bodies.indptr[i], bodies.indptr[i + 1])
            terms = bodies.indices[span]
            free = ~constant[terms]
            for sign, side in (-1.0, sides[0][i]), (1.0, sides[1][i]):
                values = sign * bodies.data[span]
                limit = sign * side - values[~free] @ t[terms[~free]]
                if not self._can_exceed(terms[free], values[free], limit):
                    continue
                row = self._exceeding(terms[free], values[free], limit)
                rise = row.threshold - row.values @ (t / form.unit)[row.columns]
                if self._continuous[row.columns].any() or (rise >= _RESOLUTION and not by_moves):
                    found.append(row)
                else:
                    moving[(row.values < 0).astype(int), row.columns] = True
        return found + self._moves(moving, t)

    def _can_exceed(self, terms: Array, values: Array, limit: float) -> bool:
        """Whether the form's bounds allow ``values @ t[terms] > limit``."""
        form = self._form
        values = values * form.unit[terms]
        most = product((values, values), (form.lower[terms], form.upper[terms]))[1].sum()
        return bool(len(terms) and limit < np.inf and most > with_room(np.array(limit)))

    def _exceeding(self, terms: Array, values: Array, limit: float) -> Alternative:
        """``values @ t[terms] > limit``, written by the row and divided by its largest entry."""
        step = grid_step(values) if self._form.integer[terms].all() else 0.0
        threshold = step * (np.floor(with_room(np.array(limit)) / step) + 1) if step else limit
        values = values * self._form.unit[terms]
        peak = np.abs(values).max()
        return Alternative(terms, values / peak, float(threshold / peak))

    def _moves(self, moving: Array, t: Array) -> list[Alternative]:
        """That an integer x rises by 1, or falls by 1, as marked. One inside a marked nonlinear term may do either."""
        terms = self._program.terms
        inside = with_arguments(terms, moving.any(axis=0) & (np.arange(terms.size) > terms.n))
        falls, x = np.nonzero((moving | inside)[:, 1 : terms.n + 1] & self._program.outer.free)
        return [
            Alternative(np.array([k]), np.array([sign]), sign * t[k] + 1)
            for k, sign in zip(1 + x, np.where(falls, -1.0, 1.0), strict=True)
        ]
