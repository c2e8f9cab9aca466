"""Tell whether SCIP may lose x that matter, because a term overflows there.

SCIP treats a point as infeasible, in silence, where an expression passes 1e20. A term that can grow so large over the
box of x does no harm if

1. the rows keep x away from where it does, or
2. it is no argument of another term, and the objective or a row resists its growth. The lost points are then
   infeasible, or have an objective or a variable that is itself beyond SCIP's reach.

So ``y >= exp(x)`` is safe, and ``y >= 2 - exp(x)`` is not. A polynomial in unbounded x is taken to be safe.
"""

import numpy as np

from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.tolerances import HUGE, NEGLIGIBLE
from pyomo_maximin._run.clock import Clock

#: The operations that overflow at a moderate argument.
_EXPONENTIALS = "exp", "sinh", "cosh", "variable_power"
#: The steps of bisection for one bound. They find it to about 0.1%.
_HALVINGS = 16


def overflow_doubt(form: Formulation, clock: Clock) -> str | None:
    """Why SCIP's bounds on this form prove nothing, as a clause. None if each term is safe."""
    if not form.terms.levels:
        return None
    box = form.x(form.lower), form.x(form.upper)
    if unsafe := _unsafe_terms(form, box):
        unsafe = _unsafe_terms(form, _shaved(form, box, list(unsafe), clock))
    if not unsafe:
        return None
    return f"{next(iter(unsafe.values()))} can pass {HUGE:g}, which SCIP takes for infinity"


def _unsafe_terms(form: Formulation, box: Bounds) -> dict[int, str]:
    """The terms that overflow within this box of x and miss condition 2, each with a description."""
    terms = form.terms
    least, most = term_ranges(terms, *box).values
    size = np.maximum(-least, most)
    if not (size[terms.n + 1 :] > HUGE).any():
        return {}
    nested = np.zeros(terms.size, bool)
    for level in terms.levels:
        nested[level.first.indices] = nested[level.second.indices] = True
    fall_resisted, rise_resisted = _resisted(form)[:, : terms.size] & ~nested
    unresisted = (least < -HUGE) & ~fall_resisted | (most > HUGE) & ~rise_resisted
    return {
        k: f"a {'nested' if nested[k] else 'term with'} {operation.replace('_', ' ')}"
        for level in terms.levels
        for operation, part in level.operations
        for k in range(level.start, level.stop)[part]
        if unresisted[k] and (operation in _EXPONENTIALS or np.isfinite(size[k]))
    }


def _resisted(form: Formulation) -> Array:
    """For each column, whether the objective or a row resists its fall (first row) and its rise (second row).

    A side of a row resists the moves towards it, unless a slack can take them up. A slack is a column with no gain and
    no other entry, whose bound is infinite in the direction that is needed.
    """
    matrix, (low, high) = form.stacked()
    entries = matrix.tocoo()
    row, column, positive = entries.row, entries.col, entries.data > 0
    is_slack = (np.diff(matrix.indptr) == 1) & (form.gain == 0)
    is_slack[: form.terms.size] = is_slack[form.products.ravel()] = False
    falls, rises = (is_slack & np.isinf(bound) for bound in (form.lower, form.upper))
    has_floor, has_ceiling = np.isfinite(low), np.isfinite(high)
    has_floor[row[np.where(positive, rises[column], falls[column])]] = False
    has_ceiling[row[np.where(positive, falls[column], rises[column])]] = False

    resisted = np.tile(form.gain != 0, (2, 1))
    resisted[0, column[np.where(positive, has_floor[row], has_ceiling[row])]] = True
    resisted[1, column[np.where(positive, has_ceiling[row], has_floor[row])]] = True
    return resisted


def _shaved(form: Formulation, box: Bounds, terms: list[int], clock: Clock) -> Bounds:
    """The box, narrowed in the x of these terms by cutting off the ends at which interval arithmetic breaks a row."""
    matrix, sides = form.stacked()
    rows, ends = matrix.tocsr(), np.array(box)
    for j in range(form.terms.n):
        clock.check()
        if not form.terms.degrees(np.arange(form.terms.n) == j)[terms].any():
            continue
        for side in 0, 1:
            # Bisect asinh(x), which suits every size. All x beyond `outer` are ruled out, and not all beyond `inner`.
            outer, inner = np.arcsinh(np.clip(ends[[side, 1 - side], j], -HUGE, HUGE))
            for _ in range(_HALVINGS):
                middle, beyond = (outer + inner) / 2, ends.copy()
                beyond[1 - side, j] = np.sinh(middle)
                if _breaks_a_row(form, rows, sides, beyond):
                    outer, ends[side, j] = middle, np.sinh(middle)
                else:
                    inner = middle
    return ends[0], ends[1]


def _breaks_a_row(form: Formulation, rows: Sparse, sides: Bounds, box: Array) -> bool:
    """Whether some row fails at every x in this box, whatever the other columns are within their bounds."""
    lower, upper = form.lower.copy(), form.upper.copy()
    lower[: len(form.unit)], upper[: len(form.unit)] = term_ranges(form.terms, *box).values / form.unit
    least, most = image(rows, (lower, upper))
    return bool(((least > sides[1] + NEGLIGIBLE) | (most < sides[0] - NEGLIGIBLE)).any())
