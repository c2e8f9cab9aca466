"""Refuse the continuous x that can leave a leader with an integer follower without an optimum."""

import numpy as np
from scipy import sparse

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.recourse import continuous_rows, unprotected_sides
from pyomo_maximin._program.terms import rows_using
from pyomo_maximin._reading.integer_follower import first_integer, with_slack
from pyomo_maximin._reading.model import Reading


def refuse_unpriced_rows(reading: Reading) -> None:
    """Refuse a continuous x in a row of an integer follower, unless a slack can always meet that row.

    As such an x passes a threshold, a cheaper reply becomes feasible at once. The leader may then want to come as close
    to the threshold as it can without reaching it.
    """
    program, outer, inner = reading.program, reading.program.outer, reading.program.inner
    if not (opening := first_integer(reading)) or not (entered := continuous_rows(program)).any():
        return
    lower, upper = unprotected_sides(inner)
    for i in np.flatnonzero(entered & (np.isfinite(lower) | np.isfinite(upper))):
        used = sparse.vstack([inner.shift[[i]], inner.entries[inner.entry_row == i]], format="csr")
        loose, places = np.flatnonzero(outer.free & ~outer.integer), np.arange(program.terms.n)
        name = next(outer.names[k] for k in loose if rows_using(used, program.terms, places == k).any())
        raise ModelError(
            f"{opening}, and the continuous {name} enters {reading.rows[i].name}. The follower's reply can then "
            f"jump, and the leader may have no optimum. Make {name} an integer, in steps as fine as you need, or let "
            f"{reading.rows[i].name} be missed at a price, with a continuous slack that has no upper bound"
            f"{with_slack(reading.rows[i])}"
        )
