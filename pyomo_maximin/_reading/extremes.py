"""abs, max and min of x, where the player who chooses x wants them small.

Each is a maximum of pieces, and gets an outer variable that rows hold above every piece. An x then meets its row with
some value of that variable exactly if it does with the maximum itself. These variables follow the user's own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.terms import Terms, TermValues
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._reading.atoms import FIRST_ATOM, is_abs
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.rows import Rows
from pyomo_maximin._reading.term_table import STRIDE, Form, flatten, negated


class Extremes(NamedTuple):
    """The added variables. Each is the greatest of its rows of ``pieces @ t``, from its entry of ``starts`` on."""

    pieces: Sparse
    starts: Array
    #: How deeply they are nested.
    depth: int
    #: How many of the outer rows, the first, hold them above their pieces.
    rows: int

    def complete(self, terms: Terms, x: Array) -> Array:
        """The user's x, followed by these."""
        values = np.zeros(len(self.starts))
        for _ in range(self.depth):
            values = np.maximum.reduceat(self.pieces @ terms.at(np.append(x, values)).t, self.starts)
        return np.append(x, values)

    def speeds(self, terms: TermValues, direction: Array) -> Array:
        """A direction of the user's x, followed by the one-sided derivatives of these along it."""
        speeds, below = np.zeros(len(self.starts)), ~self._greatest(terms)
        for _ in range(self.depth):
            rates = self.pieces @ (terms.jacobian @ np.append(direction, speeds))
            speeds = np.maximum.reduceat(np.where(below, -np.inf, rates), self.starts)
        return np.append(direction, speeds)

    def jacobian(self, terms: TermValues) -> Array:
        """The derivatives of all the outer variables in the user's. At a kink it takes the first of the pieces."""
        count, numbers = terms.terms.n - len(self.starts), np.arange(self.pieces.shape[0])
        first = np.minimum.reduceat(np.where(self._greatest(terms), numbers, numbers[-1]), self.starts)
        jacobian = np.eye(terms.terms.n, count)
        for _ in range(self.depth):
            jacobian[count:] = self.pieces[first] @ (terms.jacobian @ jacobian)
        return jacobian

    def _greatest(self, terms: TermValues) -> Array:
        values, noise = self.pieces @ terms.t, ROUNDING * (abs(self.pieces) @ np.abs(terms.t))
        return values + noise >= np.repeat(
            np.maximum.reduceat(values, self.starts), np.diff([*self.starts, len(values)])
        )

    def bounds(self, terms: Terms, lower: Array, upper: Array) -> Bounds:
        """The bounds of the user's x, followed by those that they imply for these."""
        low, high = np.full(len(self.starts), -np.inf), np.full(len(self.starts), np.inf)
        for _ in range(self.depth):
            ends = image(self.pieces, term_ranges(terms, np.append(lower, low), np.append(upper, high)).values)
            low, high = (np.maximum.reduceat(end, self.starts) for end in ends)
        return np.append(lower, low), np.append(upper, high)


class ExtremeReader:
    """Puts an outer variable in place of each maximum in x that it is shown."""

    def __init__(self, reader: ExpressionReader, components: Components) -> None:
        self._reader, self._components = reader, components
        #: The term's number for each atom's key, and the rows that hold those variables above their pieces.
        self.numbers: dict[int, int] = {}
        self.rows = Rows(reader)
        #: For each, one of the user's variables that the same player chooses.
        self.companions: list[Any] = []
        self._pieces: list[list[Form]] = []

    def in_rows(self, rows: Rows) -> None:
        """Rewrite the outer rows. A maximum may count only against a row's one finite side."""
        for i, (constraint, form) in enumerate(zip(rows.constraints, rows.forms, strict=True)):
            if self._reader.atoms.known and max(form, default=0) >= FIRST_ATOM:
                sign = math.isinf(rows.lower[i]) - math.isinf(rows.upper[i])
                planned = {self._is_planned(variable) for variable in self._reader.variables_in(form)}
                rows.forms[i] = self.replace(constraint, form, sign, may_plan=planned == {True})

    def replace(self, component: Any, form: Form, sign: float, *, may_plan: bool = False) -> Form:
        """A form that its player wants small, or large if the sign is -1, without its maxima in x."""
        reader = self._reader
        result = {key: value for key, value in form.items() if key < FIRST_ATOM}
        for key, weight in reader.atoms.held(form).items():
            atom = reader.atoms.known[key]
            if columns := reader.atoms.columns({key: 1.0}):
                result[(columns[0] + 1) * STRIDE] = 1.0  # refused later, as any y in an outer row is
            elif atom.name == "max" and not any(weight) and sign * weight[0] > 0 and (may_plan or self.is_own(key)):
                if key not in self.numbers:
                    self._add(
                        component, key, [self.replace(component, u, 1, may_plan=may_plan) for u in atom.arguments]
                    )
                result[self.numbers[key]] = weight[0]
            else:
                raise reader.refusals.of_atom(component, atom)
        return result

    def is_own(self, key: int) -> bool:
        """Whether an atom holds no variable of a first stage."""
        return not any(map(self._is_planned, self._reader.variables_in({key: 1.0})))

    def _is_planned(self, variable: Any) -> bool:
        return self._components.owner(variable) is self._components.planner

    def _add(self, component: Any, key: int, pieces: list[Form]) -> None:
        number = self.numbers[key] = self._reader.table.variable()
        self._pieces.append(pieces)
        self.companions.append(self._reader.variables_in({key: 1.0})[0])
        for piece in filter(any, pieces):  # a constant piece becomes a bound
            self.rows.append(component, negated(piece) | {number: 1.0}, 0.0, math.inf)

    def finish(self, terms: Terms, box: Bounds) -> tuple[Extremes | None, Bounds]:
        """The added variables once the table of terms is finished, and the user's box with their bounds."""
        if not self.numbers:
            return None, box
        depths: dict[int, int] = {}
        for number, pieces in zip(self.numbers.values(), self._pieces, strict=True):
            depths[number] = 1 + max(depths.get(term, 0) for piece in pieces for term in (0, *piece))
        row, _, term, value = flatten([piece for pieces in self._pieces for piece in pieces])
        ends = np.cumsum([0, *map(len, self._pieces)])
        matrix, count = (
            self._reader.table.matrix(row, term, value, ends[-1]),
            sum(any(u) for us in self._pieces for u in us),
        )
        extremes = Extremes(matrix, ends[:-1], max(depths.values()), count)
        lower, upper = extremes.bounds(terms, *box)
        sizes = np.array([False] * len(box[0]) + [is_abs(self._reader.atoms.known[key]) for key in self.numbers])
        return extremes, (np.where(sizes, np.maximum(lower, 0.0), lower), upper)
