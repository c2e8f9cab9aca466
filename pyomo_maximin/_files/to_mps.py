"""Write a linear game as an MPS file and an AUX file."""

import gzip
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.mps import Table, format_mps
from pyomo_maximin._errors import ModelError
from pyomo_maximin._files.mps import NEGATED, SECTIONS
from pyomo_maximin._files.names import distinct, stem
from pyomo_maximin._program.arrays import Array, Sparse
from pyomo_maximin._program.program import Program
from pyomo_maximin._program.scaling import with_scale
from pyomo_maximin._reading.model import Reading, read_game

#: What is kept of a name: no space, nothing that begins a comment or a heading, and no more than every reader takes.
_UNSAFE, _LONGEST_NAME = re.compile(r"[^\w.,()\[\]+-]", re.ASCII), 100


def to_mps(model: Any, path: str | PathLike[str]) -> None:
    """Write a model of MaximinBlocks or BilevelBlocks in the format of MibS and of BOBILib.

    The AUX file goes beside the MPS file, with the suffix ``.aux``, in the section dialect. A path that ends in ``.gz``
    is gzipped. Several followers become one, and a maximum is written negated, which `from_mps` undoes.

    Raises
    ------
    ModelError
        If the model is not linear in x and y together, uses a multiplier, or has a free first stage.
    """
    reading, path = read_game(model, "to_mps"), Path(path)
    _refuse_what_is_not_linear(reading)
    table, inner_rows = _table(reading)
    name = _safe(stem(path).name)
    if (text := format_mps(table, name)) is None:
        raise ModelError(f"{model.name} has a coefficient of at most 1e-12 or at least 1e15 in size. Change its units.")
    costs = (reading.own.cost[:, [0]].toarray().ravel() / reading.program.column_scale + 0.0).tolist()
    lines = ["@NUMVARS", len(costs), "@NUMCONSTRS", len(inner_rows), "@VARSBEGIN"]
    lines += [f"{column} {cost!r}" for column, cost in zip(table.columns[-len(costs) :], costs, strict=True)]
    lines += ["@VARSEND", "@CONSTRSBEGIN", *inner_rows, "@CONSTRSEND", "@NAME", name, "@MPS", _safe(path.name)]
    data = (f"{NEGATED}\n" * (reading.program.sign > 0) + text).encode()
    path.write_bytes(gzip.compress(data, mtime=0) if path.suffix.lower() == ".gz" else data)
    Path(f"{stem(path)}.aux").write_bytes("".join(f"{line}\n" for line in lines).encode())


def _refuse_what_is_not_linear(reading: Reading) -> None:
    program, inner = reading.program, reading.own
    nonlinear = slice(program.terms.n + 1, None)
    way_out = "MPS and AUX files hold only games that are linear in x and y together. Keep the model as a pickle."
    if not reading.y:
        raise ModelError(f"{reading.model.name} has no inner variable, and an AUX file must name one.")
    if program.leader is not None and len(program.leader.prices):
        raise ModelError(f"{reading.x[program.leader.prices[0, 0]].name} is a multiplier. {way_out}")
    if inner.curvature is not None:
        raise ModelError(f"The inner objective is not linear in the inner variables. {way_out}")
    for j in _nonempty_rows(inner.cost[:, 1:]):
        name = reading.y[j].name if j < len(reading.y) else "an abs, max or min"
        raise ModelError(f"The inner cost of {name} depends on outer variables. {way_out}")
    for i in np.append(inner.entry_row[inner.varying], _nonempty_rows(inner.shift[:, nonlinear])):
        raise ModelError(f"{reading.source_of_row(i).name} is not linear. {way_out}")
    for i in _nonempty_rows(program.outer.rows[:, nonlinear]):
        raise ModelError(f"{program.outer.row_names[i]} is not linear. {way_out}")
    if (inner.offset if program.leader is None else program.leader.objective)[nonlinear].any():
        raise ModelError(f"{reading.objective.name} is not linear. {way_out}")


def _nonempty_rows(matrix: Sparse) -> Array:
    return np.flatnonzero(np.diff(matrix.indptr))


def _table(reading: Reading) -> tuple[Table, list[str]]:
    """The problem as a minimisation in the user's units, and the names of the follower's rows.

    The columns are the leader's own variables and then y. The rows are the leader's and then the follower's, without
    those that have no finite side.
    """
    scaled = reading.program
    program = with_scale(scaled, np.ones(len(scaled.row_scale)), np.ones(len(scaled.column_scale)))
    outer, inner, n = program.outer, program.inner, program.terms.n
    own, link = _own_variables(program)

    weights = inner.offset if program.leader is None else program.leader.objective
    gain = weights[1 : n + 1] @ link
    if program.leader is None:
        gain[len(own) :] += inner.cost[:, [0]].toarray().ravel()

    leader_rows = outer.rows[:, 1 : n + 1] @ link
    follower_rows = sparse.hstack([inner.shift[:, 1 + own], inner.matrix(np.eye(1, program.terms.size)[0])])
    matrix = sparse.vstack([leader_rows, follower_rows], format="csr")
    matrix.eliminate_zeros()
    lower, upper = np.append(outer.row_lower, inner.row_lower), np.append(outer.row_upper, inner.row_upper)
    kept = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))

    sources = {source.name: source for source in (*reading.outer_rows, reading.objective)}
    row_names = _names([*(sources[name] for name in outer.row_names), *reading.rows, *reading.added_rows])
    x = [reading.x[k] if k < len(reading.x) else None for k in own]
    y = reading.y + [None] * (len(inner.lower) - len(reading.y))
    table = Table(
        columns=_names(x + y),
        rows=[row_names[i] for i in kept],
        cost=-gain + 0.0,
        constant=-weights[0] + 0.0,
        maximise=False,
        lower=np.append(outer.lower[own], inner.lower),
        upper=np.append(outer.upper[own], inner.upper),
        integer=np.append(outer.integer[own], np.zeros(len(y), bool) if inner.integer is None else inner.integer),
        matrix=matrix[kept],
        row_lower=lower[kept],
        row_upper=upper[kept],
    )
    return table, [row_names[i] for i in kept if i >= len(outer.row_lower)]


def _own_variables(program: Program) -> tuple[Array, Sparse]:
    """The outer variables that are no copies of a y, and the map from the file's columns to all the outer variables."""
    n = program.terms.n
    copy, original = np.zeros((2, 0), int) if program.leader is None else program.leader.copies.T
    own, column = np.setdiff1d(np.arange(n), copy), np.zeros(n, int)
    column[own] = np.arange(len(own))
    column[copy] = len(own) + original
    return own, sparse.csr_array((np.ones(n), (np.arange(n), column)), (n, len(own) + len(program.inner.lower)))


def _names(components: Sequence[Any]) -> list[str]:
    """Distinct, safe names for these components. None stands for a variable that was added for an abs, max or min.

    A model from `from_mps` keeps the names of its file, which are its indices.
    """
    from_a_file = all(
        isinstance(component.index(), str) and component.parent_component().local_name in ("x", "y", "rows")
        for component in components
        if component is not None
    )
    names = ["maximum" if c is None else _safe(c.index() if from_a_file else c.name) for c in components]
    return distinct([f"{name}_" if name.upper() in SECTIONS else name for name in names])


def _safe(name: str) -> str:
    return _UNSAFE.sub("_", name)[:_LONGEST_NAME] or "_"
