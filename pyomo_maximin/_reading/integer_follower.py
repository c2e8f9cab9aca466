"""What cannot be done for a follower with integer variables."""

import numpy as np
from scipy import sparse

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.recourse import continuous_rows, jumping_rows, pushed_to_bounds
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._reading.model import Reading


def first_integer(reading: Reading) -> str | None:
    """The opening of a sentence that names an integer y, or None if there is none."""
    if (integer := reading.program.inner.integer) is None:
        return None
    variable = reading.y[int(integer.argmax())]
    return f"{variable.name} is an inner variable with the domain {variable.domain}"


def require_multipliers(reading: Reading, purpose: str) -> None:
    """Refuse an integer follower, which has no multipliers."""
    if opening := first_integer(reading):
        raise ModelError(f"{opening}, so the inner problem has no multipliers. {purpose}")


def refuse_jumps(reading: Reading) -> None:
    """Refuse continuous x in an integer follower's rows, unless Phi is sure to have a maximum that can be proved."""
    if opening := first_integer(reading):
        program = pushed_to_bounds(reading.program)
        outer, inner = program.outer, program.inner
        jumping, continuous = jumping_rows(program), continuous_rows(program)
        if jumping.any():
            hard = int(np.argmax(jumping * (1 + continuous)))
            i = hard if continuous[hard] else int(continuous.argmax())
            used = sparse.vstack([inner.shift[[i]], inner.entries[inner.entry_row == i]], format="csr")
            loose = outer.free & ~outer.integer & (True if outer.first_stage is None else ~outer.first_stage)
            name = next(
                outer.names[k]
                for k in np.flatnonzero(loose)
                if rows_using(used, program.terms, np.arange(len(loose)) == k).any()
            )
            raise ModelError(
                f"{opening}, and the continuous {name} enters {reading.rows[i].name}. The inner value can then jump, "
                f"and "
                f"may have no maximum. Make {name} an integer, in steps as fine as you need, or let "
                f"{reading.rows[hard].name} be missed at a price, with a continuous slack that has no upper bound."
            )
