"""Which component belongs to which player."""

from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block, Constraint, Objective, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponent

from pyomo_maximin._errors import LOGGER, ModelError
from pyomo_maximin._modelling.blocks import (
    BilevelBlockData,
    FirstStageBlockData,
    GameData,
    NeedsMaximinSolver,
    declared_multipliers,
    is_guard,
)

_READABLE = (Block, Constraint, Objective, Suffix, NeedsMaximinSolver)
_GDP = (
    "Outside the inner block, apply TransformationFactory('gdp.bigm') or 'gdp.hull' first. "
    "Under it, apply the same transformation if the result is linear."
)
_WAYS_OUT = {
    "Disjunct": _GDP,
    "Disjunction": _GDP,
    "LogicalConstraint": "On outer variables, apply TransformationFactory('core.logical_to_linear') first.",
    "SOSConstraint": "On outer variables, write it with binaries: x[i] <= upper[i] * z[i], and limit sum(z).",
    "Complementarity": "On outer variables, write it with a binary z: a <= upper_a * z, b <= upper_b * (1 - z).",
}


@dataclass(eq=False)
class Player:
    """The active constraints and objectives of the outer player, or of one follower."""

    constraints: list[Any] = field(default_factory=list)
    objectives: list[Any] = field(default_factory=list)
    #: The follower's ``inner`` block.
    block: Any = None


class Components:
    """The model's active components, sorted by player."""

    def __init__(self, model: Any) -> None:
        _check_model(model)
        self._root = model
        while self._root.parent_block() is not None:
            self._root = self._root.parent_block()
        self.outer, self.planner = Player(), Player()
        #: Whether the model has a first stage, even one that is fixed or deactivated.
        self.planned = any(isinstance(block, FirstStageBlockData) for block in model.block_data_objects())
        self._owners: dict[int, Player | None] = {}
        blocks = list(model.block_data_objects(active=True, descend_into=True))
        games = [block for block in blocks if isinstance(block, GameData)]
        if not games:
            raise ModelError(
                f"The model '{model.name}' has no active MaximinBlock or BilevelBlock. Add one, as in `m.game = "
                f"MaximinBlock()`, "
                "and put the inner variables, constraints and objective on `m.game.inner`."
            )
        bilevel = [game for game in games if isinstance(game, BilevelBlockData)]
        if (
            bilevel
            and (other := next((game for game in games if not isinstance(game, BilevelBlockData)), None)) is not None
        ):
            raise ModelError(
                f"{other.name} is a MaximinBlock beside the BilevelBlock {bilevel[0].name}. Make both BilevelBlocks."
            )
        #: Whether the leader may have an objective of its own, and each row and Var that `multiplier` has paired.
        self.bilevel, self.prices = bool(bilevel), [pair for game in bilevel for pair in declared_multipliers(game)]
        self.followers = [Player(block=game.inner) for game in games]
        self._owners.update((id(follower.block), follower) for follower in self.followers)
        for game in games:
            if self.owner(game) is self.planner:
                raise ModelError(f"{game.name} lies inside a FirstStageBlock. Declare it beside that block instead.")
            if self.owner(game.inner.parent_block()) is not self.outer:
                raise ModelError(
                    f"{game.name} lies inside another game's inner block, which makes three levels. "
                    "Declare it beside that game instead."
                )
            if not self.planned and next(game.inner.component_objects(Var), None) is None:
                LOGGER.warning(f"{game.inner.name} holds no Var, so the outer player controls every variable.")
        for block in blocks:
            _refuse_unreadable(block)
            if isinstance(block, FirstStageBlockData) and self._block_owner(block) is not self.planner:
                raise ModelError(f"{block.name} lies inside a game's inner block. Declare it beside the game instead.")
        for kind, shelf in (Constraint, "constraints"), (Objective, "objectives"):
            for item in model.component_data_objects(kind, active=True, descend_into=True):
                if not is_guard(item) and (player := self.owner(item)):
                    getattr(player, shelf).append(item)
        self.outer.objectives += self.planner.objectives

    def owner(self, component: Any) -> Player | None:
        """The player of a component, or None on another model or in a game that is not being solved."""
        return self._block_owner(component.parent_block())

    def refuse_foreign(self, user: Any, datum: Any) -> None:
        """With an LP and its game both at hand, it is easy to write a constraint on the wrong one's names."""
        if datum.model() is not None and datum.model() is not self._root:
            raise ModelError(
                f"{user.name} uses {datum.name} of another model, '{datum.model().name}'. "
                "Use the component of the model that is being solved."
            )

    def _block_owner(self, block: Any) -> Player | None:
        if block is None:
            return self.outer
        if id(block) not in self._owners:
            parent = block.parent_block()
            is_inner = isinstance(parent, GameData) and block is parent.inner
            is_foreign = parent is None and block is not self._root
            owner = None if is_inner or is_foreign else self._block_owner(parent)
            is_plan = owner is self.outer and isinstance(block, FirstStageBlockData)
            self._owners[id(block)] = self.planner if is_plan else owner
        return self._owners[id(block)]


def _check_model(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo model that holds a MaximinBlock, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"The model '{model.name}' is abstract. Solve `model.create_instance(data)` instead.")


def _refuse_unreadable(block: Any) -> None:
    """No active component is skipped in silence."""
    for kind in block.collect_ctypes(descend_into=False):
        if kind in _READABLE or not issubclass(kind, ActiveComponent):
            continue
        for item in block.component_data_objects(kind, active=True, descend_into=False):
            way_out = _WAYS_OUT.get(kind.__name__, "Transform it into ordinary constraints, or deactivate it.")
            raise ModelError(f"{item.name} is a {kind.__name__}, which this solver cannot read. {way_out}")
