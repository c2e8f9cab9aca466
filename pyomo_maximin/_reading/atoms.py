"""The parts of an expression that are not linear in y, or not smooth in x.

Each such atom stands in a form as if it were one more y, so that it can be added and multiplied by terms in x. Equal
atoms get equal keys. What becomes of them depends on where the form is used.
"""

import math
from typing import Any, NamedTuple

from pyomo_maximin._program.tolerances import ROUNDING
from pyomo_maximin._reading.term_table import STRIDE, Form, TermTable, add_form, by_column, without_zeros

#: The keys of atoms begin here, beyond those of any y.
FIRST_ATOM = 2**30 * STRIDE


class Atom(NamedTuple):
    """A "power", "exp", "log" or "entropy" (u log u) of one form, the "max" of several, or a "product" of two y."""

    name: str
    arguments: tuple[Form, ...]
    exponent: float
    #: For errors: the expression in which it was first met.
    node: Any


class Atoms:
    """Makes atoms, and multiplies forms that hold them where the result is a sum of atoms again."""

    def __init__(self, table: TermTable) -> None:
        self._table = table
        self.known: dict[int, Atom] = {}
        self._keys: dict[Any, int] = {}

    def held(self, form: Form) -> dict[int, Form]:
        """The key of each atom in a form, with its coefficient."""
        return by_column({key: value for key, value in form.items() if key >= FIRST_ATOM and value})

    def leaves(self, form: Form) -> set[int]:
        """The keys that a form holds, with those of its atoms' arguments in place of the atoms."""
        keys, waiting, seen = set(), [form], set()
        while waiting:
            for key in without_zeros(waiting.pop()):
                keys.add(key if key < FIRST_ATOM else key % STRIDE)
                if key >= FIRST_ATOM and (atom := key - key % STRIDE) not in seen:
                    seen.add(atom)
                    waiting += self.known[atom].arguments
        return keys

    def columns(self, form: Form) -> list[int]:
        """The numbers of the y that a form holds, in atoms too."""
        return sorted({key // STRIDE - 1 for key in self.leaves(form) if key >= STRIDE})

    def without_y(self, form: Form) -> Form:
        """The part of a form that holds no y, in atoms or outside them."""

        def holds_y(key: int) -> bool:
            if key < FIRST_ATOM:
                return key >= STRIDE
            return any(holds_y(inner) for u in self.known[key - key % STRIDE].arguments for inner in u)

        return {key: value for key, value in form.items() if key < STRIDE or (key >= FIRST_ATOM and not holds_y(key))}

    def maximum(self, pieces: list[Form], node: Any) -> Form:
        """The greatest of several forms."""
        return {self._key("max", sorted(pieces, key=lambda piece: sorted(piece.items())), 0.0, node): 1.0}

    def function(self, name: str, argument: Form, node: Any) -> Form | None:
        """A function of a form, or None if it is neither convex nor concave."""
        if name == "exp":
            return {self._key("exp", [argument], 0.0, node): 1.0}
        if name == "cosh":
            both = argument, {key: -value for key, value in argument.items()}
            return {self._key("exp", [side], 0.0, node): 0.5 for side in both}
        if name not in ("log", "log10"):
            return None
        size, base = abs(_lead(argument)), math.log(10) if name == "log10" else 1.0
        return {self._key("log", [_divided(argument, size)], 0.0, node): 1 / base, 0: math.log(size) / base}

    def power(self, base: Form, exponent: float, node: Any) -> Form:
        """A form to a constant power. The base's first coefficient is taken out, so that 2 y and y share atoms."""
        if exponent in (0, 1):
            return dict(base) if exponent else {0: 1.0}
        if max(base) < STRIDE:  # as in abs(x)**2, which is smooth
            return {self._table.function("power", base, exponent): 1.0}
        whole, lead = exponent % 1 == 0, _lead(base)
        size = lead if whole else abs(lead)
        base, factor = _divided(base, size), math.pow(size, exponent)
        key, term = min(base), min(base) % STRIDE
        if len(base) == 1 and whole and term:  # (t y)**p is t**p y**p
            weight, form = {self._table.function("power", {term: 1.0}, exponent): 1.0}, Form()
            self._table.multiply(weight, self.power({key - term: 1.0}, exponent, node), factor, form)
            return form
        if base == {key: 1.0} and (atom := self.known.get(key)) is not None:
            if atom.name == "power" and (whole if atom.exponent % 1 == 0 else atom.exponent * exponent % 1):
                return _divided(self.power(atom.arguments[0], atom.exponent * exponent, node), 1 / factor)
            if is_abs(atom) and exponent % 2 == 0:
                return _divided(self.power(atom.arguments[0], exponent, node), 1 / factor)
        return {self._key("power", [base], exponent, node): factor}

    def multiply(self, left: Form, right: Form, node: Any) -> Form | None:
        """The product of two forms that both hold a y or an atom, or None if it is no sum of atoms."""
        form: Form = {}
        affine = [{key: value for key, value in side.items() if key < FIRST_ATOM} for side in (left, right)]
        if all(max(side, default=0) >= STRIDE for side in affine) and (ratio := _ratio(*affine)):
            add_form(self.power(affine[1], 2.0, node), ratio, form)
        else:
            self.multiply_out(affine[0], affine[1], 1.0, form, node)
        for one, other in (left, affine[1]), (right, affine[0]):
            for key, weight in self.held(one).items():
                if (part := self._times_affine(key, other, node)) is None:
                    return None
                self._table.multiply(weight, part, 1.0, form)
        for first, weight in self.held(left).items():
            for second, other_weight in self.held(right).items():
                a, b, part = self.known[first], self.known[second], Form()
                if first == second and a.name == "max":
                    both = self.power({first: 1.0}, 2.0, node)
                elif a.name == b.name == "power" and a.arguments == b.arguments and a.exponent % 1 == 0:
                    both = self.power(a.arguments[0], a.exponent + b.exponent, node)
                else:
                    return None
                self._table.multiply(weight, both, 1.0, part)
                self._table.multiply(other_weight, part, 1.0, form)
        return form

    def multiply_out(self, left: Form, right: Form, scale: float, form: Form, node: Any) -> None:
        """Add the product of two forms without atoms, with an atom for each pair of y."""
        firsts, seconds = by_column(left), by_column(right)
        self._table.multiply(firsts.pop(0, {}), right, scale, form)
        constant = seconds.pop(0, {})
        for i, coefficient in firsts.items():
            row = {i + term: value for term, value in constant.items()}
            for j, other in seconds.items():
                key = self._pair(min(i, j), max(i, j), node)
                row.update((key + term, value) for term, value in other.items())
            self._table.multiply(coefficient, row, scale, form)

    def _pair(self, i: int, j: int, node: Any) -> int:
        if (i, j) not in self._keys:
            parts = ("power", [{i: 1.0}], 2.0) if i == j else ("product", [{i: 1.0}, {j: 1.0}], 0.0)
            self._keys[i, j] = self._key(*parts, node)
        return self._keys[i, j]

    def _times_affine(self, key: int, affine: Form, node: Any) -> Form | None:
        """(a u + b) f(u) = a u f(u) + b f(u), where a and b are free of y."""
        atom, form = self.known[key], Form()
        if max(affine, default=0) >= STRIDE:
            u = atom.arguments[0]
            lead = min(k for k in u if k >= STRIDE) if atom.name in ("power", "log") else 1
            if lead % STRIDE or lead >= FIRST_ATOM:
                return None
            share, rest = _divided(by_column(affine).get(lead, {}), u[lead]), dict(affine)
            self._table.multiply(share, u, -1.0, rest)
            affine = {k: value for k, value in rest.items() if abs(value) > ROUNDING * abs(affine.get(k, 0.0))}
            if max(affine, default=0) >= STRIDE:
                return None
            if atom.name == "log":
                self._table.multiply(share, {self._key("entropy", [u], 0.0, node): 1.0}, 1.0, form)
            else:
                self._table.multiply(share, self.power(u, atom.exponent + 1, node), 1.0, form)
        self._table.multiply(affine, {key: 1.0}, 1.0, form)
        return form

    def _key(self, name: str, arguments: list[Form], exponent: float, node: Any) -> int:
        definition = name, exponent, *(tuple(sorted(argument.items())) for argument in arguments)
        if definition not in self._keys:
            key = self._keys[definition] = FIRST_ATOM + STRIDE * len(self.known)
            self.known[key] = Atom(name, tuple(arguments), exponent, node)
        return self._keys[definition]


def is_abs(atom: Atom) -> bool:
    """Whether it is the greater of a form and its negative."""
    return atom.name == "max" and len(atom.arguments) == 2 and atom.arguments[0] == _divided(atom.arguments[1], -1.0)


def _lead(form: Form) -> float:
    return form[min(key for key in form if key >= STRIDE)]


def _divided(form: Form, divisor: float) -> Form:
    return {key: value / divisor for key, value in form.items()}


def _ratio(left: Form, right: Form) -> float:
    """The number that takes the right form to the left one, or 0 if there is none."""
    ratio = _lead(left) / _lead(right) if left.keys() == right.keys() else 0.0
    return ratio if ratio and all(math.isclose(left[k], ratio * right[k], rel_tol=ROUNDING) for k in left) else 0.0
