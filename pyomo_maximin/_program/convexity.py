"""Prove that sums of terms are convex or concave, by the composition rules of disciplined convex programming.

f(u) is convex if f is convex over the range of u, and u is affine, or is convex where f rises, or concave where f
falls. Concavity is the mirror image. A product is neither.
"""

from typing import NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds, Sparse, entry_rows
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
                f = _shape(operation, level.exponents[part], (low[span][part], high[span][part]))
                u_convex, u_concave = convex[part], concave[part]
                affine = u_convex & u_concave
                self.convex[span][part] = f.convex & (affine | f.rises & u_convex | f.falls & u_concave)
                self.concave[span][part] = f.concave & (affine | f.rises & u_concave | f.falls & u_convex)

    def of(self, matrix: Sparse) -> tuple[Array, Array]:
        """Which rows of ``matrix @ t`` are convex, and which concave. The matrix is CSR."""
        row, positive = entry_rows(matrix), matrix.data > 0
        convex, concave = self.convex[matrix.indices], self.concave[matrix.indices]

        def all_in_row(holds: Array) -> Array:
            return np.bincount(row, ~holds, matrix.shape[0]) == 0

        return all_in_row(np.where(positive, convex, concave)), all_in_row(np.where(positive, concave, convex))

    def offset_is(self, shape: str, offset: Array) -> bool:
        """Whether ``offset @ t`` is "convex" or "concave", as asked."""
        same, opposite = (self.convex, self.concave) if shape == "convex" else (self.concave, self.convex)
        return bool(same[offset > 0].all() and opposite[offset < 0].all())


class _Shape(NamedTuple):
    """What is known of an operation over its argument's range."""

    convex: Array | bool = False
    concave: Array | bool = False
    rises: Array | bool = False
    falls: Array | bool = False


def _shape(operation: str, exponent: Array, u: Bounds) -> _Shape:
    positive, negative = u[0] >= 0, u[1] <= 0
    if operation == "power":
        even = (exponent > 0) & (exponent % 2 == 0)
        root = (exponent > 0) & (exponent < 1)
        return _Shape(
            convex=even | positive & ~root,
            concave=root,
            rises=(exponent > 0) & (positive | root),
            falls=even & negative | positive & (exponent < 0),
        )
    if operation == "exp":
        return _Shape(convex=True, rises=True)
    if operation in ("log", "log10", "acosh"):
        return _Shape(concave=True, rises=True)
    if operation == "cosh":
        return _Shape(convex=True, rises=positive, falls=negative)
    if operation in ("tanh", "atan", "asinh"):
        return _Shape(convex=negative, concave=positive, rises=True)
    if operation in ("sinh", "asin", "atanh"):
        return _Shape(convex=positive, concave=negative, rises=True)
    return _Shape()


def is_concave(program: Program) -> bool:
    """Whether Phi is known to be concave on a convex X, so that a local maximum is a global one.

    If x does not enter the inner rows, Phi is the minimum over a fixed set of y. It is concave if the objective is
    concave in x at every y.
    """
    inner, outer = program.inner, program.outer
    if inner.rows_vary or outer.integer.any():
        return False
    known = Convexity(program)
    convex, concave = known.of(inner.cost)
    costs = (convex & concave) | (concave & (inner.lower >= 0)) | (convex & (inner.upper <= 0))
    if (terms := inner.curvature) is not None:  # a function that may be negative needs an affine weight
        convex, concave = known.of(terms.weight)
        is_root = terms.steep & (terms.exponent > 0)
        never_negative = (terms.shape == Shape.EXP) | (terms.shape == Shape.POWER) & ~is_root
        costs = np.append(costs, concave & (convex | never_negative))
    convex, concave = known.of(outer.rows)
    rows = (convex | np.isinf(outer.row_upper)) & (concave | np.isinf(outer.row_lower))
    return bool(costs.all() and rows.all() and known.offset_is("concave", inner.offset))


def is_convex(program: Program) -> bool:
    """Whether, for any whole values of the others, the continuous x lie in a polyhedron on which Phi is convex.

    The value of a convex problem is convex in its right-hand sides. So that holds where no y is an integer, X's rows
    are linear, and the continuous x enter only the right-hand sides, linearly, and the y-free term, by convex
    functions that are defined all over their box. It is False if no continuous x is free.
    """
    inner, outer, n = program.inner, program.outer, program.terms.n
    moving = program.terms.degrees(outer.free & ~outer.integer) > 0
    if inner.integer is not None or not moving.any():
        return False
    on_y = [inner.cost, inner.entries, *([] if inner.curvature is None else [inner.curvature.weight])]
    if any(moving[matrix.indices].any() for matrix in on_y):
        return False
    nonlinear = moving & (np.arange(len(moving)) > n)
    if nonlinear[inner.shift.indices].any() or (outer.rows.indices > n).any():
        return False
    if nonlinear.any() and not _defined_all_over(program)[nonlinear].all():
        return False
    return Convexity(program).offset_is("convex", inner.offset * nonlinear)


def _defined_all_over(program: Program) -> Array:
    """Which powers, logarithms, exp and cosh are known to have a value at every argument over the box of x."""
    low = term_ranges(program.terms, program.outer.lower, program.outer.upper).first[0]
    defined = np.zeros(program.terms.size, bool)
    for level in program.terms.levels:
        span = slice(level.start, level.stop)
        for operation, part in level.operations:
            exponent = level.exponents[part]
            everywhere = (operation in ("exp", "cosh")) | ((exponent > 0) & (exponent % 1 == 0))
            defined[span][part] = everywhere | (operation in ("power", "log", "log10")) & (low[span][part] > 0)
    return defined
