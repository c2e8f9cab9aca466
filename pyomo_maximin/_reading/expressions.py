"""Walk a Pyomo expression, and turn it into a form: coefficients of y, each a linear combination of terms in x.

Pyomo's own parameterized visitor leaves the coefficients as expression trees, which would have to be walked again, and
it makes no promise of stability. Sums, and products with a coefficient, are done here. `algebra` does the rest.
"""

import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, TypeAlias

from pyomo.core import expr as nodes
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.functions import FUNCTIONS
from pyomo_maximin._reading.algebra import Algebra
from pyomo_maximin._reading.atoms import Atoms
from pyomo_maximin._reading.components import Components
from pyomo_maximin._reading.constants import constant_value, free_variables, require_finite, unusable
from pyomo_maximin._reading.refusals import OutsideClass, Refusals
from pyomo_maximin._reading.term_table import STRIDE, Form, TermTable, add_form, is_constant, without_zeros
from pyomo_maximin._reading.variables import Variables

#: An expression that is nested deeper is read leaves first. A recurrence that uses each step twice would
#: otherwise be walked 2**depth times.
_DEEPEST = 10
#: Within one sum, the time limit is checked after so many terms.
_TERMS_PER_CHECK = 200

#: Called with (node, scale, form), it adds ``scale * node`` to the form. Every method named ``_add_*`` is one.
_Handler: TypeAlias = Callable[[Any, float, Form], None]


