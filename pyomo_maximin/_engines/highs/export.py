"""Read the problem that a HiGHS instance holds."""

from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array, Sparse


def as_form(engine: Any) -> Formulation:
    """The instance's MILP as a form that maximises the negated costs, so that another engine can solve it."""
    lp = engine.getLp()
    return Formulation.of_milp(
        gain=-np.array(lp.col_cost_),
        bounds=(np.array(lp.col_lower_), np.array(lp.col_upper_)),
        matrix=matrix_of(lp),
        sides=(np.array(lp.row_lower_), np.array(lp.row_upper_)),
        integer=integers_of(lp),
    )


def matrix_of(lp: highspy.HighsLp) -> Sparse:
    """The matrix, by columns or by rows, as HiGHS holds it."""
    held = lp.a_matrix_
    layout = sparse.csc_array if held.format_ == highspy.MatrixFormat.kColwise else sparse.csr_array
    entries = np.array(held.value_, float), np.array(held.index_, int), np.array(held.start_, int)
    return layout(entries, shape=(lp.num_row_, lp.num_col_))


def integers_of(lp: highspy.HighsLp) -> Array:
    """Which columns are integers. HiGHS gives no kinds at all for an LP."""
    return np.array([kind == highspy.HighsVarType.kInteger for kind in lp.integrality_] or [False] * lp.num_col_, bool)
