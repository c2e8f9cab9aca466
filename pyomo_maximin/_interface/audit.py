"""Check an answer against the user's own expressions, by a route that shares nothing with the reader."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr import DivisionExpression, NegationExpression, ProductExpression, SumExpression

from pyomo_maximin._interface.answer import Answer
from pyomo_maximin._modelling import pyomo_private
from pyomo_maximin._program.tolerances import CANCELLED
from pyomo_maximin._reading.model import Reading

#: Relative to the sizes of the terms. The check is for a misreading, so it is far looser than the solve.
_TOLERANCE = 1e-5
#: The share of its terms by which a function's argument is moved, to see how much the function feels them.
_NUDGE = 1e-7
#: A sample of the rows holds about this many nonzeros. A model with fewer is checked in full.
_SAMPLED_NONZEROS = 5000
#: A slack beyond this belongs to a side that stands for "no limit".
_NO_LIMIT = 1e18


def audit(reading: Reading, answer: Answer) -> str | None:
    """Describe the first disagreement between the answer and the model as written. None if there is none."""
    evaluate = _Evaluator(answer.values)
    found, size = evaluate(reading.objective.expr)
    if abs(found - answer.value) > _TOLERANCE * max(size, answer.size) + _noise(reading):
        return f"{reading.objective.name} is {found:.9g} at the answer, where the solver computed {answer.value:.9g}"
    program = reading.program
    nonzeros = len(program.inner.entry_row) + program.inner.shift.nnz + program.outer.rows.nnz
    step, unusual = 1 + nonzeros // _SAMPLED_NONZEROS, set(map(id, reading.unusual))
    for span in _sample(reading.outer_rows, step, unusual):
        if fault := _row_fault(reading.outer_rows[span.start], evaluate, unit=1.0):
            return fault
    for span in _sample(reading.rows, step, unusual):
        computed = None if answer.slacks is None else answer.slacks[span].min()
        if fault := _row_fault(reading.rows[span.start], evaluate, 1 / program.row_scale[span].min(), computed):
            return fault
    return None


def _row_fault(constraint: Any, evaluate: "_Evaluator", unit: float, computed: float | None = None) -> str | None:
    """Describe a violation of the constraint, or a slack other than the one that the solver has ``computed``."""
    slack, size = _slack(constraint, evaluate)
    allowed = _TOLERANCE * (size + unit)
    if slack < -allowed:
        return f"{constraint.name} is violated by {-slack:.3g} at the answer"
    if computed is not None and slack < _NO_LIMIT and abs(slack - computed) > allowed:
        return f"{constraint.name} has a slack of {slack:.9g}, where the solver computed {computed:.9g}"
    return None


def _noise(reading: Reading) -> float:
    """An absolute error to allow: what is left of convex terms at their minimum of 0, where y is inexact."""
    terms = reading.program.inner.curvature
    return 0.0 if terms is None else CANCELLED * float(abs(terms.unit_costs).sum())


def _sample(rows: Sequence[Any], step: int, unusual: set[int]) -> Iterator[slice]:
    """The constraints to check: every step-th, the first of each component, and the unusual ones.

    Each is given as its span in ``rows``, where a constraint that became several rows is repeated.
    """
    family = None
    for first, row in enumerate(rows):
        if first and row is rows[first - 1]:
            continue
        if first % step == 0 or id(row) in unusual or row.parent_component() is not family:
            family, stop = row.parent_component(), first + 1
            while stop < len(rows) and rows[stop] is row:
                stop += 1
            yield slice(first, stop)


def _slack(constraint: Any, evaluate: "_Evaluator") -> tuple[float, float]:
    """The room on a constraint's tighter side, and the size of the terms there. NaN if it has no value."""
    relation = constraint.expr
    sides = [evaluate(side) for side in relation.args if side is not None]
    rooms = [(large - small, max(first, second)) for (small, first), (large, second) in pairwise(sides)]
    room, size = min(rooms, default=(math.inf, 0.0))
    return -abs(room) if constraint.equality else room, size


class _Evaluator:
    """Gives an expression's value and the size of its terms. Each shared part is evaluated once, without recursion."""

    def __init__(self, values: list[tuple[Any, float]]) -> None:
        self._known: dict[int, tuple[Any, float]] = {id(variable): (v, abs(v)) for variable, v in values}
        self._zeros = {id(variable) for variable, v in values if not v}
        self._kept: list[Any] = []

    def __call__(self, expression: Any) -> tuple[float, float]:
        known, stack = self._known, [(expression, None)]
        self._kept.append(expression)
        while stack:
            node, children = stack.pop()
            if children is not None:
                known[id(node)] = _apply(node, [known[id(child)] for child in children])
            elif id(node) not in known:
                self._visit(node, stack)
        return known[id(expression)]

    def _visit(self, node: Any, stack: list[Any]) -> None:
        """Evaluate a leaf, or put an operation on the stack under its arguments."""
        if not (hasattr(node, "is_expression_type") and node.is_expression_type()):
            number = value(node, exception=False)
            self._known[id(node)] = (number, abs(number)) if np.isreal(number) and number is not None else (math.nan, 0)
            self._kept.append(node)
            return
        children, zeros = node.args, self._zeros
        if isinstance(node, SumExpression):  # most y of a large LP are 0, so most of its terms can be skipped
            children = [c for c in children if not (isinstance(c, ProductExpression) and id(c.args[1]) in zeros)]
        stack.append((node, children))
        stack.extend((child, None) for child in children if id(child) not in self._known)


def _apply(node: Any, arguments: list[tuple[Any, float]]) -> tuple[Any, float]:
    """An operation's value and the size of its terms, given those of its arguments. NaN where it is undefined."""
    if isinstance(node, SumExpression):
        return sum(v for v, _ in arguments), sum(size for _, size in arguments)
    if isinstance(node, ProductExpression):
        (left, first), (right, second) = arguments
        return left * right, first * second
    try:
        result = pyomo_private.apply_operation(node, [v for v, _ in arguments])
        if isinstance(result, complex):
            return math.nan, 0.0
        if isinstance(node, DivisionExpression):
            return result, arguments[0][1] / abs(arguments[1][0])
        if isinstance(node, NegationExpression) or node.is_named_expression_type():
            return result, arguments[0][1]
        return result, abs(result) + _sensitivity(node, arguments, result)
    except (ArithmeticError, TypeError, ValueError):  # in a branch that is not taken, or in a part times 0
        return math.nan, 0.0


def _sensitivity(node: Any, arguments: list[tuple[Any, float]], result: Any) -> float:
    """The size that a function takes from its arguments' terms, which may cancel inside it, as in (y - x)**2."""
    if not node.is_numeric_type():
        return 0.0
    moving = len(arguments) if node.getname() in ("max", "min") else 1  # an exponent or a branch stays as it is
    moved = [v + _NUDGE * size if k < moving else v for k, (v, size) in enumerate(arguments)]
    try:
        change = abs(pyomo_private.apply_operation(node, moved) - result) / _NUDGE
    except (ArithmeticError, TypeError, ValueError):
        return 0.0
    return change if math.isfinite(change) else 0.0
