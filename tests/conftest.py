import sys
from contextlib import contextmanager

import pytest

from pyomo_maximin._proofs import table


@pytest.fixture(scope="session")
def scip():
    pytest.importorskip("pyscipopt")


@pytest.fixture(scope="session")
def gurobi():
    pytest.importorskip("gurobipy")


@pytest.fixture(scope="session", params=["highs", "scip", "gurobi"])
def mip_solver(request):
    """Each engine that is installed."""
    if request.param != "highs":
        request.getfixturevalue(request.param)
    return request.param


@pytest.fixture
def no_scip(monkeypatch):
    """As in the core install."""
    monkeypatch.setitem(sys.modules, "pyscipopt", None)


@pytest.fixture(scope="session")
def only():
    """A context in which these are the only plugins of a proof."""

    @contextmanager
    def force(*modules):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(table, "PLUGINS", [module.plan for module in modules])
            yield patch

    return force
