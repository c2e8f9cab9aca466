"""Forms, which are expressions split into coefficients of y, and the table of the terms in x that those hold.

A form is a dictionary {key: coefficient} that stands for the sum of ``coefficient * t[term] * y[column]``, where::

    key = STRIDE * (column + 1) + term

Term 0 is the constant 1, and column -1 means that there is no y. So key 0 holds the form's constant, the keys below
STRIDE its part in x alone, and a multiple of STRIDE a y with a constant coefficient. Adding a term's number to such a
multiple multiplies that y by the term.
"""

from collections.abc import Iterable, Sequence
from itertools import chain, groupby
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.terms import BINARY, Level, Terms

Form: TypeAlias = dict[int, float]
#: It is larger than any term's number. With a power of two, all the keys of one term would collide in a dict.
STRIDE = 2_654_435_761

_Items: TypeAlias = tuple[tuple[int, float], ...]
#: A term's operation, its first argument, and its second argument or else its exponent.
_Definition: TypeAlias = tuple[str, _Items, Any]


def key_of_column(column: int) -> int:
    """The key of a y with a constant coefficient."""
    return (column + 1) * STRIDE


def column_of_key(key: int) -> int:
    """The column of a key's y, or -1 if it has none."""
    return key // STRIDE - 1


def is_constant(form: Form) -> bool:
    """Whether a form has no key but the constant's."""
    return not any(form)


def has_column(form: Form) -> bool:
    """Whether a form has the key of a y, or of an atom."""
    return max(form, default=0) >= STRIDE


def part_in_x(form: Form) -> Form:
    """The constant and the terms in x alone."""
    return {key: coefficient for key, coefficient in form.items() if key < STRIDE}


def flatten(forms: Sequence[Form]) -> tuple[Array, Array, Array, Array]:
    """All the coefficients as four arrays: the form's position, the column (-1 for none), the term and the value."""
    sizes = np.fromiter(map(len, forms), np.int64, len(forms))
    keys = np.fromiter(chain.from_iterable(forms), np.int64, sizes.sum())
    values = np.fromiter(chain.from_iterable(map(dict.values, forms)), float, sizes.sum())
    return np.repeat(np.arange(len(forms)), sizes), keys // STRIDE - 1, keys % STRIDE, values


def add_form(source: Form, scale: float, form: Form) -> None:
    """Add a multiple of the source to a form."""
    for key, coefficient in source.items():
        form[key] = form.get(key, 0.0) + scale * coefficient


def without_zeros(form: Form) -> Form:
    """A copy that holds no coefficient of 0."""
    return {key: coefficient for key, coefficient in form.items() if coefficient}


def negated(form: Form) -> Form:
    """The negative of a form."""
    return {key: -coefficient for key, coefficient in form.items()}


def by_column(form: Form) -> dict[int, Form]:
    """The key of each y with its coefficient, a form in x. The part without y has the key 0."""
    columns: dict[int, Form] = {}
    for key, coefficient in form.items():
        columns.setdefault(key - key % STRIDE, {})[key % STRIDE] = coefficient
    return columns


