"""Which column of an edge list is which. Where that is in doubt, the user is asked."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from .options import Options
from .tables import Table, is_number
from .text import FileError, key

# The words for an edge's two ends, each of which may come with others: `from_node_id`, `a_node`.
_ENDS = (
    {"source": "target", "src": "dst", "from": "to", "tail": "head", "u": "v", "init": "term"},
    {"origin": "destination", "start": "end", "a": "b", "f": "t", "i": "j", "1": "2"},
)
_ALSO = {"src": "source", "dst": "target", "dest": "destination", "tgt": "target"}
_NODE_WORDS = r"(?:node|vertex|vid|id|no|nr|stop|station|name|label)*"
_COSTS = (
    {"cost"},
    {"costs"},
    {"weight"},
    {"length", "distance", "time", "freeflowtime", "traveltime"},
)
REACTIVITY = {"reactivity", "decay"}
INDEX = r"|unnamed\d*|index|level\d|key|row|(edge|link|arc)(no|nr)?|(ogcf|[fgo]|osm|object)?id"
INDEX += r"|(edge|link|arc|way|row|segment)id"
DIRECTION = r"(is)?(oneway|twoway|directed|undirected|bidirectional)|direction|dir|dirflag"
CAPACITY = r".*capacit.*|cap|maxflow|upper(bound)?|lower(bound)?"
_NEVER_COSTS = f"{INDEX}|{DIRECTION}|{CAPACITY}|name|label|type|reversed|(the)?geom(etry)?|wkt"
_NEVER_COSTS += "|" + "|".join(REACTIVITY)
_MOST_RIVALS = 50  # columns among which another pair of ends is looked for
_BACKWARD = {"reverse", "rev", "backward", "backwards", "back", "bwd", "ba", "tf"}
_FORWARD = {"forward", "forwards", "fwd", "ab", "ft"}


class Columns(NamedTuple):
    tail: int
    head: int
    cost: int | None
    reverse_cost: int | None


def end_of(name: str) -> tuple[int, int] | None:
    """Whether a name is that of a tail (0) or a head (1), and how sure that is: 0 is the surest."""
    for rank, pairs in enumerate(_ENDS):
        for side, words in enumerate((list(pairs), list(pairs.values()))):
            words += [short for short, word in _ALSO.items() if word in words]
            found = re.fullmatch(f"({_NODE_WORDS})({'|'.join(words)})({_NODE_WORDS})", key(name))
            # A lone letter names an end only beside "node", but for u and v, i and j, a and b.
            bare = found and found[2] in "ft12" and "node" not in found[0] and "id" not in found[0]
            if found and not bare and not re.fullmatch(INDEX, key(name)):
                return side, rank + (rank and not (found[1] or found[3]))
    return None


def names_both_ends(cells: Sequence[str], options: Options) -> bool:
    """Whether a row reads as the header of an edge list."""
    asked = [str(name) for name in (options.tail, options.head) if name is not None]
    if asked and all(key(name) in map(key, cells) and not is_number(name) for name in asked):
        return True
    ends = {end[0] for cell in cells if (end := end_of(cell)) and len(key(cell)) > 1}
    return len(ends) == 2 or any(set(pair) <= set(map(key, cells)) for pair in ("uv", "ij"))


def chosen(table: Table, wanted: object, option: str, among: Sequence[int] | None = None) -> int:
    """The column that an option names, or numbers from 1."""
    names, wanted = table.names, str(wanted)
    among = range(table.width) if among is None else among
    exact = [c for c in among if wanted == names[c]]
    close = [c for c in among if wanted.casefold() in (names[c].casefold(), str(c + 1))]
    found = exact or close or [c for c in among if key(names[c]) == key(wanted)]
    found = found or [c for c in among if way_of(names[c]) == (key(wanted), 1)]
    if not found:
        listing = [names[column] for column in among]
        raise FileError(table.path, None, f"it has no {option} column {wanted!r}, only {listing}.")
    return _only(table, found, option)


def _only(table: Table, found: Sequence[int], option: str) -> int:
    if len(found) > 1:
        listing = [table.names[column] for column in found]
        raise FileError(
            table.path,
            None,
            f"the {option} may be any of the columns {listing}. Choose one with --{option}.",
        )
    return found[0]


def _ends(table: Table, options: Options) -> tuple[int, int]:
    if table.given_ends and options.tail is None and options.head is None:
        return 0, 1
    known = {c: end for c, name in enumerate(table.header or ()) if (end := end_of(name))}
    if table.find({"osmid", "key"}) and table.find({"from"}) and table.find({"to"}):
        # Once OSMnx has made a graph undirected, only these two keep a one-way street's sense.
        known = {c: end for c, end in known.items() if key(table.names[c]) in ("from", "to")}
    ends: list[int | None] = []
    for side, (given, option) in enumerate([(options.tail, "tail"), (options.head, "head")]):
        ranks = {column: rank for column, (which, rank) in known.items() if which == side}
        best = [column for column in ranks if ranks[column] == min(ranks.values())]
        if given is not None:
            ends.append(chosen(table, given, option))
        else:
            ends.append(_only(table, best, option) if best else None)
    tail, head = ends
    if tail is None or head is None:
        tail, head = _ends_by_content(table, tail, head)
    if tail == head:
        raise FileError(table.path, None, "--tail and --head must be two different columns.")
    return tail, head


def _ends_by_content(table: Table, tail: int | None, head: int | None) -> tuple[int, int]:
    """The first two columns that could hold nodes, if nothing speaks for another pair."""
    costs = set().union(*_COSTS)
    free = [
        column
        for column, name in enumerate(table.header or table.names)
        if not table.header or not (re.fullmatch(_NEVER_COSTS, key(name)) or key(name) in costs)
    ]
    labels = {c: {row.at(c) for row in table.rows} for c in free[:_MOST_RIVALS]}
    first = tuple(free[:2])

    def shared(pair: tuple[int, ...]) -> float:
        one, other = (labels[column] for column in pair)
        return len(one & other) / max(len(one | other), 1)

    def measures(column: int) -> bool:
        return any(is_number(v) and not re.fullmatch(r"-?\d+(\.0+)?", v) for v in labels[column])

    wholes = [column for column in free[:_MOST_RIVALS] if not measures(column)]
    rivals = list(itertools.combinations(wholes, 2))
    worded = not any(is_number(label) for column in first for label in labels[column])
    rivals = [p for p in rivals if p != first and not (worded and not shared(p))]
    clear = not table.header or all(shared(pair) < shared(first) for pair in rivals)
    if len(first) == 2 and clear and tail in (None, first[0]) and head in (None, first[1]):
        return first[0], first[1]
    raise FileError(
        table.path,
        None,
        f"it is not clear which of the columns {table.names} hold an edge's two nodes. Name them "
        "with --tail and --head.",
    )


def way_of(name: str) -> tuple[str, int]:
    """A column's quantity, and whether that is for the way forward (1), back (-1) or neither."""
    spaced = re.sub(r"(?i)^(r(?=cost)|reverse(?=[a-ce-z]))", "reverse ", name)
    words = [key(word) for word in re.split(r"[\s_.:-]+|(?<=[a-z])(?=[A-Z])", spaced)]
    for way, marks in ((-1, _BACKWARD), (1, _FORWARD)):
        if (rest := "".join(word for word in words if word not in marks)) and marks & set(words):
            return rest, way
    return key(name), 0


