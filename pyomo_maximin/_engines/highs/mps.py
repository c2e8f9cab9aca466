"""HiGHS's reader and writer of MPS files. They take only paths, so the text passes through a temporary folder."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

from pyomo_maximin._engines.highs.export import integers_of, matrix_of
from pyomo_maximin._program.arrays import Array, Sparse


class Table(NamedTuple):
    """Optimise ``cost @ z + constant`` subject to bounds on z and on ``matrix @ z``."""

    columns: list[str]
    rows: list[str]
    cost: Array
    constant: float
    maximise: bool
    lower: Array
    upper: Array
    integer: Array
    matrix: Sparse
    row_lower: Array
    row_upper: Array


def parse_mps(text: str) -> tuple[Table | None, list[str]]:
    """The problem, or None if HiGHS cannot read it, and HiGHS's warnings and errors."""
    with TemporaryDirectory() as folder:
        path, log = Path(folder, "problem.mps"), Path(folder, "log.txt")
        path.write_bytes(text.encode())
        engine = _engine()
        engine.setOptionValue("log_file", str(log))
        status = engine.readModel(str(path))
        engine.setOptionValue("log_file", "")
        lines = log.read_text("utf-8", "replace").replace(str(path), "the file").splitlines()
    complaints = [line.partition(":")[2].strip() for line in lines if line.startswith(("WARNING:", "ERROR:"))]
    if status == highspy.HighsStatus.kError:
        return None, complaints
    lp = engine.getLp()
    table = Table(
        columns=list(lp.col_names_),
        rows=list(lp.row_names_),
        cost=np.array(lp.col_cost_),
        constant=lp.offset_,
        maximise=lp.sense_ == highspy.ObjSense.kMaximize,
        lower=np.array(lp.col_lower_),
        upper=np.array(lp.col_upper_),
        integer=integers_of(lp),
        matrix=matrix_of(lp),
        row_lower=np.array(lp.row_lower_),
        row_upper=np.array(lp.row_upper_),
    )
    return table, complaints


def format_mps(table: Table, name: str) -> str | None:
    """The text of the problem's MPS file, or None if its numbers are beyond HiGHS's range."""
    matrix, kinds = sparse.csc_array(table.matrix), highspy.HighsVarType
    lp = highspy.HighsLp()
    lp.model_name_, lp.col_names_, lp.row_names_ = name, table.columns, table.rows
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.offset_ = table.cost, table.constant
    lp.sense_ = highspy.ObjSense.kMaximize if table.maximise else highspy.ObjSense.kMinimize
    lp.col_lower_, lp.col_upper_ = table.lower, table.upper
    lp.row_lower_, lp.row_upper_ = table.row_lower, table.row_upper
    lp.integrality_ = [kinds.kInteger if whole else kinds.kContinuous for whole in table.integer]
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    engine = _engine()
    with TemporaryDirectory() as folder:
        path = Path(folder, "problem.mps")
        if engine.passModel(lp) == highspy.HighsStatus.kError or engine.getNumNz() < matrix.nnz:
            return None
        return path.read_text("utf-8") if engine.writeModel(str(path)) != highspy.HighsStatus.kError else None


def _engine() -> highspy.Highs:
    engine = highspy.Highs()
    engine.setOptionValue("log_to_console", False)
    engine.setOptionValue("small_matrix_value", 1e-12)
    return engine