class ExpressionReader:
    """Turns expressions into forms. The variables, terms and atoms that it meets are collected in its attributes."""

    def __init__(self, components: Components, check_time: Callable[[], None]) -> None:
        self.check_time = check_time
        self.table = TermTable()
        self.atoms = Atoms(self.table)
        self.variables = Variables(components, self.table)
        self.refusals = Refusals(components, self.atoms, self.variables)
        #: The components that were read leaves first.
        self.unusual: list[Any] = []
        self._algebra = Algebra(self.table, self.atoms, self.variables, self.refusals)
        self._handlers: dict[type, _Handler] = {}
        #: The component being read, and how deep in its expression the walk is.
        self._component: Any = None
        self._depth = 0
        #: Forms and refusals by their node's id. The nodes are kept, or Python would give a freed one's id to another.
        self._known: dict[int, Form] = {}
        self._refused: dict[int, ModelError] = {}
        self._kept: list[Any] = []
        #: The forms of smooth functions, by their name and argument. Large models repeat a few many times.
        self._functions: dict[tuple[Any, ...], Form] = {}

    def read(self, component: Any, expression: Any, minus: Any = None) -> Form:
        """The form of ``expression - minus``, which the caller may change. Errors name the component."""
        self.check_time()
        self._component = component
        form: Form = {}
        for part, sign in (expression, 1.0), (minus, -1.0):
            if part is None:
                continue
            piece = self._form_of_root(part)
            if sign < 0 or id(part) in self._known:
                add_form(piece, sign, form)
            else:
                form = piece
        if not math.isfinite(sum(form.values())):
            raise unusable(component, expression, minus)
        return form

    def start_copying_y(self) -> None:
        """From now on read each y as an outer variable too. The forms in store held y as columns, so they go."""
        self.variables.start_copying_y()
        self._known, self._functions, self._refused = {}, {}, {}

    def _form_of_root(self, expression: Any) -> Form:
        self._depth = 0
        try:
            return self._form(expression)
        except RecursionError:
            self.unusual.append(self._component)
            return self._form_from_below(expression)
        except OutsideClass as refusal:
            raise ModelError(*refusal.args) from None

    def _form_from_below(self, expression: Any) -> Form:
        """Read a deeply nested expression leaves first, so that no call goes deep and a shared part is read once."""

        def enter(_: Any, child: Any, __: int) -> tuple[bool, None]:
            return _is_operation(child) and id(child) not in self._known and id(child) not in self._refused, None

        def leave(node: Any, _: Any) -> None:
            self.check_time()
            self._depth = 0
            try:
                self._remember(node, self._form(node))
            except OutsideClass as refusal:  # it stands only if the node is used: its coefficient may be 0
                self._refused[id(node)] = refusal
                self._kept.append(node)

        StreamBasedExpressionVisitor(beforeChild=enter, exitNode=leave).walk_expression_nonrecursive(expression)
        return self._form(expression)

    def _remember(self, node: Any, form: Form) -> None:
        self._known[id(node)] = form
        self._kept.append(node)

    def _descend(self, node: Any) -> None:
        """Count one level of nesting. Each call is matched by lowering ``_depth``."""
        if self._refused and id(node) in self._refused:
            raise self._refused[id(node)]
        self._depth += 1
        if self._depth > _DEEPEST:
            raise RecursionError

    def _form(self, node: Any) -> Form:
        """A node's form, which may be shared: do not change it."""
        form = self._known.get(id(node))
        if form is None:
            form = {}
            self._handler(node)(node, 1.0, form)
        return form

    def _handler(self, node: Any) -> _Handler:
        try:
            return self._handlers[node.__class__]
        except KeyError:
            handler = self._handlers[node.__class__] = self._choose_handler(node)
            return handler

    def _choose_handler(self, node: Any) -> _Handler:
        if isinstance(node, Real):
            return self._add_number
        if not hasattr(node, "is_potentially_variable") or not node.is_potentially_variable():
            return self._add_constant
        if node.is_variable_type():
            return self._add_variable
        if node.is_named_expression_type():
            return self._add_named
        for kind, handler in (
            (nodes.SumExpression, self._add_sum),
            (nodes.ProductExpression, self._add_product),
            (nodes.NegationExpression, self._add_negation),
            (nodes.DivisionExpression, self._add_division),
            (nodes.PowExpression, self._add_power),
            (nodes.UnaryFunctionExpression, self._add_function),
            ((nodes.MaxExpression, nodes.MinExpression), self._add_function),
            (nodes.Expr_ifExpression, self._add_branch),
        ):
            if isinstance(node, kind):
                return handler
        return self._add_other

    def _add_number(self, node: Any, scale: float, form: Form) -> None:
        form[0] = form.get(0, 0.0) + scale * float(node)

    def _add_constant(self, node: Any, scale: float, form: Form) -> None:
        form[0] = form.get(0, 0.0) + scale * constant_value(self._component, node)

    def _add_variable(self, node: Any, scale: float, form: Form) -> None:
        key = self.variables.keys.get(id(node))
        if key is None:
            if node.fixed:
                self._add_constant(node, scale, form)
                return
            key = self.variables.register(self._component, node)
        form[key] = form.get(key, 0.0) + scale

    def _add_named(self, node: Any, scale: float, form: Form) -> None:
        if id(node) not in self._known:
            if node.expr is None:
                raise ModelError(f"{self._component.name} uses {node.name}, which is empty. Give it a value.")
            self._remember(node, self._form(node.expr))
        add_form(self._known[id(node)], scale, form)

    def _add_sum(self, node: Any, scale: float, form: Form) -> None:
        handlers, known = self._handlers, self._known
        children = node.args
        self._descend(node)
        for child in children if len(children) < _TERMS_PER_CHECK else self._timed(children):
            if known and id(child) in known:
                add_form(known[id(child)], scale, form)
            else:
                (handlers.get(child.__class__) or self._handler(child))(child, scale, form)
        self._depth -= 1

    def _timed(self, children: Any) -> Iterator[Any]:
        """The terms of a long sum, with checks of the time limit among them. One sum can hold most of a model."""
        for start in range(0, len(children), _TERMS_PER_CHECK):
            self.check_time()
            yield from children[start : start + _TERMS_PER_CHECK]

    def _add_negation(self, node: Any, scale: float, form: Form) -> None:
        self._add_sum(node, -scale, form)

    def _add_product(self, node: Any, scale: float, form: Form) -> None:
        left, right = node.args
        if (left.__class__ is float or left.__class__ is int) and left and id(right) not in self._known:
            (self._handlers.get(right.__class__) or self._handler(right))(right, scale * left, form)
            return
        depth = self._depth
        try:
            left, right = self._form(left), self._form(right)
        except OutsideClass:  # a factor of 0 excuses the other
            self._depth = depth
            if not any(map(self._is_zero, node.args)):
                raise
            self._mention(node, form)
            return
        if len(right) == 1 and max(left, default=0) < STRIDE:  # by far the commonest product: a coefficient times y
            ((key, coefficient),) = right.items()
            if not key % STRIDE:
                scale *= coefficient
                for term, factor in left.items():
                    form[key + term] = form.get(key + term, 0.0) + scale * factor
                return
        self._algebra.add_product(self._component, node, left, right, scale, form)

    def _is_zero(self, node: Any) -> bool:
        try:
            return not free_variables(node) and constant_value(self._component, node) == 0
        except ModelError:
            return False

    def _mention(self, node: Any, form: Form) -> None:
        """Read a part that makes no difference. Pyomo still evaluates it, so its variables need values."""
        for variable in free_variables(node):
            self._add_variable(variable, 0.0, form)

    def _add_division(self, node: Any, scale: float, form: Form) -> None:
        top, bottom = node.args
        inverse = self._algebra.power(self._component, node, self._argument(bottom), -1.0)
        self._algebra.add_product(self._component, node, self._form(top), inverse, scale, form)

    def _add_power(self, node: Any, scale: float, form: Form) -> None:
        base, exponent = node.args[0], self._argument(node.args[1])
        self._descend(node)
        if not is_constant(exponent):
            result = self._algebra.variable_power(self._component, node, self._argument(base), exponent)
        elif (power := exponent.get(0, 0.0)) in (0, 1):
            itself = self._form(base)  # even under the power 0, its variables need values
            result = itself if power else {0: 1.0}
        else:
            result = self._algebra.power(self._component, node, self._argument(base), power)
        self._depth -= 1
        add_form(result, scale, form)

    def _add_function(self, node: Any, scale: float, form: Form) -> None:
        name = node.getname()
        self._descend(node)
        if name == "sqrt":
            add_form(self._algebra.power(self._component, node, self._argument(node.args[0]), 0.5), scale, form)
        elif name in FUNCTIONS:
            argument = self._argument(node.args[0])
            if (seen := (name, *argument.items())) not in self._functions:
                self._functions[seen] = self._algebra.function(self._component, node, name, argument)
            add_form(self._functions[seen], scale, form)
        elif name in ("abs", "max", "min") and free_variables(node):
            arguments = [self._argument(argument) for argument in node.args]
            add_form(self._algebra.extreme(self._component, node, name, arguments), scale, form)
        else:
            self._add_other(node, scale, form)
        self._depth -= 1

    def _add_branch(self, node: Any, scale: float, form: Form) -> None:
        condition, *branches = node.args
        if free_variables(condition):
            raise self.refusals.not_smooth(self._component, "Expr_if", condition)
        taken, other = branches if constant_value(self._component, condition) else reversed(branches)
        add_form(self._form(taken), scale, form)
        self._mention(other, form)

    def _add_other(self, node: Any, scale: float, form: Form) -> None:
        if free_variables(node):
            raise self.refusals.not_smooth(self._component, node.getname(), node)
        self._add_constant(node, scale, form)

    def _argument(self, node: Any) -> Form:
        """The form of a function's argument, with no coefficient that is 0 or infinite."""
        form = self._form(node)
        require_finite(self._component, form)
        return without_zeros(form) if 0.0 in form.values() else form


def _is_operation(node: Any) -> bool:
    return (
        hasattr(node, "is_expression_type")
        and node.is_expression_type()
        and node.is_potentially_variable()
        and node.is_numeric_type()
    )
