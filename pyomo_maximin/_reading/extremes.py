"""abs, max and min of x, in the outer rows and objective, where the player who chooses x wants them small.

Each is a maximum of pieces. Its place is taken by a new outer variable s, with a row s >= piece for each piece. That is
exact if a smaller s never hurts: its factor is a constant, which counts against the objective or against a row's one
finite side. An x then meets the rows with some s exactly if it does with the maximum itself, and at no better value.
One player must choose both s and all the variables in its pieces. The new variables follow the user's own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pyomo_maximin._program.arrays import Array, Bounds, Sparse
from pyomo_maximin._program.intervals import image, term_ranges
from pyomo_maximin._program.terms import Terms, TermValues
from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._reading.atoms import has_atom, is_abs, without_atoms
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.expressions import ExpressionReader
from pyomo_maximin._reading.rows import Rows
from pyomo_maximin._reading.term_table import Form, is_constant, key_of_column, negated


class Extremes(NamedTuple):
    """The added variables as functions of the user's: s[k] is the greatest of ``(pieces @ t)[starts[k]:starts[k+1]]``.

    A piece may hold another s. So each method repeats its step ``depth`` times, and each pass settles one more level.
    """

    pieces: Sparse
    starts: Array
    #: How deeply the maxima are nested.
    depth: int
    #: How many of the outer rows, the first, hold the added variables above their pieces.
    rows: int

    def complete(self, terms: Terms, x: Array) -> Array:
        """The user's x, followed by the added variables."""
        values = np.zeros(len(self.starts))
        for _ in range(self.depth):
            values = np.maximum.reduceat(self.pieces @ terms.at(np.append(x, values)).t, self.starts)
        return np.append(x, values)

    def speeds(self, terms: TermValues, direction: Array) -> Array:
        """A direction of the user's x, followed by the one-sided derivatives of the added variables along it."""
        speeds, below = np.zeros(len(self.starts)), ~self._greatest(terms)
        for _ in range(self.depth):
            rates = self.pieces @ (terms.jacobian @ np.append(direction, speeds))
            speeds = np.maximum.reduceat(np.where(below, -np.inf, rates), self.starts)
        return np.append(direction, speeds)

    def jacobian(self, terms: TermValues) -> Array:
        """The derivatives of all the outer variables in the user's. At a kink it takes the first of the pieces."""
        count = terms.terms.n - len(self.starts)
        numbers = np.arange(self.pieces.shape[0])
        first = np.minimum.reduceat(np.where(self._greatest(terms), numbers, numbers[-1]), self.starts)
        jacobian = np.eye(terms.terms.n, count)
        for _ in range(self.depth):
            jacobian[count:] = self.pieces[first] @ (terms.jacobian @ jacobian)
        return jacobian

    def _greatest(self, terms: TermValues) -> Array:
        """Which pieces equal their maximum here, to within rounding."""
        values = self.pieces @ terms.t
        noise = ROUNDING * (abs(self.pieces) @ np.abs(terms.t))
        counts = np.diff([*self.starts, len(values)])
        return values + noise >= np.repeat(np.maximum.reduceat(values, self.starts), counts)

    def bounds(self, terms: Terms, lower: Array, upper: Array) -> Bounds:
        """The bounds of the user's x, followed by those that they imply for the added variables."""
        low, high = np.full(len(self.starts), -np.inf), np.full(len(self.starts), np.inf)
        for _ in range(self.depth):
            ends = image(self.pieces, term_ranges(terms, np.append(lower, low), np.append(upper, high)).values)
            low, high = (np.maximum.reduceat(end, self.starts) for end in ends)
        return np.append(lower, low), np.append(upper, high)


class ExtremeReader:
    """Puts an outer variable in the place of each maximum in x, and collects the rows that go with it."""

    def __init__(self, reader: ExpressionReader, components: Components) -> None:
        self._reader, self._components = reader, components
        #: The number of the added variable's term, by the key of its atom.
        self.numbers: dict[int, int] = {}
        #: The rows that hold the added variables above their pieces.
        self.rows = Rows()
        #: For each added variable, one of the user's in its pieces. The same player chooses both.
        self.companions: list[Any] = []
        self._pieces: list[list[Form]] = []

    def replace_in_rows(self, rows: Rows) -> None:
        """Replace the maxima in the outer rows. Those in the plan may stand only in rows that hold nothing else."""
        for i, (constraint, row) in enumerate(zip(rows.constraints, rows, strict=True)):
            if has_atom(row.form):
                planned = set(map(self._is_planned, self._variables_in(row.form)))
                rows.forms[i] = self.replaced(constraint, row.form, row.limited_side, in_plan=planned == {True})

    def replaced(self, component: Any, form: Form, sign: float, *, in_plan: bool = False) -> Form:
        """The form with a variable in the place of each maximum in x.

        Its player wants it small if ``sign`` is 1, large if it is -1, and neither if it is 0. That player is the
        planner if ``in_plan``, and otherwise the outer player.
        """
        atoms, result = self._reader.atoms, without_atoms(form)
        for key, weight in atoms.held(form).items():
            if columns := atoms.columns({key: 1.0}):
                result[key_of_column(columns[0])] = 1.0  # refused later, as any y in an outer row is
                continue
            atom = atoms.known[key]
            wanted_small = atom.name == "max" and is_constant(weight) and sign * weight[0] > 0
            one_player = in_plan or not any(map(self._is_planned, self._variables_in({key: 1.0})))
            if not (wanted_small and one_player):
                raise self._reader.refusals.of_atom(component, atom)
            if key not in self.numbers:
                self._add(component, key, [self.replaced(component, u, 1, in_plan=in_plan) for u in atom.arguments])
            result[self.numbers[key]] = weight[0]
        return result

    def finish(self, terms: Terms, box: Bounds) -> tuple[Extremes | None, Bounds]:
        """The added variables, once the table of terms is finished, and the user's box followed by their bounds."""
        if not self.numbers:
            return None, box
        depths: dict[int, int] = {}
        for number, pieces in zip(self.numbers.values(), self._pieces, strict=True):
            depths[number] = 1 + max(depths.get(term, 0) for piece in pieces for term in (0, *piece))
        every_piece = [piece for pieces in self._pieces for piece in pieces]
        extremes = Extremes(
            pieces=self._reader.table.as_rows(every_piece),
            starts=np.cumsum([0, *map(len, self._pieces[:-1])]),
            depth=max(depths.values()),
            rows=sum(not is_constant(piece) for piece in every_piece),
        )
        lower, upper = extremes.bounds(terms, *box)
        absolute = [False] * len(box[0]) + [is_abs(self._reader.atoms.known[key]) for key in self.numbers]
        return extremes, (np.where(absolute, np.maximum(lower, 0.0), lower), upper)

    def _add(self, component: Any, key: int, pieces: list[Form]) -> None:
        """Add the variable for an atom, and its rows. A constant piece needs none: `finish` makes it a bound."""
        number = self.numbers[key] = self._reader.table.variable()
        self._pieces.append(pieces)
        self.companions.append(self._variables_in({key: 1.0})[0])
        for piece in pieces:
            if not is_constant(piece):
                self.rows.append(component, negated(piece) | {number: 1.0}, 0.0, math.inf)

    def _variables_in(self, form: Form) -> list[Any]:
        return self._reader.variables.x_in(self._reader.atoms.terms(form))

    def _is_planned(self, variable: Any) -> bool:
        return self._components.owner(variable) is self._components.planner
