"""Max-min, two-stage robust and bilevel problems whose inner problem is linear, integer or convex, for Pyomo.

Importing the package registers ``SolverFactory("maximin")`` and
``TransformationFactory("maximin.single_level")``.
"""

import sys

from pyomo_maximin._modelling import blocks as _blocks  # it must come before anything that imports SciPy

# isort: split
from pyomo_maximin._errors import ModelError
from pyomo_maximin._files.from_mps import from_mps
from pyomo_maximin._files.to_mps import to_mps
from pyomo_maximin._interface import transformation as _transformation  # noqa: F401
from pyomo_maximin._interface.phi import Phi
from pyomo_maximin._interface.solver import MaximinSolver
from pyomo_maximin._modelling.blocks import BilevelBlock, FirstStageBlock, MaximinBlock
from pyomo_maximin._modelling.from_lp import from_lp

__all__ = [
    "BilevelBlock",
    "FirstStageBlock",
    "MaximinBlock",
    "MaximinSolver",
    "ModelError",
    "Phi",
    "from_lp",
    "from_mps",
    "to_mps",
]

# A pickle of format 1 looks for the components under this name.
sys.modules[f"{__name__}._block"] = _blocks
