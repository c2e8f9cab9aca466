"""The options of one solve, once they have been checked."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Settings:
    """The options that reach a method. `driver.METHODS` says which each one reads."""

    method: str = "trust_region"
    tol: float = 1e-8
    max_iter: int = 500
    step_rule: str | Callable[[Any], float] = "proportional"
    step_size: float = 0.1
    inertia_weights: tuple[float, ...] = (1.0, 0.5, 0.25)
    step_factor: float = 1.5
    #: None leaves room for twice as many planes as there are variables, from 50 to 500.
    bundle_size: int | None = None
    central: bool = False


@dataclass(frozen=True)
class Options:
    """The options that reach a search. `_interface.options` describes each one."""

    settings: Settings = field(default_factory=Settings)
    search: str = "local"
    gap: float = 1e-6
    dual_bound: float | None = None
    keep: int = 1
    starts: int = 20
    seed: int = 0
    executor: Executor | None = None
    inner_infeasible: str = "forbidden"
    threads: int | None = None
    mip_solver: str | None = None
    #: The names of those that the user set, even if to their defaults. ``search='auto'`` is not among them, and
    #: leaves `search` at 'local'.
    given: frozenset[str] = frozenset()
