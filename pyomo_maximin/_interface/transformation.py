"""``TransformationFactory("maximin.single_level")``: the game as an ordinary model, and the way back."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyomo import core
from pyomo.common.modeling import unique_component_name
from pyomo.core import Transformation, TransformationFactory

from pyomo_maximin._bilevel.kkt import KKT
from pyomo_maximin._bilevel.pieces import Pieces
from pyomo_maximin._bilevel.slopes import as_bilevel
from pyomo_maximin._engines.formulation import Formulation
from pyomo_maximin._errors import LOGGER, ModelError
from pyomo_maximin._interface.answer import answer_at, load
from pyomo_maximin._interface.form_block import as_block
from pyomo_maximin._interface.options import resolve
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._local.geometry.entry import first_guess
from pyomo_maximin._modelling.blocks import NeedsMaximinSolver
from pyomo_maximin._program.arrays import Array
from pyomo_maximin._program.point import Point, State
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import with_scale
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
        program = reading.program
        program = with_scale(program, np.ones(len(program.row_scale)), np.ones(len(program.column_scale)))
        if program.leader is None and program.inner.curvature is not None:
            program = as_bilevel(program)
        block = as_block(_choose_form(program, form, dual_bound), program, reading)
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
        reading, clock = block.maximin_reading, Clock()
        x, y = _present_point(reading, block)
        point = _recovered(reading.program, x, y, clock)
        if point is None or _has_moved(reading, x, point.x):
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
    """The single-level form that the option ``form`` asks for, in the user's units."""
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


def _present_point(reading: Reading, block: Any) -> tuple[Array, Array]:
    """The Program's x, and y in the user's units, as another solver has left them on the transformed model."""
    program = reading.program
    # A solver leaves no value on a variable that makes no difference.
    x = reading.present_x()
    x = np.where(np.isnan(x), first_guess(program)[: len(x)], x)
    y = np.array([variable.value or 0.0 for variable in (*reading.y, *getattr(block, "added_y", {}).values())])
    if program.leader is not None:
        copy, column = program.leader.copies.T
        x = np.append(x, y[column[copy >= len(x)]])
    return reading.complete(x), y


def _has_moved(reading: Reading, x: Array, verified: Array) -> bool:
    """Whether a decision of the outer player had to move by more than a solver's tolerances to be allowed."""
    program = reading.program
    own = np.arange(len(x)) < len(reading.x)
    if program.leader is not None:
        own &= ~program.leader.dependent(len(x))
    return bool((own & (np.abs(verified - x) > _SLIP * np.maximum(program.outer.unit, np.abs(x)))).any())


def _recovered(program: Program, x: Array, y: Array, clock: Clock) -> Point | None:
    """The verified point at another solver's x and y, or None if there is none."""
    if program.leader is None:
        return Evaluator(program, clock).at(x)
    # That x may miss a tie by a tolerance. So y picks the piece, and x may move a little on it.
    outer, own = program.outer, ~program.leader.dependent(len(x))
    reach = np.where(own, _SLIP / 2 * np.maximum(outer.unit, np.abs(x)), np.inf)
    near = replace(outer, lower=np.maximum(outer.lower, x - reach), upper=np.minimum(outer.upper, x + reach))
    pieces = Pieces(replace(program, outer=near), Run(clock=clock))
    if not (terms := program.terms.at(x)).defined:
        return None
    no_duals = np.zeros(len(program.row_scale))
    reply = Point(program.inner, x, State.OPTIMAL, terms, value=0.0, y=y / program.column_scale, duals=no_duals)
    columns = pieces.kkt.columns_at(reply)
    return pieces.on_piece(columns[pieces.kkt.form.pairs[:, 0]] <= _SLIP / 10, columns)
