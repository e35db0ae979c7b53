"""MPS linear programs, brought to standard form."""

from pathlib import Path
from typing import Any

import numpy as np

from ..problems.problem import Problem
from . import text
from .document import Document, Variables
from .mps_text import Program, parse
from .options import Options
from .text import FileError


def _row_bounds(program: Program, row: str) -> tuple[float, float]:
    kind, side, span = program.rows[row], program.sides.get(row, 0.0), program.ranges.get(row)
    if kind == "E":
        return side + min(span or 0, 0), side + max(span or 0, 0)
    reach = np.inf if span is None else abs(span)
    return (
        (side, side + reach)
        if kind == "G"
        else (-np.inf if reach == np.inf else side - reach, side)
    )


def _variable_bounds(path: Path, program: Program, name: str) -> tuple[float, float]:
    """Refuses bounds that have no one meaning."""
    variable = program.variables[name]
    low, high = variable.low or 0.0, np.inf if variable.high is None else variable.high
    if variable.low is None and high < 0:
        fault = (
            "has a negative upper bound and no lower one, which solvers read differently. Add one."
        )
    elif low == np.inf or high == -np.inf:
        fault = "has a bound that no number meets."
    else:
        return low, high
    raise FileError(path, variable.line, f"variable {name} {fault}")


def read(path: Path, options: Options) -> Document:
    from scipy import sparse

    options.refuse("a linear program", "source", "target", "supply", "cost")
    if options.directed is False:
        raise ValueError(
            "--undirected does not apply to MPS, whose variables have their own bounds."
        )
    program = parse(path, text.read_text(path, options.encoding))
    names, sense = list(program.variables), program.sense
    bounds = [_variable_bounds(path, program, name) for name in names]
    rows = {row: i for i, row in enumerate(r for r, kind in program.rows.items() if kind != "N")}
    n, m = len(rows), len(names)
    A, cost = sparse.dok_array((n, m)), np.zeros(m + n)
    for j, variable in enumerate(program.variables.values()):
        cost[j] = sense * variable.entries.get(program.objective or "", 0)
        for row in variable.entries.keys() & rows.keys():
            A[rows[row], j] = variable.entries[row]

    # Each row becomes the equation A x - s = 0, and its bounds those of its slack s.
    A = sparse.hstack([A, -sparse.eye_array(n)], format="csc")
    low, high = np.transpose(bounds + [_row_bounds(program, row) for row in rows])
    if (impossible := np.flatnonzero(~(low < np.inf) | ~(high > -np.inf))).size:
        raise FileError(
            path, None, f"the row {list(rows)[impossible[0] - m]} has an infinite side."
        )

    # Every variable is then shift ± z with z ≥ 0, or z - z' if it is free. A boxed one has a row
    # z + slack = its range.
    shift: Any = np.where(low > -np.inf, low, np.where(high < np.inf, high, 0))
    moving, free = np.flatnonzero(low != high), np.flatnonzero(np.isinf(low) & np.isinf(high))
    signs = sparse.diags_array(np.where(low > -np.inf, 1.0, -1.0), format="csc")
    to_own = sparse.hstack([signs[:, moving], -signs[:, free]], format="csc")
    boxed = np.flatnonzero(np.isfinite(high - low)[moving])
    boxes = sparse.eye_array(to_own.shape[1], format="csr")[boxed]
    matrix = sparse.block_array([[A @ to_own, None], [boxes, sparse.eye_array(len(boxed))]])
    b = np.r_[-A @ shift, (high - low)[moving][boxed]]
    c = np.r_[cost @ to_own, np.zeros(len(boxed))]
    constant = float(cost @ shift - sense * program.sides.get(program.objective or "", 0))
    if constant > 0 or not len(c):
        # A variable fixed at 1 carries the constant, so the gap is relative to the true objective.
        matrix = sparse.block_diag([matrix, [[1.0]]])
        b, c, constant = np.r_[b, 1], np.r_[c, max(constant, 0)], min(constant, 0)
    to_own = to_own.tocsr()[:m]
    to_own.resize((m, len(c)))
    variables = Variables(names, to_own, shift[:m], sense, constant)
    return Document(Problem(matrix.tocsc(), b, c, directed=True), variables=variables)
