"""The entry to the two-stage search."""

from pyomo_maximin._two_stage.solve import plan_against_worst_case

__all__ = ["plan_against_worst_case"]
