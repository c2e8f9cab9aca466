"""Split Pyomo expressions into coefficients of y, each a linear combination of terms in x.

Pyomo's own parameterized visitor leaves the coefficients as expression trees, which would have to
be walked again, and it makes no promise of stability. A part that is not linear in y, or not smooth in x, becomes an
atom if it can be convex, and is refused otherwise.
"""

import math
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

from pyomo.core import expr as nodes
from pyomo.core import value
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from pyomo_maximin._errors import ModelError
from pyomo_maximin._program.functions import FUNCTIONS
from pyomo_maximin._reading.atoms import FIRST_ATOM, Atoms
from pyomo_maximin._reading.components import Components, Player
from pyomo_maximin._reading.refusals import OutsideClass, Refusals, brief, free_variables, unusable
from pyomo_maximin._reading.term_table import STRIDE, Form, TermTable, add_form, negated, without_zeros

#: An expression that is nested deeper is read leaves first. A recurrence that uses each step twice would
#: otherwise be walked 2**depth times.
_DEEPEST = 10


class ExpressionReader:
    """Turns expressions into forms, and collects the x and y that it meets."""

    def __init__(self, components: Components, check_time: Callable[[], None]) -> None:
        self.table = TermTable()
        self.atoms = Atoms(self.table)
        #: The outer variable of each term's number.
        self._variables: dict[int, Any] = {}
        #: Each x with its term's number, each y in the order of the columns, and each y's follower.
        self.x: list[tuple[Any, int]] = []
        self.y: list[Any] = []
        self.y_owners: list[Player] = []
        self.refusals = Refusals(components, self.atoms, self.y)
        self._components, self._check_time = components, check_time
        self._keys: dict[int, int] = {}
        #: Forms by their node's id. The nodes are kept, or Python would give a freed one's id to another.
        self._known: dict[int, Form] = {}
        self._kept: list[Any] = []
        self._refused: dict[int, ModelError] = {}
        self._depth = 0
        self._lifted: set[int] | None = None
        #: The components that were read leaves first.
        self.unusual: list[Any] = []
        self._functions: dict[tuple[Any, ...], Form] = {}
        self._component: Any = None
        self._handlers: dict[type, Callable[[Any, float, Form], None]] = {}

    def read(self, component: Any, expression: Any, minus: Any = None) -> Form:
        """The form of ``expression - minus``. Errors name the component."""
        self._check_time()
        self._component = component
        form: Form = {}
        for part, sign in (expression, 1.0), (minus, -1.0):
            if part is not None:
                try:
                    self._depth = 0
                    piece = self._form(part)
                except RecursionError:
                    self.unusual.append(component)
                    piece = self._form_from_below(part)
                except OutsideClass as refusal:
                    raise ModelError(*refusal.args) from None
                if form or sign < 0 or id(part) in self._known:
                    add_form(piece, sign, form)
                else:
                    form = piece
        if not math.isfinite(sum(form.values())):
            raise unusable(self._component, expression if minus is None else (expression, minus))
        return form

    def refuse_atoms(self, component: Any, form: Form) -> Form:
        """The form, which must be linear in y and smooth in x."""
        if not self.atoms.known:
            return form
        for key in self.atoms.held(form):
            raise self.refusals.of_atom(component, self.atoms.known[key])
        return {key: coefficient for key, coefficient in form.items() if key < FIRST_ATOM}

    def variables_in(self, form: Form) -> list[Any]:
        """The outer variables that a form holds, in its terms and atoms too."""
        numbers = self.table.variables_in(key % STRIDE for key in self.atoms.leaves(form))
        return [self._variables[number] for number in sorted(numbers) if number in self._variables]

    def lift(self) -> None:
        """From now on read each y as if it were an x too, so that the leader may use it in any smooth function."""
        self._lifted, self.refusals.lifted = set(map(id, self.y)), True
        self._keys = {key: term for key, term in self._keys.items() if key not in self._lifted}
        self._known, self._functions, self._refused = {}, {}, {}

    def number(self, component: Any, expression: Any) -> float:
        """The value of an expression without free variables. It may be infinite."""
        self._component = component
        try:
            result = float(value(expression, exception=False))
        except (TypeError, ValueError, ArithmeticError):
            result = math.nan
        if math.isnan(result):
            raise unusable(self._component, expression)
        return result

    def _form_from_below(self, expression: Any) -> Form:
        """Read a deeply nested expression leaves first, so that no call goes deep and a shared part is read once."""

        def enter(_: Any, child: Any, __: int) -> tuple[bool, None]:
            return _is_operation(child) and id(child) not in self._known and id(child) not in self._refused, None

        def leave(node: Any, _: Any) -> None:
            self._check_time()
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

    def _handler(self, node: Any) -> Callable[[Any, float, Form], None]:
        """The method that adds ``scale * node`` to a form."""
        try:
            return self._handlers[node.__class__]
        except KeyError:
            handler = self._handlers[node.__class__] = self._choose_handler(node)
            return handler

    def _choose_handler(self, node: Any) -> Callable[[Any, float, Form], None]:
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
        form[0] = form.get(0, 0.0) + scale * self.number(self._component, node)

    def _add_variable(self, node: Any, scale: float, form: Form) -> None:
        key = self._keys.get(id(node))
        if key is None:
            if node.fixed:
                self._add_constant(node, scale, form)
                return
            key = self._keys[id(node)] = self._register(node)
        form[key] = form.get(key, 0.0) + scale

    def _register(self, variable: Any) -> int:
        owner = self._components.owner(variable)
        if owner is self._components.outer or owner is self._components.planner:
            return self._new_x(variable)
        if owner is None:
            self._components.refuse_foreign(self._component, variable)
            raise ModelError(
                f"{self._component.name} uses {variable.name}, an inner variable of a game that is "
                "deactivated or outside the model being solved. Activate that block, or fix the variable."
            )
        if self._lifted is None or id(variable) not in self._lifted:
            self.y.append(variable)
            self.y_owners.append(owner)
        if self._lifted is None:
            return len(self.y) * STRIDE
        return self._new_x(variable)

    def _new_x(self, variable: Any) -> int:
        number = self.table.variable()
        self.x.append((variable, number))
        self._variables[number] = variable
        return number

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
        for child in children if len(children) < 200 else self._timed(children):
            if known and id(child) in known:
                add_form(known[id(child)], scale, form)
            else:
                (handlers.get(child.__class__) or self._handler(child))(child, scale, form)
        self._depth -= 1

    def _timed(self, children: Any) -> Iterator[Any]:
        """One sum can hold most of a model."""
        for start in range(0, len(children), 200):
            self._check_time()
            yield from children[start : start + 200]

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
        except OutsideClass:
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
        self._multiply(node, left, right, scale, form)

    def _is_zero(self, node: Any) -> bool:
        try:
            return not free_variables(node) and self.number(self._component, node) == 0
        except ModelError:
            return False

    def _mention(self, node: Any, form: Form) -> None:
        """Read a part that makes no difference. Pyomo still evaluates it, so its variables need values."""
        for variable in free_variables(node):
            self._add_variable(variable, 0.0, form)

    def _multiply(self, node: Any, left: Form, right: Form, scale: float, form: Form) -> None:
        if min(max(left, default=0), max(right, default=0)) >= STRIDE:
            left, right = without_zeros(left), without_zeros(right)
        if max(left, default=0) > max(right, default=0):
            left, right = right, left
        if any(left):
            self._finite(left), self._finite(right)
        if max(left, default=0) < STRIDE:
            self.table.multiply(left, right, scale, form)
        elif (product := self.atoms.multiply(left, right, node)) is not None:
            add_form(product, scale, form)
        else:
            raise self.refusals.nonlinear(self._component, "it multiplies {} by {}", left, right)

    def _add_division(self, node: Any, scale: float, form: Form) -> None:
        top, bottom = node.args
        inverse = self._power(node, self._argument(bottom), -1.0)
        self._multiply(node, self._form(top), inverse, scale, form)

    def _add_power(self, node: Any, scale: float, form: Form) -> None:
        exponent = self._argument(node.args[1])
        self._descend(node)
        if any(exponent):
            base = self._argument(node.args[0])
            if not any(base) and base.get(0, 0.0) > 0:
                scaled: Form = {}
                add_form(exponent, math.log(base[0]), scaled)
                result = self._function(node, "exp", without_zeros(scaled))
            elif max(exponent) >= STRIDE:
                raise self.refusals.nonlinear(self._component, "it has {} in an exponent", exponent)
            elif max(base, default=0) >= STRIDE:
                raise self.refusals.nonlinear(self._component, "it raises {} to a power", base)
            else:  # exp(exponent * log(base)) would forbid a base of 0 or less
                result = {self.table.variable_power(base, exponent): 1.0}
        elif (power := exponent.get(0, 0.0)) in (0, 1):
            base = self._form(node.args[0])
            result = base if power else {0: 1.0}
        else:
            result = self._power(node, self._argument(node.args[0]), power)
        self._depth -= 1
        add_form(result, scale, form)

    def _add_function(self, node: Any, scale: float, form: Form) -> None:
        name = node.getname()
        self._descend(node)
        if name == "sqrt":
            add_form(self._power(node, self._argument(node.args[0]), 0.5), scale, form)
        elif name in FUNCTIONS:
            # Large models repeat a few functions many times.
            inside = self._form(node.args[0])
            seen = name, *inside.items()
            if seen not in self._functions:
                self._functions[seen] = self._function(node, name, self._finite(without_zeros(inside)))
            add_form(self._functions[seen], scale, form)
        elif name in ("abs", "max", "min") and free_variables(node):
            add_form(self._maximum(node, name), -scale if name == "min" else scale, form)
        else:
            self._add_other(node, scale, form)
        self._depth -= 1

    def _maximum(self, node: Any, name: str) -> Form:
        """abs(u) is max(u, -u), and -min(u, v) is max(-u, -v). A piece that the bounds of x keep below another goes."""
        pieces = [self._argument(argument) for argument in node.args]
        others = [negated(piece) for piece in pieces]
        pieces = others if name == "min" else pieces + others if name == "abs" else pieces
        ranges = [self._range(piece) for piece in pieces]
        top = max(range(len(pieces)), key=ranges.__getitem__)
        pieces = [piece for k, piece in enumerate(pieces) if k == top or ranges[k][1] > ranges[top][0]]
        return pieces[0] if len(pieces) == 1 else self.atoms.maximum(pieces, node)

    def _range(self, form: Form) -> tuple[float, float]:
        """The least and greatest value of a form that is affine in x. Any other has no limits."""
        low = high = form.get(0, 0.0)
        for key, coefficient in form.items():
            if key:
                variable = self._variables.get(key)
                sides = (None, None) if variable is None else (variable.lower, variable.upper)
                least, most = sorted(
                    coefficient * (end if side is None else self.number(self._component, side))
                    for side, end in zip(sides, (-math.inf, math.inf), strict=True)
                )
                low, high = low + least, high + most
        return low, high

    def _add_branch(self, node: Any, scale: float, form: Form) -> None:
        condition, *branches = node.args
        if free_variables(condition):
            raise self.refusals.not_smooth(self._component, "Expr_if", condition)
        taken, other = branches if self.number(self._component, condition) else reversed(branches)
        add_form(self._form(taken), scale, form)
        self._mention(other, form)

    def _add_other(self, node: Any, scale: float, form: Form) -> None:
        if free_variables(node):
            raise self.refusals.not_smooth(self._component, node.getname(), node)
        self._add_constant(node, scale, form)

    def _argument(self, node: Any) -> Form:
        """The form of a function's argument."""
        form = self._form(node)
        return self._finite(without_zeros(form) if 0.0 in form.values() else form)

    def _power(self, node: Any, base: Form, exponent: float) -> Form:
        if max(base, default=0) >= STRIDE:
            try:
                return self.atoms.power(base, exponent, node)
            except (OverflowError, ZeroDivisionError):
                raise unusable(self._component, node) from None
        if any(base):
            return {self.table.function("power", base, exponent): 1.0}
        return self._fold(node, math.pow, base.get(0, 0.0), exponent)

    def _function(self, node: Any, name: str, argument: Form) -> Form:
        if max(argument, default=0) >= STRIDE:
            if (form := self.atoms.function(name, argument, node)) is None:
                raise self.refusals.nonlinear(self._component, f"it takes {name} of {{}}", argument)
            return form
        if any(argument):
            return {self.table.function(name, argument): 1.0}
        return self._fold(node, getattr(math, name), argument.get(0, 0.0))

    def _fold(self, node: Any, function: Callable[..., float], *arguments: float) -> Form:
        try:
            return {0: function(*arguments)}
        except (ValueError, ArithmeticError):
            raise ModelError(
                f"{self._component.name} holds {brief(node)}, which is undefined for the present data. "
                "Correct the Params and fixed variables in it."
            ) from None

    def _finite(self, form: Form) -> Form:
        if not math.isfinite(sum(form.values())):
            raise unusable(self._component, self._component.expr)
        return form


def _is_operation(node: Any) -> bool:
    return (
        hasattr(node, "is_expression_type")
        and node.is_expression_type()
        and node.is_potentially_variable()
        and node.is_numeric_type()
    )
