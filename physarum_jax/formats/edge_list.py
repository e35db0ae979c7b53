"""Edge lists in CSV, TSV and xlsx: a row for each edge, two-way by default."""

import math
import re
from pathlib import Path

import numpy as np

from . import text
from .document import Document, Options, network
from .tables import Table, is_number, read_table
from .text import FileError, key

_TAIL = {
    "source",
    "src",
    "from",
    "tail",
    "origin",
    "start",
    "u",
    "node1",
    "fromnode",
    "initnode",
    "fromnodeid",
    "sourceid",
}
_HEAD = {
    "target",
    "dst",
    "to",
    "head",
    "destination",
    "dest",
    "end",
    "v",
    "node2",
    "tonode",
    "termnode",
    "tonodeid",
    "targetid",
}
_COSTS = (
    {"cost", "costs"},
    {"weight"},
    {"length", "distance", "time", "freeflowtime", "traveltime"},
)
_REACTIVITY = {"reactivity", "decay"}
_NEVER_COSTS = _REACTIVITY | {"", "id", "edge", "edgeid", "index", "capacity", "name", "label"}


def read(path: Path, options: Options) -> Document:
    table = read_table(path, options, [_TAIL, _HEAD])
    found = table.find(_TAIL), table.find(_HEAD)
    ends = [found[0][0], found[1][0]] if all(found) else [0, 1]
    tails, heads = (table.labels(column) for column in ends)
    labels: tuple[list, list] = tails, heads
    if all(re.fullmatch(r"(0|-?[1-9][0-9]{0,39})(\.0+)?", label) for label in {*tails, *heads}):
        whole = [[int(label.partition(".")[0]) for label in side] for side in labels]
        labels = whole[0], whole[1]

    costs = None
    if (column := _cost_column(table, ends, options)) is not None:
        advice = " Choose another column with --cost."
        pairs = zip(table.rows, table.numbers(column, "cost"), strict=True)
        costs = [text.cost(path, row.line, value, advice) for row, value in pairs]
    reactivity = None
    for column in table.find(_REACTIVITY)[:1]:
        reactivity = np.array(table.numbers(column, "reactivity"))
        for row, value in zip(table.rows, reactivity, strict=True):
            if not 0 <= value < math.inf:
                raise FileError(
                    path, row.line, f"reactivity is {value:g}, but must be 0 or more, and finite."
                )
    return Document(network(path, (*labels, costs), options, directed=False), reactivity)


def _cost_column(table: Table, ends: list[int], options: Options) -> int | None:
    names = table.header or [str(column + 1) for column in range(table.width)]
    others = [column for column in range(table.width) if column not in ends]
    if options.cost is not None:
        wanted = str(options.cost)
        exact = [c for c in others if wanted == names[c]]
        close = [c for c in others if wanted.casefold() in (names[c].casefold(), str(c + 1))]
        candidates = exact or close or [c for c in others if key(names[c]) == key(wanted)]
        if not candidates:
            listing = [names[column] for column in others]
            raise FileError(table.path, None, f"it has no cost column {wanted!r}, only {listing}.")
    else:
        unnamed = [
            column
            for column in others
            if key(names[column]) not in _NEVER_COSTS
            and any(is_number(row.at(column)) for row in table.rows)
        ]
        candidates = next(filter(None, map(table.find, _COSTS)), unnamed)
        if not candidates and (rest := [c for c in others if key(names[c]) not in _NEVER_COSTS]):
            candidates = rest  # better a complaint about their values than silent unit costs
    if len(candidates) > 1:
        listing = [names[column] for column in candidates]
        raise FileError(
            table.path,
            None,
            f"the cost may be any of the columns {listing}. Choose one with --cost.",
        )
    return candidates[0] if candidates else None
