"""``TransformationFactory("maximin.single_level")``: the game as an ordinary model, and the way back."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo import core
from pyomo.common.modeling import unique_component_name
from pyomo.core import Transformation, TransformationFactory
from scipy import sparse

from pyomo_maximin._bilevel.kkt import KKT
from pyomo_maximin._bilevel.pieces import Pieces
from pyomo_maximin._bilevel.slopes import as_bilevel
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._errors import LOGGER, ModelError
from pyomo_maximin._interface.answer import answer_at, load
from pyomo_maximin._interface.options import resolve
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._modelling.blocks import NeedsMaximinSolver
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.terms import combination
from pyomo_maximin._reading.integer_follower import require_multipliers
from pyomo_maximin._reading.model import Reading, read_game
from pyomo_maximin._run.clock import Clock
from pyomo_maximin._run.run import Run
from pyomo_maximin._single_level.forms import Forms

#: In units of x: how far another solver's tolerances may leave x from an allowed point.
_SLIP = 1e-4
#: The relative gap at which MILP solvers stop by default. A larger error in the objective is worth a warning.
_USUAL_GAP = 1e-4


@TransformationFactory.register("maximin.single_level", doc="The exact single-level form of a max-min model")
class SingleLevel(Transformation):
    """Replaces the inner LPs by their duals or their KKT conditions, for a global solver of the user's choice.

    Call `apply_to`, solve the model with that solver, and call `recover`.
    """

    def apply_to(self, model: Any, *, form: str = "auto", dual_bound: float | None = None) -> None:
        """Add the block ``single_level``, and deactivate the objectives and the inner constraints.

        Parameters
        ----------
        model : Block
            Holds a MaximinBlock or a BilevelBlock.
            Its Params and fixed variables are taken at their present values.
        form : {"auto", "dual", "kkt"}
            The inner LP's dual with a feasible copy of y, or its optimality conditions with SOS1 constraints.
            "auto" takes the dual unless x multiplies an unbounded multiplier, on which a solver may never finish.
            For a leader with its own objective, "dual" adds strong duality as a row, and "auto" takes "kkt".
            So they do for a convex follower.
        dual_bound : float, optional
            A known bound on the size of the multipliers of the rows that x enters.

        Raises
        ------
        ModelError
            If the model is outside the problem class. It is then left as it was.
        """
        if form not in ("auto", "dual", "kkt"):
            raise ValueError(f"The option form={form!r} is invalid: it must be 'auto', 'dual' or 'kkt'.")
        dual_bound = resolve({"dual_bound": dual_bound}).dual_bound
        reading = read_game(model, "The single-level form")
        require_multipliers(reading, "The single-level form needs them. Use SolverFactory('maximin') instead.")
        program = _unscaled(reading.program)
        if program.leader is None and program.inner.curvature is not None:
            program = as_bilevel(program)
        block = _as_block(_choose_form(program, form, dual_bound), program, reading)
        block.maximin_reading = reading

        for kind in core.Objective, NeedsMaximinSolver:
            for component in list(model.component_data_objects(kind, active=True)):
                component.deactivate()
        for constraint in (*reading.rows, *(() if reading.extremes is None else reading.outer_rows)):
            constraint.deactivate()
        model.add_component(unique_component_name(model, "single_level"), block)

    def create_using(self, model: Any, *, form: str = "auto", dual_bound: float | None = None) -> Any:
        """Apply the transformation to a clone, and return that."""
        clone = model.clone()
        self.apply_to(clone, form=form, dual_bound=dual_bound)
        return clone

    def recover(self, model: Any) -> float:
        """Solve the inner LP at the transformed model's present x, and load the answer as the solver does.

        That gives y, and the inner multipliers if the model has the import Suffixes ``dual`` and ``rc``.
        It warns if the value is not the one that the single-level objective had.

        Returns
        -------
        float
            The game's value at that x.

        Raises
        ------
        ModelError
            If the model was not transformed, or x is not an allowed point to within a solver's tolerances.
        """
        blocks = model.component_data_objects(core.Block, active=True, descend_into=False)
        block = next((block for block in blocks if hasattr(block, "maximin_reading")), None)
        if block is None:
            raise ModelError(f"The model '{model.name}' has no single-level block. Apply the transformation first.")
        reading = block.maximin_reading
        program, clock = reading.program, Clock()
        # A solver leaves no value on a variable that makes no difference.
        x = reading.present_x()
        x = np.where(np.isnan(x), first_guess(program)[: len(x)], x)
        y = np.array([variable.value or 0.0 for variable in (*reading.y, *getattr(block, "added_y", {}).values())])
        if program.leader is not None:
            x = np.append(x, y[program.leader.copies[program.leader.copies[:, 0] >= len(x), 1]])
        x = reading.complete(x)
        point = _recovered(program, x, y, clock)
        own = np.arange(len(x)) < len(reading.x)
        own &= True if program.leader is None else ~program.leader.dependent(len(x))
        if point is None or (own & (np.abs(point.x - x) > _SLIP * np.maximum(program.outer.unit, np.abs(x)))).any():
            raise ModelError(
                f"The outer variables of '{model.name}' are not at an allowed point: they break a bound, a domain "
                "or a constraint, or leave the inner LP without an optimum. Solve the transformed model first."
            )
        answer = answer_at(reading, point, clock)
        claimed = core.value(block.objective, exception=False)
        if claimed is not None and abs(claimed - answer.value) > _USUAL_GAP * max(abs(answer.value), 1.0):
            LOGGER.warning(
                f"'{block.objective.name}' is {claimed:.8g}, but the game's value at this x is {answer.value:.8g}. "
                "If the solver called x optimal, its tolerances misled it. Tighten them, or solve the original model "
                "with SolverFactory('maximin')."
            )
        load(reading, answer)
        return answer.value


def _choose_form(program: Program, form: str, dual_bound: float | None) -> Formulation:
    clock = Clock()
    if program.leader is None:
        forms = Forms(program, clock, dual_bound, natural=True)
        return forms.feasible_dual if form == "dual" or (form == "auto" and forms.dual_is_bounded) else forms.kkt()
    if dual_bound is not None:
        raise ValueError(
            "The option dual_bound has no effect on a bilevel model that is not zero-sum, or on a convex follower. "
            "Leave it out."
        )
    kkt = KKT(program, clock, natural=True)
    if kkt.doubt:
        LOGGER.warning(f"The single-level form may leave out some x: {kkt.doubt}.")
    chosen = kkt.tied() if form == "dual" else kkt.form
    if form == "dual":
        chosen.pairs = chosen.pairs[:0]
    return kkt.finished(chosen, clock, pairs=False)


def _recovered(program: Program, x: Array, y: Array, clock: Clock) -> Point | None:
    """The verified point at another solver's x and y."""
    if program.leader is None:
        return Evaluator(program, clock).at(x)
    # That x may miss a tie by a tolerance. So y picks the piece, and x may move a little on it.
    outer, own = program.outer, ~program.leader.dependent(len(x))
    reach = np.where(own, _SLIP / 2 * np.maximum(outer.unit, np.abs(x)), np.inf)
    near = replace(outer, lower=np.maximum(outer.lower, x - reach), upper=np.minimum(outer.upper, x + reach))
    pieces = Pieces(replace(program, outer=near), Run(clock=clock))
    y, terms = y / program.column_scale, program.terms.at(x)
    if not terms.defined:
        return None
    columns = pieces.kkt.columns_at(
        Point(program.inner, x, State.OPTIMAL, terms, 0.0, y, np.zeros(len(program.row_scale)))
    )
    return pieces.on_piece(columns[pieces.kkt.form.pairs[:, 0]] <= _SLIP / 10, columns)


