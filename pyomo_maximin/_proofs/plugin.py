"""What a heuristic or a way to prove must provide."""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias

from pyomo_maximin._proofs.keeper import Keeper

#: The work itself. It offers points and bounds to the keeper, and yields wherever it can be paused.
Work: TypeAlias = Generator[None, None, None]


class Plan(NamedTuple):
    """A plugin's answer where it applies."""

    name: str
    work: Work


#: Looks at the keeper's problem, and returns None where it does not apply.
Plugin: TypeAlias = Callable[[Keeper], Plan | None]
