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
from pyomo_maximin._program.arrays import Array, scaled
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
    program, inner, n = reading.program, reading.own, reading.program.terms.n
    way_out = "MPS and AUX files hold only games that are linear in x and y together. Keep the model as a pickle."
    if not reading.y:
        raise ModelError(f"{reading.model.name} has no inner variable, and an AUX file must name one.")
    if program.leader is not None and len(program.leader.prices):
        raise ModelError(f"{reading.x[program.leader.prices[0, 0]].name} is a multiplier. {way_out}")
    if inner.curvature is not None:
        raise ModelError(f"The inner objective is not linear in the inner variables. {way_out}")
    for j in np.flatnonzero(np.diff(inner.cost[:, 1:].indptr)):
        raise ModelError(f"The inner cost of {reading.y[j].name} depends on outer variables. {way_out}")
    for i in np.append(inner.entry_row[inner.varying], np.flatnonzero(np.diff(inner.shift[:, n + 1 :].indptr))):
        raise ModelError(f"{reading.rows[i].name} is not linear. {way_out}")
    for i in np.flatnonzero(np.diff(program.outer.rows[:, n + 1 :].indptr)):
        raise ModelError(f"{program.outer.row_names[i]} is not linear. {way_out}")
    if (program.inner.offset if program.leader is None else program.leader.objective)[n + 1 :].any():
        raise ModelError(f"{reading.objective.name} is not linear. {way_out}")


def _table(reading: Reading) -> tuple[Table, list[str]]:
    """The problem as a minimisation in the user's units, with x before y, and the names of the follower's rows."""
    program, outer, inner, leader = (
        reading.program,
        reading.program.outer,
        reading.program.inner,
        reading.program.leader,
    )
    n, width, unit = program.terms.n, len(reading.y), program.column_scale
    k, j = np.zeros((2, 0), int) if leader is None else leader.copies.T
    own, place = np.setdiff1d(np.arange(n), k), np.zeros(n, int)
    place[own], place[k] = np.arange(len(own)), len(own) + j
    # The map from the file's columns to the outer variables, among which a y may have a copy.
    link = sparse.csr_array((np.ones(n), (np.arange(n), place)), (n, len(own) + width))

    weights = inner.offset if leader is None else leader.objective
    gain = weights[1 : n + 1] @ link
    if leader is None:
        gain[len(own) :] += inner.cost[:, [0]].toarray().ravel() / unit
    on_y = scaled(inner.matrix(np.eye(1, program.terms.size)[0]), columns=1 / unit)
    follower = sparse.hstack([inner.shift[:, 1 + own], on_y], format="csr")
    matrix = sparse.vstack([outer.rows[:, 1 : n + 1] @ link, scaled(follower, 1 / program.row_scale)], format="csr")
    matrix.eliminate_zeros()
    low, high = (
        np.append(first, second / program.row_scale)
        for first, second in ((outer.row_lower, inner.row_lower), (outer.row_upper, inner.row_upper))
    )
    by_name = {row.name: row for row in reading.outer_rows}
    rows, kept = (
        _names([*map(by_name.get, outer.row_names), *reading.rows]),
        np.flatnonzero(np.isfinite(low) | np.isfinite(high)),
    )
    integer: Array = np.zeros(width, bool) if inner.integer is None else inner.integer
    table = Table(
        columns=_names([reading.x[i] for i in own] + reading.y),
        rows=[rows[i] for i in kept],
        cost=-gain + 0.0,
        constant=-weights[0] + 0.0,
        maximise=False,
        lower=np.append(outer.lower[own], inner.lower * unit),
        upper=np.append(outer.upper[own], inner.upper * unit),
        integer=np.append(outer.integer[own], integer),
        matrix=matrix[kept],
        row_lower=low[kept],
        row_upper=high[kept],
    )
    return table, [rows[i] for i in kept if i >= len(outer.row_lower)]


def _names(components: Sequence[Any]) -> list[str]:
    """The components' names. A model from `from_mps` keeps those of its file, which are its indices."""
    from_a_file = all(
        isinstance(c.index(), str) and c.parent_component().local_name in ("x", "y", "rows") for c in components
    )
    names = [_safe(component.index() if from_a_file else component.name) for component in components]
    return distinct([f"{name}_" if name.upper() in SECTIONS else name for name in names])


def _safe(name: str) -> str:
    return _UNSAFE.sub("_", name)[:_LONGEST_NAME] or "_"
