"""Which evaluator gives the value of an x, for each class of problem."""

from pyomo_maximin._bilevel.integer.evaluator import IntegerEvaluator
from pyomo_maximin._bilevel.pieces import Pieces
from pyomo_maximin._local.evaluator import Evaluator
from pyomo_maximin._program.program import Program
from pyomo_maximin._run.run import Run


def evaluator_for(program: Program, run: Run) -> Evaluator:
    """The evaluator that verifies this problem's points."""
    if program.leader is None:
        return Evaluator(program, run.clock)
    return Pieces(program, run) if program.inner.integer is None else IntegerEvaluator(program, run.clock)