class TermTable:
    """Numbers the terms in x as they are met. Equal terms get equal numbers, so that each is evaluated once."""

    def __init__(self) -> None:
        self._definitions: list[_Definition] = [("one", (), None)]
        self._depths = [0]
        self._numbers: dict[_Definition, int] = {}
        #: Once the table is finished, where each number stands in t.
        self.position = np.zeros(0, int)

    def __len__(self) -> int:
        return len(self._depths)

    def variables_in(self, numbers: Iterable[int]) -> set[int]:
        """The numbers of the x from which some terms are computed."""
        seen, waiting = set(), list(numbers)
        while waiting:
            if (number := waiting.pop()) not in seen:
                seen.add(number)
                name, first, second = self._definitions[number]
                waiting += [term for term, _ in (*first, *(second if name in BINARY else ()))]
        return {number for number in seen if self._definitions[number][0] == "variable"}

    def variable(self) -> int:
        """Number a new x."""
        self._definitions.append(("variable", (), None))
        self._depths.append(0)
        return len(self._depths) - 1

    def function(self, name: str, argument: Form, exponent: float = 0.0) -> int:
        """Number a function of a form, or with the name "power", its power."""
        return self._number((name, tuple(sorted(argument.items())), exponent), argument)

    def variable_power(self, base: Form, exponent: Form) -> int:
        """Number one form raised to another."""
        sides = tuple(sorted(base.items())), tuple(sorted(exponent.items()))
        return self._number(("variable_power", *sides), base | exponent)

    def product(self, left: Form, right: Form) -> tuple[int, float]:
        """The product of two forms in x, as a term and a factor."""
        factor = 1.0
        sides = []
        for form in left, right:
            items = tuple(sorted(form.items()))
            if len(items) == 1:
                factor *= items[0][1]
                items = ((items[0][0], 1.0),)
            sides.append(items)
        first, second = sorted(sides)
        definition = ("power", first, 2.0) if first == second else ("product", first, second)
        return self._number(definition, left | right), factor

    def multiply(self, left: Form, right: Form, scale: float, form: Form) -> None:
        """Add ``scale * left * right`` to a form, where the left one is free of y.

        Where a y has a constant coefficient on the right, that multiplies each term on the left. Where its coefficient
        holds x, the whole product of the two coefficients is one new term.
        """
        if not any(left):
            add_form(right, scale * left.get(0, 0.0), form)
            return
        varying: dict[int, Form] = {}
        for key, coefficient in right.items():
            if term := key % STRIDE:
                varying.setdefault(key - term, {})[term] = coefficient
        for key, coefficient in right.items():
            if key in varying:
                varying[key][0] = coefficient
            elif not key % STRIDE:
                coefficient *= scale
                for term, factor in left.items():
                    form[key + term] = form.get(key + term, 0.0) + coefficient * factor
        for key, inside in varying.items():
            term, factor = self.product(left, inside)
            form[key + term] = form.get(key + term, 0.0) + scale * factor

    def _number(self, definition: _Definition, uses: Form) -> int:
        """The number of the term so defined, which is new unless an equal term has one."""
        number = self._numbers.get(definition)
        if number is None:
            number = self._numbers[definition] = len(self._depths)
            self._definitions.append(definition)
            self._depths.append(1 + max(map(self._depths.__getitem__, uses)))
        return number

    def finish(self, variables: list[int]) -> Terms:
        """Sort the terms into levels, with x in the order given. `as_rows` and `matrix` may be called from then on."""
        nonlinear = sorted(self._numbers.values(), key=lambda k: (self._depths[k], self._definitions[k][0]))
        self.position = np.argsort([0, *variables, *nonlinear])
        levels: list[Level] = []
        start = len(variables) + 1
        for _, numbers in groupby(nonlinear, self._depths.__getitem__):
            levels.append(self._level(start, [self._definitions[k] for k in numbers]))
            start = levels[-1].stop
        return Terms(len(variables), tuple(levels))

    def _level(self, start: int, definitions: list[_Definition]) -> Level:
        """The level of these terms, which have equal depth and are sorted by their operations."""
        operations, done = [], 0
        for name, members in groupby(definition[0] for definition in definitions):
            count = len(list(members))
            operations.append((name, slice(done, done + count)))
            done += count
        return Level(
            start=start,
            stop=start + done,
            first=self.as_rows([dict(first) for _, first, _ in definitions], start),
            second=self.as_rows([dict(other) if name in BINARY else {} for name, _, other in definitions], start),
            exponents=np.array([0.0 if name in BINARY else other for name, _, other in definitions]),
            operations=tuple(operations),
        )

    def as_rows(self, forms: Sequence[Form], width: int | None = None) -> Sparse:
        """A CSR map from t, with a row for each of these forms in x."""
        rows, _, terms, values = flatten(forms)
        return self.matrix(rows, terms, values, len(forms), width)

    def matrix(self, rows: Array, terms: Array, values: Array, height: int, width: int | None = None) -> Sparse:
        """A CSR map from t, given coefficients on terms as `flatten` numbers them."""
        where = rows.astype(np.int32), self.position[terms].astype(np.int32)
        matrix = sparse.csr_array((values, where), shape=(height, width or len(self.position)))
        matrix.eliminate_zeros()
        return matrix
