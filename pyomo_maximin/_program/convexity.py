"""Prove that sums of terms are convex or concave, by the composition rules of disciplined convex programming."""

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.convex_terms import Shape
from pyomo_maximin._program.intervals import term_ranges
from pyomo_maximin._program.program import Program


class Convexity:
    """Which terms are known to be convex, and which concave, over the box of x. An affine one is both."""

    def __init__(self, program: Program) -> None:
        terms = program.terms
        self.convex, self.concave = np.ones((2, terms.size), bool)
        if program.linear:
            return
        low, high = term_ranges(terms, program.outer.lower, program.outer.upper).first
        for level in terms.levels:
            span = slice(level.start, level.stop)
            convex, concave = self.of(level.first)
            for operation, part in level.operations:
                up, down, rises, falls = _shape(operation, level.exponents[part], (low[span][part], high[span][part]))
                u_convex, u_concave = convex[part], concave[part]
                affine = u_convex & u_concave
                self.convex[span][part] = up & (affine | rises & u_convex | falls & u_concave)
                self.concave[span][part] = down & (affine | rises & u_concave | falls & u_convex)

    def of(self, matrix: Sparse) -> tuple[Array, Array]:
        """Which rows of ``matrix @ t`` are convex, and which concave. The matrix is CSR."""
        rows, positive = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.data > 0
        convex, concave = self.convex[matrix.indices], self.concave[matrix.indices]
        spoilt = ~np.where(positive, convex, concave), ~np.where(positive, concave, convex)
        return np.bincount(rows, spoilt[0], matrix.shape[0]) == 0, np.bincount(rows, spoilt[1], matrix.shape[0]) == 0

    def offset_is(self, shape: str, offset: Array) -> bool:
        """Whether ``offset @ t`` is "convex" or "concave", as asked."""
        same, opposite = (self.convex, self.concave) if shape == "convex" else (self.concave, self.convex)
        return bool(same[offset > 0].all() and opposite[offset < 0].all())


def is_concave(program: Program) -> bool:
    """Whether Phi is known to be concave on a convex X, so that a local maximum is a global one."""
    inner, outer = program.inner, program.outer
    if inner.rows_vary or outer.integer.any():
        return False
    known = Convexity(program)
    convex, concave = known.of(inner.cost)
    costs = (convex & concave) | (concave & (inner.lower >= 0)) | (convex & (inner.upper <= 0))
    if (terms := inner.curvature) is not None:  # a function that may be negative needs an affine weight
        convex, concave = known.of(terms.weight)
        positive = (terms.shape == Shape.EXP) | (terms.shape == Shape.POWER) & ~(terms.steep & (terms.exponent > 0))
        costs = np.append(costs, concave & (convex | positive))
    convex, concave = known.of(outer.rows)
    rows = (convex | np.isinf(outer.row_upper)) & (concave | np.isinf(outer.row_lower))
    return bool(costs.all() and rows.all() and known.offset_is("concave", inner.offset))


def _shape(operation: str, exponent: Array, u: Bounds) -> tuple[Array, Array, Array, Array]:
    """Whether an operation is convex, concave, increasing and decreasing over its argument's range."""
    positive, negative = u[0] >= 0, u[1] <= 0
    no, yes = np.zeros(len(exponent), bool), np.ones(len(exponent), bool)
    if operation == "power":
        even = (exponent > 0) & (exponent % 2 == 0)
        root = (exponent > 0) & (exponent < 1)
        return (
            even | positive & ~root,
            root,
            (exponent > 0) & (positive | root),
            even & negative | positive & (exponent < 0),
        )
    if operation == "exp":
        return yes, no, yes, no
    if operation in ("log", "log10", "acosh"):
        return no, yes, yes, no
    if operation == "cosh":
        return yes, no, positive, negative
    if operation in ("tanh", "atan", "asinh"):
        return negative, positive, yes, no
    if operation in ("sinh", "asin", "atanh"):
        return positive, negative, yes, no
    return no, no, no, no


def is_convex(program: Program) -> bool:
    """Whether, for any whole values of the others, the continuous x lie in a polyhedron on which Phi is convex.

    That holds where they enter only the right-hand sides and X's rows, linearly, and the y-free term, convexly.
    """
    inner, outer = program.inner, program.outer
    moving = program.terms.degrees(outer.free & ~outer.integer) > 0
    curved = moving & (np.arange(len(moving)) > program.terms.n)
    if (
        inner.integer is not None
        or not moving.any()
        or moving[inner.cost.indices].any()
        or moving[inner.entries.indices].any()
        or (inner.curvature is not None and moving[inner.curvature.weight.indices].any())
    ):
        return False
    if curved[inner.shift.indices].any() or (outer.rows.indices > program.terms.n).any():
        return False
    if curved.any():  # a function that is undefined somewhere would cut X
        low = term_ranges(program.terms, outer.lower, outer.upper).first[0]
        for level in program.terms.levels:
            for operation, part in level.operations:
                exponents, least = level.exponents[part], low[level.start : level.stop][part]
                total = (operation in ("exp", "cosh")) | ((exponents > 0) & (exponents % 1 == 0))
                total |= (operation in ("power", "log", "log10")) & (least > 0)
                if (curved[level.start : level.stop][part] & ~total).any():
                    return False
    return Convexity(program).offset_is("convex", inner.offset * curved)
