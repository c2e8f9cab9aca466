"""The modelling components."""

from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Any as AnySet
from pyomo.core import Block, Constraint, Objective, Var
from pyomo.core.base.block import BlockData, IndexedBlock, ScalarBlock
from pyomo.core.base.component import ModelComponentFactory

from pyomo_maximin._errors import ModelError
from pyomo_maximin._modelling import pyomo_private
from pyomo_maximin._modelling.suffixes import lies_in

_GUARD_DOC = "Makes ordinary solvers refuse this model"


class NeedsMaximinSolver(ScalarBlock):
    """An empty component of a type that Pyomo's LP and NL writers refuse."""

    def __init__(self) -> None:
        super().__init__(ctype=NeedsMaximinSolver)


def _add_components(game: Any) -> None:
    with pyomo_private.reserving_names(game):
        game.inner = Block()
        # An ordinary solver would minimise over x and y together and call that optimal. The
        # writers refuse an unknown component type. The direct interfaces skip one in silence,
        # but they refuse a second objective.
        game.needs_maximin_solver = NeedsMaximinSolver()
        game.use_solver_maximin = Objective(expr=0, doc=_GUARD_DOC)


def is_guard(component: Any) -> bool:
    """Whether this is a game's second objective, under any name: a transformation may rename it."""
    return bool(component.parent_component().doc == _GUARD_DOC)


class GameData(BlockData):
    """One game: the outer player's components, and the inner player's under ``inner``."""

    def __init__(self, component: Any) -> None:
        BlockData.__init__(self, component)
        _add_components(self)


class MaximinBlockData(GameData):
    """One zero-sum game."""


@ModelComponentFactory.register("A max-min game whose inner problem is a linear program.")
class MaximinBlock(Block):
    """A max-min or min-max game, solved by ``SolverFactory("maximin")``.

    Every Var under the sub-block ``inner`` is an inner variable y, and every other unfixed Var of
    the model is an outer variable x. ``inner`` holds one Objective and any Constraints, all linear
    in y. The outer player takes the opposite sense. Arguments are those of Pyomo's ``Block``.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.game = MaximinBlock()
    >>> m.game.x = pyo.Var(bounds=(0, 1))
    >>> m.game.inner.y = pyo.Var(bounds=(-1, 1))
    >>> m.game.inner.cost = pyo.Objective(expr=(m.game.x - 0.5) * m.game.inner.y)
    """

    _ComponentDataClass = MaximinBlockData

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not MaximinBlock:
            return super().__new__(cls)
        return super().__new__(IndexedMaximinBlock if args else ScalarMaximinBlock)


class ScalarMaximinBlock(MaximinBlockData, MaximinBlock):
    """A MaximinBlock without an index."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, self)
        MaximinBlock.__init__(self, *args, **kwargs)
        pyomo_private.make_scalar(self)
        _add_components(self)


class IndexedMaximinBlock(MaximinBlock, IndexedBlock):
    """A MaximinBlock with one follower for each index."""


class BilevelBlockData(GameData):
    """One follower of a leader who has an objective of its own."""

    #: Each inner constraint whose multiplier was asked for, with the Var that stands for it.
    _multipliers: tuple[tuple[Any, Any], ...] = ()

    def multiplier(self, constraint: Any) -> Any:
        """A Var that stands for an inner constraint's multiplier, for use in the leader's expressions.

        It is signed as the ``dual`` Suffix is, and indexed as the constraint is. A solve loads its value.
        A bound on it, or a fixed value, is a constraint of the leader.

        Raises
        ------
        ModelError
            If the argument is not a Constraint under this block's ``inner``.
        """
        if getattr(constraint, "ctype", None) is not Constraint or not lies_in(constraint, self.inner):
            name = getattr(constraint, "name", repr(constraint))
            raise ModelError(f"{name} is not a Constraint under {self.inner.name}, so it has no multiplier there.")
        component = constraint.parent_component()
        variable = next((variable for known, variable in self._multipliers if known is component), None)
        if variable is None:
            variable = Var(AnySet, dense=False) if component.is_indexed() else Var()
            self.add_component(unique_component_name(self, f"{component.local_name}_multiplier"), variable)
            self._multipliers = (*self._multipliers, (component, variable))
        members = [variable[index] for index in (component if constraint is component else [constraint.index()])]
        return variable if constraint is component else members[0]


@ModelComponentFactory.register("A follower whose problem is a linear program, under a leader's own objective.")
class BilevelBlock(Block):
    """A follower in a bilevel problem, solved by ``SolverFactory("maximin")``.

    It has the shape of a MaximinBlock. The leader's Objective and Constraints stand outside ``inner``, and may be any
    smooth functions of x, y and the follower's multipliers. Where the follower is indifferent, the leader chooses.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.toll, m.game = pyo.Var(bounds=(0, 10)), BilevelBlock()
    >>> bridge = m.game.inner.bridge = pyo.Var(bounds=(0, 1))
    >>> m.game.inner.cost = pyo.Objective(expr=m.toll * bridge + 4 * (1 - bridge))
    >>> m.revenue = pyo.Objective(expr=(m.toll - 1) * bridge, sense=pyo.maximize)
    >>> results = pyo.SolverFactory("maximin").solve(m)
    >>> m.toll.value, pyo.value(m.revenue)
    (4.0, 3.0)
    """

    _ComponentDataClass = BilevelBlockData

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not BilevelBlock:
            return super().__new__(cls)
        return super().__new__(IndexedBilevelBlock if args else ScalarBilevelBlock)


class ScalarBilevelBlock(BilevelBlockData, BilevelBlock):
    """A BilevelBlock without an index."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, self)
        BilevelBlock.__init__(self, *args, **kwargs)
        pyomo_private.make_scalar(self)
        _add_components(self)


