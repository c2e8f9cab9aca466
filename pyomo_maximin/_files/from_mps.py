"""Build a Pyomo model from an MPS file and its AUX file."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Binary, ConcreteModel, Constraint, Integers, Objective, Var, maximize, minimize
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from scipy import sparse

from pyomo_maximin._engines.highs.mps import Table
from pyomo_maximin._errors import ModelError
from pyomo_maximin._files.auxiliary import Auxiliary, Follower
from pyomo_maximin._files.mps import read_mps
from pyomo_maximin._files.names import distinct, stem
from pyomo_maximin._modelling.blocks import BilevelBlock
from pyomo_maximin._program.arrays import Array


def from_mps(mps: str | PathLike[str], aux: str | PathLike[str] | None = None) -> Any:
    """Read a bilevel problem in the format of MibS and of BOBILib.

    Parameters
    ----------
    mps
        The file of all columns and rows, with the leader's objective. It may be gzipped.
    aux
        The file that names the follower's part, in any dialect. By default it is the ``.aux`` or else the ``.txt`` file
        beside the MPS file.

    Returns
    -------
    ConcreteModel
        With the leader's ``x``, ``rows`` and ``objective``, and the follower's ``y``, ``rows`` and ``objective`` under
        ``game.inner``. Variables and rows are indexed by their names in the file.

    Raises
    ------
    ModelError
        If a file is not in the format, or is too large. The message names the file and the line.
    FileNotFoundError
        If a file is missing.
    """
    table, name = read_mps(Path(mps))
    width = len(table.columns)
    auxiliary = Auxiliary(_beside(Path(mps)) if aux is None else Path(aux), most=1 + width + len(table.rows))
    if auxiliary.interdicts:
        table = _with_blocking(table, *auxiliary.budget(width), Path(mps))
    follower = auxiliary.follower(table.columns, table.rows, first_column=len(table.columns) - width)
    with PauseGC():
        return _model(table, follower, name or stem(Path(mps)).name)


def _beside(mps: Path) -> Path:
    """The AUX file that goes with an MPS file."""
    tried = [Path(f"{stem(mps)}{suffix}") for suffix in (".aux", ".AUX", ".txt", ".TXT", ".aux.gz")]
    for path in tried:
        if path.is_file():
            return path
    raise FileNotFoundError(f"{mps} has no AUX file beside it, as {tried[0].name} or {tried[2].name}. Give its path.")


def _with_blocking(table: Table, costs: Array, budget: float, path: Path) -> Table:
    """The follower's problem under a leader who blocks its columns, in the order that the AUX file's positions mean.

    A binary x_j comes before the y. The budget comes before the rows, and y_j + upper_j x_j <= upper_j after them.
    """
    for j in np.flatnonzero(np.isinf(table.upper)):
        raise ModelError(f"{path}: the column {table.columns[j]!r} needs an upper bound, so that it can be blocked.")
    n, height = len(costs), len(table.rows)
    names = distinct([*table.rows, "budget", *(f"block_{name}" for name in table.columns)])
    blocks = [[sparse.csr_array(costs[None]), None], [sparse.csr_array((height, n)), table.matrix]]
    return table._replace(
        columns=table.columns * 2,
        rows=[names[height], *names[:height], *names[height + 1 :]],
        cost=np.append(np.zeros(n), -table.cost),
        constant=-table.constant,
        lower=np.append(np.zeros(n), table.lower),
        upper=np.append(np.ones(n), table.upper),
        integer=np.append(np.ones(n, bool), table.integer),
        matrix=sparse.block_array([*blocks, [sparse.diags_array(table.upper), sparse.eye_array(n)]]),
        row_lower=np.concatenate([[-np.inf], table.row_lower, np.full(n, -np.inf)]),
        row_upper=np.concatenate([[budget], table.row_upper, table.upper]),
    )


def _model(table: Table, follower: Follower, name: str) -> Any:
    """The Pyomo model, without the rows that have no finite side."""
    model = ConcreteModel(name=name)
    model.game = BilevelBlock()
    inner, matrix = model.game.inner, sparse.csr_array(table.matrix)
    variables = _add_variables(model, table, follower, in_rows=matrix.indices)

    def total(values: Array, columns: Iterable[int], constant: float = 0.0) -> Any:
        pairs = zip(values.tolist(), columns, strict=True)
        terms = [MonomialTermExpression((a, variables[j])) for a, j in pairs if a]
        # A row without entries may be one that cannot hold, and Pyomo takes no constraint without a variable.
        terms = terms or [MonomialTermExpression((0, variables[follower.columns[0]]))]
        return LinearExpression([*terms, constant] if constant else terms)

    is_inner = np.isin(np.arange(len(table.rows)), follower.rows)
    limited = np.isfinite(table.row_lower) | np.isfinite(table.row_upper)
    for block, own in (model, limited & ~is_inner), (inner, limited & is_inner):
        block.rows = Constraint([table.rows[i] for i in np.flatnonzero(own)])
        for i in np.flatnonzero(own):
            span = slice(matrix.indptr[i], matrix.indptr[i + 1])
            body = total(matrix.data[span], matrix.indices[span].tolist())
            low, high = _finite(table.row_lower[i], table.row_upper[i])
            block.rows[table.rows[i]] = (body, low) if low == high else (low, body, high)
    model.objective = Objective(
        expr=total(table.cost, range(len(variables)), table.constant), sense=maximize if table.maximise else minimize
    )
    inner.objective = Objective(
        expr=total(follower.cost, follower.columns), sense=maximize if follower.maximise else minimize
    )
    return model


def _add_variables(model: Any, table: Table, follower: Follower, in_rows: Array) -> list[Any]:
    """Add x and y, and return the variable of each column. ``in_rows`` are the columns that the rows use."""
    every = np.arange(len(table.columns))
    is_y = np.isin(every, follower.columns)
    x = model.x = Var([table.columns[j] for j in every[~is_y]])
    y = model.game.inner.y = Var([table.columns[j] for j in every[is_y]])
    variables = [y[name] if inner else x[name] for name, inner in zip(table.columns, is_y, strict=True)]
    used = np.isin(every, np.append(in_rows, follower.columns[follower.cost != 0])) | (table.cost != 0)
    for j, variable in enumerate(variables):
        lower, upper = table.lower[j], table.upper[j]
        variable.bounds = _finite(lower, upper)
        if table.integer[j]:
            variable.domain = Binary if (lower, upper) == (0, 1) else Integers
            lower, upper = np.ceil(lower), np.floor(upper)
        if not used[j]:  # no solve will give it a value
            variable.set_value(float(np.clip(0.0, lower, upper)), skip_validation=True)
    return variables


def _finite(lower: float, upper: float) -> tuple[float | None, float | None]:
    """Bounds as Pyomo takes them, with None for an infinite one."""
    return None if lower == -np.inf else float(lower), None if upper == np.inf else float(upper)