def partner(table: Table, column: int) -> int | None:
    """The column that holds the same quantity for the way back."""
    quantity, way = way_of(table.names[column])
    if way == 0 and any(way_of(name) == (quantity, 1) for name in table.names):
        return None
    back = [c for c, name in enumerate(table.names) if way_of(name) == (quantity, -1)]
    return _only(table, back, "reverse-cost") if back and way >= 0 else None


def _cost(table: Table, others: list[int], options: Options) -> int | None:
    if options.cost is not None:
        return chosen(table, options.cost, "cost", others)
    ways = {c: way_of(table.names[c]) for c in others}
    for names, way in itertools.product(_COSTS, (1, 0)):
        found = [c for c in others if ways[c][0] in names and ways[c][1] == way]
        # A plain length goes before a time for each way, which is often left empty.
        plain = [c for c in others if ways[c][0] in names and not ways[c][1]]
        found = found if not plain or ways[plain[0]][0] in {ways[c][0] for c in found} else plain
        if found:
            return _only(table, found, "cost")
    rest = [
        column
        for column in others
        if not re.fullmatch(_NEVER_COSTS, key(table.names[column]))
        and ways[column][1] >= 0
        and not (table.header and (end_of(table.names[column]) or (0, 1))[1] == 0)
    ]
    numeric = [c for c in rest if any(is_number(row.at(c)) for row in table.rows)]
    # Better a complaint about the values of a column than unit costs in silence.
    return _only(table, numeric or rest, "cost") if rest else None


def identify(table: Table, options: Options) -> Columns:
    ends = _ends(table, options)
    taken = [*ends] + [
        chosen(table, given, option)
        for given, option in (
            (options.direction, "direction"),
            (options.reverse_cost, "reverse-cost"),
        )
        if given is not None
    ]
    cost = _cost(table, [c for c in range(table.width) if c not in taken], options)
    if options.reverse_cost is not None:
        if cost is None:
            raise FileError(table.path, None, "--reverse-cost needs a --cost for the way forward.")
        return Columns(*ends, cost, taken[-1])
    return Columns(*ends, cost, None if cost is None else partner(table, cost))
