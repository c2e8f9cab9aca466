"""Gurobi's environments, each of which holds a licence and serves one thread at a time."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gurobipy
from gurobipy import GRB

_WAY_OUT = "Leave out mip_solver, or pass mip_solver='highs' or 'scip'."

_lock = threading.Lock()
#: The environments that no search is using, and the number of solves under way.
_free: list[Any] = []
_solves = 0


@contextmanager
def licensed() -> Iterator[None]:
    """Check the licence before a solve, and give it back once no solve needs it."""
    global _solves
    with _lock:
        _solves += 1
    try:
        give_back(borrow())
        yield
    finally:
        with _lock:
            _solves -= 1
            while _free and not _solves:
                _free.pop().dispose()


def borrow() -> Any:
    """An environment that prints nothing, and that no other search is using."""
    with _lock:
        if _free:
            return _free.pop()
    try:
        environment = gurobipy.Env(empty=True)
        environment.setParam("OutputFlag", 0)
        environment.start()
    except gurobipy.GurobiError as error:
        raise RuntimeError(
            f"mip_solver='gurobi' needs a licence, and Gurobi could not take one: {error}. {_WAY_OUT}"
        ) from error
    return environment


def give_back(environment: Any) -> None:
    """Keep an environment for the next search, if a solve is under way. A finalizer calls this, so it takes no lock."""
    if _solves:
        _free.append(environment)
    else:
        environment.dispose()


def refusal(error: BaseException, model: Any) -> BaseException | None:
    """The error for the user, if a run failed on account of the licence."""
    code = getattr(error, "errno", None)
    if code == GRB.Error.SIZE_LIMIT_EXCEEDED:
        quadratic = f", {model.NumQConstrs} of them quadratic" if model.NumQConstrs else ""
        return RuntimeError(
            f"The problem is too large for this size-limited Gurobi licence: a subproblem has {model.NumVars} "
            f"variables and {model.NumConstrs + model.NumQConstrs} rows{quadratic}. "
            f"It needs a full licence. {_WAY_OUT}"
        )
    if code == GRB.Error.NO_LICENSE:
        return RuntimeError(f"mip_solver='gurobi' needs a licence, and Gurobi has lost it: {error}. {_WAY_OUT}")
    return None
