"""Max-min problems whose inner problem is a linear program, for Pyomo.

Importing the package registers ``SolverFactory("maximin")`` and
``TransformationFactory("maximin.single_level")``.
"""

from pyomo_maximin import _pyomo_private, _transformation  # noqa: F401 (the first must come before SciPy)
from pyomo_maximin._block import MaximinBlock
from pyomo_maximin._errors import ModelError
from pyomo_maximin._from_lp import from_lp
from pyomo_maximin._phi import Phi
from pyomo_maximin._solver import MaximinSolver

__all__ = ["MaximinBlock", "MaximinSolver", "ModelError", "Phi", "from_lp"]
