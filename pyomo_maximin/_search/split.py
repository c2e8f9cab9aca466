"""Prove a problem of any class."""

from pyomo_maximin._program.program import Program
from pyomo_maximin._proofs.table import prove
from pyomo_maximin._run.run import Run
from pyomo_maximin._run.status import Outcome


def prove_in_parts(program: Program, run: Run) -> Outcome:
    """The global optimum within the gap, or the best point and the best bound."""
    return prove(program, run)
