"""Read the MILP that a HiGHS instance holds, so that another engine can solve it."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation


def as_form(engine: Any) -> Formulation:
    """The form that maximises the negated costs."""
    lp = engine.getLp()
    held, shape = lp.a_matrix_, (lp.num_row_, lp.num_col_)
    layout = sparse.csc_array if held.format_ == highspy.MatrixFormat.kColwise else sparse.csr_array
    return Formulation.of_milp(
        gain=-np.array(lp.col_cost_),
        bounds=(np.array(lp.col_lower_), np.array(lp.col_upper_)),
        matrix=layout((np.array(held.value_), np.array(held.index_, int), np.array(held.start_, int)), shape),
        sides=(np.array(lp.row_lower_), np.array(lp.row_upper_)),
        integer=np.array([kind == highspy.HighsVarType.kInteger for kind in lp.integrality_]),
    )