class IndexedBilevelBlock(BilevelBlock, IndexedBlock):
    """A BilevelBlock with one follower for each index."""


class FirstStageBlockData(BlockData):
    """The planner's variables and constraints."""


@ModelComponentFactory.register("The decisions that are made before a max-min game is played.")
class FirstStageBlock(Block):
    """The plan of a two-stage robust model: min over the plan of max over x of min over y.

    Every Var and Constraint under this block is the planner's, who moves first and takes the inner player's side.
    The plan's variables may be continuous or integer, and may be used under a MaximinBlock's ``inner``. The model's
    Objective is the planner's: terms in the plan, plus the inner objective. Arguments are those of Pyomo's ``Block``.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.plan, m.game = FirstStageBlock(), MaximinBlock()
    >>> m.plan.stock, m.game.demand = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(2, 5))
    >>> m.game.inner.bought = pyo.Var(bounds=(0, 1))
    >>> m.game.inner.meet = pyo.Constraint(expr=m.plan.stock + m.game.inner.bought >= m.game.demand)
    >>> m.game.inner.cost = pyo.Objective(expr=m.game.inner.bought)
    >>> m.total = pyo.Objective(expr=2 * m.plan.stock + m.game.inner.cost)
    >>> results = pyo.SolverFactory("maximin").solve(m)
    >>> m.plan.stock.value, pyo.value(m.total)
    (4.0, 9.0)
    """

    _ComponentDataClass = FirstStageBlockData

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        if cls is not FirstStageBlock:
            return super().__new__(cls)
        return super().__new__(IndexedFirstStageBlock if args else ScalarFirstStageBlock)


class ScalarFirstStageBlock(FirstStageBlockData, FirstStageBlock):
    """A FirstStageBlock without an index."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        BlockData.__init__(self, self)
        FirstStageBlock.__init__(self, *args, **kwargs)
        pyomo_private.make_scalar(self)


class IndexedFirstStageBlock(FirstStageBlock, IndexedBlock):
    """A FirstStageBlock with one part of the plan for each index."""


pyomo_private.reserve_names(MaximinBlockData, MaximinBlock(), renamable={"use_solver_maximin"})
pyomo_private.reserve_names(BilevelBlockData, BilevelBlock(), renamable={"use_solver_maximin"})


def is_multiplier(variable: Any) -> bool:
    """Whether `multiplier` made this Var."""
    game, component = variable.parent_block(), variable.parent_component()
    return isinstance(game, BilevelBlockData) and any(component is made for _, made in game._multipliers)


def declared_multipliers(game: BilevelBlockData) -> list[tuple[Any, Any]]:
    """Each single constraint and Var that the game's `multiplier` has paired."""
    return [(rows[at], var) for rows, variable in game._multipliers for at, var in variable.items() if at in rows]
