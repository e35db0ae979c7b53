"""MPS linear programs. HiGHS parses the file, and solves nothing."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import require
from ..problem import Problem
from . import text
from .document import Document, Options, Variables
from .text import FileError


def _check_numbers(path: Path, content: str) -> None:
    """HiGHS reads a malformed number as far as it can, or as zero, and says nothing."""
    section = ""
    for line, row in enumerate(content.split("\n"), 1):
        fields = row.split()
        if not fields or row.startswith("*"):
            continue
        if not row[0].isspace() and len(fields) <= 2:
            section = fields[0].upper()
        elif section in ("COLUMNS", "RHS", "RANGES") and "MARKER" not in row.upper():
            for field in fields[-1:] + fields[-3:-2] * (len(fields) >= 5):
                text.real(path, line, re.sub("[dD]", "e", field), "a coefficient")
    if section != "ENDATA":
        raise FileError(
            path, content.rstrip().count("\n") + 1, "there is no ENDATA. Is the file truncated?"
        )


def _parse(path: Path, options: Options) -> Any:
    highspy = require("highspy", "mps", "Reading MPS")
    content = text.read_text(path, options.encoding)
    _check_numbers(path, content)
    highs, complaints = highspy.Highs(), []
    highs.setOptionValue("log_to_console", False)
    highs.cbLogging.subscribe(lambda event: complaints.append(event.message.strip()))
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder, "program.mps")
        clean.write_text(content + "\n", encoding="utf-8")
        status = highs.readModel(str(clean))
    # HiGHS only warns of an entry for an unknown row, and drops it.
    faults = [c for c in complaints if re.search("ERROR|not defined|undefined|duplicate", c)]
    if status == highspy.HighsStatus.kError or faults or highs.getLp().num_col_ == 0:
        cause = faults[0].replace(str(clean), path.name) if faults else "it has no columns"
        raise FileError(path, None, f"this is not valid MPS: {cause}")
    if highs.getModel().hessian_.dim_:
        raise FileError(
            path, None, "its objective is quadratic, and the dynamics solves linear programs."
        )
    lp = highs.getLp()
    for name, kind in zip(lp.col_names_, lp.integrality_, strict=False):
        if kind != highspy.HighsVarType.kContinuous:
            raise FileError(
                path, None, f"variable {name} is integer, and the dynamics is continuous."
            )
    return lp, -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1


def read(path: Path, options: Options) -> Document:
    from scipy import sparse

    options.refuse("a linear program", "source", "target", "supply", "cost")
    if options.directed is False:
        raise ValueError(
            "--undirected does not apply to MPS, whose variables have their own bounds."
        )
    lp, sense = _parse(path, options)
    n, m, entries, names = lp.num_row_, lp.num_col_, lp.a_matrix_, list(lp.col_names_)
    A = sparse.csc_array((entries.value_, entries.index_, entries.start_), shape=(n, m))
    cost = sense * np.array(lp.col_cost_)

    # Each row becomes the equation A x - s = 0, and its bounds those of its slack s.
    A = sparse.hstack([A, -sparse.eye_array(n)], format="csc")
    low, high = np.r_[lp.col_lower_, lp.row_lower_], np.r_[lp.col_upper_, lp.row_upper_]
    cost = np.r_[cost, np.zeros(n)]
    for j in range(m):
        if cost[j] < 0:
            flipped = " once maximizing is turned into minimizing" * (sense < 0)
            message = (
                f"has cost {cost[j]:g}{flipped}, but the dynamics needs costs that are not "
                "negative."
            )
        elif low[j] == -np.inf and (cost[j] > 0 or high[j] == np.inf):
            message = (
                "has no lower bound, so in standard form it needs a negative cost or a free ray."
            )
        else:
            continue
        raise FileError(path, None, f"variable {names[j]} {message}")

    # Every variable is then shift ± z with z ≥ 0, and a boxed one has a row z + slack = its range.
    shift: Any = np.where(low > -np.inf, low, high)
    moving = np.flatnonzero(low != high)
    to_own = sparse.diags_array(np.where(low > -np.inf, 1.0, -1.0), format="csc")[:, moving]
    boxed = np.flatnonzero(np.isfinite(high - low)[moving])
    boxes = sparse.eye_array(len(moving), format="csr")[boxed]
    matrix = sparse.block_array([[A @ to_own, None], [boxes, sparse.eye_array(len(boxed))]])
    b = np.r_[-A @ shift, (high - low)[moving][boxed]]
    c = np.r_[cost[moving], np.zeros(len(boxed))]
    constant = float(cost @ shift + sense * lp.offset_)
    if constant > 0 or not len(c):
        # A variable fixed at 1 carries the constant, so the gap is relative to the true objective.
        matrix = sparse.block_diag([matrix, [[1.0]]])
        b, c, constant = np.r_[b, 1], np.r_[c, max(constant, 0)], min(constant, 0)
    to_own = to_own.tocsr()[:m]
    to_own.resize((m, len(c)))
    variables = Variables(names, to_own, shift[:m], sense, constant)
    return Document(Problem(matrix.tocsc(), b, c, directed=True), variables=variables)
