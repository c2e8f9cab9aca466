"""Check the arguments of `from_lp` that say which components each player controls, and within which bounds."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

from pyomo.core import Param, Var, value

from pyomo_maximin._errors import ModelError
from pyomo_maximin._modelling.suffixes import lies_in

Bounds = tuple[Any, Any]


class Control(NamedTuple):
    """A Param or a Var of the LP, with the bounds of each of its controlled members by index."""

    component: Any
    bounds: dict[Any, Bounds]


def read_controls(lp: Any, controls: Iterable[tuple[Any, Any]]) -> list[Control]:
    """One Control for each component that these pairs of a key and its bounds name."""
    chosen: dict[int, Control] = {}
    for key, given in controls:
        item = _find(lp, key)
        if getattr(item, "ctype", None) not in (Param, Var):
            raise ModelError(
                f"The control {getattr(key, 'name', key)!r} is not a mutable Param or a Var of the LP. "
                "A Param must be declared with `mutable=True`."
            )
        if item.ctype is Param and not item.parent_component().mutable:
            raise ModelError(
                f"{item.name} is not mutable, so the LP holds only its numbers. Declare it with `mutable=True`."
            )
        for member, bounds in _members(item, given):
            component = member.parent_component()
            if not lies_in(component, lp):
                raise ModelError(f"{item.name} belongs to another model. Pass the LP's own component.")
            control = chosen.setdefault(id(component), Control(component, {}))
            control.bounds[member.index()] = _checked(member, bounds)
    if not chosen:
        raise ModelError("from_lp was given nothing to control. Name at least one mutable Param or Var.")
    return list(chosen.values())


def read_first_stage(lp: Any, first_stage: Any, controlled: list[Control]) -> list[Control]:
    """One Control, without further bounds, for each Var that has first-stage members."""
    keys = [first_stage] if isinstance(first_stage, str) or hasattr(first_stage, "ctype") else list(first_stage)
    for key in keys:
        if getattr(_find(lp, key), "ctype", None) is not Var:
            raise ModelError(f"{getattr(key, 'name', key)!r} is in first_stage, but is not a Var of the LP.")
    planned = read_controls(lp, [(key, None) for key in keys]) if keys else []
    for (component, _), (other, _) in product(planned, controlled):
        if component is other:
            raise ModelError(
                f"{component.name} is both controlled and in first_stage. Give it to one player, or split it in two."
            )
    return planned


def _find(lp: Any, key: Any) -> Any:
    return lp.find_component(key) if isinstance(key, str) else key


def _members(item: Any, given: Any) -> Iterator[tuple[Any, Any]]:
    """Each controlled member of a component, with the bounds given for it."""
    if not item.is_indexed():
        yield item, given
        return
    for index in given if isinstance(given, Mapping) else item.keys():
        if index not in item:
            raise ModelError(f"Bounds were given for the index {index!r}, which {item.name} does not have.")
        if isinstance(given, Mapping):
            yield item[index], given[index]
        elif callable(given):
            yield item[index], given(*index) if isinstance(index, tuple) else given(index)
        elif isinstance(given, tuple | list):
            yield item[index], [_side(item, side, index) for side in given]
        else:
            yield item[index], given


def _side(item: Any, side: Any, index: Any) -> Any:
    """One side of the bounds for this index. It may have been given once for all, or by index."""
    if not (isinstance(side, Mapping) or (hasattr(side, "is_indexed") and side.is_indexed())):
        return side
    if index not in side:
        raise ModelError(f"{item[index].name} has no entry in the bounds given for {item.name}. Add one.")
    return side[index]


def _checked(member: Any, bounds: Any) -> Bounds:
    """The bounds as numbers or None, or else an error."""
    try:
        lower, upper = (None if side is None else value(side) for side in ((None, None) if bounds is None else bounds))
        usable = all(side is None or (isinstance(side, Real) and side == side) for side in (lower, upper))
    except (TypeError, ValueError):
        usable = False
    if not usable or (lower is not None and upper is not None and lower > upper):
        raise ModelError(f"{member.name} was given the bounds {bounds!r}. Give (lower, upper), with lower <= upper.")
    return lower, upper
