"""GraphML, as OSMnx, NetworkX, igraph, Gephi and yEd write it.

NetworkX's reader refuses a graph that mixes one-way and two-way edges, and loses their order and
their lines. So the file is read with expat, into a table like any other edge list.
"""

import dataclasses
import math
import re
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers import expat

from . import text
from .attributes import tabulated
from .document import Document
from .edge_list import document_of
from .options import Options
from .tables import table_of
from .text import FileError, tidy

_DIRECTION = "directed"
_ONE_WAY = {"true": "true", "1": "true", "false": "false", "0": "false"}


class _Element(NamedTuple):
    line: int
    attributes: dict[str, str]
    data: dict[str, list[str]]  # in pieces, by the id of its key; a key's own default is under ""


def _elements(path: Path, content: str) -> dict[str, list[_Element]]:
    found: dict[str, list[_Element]] = {"key": [], "graph": [], "node": [], "edge": []}
    stack: list[tuple[str, _Element]] = []
    parser = expat.ParserCreate(namespace_separator=" ")

    def refuse(message: str) -> None:
        raise FileError(path, parser.CurrentLineNumber, message)

    def start(name: str, attributes: dict[str, str]) -> None:
        name, element = name.rpartition(" ")[2], _Element(parser.CurrentLineNumber, attributes, {})
        if not stack and name != "graphml":
            refuse(f"this is XML of the kind <{name}>, not GraphML.")
        text.within_limit(path, parser.CurrentLineNumber, len(stack), "levels of nesting")
        inside = [outer for outer, _ in stack]
        if name == "hyperedge" or (name == "graph" and len(stack) == 1 and found["graph"]):
            refuse("it has a hyperedge or a second graph. Save one graph of plain edges.")
        if name in found and "data" not in inside:
            found[name].append(element)
        if name == "edge" and "graph" in inside:
            graph = next(outer for kind, outer in reversed(stack) if kind == "graph")
            directed = graph.attributes.get("edgedefault", "directed") == "directed"
            attributes.setdefault("directed", str(directed).lower())
        stack.append((name, element))

    def characters(part: str) -> None:
        if len(stack) > 1 and stack[-1][0] in ("data", "default"):
            data, name = stack[-2][1].data, stack[-1][1].attributes.get("key", "")
            data.setdefault(name, []).append(part)

    parser.buffer_text = True
    parser.StartElementHandler, parser.CharacterDataHandler = start, characters
    parser.EndElementHandler = lambda _: stack.pop()
    parser.EntityDeclHandler = lambda *_: refuse("it declares entities, which are never expanded.")
    try:
        parser.Parse(content.lstrip(), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise FileError(path, error.lineno, f"the XML is truncated or damaged ({cause}).") from None
    return found


def _named(path: Path, elements: dict[str, list[_Element]], kind: str) -> list[dict[str, str]]:
    """The data of each node or edge by name, with the defaults filled in."""
    keys = [k for k in elements["key"] if k.attributes.get("for", "all") in (kind, "all")]
    names = {
        k.attributes.get("id"): k.attributes.get("attr.name", k.attributes.get("id", ""))
        for k in keys
    }
    defaults = {names[k.attributes.get("id")]: v for k in keys for v in _texts(k).values()}
    text.within_limit(path, None, len(defaults) * len(elements[kind]), "cells")
    return [
        defaults | {names.get(k, k): v for k, v in _texts(element).items()}
        for element in elements[kind]
    ]


def _texts(element: _Element) -> dict[str, str]:
    whole = {key: "".join(parts) for key, parts in element.data.items()}
    return {key: value for key, value in whole.items() if value.strip()}


def _numbers(nodes: dict[str, dict[str, str]], *names: str) -> dict[str, list[float]] | None:
    """For every node, if they all have these."""
    try:
        values = {node: [float(data[name]) for name in names] for node, data in nodes.items()}
    except (KeyError, ValueError):
        return None
    return values if all(math.isfinite(v) for row in values.values() for v in row) else None


def read(path: Path, options: Options) -> Document:
    data = text.read_bytes(path)
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""", data)
    encoding = options.encoding or (declared[1].decode() if declared else None)
    elements = _elements(path, text.decoded(path, data, encoding, options.ends()))

    ids = [tidy(node.attributes.get("id", "")) for node in elements["node"]]
    nodes, label = (
        dict(zip(ids, _named(path, elements, "node"), strict=True)),
        dict(zip(ids, ids, strict=True)),
    )
    # igraph and Gephi number the nodes, and keep the user's names as data.
    for field in ("name", "label"):
        names = [tidy(data.get(field, "")) for data in nodes.values()]
        asked = {tidy(str(end)) for end in options.ends()}
        if (
            all(names)
            and len(set(names)) == len(names)
            and asked <= set(names)
            and asked - set(ids)
        ):
            label = dict(zip(nodes, names, strict=True))
    nodes = {label[node]: data for node, data in nodes.items()}

    edges = []
    for edge, own in zip(elements["edge"], _named(path, elements, "edge"), strict=True):
        ends = [tidy(edge.attributes.get(end, "")) for end in ("source", "target")]
        one_way = _ONE_WAY.get(edge.attributes.get("directed", "true").strip().lower())
        if one_way is None:
            raise FileError(path, edge.line, "an edge's `directed` must be true or false.")
        own = own | {_DIRECTION: one_way}
        edges.append((edge.line, label.get(ends[0], ends[0]), label.get(ends[1], ends[1]), own))
    table = table_of(tabulated(path, edges), options, lambda _: True, 2)._replace(given_ends=True)
    if options.direction is None:  # the graph says which ways are open, whatever its data may say
        options = dataclasses.replace(options, direction=_DIRECTION)

    about: dict[str, Any] = {"nodes": list(nodes), "coordinates": _numbers(nodes, "x", "y")}
    if any("demand" in data for data in nodes.values()):
        lines = (node.line for node in elements["node"])
        about["supply"] = {
            node: -text.real(path, line, data.get("demand", "0"), "demand")
            for line, (node, data) in zip(lines, nodes.items(), strict=False)
        }
    return document_of(table, options, **about)
