"""Apply the reductions until none is left, and scale what remains."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from pyomo_maximin._presolve import (
    big_m,
    idle_columns,
    implied_rows,
    loose_bounds,
    outer_rows,
    parallel_rows,
    single_rows,
    slacks,
)
from pyomo_maximin._presolve.reduction import Reduction, moved
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import equilibrate, typical_units, with_scale
from pyomo_maximin._run.clock import Clock

#: The most rounds of all the reductions.
_ROUNDS = 12

_Step: TypeAlias = Callable[[Program], Reduction | None]


@dataclass(frozen=True)
class Presolved:
    """A problem with the same outer variables and the same values, and the reductions that led to it."""

    original: Program
    program: Program
    reductions: tuple[Reduction, ...] = ()

    def undo(self, point: Point) -> Point:
        """A solved point as one of the original problem, with all its y and multipliers."""
        if self.program is self.original:
            return point
        for reduction in reversed(self.reductions):
            point = point if reduction.undo is None else reduction.undo(point)
        return moved(point, self.original, point.y, point.duals)

    @property
    def summary(self) -> str:
        """What was removed, in one line."""
        counts: Counter[str] = Counter()
        for reduction in self.reductions:
            counts[reduction.what] += reduction.changes
        listed = ", ".join(f"{what} ({count})" for what, count in counts.items() if count)
        return f"Presolve removed or cut: {listed}" if listed else "Presolve removed nothing"


def presolve(program: Program, clock: Clock, *, keep_x: bool = False, keep_multipliers: bool = False) -> Presolved:
    """Reduce the problem in the user's units, and then scale it.

    ``keep_x`` leaves X as it is written, for a method whose steps are to be followed. ``keep_multipliers`` merges no
    rows, so that a bound on the multipliers of the user's rows still holds.
    """
    outer, inner = program.outer, program.inner
    if (outer.lower > outer.upper).any() or (inner.lower > inner.upper).any():
        return Presolved(program, program)
    on_x: list[_Step] = [
        outer_rows.as_single_bounds,
        partial(outer_rows.without_loose_bounds, clock=clock),
        outer_rows.without_needless_rows,
        outer_rows.with_small_m,
    ]
    on_y: list[_Step] = [
        single_rows.reduce,
        slacks.reduce,
        *[parallel_rows.reduce] * (not keep_multipliers),
        implied_rows.reduce,
        idle_columns.reduce,
        partial(loose_bounds.reduce, clock=clock),
        big_m.reduce,
    ]
    stack = [_unscaled(program)]
    if not keep_x and len(outer.row_lower):
        stack += _repeat(on_x, stack[-1].program, clock)
    stack += _repeat(on_y, stack[-1].program, clock)
    if len(stack) == 1:
        return Presolved(program, program)
    reduced = _with_new_units(stack[-1].program, program)
    stack.append(_scaling(reduced, *equilibrate(reduced.terms, reduced.outer, reduced.inner)))
    return Presolved(program, stack[-1].program, tuple(stack))


def _repeat(steps: list[_Step], program: Program, clock: Clock) -> list[Reduction]:
    """The reductions that the steps find in turn, until none of them finds one."""
    found, misses = [], 0
    for step in steps * _ROUNDS:
        clock.check()
        if reduction := step(program):
            found.append(reduction)
            program, misses = reduction.program, 0
        elif (misses := misses + 1) == len(steps):
            break
    return found


def rescaled(program: Program) -> Presolved:
    """The problem scaled afresh, as it should be once a plan or an x is fixed. Its rows and columns stay the same."""
    plain = _unscaled(program).program
    step = _scaling(program, *equilibrate(plain.terms, plain.outer, plain.inner))
    return Presolved(program, step.program, (step,))


def _unscaled(program: Program) -> Reduction:
    """The step to the user's units."""
    return _scaling(program, np.ones(len(program.row_scale)), np.ones(len(program.column_scale)))


def _scaling(program: Program, rows: Array, columns: Array) -> Reduction:
    """The step to these factors on the user's rows, and these units for the user's y."""

    def undo(point: Point) -> Point:
        return moved(point, program, point.y * columns / program.column_scale, point.duals * rows / program.row_scale)

    return Reduction(with_scale(program, rows, columns), 0, "", undo)


def _with_new_units(program: Program, before: Program) -> Program:
    """Give each copy of a y the bounds of that y, and each variable with new bounds a unit that suits them."""
    outer, inner = program.outer, program.inner
    lower, upper = outer.lower.copy(), outer.upper.copy()
    if program.leader is not None:
        k, j = program.leader.copies.T
        lower[k], upper[k] = inner.lower[j], inner.upper[j]
    outer = replace(outer, lower=lower, upper=upper)
    changed = (lower != before.outer.lower) | (upper != before.outer.upper)
    units = typical_units(program.terms, replace(outer, start=np.clip(outer.start, lower, upper)), inner)
    return replace(program, outer=replace(outer, unit=np.where(changed, units, outer.unit)))
