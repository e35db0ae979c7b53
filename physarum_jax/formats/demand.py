"""Trips between nodes: a TNTP trips file, or a table of origin, destination and amount."""

import collections
import math
import re
import warnings
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..problems.reachability import adjacency
from . import text
from .adjacency import check_lengths
from .columns import INDEX, end_of
from .options import Options
from .tables import Cells, Row, Table, is_number, read_cells, table_of
from .text import FileError, key
from .zones import is_gmns, zones_of

_AMOUNT = r"(total|num|n|od)?(amount|trip|demand|flow|volume|count|passenger|value|weight|total)s?"
_ZONE = r"(?:zone|taz|node)?(?:id|no)?"
_HEADER = "origin", "destination", "amount"


class Trip(NamedTuple):
    line: int
    origin: str
    destination: str
    amount: float


def _side(name: str) -> int | None:
    """0 for a column of origins, and 1 for one of destinations."""
    if found := re.fullmatch(
        rf"(?:(o|orig|origin|from)|(d|dest|destination|to)){_ZONE}", key(name)
    ):
        return int(found[1] is None)
    end = end_of(name)
    return end[0] if end else None


def _tntp_cells(path: Path, content: str) -> Cells | None:
    if not re.search(
        r"(?im)^[ \t]*(<(NUMBER OF ZONES|TOTAL OD FLOW)>|origin[ \t]+\d+[ \t]*$)", content
    ):
        return None
    rows, tags, origins = [Row(0, list(_HEADER))], {}, []
    lines = [(n, part) for n, line in text.numbered(content) if (part := line.partition("~")[0])]
    for number, line in lines:
        if tag := re.match(r"<([^>]*)>\s*(\S*)", line):
            tags[key(tag[1])] = number, tag[2]
            continue
        if start := re.match(r"(?i)origin\s+(\S+)", line):
            origins.append(str(text.integer(path, number, start[1], "the origin")))
            line = line[start.end() :]
        for entry in filter(str.strip, line.split(";")):
            if not origins or not (pair := re.fullmatch(r"\s*([^\s:]+)\s*:\s*(\S+)\s*", entry)):
                message = f"{entry.strip()[:50]!r} is no `destination : amount;` under an Origin."
                raise FileError(path, number, message)
            destination = str(text.integer(path, number, pair[1], "the destination"))
            rows.append(Row(number, [origins[-1], destination, pair[2].replace(",", ".")]))
    if "totalodflow" in tags:
        number, written = tags["totalodflow"]
        claimed = text.real(path, number, written.replace(",", "."), "<TOTAL OD FLOW>")
        found = sum(text.real(path, row.line, row.cells[2], "the amount") for row in rows[1:])
        if abs(found - claimed) > 1e-4 * claimed + 0.5:
            fault = f"the header says {claimed:.9g} trips, but they add up to {found:.9g}."
            zones = tags.get("numberofzones", (0, ""))[1]
            if found < claimed and (zones not in origins or not lines[-1][1].strip().endswith(";")):
                raise FileError(path, number, f"{fault} Is it truncated? If not, mend the header.")
            warnings.warn(f"{path.name}: {fault}", stacklevel=2)
    return Cells(path, rows, " ", headed=True)


def _names_both_ends(cells: Sequence[str]) -> bool:
    return {0, 1} <= set(map(_side, cells))


def _across(cells: Cells, is_node: Callable[[str], bool]) -> tuple[int, int] | None:
    """Of a matrix: the number of the row that holds its labels, and its column of labels."""
    for index, row in enumerate(cells.rows[: min(20, len(cells.rows) - 1)]):
        body = cells.rows[index + 1 :]
        margin = min(next(i for i, cell in enumerate(below.cells) if cell) for below in body)
        corner, labels = row.at(margin), [cell for cell in row.cells[margin + 1 :] if cell]
        if is_node(corner) or is_number(corner):  # a row of trips, unless R left out the corner
            longer = all(below.written == row.written + 1 for below in body)
            return (index, margin) if longer and all(map(is_node, row.cells)) else None
        if _names_both_ends(row.cells) and not any(map(is_node, labels)):
            return None
        # In a list whose first origin is unknown, the next two fields may look like nodes too.
        like_a_list = len(labels) == 2 and corner and not _names_a_corner(corner)
        if 2 * sum(map(is_node, labels)) >= len(labels) > 0 and not like_a_list:
            return index, margin
    return None


def _names_a_corner(cell: str) -> bool:
    words = [word for word in re.split(r"[\\/ ]+", cell) if word]
    return any(_side(word) is not None for word in [cell, *words]) or bool(
        re.fullmatch(f"{_ZONE}|od|rowlabels|{INDEX}", key(cell))
    )


def _matrix(cells: Cells, options: Options, is_node: Callable[[str], bool]) -> Table | None:
    """Labelled across and down, in any shape. Origins run down unless the corner says otherwise."""
    if cells.headed or not (found := _across(cells, is_node)):
        return None
    top, margin = found
    first, *body = (row.after(margin) for row in cells.rows[top:])
    corner, *labels = ["", *first.cells] if is_node(first.cells[0]) else first.cells
    if len(body[0].cells) == 1 and _side(body[0].cells[0]) is not None:
        corner = body.pop(0).cells[0]  # pandas gives the name of the index a row of its own
    check_lengths(cells.path, body, len(labels))
    if twice := [label for label, count in collections.Counter(labels).items() if count > 1]:
        raise FileError(cells.path, first.line, f"the column {twice[0]!r} comes twice.")

    def is_total(label: str) -> bool:
        return not is_node(label) and bool(re.fullmatch(r"(grand)?totals?|sum|all", key(label)))

    down_are_ends = _side(re.split(r"[\\/]", corner)[0]) == 1
    rows = [
        Row(row.line, [*(row.cells[0], label)[:: -1 if down_are_ends else 1], entry])
        for row in body
        for label, entry in zip(labels, row.cells[1:], strict=False)
        if entry not in ("", "-") and not (is_total(label) or is_total(row.cells[0]))
    ]
    return Table(cells.path, list(_HEADER), rows, 3, cells.delimiter, options.decimal)


