"""Turn the atoms in the followers' costs into convex terms of one column each, or refuse them by name.

An argument that is more than one y gets a column and an equation. A maximum gets a column that rows hold above each of
its pieces, which is exact where the follower wants it small. These columns and rows follow the user's own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.convex_terms import ConvexTerms, Shape
from pyomo_maximin._reading.atoms import FIRST_ATOM, Atom, is_abs
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.refusals import brief
from pyomo_maximin._reading.rows import Rows
from pyomo_maximin._reading.signs import Signs
from pyomo_maximin._reading.squares import NotConvex, with_squares
from pyomo_maximin._reading.term_table import STRIDE, Form, flatten, negated

_SHAPES = {"power": Shape.POWER, "exp": Shape.EXP, "log": Shape.LOG, "entropy": Shape.ENTROPY}


class _Term(NamedTuple):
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
        self.rows = Rows(reader)
        self.of_row: list[int] = []
        self.of_column: list[int] = []
        #: Bounds on any column, beyond those that the user gave.
        self.bounds: list[tuple[int, float, float]] = []
        self._terms: list[_Term] = []
        self._maxima: dict[tuple[int, int], int] = {}

    def take(self, cost: Form, follower: int, objective: Any, signs: Signs) -> Form:
        """The linear part of a follower's cost, once its atoms have been taken out."""
        self._follower, self._objective, self._signs = follower, objective, signs
        try:
            cost = with_squares(self._reader, cost, signs)
        except NotConvex as fault:
            names = [self._reader.y[j].name for j in fault.args[0][:4]] + ["..."] * (len(fault.args[0]) > 4)
            raise self._refusal(
                f"its quadratic part in {', '.join(names)}",
                "curves the wrong way in some direction, or may for some x. Correct its coefficients, or bound the "
                "outer variables in them more closely",
            ) from None
        linear, maxima = {key: value for key, value in cost.items() if key < FIRST_ATOM}, Form()
        for key, weight in self._atoms.held(cost).items():
            if (atom := self._atoms.known[key]).name == "max":
                maxima.update((key + term, value) for term, value in weight.items())
            else:
                self._add_term(atom, weight)
        return linear | self._without_maxima(maxima, 1.0)

    @property
    def columns(self) -> list[int]:
        """Each term's column."""
        return [term.column for term in self._terms]

    def curvature(self) -> ConvexTerms | None:
        """The terms as arrays, once the table of terms in x is finished."""
        if not self._terms:
            return None
        *fields, weights = zip(*self._terms, strict=True)
        row, _, term, value = flatten(weights)
        column, shape, exponent, factor, constant = map(np.array, fields)
        return ConvexTerms(
            column, shape, exponent, factor, constant, self._reader.table.matrix(row, term, value, len(weights))
        )

    def _add_term(self, atom: Atom, weight: Form) -> None:
        """Show that the term is convex: the signs of its weight and of its argument, by the rules of composition."""
        u, p, signs = atom.arguments[0], atom.exponent, self._signs
        power, whole = atom.name == "power", p % 1 == 0
        falls = atom.name == "log" or (power and p < 1)
        if power and whole and (p % 2 or p < 0 or max(u) >= FIRST_ATOM) and not signs.is_nonnegative(u):
            if not signs.is_nonnegative(negated(u)):
                raise self._refusal(atom, "has a base that may change its sign. Bound the variables in it")
            u, weight = negated(u), negated(weight) if p % 2 else weight
        if atom.name == "log" or (power and 0 < p < 1):
            weight = negated(weight)
        self._require_nonnegative(atom, weight)
        if max(u) >= FIRST_ATOM and (atom.name == "entropy" or (power and p > 1 and not signs.is_nonnegative(u))):
            raise self._refusal(atom, "may rise or fall with the abs, max or min in it. Bound the variables in it")
        u = self._without_maxima(u, -1.0 if falls else 1.0)

        keys = [key for key in u if key]
        if len(keys) > 1 or keys[0] % STRIDE:
            key = self._new_column()
            self._add_row(negated(u) | {key: 1.0}, 0.0)
            u, keys = {key: 1.0}, [key]
        column, factor, constant = keys[0] // STRIDE - 1, u[keys[0]], u.get(0, 0.0)
        if atom.name != "exp" and not (power and whole and p > 0):  # it has no value where u < 0
            edge = -constant / factor
            self.bounds.append((column, edge, math.inf) if factor > 0 else (column, -math.inf, edge))
        self._terms.append(_Term(column, _SHAPES[atom.name], p, factor, constant, weight))

    def _without_maxima(self, form: Form, sign: float) -> Form:
        """A form that the follower wants small, or large if the sign is -1, with a column for each maximum."""
        result = {key: value for key, value in form.items() if key < FIRST_ATOM}
        for key, weight in self._atoms.held(form).items():
            atom = self._atoms.known[key]
            if atom.name != "max":
                raise self._refusal(atom, "stands inside another function. Only abs, max and min may")
            self._require_nonnegative(atom, weight if sign > 0 else negated(weight))
            if (key, self._follower) not in self._maxima:
                self._maxima[key, self._follower] = self._above(atom)
            result.update((self._maxima[key, self._follower] + term, value) for term, value in weight.items())
        return result

    def _above(self, atom: Atom) -> int:
        """The key of a column that is at least each piece of a maximum."""
        pieces = [self._without_maxima(piece, 1.0) for piece in atom.arguments]
        key = self._new_column()
        floors = [piece.get(0, 0.0) for piece in pieces if not any(piece)] + [0.0] * is_abs(atom)
        self.bounds.append((key // STRIDE - 1, max(floors, default=-math.inf), math.inf))
        for piece in filter(any, pieces):
            self._add_row(negated(piece) | {key: 1.0}, math.inf)
        return key

    def _new_column(self) -> int:
        self.of_column.append(self._follower)
        return (len(self._reader.y) + len(self.of_column)) * STRIDE

    def _add_row(self, form: Form, upper: float) -> None:
        self.rows.append(self._objective, form, 0.0, upper)
        self.of_row.append(self._follower)

    def _require_nonnegative(self, atom: Atom, weight: Form) -> None:
        if self._signs.is_nonnegative(weight):
            return
        if not any(map(self._atoms.columns, atom.arguments)):
            raise self._reader.refusals.of_atom(self._objective, atom)
        if any(weight):
            raise self._refusal(atom, "has a factor that may have the wrong sign for some x. Bound the outer variables")
        raise self._refusal(atom, "curves the wrong way. Reverse its sign, or fix its inner variables")

    def _refusal(self, part: Atom | str, fault: str) -> ModelError:
        shape = "convex" if self._objective.is_minimizing() else "concave"
        part = part if isinstance(part, str) else f"the term {brief(part.node)}"
        return ModelError(f"{self._objective.name} is not {shape} in the inner variables: {part} {fault}.")
