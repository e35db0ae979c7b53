"""TNTP road networks: one-way links, which by default cost their free-flow time."""

import re
import warnings
from pathlib import Path

from . import text
from .document import Document, declared_ends, network
from .options import Options
from .tables import read_node_values
from .text import FileError, key

_STANDARD = [
    "init_node",
    "term_node",
    "capacity",
    "length",
    "free_flow_time",
    "b",
    "power",
    "speed",
    "toll",
    "link_type",
]
_SYNONYMS = {
    "fftt": "freeflowtime",
    "ftime": "freeflowtime",
    "speedlimit": "speed",
    "type": "linktype",
}


def _name(header: str) -> str:
    return _SYNONYMS.get(key(header), key(header))


def read(path: Path, options: Options) -> Document:
    counts: dict[str, tuple[int, int]] = {}
    columns = _STANDARD
    links: list[tuple[int, str]] = []
    for line, content in text.numbered(text.read_text(path, options.encoding)):
        if tag := re.match(r"<([^>]*)>\s*(\S*)", content):
            if (name := key(tag[1])) in ("numberofnodes", "numberoflinks", "firstthrunode"):
                counts[name] = line, text.integer(path, line, tag[2], f"<{tag[1]}>")
                if what := {"numberofnodes": "nodes", "numberoflinks": "edges"}.get(name):
                    text.within_limit(path, *counts[name], what)
        elif content.startswith("~"):
            names = [
                n
                for n in re.split(
                    r"\s*\t\s*" if "\t" in content[1:].strip() else r"\s+", content.strip("~; \t")
                )
                if n
            ]
            if not links and "freeflowtime" in map(_name, names[2:]) and key(names[0]) != "":
                columns = (
                    names
                    if "node" in key(names[0]) or key(names[0]) in ("from", "tail")
                    else columns
                )
        elif counts and content.strip("; \t"):
            links.append((line, content))
    if "numberoflinks" not in counts:
        raise FileError(
            path, None, "there is no <NUMBER OF LINKS>, so this is no TNTP network file."
        )

    wanted = str(options.cost or "free_flow_time")
    matches = [
        i for i, name in enumerate(columns) if _name(name) == _name(wanted) or wanted == str(i + 1)
    ]
    if not matches or matches[0] < 2:
        raise FileError(path, None, f"it has no cost column {wanted!r}, only {columns[2:]}.")
    tails, heads, costs = _links(path, links, matches[0], options.directed is not False)
    text.check_count(path, *counts["numberoflinks"], len(links), "links")
    nodes = {*tails, *heads}
    line, declared = counts.get("numberofnodes", (0, len(nodes)))
    if len(nodes) > declared:  # fewer is fine: ids may go unused
        text.check_count(path, line, declared, len(nodes), "nodes")
    first_through = counts.get("firstthrunode", (0, min(nodes, default=0)))[1]
    unused = declared_ends(options, declared) if max(nodes, default=0) <= declared else []
    return Document(
        network(
            path,
            (tails, heads, costs),
            options,
            True,
            nodes=sorted({*nodes, *unused}),
            zones=[node for node in nodes if 0 < node < first_through],
            coordinates=None if options.coordinates else _coordinates(path, options),
        )
    )


def _links(
    path: Path, links: list[tuple[int, str]], column: int, one_way: bool
) -> tuple[list, list, list]:
    tails, heads, costs = [], [], []
    rows = [(line, content.partition(";")) for line, content in links]
    width = max((len(fields.split()) for _, (fields, _, _) in rows[:100]), default=0)
    for line, (content, end, _) in rows:
        fields = content.split()
        if len(fields) < width:  # between tabs, a field can be empty
            fields = [field.strip() for field in content.removesuffix("\t").split("\t")]
        if len(fields) < max(width, column + 1) or (
            not end and rows[0][1][1] and line == rows[-1][0]
        ):
            raise FileError(path, line, "this link has a field missing, or the file is truncated.")
        tails.append(text.integer(path, line, fields[0], "the first node"))
        heads.append(text.integer(path, line, fields[1], "the second node"))
        if not fields[column] and re.fullmatch(r"0+(\.0*)?", fields[2]):
            # Published networks hold these: with no capacity and no speed, the time was 0/0.
            warnings.warn(
                f"{path.name} line {line}: a link with no cost and no capacity is taken as closed.",
                stacklevel=2,
            )
            fields[column] = "inf"
        value = text.real(path, line, fields[column].replace(",", "."), "cost")
        costs.append(text.cost(path, line, value, one_way, " Choose another column with --cost."))
    return tails, heads, costs


def _coordinates(path: Path, options: Options) -> dict | None:
    """From the `_node` file beside the network. They are optional, so a fault only warns."""
    name, count = re.subn(r"(?i)_net(?=\.)", "_node", path.name)
    for beside in (name, name.removesuffix(".gz"), name + ".gz") if count else ():
        if path.with_name(beside).is_file():
            try:
                return dict(read_node_values(path.with_name(beside), options, "coordinates"))
            except ValueError as error:
                warnings.warn(f"The coordinates were left out. {error}", stacklevel=2)
    return None
