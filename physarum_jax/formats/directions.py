"""Which ways each row of an edge list is open, in the words of the tools that write them."""

import re
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
from jaxtyping import Bool

from .columns import DIRECTION, Columns, chosen, partner, way_of
from .options import Options
from .tables import Table
from .text import FileError, key

Way = tuple[bool, bool]  # open from tail to head, and from head to tail
_FORWARD, _BACKWARD, _BOTH, _CLOSED = (True, False), (False, True), (True, True), (False, False)


def _words(way: Way, words: str) -> dict[str, Way]:
    return dict.fromkeys(words.split(), way)


_YES, _NO = "true yes y t 1", "false no n f 0"
_PLAIN = (
    _words(_FORWARD, "directed oneway forward ab ft")
    | _words(_BACKWARD, "reverse reversed backward ba tf")
    | _words(_BOTH, "undirected mutual both twoway bidirectional")
)
# AequilibraE's and TransCAD's.
_SIGNED = _PLAIN | {"1": _FORWARD, "-1": _BACKWARD, "0": _BOTH}
# OpenStreetMap leaves a two-way street untagged, and osm2pgrouting writes "unknown" for that.
_UNTAGGED = _words(_BOTH, "unknown none nan null na") | {"": _BOTH}
_ONE_WAY = _SIGNED | _words(_FORWARD, _YES) | _words(_BOTH, _NO)
_TWO_WAY = _words(_BOTH, _YES) | _words(_FORWARD, _NO)
_GEOFABRIK = {"f": _FORWARD, "t": _BACKWARD, "b": _BOTH}
_IMPLY_ONE_WAY = {"junction": ["roundabout", "circular"], "highway": ["motorway"]}
_ARCGIS = {"ft": _FORWARD, "tf": _BACKWARD, "n": _CLOSED, "b": _BOTH} | _UNTAGGED


class Ways(NamedTuple):
    open: Bool[np.ndarray, "rows 2"]
    columns: list[int]  # those that were read for it


def _values(table: Table, column: int) -> list[str]:
    cells = (normalize("NFKC", row.at(column)).casefold().replace("−", "-") for row in table.rows)
    return [re.sub(r"[.,]0*$|^\+|(?<=[a-z])[ _-]", "", cell) for cell in cells]


def _vocabulary(table: Table, column: int, values: set[str]) -> dict[str, Way]:
    name = key(table.names[column]).removeprefix("is")
    if name in ("twoway", "undirected", "bidirectional"):
        return _TWO_WAY
    if name == "dirflag":  # in GMNS its sign is only that of the link's geometry
        return {"1": _FORWARD, "-1": _FORWARD, "0": _BOTH}
    if name in ("type", "direction", "dir"):
        return _PLAIN if name == "type" else _SIGNED
    if values & {"ft", "tf"}:
        return _ARCGIS
    if "b" in values:
        return _GEOFABRIK
    if name == "oneway" and any(row.at(column) in ("T", "F") for row in table.rows):
        return {}  # true and false, or Geofabrik's "to" and "from"
    return _ONE_WAY | (_UNTAGGED if name == "oneway" else {})


def _read(table: Table, column: int, required: bool) -> Bool[np.ndarray, "rows 2"] | None:
    """`None` if the column turns out to hold something else, such as points of the compass."""
    values = _values(table, column)
    known = _vocabulary(table, column, set(values))
    if table.find({"osmid"}):  # OSMnx lists the values of the ways that it has merged
        known = known | {value: _FORWARD for value in values if value.startswith("[")}
    if not required and not any(value in known for value in values):
        return None
    for row, value in zip(table.rows, values, strict=True):
        if value not in known:
            raise FileError(
                table.path,
                row.line,
                f"{table.names[column]} is {row.at(column)!r}, which does not say which way the "
                "edge runs. Write forward, backward or both, or decide for all edges with "
                "--directed or --undirected.",
            )
    ways = np.array([known[value] for value in values], bool).reshape(-1, 2)
    if key(table.names[column]) == "oneway":
        ways[_implied_one_way(table) & np.array([value in _UNTAGGED for value in values])] = (
            _FORWARD
        )
    return ways


def _implied_one_way(table: Table) -> Bool[np.ndarray, " rows"]:
    """In OpenStreetMap these are one-way unless they are tagged otherwise."""
    implied = np.zeros(len(table.rows), bool)
    for name, values in _IMPLY_ONE_WAY.items():
        for column in table.find({name}):
            implied |= np.isin(_values(table, column), values)
    return implied


def _signs(table: Table, columns: tuple[int, int]) -> Bool[np.ndarray, "rows 2"]:
    """A negative cost closes its way, as in pgRouting."""
    closed = [
        [re.match(r"[-−].*[1-9]", row.at(c)) is not None for c in columns] for row in table.rows
    ]
    return ~np.array(closed, bool).reshape(-1, 2)


def ways_of(table: Table, columns: Columns, options: Options) -> Ways:
    """A way is open unless some column closes it."""
    open_, used = np.ones((len(table.rows), 2), bool), []
    pairs = [(columns.cost, columns.reverse_cost)]
    costs = [c for c, name in enumerate(table.header or ()) if way_of(name) == ("cost", 0)]
    pairs += [(column, partner(table, column)) for column in costs]
    for forward, back in pairs:
        if forward is not None and back is not None:
            open_ &= _signs(table, (forward, back))
            used += [back]
    if options.directed is not None:
        return Ways(open_, used)

    names = {c: key(name) for c, name in enumerate(table.header or ())}
    named = [c for c in names if re.fullmatch(f"{DIRECTION}|type", names[c])]
    if "directed" in names.values():
        named = [c for c in named if names[c] != "dirflag"]
    if used and not open_.all():  # osm2pgrouting's own codes for one-way streets add nothing
        named = [c for c in named if names[c] != "oneway"]
    if options.direction is not None:
        named = [chosen(table, options.direction, "direction")]
    for column in named:
        vague = names.get(column) in ("type", "direction", "dir") and options.direction is None
        if (found := _read(table, column, required=not vague)) is not None:
            open_ &= found
            used.append(column)

    if not used and table.find({"junction"}) and _implied_one_way(table).any():
        open_[_implied_one_way(table), 1], used = False, table.find({"junction"})

    if used and table.find({"osmid", "key"}) and not table.given_ends:
        # OSMnx gives each way of a two-way street its own row, perhaps with its own cost.
        ends = [(row.at(columns.tail), row.at(columns.head)) for row in table.rows]
        listed = {pair for pair, way in zip(ends, open_, strict=True) if way.all()}
        open_[:, 1] &= [(head, tail) not in listed for tail, head in ends] | ~open_[:, 0]
    return Ways(open_, used)
