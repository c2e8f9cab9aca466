"""Every use of a private Pyomo name, so that a change in Pyomo is mended in one place.

The one exception is ``_ComponentDataClass``, the hook that every custom block must set.
"""

from contextlib import AbstractContextManager
from typing import Any

from pyomo.common import dependencies
from pyomo.core.base.global_set import UnindexedComponent_index
from pyomo.core.base.PyomoModel import ModelSolution, ModelSolutions

from pyomo_maximin._modelling.suffixes import fill_suffix, import_suffixes


def reserving_names(block: Any) -> AbstractContextManager[None]:
    """A context in which a block may declare the components whose names it reserves."""
    return block._declare_reserved_components()


def reserve_names(data_class: Any, example: Any, renamable: set[str]) -> None:
    """Stop users from overwriting what a fresh block holds."""
    data_class._Block_reserved_words = set(dir(example)) - renamable


def make_scalar(block: Any) -> None:
    """Make a component its own single data object."""
    block._data[None] = block
    block._index = UnindexedComponent_index


def label_by_name(solution: Any) -> None:
    """Declare that a Solution is keyed by component names."""
    solution._cuid = False


def replace_solutions(model: Any, summary: dict[str, Any], entries: dict[str, list[tuple[Any, Any]]]) -> None:
    """Leave one entry in ``model.solutions``. The public way would look up every variable by name."""
    solution = ModelSolution()
    solution._metadata.update(summary)
    for kind, pairs in entries.items():
        solution._entry[kind] = {id(pair[0]): pair for pair in pairs}
    model.solutions.clear()
    model.solutions.solutions.append(solution)


class NestedSuffixSolutions(ModelSolutions):
    """A ``model.solutions`` that fills the Suffixes of sub-blocks too. Pyomo's fills the model's own alone."""

    def select(self, *args: Any, **kwargs: Any) -> None:
        super().select(*args, **kwargs)
        model, entries = self._instance(), self.solutions[self.index]._entry
        for name, suffix in import_suffixes(model):
            pairs = entries["constraint" if name == "dual" else "variable"].values()
            fill_suffix(suffix, [(item, entry[name.title()]) for item, entry in pairs if name.title() in entry])


def apply_operation(node: Any, arguments: list[Any]) -> Any:
    """An expression node's value, given those of its arguments."""
    return node._apply_operation(arguments)


def attach_unprinted(container: Any, name: str, value: Any) -> None:
    """Add a field to a section of SolverResults that ``write()`` leaves out."""
    container.__dict__[name] = value


def _import_scipy_alone() -> None:
    """Pyomo answers the first import of SciPy by importing scipy.stats, which takes half a second.

    Its hook is held back for this one import. Pyomo still runs the callback when it first uses SciPy itself.
    """
    hooks = getattr(getattr(dependencies, "DeferredImportCallbackFinder", None), "_callbacks", {})
    held = {name: hooks.pop(name) for name in ["scipy"] if name in hooks}
    try:
        import scipy  # noqa: F401
    finally:
        hooks.update(held)


_import_scipy_alone()