def _columns(table: Table) -> list[int]:
    """Of the origin, the destination and the amount."""
    if table.header is None and table.width == 3:
        return [0, 1, 2]
    names = table.header or []
    usable = [c for c, name in enumerate(names) if not re.fullmatch(INDEX, key(name))]
    ends = [[c for c in usable if _side(names[c]) == side] for side in (0, 1)]
    rest = [c for c in usable if _side(names[c]) is None]
    amounts = [c for c in rest if re.fullmatch(_AMOUNT, key(names[c]))] or rest
    if all(len(found) == 1 for found in (*ends, amounts)):
        return [found[0] for found in (*ends, amounts)]
    raise FileError(
        table.path,
        None,
        f"it is not clear which of the columns {table.names} are the origin, the destination and "
        "the amount. Head three columns with those words, and leave out any that are like them.",
    )


def _read_trips(
    path: Path, options: Options, is_node: Callable[[str], bool]
) -> tuple[list[Trip], str]:
    """The trips, and what the table calls their origins."""
    own = Options(encoding=options.encoding, decimal=options.decimal)
    cells = read_cells(path, own, _tntp_cells)
    table = _matrix(cells, own, is_node) or table_of(cells, own, _names_both_ends, 2)
    origin, destination, amount = _columns(table)
    parts = table.labels(origin), table.labels(destination), table.numbers(amount, "the amount")
    trips = list(map(Trip, (row.line for row in table.rows), *parts))
    for trip in trips:
        if not 0 <= trip.amount < math.inf:
            message = f"the amount is {trip.amount:g}, but must be 0 or more, and finite."
            raise FileError(path, trip.line, message)
    name = cells.rows[0].cells[0] if table.header == list(_HEADER) else table.names[origin]
    return [trip for trip in trips if trip.amount], key(name)


def _parts(tails: Sequence[Hashable], heads: Sequence[Hashable], costs: Any) -> dict[Hashable, int]:
    """The number of the connected part in which each node lies."""
    from scipy.sparse.csgraph import connected_components

    rows = {label: row for row, label in enumerate(dict.fromkeys([*tails, *heads]))}
    ends = (np.array([rows[label] for label in end])[np.isfinite(costs)] for end in (tails, heads))
    numbers = connected_components(adjacency(len(rows), *ends), directed=False)[1]  # type: ignore[call-arg]
    return dict(zip(rows, numbers, strict=True))


def supplies_of(
    network: Path, options: Options, edges: tuple, node: Callable[[str], Any]
) -> list[dict[Hashable, float]]:
    """One commodity for each origin. `node` gives the network's own label for a text."""
    path, parts = Path(str(options.demand)), _parts(*edges)
    zones = zones_of(network, options)

    def is_node(label: str) -> bool:
        return node(label) in parts or (zones is not None and label in zones)

    trips, ends = _read_trips(path, options, is_node)
    zoned, zones = "zone" in ends or "taz" in ends, None if "node" in ends else zones
    if zones is not None and not (zoned or options.zones):
        zones.refuse_if_doubtful(path, {end for trip in trips for end in trip[1:3]})
    elif zones is not None:
        trips = [
            trip._replace(
                origin=zones.node(path, trip.line, trip.origin),
                destination=zones.node(path, trip.line, trip.destination),
            )
            for trip in trips
        ]
    elif zoned and is_gmns(network):
        raise FileError(
            path,
            None,
            "its trips run between zones, and GMNS keeps each zone's node in the node table. Put "
            "node.csv, with node_id and zone_id, beside the links, or name it with --zones. If the "
            "numbers are those of nodes, head the columns origin and destination.",
        )
    text.within_limit(path, None, len({trip.origin for trip in trips}) * len(edges[0]), "entries")
    supplies: dict[Hashable, dict[Hashable, float]] = {}
    repeated, internal = [], 0.0
    for trip in trips:
        origin, destination = node(trip.origin), node(trip.destination)
        if origin == destination:
            internal += trip.amount
            continue
        for end in (origin, destination):
            if end not in parts:
                message = f"no edge of the network touches the node {end!r}. Spell it as there."
                raise FileError(path, trip.line, message)
        if parts[origin] != parts[destination]:
            raise FileError(
                path,
                trip.line,
                f"there is no path from {origin} to {destination}: they are not connected. Add "
                "the missing edge to the network, or remove this demand.",
            )
        own = supplies.setdefault(origin, collections.defaultdict(float))
        repeated += [trip.line] * (destination in own)
        own[origin] += trip.amount
        own[destination] -= trip.amount
    if not supplies:
        raise FileError(path, None, "it holds no trip between two different nodes.")
    if repeated:
        note = f"line {repeated[0]}: a pair comes again ({len(repeated)} in all). They were added."
        warnings.warn(f"{path.name} {note}", stacklevel=2)
    if internal:
        note = f"{internal:.9g} trips end where they start. They use no edge, and were left out."
        warnings.warn(f"{path.name}: {note}", stacklevel=2)
    return list(supplies.values())
