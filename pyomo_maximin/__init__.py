"""Max-min problems whose inner problem is a linear program, for Pyomo.

Importing the package registers ``SolverFactory("maximin")``.
"""

from pyomo_maximin._block import MaximinBlock
from pyomo_maximin._errors import ModelError
from pyomo_maximin._solver import MaximinSolver

__all__ = ["MaximinBlock", "MaximinSolver", "ModelError"]