def _unscaled(program: Program) -> Program:
    rows, columns = program.row_scale, program.column_scale
    inner = program.inner.rescaled(1 / rows, 1 / columns)
    return replace(program, inner=inner, row_scale=np.ones(len(rows)), column_scale=np.ones(len(columns)))


def _term(_: int, operation: str, u: Any, v: Any) -> Any:
    if operation == "product":
        return u * v
    return u**v if operation in ("power", "variable_power") else getattr(core, operation)(u)


def _own_and_added(block: Any, name: str, own: list[Any], form: Formulation, columns: Array) -> list[Any]:
    """The user's variables for the first of these columns, and new ones on the block for the others."""
    bounds = [(float(form.lower[j]), float(form.upper[j])) for j in columns[len(own) :]]
    if not bounds:
        return own
    block.add_component(name, core.Var(range(len(bounds)), bounds=dict(enumerate(bounds))))
    return [*own, *block.component(name).values()]


def _as_block(form: Formulation, program: Program, reading: Reading) -> Any:
    """The form on the user's own x and y. The user's outer constraints stand for X, unless one is not smooth."""
    block = core.Block(concrete=True)
    y = _own_and_added(block, "added_y", reading.y, form, form.columns["y"])
    copies = (
        {} if program.leader is None else {k: y[j] for k, j in program.leader.copies.tolist() if k >= len(reading.x)}
    )
    others = iter(_own_and_added(block, "added_x", reading.x, form, np.delete(form.columns["x"], list(copies))))
    x = [copies[k] if k in copies else next(others) for k in range(form.terms.n)]
    variables, standing = (
        dict(zip(form.columns["y"].tolist(), y, strict=True)),
        ("copy", "outer" * (reading.extremes is None)),
    )
    for name, columns in form.columns.items():
        columns = np.setdiff1d(columns, form.products[:, 0])
        if name not in ("one", "x", "term", "y") and len(columns):
            group = core.Var(range(len(columns)), domain=core.Binary if form.integer[columns].all() else core.Reals)
            block.add_component(name, group)
            for variable, j in zip(group.values(), columns.tolist(), strict=True):
                variable.bounds = float(form.lower[j]), float(form.upper[j])
                variables[j] = variable
    items = form.symbolic(x, variables.__getitem__, _term)

    for name, matrix, lower, upper in form.rows:
        for i in np.flatnonzero((np.isfinite(lower) | np.isfinite(upper)) & (name not in standing)).tolist():
            body, low, high = combination(matrix, i, items), float(lower[i]), float(upper[i])
            if not matrix.indices[matrix.indptr[i] : matrix.indptr[i + 1]].any():
                if low <= body <= high:
                    continue
                # No x has an optimum, and a solver should say so; but Pyomo refuses a row without variables.
                if block.component("zero") is None:
                    block.zero = core.Var(bounds=(0, 0))
                body += block.zero
            if block.component(name) is None:
                block.add_component(name, core.ConstraintList())
            block.component(name).add(body == low if low == high else (low, body, high))
    if len(form.pairs):
        pairs = [([items[first], items[second]], [1, 2]) for first, second in form.pairs.tolist()]
        block.complementarity = core.SOSConstraint(range(len(pairs)), rule=lambda _, k: pairs[k], sos=1)
    sign = reading.program.sign
    sense = core.maximize if sign > 0 else core.minimize
    block.objective = core.Objective(expr=combination(sparse.csr_array(sign * form.gain[None]), 0, items), sense=sense)
    return block
