"""NetworkX's default edge list, with a dictionary on each line: `1 2 {'weight': 4}`."""

import ast
import re
from pathlib import Path

from . import text
from .tables import Cells, Row
from .text import FileError, tidy

_LINE = re.compile(r"(?P<ends>[^{]{1,2000}?)[\s,;|]{1,80}(?P<data>\{(\s*|['\"].*)\})")
_NODE = r"\([^()]*\)|[^\s,;|]+"


def tabulated(path: Path, edges: list[tuple[int, str, str, dict[str, str]]]) -> Cells:
    """Edges with attributes, given as line, tail, head and those, as a header and rows."""
    names = list(dict.fromkeys(name for *_, data in edges for name in data))
    text.within_limit(path, None, len(names) * len(edges), "cells")
    rows = [
        Row(line, [tail, head, *(tidy(data.get(name, "")) for name in names)])
        for line, tail, head, data in edges
    ]
    header = [f"its {name}" if text.key(name) in ("source", "target") else name for name in names]
    return Cells(path, [Row(0, ["source", "target", *header]), *rows], "", headed=True)


def as_cells(path: Path, content: str) -> Cells | None:
    """`None` if the text is in another form."""
    lines = [(number, line) for number, line in text.numbered(content) if line[0] != "#"]
    if not lines or not _LINE.fullmatch(lines[0][1]):
        return None
    edges = [(number, *_edge(path, number, line)) for number, line in lines]
    # An undirected graph lists no pair of nodes in both orders.
    pairs = {(tail, head) for _, tail, head, _ in edges if tail != head}
    if any((head, tail) in pairs for tail, head in pairs):
        for *_, data in edges:
            data["directed"] = "true"
    return tabulated(path, edges)


def _edge(path: Path, number: int, line: str) -> tuple[str, str, dict[str, str]]:
    found = _LINE.fullmatch(line)
    ends = re.findall(_NODE, found["ends"]) if found else []
    for mark in "\t;|," if found and len(ends) != 2 else "":
        if found and found["ends"].count(mark) == 1:
            ends = found["ends"].split(mark)
    if not found or len(ends) != 2:
        raise FileError(
            path,
            number,
            "expected two nodes and a dictionary. If labels hold spaces, write the list with "
            "delimiter=',', or as GraphML.",
        )
    try:
        # Only the syntax tree is read: nothing in the file is run.
        tree = ast.parse(found["data"], mode="eval").body
        if not isinstance(tree, ast.Dict):
            raise ValueError("it is no dictionary")
        data = {
            _shown(name): _shown(value) for name, value in zip(tree.keys, tree.values, strict=True)
        }
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FileError(path, number, "the dictionary of attributes is malformed.") from None
    tail, head = (tidy(re.sub(r"^\((.*)\)$", lambda m: m[1].replace(" ", ""), e)) for e in ends)
    return tail, head, data


def _shown(node: ast.expr | None) -> str:
    if isinstance(node, ast.Call) and len(node.args) == 1 and ast.unparse(node).startswith("np."):
        node = node.args[0]  # NumPy 2 writes np.float64(4.0)
    if node is None:
        raise ValueError("a key is missing")
    return str(node.value) if isinstance(node, ast.Constant) else ast.unparse(node)
