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
    #: A follower's ``inner`` block. The outer player and the planner have None.
    block: Any = None

    @property
    def objective(self) -> Any:
        """A follower's Objective. It must have exactly one."""
        if not self.objectives:
            raise ModelError(f"{self.block.name} has no active Objective. Give it one: the inner player's.")
        if len(self.objectives) > 1:
            raise ModelError(
                f"{self.block.name} has several active objectives: {names_of(self.objectives)}. Deactivate all but "
                "one, add them up into one, or give each follower a MaximinBlock of its own."
            )
        return self.objectives[0]


class Components:
    """The model's active components, sorted by player."""

    def __init__(self, model: Any) -> None:
        _check_model(model)
        self._root = model
        while self._root.parent_block() is not None:
            self._root = self._root.parent_block()
        blocks = list(model.block_data_objects(active=True, descend_into=True))
        games = _games(model, blocks)
        #: Whether the model has a first stage, even one that is fixed or deactivated.
        self.planned = any(isinstance(block, FirstStageBlockData) for block in model.block_data_objects())
        #: Whether the leader may have an objective of its own.
        self.bilevel = isinstance(games[0], BilevelBlockData)
        #: Each inner constraint and Var that `BilevelBlock.multiplier` has paired.
        self.prices = [pair for game in games for pair in declared_multipliers(game)] if self.bilevel else []
        self.outer, self.planner = Player(), Player()
        self.followers = [Player(block=game.inner) for game in games]
        #: The player of each block that has been asked about, by the block's id.
        self._owners: dict[int, Player | None] = {id(follower.block): follower for follower in self.followers}
        self._check_blocks(games, blocks)
        for kind, role in (Constraint, "constraints"), (Objective, "objectives"):
            for item in model.component_data_objects(kind, active=True, descend_into=True):
                if not is_guard(item) and (player := self.owner(item)):
                    getattr(player, role).append(item)
        self.outer.objectives += self.planner.objectives

    def owner(self, component: Any) -> Player | None:
        """The player of a component, or None on another model or in a game that is not being solved."""
        return self._block_owner(component.parent_block())

    def refuse_foreign(self, user: Any, datum: Any) -> None:
        """Refuse a Var or Param of another model. With an LP and its game both at hand, that is an easy mistake."""
        if datum.model() is not None and datum.model() is not self._root:
            raise ModelError(
                f"{user.name} uses {datum.name} of another model, '{datum.model().name}'. "
                "Use the component of the model that is being solved."
            )

    def _check_blocks(self, games: list[Any], blocks: list[Any]) -> None:
        """Refuse blocks that are nested in the wrong way, and components of a kind that cannot be read."""
        for game in games:
            if self.owner(game) is self.planner:
                raise ModelError(f"{game.name} lies inside a FirstStageBlock. Declare it beside that block instead.")
            if self._block_owner(game) is not self.outer:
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

    def _block_owner(self, block: Any) -> Player | None:
        """The player of the components on a block. The inner blocks that are being solved are known beforehand."""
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


def names_of(components: list[Any]) -> str:
    """The names of the first few components, for an error."""
    return ", ".join(component.name for component in components[:4]) + (", ..." if components[4:] else "")


def _games(model: Any, blocks: list[Any]) -> list[Any]:
    """The games among the model's active blocks. There must be some, and all of one kind."""
    games = [block for block in blocks if isinstance(block, GameData)]
    if not games:
        raise ModelError(
            f"The model '{model.name}' has no active MaximinBlock or BilevelBlock. Add one, as in "
            "`m.game = MaximinBlock()`, and put the inner variables, constraints and objective on `m.game.inner`."
        )
    bilevel = [game for game in games if isinstance(game, BilevelBlockData)]
    zero_sum = [game for game in games if not isinstance(game, BilevelBlockData)]
    if bilevel and zero_sum:
        raise ModelError(
            f"{zero_sum[0].name} is a MaximinBlock beside the BilevelBlock {bilevel[0].name}. Make both BilevelBlocks."
        )
    return games


def _check_model(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(f"Expected a Pyomo model that holds a MaximinBlock, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise ModelError(f"The model '{model.name}' is abstract. Solve `model.create_instance(data)` instead.")


def _refuse_unreadable(block: Any) -> None:
    """Refuse each active component of an unknown kind, so that none is skipped in silence."""
    for kind in block.collect_ctypes(descend_into=False):
        if kind in _READABLE or not issubclass(kind, ActiveComponent):
            continue
        for item in block.component_data_objects(kind, active=True, descend_into=False):
            way_out = _WAYS_OUT.get(kind.__name__, "Transform it into ordinary constraints, or deactivate it.")
            raise ModelError(f"{item.name} is a {kind.__name__}, which this solver cannot read. {way_out}")
