"""Turn the atoms in the followers' costs into convex terms of one column each, or refuse them by name.

A cost, which the follower minimises, is convex in y if it is linear but for terms w(x) f(u), where:

1. w(x) >= 0 all over X.
2. f is convex wherever u can lie. It is exp(u), -log(u), u log(u), -u**p for 0 < p < 1, or u**p for another p. An odd
   or negative whole p needs a u that keeps its sign. Every f but exp and a positive whole power confines y to u >= 0.
3. u is affine in y. Or u holds maxima, and f is monotone there: it rises and each maximum has a factor >= 0, or it
   falls and each has a factor <= 0. A maximum may also stand alone, with a factor >= 0, or in another's pieces.

By 3 the follower wants every maximum small. So a new column that rows hold above each of its pieces can take its place.
An argument that is more than one y gets a column and an equation. These columns and rows follow the user's own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.convex_terms import ConvexTerms, Shape
from pyomo_maximin._reading.atoms import Atom, has_atom, is_abs, without_atoms
from pyomo_maximin._reading.components import names_of
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.refusals import brief
from pyomo_maximin._reading.rows import Rows
from pyomo_maximin._reading.signs import Signs
from pyomo_maximin._reading.squares import NotConvex, with_squares
from pyomo_maximin._reading.term_table import STRIDE, Form, column_of_key, is_constant, key_of_column, negated

_SHAPES = {"power": Shape.POWER, "exp": Shape.EXP, "log": Shape.LOG, "entropy": Shape.ENTROPY}


class _Term(NamedTuple):
    """One entry of `ConvexTerms`, with its weight as a form."""

    column: int
    shape: Shape
    exponent: float
    factor: float
    constant: float
    weight: Form


class ConvexCosts:
    """The terms, columns and rows that stand for the atoms of all the followers."""

    def __init__(self, reader: ExpressionReader) -> None:
        self._reader, self._atoms = reader, reader.atoms
        #: The added rows, each under its follower's Objective, and each added row's and column's follower.
        self.rows = Rows()
        self.of_row: list[int] = []
        self.of_column: list[int] = []
        #: Bounds beyond those that the user gave, as (column, lower, upper).
        self.bounds: list[tuple[int, float, float]] = []
        self._terms: list[_Term] = []
        #: The key of the column that stands for a maximum, by the atom's key and the follower.
        self._maxima: dict[tuple[int, int], int] = {}

    def linear_part(self, cost: Form, follower: int, objective: Any, signs: Signs) -> Form:
        """Record the convex terms in a follower's cost, and return the rest, with a column for each maximum."""
        self._follower, self._objective, self._signs = follower, objective, signs
        try:
            cost = with_squares(self._reader, cost, signs)
        except NotConvex as fault:
            names = names_of([self._reader.variables.y[j] for j in fault.columns])
            raise self._refusal(
                f"its quadratic part in {names}",
                "curves the wrong way in some direction, or may for some x. Correct its coefficients, or bound the "
                "outer variables in them more closely",
            ) from None
        maxima: Form = {}
        for key, weight in self._atoms.held(cost).items():
            if (atom := self._atoms.known[key]).name == "max":
                maxima.update((key + term, value) for term, value in weight.items())
            else:
                self._add_term(atom, weight)
        return without_atoms(cost) | self._without_maxima(maxima, wanted_small=True)

    @property
    def columns(self) -> list[int]:
        """Each term's column."""
        return [term.column for term in self._terms]

    def curvature(self) -> ConvexTerms | None:
        """The terms as arrays, once the table of terms in x is finished. None if there are none."""
        if not self._terms:
            return None
        column, shape, exponent, factor, constant, weights = zip(*self._terms, strict=True)
        return ConvexTerms(
            column=np.array(column),
            shape=np.array(shape),
            exponent=np.array(exponent),
            factor=np.array(factor),
            constant=np.array(constant),
            weight=self._reader.table.as_rows(weights),
        )

    def _add_term(self, atom: Atom, weight: Form) -> None:
        """Check the module's three conditions for ``weight * atom``, and record it as w(x) f(factor * y + constant)."""
        u, p, is_power = atom.arguments[0], atom.exponent, atom.name == "power"
        for key in self._atoms.held(u):  # before any sign, of which the advice would mislead for a norm
            self._require_maximum(self._atoms.known[key])
        is_whole_power = is_power and p % 1 == 0
        # An even power of a maximum is convex only where it is monotone, so that base must keep its sign too.
        if is_whole_power and (p % 2 or p < 0 or has_atom(u)):
            u, weight = self._with_nonnegative_base(atom, weight)
        if atom.name == "log" or (is_power and 0 < p < 1):  # f is the negative of such an atom
            weight = negated(weight)
        self._require_nonnegative(atom, weight)

        if has_atom(u) and (atom.name == "entropy" or (is_power and p > 1 and not self._signs.is_nonnegative(u))):
            raise self._refusal(atom, "may rise or fall with the abs, max or min in it. Bound the variables in it")
        falls = atom.name == "log" or (is_power and p < 1)
        column, factor, constant = self._in_one_column(self._without_maxima(u, wanted_small=not falls))

        if atom.name != "exp" and not (is_whole_power and p > 0):  # f has no value where u < 0
            edge = -constant / factor
            self.bounds.append((column, edge, math.inf) if factor > 0 else (column, -math.inf, edge))
        self._terms.append(_Term(column, _SHAPES[atom.name], p, factor, constant, weight))

    def _with_nonnegative_base(self, atom: Atom, weight: Form) -> tuple[Form, Form]:
        """The base and the weight of a whole power, by w u**p = (-1)**p w (-u)**p where u is never positive."""
        u = atom.arguments[0]
        if self._signs.is_nonnegative(u):
            return u, weight
        if not self._signs.is_nonnegative(negated(u)):
            raise self._refusal(atom, "has a base that may change its sign. Bound the variables in it")
        return negated(u), negated(weight) if atom.exponent % 2 else weight

    def _in_one_column(self, u: Form) -> tuple[int, float, float]:
        """The column, factor and constant with which u = factor * y[column] + constant. That column may be new."""
        key, *others = (key for key in u if key)
        if not others and not key % STRIDE:
            return column_of_key(key), u[key], u.get(0, 0.0)
        key = self._new_column()
        self._add_row(negated(u) | {key: 1.0}, upper=0.0)
        return column_of_key(key), 1.0, 0.0

    def _without_maxima(self, form: Form, *, wanted_small: bool) -> Form:
        """A form that the follower wants small, or else large, with a column in the place of each maximum."""
        result = without_atoms(form)
        for key, weight in self._atoms.held(form).items():
            atom = self._atoms.known[key]
            self._require_maximum(atom)
            self._require_nonnegative(atom, weight if wanted_small else negated(weight))
            if (key, self._follower) not in self._maxima:
                self._maxima[key, self._follower] = self._column_above(atom)
            result.update((self._maxima[key, self._follower] + term, value) for term, value in weight.items())
        return result

    def _column_above(self, atom: Atom) -> int:
        """Add a column that is at least each piece of a maximum, and return its key. A constant piece is its bound."""
        pieces = [self._without_maxima(piece, wanted_small=True) for piece in atom.arguments]
        key = self._new_column()
        floors = [piece.get(0, 0.0) for piece in pieces if is_constant(piece)] + ([0.0] if is_abs(atom) else [])
        self.bounds.append((column_of_key(key), max(floors, default=-math.inf), math.inf))
        for piece in pieces:
            if not is_constant(piece):
                self._add_row(negated(piece) | {key: 1.0}, upper=math.inf)
        return key

    def _new_column(self) -> int:
        """Give the follower a free column, and return its key."""
        self.of_column.append(self._follower)
        return key_of_column(len(self._reader.variables.y) + len(self.of_column) - 1)

    def _add_row(self, form: Form, *, upper: float) -> None:
        """Give the follower the row ``0 <= form <= upper``."""
        self.rows.append(self._objective, form, 0.0, upper)
        self.of_row.append(self._follower)

    def _require_maximum(self, atom: Atom) -> None:
        if atom.name != "max":
            fault = "stands inside another function. Only abs, max and min may"
            raise self._refusal(atom, fault, verdict="cannot be shown to be")

    def _require_nonnegative(self, atom: Atom, weight: Form) -> None:
        if self._signs.is_nonnegative(weight):
            return
        if not any(map(self._atoms.columns, atom.arguments)):
            raise self._reader.refusals.of_atom(self._objective, atom)
        if is_constant(weight):
            raise self._refusal(atom, "curves the wrong way. Reverse its sign, or fix its inner variables")
        raise self._refusal(atom, "has a factor that may have the wrong sign for some x. Bound the outer variables")

    def _refusal(self, part: Atom | str, fault: str, verdict: str = "is not") -> ModelError:
        shape = "convex" if self._objective.is_minimizing() else "concave"
        part = part if isinstance(part, str) else f"the term {brief(part.node)}"
        return ModelError(f"{self._objective.name} {verdict} {shape} in the inner variables: {part} {fault}.")
