"""The errors that the package raises on purpose, and the logger of its warnings."""

import importlib
import logging
from types import ModuleType

LOGGER = logging.getLogger("pyomo.maximin")


class ModelError(ValueError):
    """The model is outside the problem class, or its data is unusable.

    The message names the component and the way out.
    """


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module, extra, purpose) from error


def missing_extra(module: str, extra: str, purpose: str) -> ImportError:
    """The error that says how to install an optional dependency."""
    package = module.partition(".")[0]
    return ImportError(
        f"{purpose} needs {package}, which is in the extra '{extra}'. Install it with "
        f'`pip install {package}`, or with `pip install ".[{extra}]"` in a clone of pyomo-maximin.'
    )
