"""The import Suffixes ``dual`` and ``rc``, wherever on the model they stand."""

from collections.abc import Iterable
from typing import Any

from pyomo.core import Suffix


def import_suffixes(model: Any) -> list[tuple[str, Any]]:
    """Each active one, with its name."""
    suffixes = model.component_objects(Suffix, active=True, descend_into=True)
    return [(s.local_name, s) for s in suffixes if s.local_name in ("dual", "rc") and s.import_enabled()]


def fill_suffix(suffix: Any, multipliers: Iterable[tuple[Any, float]]) -> None:
    """Replace a Suffix's entries by those of the components under its block."""
    suffix.clear()
    home = suffix.parent_block()
    suffix.update(pair for pair in multipliers if lies_in(pair[0], home))


def lies_in(component: Any, block: Any) -> bool:
    """Whether a component is on a block, at any depth."""
    while component is not None and component is not block:
        component = component.parent_block()
    return component is block
