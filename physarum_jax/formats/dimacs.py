"""DIMACS shortest path (`p sp`) and minimum-cost flow (`p min`) files: one-way arcs."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..problems.problem import Problem
from . import text
from .document import Document, declared_ends, network
from .options import Options
from .text import FileError

_ARC_FIELDS = {"sp": "a tail head cost", "min": "a tail head low capacity cost"}


def _records(path: Path, options: Options) -> Iterator[tuple[int, list[str]]]:
    for line, content in text.numbered(text.read_text(path, options.encoding)):
        if content[0] not in "cC":
            yield line, content.lower().split()


def read(path: Path, options: Options) -> Document:
    options.refuse("a DIMACS file", "cost")
    records = _records(path, options)
    header_line, header = next(records, (0, []))
    if len(header) != 4 or header[0] != "p" or header[1] not in _ARC_FIELDS:
        raise FileError(
            path, header_line, "it must start with `p sp NODES ARCS` or `p min NODES ARCS`."
        )
    n, m = (
        text.within_limit(path, header_line, text.integer(path, header_line, field, what), what)
        for field, what in zip(header[2:], ("nodes", "edges"), strict=True)
    )

    def node(line: int, field: str) -> int:
        number = text.integer(path, line, field, "a node")
        if not 1 <= number <= n:
            raise FileError(path, line, f"node {number} is not among the header's nodes, 1 to {n}.")
        return number

    form = _ARC_FIELDS[header[1]]
    tails, heads, costs, capacities = [], [], [], []
    supply: dict[int, float] = {}
    for line, fields in records:
        if fields[0] == "n" and len(fields) == 3 and header[1] == "min":
            if node(line, fields[1]) in supply:
                raise FileError(path, line, f"node {fields[1]} has a supply already.")
            supply[node(line, fields[1])] = text.real(path, line, fields[2], "the supply")
        elif fields[0] == "a" and len(fields) == len(form.split()):
            tails.append(node(line, fields[1]))
            heads.append(node(line, fields[2]))
            cost = text.real(path, line, fields[-1], "cost")
            costs.append(text.cost(path, line, cost, options.directed is not False))
            if header[1] == "min":
                if text.real(path, line, fields[3], "the lower bound") != 0:
                    raise FileError(
                        path, line, "a lower bound binds, and the dynamics has no bounds on flows."
                    )
                capacities.append((line, text.real(path, line, fields[4], "the capacity")))
        else:
            raise FileError(
                path, line, f"expected `{form}`. Is a field missing, or the file truncated?"
            )
    text.check_count(path, header_line, m, len(tails), "arcs")
    nodes = sorted({*tails, *heads, *supply, *declared_ends(options, n)})
    problem = network(
        path, (tails, heads, costs), options, True, nodes=nodes, supply=supply or None
    )
    if capacities:
        _refuse_binding(path, problem, capacities)
    return Document(problem)


def _refuse_binding(path: Path, problem: Problem, capacities: list[tuple[int, float]]) -> None:
    assert problem.network is not None
    most = problem.network.most_flow(np.asarray(problem.b), problem.directed, problem.c)
    for (line, capacity), flow in zip(capacities, most, strict=True):
        text.refuse_binding(path, line, capacity, flow)
