"""Problems from files, and results to files."""

import os
import re
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

from ..problems.problem import Problem
from . import dimacs, edge_list, graphml, grids, matrices, mps, text, tntp
from .document import Document, Variables
from .options import Options
from .results import summarize, write

__all__ = ["Document", "Options", "Variables", "load", "read", "summarize", "write"]

# Each format's reader, and its file name endings.
FORMATS: dict[str, tuple[Callable[[Path, Options], Document], tuple[str, ...]]] = {
    "tntp": (tntp.read, ("tntp",)),
    "dimacs": (dimacs.read, ("gr", "min", "dimacs")),
    "edges": (edge_list.read, ("csv", "tsv", "tab", "xlsx", "xlsm", "edges", "edgelist")),
    "graphml": (graphml.read, ("graphml",)),
    "map": (grids.read_map, ("map",)),
    "scen": (grids.read_scenario, ("scen",)),
    "maze": (grids.read_maze, ("maze",)),
    "mps": (mps.read, ("mps",)),
    "npz": (matrices.read_npz, ("npz",)),
    "mat": (matrices.read_mat, ("mat",)),
    "mtx": (matrices.read_market, ("mtx", "mm")),
}

_SIGNS = {
    "graphml": r"<graphml\b",
    "tntp": r"(?im)^\s*<NUMBER OF",
    "dimacs": r"(?im)^p\s+(sp|min)\s",
    "map": r"(?i)\A\s*type\s+octile",
    "scen": r"(?i)\A\s*version\s+\d",
    "mps": r"(?m)^ROWS\s*$",
    "mtx": r"(?i)\A%%MatrixMarket",
    "maze": r"(?i)\A(?=[^#█+]*[#█+])[#█*+|. SETG\n-]+\Z",
}


def _format_of(path: Path, options: Options) -> str:
    ending = path.name.lower().removesuffix(".gz").rpartition(".")[2]
    for name, (_, endings) in FORMATS.items():
        if ending in endings:
            return name
    start = text.read_text(path, options.encoding, options.ends())[:4_000]
    return next((name for name, sign in _SIGNS.items() if re.search(sign, start)), "edges")


def load(path: str | os.PathLike[str], *, format: str | None = None, **options: Any) -> Document:
    """All that a file holds: the problem, and any reactivities or variables of its own.

    Args:
        path: The file, gzipped or not.
        format: One of `FORMATS`. By default the file's name decides, or else its contents.
        **options: The fields of `Options`.
    """
    path, chosen = Path(path), Options(**options)
    if format is not None and format not in FORMATS:
        raise ValueError(f"The format {format!r} is none of {list(FORMATS)}.")
    format = format or _format_of(path, chosen)
    if format not in ("edges", "graphml"):
        chosen.refuse(f"the format {format}", "tail", "head", "reverse_cost", "direction")
    if format in ("scen", "mps", "npz", "mat", "mtx"):
        chosen.refuse(f"the format {format}", "demand", "zones")
    return FORMATS[format][0](path, chosen)


def read(
    path: str | os.PathLike[str],
    source: Hashable | Sequence[Hashable] = None,
    target: Hashable | Sequence[Hashable] = None,
    directed: bool | None = None,
    cost: str | int | None = None,
    **options: Any,
) -> Problem:
    """The problem in a file. `None` takes the format's own convention; see `formats.Options`."""
    return load(path, source=source, target=target, directed=directed, cost=cost, **options).problem
