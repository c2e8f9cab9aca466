"""Constraints as rows with constant sides."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from pyomo.core.expr import RangedExpression

from pyomo_maximin._errors import ModelError
from pyomo_maximin._reading.atoms import without_atoms
from pyomo_maximin._reading.constants import constant_value
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.term_table import Form, add_form, is_constant
from pyomo_maximin._reading.variables import INFINITE

#: The most rows that a sum of maxima in one inner row may become. Each abs in it doubles their number.
_MOST_PIECES = 64


class Row(NamedTuple):
    """``lower <= form <= upper``."""

    form: Form
    lower: float
    upper: float

    @property
    def limited_side(self) -> int:
        """1 if the form is limited only from above, -1 if only from below, and otherwise 0."""
        return (self.upper < INFINITE) - (self.lower > -INFINITE)


def read_constraint(reader: ExpressionReader, constraint: Any) -> Iterator[Row]:
    """A constraint as one row, or as two if it is a range whose sides hold variables or cross."""

    def side(bound: Any, missing: float) -> float:
        return missing if bound is None else constant_value(constraint, bound)

    relation = constraint.expr
    is_range = relation.__class__ is RangedExpression
    lower, body, upper = relation.args if is_range else constraint.to_bounded_expression()
    if is_range and (_moves(lower) or _moves(upper)):
        if _moves(lower):
            yield Row(reader.read(constraint, body, lower), 0.0, math.inf)
        elif lower is not None:
            yield Row(reader.read(constraint, body), side(lower, -math.inf), math.inf)
        if _moves(upper):
            yield Row(reader.read(constraint, body, upper), -math.inf, 0.0)
        elif upper is not None:
            yield Row(reader.read(constraint, body), -math.inf, side(upper, math.inf))
        return
    low, high = side(lower, -math.inf), side(upper, math.inf)
    form = reader.read(constraint, body)
    if low > high:
        yield Row(dict(form), low, math.inf)
        low = -math.inf
    yield Row(form, low, high)


def linear_rows(reader: ExpressionReader, constraint: Any, row: Row) -> list[Row]:
    """An inner row as rows without atoms, with the same solutions.

    For a constant w > 0, ``rest + w max(u, v) <= b`` holds exactly if ``rest + w u <= b`` and ``rest + w v <= b`` do.
    The same goes for w < 0 and ``>= b``. The new rows share b, so the constraint's multiplier is the sum of theirs.
    Any other atom is refused, and so is a sum of maxima that would take more than `_MOST_PIECES` rows.
    """
    rows, waiting = [], [row.form]
    while waiting:
        form = waiting.pop()
        if not (held := reader.atoms.held(form)):
            rows.append(row._replace(form=without_atoms(form)))
            continue
        key, weight = next(iter(held.items()))
        atom = reader.atoms.known[key]
        if not (atom.name == "max" and is_constant(weight) and row.limited_side * weight[0] > 0):
            raise reader.refusals.of_atom(constraint, atom)
        for piece in atom.arguments:
            waiting.append(form | {key: 0.0})
            add_form(piece, weight[0], waiting[-1])
        if len(held) > 1 and len(rows) + len(waiting) > _MOST_PIECES:
            raise ModelError(
                f"{constraint.name} holds so many abs, max and min that it would become more than {_MOST_PIECES} rows. "
                "Give each an inner variable, as in s >= e and s >= -e for abs(e), and write the row in those."
            )
    return rows


def _moves(side: Any) -> bool:
    return hasattr(side, "is_potentially_variable") and side.is_potentially_variable()


class Rows:
    """A list of rows whose forms have no constant, each with the Constraint or Objective from which it comes."""

    def __init__(self) -> None:
        self.constraints: list[Any] = []
        self.forms: list[Form] = []
        self.lower: list[float] = []
        self.upper: list[float] = []

    def __len__(self) -> int:
        return len(self.forms)

    def __iter__(self) -> Iterator[Row]:
        return map(Row, self.forms, self.lower, self.upper)

    def read(self, reader: ExpressionReader, constraint: Any) -> None:
        """Add the rows of a constraint."""
        for row in read_constraint(reader, constraint):
            self.append(constraint, *row)

    def append(self, constraint: Any, form: Form, low: float, high: float) -> None:
        """Add a row, and move the form's constant to its sides."""
        if low >= INFINITE or high <= -INFINITE:
            raise ModelError(f"{constraint.name} has an infinite side that nothing can meet. Correct its data.")
        constant = form.pop(0, 0.0)
        self.constraints.append(constraint)
        self.forms.append(form)
        self.lower.append(low - constant if low > -INFINITE else -math.inf)
        self.upper.append(high - constant if high < INFINITE else math.inf)

    def __add__(self, other: "Rows") -> "Rows":
        both = Rows()
        both.constraints = self.constraints + other.constraints
        both.forms = self.forms + other.forms
        both.lower = self.lower + other.lower
        both.upper = self.upper + other.upper
        return both
