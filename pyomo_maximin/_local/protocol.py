"""What a method is given, and what it yields."""

from collections.abc import Callable, Generator
from typing import TypeAlias

from pyomo_maximin._local.geometry.domain import Domain
from pyomo_maximin._program.point import Point
from pyomo_maximin._run.history import Step
from pyomo_maximin._run.options import Settings
from pyomo_maximin._run.status import Stop

Steps: TypeAlias = Generator[Step, None, Stop]
#: A method starts from a solved point of X. The driver owns the limits, the history and the log.
Method: TypeAlias = Callable[[Domain, Point, Settings], Steps]
