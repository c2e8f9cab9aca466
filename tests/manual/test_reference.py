"""docs/reference.md lists every public name, with the arguments that it has."""

import inspect
import re
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_maximin
from published import thesis
from pyomo_maximin import BilevelBlock, MaximinBlock, MaximinSolver, Phi, plots

PAGE = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")


def members(owner, beyond=object):
    return {name for name in dir(owner) if not name.startswith("_")} - set(dir(beyond))


def sections():
    """Each heading's owner, and its public names."""
    game, phi = BilevelBlock(concrete=True), Phi(thesis())
    transformation = pyo.TransformationFactory("maximin.single_level")
    return {
        "pyomo_maximin": (pyomo_maximin, set(pyomo_maximin.__all__)),
        "BilevelBlock": (game, members(game, MaximinBlock(concrete=True))),
        "MaximinSolver": (MaximinSolver(), members(MaximinSolver)),
        "Phi": (phi, members(phi)),
        "maximin.single_level": (
            transformation,
            members(transformation, pyo.Transformation) | {"apply_to", "create_using"},
        ),
        "pyomo_maximin.plots": (plots, set(plots.__all__)),
    }


def entries(heading):
    section = PAGE.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    return dict(re.findall(r"^\| `(\w+)(.*?)` \|", section, re.MULTILINE))


def arguments(function):
    signature = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return str(inspect.Signature(bare))


@pytest.mark.parametrize("heading", re.findall(r"^## (.*)", PAGE, re.MULTILINE))
def test_a_section_matches_the_code(heading):
    owner, names = sections()[heading]
    listed = entries(heading)
    assert set(listed) == names
    written = {name: text for name, text in listed.items() if text}
    assert written == {name: arguments(getattr(owner, name)) for name in written}


def test_no_section_is_missing():
    assert re.findall(r"^## (.*)", PAGE, re.MULTILINE) == list(sections())
