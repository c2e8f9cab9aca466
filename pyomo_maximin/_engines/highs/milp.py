"""Other names for the functions of `_engines.mip` and `_engines.highs.relaxation`."""

from pyomo_maximin._engines.highs.relaxation import has_ray, load, narrow_bounds, supply_bounds
from pyomo_maximin._engines.mip import grow_milp, solve_milp

__all__ = ["grow_milp", "has_ray", "load", "narrow_bounds", "solve_milp", "supply_bounds"]
