"""The rows that tie an LP follower's cost to the value of its dual.

The follower's rows are ``lower <= A y + shift <= upper``. At an optimum, in each block that shares no row or column
with the others,

    sum over columns of cost * y  =  sum over sides of (side - shift) * dual  +  sum over bounds of bound * reduced.

By weak duality the left side is never the smaller. So with primal and dual feasibility, "<=" alone makes y optimal.
"""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._engines.formulation import Entries, Formulation
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.graphs import diagonal_blocks
from pyomo_maximin._program.program import Inner
from pyomo_maximin._single_level.conditions import Optimality


class Partition(NamedTuple):
    """The follower's blocks: how many there are, each row's block and each column's."""

    size: int
    of_row: Array
    of_column: Array

    @classmethod
    def finest(cls, inner: Inner) -> "Partition":
        """As many blocks as the matrix allows."""
        return cls(*diagonal_blocks(inner.entry_row, inner.entry_column, (len(inner.row_lower), len(inner.lower))))

    @classmethod
    def whole(cls, inner: Inner) -> "Partition":
        """A single block."""
        return cls(1, np.zeros(len(inner.row_lower), int), np.zeros(len(inner.lower), int))


def add_strong_duality(
    form: Formulation,
    conditions: Optimality,
    blocks: Partition,
    *,
    paid: Entries,
    shifted: Entries | None = None,
    equal: bool = False,
) -> None:
    """Add the "<=" for each block, or the equation if ``equal``.

    The caller writes the products on the form's columns, in the unit of the multipliers: cost * y as ``paid``, in a row
    for each inner column, and shift * dual as ``shifted``, in a row for each side.
    """
    _, sides, bounds = conditions
    of_side = blocks.of_row[sides.owner]
    parts: list[Entries] = [
        (of_side, sides.multiplier, sides.value),
        (blocks.of_column[bounds.owner], bounds.multiplier, bounds.value),
        (blocks.of_column[paid[0]], paid[1], -paid[2]),
    ]
    if shifted is not None:
        parts.append((of_side[shifted[0]], shifted[1], -shifted[2]))
    form.add_rows("duality", np.zeros(blocks.size), np.full(blocks.size, 0.0 if equal else np.inf), *parts)
