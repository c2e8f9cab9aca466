import sys

import pytest


@pytest.fixture(scope="session")
def scip():
    pytest.importorskip("pyscipopt")


@pytest.fixture
def no_scip(monkeypatch):
    """As in the core install."""
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
